"""Enclosures hold the high-precision value at every point of their box."""

import math
import operator
import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from pbc_symbolic._errors import DesignError
from pbc_symbolic._program import node as nodes
from pbc_symbolic._program.backends.interval_backend import Interval, enclose
from pbc_symbolic._program.derivative import gradient
from pbc_symbolic._program.node import apply, constant, matvec, pack, variables, weight
from pbc_symbolic._program.program import Program

mp = mpmath.mp.clone()
mp.prec = 2400  # sums of any two floats are exact
X = variables("x", 3)
INF = math.inf

EXACT = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "pow")},
    "div": operator.truediv,
    "min": min,
    "max": max,
    "less": lambda a, b: mp.mpf(a < b),
    "less_equal": lambda a, b: mp.mpf(a <= b),
    "softplus": lambda a: mp.log1p(mp.exp(a)),
    "where": lambda condition, a, b: a if condition else b,
    "guard": lambda condition, a: a,
}


def exact_values(program, point, weights=None):
    """Run a program in mpmath; None stands for an undefined value."""
    values = dict(zip(program.inputs["x"], map(mp.mpf, point), strict=True))
    for node in program.nodes:
        values[node] = exact_node(node, [values[arg] for arg in node.args], weights)
    return [values[node] for node in program.outputs["y"]]


def exact_node(node, args, weights):
    match node.op:
        case "constant":
            return mp.mpf(node.data.numerator) / node.data.denominator
        case "pi":
            return +mp.pi
        case "weight":
            return [mp.mpf(w) for w in weights[node.data[0]]]
        case "pack":
            return args
        case "spread":
            return args * node.width
        case "pick":
            return args[0][node.data]
        case "sum":
            return mp.fsum(args[0])
        case "matvec":
            matrix = weights[node.data[0]]
            return [
                mp.fdot(map(mp.mpf, row), args[0]) for row in (matrix.T if node.data[3] else matrix)
            ]
    if node.width:
        columns = (a if isinstance(a, list) else [a] * node.width for a in args)
        return [exact_scalar(node, entries) for entries in zip(*columns, strict=True)]
    return exact_scalar(node, args)


def exact_scalar(node, args):
    if node.op == "where" and args[0] is not None:
        return args[1] if args[0] else args[2]
    if node.op == "guard":
        return args[1]
    if any(arg is None for arg in args):
        return None
    if node.op not in ("add", "sub", "mul", "div") and any(abs(arg) > 1e6 for arg in args):
        raise OverflowError  # mpmath would take long
    try:
        if node.op == "powi":
            return args[0] ** node.data
        value = (EXACT.get(node.op) or getattr(mp, node.op))(*args)
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mp.mpf) and mp.isfinite(value) else None


def count_enclosed(program, low, high, points, weights=None):
    bounds = enclose(program, weights, x=Interval(low, high))["y"]
    assert np.array_equal(np.isnan(bounds.low), np.isnan(bounds.high))
    checked = 0
    for point in points:
        try:
            values = exact_values(program, point, weights)
        except OverflowError:
            continue
        for value, below, above in zip(values, bounds.low, bounds.high, strict=True):
            if not math.isnan(below):
                assert value is not None, (program.nodes, point)
                assert mp.mpf(below) <= value <= mp.mpf(above), (program.nodes, point)
                checked += 1
    return checked


def random_box(rng):
    ends = [0.0, 1.0, -1.0, math.pi / 2, math.pi, -math.pi, 1e-200, -1e-320, 30.0, 800.0, -800.0]
    low, high, inside = [], [], []
    for _ in X:
        a = rng.choice(ends) if rng.random() < 0.25 else rng.gauss(0.3, 1.2)
        b = a + rng.choice([0.0, 1e-12, 1e-3, 0.3, 2.0]) * rng.random()
        inside.append([a, b, min(b, rng.uniform(a, b))])
        low.append(-INF if rng.random() < 0.06 else a)
        high.append(INF if rng.random() < 0.06 else b)
    return low, high, [[rng.choice(choices) for choices in inside] for _ in range(3)]


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice([*X, *X, nodes.PI, constant(Fraction(rng.randint(-30, 30), 7))])
    op = rng.choice([*nodes.UNARY, *nodes.BINARY, *["add", "mul", "sub"] * 5, "powi", "where"])
    args = [random_expression(rng, rng.randrange(depth)) for _ in range(nodes.ARITY[op])]
    return apply(op, *args, data=rng.randint(2, 7) if op == "powi" else None)


def program_of(*outputs):
    return Program({"x": X}, {"y": outputs})


@pytest.mark.parametrize("op", [*nodes.UNARY, *nodes.BINARY, "where", "guard"])
def test_each_operation_encloses_its_exact_value(op):
    rng = random.Random(op)
    program = program_of(apply(op, *X[: nodes.ARITY[op]]))
    assert sum(count_enclosed(program, *random_box(rng)) for _ in range(50)) > 20


def test_random_expressions_enclose_their_exact_values():
    rng = random.Random(0)
    programs = (program_of(random_expression(rng, 5)) for _ in range(600))
    assert sum(count_enclosed(program, *random_box(rng)) for program in programs) > 800


@pytest.mark.parametrize("activation", ["tanh", "softplus", "sigmoid", "sin"])
def test_random_networks_and_their_gradients_enclose_their_exact_values(activation):
    rng, draw = random.Random(1), np.random.default_rng(1).normal
    hidden = apply(activation, matvec("A", 5, pack(X)) + weight("a", 5))
    hidden = apply("tanh", matvec("B", 4, hidden) * X[0])
    output = apply("sum", hidden * weight("b", 4))
    program = program_of(output, *gradient(output, X))
    checked = 0
    for _ in range(12):
        weights = {name: draw(size=shape) for name, shape in program.weights.items()}
        checked += count_enclosed(program, *random_box(rng), weights)
    assert checked == 12 * 3 * 4


def bounds_of(expression, *box):
    low, high = np.array([*box, *[(0, 0)] * (3 - len(box))], dtype=float).T
    result = enclose(program_of(expression), x=Interval(low, high))["y"]
    return result.low[0], result.high[0]


def test_bounds_at_a_point_are_a_few_roundings_wide():
    low, high = bounds_of(apply("sin", X[0]) * apply("exp", X[0]) / 3, (0.7, 0.7))
    assert 0 < high - low < 1e-13


def test_signs_survive_rounding_and_unbounded_boxes():
    assert bounds_of(X[0] * X[1], (0, INF), (0, INF)) == (0, INF)
    assert bounds_of(X[0] * X[1], (0, 0), (-INF, INF)) == (0, 0)
    assert bounds_of(X[0] ** 2 + X[1] ** 4, (-INF, INF), (-1, 1)) == (0, INF)
    assert bounds_of(1 - apply("sin", X[0]) ** 2, (-INF, INF))[0] == 0
    assert bounds_of(X[0] / X[1], (1, INF), (1, INF)) == (0, INF)
    assert bounds_of(apply("tanh", X[0]), (0, INF)) == (0, 1)


def test_overflow_keeps_a_finite_inner_bound():
    low, high = bounds_of(apply("exp", X[0]) * X[0] + X[0], (800, 900))
    assert 1e308 < low < high == INF
    assert bounds_of(constant(10**400) + X[0])[1] == INF


@pytest.mark.parametrize(
    "expression",
    [
        1 / X[0],
        apply("sqrt", X[0]),
        apply("tanh", apply("log", X[0])),
        apply("tan", X[0]),
        apply("max", apply("asin", X[0]), 5),
        apply("less", X[0] ** Fraction(1, 3), 5),
        apply("atan2", X[0], X[1]),
    ],
)
def test_a_value_that_may_be_undefined_has_nan_bounds(expression):
    assert np.isnan(bounds_of(expression, (-1, 2))).all()


def test_an_undefined_branch_that_is_not_taken_does_no_harm():
    expression = apply("where", apply("less", 0, X[0]), apply("log", X[0]), 3)
    assert bounds_of(expression, (-2, -1)) == (3, 3)


def test_batches_broadcast():
    t = variables("t", 1)
    program = Program({"t": t, "x": X}, {"y": [X[0] + t[0], constant(2)]})
    result = enclose(program, t=[1.0], x=Interval(np.zeros((4, 5, 3)), np.ones(3)))["y"]
    assert result.low.shape == (4, 5, 2)
    assert np.allclose(result.high, 2)


def test_a_torch_module_is_refused():
    output = apply("sum", apply("call", pack(X), data=("mine", 1)))
    with pytest.raises(DesignError, match="torch module"):
        enclose(program_of(output), x=np.zeros(3))
