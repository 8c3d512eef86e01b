"""Verdicts on designs."""

import random
from dataclasses import replace

import pytest
import sympy as sp
from sympy import Abs, Max, Piecewise, Rational, cos, exp, pi, sign, sin, sqrt

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._analysis.minima.minimum import strict_minimum

x, y, q, p = sp.symbols("x y q p")
PENDULUM = ps.System([q, p], [[0, 1], [-1, 0]], [0, 1], p**2 / 2 - cos(q), domain={q: (-7, 7)})


@pytest.mark.parametrize(
    ("H", "verdict"),
    [
        (x**4 + y**2, "proved"),
        (x**2 / 2 + cos(x) + y**2, "proved"),
        (x**4 + y**6, "proved"),
        (x**4 - x**2 * y**2 + y**4, "proved"),
        ((y - sin(x)) ** 2 + x**10, "proved"),
        (Abs(x) + y**2, "proved"),
        (Abs(x - y) ** Rational(3, 2) + y**2, "proved"),
        (x**2 * Abs(x) + Abs(y), "proved"),
        (x**2 * (2 + sign(x)) + y**2, "proved"),
        (Piecewise((x**2, x > 0), (x**4, True)) + y**2, "proved"),
        (x * y, "refuted"),
        (x**3 + y**2, "refuted"),
        ((y - x**2) * (y - 2 * x**2), "refuted"),
        (x**4 - 3 * x**2 * y**2 + y**4, "refuted"),
        (x**4 + y**2 - x**2 / 10**30, "refuted"),
        (x**2 + y**2 + x / 10**30, "refuted"),
        ((x - y) ** 2, "refuted"),
        ((y - sin(x)) ** 2, "refuted"),
        (Abs(x) + 2 * x + y**2, "refuted"),
        (Max(x, 0) ** 2 + y**2, "refuted"),
        (Max(Abs(x) - 1, 0) ** 2 + y**2, "refuted"),
        (x**2 + sign(x) + y**2, "undecided"),
        (x**2 + x ** Rational(5, 2) + y**2, "undecided"),
        (exp(-1 / x**2) + y**2, "undecided"),
    ],
    ids=str,
)
def test_degenerate_and_kinked_minima(H, verdict):
    found = strict_minimum(Space([x, y]), H, [0, 0]).verdict
    assert found.verdict == verdict
    if verdict == "refuted":
        witness = {s: Rational(repr(found.witness[s.name])) for s in (x, y)}
        assert any(witness.values())
        assert H.xreplace(witness) - H.xreplace({x: 0, y: 0}) < 1e-20


@pytest.mark.parametrize(
    ("V_d", "equilibrium", "verdict"),
    [
        (cos(q), pi, "proved"),
        (cos(q), 3.141592653589793, "proved"),
        ((q - pi) ** 4, 3.14159, "proved"),
        (q**2 / 2 - sin(q), 0.739085, "proved"),
        (q**2 / 2 - sin(q), 0.739088, "refuted"),
        (cos(q), 3.14, "refuted"),
        ((q - Rational(1, 2)) ** 2, 0.500001, "refuted"),
        (-cos(q), 3.141593, "refuted"),
        ((q - Rational(500000001, 10**9)) ** 2, 0.5, "refuted"),
    ],
)
def test_equilibrium_may_be_rounded_but_not_wrong(V_d, equilibrium, verdict):
    checked = ps.verify(PENDULUM, H_d=p**2 / 2 + V_d, equilibrium=[equilibrium, 0])
    assert checked.matches
    assert checked.minimum.verdict == verdict


def test_equilibrium_outside_the_domain_is_refuted():
    checked = ps.verify(PENDULUM, H_d=p**2 / 2 + (q - 9) ** 2, equilibrium=[9, 0])
    assert "outside the domain" in checked.minimum.method
    assert not checked


def test_match_on_part_of_the_domain_says_so():
    checked = ps.verify(PENDULUM, H_d=p**2 / 2 + q - sp.log(q), equilibrium=[1, 0])
    assert "where H_d is real; it is not at q = -" in checked.matches.method


def test_energy_in_pieces_matches_only_if_it_is_continuous():
    def huber(offset):
        V_d = Piecewise((q**2 / 2, Abs(q) < 1), (Abs(q) - offset, True))
        return ps.verify(PENDULUM, H_d=p**2 / 2 + V_d, equilibrium=[0, 0])

    assert huber(Rational(1, 2))
    assert [huber(Rational(1, 2)).law[0].subs(q, v) for v in (-2, 2)] == [1 - sin(2), sin(2) - 1]
    assert huber(0).matches.verdict == "undecided"


def test_energy_balancing_asks_more_than_keeping_F(data):
    model = ps.load(data / "cases" / "parallel-rlc.toml")
    checked = ps.verify(model.system, replace(model.design, F_d=None))
    assert checked.matches.verdict == "refuted"
    assert "F_d = F" in checked.matches.method


def test_match_for_the_given_values_says_so():
    a, b = sp.symbols("a b")
    system = PENDULUM.with_parameters({a: 2, b: sqrt(4)})
    H_d = a * p**2 / (2 * b) + q**2
    assert "given parameter values" in ps.verify(system, H_d=H_d, equilibrium=[0, 0]).matches.method
    assert not ps.verify(system.with_parameters({b: 2.0000001}), H_d=H_d, equilibrium=[0, 0])


@pytest.mark.parametrize(
    "name", ["ball-and-beam", "inertia-wheel-pendulum", "magnetic-levitation", "boost-converter"]
)
@pytest.mark.parametrize("seed", range(3))
def test_design_with_one_coefficient_changed_is_never_proved(data, name, seed):
    model, rng = ps.load(data / "cases" / f"{name}.toml"), random.Random(f"{name}{seed}")
    system, design = model.system, model.design
    factor = 1 + Rational(rng.choice([-1, 1]), 10 ** rng.randint(1, 40))
    gains = {s for s in system.parameters if s.name in ("kp", "k1")}
    if seed:  # any term but the free function of z
        term = rng.choice(
            [t for t in design.H_d.args if t.has(*system.states) and not t.has(*gains)]
        )
        design = replace(design, H_d=design.H_d + (factor - 1) * term)
    else:
        F_d = sp.Matrix(design.F_d)
        F_d[rng.choice([(i, j) for i, j in F_d.todok() if i != j])] *= factor
        design = replace(design, F_d=F_d)
    assert "refuted" in [verdict.verdict for verdict in ps.verify(system, design).verdicts]


ARM = """<robot name="arm"><link name="base"/>
<link name="a"><inertial><origin xyz="0.5 0 0"/><mass value="2"/>
<inertia ixx="0.1" iyy="0.1" izz="0.1" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="hinge" type="continuous"><parent link="base"/><child link="a"/><axis xyz="0 1 0"/>
<dynamics damping="0.2"/></joint></robot>"""


@pytest.mark.parametrize(
    ("H_d", "verdicts"),
    [
        ("H - V + (q_hinge - 1)**2", ("proved", "proved")),
        ("H - V - (q_hinge - 1)**2", ("proved", "refuted")),
        ("H + (q_hinge - 1)**2", ("proved", "refuted")),
        ("2*T + (q_hinge - 1)**2", ("refuted", "proved")),
    ],
)
def test_robot_and_its_design_are_checked(pbc, tmp_path, H_d, verdicts):
    (tmp_path / "arm.urdf").write_text(ARM)
    path = tmp_path / "arm.toml"
    path.write_text(f'[robot]\nurdf = "arm.urdf"\n[design]\nH_d = "{H_d}"\nequilibrium = [1, 0]\n')
    _, found = pbc("check", path)
    assert (found["joints"], found["shapeable"]) == (["hinge"], ["q_hinge"])
    assert (
        found["design"]["matches"]["verdict"],
        found["design"]["minimum"]["verdict"],
    ) == verdicts
