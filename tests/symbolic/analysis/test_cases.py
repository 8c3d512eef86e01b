"""The reference models, checked against their recorded answers with sympy and numpy alone."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps

DATA = Path(__file__).parents[2] / "data"
EXPECTED = tomllib.loads((DATA / "expected.toml").read_text())


def at(system, expressions, point):
    """Evaluate in floats, at a point given by name."""
    values = {**system.values, **{x: point[x.name] for x in system.states}}
    return np.array(sp.Matrix(expressions).xreplace(values).evalf().tolist(), dtype=float)


def gradient(system, e):
    return sp.Matrix([e]).jacobian(system.states).T


@pytest.mark.parametrize("name", EXPECTED)
def test_reference_model_gives_its_answers(name, pbc):
    expected, path = EXPECTED[name], DATA / "cases" / f"{name}.toml"
    status, found = pbc("check", path)
    model = ps.load(path)
    system, design = model.system, model.design
    point = {
        x.name: float(a + (b - a) * (0.61 + 0.03 * i))
        for i, (x, (a, b)) in enumerate(system.domain.items())
    }

    def read(texts):
        return [system.expression(text) for text in texts]

    assert status == (0 if expected["passive"] and expected.get("matches", True) else 1)
    assert found["passive"]["verdict"] == ("proved" if expected["passive"] else "refuted")
    if not expected["passive"]:
        assert (
            np.linalg.eigvalsh(at(system, system.F + system.F.T, found["passive"]["witness"]))[-1]
            > 0
        )

    g = at(system, system.g, point)
    assert len(found["annihilator"]) == g.shape[0] - g.shape[1]
    for row in found["annihilator"]:
        assert at(system, read(row), point).T @ g == pytest.approx(0, abs=1e-12)

    assert found["shapeable_count"] == len(found["shapeable"]) == len(expected["shapeable"])
    if found["shapeable"]:
        ours, theirs = (
            at(system, sp.Matrix(read(z)).jacobian(system.states), point)
            for z in (found["shapeable"], expected["shapeable"])
        )
        assert (
            np.linalg.matrix_rank(ours)
            == np.linalg.matrix_rank(np.vstack([ours, theirs]), tol=1e-9)
            == len(ours)
        )

    if design is not None:
        checked = found["design"]
        assert checked["matches"]["verdict"] == ("proved" if expected["matches"] else "refuted")
        assert checked["dissipative"]["verdict"] == checked["minimum"]["verdict"] == "proved"
        point = checked["matches"].get("witness", point)
        drift = at(system, system.F, point) @ at(system, gradient(system, system.H), point)
        closed = drift + at(system, system.g, point) @ at(system, read(checked["law"]), point)
        wanted = at(system, design.F_d, point) @ at(system, gradient(system, design.H_d), point)
        assert np.allclose(closed, wanted, rtol=1e-10, atol=1e-10) == expected["matches"]


def load(name):
    return ps.load(DATA / "cases" / f"{name}.toml")


def test_minimum_comes_with_its_condition_on_the_gain():
    model = load("mems-microactuator")
    real, condition = ps.verify(model.system, model.design).conditions
    assert str(real) == "qs < q0"
    assert (str(condition.lhs), condition.rel_op) == ("kq", ">")
    assert sp.simplify(condition.rhs - model.system.expression("2*(q0 - qs)/(A*eps)")) == 0


def test_law_is_compact():
    model = load("boost-converter")
    (law,) = ps.verify(model.system, model.design).law
    assert law == model.system.expression("E*((q/(C*Vs))**alpha - 1)/Vs")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("dc-motor", "Dissipation obstacle: the damping b on p acts"),
        ("parallel-rlc", "any function of R*q + phi"),
        ("hovercraft-single-thruster", "Non-integrability"),
        ("acrobot", "Underactuation: 1 of 2"),
        ("three-tanks-closed", "conserved whatever the input"),
        ("knife-edge", "nonholonomic"),
        ("rigid-body-3-torques", "Damping is not the cause"),
    ],
)
def test_limits_are_explained(name, words):
    assert words in " ".join(ps.analyze(load(name).system).advice)


def test_rank_drops_and_casimirs_are_reported():
    system = load("rigid-body-1-torque").system
    analysis, (x1, x2, x3) = ps.analyze(system), system.states
    assert [(d.matrix, d.where, d.outside) for d in analysis.rank_drops] == [("A", (x1,), False)]
    assert analysis.casimirs == (x1**2 + x2**2 + x3**2,)
    system = load("hinge-linear-actuator").system
    drop = ps.analyze(system).rank_drops[0]
    assert (drop.matrix, drop.where, drop.outside) == ("g", (sp.sin(system.states[0]),), True)


@pytest.mark.parametrize(
    "name", ["dc-motor", "boost-converter", "rigid-body-1-torque", "two-masses-internal-force"]
)
def test_holding_input_keeps_each_equilibrium_at_rest(name):
    system = load(name).system
    branches = ps.analyze(system).equilibria.branches
    assert branches
    for branch in branches:
        rate = system.F * gradient(system, system.H) + system.g * branch.holding_input
        assert sp.simplify(rate.xreplace(branch.states)).is_zero_matrix
