"""A shortened formula is defined wherever the original is."""

import pytest
import sympy as sp
from sympy import Abs, Piecewise, cos, cosh, sin, sinh, sqrt

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._algebra.normal_form.field import Field
from pbc_symbolic._algebra.normal_form.tidy import compact, tidy

x, y, a, b = sp.symbols("x y a b")
SPACE = Space([x, y], None, {a: 2, b: 4})


def test_law_has_a_value_at_the_equilibrium(data):
    model = ps.load(data / "faults" / "law-nan-at-equilibrium.toml")
    (law,), q = ps.verify(model.system, model.design).law, model.system.states[0]
    assert law.xreplace({q: sp.S.Zero}) == 0
    assert sp.simplify(law + 2 * q + q / (1 + sqrt(1 + q**2))) == 0


@pytest.mark.parametrize(
    ("e", "place"),
    [
        (x / sqrt(1 + x**2) - x / (sqrt(1 + x**2) * (1 + sqrt(1 + x**2))), 0),
        (x**2 / (sqrt(4 + x**2) + 2) + x / (sqrt(4 + x**2) + 2), 0),
        ((1 - sin(x)) ** 2 / (1 + sin(x)) + cos(x) / (1 + sin(x)), sp.pi / 2),
        (cos(x) / (1 + sin(x)), sp.pi / 2),
        ((x - 1) / (1 + sqrt(x)) / (x + 1), 1),
        ((x**2 - 1) / (1 + Abs(x)) + 1 / (1 + Abs(x)), 1),
        ((a**2 - b) * x / (a + sqrt(b)) + x / (a + sqrt(b)), 1),
        (sinh(x) / (1 + cosh(x)) + 1 / (sinh(x) + 1), sp.asinh(1)),
        (x ** (a - 1) * (1 + x) - x**a, 0),
        (Piecewise((1 / x, x > 1), (1 / x + x, x > 2), (1, True)), 0),
        (Piecewise((sqrt(x) * x, x > 0), (0, True)), -1),
    ],
    ids=str,
)
def test_no_pole_is_brought_in(e, place):
    at = {x: sp.S(place), **SPACE.values}
    field = Field(SPACE, [e], shallow=True)
    forms = [tidy(SPACE, e)] + ([] if e.has(x**a) else [compact(field, field(e))])
    for form in forms:
        assert float(form.xreplace(at)) == pytest.approx(float(e.xreplace(at)))


def test_no_form_divides_by_a_sign():
    assert tidy(SPACE, x**3 / sqrt(x**2) + 2 * x * sqrt(x**2)).subs(x, 0) == 0


def test_form_is_rationalised_where_that_is_safe():
    e = x**2 / (1 + sqrt(1 + x**2))
    assert tidy(SPACE, e) == sqrt(1 + x**2) - 1
