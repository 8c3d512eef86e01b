"""Signs that follow from monotonicity, and the premises of a sign."""

import pytest
import sympy as sp
from sympy import Abs, Piecewise, Rational, asin, asinh, atan, erf, exp, log, sin, sinh, sqrt, tanh

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._algebra.signs.sign import nonnegative, semidefinite
from pbc_symbolic._model.reader import loads

x, y = sp.symbols("x y")
PLANE = Space([x, y])
MAKKAR_DIXON = "(g1*(tanh(g2*V) - tanh(g3*V)) + g4*tanh(g5*V) + g6*V)/V"
GAINS = "[parameters]\nm = 1.3\ng1 = 0.25\ng2 = 100\ng3 = 1.5\ng4 = 0.1\ng5 = 100\ng6 = 0.01\n"


def test_fault_is_passive(data):
    assert ps.analyze(ps.load(data / "faults" / "undecided-monotone.toml").system).passive


@pytest.mark.parametrize(
    "e",
    [
        *((f(10 * x) - f(2 * x)) / x for f in (atan, erf, asinh, exp, sinh)),
        *((f(Rational("7.31") * x) - f(x / 3)) * x for f in (tanh, atan, erf, asinh, exp)),
        (3 * tanh(10 * x) - 2 * tanh(4 * x) - tanh(x)) / x,
        (1 + y**2) * (tanh(10 * x) - tanh(2 * x)) / x + atan(x) / x,
        (tanh((2 + y**2) * x) - tanh(x)) / x,
        (tanh(x + y) - tanh(y)) / x,
        (tanh(x + 1) + tanh(x - 1)) / x,
        (erf(sqrt(2) * (x - y)) - erf(x - y)) / (x - y),
        (1 / (1 + exp(-10 * x)) - 1 / (1 + exp(-2 * x))) / x,
        (exp(-2 * x) - exp(-5 * x)) / x,
        (tanh(10 * x) - tanh(2 * x)) / x * exp(-(x**2)) + erf(y) / y,
        (tanh(3 * x**3) - tanh(x**3)) / x,
        (tanh(10 * Abs(x)) - tanh(2 * Abs(x))) / Abs(x),
        (atan(tanh(5 * x)) - atan(tanh(2 * x))) / x,
        log(1 + 3 * x**2) - log(1 + x**2),
        8 + (tanh(2 * x) - tanh(10 * x)) / x,
        1 - sin(x) / x,
    ],
    ids=str,
)
def test_difference_at_ordered_arguments_is_proved(e):
    assert nonnegative(PLANE, e).verdict == "proved"


@pytest.mark.parametrize(
    "e",
    [
        (tanh(2 * x) - tanh(10 * x)) / x,
        (tanh(10 * x) - Rational("1.000001") * tanh(2 * x)) / x,
        Rational("7.999") + (tanh(2 * x) - tanh(10 * x)) / x,
        (sin(10 * x) - sin(2 * x)) / x,
        (tanh((1 + y) * x) - tanh(x)) / x,
    ],
    ids=str,
)
def test_near_miss_is_not_proved(e):
    assert not nonnegative(PLANE, e)


@pytest.mark.parametrize(
    "plant",
    [
        '[system]\nstates = ["q", "p"]\nH = "q^2/2 + p^2/(2*m)"\ng = [0, 1]\n'
        f'F = [[0, 1], [-1, "-{MAKKAR_DIXON.replace("V", "(p/m)")}"]]\n',
        '[mechanical]\ncoordinates = ["q"]\nM = "m*(2 + cos(q))"\nV = "q^2"\n'
        f'D = "{MAKKAR_DIXON.replace("V", "(p_q/(m*(2 + cos(q))))")}"\n',
    ],
    ids=["system", "mechanical"],
)
@pytest.mark.parametrize("changes", [{}, {"g4": 0, "g6": 0}, {"g5": 37.5}], ids=str)
def test_makkar_dixon_friction_is_passive(plant, changes):
    assert ps.analyze(loads(plant + GAINS, parameters=changes).system).passive


def test_friction_through_a_gear_is_semidefinite():
    f, g = ((tanh(10 * v) - tanh(2 * v)) / v for v in (x, x + 2 * y))
    assert semidefinite(PLANE, sp.Matrix([[f + g, 2 * g], [2 * g, 4 * g]]))


def test_radicand_must_be_proved_not_negative():
    radicand = (
        1
        + Rational(1, 10**30)
        - sin(x) ** 2 * sin(sqrt(2) * x) ** 2 * (1 + tanh(x / 10**9) ** 2 / 10**25)
    )
    assert not nonnegative(PLANE, sqrt(radicand))
    assert nonnegative(PLANE, Piecewise((sqrt(x), x > 0), (0, True)))


def test_leading_minor_that_vanishes_on_an_open_set_proves_nothing():
    flat = atan(x - 50) + atan(1 / (x - 50))  # -π/2 below 50, and π/2 above
    first = sp.pi / 2 - flat
    assert not semidefinite(PLANE, sp.Matrix([[first, first], [first, 5 * first - flat]]))
    first = (asin(sin(x / 40 - 2)) - x / 40 + 2) ** 2
    assert not semidefinite(PLANE, sp.Matrix([[first, first], [first, 2 * first - 1]]))
