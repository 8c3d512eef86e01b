"""What format 2 adds to a plant: a source, f, a force, angles and definitions."""

import numpy as np
import pytest
import sympy as sp
import torch
from sympy.physics import mechanics as me

import pbc_symbolic as ps

x, v, push = me.dynamicsymbols("x v push")
SPEEDS = np.array([-0.3, 0, 0.02])


def winding():
    given = {"definitions": {"i": "phi/L"}, "parameters": {"R": 2, "E": 3, "L": 0.5}}
    return ps.System(["phi"], "-R", 1, "L*i^2/2", source="E", inputs=["volts"], **given)


def rotor():
    given = {"force": "-tanh(w)", "definitions": {"w": "q_dot"}, "angles": ["q"]}
    return ps.System.mechanical(["q"], 2, "-cos(q)", inputs=["torque"], **given)


def block(load=0, actuator=None, **more):
    """Return a block of 2 kg on a rail, from sympy's System."""
    rail, body = me.RigidBody("rail"), me.RigidBody("block", mass=2)
    model = me.System.from_newtonian(rail)
    model.add_joints(me.PrismaticJoint("slide", rail, body, x, v, joint_axis=rail.x))
    model.add_loads((body.masscenter, (push + load) * rail.x))
    if actuator:
        model.add_actuators(actuator(me.LinearPathway(rail.masscenter, body.masscenter)))
    return ps.System.from_mechanics(model, **more)


def test_a_source_follows_its_parameters(numbers):
    assert numbers(winding(), [1.0], [4.0])["rate"] == 3 - 4 + 4
    assert numbers(winding().with_parameters({"E": 5, "L": 1}), [1.0])["rate"] == 5 - 2


def test_a_plant_without_an_energy(refusal):
    system = ps.System(["c"], f="-k*c^2", g=1, parameters={"k": 1}).with_parameters({"k": 3})
    plant, two = ps.to_torch(system), torch.tensor([[2.0]])
    assert plant.dynamics(two, two).item() == -10
    assert "no energy" in refusal(plant.energy, two)
    assert "no output" in refusal(ps.interconnect, system, rotor(), {"u1": "torque"})


def test_joined_systems_keep_their_sources_forces_angles_and_definitions(numbers, tmp_path):
    joined = ps.interconnect(
        winding(), rotor(), {"volts": "torque"}, gain="a_i", keep=["a_volts"], prefixes=("a_", "b_")
    )
    ps.Model(joined).save(tmp_path / "joined.toml")
    for system in (joined, ps.load(tmp_path / "joined.toml").system):
        assert [str(angle) for angle in system.angles] == ["b_q"]
        assert str(system.expression("b_w")) == "b_p_q/2"
        expected = [3 - 4 - 2 * 1.5, 1.5, 2 * 2 - np.sin(0.4) - np.tanh(1.5)]
        np.testing.assert_allclose(numbers(system, [1, 0.4, 3])["rate"], expected)


def test_a_lagrangian_uses_definitions_and_its_own_velocity_names(numbers):
    given = {"force": "-tanh(w)", "definitions": {"T": "w^2"}, "angles": ["q"]}
    system = ps.System.from_lagrangian("T + cos(q)", ["q"], ["w"], **given)
    assert (numbers(system, [1, 2])["rate"] == numbers(rotor(), [1, 2])["rate"]).all()


def test_sympys_system_is_read_with_its_speeds():
    system = block(-5 * x, definitions={"speed": v})
    assert (system.mechanism.M[0], str(system.mechanism.V)) == (2, "5*x**2/2")
    assert [str(u) for u in system.inputs] == ["push"]
    assert str(system.expression("speed")) == "p_x/2"


def test_kanes_method_with_smooth_dry_friction_is_passive():
    frame, point = me.ReferenceFrame("N"), me.Point("P")
    point.set_vel(frame, v * frame.x)
    kane = me.KanesMethod(frame, [x], [v], kd_eqs=[x.diff() - v])
    loads = [(point, (push - 2 * sp.tanh(50 * v)) * frame.x)]
    kane.kanes_equations([me.Particle("block", point, 2)], loads)
    system = ps.System.from_mechanics(kane)
    assert str(system.mechanism.force[0]) == "-2*tanh(50*x_dot)"
    assert ps.analyze(system).passive


@pytest.mark.parametrize(
    ("load", "actuator", "expected"),
    [
        (-2 * sp.sign(v), None, -2 * np.sign(SPEEDS)),
        (-v / abs(v), None, -np.sign(SPEEDS)),
        (-sp.atan(9 * v), None, -np.arctan(9 * SPEEDS)),
        (0, lambda path: me.LinearDamper(3, path), -3 * SPEEDS),
        (0, lambda path: me.CoulombKineticFriction(0.3, 20, path), -6 * np.sign(SPEEDS)),
        (
            0,
            lambda path: me.CoulombKineticFriction(0.3, 20, path, v_s=0.1, sigma=2, mu_s=0.5),
            -(6 + 4 * np.exp(-100 * SPEEDS**2)) * np.sign(SPEEDS) - 2 * SPEEDS,
        ),
    ],
    ids=["sign", "quotient", "atan", "damper", "coulomb", "stribeck"],
)
def test_friction_is_right_on_both_sides_and_at_the_origin(numbers, load, actuator, expected):
    system = block(load, actuator)
    for position in (-1, 0, 1):
        states = np.column_stack([np.full(3, position), 2 * SPEEDS])
        np.testing.assert_allclose(numbers(system, states)["rate"][:, 1], expected)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"definitions": {"a": "b + q", "b": "a"}}, "definitions.a: it is defined in a cycle"),
        ({"definitions": {"a": "u1"}}, "definitions.a: it cannot depend on u1"),
        ({"definitions": {"q": 1}}, "'q' is declared twice"),
        (
            {"definitions": {"a": "1/b", "b": "k"}, "parameters": {"k": 0}},
            "a: with the parameters'",
        ),
        ({"H": "q^2"}, "f: it stands in place of H"),
        ({"f": None}, "H: missing; give H and F, or f"),
        ({"g": None}, "g: missing"),
        ({"angles": ["q"]}, "angles: f is not the same 2*pi further on in q"),
        ({"angles": "q"}, "angles: expected a list"),
    ],
)
def test_a_bad_plant(refusal, given, words):
    assert words in refusal(ps.System, ["q"], **{"f": "-q", "g": 1, **given})


def test_a_bad_mechanism(refusal):
    mechanical = ps.System.mechanical
    assert "force[0][0]: it cannot depend on u1" in refusal(mechanical, ["q"], 1, 0, force="u1")
    assert "V: it cannot depend on q_dot" in refusal(mechanical, ["q"], 1, "q_dot^2")
    assert "'p_q' is not a coordinate" in refusal(mechanical, ["q"], 1, 0, angles=["p_q"])
    assert "w is a definition" in refusal(rotor().with_parameters, {"w": 1})
