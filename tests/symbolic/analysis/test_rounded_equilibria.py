"""An equilibrium in rounded decimals stands for the minimum that it rounds."""

import pytest
import sympy as sp
from sympy import Abs, Max, Piecewise, Rational, cos, exp, log, pi, sign, sin, sqrt

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._analysis.minima.minimum import strict_minimum

x, y, a, b = sp.symbols("x y a b")
WELL, LEAST = x**2 / 2 - sin(x), "0.739085"  # x = cos x has no closed form


def minimum(H, *point, domain=None):
    return strict_minimum(Space([x, y], domain), H, list(map(Rational, point))).verdict


@pytest.mark.parametrize(("name", "place"), [("degenerate", "q = log(2)"), ("on-kink", "q1 = pi")])
def test_fault_is_proved_at_the_exact_point(data, name, place):
    model = ps.load(data / "faults" / f"rounded-equilibrium-{name}.toml")
    verdict = ps.verify(model.system, model.design).minimum
    assert verdict
    assert place in verdict.method


@pytest.mark.parametrize(
    ("H", "point"),
    [
        (WELL + y**4, (LEAST, 0)),
        (WELL + (1 + x**2) * y**6, (LEAST, 0)),
        ((x - cos(x)) ** 4 + y**2, (LEAST, 0)),
        ((x - cos(x)) ** 4 + (y - x + cos(x)) ** 2, (LEAST, 0)),
        ((sin(x) - Rational(1, 3)) ** 4 + y**4, ("0.339837", 0)),
        (sp.expand((x**3 - 2) ** 4) + y**2, ("1.25992", 0)),
        (sp.expand((exp(x) - pi) ** 4) + y**2, ("1.14473", 0)),
        (WELL + (y - x**2) ** 4, (LEAST, "0.546247")),
        (WELL + Abs(y), (LEAST, 0)),
        (WELL + Max(y, 0) ** 2 + y**2, (LEAST, 0)),
        (WELL + Piecewise((y**2, y > 0), (y**4, True)), (LEAST, 0)),
        (WELL + Abs(y) ** Rational("1.28571429"), (LEAST, 0)),
        (Abs(x - log(pi)) + y**2, ("1.14473", 0)),
        (Abs(x - cos(x)) + y**2, (LEAST, 0)),
        ((x - cos(x)) ** 2 * Abs(x - cos(x)) + y**2, (LEAST, 0)),
        (Piecewise(((x - cos(x)) ** 2, x > cos(x)), ((x - cos(x)) ** 4, True)) + y**2, (LEAST, 0)),
        (Max(x - cos(x), 0) ** 2 + WELL + y**2, (LEAST, 0)),
        (Max(exp(x) - pi, 2 * pi - 2 * exp(x)) + y**2, ("1.14473", 0)),
        (5 * Abs(x - y) + x**2 / 2 - sin(y), (LEAST, LEAST)),
        (WELL + Max(x - Rational(LEAST), 0) ** 2 + y**2, (LEAST, 0)),
    ],
    ids=str,
)
def test_flat_or_kinked_minimum_is_proved_from_its_rounding(H, point):
    assert minimum(H, *point).verdict == "proved"


@pytest.mark.parametrize(
    ("H", "point"),
    [
        (WELL + y**4, ("0.739088", 0)),
        (WELL + Abs(y), ("0.739088", 0)),
        (WELL - y**4, (LEAST, 0)),
        (WELL + y**3, (LEAST, 0)),
        (WELL - Abs(y), (LEAST, 0)),
        (WELL + y**2 + y / 10**20, (LEAST, 0)),
        (WELL + y**2 + 5 * y * (x - cos(x)), (LEAST, 0)),
        ((x - cos(x)) ** 3 + y**2, (LEAST, 0)),
        (-((x - pi) ** 4) + y**2, ("3.14159", 0)),
        (1000 * (x - y) ** 2 + (x + y - 2 * pi) ** 2, ("3.14163", "3.14163")),
    ],
    ids=str,
)
def test_point_that_rounds_no_minimum_is_refuted(H, point):
    assert minimum(H, *point).verdict == "refuted"


@pytest.mark.parametrize(
    "H",
    [
        (x - cos(x)) ** 22 + y**2,
        sqrt(Abs(sin(x - cos(x)))) * (2 + sign(y)) + y**2,
        Piecewise((exp(-1 / (x - cos(x)) ** 2), sp.Ne(x, cos(x))), (0, True)) + y**2,
    ],
    ids=str,
)
def test_minimum_beyond_the_methods_is_not_refuted(H):
    assert minimum(H, LEAST, 0).verdict != "refuted"


def test_true_minimum_must_lie_in_the_domain():
    verdict = minimum(cos(x) + y**2, "3.14159", 0, domain={x: (0, Rational("3.14159"))})
    assert verdict.verdict == "undecided"
    assert "domain" in verdict.method


@pytest.mark.parametrize(
    "H",
    [
        x**2 + y**2 + (1 - sign(x) ** 2) * (1 - sign(y) ** 2),
        Piecewise((x**2 + (-x) ** Rational(5, 2), x > 0), (x**2, True)) + y**2,
        Piecewise((x**2 + x ** Rational(5, 2), y < 1), (x**2, True)) + y**2,
        Piecewise((x**2 + y**2, x > sin(y)), (x**2 + y**2 - 1, x < sin(y)), (x**2 + y**2, True)),
        x**2 + y**2 + 1 / (1 + exp(1 / x**2)),
    ],
    ids=str,
)
def test_no_proof_without_its_premises(H):
    assert not minimum(H, 0, 0)


def test_root_in_its_own_branch_is_real():
    assert minimum(Piecewise((x ** Rational(5, 2), x > 0), (x**2, True)) + y**2, 0, 0)


def test_conditions_exclude_a_vanishing_divisor():
    found = strict_minimum(Space([x, y], None, {a: 2, b: 1}), x**2 / (a - b) ** 2 + y**2, [0, 0])
    assert not all(condition.subs({a: 1, b: 1}) for condition in found.conditions)


def test_robot_at_a_rounded_equilibrium_is_not_refuted(tmp_path):
    (tmp_path / "arm.urdf").write_text(
        """<robot name="arm"><link name="base"/>
        <link name="a"><inertial><origin xyz="0.5 0 0"/><mass value="2"/>
        <inertia ixx="0.1" iyy="0.1" izz="0.1" ixy="0" ixz="0" iyz="0"/></inertial></link>
        <joint name="hinge" type="continuous"><parent link="base"/><child link="a"/>
        <axis xyz="0 1 0"/></joint></robot>"""
    )
    path = tmp_path / "arm.toml"
    path.write_text('[robot]\nurdf = "arm.urdf"\n[design]\nH_d = "H"\nequilibrium = [1.570796, 0]')
    model = ps.load(path)
    assert ps.verify(model.system, model.design).minimum.verdict == "undecided"


def test_a_rank_that_is_low_only_at_the_samples_refutes_no_minimum():
    bump = "(sqrt((1/10^6 - (q - 777)^2)^2) + 1/10^6 - (q - 777)^2)"  # zero but near q = 777
    system = ps.System(["q", "p"], [[0, 1], [-1, -1]], [0, 1], "(q^2 + p^2)/2")
    H_d = f"(q - 777 + p)^2 + (q - 777 + p + (q - 777)^3*{bump})^2"
    assert ps.verify(system, H_d=H_d, equilibrium=[777, 0]).minimum
