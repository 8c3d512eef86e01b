"""Affine arithmetic holds the values of every operation, as mpmath computes them."""

import random
from fractions import Fraction

import numpy as np
import pytest

from pbc_learn._certify.compiled.function import AffineFunction
from pbc_symbolic import DesignError
from pbc_symbolic._interface import Interval, dot
from pbc_symbolic._model.equilibrium.digits import _OPERATIONS, _mp, _values
from pbc_symbolic._program.node import (
    ARITY,
    BINARY,
    ONE,
    PI,
    UNARY,
    apply,
    constant,
    matvec,
    ordered,
    pack,
    unpack,
    variables,
    weight,
)
from pbc_symbolic._program.program import Program
from pbc_symbolic._program.series import EVEN, ODD, Remainder

pytestmark = pytest.mark.usefixtures("oracle")

X = a, b, c = variables("x", 3)
EXPONENTS = [2, 3, 8, -1, -2, Fraction(3, 2), Fraction(1, 4), Fraction(-2, 7), Fraction(4, 3)]
#: Kinks, jumps, poles, inflections and the ends of domains.
LANDMARKS = [0, 0, 1, -1, np.pi / 2, -np.pi, 2]
#: In a tower of these, mpmath would not finish.
STEEP = ("exp", "sinh", "cosh", "sigmoid", "softplus")
OPERATIONS = {
    **{op: [apply(op, a)] for op in UNARY},
    **{op: [apply(op, a, b), apply(op, a, PI), apply(op, Fraction(1, 3), a)] for op in BINARY},
    "powi": [a**exponent for exponent in EXPONENTS],
    "where": [
        apply("where", apply("less", a, b), c, a * b),
        apply("where", apply("less", 0, a), apply("log", a), b),
        apply("where", apply("floor", a), b, c),
    ],
    "guard": [apply("guard", apply("less", a, 0), b)],
    "near": [apply("near", a) * b],
    "remainder": [
        apply("remainder", a**2 if name in (*EVEN, *ODD) else a, data=Remainder(name, *orders))
        for name in ("exp", "log", *EVEN, *ODD)
        for orders in ((1, 0), (2, 1))
    ],
}


@pytest.fixture
def oracle(monkeypatch):
    monkeypatch.setitem(_OPERATIONS, "softplus", lambda x: _mp.log1p(_mp.exp(x)))
    monkeypatch.setitem(_OPERATIONS, "near", lambda x: _mp.one)


def random_set(draw):
    """Return a centre, generators, and how many of those span a ball."""
    size = 10 ** draw.choice([0, 0, 0, draw.uniform(-2, 2), draw.uniform(-12, 12)])
    centre = np.where(draw.random(3) < 0.3, draw.choice(LANDMARKS, 3), size * draw.normal(size=3))
    width = size * draw.choice([0, 10 ** draw.uniform(-16, -2), *10 ** draw.uniform(-2, 0, 3)])
    G = width * draw.normal(size=(3, draw.integers(1, 7))) / 2
    return centre, G, int(draw.choice([0, 0, draw.integers(G.shape[1] + 1)]))


def points_of(centre, G, ball, draw, count):
    for index in range(count):
        e = draw.uniform(-1, 1, G.shape[1]) * (index > 0)
        e = np.sign(e) if index % 2 else e
        e[:ball] /= max(1, np.linalg.norm(e[:ball]) * (1 + 1e-15))
        yield [_mp.fdot(row, e.tolist()) + at for row, at in zip(G.tolist(), centre, strict=True)]


def count_enclosed(nodes, draw, sets, points=6, exact=None, weights=None):
    """Check the range and the linear form of each node, and return how many were defined."""
    function, program = AffineFunction(X, nodes, weights or {}), Program({"x": X}, {"y": nodes})
    count = 0
    for _ in range(sets):
        centre, G, ball = random_set(draw)
        found, centre = function.around(centre, G, ball), centre.tolist()
        defined = np.flatnonzero(~np.isnan(found.range.low)).tolist()
        count += len(defined)
        for x in points_of(centre, G, ball, draw, points) if defined else ():
            values = exact(x) if exact else _values(program, x=x)["y"]
            offset = [entry - at for entry, at in zip(x, centre, strict=True)]
            for i in defined:
                case = (nodes[i], centre, G, ball)
                assert float(found.range.low[i]) <= values[i] <= float(found.range.high[i]), case
                line = _mp.fdot(found.slopes[i].tolist(), offset) + float(found.value[i])
                assert abs(values[i] - line) <= float(found.rest[i]), case
    return count


def random_nodes(rng):
    nodes = [*X, a - b, constant(Fraction(7, 5))]
    for _ in range(14):
        u, v, w = rng.choices(nodes, k=3)
        bounded = apply(rng.choice(["sin", "cos", "tanh", "atan"]), u)
        options = [
            apply(op := rng.choice(UNARY), 3 * bounded if op in STEEP else u),
            apply(rng.choice(["abs", "abs", "sign", "floor"]), u),
            apply(rng.choice(["add", "sub", "mul", "mul", "min", "max"]), u, v),
            apply(rng.choice(BINARY), u, bounded + 1),
            u ** rng.choice(EXPONENTS),
            u * v - w * bounded,
            (u / 3 - v * PI) * 10.0 ** rng.randint(-3, 3) + (w - u / 7) * apply("sqrt", 2),
            apply("where", apply(rng.choice(["less", "less_equal"]), u, v), w, u * v),
        ]
        nodes.append(rng.choice(options))
    return nodes[-14:]


def layers(draw):
    """Return the outputs of a small network, its weights, and the same function in mpmath."""
    W, bias = draw.normal(size=(9, 3)), draw.normal(size=9)
    hidden = apply("tanh", matvec("W", 9, pack(X)) + weight("bias", 9)) * apply("spread", a, data=9)
    back = apply("matvec", apply("softplus", hidden), data=("W", 9, 3, True))

    def exact(x):
        rows = zip(W.tolist(), bias.tolist(), strict=True)
        units = [_mp.tanh(_mp.fdot(row, x) + shift) * x[0] for row, shift in rows]
        soft = [_mp.log1p(_mp.exp(unit)) for unit in units]
        narrow = [_mp.fdot(column, soft) for column in W.T.tolist()]
        return [_mp.fsum(units), *(_mp.fdot(row, narrow) for row in W[:3].tolist())]

    return [apply("sum", hidden), *unpack(matvec("W", 9, back))[:3]], {"W": W, "bias": bias}, exact


def test_no_operation_is_left_out():
    nodes = [node for group in OPERATIONS.values() for node in group]
    nodes += layers(np.random.default_rng(0))[0]
    assert set(ARITY) - {node.op for node in ordered(nodes)} == {"call", "pullback"}


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_is_enclosed(name):
    nodes, sets = OPERATIONS[name], 15 if name == "remainder" else 60
    assert count_enclosed(nodes, np.random.default_rng(0), sets) > len(nodes) * sets / 10


def test_layers_are_enclosed():
    nodes, weights, exact = layers(draw := np.random.default_rng(0))
    assert count_enclosed(nodes, draw, 40, exact=exact, weights=weights) > 120


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 600), marks=pytest.mark.slow)])
def test_random_programs_are_enclosed(seeds):
    programs = ((random_nodes(random.Random(seed)), np.random.default_rng(seed)) for seed in seeds)
    assert sum(count_enclosed(nodes, draw, 6) for nodes, draw in programs) > 40 * len(seeds)


@pytest.mark.parametrize("factor", [1 + PI / 1000, constant(Fraction(1, 3)), constant(1e-3)])
def test_a_long_chain_of_weighted_sums_is_enclosed(factor):
    node = a
    for k in range(1, 300):
        node = node * factor + (b if k % 2 else -c) / k
    assert count_enclosed([node], np.random.default_rng(0), 8, points=3) == 8


def test_more_shared_errors_than_symbols_are_enclosed():
    node = a
    for _ in range(150):
        bent = apply("sin", node + b)
        node = bent / 2 + apply("abs", bent - c) / 3
    assert count_enclosed([node], np.random.default_rng(0), 8, points=3) == 8


def on(node, low, high):
    box = Interval(np.array([[low, 0.0, 0.0]]), np.array([[high, 0.0, 0.0]]))
    return AffineFunction(X, [node], {}).on(box)[0, 0]


@pytest.mark.parametrize(
    ("node", "low", "high"),
    [
        (1 / a, -1, 1e-300),
        (a**0.5, -1e-300, 1),
        (apply("log", a), 0, 1),
        (apply("tan", a), 1.5, 1.6),
        (apply("asin", a), 0, 1 + 1e-15),
        (apply("acosh", a), -3, -2),
        (apply("atan2", a, -1), -1, 1),
        (apply("tanh", 1 / a), -1, 1),
        (apply("max", apply("log", a), 5), -2, -1),
        (apply("where", apply("less", a, 0), apply("log", a), ONE), -1, 1),
        (apply("sin", apply("exp", a)), 0, 1000),
        (a + 1, np.nan, 1),
        (apply("atan", a), 0, np.inf),
    ],
)
def test_what_may_be_undefined_or_overflow_has_no_bounds(node, low, high):
    assert np.isnan(on(node, low, high).high)


def test_a_branch_that_is_not_taken_may_be_undefined():
    found = on(apply("where", apply("less", 0, a), apply("log", a), a), -2, -1)
    assert (found.low, found.high) == pytest.approx((-2, -1))


def test_a_shared_error_cancels():
    bent = apply("sin", a)
    assert on(3 * bent - (bent + 2 * bent), -2, 2).magnitude < 1e-9


@pytest.mark.parametrize("op", [op for op in UNARY if op not in ("sign", "floor")])
def test_the_rest_of_a_smooth_function_is_of_second_order(op):
    centre = np.array([1.5 if op == "acosh" else 0.5, 0, 0])
    assert AffineFunction(X, [apply(op, a)], {}).around(centre, 1e-3 * np.eye(3)).rest[0] < 1e-5


def test_a_torch_module_is_refused():
    with pytest.raises(DesignError, match="torch module"):
        AffineFunction(X, unpack(apply("call", pack(X), data=("own", 2))), {})


@pytest.mark.parametrize("terms", [2, 5, 60])
def test_a_sum_that_cancels_is_enclosed_to_a_few_roundings(terms):
    draw, x = np.random.default_rng(terms), variables("x", terms)
    for _ in range(20):
        weights = [Fraction(int(k), 7) * 10**6 for k in draw.integers(1, 1000, terms)]
        point = draw.normal(size=terms)
        point[0] -= point @ np.array(weights, dtype=float) / float(weights[0])
        found = AffineFunction(x, [dot(x, weights)], {}).around(point, np.zeros((terms, 1)))
        products = [weight * Fraction(entry) for weight, entry in zip(weights, point, strict=True)]
        assert abs(sum(products) - Fraction(found.value[0])) <= found.rest[0]
        assert found.rest[0] < 2e-13 * sum(map(abs, products))
