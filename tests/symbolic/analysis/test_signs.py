"""Signs on a domain, and passivity."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Abs, Max, Piecewise, Rational, cos, exp, oo, pi, sin, sqrt, tanh

from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._algebra.signs.cylinders import negative_points
from pbc_symbolic._algebra.signs.sign import nonnegative, semidefinite
from pbc_symbolic._analysis.structure import passivity

x, y, k = sp.symbols("x y k")
c = Rational(7137, 10000)
PLANE, BOX = Space([x, y]), Space([x, y], {x: (-2, 2), y: (-2, 2)})


@pytest.mark.parametrize(
    ("e", "domain"),
    [
        ((1 + exp(-(x**2))) * tanh(10 * x) / x + Rational(1, 10), {}),
        ((exp(x) - 1) / x, {}),
        (x * sp.Heaviside(x), {}),
        (x**2 - x * y + y**2, {}),
        (x**4 + y**4 - x * y + 1, {}),
        (x**4 + y**4 - 4 * x * y + 2, {}),
        (x**2 / 2 - 1 + cos(x), {}),
        (Rational(1415, 1000) + sin(x) + cos(x), {}),
        (1 + 2 * sin(x) * cos(x), {}),
        (sqrt(x**2 + 1) - x, {}),
        (x - Rational(1, 10), {x: (Rational(1, 10), 1)}),
        (sin(x), {x: (0, pi)}),
        (x**3 - x + 1, {x: (0, oo)}),
        (2 + sin(x * y) + cos(x + y) * Rational(9, 10) + x / 100, {x: (-2, 2), y: (-2, 2)}),
    ],
    ids=str,
)
def test_sign_is_proved(e, domain):
    assert nonnegative(Space([x, y], domain), e).verdict == "proved"


@pytest.mark.parametrize(
    ("e", "space"),
    [
        ((x - c) ** 2 - Rational(1, 10**24), PLANE),
        ((x - c) ** 2 + (y - Rational(1, 3)) ** 2 - Rational(1, 10**12), BOX),
        ((sin(x) - c * y) ** 2 - Rational(1, 10**14), BOX),
        (1 - 2 * exp(-(((x - c) * 10**6) ** 2)), BOX),
        (1 - x**2 / 10**40, PLANE),
        (Rational(1414, 1000) + sin(x) + cos(x), PLANE),
        (Piecewise((-1, Abs(x - c) < Rational(1, 10**9)), (1, True)), BOX),
        (Piecewise((-1, sp.Eq(x, c)), (1, True)), BOX),
        (sp.sign(x) ** 2 - Rational(1, 2), BOX),
        (x**4 + y**4 - 4 * x * y + 2 - Rational(1, 10**20), PLANE),
        (sqrt(x) / 100 + sp.sign(Rational(999, 1000) - sqrt(x)), Space([x, y], {x: (0, 1)})),
        (sin(x + sp.Heaviside(x - 5000)) - sin(x), PLANE),
        (sin(x), Space([x, y], {x: (0, Rational(31416, 10000))})),
    ],
    ids=lambda e: str(e)[:50] if isinstance(e, sp.Expr) else "",
)
def test_thin_or_distant_negative_set_is_found(e, space):
    verdict = nonnegative(space, e)
    assert verdict.verdict == "refuted"
    assert e.xreplace({s: Rational(repr(verdict.witness[s.name])) for s in (x, y)}) < 0


def test_gain_on_a_switching_surface_alone_is_not_passive():
    verdict = passivity(PLANE, sp.Matrix([[0, 1], [-1, 1 - sp.sign(x) ** 2]]))
    assert (verdict.verdict, verdict.witness["x"]) == ("refuted", 0)


def test_no_proof_where_the_expression_is_not_real():
    verdict = nonnegative(PLANE, sqrt(x))
    assert verdict.verdict == "undecided"
    assert "narrow the domain" in verdict.method


def test_strict_sign_excludes_zeros():
    assert nonnegative(PLANE, 1 / (1 + x**2), strict=True)
    assert not nonnegative(PLANE, (x - c) ** 2, strict=True)


@pytest.mark.parametrize(
    ("S", "verdict"),
    [
        (
            [[k * cos(x) ** 2, k * sin(x) * cos(x)], [k * sin(x) * cos(x), k * sin(x) ** 2]],
            "proved",
        ),
        ([[1 + x**2, x * y], [x * y, 1 + y**2]], "proved"),
        ([[Abs(x), x], [x, Abs(x)]], "proved"),
        ([[0, x / 10**30], [x / 10**30, 1]], "refuted"),
        ([[Max(x, 0), 0, 0], [0, 1, 1], [0, 1, 1 - Rational(1, 10**40)]], "refuted"),
        ([[Max(x, 0), Max(x, 0)], [Max(x, 0), x]], "refuted"),
        ([[1, 1], [1, 1 + (x - c) ** 2 - Rational(1, 10**16)]], "refuted"),
        ([[1, 1, 1], [1, 1, -1], [1, -1, 1]], "refuted"),
    ],
)
def test_semidefinite_matrices_are_told_from_nearly_so(S, verdict):
    assert semidefinite(Space([x, y, k], {k: (0, oo)}), sp.Matrix(S)).verdict == verdict


TERMS = [
    x,
    y,
    x * y,
    x**2,
    y**2,
    sin(x),
    cos(y),
    Abs(x),
    x * tanh(x),
    Max(x, y),
    exp(x),
    sp.sign(y),
]


@settings(max_examples=10)
@given(
    st.dictionaries(st.sampled_from(TERMS), st.integers(-3, 3).filter(bool), min_size=1, max_size=3)
)
def test_verdict_changes_at_the_least_value(coefficients):
    e = sum(term * n for term, n in coefficients.items())
    grid = np.meshgrid(*[np.linspace(-2, 2, 401)] * 2)
    least = Rational(float(np.min(sp.lambdify([x, y], e)(*grid))))
    assert nonnegative(BOX, e - least - Rational(1, 1000)).verdict == "refuted"
    assert nonnegative(BOX, e - least + Rational(1, 4)).verdict == "proved"


@settings(max_examples=25)
@given(st.lists(st.integers(-3, 3), min_size=6, max_size=6))
def test_cells_tell_a_sum_of_squares_from_one_that_dips(n):
    a, b = x - c, y + Rational(1, 3)
    e = (n[0] * a + n[1] * b + n[2] * a * b) ** 2 + (n[3] * a**2 + n[4] * b + n[5] * a) ** 2
    e = sp.expand(e + a**4)
    assert negative_points(BOX, e) == []
    lowered = e - Rational(1, 10**30)
    points = negative_points(BOX, lowered)
    assert points
    assert all(BOX.contains(point) and lowered.xreplace(point) < 0 for point in points)
