"""Exponents and constants whose exact arithmetic would never end."""

import pytest
import sympy as sp

import pbc_symbolic as ps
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
