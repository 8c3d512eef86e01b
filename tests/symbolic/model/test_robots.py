import pickle

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps
from pbc_symbolic._model.plant_program import lower_plant
from pbc_symbolic._program.backends.numpy_backend import evaluate
from pbc_symbolic._program.derivative import gradient
from pbc_symbolic._program.node import ZERO, constant, ordered, substitute
from pbc_symbolic._program.program import Program


def link(name, mass=2, origin='xyz="0 0 -0.5"', moments=(0.1, 0.2, 0.25)):
    inertia = 'ixx="{}" iyy="{}" izz="{}" ixy="0" ixz="0" iyz="0"'.format(*moments)
    frame = origin and f"<origin {origin}/>"
    inertial = f'<inertial>{frame}<mass value="{mass}"/><inertia {inertia}/></inertial>'
    return f'<link name="{name}">{inertial}</link>'


def joint(name, parent, child, kind="revolute", axis="0 1 0", inside=""):
    links = f'<parent link="{parent}"/><child link="{child}"/>'
    return f'<joint name="{name}" type="{kind}">{links}<axis xyz="{axis}"/>{inside}</joint>'


def urdf(*parts):
    return f'<robot name="test"><link name="base"/>{"".join(parts)}</robot>'


HINGE, ARM = joint("j", "base", "a"), link("a")
ELBOW = joint("k", "a", "b", inside='<origin xyz="0 0 -1"/><dynamics damping="0.5"/>')
TWO_LINKS = (HINGE, ARM, ELBOW, link("b"))


@pytest.fixture
def robot(tmp_path):
    def build(*parts, **keywords):
        (tmp_path / "robot.urdf").write_text(urdf(*parts))
        return ps.System.from_urdf(tmp_path / "robot.urdf", **keywords)

    return build


@pytest.mark.parametrize(
    ("parts", "M", "V"),
    [
        ((HINGE, ARM), 0.7, -np.cos(0.3)),
        ((joint("j", "base", "a", "continuous"), ARM), 0.7, -np.cos(0.3)),
        ((HINGE, link("a", origin="")), 0.2, 0),
        ((HINGE, link("a", origin='rpy="1.5707963267948966 0 0"')), 0.25, 0),
        (
            (joint("j", "base", "a", axis="0 -7 0"), link("a", origin='xyz="0.5 0 0"')),
            0.7,
            np.sin(0.3),
        ),
        ((joint("j", "base", "a", "prismatic", "0 3 -4"), link("a", origin="")), 2, 2 * -0.8 * 0.3),
        (
            (
                HINGE,
                '<link name="a"/>',
                joint("f", "a", "b", "fixed", inside='<origin xyz="0 0 -1"/>'),
                link("b"),
            ),
            0.2 + 2 * 1.5**2,
            -3 * np.cos(0.3),
        ),
    ],
    ids=["pendulum", "continuous", "no origin", "turned inertia", "axis", "slide", "fixed"],
)
def test_one_joint_has_its_closed_form(parts, M, V, robot, numbers):
    result = numbers(robot(*parts), [0.3, 0])
    assert (result["M"][0], result["H"][0]) == pytest.approx((M, 9.81 * V), abs=1e-13)


def test_a_mimic_joint_follows_with_its_multiplier_and_offset(robot, numbers):
    mimic = ELBOW.replace("</joint>", '<mimic joint="j" multiplier="-2" offset="0.4"/></joint>')
    tied, free = robot(HINGE, ARM, mimic, link("b")), robot(*TWO_LINKS)
    ours, theirs, G = numbers(tied, [0.3, 0]), numbers(free, [0.3, -0.2, 0, 0]), np.array([1, -2])
    assert ours["M"][0] == pytest.approx(G @ theirs["M"].reshape(2, 2) @ G)
    assert ours["H"] == pytest.approx(theirs["H"])
    assert tied.joints == ("j",) and tied.mechanism.D[0, 0] == 2


def test_joints_can_be_locked_and_left_unactuated(robot, numbers):
    free, locked = robot(*TWO_LINKS, actuated=["k"]), robot(*TWO_LINKS, locked={"k": "pi/3"})
    assert list(free.g) == [0, 0, 0, 1] and free.F[3, 3] == -sp.S.Half
    ours, theirs = numbers(locked, [0.3, 0]), numbers(free, [0.3, np.pi / 3, 0, 0])
    assert (ours["M"][0], ours["H"][0]) == pytest.approx((theirs["M"][0], theirs["H"][0]))


def test_gravity_may_be_a_parameter(robot, numbers):
    system = robot(HINGE, ARM, gravity=["a", 0, 0], parameters={"a": 1})
    assert numbers(system.with_parameters({"a": 4}), [0.3, 0])["H"] == pytest.approx(
        4 * np.sin(0.3)
    )
    assert lower_plant(system, {"a": constant(0)}).grad_H[0] is ZERO


def test_at_rest_only_the_potential_is_computed(robot):
    system = robot(*TWO_LINKS)
    plant = lower_plant(system)
    H, *slopes = substitute([plant.H, *plant.grad_H], dict.fromkeys(plant.x[2:], 0))
    assert H is plant.scope(system.mechanism.V) and slopes[2:] == [ZERO, ZERO]
    assert not any(node.op == "div" for node in ordered(slopes))


def test_opaque_functions_have_values_and_slopes(robot):
    system = robot(*TWO_LINKS)
    plant, mechanism = lower_plant(system), system.mechanism
    q, p = system.states[1], system.states[3]
    ours = [mechanism.T.diff(p, 2), system.H.diff(q), mechanism.V.diff(q, 2)]
    theirs = [plant.scope(mechanism.M_inverse[1, 1]), *gradient(plant.H, plant.x[1:2])]
    theirs.append(plant.scope(9.81 * sp.cos(system.states[0] + q)))
    program = Program({"x": plant.x}, {"ours": list(map(plant.scope, ours)), "theirs": theirs})
    result = evaluate(program, x=[0.3, 0.5, 1, -2])
    np.testing.assert_allclose(result["ours"], result["theirs"])
    assert pickle.loads(pickle.dumps(system)).H == system.H


def test_definiteness_is_proved_only_where_it_holds(robot):
    massless, point = '<link name="a"/>', link("b", moments=(0, 0, 0))
    assert lower_plant(robot(*TWO_LINKS)).definite
    assert robot(HINGE, link("a", moments=(0, 0, 0)), ELBOW, point).mechanism.robot.definite
    assert robot(
        HINGE, massless, joint("k", "a", "b", axis="1 0 0"), link("b")
    ).mechanism.robot.definite
    # Singular when stretched out, and in gimbal lock.
    assert not robot(HINGE, massless, ELBOW, point).mechanism.robot.definite
    gimbal = (
        joint("k", "a", "b", axis="1 0 0"),
        '<link name="b"/>',
        joint("l", "b", "c", axis="0 0 1"),
    )
    assert not lower_plant(robot(HINGE, massless, *gimbal, link("c"))).definite


def test_meshes_and_extensions_are_passed_over(robot):
    visual = '<visual><geometry><mesh filename="$(find nothing)/a.stl"/></geometry></visual></link>'
    extras = '<gazebo><sensor:camera/></gazebo><transmission><joint name="j"/></transmission>'
    assert robot(HINGE, ARM.replace("</link>", visual), extras).joints == ("j",)


@pytest.mark.parametrize(
    ("parts", "keywords", "words"),
    [
        ((HINGE, ARM, ELBOW, '<link name="b"/>'), {}, "joint 'k' makes M singular"),
        ((HINGE, link("a", origin='xyz="0 1 0"', moments=(1, 0, 1))), {}, "'j' makes M singular"),
        ((HINGE, link("a", mass="${m}")), {}, "unexpanded xacro"),
        (('<xacro:arm prefix="a"/>',), {}, "unexpanded xacro"),
        ((joint("j", "base", "a", "floating"), ARM), {}, "floating joint 'j' is not supported"),
        ((joint("j", "base", "a", "ball"), ARM), {}, "'ball' is not supported"),
        ((joint("j", "base", "a", axis="0 0 0"), ARM), {}, "axis is zero"),
        ((joint("j", "base", "a", axis="0, 1, 0"), ARM), {}, "3 numbers"),
        ((joint("j", "bas", "a"), ARM), {}, "did you mean 'base'"),
        ((HINGE, link("a", mass="nan")), {}, "link 'a'"),
        ((HINGE, link("a", mass=-1)), {}, "mass is negative"),
        ((HINGE, link("a", moments=(1, 1, -1))), {}, "negative principal moment"),
        ((HINGE, ARM.replace("inertial", "inertail")), {}, "did you mean 'inertial'"),
        ((HINGE, ARM, ARM), {}, "defined twice"),
        ((HINGE, ARM, link("b")), {}, "have no parent"),
        ((*TWO_LINKS, joint("l", "b", "a")), {}, "closed loop"),
        ((ARM, link("b"), ELBOW, joint("l", "b", "a")), {}, "closed loop"),
        ((HINGE, ARM, joint("k", "a", "b", inside='<mimic joint="k"/>'), link("b")), {}, "circle"),
        (("<link",), {}, "not valid XML"),
        (TWO_LINKS, {"actuated": ["jj"]}, "did you mean 'j'"),
        (TWO_LINKS, {"actuated": ["k"], "locked": {"k": 0}}, "cannot be actuated"),
        (TWO_LINKS, {"locked": {"j": 0, "k": 0}}, "no joint moves"),
        (TWO_LINKS, {"gravity": -9.81}, "[x, y, z]"),
    ],
)
def test_a_bad_robot_is_refused(parts, keywords, words, robot, refusal):
    assert words in refusal(robot, *parts, **keywords)


def test_entities_are_not_expanded(tmp_path, refusal):
    (tmp_path / "a.urdf").write_text('<!DOCTYPE robot [<!ENTITY a "aa">]>' + urdf(HINGE, ARM))
    assert "entities" in refusal(ps.System.from_urdf, tmp_path / "a.urdf")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1"])
def test_a_declared_encoding_is_followed(encoding, tmp_path):
    text = f'\n<?xml version="1.0" encoding="{encoding}"?>' + urdf(joint("é", "base", "a"), ARM)
    (tmp_path / "a.urdf").write_bytes(text.encode(encoding))
    assert ps.System.from_urdf(tmp_path / "a.urdf").joints == ("é",)


MODEL = """
[robot]
urdf = "parts/arm.urdf"
locked = { k = 0.25 }
[design]
V_d = "5*(q_arm_1 - 1)^2 + V/2"
equilibrium = [1, 0]
[task]
horizon = 1
target = { "q_arm-1" = 1 }
initial = { q_arm_1 = [-1, 1] }
terminal_cost = "`q_arm-1`^2"
running_cost = "u1^2"
"""


def test_a_saved_robot_takes_its_urdf_along_and_overwrites_no_other(tmp_path, numbers):
    for folder in ("parts", "out"):
        (tmp_path / folder).mkdir()
    (tmp_path / "parts/arm.urdf").write_text(urdf(joint("arm-1", "base", "a"), *TWO_LINKS[1:]))
    (tmp_path / "model.toml").write_text(MODEL)
    (tmp_path / "out/arm.urdf").write_text("another")
    model = ps.load(tmp_path / "model.toml")
    (tmp_path / "parts/arm.urdf").unlink()
    model.save(tmp_path / "out/model.toml")
    again = ps.load(tmp_path / "out/model.toml")
    assert (again.design, again.task) == (model.design, model.task)
    assert again.task.target == {"q_arm-1": (1, 1), "p_arm-1": (0, 0)}
    assert numbers(again.system, [1, 2])["H"] == numbers(model.system, [1, 2])["H"]
    assert (tmp_path / "out/arm.urdf").read_text() == "another"
