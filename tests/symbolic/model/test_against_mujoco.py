"""Robots with armature and payloads, from URDF and from MJCF, against two other libraries."""

import re
import sys
from importlib.metadata import files
from pathlib import Path

import numpy as np
import pytest

import pbc_symbolic as ps
from pbc_symbolic._interface import Program, evaluate, jacobian, lower_plant, times, variables
from pbc_symbolic._model.reader import loads

mujoco = pytest.importorskip("mujoco")
pin = pytest.importorskip("pinocchio")

ARMATURE, LINK, LOAD = [2, 2, 2, 0.4, 0.4, 0.4], "wrist_3_link", 1.5
BODY = '<inertial pos="0.1 0.2 -0.3" euler="10 20 30" mass="2" diaginertia="0.1 0.2 0.25"/>'


def largest_error(system, reference):
    """Compare M and the accelerations with those that ``reference(q, v, u)`` returns."""
    n, plant, u = len(system.joints), lower_plant(system), variables("u", len(system.inputs))
    rate = plant.dynamics(u)
    outputs = {
        "M": [e for row in plant.M for e in row],
        "a": times(jacobian(rate[:n], plant.x), rate),
    }
    program, rng, errors = Program({"x": plant.x, "u": u}, outputs), np.random.default_rng(0), []
    for _ in range(5):
        q, v, inputs = rng.uniform(-1, 1, n), rng.uniform(-2, 2, n), rng.uniform(-1, 1, len(u))
        M, acceleration = reference(q, v, inputs)
        ours = evaluate(program, x=np.r_[q, M @ v], u=inputs)
        errors += [*(ours["M"] - M.ravel()), *(ours["a"] - acceleration)]
    print(f"largest error {np.abs(errors).max():.1e}")
    return np.abs(errors).max()


def in_mujoco(model, payload=None):
    data = mujoco.MjData(model)
    for body, mass in (payload or {}).items():
        model.body(body).mass[0] += mass
    mujoco.mj_setConst(model, data)

    def reference(q, v, u):
        data.qpos, data.qvel = q, v
        (data.ctrl if model.nu else data.qfrc_applied)[:] = u
        mujoco.mj_forward(model, data)
        M = np.zeros((model.nv, model.nv))
        for row, unit in zip(M, np.eye(model.nv), strict=True):
            mujoco.mj_mulM(model, data, row, unit)
        return M, data.qacc_smooth.copy()  # without the contacts and the stops

    return reference


def in_pinocchio(model, centre):
    model.inertias[model.njoints - 1] += pin.Inertia(LOAD, np.array(centre), np.zeros((3, 3)))
    data = model.createData()

    def reference(q, v, u):
        upper = np.triu(pin.crba(model, data, q))
        return upper + np.triu(upper, 1).T, pin.aba(model, data, q, v, u - model.damping * v).copy()

    return reference


@pytest.fixture
def ur5(tmp_path):
    """The UR5 without its meshes, and the same as MJCF with armature."""
    path = next(f.locate() for f in files("example-robot-data") if f.name == "ur5_robot.urdf")
    text = re.sub(r"<(visual|collision)>.*?</\1>", "", Path(path).read_text(), flags=re.S)
    (tmp_path / "ur5.urdf").write_text(text)
    spec = mujoco.MjSpec.from_file(str(tmp_path / "ur5.urdf"))
    for joint, armature in zip(spec.joints, ARMATURE, strict=True):
        joint.armature = armature
    model = spec.compile()
    (tmp_path / "ur5.xml").write_text(spec.to_xml())
    return tmp_path / "ur5.urdf", tmp_path / "ur5.xml", model


def test_a_urdf_with_armature_and_a_payload_agrees(ur5):
    urdf, _, compiled = ur5
    system = ps.System.from_urdf(urdf, hardware=True, armature=ARMATURE, payload={LINK: LOAD})
    model = pin.buildModelFromUrdf(str(urdf))
    model.armature = np.array(ARMATURE, float)
    assert largest_error(system, in_pinocchio(model, compiled.body(LINK).ipos)) < 1e-9
    assert largest_error(system, in_mujoco(compiled, {LINK: LOAD})) < 1e-9
    assert system.mechanism.robot.definite


def test_mjcf_with_armature_and_a_payload_agrees(ur5):
    path = ur5[1]
    system = ps.System.from_mjcf(path, payload={LINK: "load"}, parameters={"load": LOAD})
    compiled, model = mujoco.MjModel.from_xml_path(str(path)), pin.buildModelFromMJCF(str(path))
    assert largest_error(system, in_pinocchio(model, compiled.body(LINK).ipos)) < 1e-9
    assert largest_error(system, in_mujoco(compiled, {LINK: LOAD})) < 1e-9


def mjcf(bodies, rest=""):
    return f"<mujoco><worldbody>{bodies}</worldbody>{rest}</mujoco>"


@pytest.fixture
def read(tmp_path):
    def build(text, **keywords):
        (tmp_path / "robot.xml").write_text(text)
        return ps.System.from_mjcf(tmp_path / "robot.xml", **keywords)

    return build


@pytest.mark.parametrize("seed", range(8))
def test_random_models_agree(seed, read):
    """They have springs, gears, refs, anchors, several joints a body, and inertia from shapes."""
    rng, joints = np.random.default_rng(seed), []

    def words(count, low=-1):
        return " ".join(map(str, rng.uniform(low, 1, count)))

    def body(depth):
        inside = f'<geom type="box" size="{words(3, 0.2)}" pos="{words(3)}" density="3"/>'
        for _ in range(rng.integers(depth == 2, 3)):
            joints.append(f"j{len(joints)}")
            inside += (
                f'<joint name="{joints[-1]}" type="{rng.choice(["hinge", "slide"])}" '
                f'axis="{words(3)}" pos="{words(3)}" ref="{words(1)}" springref="{words(1)}" '
                f'stiffness="{rng.choice([0, 3])}" damping="{words(1, 0)}"/>'
            )
        inside += "".join(body(depth - 1) for _ in range(depth))
        return f'<body pos="{words(3)}" quat="{words(4)}">{inside}</body>'

    bodies = body(2)
    motors = "".join(
        f'<general joint="{joint}" gear="{words(1)}" gainprm="{rng.choice([1, 5])}"/>'
        for joint in rng.choice(joints, 3)
    )
    text = mjcf(
        bodies,
        f'<compiler angle="{rng.choice(["degree", "radian"])}"/><option gravity="{words(3)}"/>'
        f'<default><joint armature="0.1"/></default><actuator>{motors}</actuator>',
    )
    assert largest_error(read(text), in_mujoco(mujoco.MjModel.from_xml_string(text))) < 1e-9


def two_links(first="", second="", body=""):
    inner = (
        f'<body name="b" pos="0 0 -1" {body}><joint name="k" axis="0 1 0" {second}/>{BODY}</body>'
    )
    return f'<body name="a"><joint name="j" axis="0 1 0" {first}/>{BODY}{inner}</body>'


def test_what_an_actuator_adds_to_its_joint_agrees(read):
    if not hasattr(mujoco.MjModel, "actuator_armature"):
        pytest.skip("this MuJoCo has no armature in actuators")
    text = mjcf(
        two_links(), '<actuator><motor joint="k" gear="3" armature=".1" damping=".2"/></actuator>'
    )
    assert largest_error(read(text), in_mujoco(mujoco.MjModel.from_xml_string(text))) < 1e-9


@pytest.mark.parametrize("flag", ["gravity", "spring", "damper"])
def test_a_disabled_force_is_left_out(flag, read):
    text = mjcf(
        two_links('stiffness="2" damping="1"'), f'<option><flag {flag}="disable"/></option>'
    )
    assert largest_error(read(text), in_mujoco(mujoco.MjModel.from_xml_string(text))) < 1e-9


def test_a_file_stands_for_a_model(data, numbers, caplog):
    system = ps.load(data / "faults/mjcf.xml").system
    assert numbers(system, [0, 0])["M"] == pytest.approx(0.26)
    assert len(system.inputs) == len(system.angles) == 1 and not caplog.records


def test_limits_friction_and_servos(read):
    actuators = """<actuator><motor joint="k" gear="-10" ctrlrange="0 3" forcerange="-1 2"/>
      <position joint="j" kp="50" gear="2" ctrlrange="-1 1" forcerange="-7 7"/></actuator>"""
    first, second = 'range="-90 90" frictionloss="0.5"', 'actuatorfrcrange="-15 40"'
    system = read(mjcf(two_links(first, second), actuators))
    robot = system.mechanism.robot
    assert system.mechanism.B.tolist() == [[0, 1], [-10, 0]]
    assert np.array(list(robot.effort_limits.values()), float).tolist() == [[0, 1.5], [-14, 14]]
    assert np.array(robot.state_limits["q_j"], float) == pytest.approx([-np.pi / 2, np.pi / 2])
    assert str(list(system.mechanism.force)) == "[-sign(q_j_dot)/2, 0]"
    assert list(map(str, system.angles)) == ["q_k"]
    assert "ideal motors" in robot.warnings[0]
    assert robot.describe_inputs()[0] == "torque on joint k (in units of -10 N m)"


def test_a_linear_equality_is_a_mimic_joint(read, numbers):
    bodies = two_links('ref="20"', 'ref="-40" stiffness="3" springref="10"')
    tie = '<equality><joint joint1="k" joint2="j" polycoef="0.1 -2 0 0 0"/></equality>'
    tied, free, G = read(mjcf(bodies, tie)), read(mjcf(bodies)), np.array([1, -2])
    follower = np.radians(-40) + 0.1 - 2 * (0.3 - np.radians(20))
    ours, theirs = numbers(tied, [0.3, 0]), numbers(free, [0.3, follower, 0, 0])
    assert ours["M"][0] == pytest.approx(G @ theirs["M"].reshape(2, 2) @ G)
    assert ours["H"] == pytest.approx(theirs["H"]) and not tied.angles


TENDON = '<tendon><fixed name="t"><joint joint="j" coef="1"/></fixed></tendon>'
MOTOR = '<motor joint="k"/>'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (mjcf(two_links(), TENDON), "the tendons 't'"),
        (mjcf(two_links(), f'{TENDON}<actuator>{MOTOR}<motor tendon="t"/></actuator>'), "left out"),
        (
            mjcf(two_links(), f'<actuator>{MOTOR}<muscle joint="j" lengthrange="0 1"/></actuator>'),
            "neither",
        ),
        (
            mjcf(two_links(second='actuatorfrcrange="-1 1"'), f"<actuator>{MOTOR * 2}</actuator>"),
            "sum of the actuators of the joints 'k'",
        ),
        (mjcf(two_links(body='gravcomp="1"')), "gravity compensation of the bodies 'b'"),
        (mjcf(two_links(), '<option viscosity="0.1"/>'), "drag"),
        (
            mjcf('<geom type="plane" size="1 1 1"/><body><joint/><geom size="1"/></body>'),
            "contacts",
        ),
    ],
    ids=range(7),
)
def test_what_is_not_modelled_is_named_also_in_a_saved_model(text, words, read, tmp_path, caplog):
    ps.Model(read(text)).save(tmp_path / "model.toml")
    assert words in caplog.text
    caplog.clear()
    ps.load(tmp_path / "model.toml")
    assert words in caplog.text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (mjcf(f'<body><freejoint name="f"/>{BODY}{two_links()}</body>'), 'locked = { "f" = 0 }'),
        (mjcf(two_links(second='type="ball"')), "spherical joint 'k' is not supported"),
        (
            mjcf(two_links(), '<equality><connect body1="b" anchor="0 0 1"/></equality>'),
            "<connect>",
        ),
        (mjcf(two_links(), f'{TENDON}<actuator><motor tendon="t"/></actuator>'), "actuated = "),
        (mjcf(two_links('colour="red"')), "MuJoCo cannot read robot.xml"),
        (mjcf(two_links(), '<include file="absent.xml"/>'), "absent.xml"),
        (mjcf(""), "no joint moves"),
        ('<robot name="r"/>', "give it as urdf"),
        ("<sdf/>", "neither a URDF nor MJCF"),
    ],
    ids=range(9),
)
def test_a_bad_model_is_refused(text, words, read, refusal):
    assert words in refusal(read, text)


def test_a_free_base_can_be_locked(read, numbers):
    base = f'<body pos="0 0 1" euler="0 30 0">{{}}{BODY}{two_links()}</body>'
    locked, fixed = (
        read(mjcf(base.format('<freejoint name="f"/>')), locked={"f": 0}),
        read(mjcf(base.format(""))),
    )
    np.testing.assert_allclose(
        numbers(locked, [1, 2, 3, 4])["rate"], numbers(fixed, [1, 2, 3, 4])["rate"]
    )


def test_a_saved_model_needs_no_include_mesh_or_mujoco(tmp_path, numbers, monkeypatch, refusal):
    (source := tmp_path / "source").mkdir()
    (source / "part.obj").write_text(
        "v 0 0 0\nv .1 0 0\nv 0 .1 0\nv 0 0 .3\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
    )
    assets = """<asset><mesh file="part.obj"/><mesh name="skin" file="absent.stl"/>
      <texture name="t" type="2d" file="absent.png"/><material name="m" texture="t"/></asset>"""
    bodies = f"""<body><joint axis="1 0 0" stiffness="2"/><geom type="mesh" mesh="part"/>
      <body><joint axis="0 1 0"/>{BODY}<geom type="mesh" mesh="skin" material="m"/></body></body>"""
    (source / "arm.xml").write_text(mjcf(bodies, assets))
    (source / "scene.xml").write_text(
        '<mujoco><include file="arm.xml"/><option gravity="1 2 3"/></mujoco>'
    )
    model = loads('[robot]\nmjcf = "scene.xml"', source)
    assert model.system.joints == ("joint0", "joint1")
    assert numbers(ps.load(source / "arm.xml").system, [1, 2, 3, 4])["M"] == pytest.approx(
        numbers(model.system, [1, 2, 3, 4])["M"]
    )
    assert "leave this key out" in refusal(
        loads, '[robot]\nmjcf = "arm.xml"\nhardware = false', source
    )
    assert "give it as mjcf" in refusal(loads, '[robot]\nurdf = "arm.xml"', source)
    model.save(tmp_path / "model.toml")
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(ps.DesignError, match=re.escape('pip install ".[mujoco]"')):
        ps.load(source / "scene.xml")
    source.rename(tmp_path / "gone")
    again = ps.load(tmp_path / "model.toml").system
    assert (
        numbers(again, [1, 2, 3, 4])["rate"] == numbers(model.system, [1, 2, 3, 4])["rate"]
    ).all()
