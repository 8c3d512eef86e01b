"""Exponents and constants whose exact arithmetic would never end."""

import math
import random
from fractions import Fraction

import pytest
import sympy as sp
from flint import fmpq, fmpq_poly

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.bounds import REALS, Span
from pbc_symbolic._algebra.domain.real_roots import real_roots
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._algebra.signs.sign import nonnegative
from pbc_symbolic._budget import attempt
from pbc_symbolic._model.reader import loads


def design(V_d, equilibrium, parameters=""):
    return loads(
        f'[mechanical]\ncoordinates = ["q"]\nM = 1\nV = "q"\nD = 0.1\n[domain]\nq = [0.05, 2]\n'
        f'[design]\nV_d = "{V_d}"\nequilibrium = [{equilibrium}, 0]\n[parameters]\n{parameters}'
    )


def test_fault_is_proved(data):
    model = ps.load(data / "faults" / "hang-decimal-exponent.toml")
    assert ps.verify(model.system, model.design)


@pytest.mark.parametrize(
    ("V_d", "equilibrium", "parameters"),
    [
        ("(q - 0.175)^2*q^-1.4142135623730951", 0.175, ""),
        ("(q - 0.36)^2*(1 + (k*q)^n)", 0.36, "k = 0.175\nn = 0.28571"),
        ("q^1.28571429/1.28571429 - 0.175^0.28571429*q", 0.175, ""),
        ("q^1.28571429/1.28571429 - 0.6*q", 0.167313, ""),
        ("(q - 0.175)^2*(12 + q)^0.333333333333", 0.175, ""),
        ("abs(q - 0.175)^1.28571429", 0.175, ""),
    ],
)
def test_long_decimal_exponents_are_proved(V_d, equilibrium, parameters):
    model = design(V_d, equilibrium, parameters)
    assert ps.verify(model.system, model.design)


def test_tower_of_powers_is_given_up():
    model = design("(q - 0.175)^2*(1 + ((q^999 + 0.1)^999 + 0.1)^999)", 0.175)
    assert ps.verify(model.system, model.design, timeout=5).minimum.verdict != "refuted"


def test_sympy_keeps_its_values():
    exponent, q = sp.Rational("0.28571429"), sp.Symbol("q")
    assert float(sp.Rational(7, 40) ** exponent) == pytest.approx(0.175**0.28571429)
    assert complex(sp.S(-12) ** exponent) == pytest.approx((-12) ** 0.28571429)
    assert sp.sqrt(sp.S(3) ** 10_000) == sp.S(3) ** 5_000
    assert sp.sqrt(12) == 2 * sp.sqrt(3)
    e = q**exponent + q**-exponent + 1
    assert attempt(60, lambda: sp.expand(sp.factor(e))) == e


@pytest.mark.parametrize("seed", range(5))
def test_real_roots_are_isolated(seed):
    rng, x = random.Random(seed), fmpq_poly([0, 1])
    roots = sorted({Fraction(rng.randint(-8, 8), 4) * 10 ** rng.randint(0, 9) for _ in range(9)})
    roots.append(roots[-1] + Fraction(1, 10**80))
    polynomial = math.prod((x - fmpq(*r.as_integer_ratio()) for r in roots), start=x**2 + 1)
    for span in (REALS, Span(Fraction(1, 7), math.inf), Span(Fraction(-9, 7), Fraction(1000, 7))):
        inside = [r for r in roots if span.low < r < span.high]
        pairs = zip(real_roots(polynomial, span), inside, strict=True)
        assert all(span.low < a < r < b < span.high for (a, b), r in pairs)


def test_roots_that_nearly_coincide_do_not_hold_the_time_limit_up():
    q = sp.Symbol("q")
    e = 2 * (10**45 * q - 1) ** 2 - q**20
    space = Space([q], {q: (0, 1)})
    assert not attempt(1, lambda: nonnegative(space, e))
