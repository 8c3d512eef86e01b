"""The zero test, ranks and null spaces."""

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Abs, Max, Min, Piecewise, Rational, cos, exp, log, pi, sin, sqrt, tan, tanh

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._algebra.linear import null_space, rank, solve_linear
from pbc_symbolic._algebra.normal_form.field import Field
from pbc_symbolic._algebra.normal_form.tidy import tidy
from pbc_symbolic._algebra.zero import zero_test

x, y, r, a, b = sp.symbols("x y r a b")
SPACE = Space([x, y, r], {r: (1, 3)}, {a: Rational(3, 10), b: Rational(3, 5)})


@pytest.mark.parametrize(
    "e",
    [
        sin(x + y) - sin(x) * cos(y) - cos(x) * sin(y),
        1 - cos(x) - 2 * sin(x / 2) ** 2,
        tan(x) ** 2 + 1 - 1 / cos(x) ** 2,
        sin(x + pi / 3) - sin(x) / 2 - sqrt(3) * cos(x) / 2,
        tanh(x) - (exp(2 * x) - 1) / (exp(2 * x) + 1),
        sqrt(1 + x**2 / a**2) - sqrt(a**2 + x**2) / a,
        (r / b) ** (1 - a) * r**a - r * b ** (a - 1),
        log(2 * r**2) - 2 * log(r) - log(2),
        sp.asinh(x) - log(x + sqrt(x**2 + 1)),
        sqrt(x**2) - Abs(x),
        Max(x, y) + Min(x, y) - x - y,
        Min(1, Max(-1, x)) - Piecewise((-1, x < -1), (x, x < 1), (1, True)),
        (2 * a - b) * x,
    ],
    ids=str,
)
def test_identity_is_proved(e):
    assert zero_test(SPACE, [e]).verdict == "proved"


@pytest.mark.parametrize(
    "e",
    [
        sqrt(x**2) - x,
        sin(x) - sin(x * (1 + Rational(1, 10**12))),
        sin(x) ** 2 + cos(x) ** 2 - 1 + x / 10**200,
        Max(0, Rational(1, 10**18) - (x - Rational(7, 9)) ** 2),
        Piecewise((1, x > 10**9), (0, True)),
        sp.sign(Max(0, x)) - 1,
        sp.atan(x) + sp.atan(1 / x) - pi / 2,
        (a - b) * x,
        sqrt((r - Rational(1000001, 10**6)) ** 2) - r + Rational(1000001, 10**6),
    ],
    ids=str,
)
def test_near_identity_is_refuted_at_a_true_witness(e):
    verdict = zero_test(SPACE, [e])
    assert verdict.verdict == "refuted"
    point = {s: Rational(repr(verdict.witness[s.name])) for s in SPACE.states}
    assert e.xreplace(SPACE.values | point).evalf(30, maxn=1000) != 0


def test_agreement_at_samples_is_not_a_proof():
    assert zero_test(SPACE, [sp.atan(r) + sp.atan(1 / r) - pi / 2]).verdict == "undecided"


def test_what_is_nowhere_real_is_not_proved():
    e = sqrt(-r) * (sin(x) ** 2 + cos(x) ** 2 - 1)
    assert zero_test(SPACE, [e]).verdict == "undecided"


UNARY = [sin, cos, exp, tanh, Abs, sp.sign, sp.atan, lambda e: sqrt(e**2), lambda e: log(1 + e**2)]
UNARY += [lambda e: e**2, lambda e: 1 / (2 + e**2), lambda e: Max(e, 0), lambda e: (1 + e**2) ** a]
expressions = st.recursive(
    st.sampled_from([x, y, r, a, -x / 2, Rational(2, 3), pi / 3, x - y]),
    lambda inner: (
        st.builds(lambda f, e: f(e), st.sampled_from(UNARY), inner)
        | st.builds(lambda f, u, v: f(u, v), st.sampled_from([sp.Add, sp.Mul]), inner, inner)
    ),
    max_leaves=5,
)


@settings(max_examples=80)
@given(expressions)
def test_normal_forms_keep_the_value_and_bounds_hold_it(e):
    low, high = SPACE.box.span(e)
    forms = [Field(SPACE, [e])(e).expr(), tidy(SPACE, e)]
    for point in SPACE.samples(2):
        numbers = SPACE.values | dict(point.states)
        value = float(e.xreplace(numbers).evalf(30))
        assert float(point(e)) == pytest.approx(value)
        assert low - 1e-12 <= value <= high + 1e-12 * max(1, abs(value))
        assert [float(point(form)) for form in forms] == pytest.approx([value] * 2)


def test_decimals_are_exact():
    g = [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 0.9]]
    analysis = ps.analyze(ps.System([x, y, r], sp.zeros(3), g, x**2))
    assert analysis.annihilator.tolist() == [[1, -2, 1]]
    assert "rank 2" in analysis.notes[0]


def test_rank_sees_identities_and_the_given_values():
    assert rank(SPACE, sp.Matrix([[sin(2 * x), cos(x)], [2 * sin(x), 1]])) == 1
    assert rank(SPACE, sp.Matrix([[a, b], [x, 2 * x]])) == 1
    assert rank(SPACE.with_values({b: 1}), sp.Matrix([[a, b], [x, 2 * x]])) == 2


def test_null_space_has_no_poles():
    (row,) = null_space(SPACE, sp.Matrix([[sin(x), cos(x)]])).tolist()
    assert row in ([-cos(x), sin(x)], [cos(x), -sin(x)])
    rows = sp.Matrix([[cos(x), sin(x), 0], [-sin(x) * cos(y), cos(x) * cos(y), sin(y)]])
    assert sp.simplify(sum(e**2 for e in null_space(SPACE, rows))) == 1


def test_inconsistent_equations_have_no_solution():
    M = sp.Matrix([[x, 1], [2 * x, 2]])
    assert solve_linear(SPACE, M, sp.Matrix([y, y])) is None
    assert M * solve_linear(SPACE, M, sp.Matrix([y, 2 * y])) == sp.Matrix([y, 2 * y])
