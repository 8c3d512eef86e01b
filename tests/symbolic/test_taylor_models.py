"""Taylor models hold the values of random programs, as mpmath computes them."""

import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from pbc_symbolic._interface import (
    UNARY,
    Balls,
    Interval,
    TaylorProgram,
    apply,
    constant,
    variables,
)
from pbc_symbolic._model.equilibrium.digits import _mp, _values
from pbc_symbolic._program.program import Program
from pbc_symbolic._program.series import Remainder

X, P = variables("x", 3), variables("p", 1)
RADII = np.array([1e-6, 1e-3, 0.03, 0.1, 0.3, 0.6, 1])
NOTHING = Interval(np.zeros(0))
SMOOTH = [op for op in UNARY if op not in ("abs", "sign", "floor", "sigmoid", "softplus")]
BINARY = ["add", "sub", "mul", "mul", "mul", "div", "min", "max", "atan2", "pow"]


def random_nodes(rng, point):
    """Some of the leaves are zero at the point, so that kinks and jumps lie exactly on it."""
    nodes = [*X, *(x - at for x, at in zip(X, point, strict=True)), *P, constant(Fraction(7, 5))]
    for _ in range(12):
        a, b, c = rng.choices(nodes, k=3)
        options = [
            apply(rng.choice(SMOOTH), a),
            apply(rng.choice(["abs", "abs", "sign", "floor"]), a),
            apply(rng.choice(BINARY), a, b),
            apply(rng.choice(BINARY), a, b),
            a ** rng.choice([2, 3, 7, -2, Fraction(3, 2), Fraction(-2, 7)]),
            apply("where", apply(rng.choice(["less", "less_equal"]), a, b), c, a * b),
            a * apply("sqrt", 3 - apply("sign", a) * b),
        ]
        nodes.append(rng.choice(options))
    return nodes[-12:]


def polynomial(model, z):
    return _mp.fsum(
        _mp.fprod([float(c), *(z[i] for i in factors)])
        for k in range(1, model.degree + 1)
        for c, factors in zip(model.part(k), model.balls.monomials.factors(k), strict=True)
    )


def count_enclosed(nodes, point, seed):
    """Check both bounds of each model on every ball, and return how many were finite."""
    draw = np.random.default_rng(seed)
    T, weights = draw.normal(size=(3, 3)) * 0.4, np.array([1, 3, 10 ** draw.uniform(0, 4)])
    width = draw.choice([0, 0.05])
    balls = Balls(RADII, weights, int(draw.integers(1, 6)))
    models = TaylorProgram(nodes, X, point, P)(T, balls, Interval([0.5 - width], [0.5 + width]))[1]
    program, count = Program({"x": X, "p": P}, {"y": nodes}), 0
    for index, radius in [*enumerate(RADII)] * 2:
        p = [_mp.mpf(0.5 + width * draw.uniform(-1, 1))]
        centre = _values(Program({"p": P}, {"y": point}), p=p)["y"]
        z = draw.normal(size=3)
        z *= radius * draw.choice([0.999, draw.random()]) / np.linalg.norm(z)
        x = [at + _mp.fdot(row.tolist(), z.tolist()) for at, row in zip(centre, T, strict=True)]
        y = float(np.sqrt(weights @ z**2))
        ends = (_values(program, x=state, p=p)["y"] for state in (x, centre))
        for node, model, value, at_centre in zip(nodes, models, *ends, strict=True):
            size, slope = model.remainder[:, index]
            if np.isfinite(size) and mpmath.isfinite(at_centre):
                error = abs(value - at_centre - polynomial(model, z.tolist())) - 1e-70
                assert error <= size and not error > slope * y, (node, radius)
                assert abs(value - at_centre) - 1e-70 <= model.bound[0, index]
                count += 1
    return count


@pytest.mark.parametrize("seeds", [range(20), range(20, 40)])
def test_models_enclose_random_programs(seeds):
    count = 0
    for seed in seeds:
        rng = random.Random(seed)
        point = [
            constant(0),
            constant(Fraction(rng.randint(-15, 15), 10)),
            rng.choice([*P, 1 / P[0]]),
        ]
        count += count_enclosed(random_nodes(rng, point), point, seed)
    assert count > 1500


def test_models_enclose_removable_singularities():
    nodes = [apply("remainder", X[0] ** 2, data=Remainder("sin", 1))]
    nodes += [apply("remainder", X[1], data=Remainder("exp", 1))]
    assert count_enclosed(nodes, [constant(0), constant(1), constant(0)], 0) > 20


def model_of(node, degree=3):
    program = TaylorProgram([node], X, [constant(0)] * 3)
    return program(np.eye(3), Balls(RADII, np.ones(3), degree), NOTHING)[1][0]


def test_the_polynomial_is_the_taylor_series():
    model = model_of(apply("tan", X[0]), 5)
    assert [model.part(k)[0] for k in range(1, 6)] == pytest.approx([1, 0, 1 / 3, 0, 2 / 15])


@pytest.mark.parametrize(
    "node",
    [
        X[0] * apply("abs", X[0]),
        X[0] * apply("sqrt", 4 - apply("sign", X[0]) * X[1]),
        X[0] * apply("sqrt", X[0] ** 2 + X[1] ** 2),
        apply("where", apply("less", 0, X[0]), X[0] ** 2, -(X[0] ** 2)),
        apply("atan2", X[0], 2 + X[1]),
    ],
)
def test_a_second_order_kink_leaves_a_vanishing_slope(node):
    assert model_of(node).remainder[1, 0] < 10 * RADII[0]


def test_a_jump_at_the_centre_has_no_slope():
    assert np.isinf(model_of(apply("sign", X[0])).remainder[1]).all()
