"""What a URDF says of the real machine, and the keys that add to it."""

import pickle

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps
from pbc_symbolic._interface import Program, evaluate, lower_plant, variables
from pbc_symbolic._model.reader import loads

INERTIAL = """<inertial><origin xyz="0 0 -0.5"/><mass value="2"/>
  <inertia ixx="0.1" iyy="0.2" izz="0.25"/></inertial>"""


def arm(first="", second="", rest="", kinds=("revolute", "revolute"), inertial=INERTIAL):
    return f"""<robot name="arm"><link name="base"/>
    <link name="a">{inertial}</link><link name="b">{inertial}</link><link name="tip"/>
    <joint name="j" type="{kinds[0]}"><parent link="base"/><child link="a"/><axis xyz="0 1 0"/>
      {first}</joint>
    <joint name="k" type="{kinds[1]}"><parent link="a"/><child link="b"/><axis xyz="0 1 0"/>
      <origin xyz="0 0 -1"/>{second}</joint>
    <joint name="end" type="fixed"><parent link="b"/><child link="tip"/>
      <origin xyz="0 0 -1"/></joint>
    {rest}</robot>"""


def transmission(joint, actuator="", more=""):
    inside = f'<joint name="{joint}"/><actuator name="motor">{actuator}</actuator>{more}'
    return f'<transmission name="drive">{inside}</transmission>'


@pytest.fixture
def read(tmp_path):
    def build(text, hardware=True, **keywords):
        (tmp_path / "arm.urdf").write_text(text)
        return ps.System.from_urdf(tmp_path / "arm.urdf", hardware=hardware, **keywords)

    return build


@pytest.fixture
def fault(data):
    def load(name, hardware, *, task=False):
        text = (data / f"faults/{name}.toml").read_text()
        text = text.replace("[robot]", "[robot]\nhardware = true" if hardware else "[robot]")
        return loads(text if task else text.partition("[task]")[0], data / "faults").system

    return load


def warnings(system):
    return " ".join(system.mechanism.robot.warnings)


@pytest.mark.parametrize("hardware", [False, True])
def test_an_undeclared_world_is_the_root(hardware, fault, numbers):
    result = numbers(fault("world", hardware), [0.3, 0])
    assert (result["M"][0], result["H"][0]) == pytest.approx((0.26, -4.905 * np.cos(0.3)))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("rotor", ["rotor inertia of 'j'"]),
        ("passive-joint", ["transmissions", "'shoulder' passive"]),
        ("input-names", ["'shoulder' passive"]),
        ("limits", ["effort limit", "velocity limit", "travel limits"]),
        ("friction", ["dry friction of 'j'", "continuous"]),
    ],
)
def test_ignored_hardware_is_named_once_with_its_key(name, words, fault, caplog):
    system = fault(name, False, task=True)
    system.with_parameters({"unused": 1})
    (record,) = caplog.records
    assert record.name == "pbc" and record.levelname == "WARNING"
    assert all(word in record.getMessage() for word in [*words, "hardware = true"])
    robot = system.mechanism.robot
    assert len(system.inputs) == len(system.joints) and not system.angles
    assert not robot.effort_limits and not robot.state_limits and not any(system.source)


def test_drakes_rotor_is_reflected(fault, numbers):
    assert numbers(fault("rotor", True), [0, 0])["M"] == pytest.approx(0.502)
    assert numbers(fault("rotor", False), [0, 0])["M"] == pytest.approx(0.002)


def test_a_joint_without_a_transmission_is_passive(fault, caplog):
    system = fault("passive-joint", True)
    assert list(system.g) == [0, 0, 0, 1] and system.angles == system.states[:2]
    assert not caplog.records


def test_limits_are_read(fault):
    robot = fault("limits", True).mechanism.robot
    assert robot.effort_limits == {"u1": (-2, 2)}
    assert robot.state_limits == {"q_j": (-3, 3), "q_j_dot": (-1, 1)}


def test_dry_friction_opposes_the_motion(fault, numbers):
    system = fault("friction", True)
    for speed in (-20, 20):
        rate = numbers(system, [0, 0.26 * speed])["rate"]
        assert rate[1] == pytest.approx(-0.8 * np.sign(speed) - 0.05 * speed)


@pytest.mark.parametrize(
    ("actuator", "more", "armature"),
    [
        (
            "<motorInertia>1e-4</motorInertia><mechanicalReduction>-50</mechanicalReduction>",
            "",
            0.25,
        ),
        (
            "<motorInertia>1e-4</motorInertia>",
            "<mechanicalReduction>50</mechanicalReduction>",
            0.25,
        ),
        ('<drake:rotor_inertia value="0.5"/>', "", 0.5),
        ('<drake:rotor_inertia value="0.5"/><mechanicalReduction>9</mechanicalReduction>', "", 0.5),
        ("<mechanicalReduction>50</mechanicalReduction>", "", 0),
    ],
)
def test_a_transmissions_rotor(actuator, more, armature, read):
    system = read(arm(rest=transmission("k", actuator, more)))
    assert system.mechanism.robot.attachments.armature == [0, sp.nsimplify(armature)]
    assert list(system.g) == [0, 0, 0, 1]  # the input is the torque at the joint
    assert ("as in Drake" in warnings(system)) == (">9<" in actuator)


def test_which_joints_are_driven(read):
    def driven(text, **keywords):
        system = read(text, **keywords)
        return [drive.joint for drive in system.mechanism.robot.drives], warnings(system)

    joints, warning = driven(arm())
    assert joints == ["j", "k"] and "no transmission" in warning
    assert driven(arm(), actuated=["k"]) == (["k"], "")
    assert driven(arm(rest=transmission("k") + transmission("j"))) == (["j", "k"], "")
    joints, warning = driven(arm(rest=transmission("k")), actuated=["k", "j"])
    assert joints == ["k", "j"] and "no drive for 'j'" in warning
    joints, warning = driven(arm(rest=transmission("k") + transmission("jj")))
    assert joints == ["k"] and "did you mean 'j'" in warning
    wrist = transmission("j", "<motorInertia>1</motorInertia>", '<joint name="k"/>')
    joints, warning = driven(arm(rest=wrist))
    assert joints == ["j", "k"] and "couples several joints" in warning


def test_ros2_control_drives_the_joints_that_take_commands(read):
    control = """<ros2_control name="c" type="system">
      <joint name="j"><state_interface name="position"/></joint>
      <joint name="k"><command_interface name="effort">
        <param name="min">-1</param><param name="max">7</param></command_interface></joint>
    </ros2_control>"""
    system = read(arm(second='<limit effort="5"/>', rest=control), inputs=["elbow"])
    assert list(system.g) == [0, 0, 0, 1]
    assert system.mechanism.robot.effort_limits == {"elbow": (-1, 5)}


def test_a_zero_limit_is_named_and_not_obeyed(read):
    zero = '<limit effort="0" velocity="0" lower="0" upper="0"/>'
    system = read(arm(zero, '<limit effort="3" velocity="inf" lower="-1"/>'), actuated=["k", "j"])
    assert system.mechanism.robot.effort_limits == {"u1": (-3, 3)}
    assert system.mechanism.robot.state_limits == {"q_k": (-1, sp.oo)}
    assert "effort limit of 'j' is zero" in warnings(system)


def test_a_mimic_joints_hardware_counts_towards_its_leader(read):
    follower = """<mimic joint="j" multiplier="-2" offset="1"/>
      <dynamics friction="0.5" armature="0.25"/><limit lower="0" upper="2" velocity="4"/>"""
    system = read(arm('<limit lower="-3" upper="0.25" velocity="3"/>', follower, transmission("k")))
    robot, (speed,) = system.mechanism.robot, system.mechanism.velocities
    assert robot.attachments.armature == [1] and system.mechanism.force[0] == -sp.sign(speed)
    assert robot.state_limits == {"q_j": (-sp.S.Half, sp.S(1) / 4), "q_j_dot": (-2, 2)}


def test_only_what_is_periodic_is_an_angle(read, refusal, tmp_path):
    endless = ("continuous", "continuous")
    assert len(read(arm(kinds=endless)).angles) == 2
    assert not read(arm(second='<mimic joint="j" multiplier="0.5"/>', kinds=endless)).angles
    assert list(map(str, read(arm(), hardware=False, angles=["q_k"]).angles)) == ["q_k"]
    slide = arm(kinds=("continuous", "prismatic"))
    assert "'k' slides" in refusal(read, slide, angles=["q_k"])
    ps.Model(read(arm(kinds=endless), angles=[])).save(tmp_path / "model.toml")
    assert not ps.load(tmp_path / "model.toml").system.angles


def test_extensions_that_add_forces_are_named(read):
    text = arm('<dynamics stiffness="3" K="0"/>', rest="<drake:linear_spring_damper/><loop_joint/>")
    for hardware in (False, True):
        warning = warnings(read(text, hardware))
        assert all(word in warning for word in ("stiffness", "spring_damper", "loop_joint"))
        assert "K in" not in warning


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (arm('<limit effort="much"/>'), "joint 'j': effort='much'"),
        (arm('<limit efort="1"/>'), "did you mean 'effort'"),
        (arm('<dynamics friction="-1"/>'), "friction is negative"),
        (arm(rest=transmission("k", "<motorInertia>1,5</motorInertia>")), "motorInertia='1,5'"),
        (arm(rest='<transmision name="t"/>'), "did you mean 'transmission'"),
    ],
    ids=range(5),
)
def test_malformed_hardware_is_refused_only_where_it_is_read(text, words, read, refusal):
    assert words in refusal(read, text)
    assert words in warnings(read(text, hardware=False))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"payload": {"tipp": 1}}, "payload: there is no link named 'tipp'; did you mean 'tip'?"),
        ({"payload": {"tip": -1}}, "payload.tip: it cannot be negative"),
        ({"payload": {"tip": "q_j"}}, "cannot depend on q_j"),
        ({"payload": 2}, "such as { tip = 1.5 }"),
        ({"armature": [1]}, "expected 2 value(s), for j, k"),
        ({"friction": {"end": 1}}, "no joint that moves named 'end'"),
        ({"hardware": "yes"}, "true or false"),
        ({"locked": {"k": 0}}, "none of its drives"),
    ],
)
def test_a_bad_key_is_refused(keywords, words, read, refusal):
    assert words in refusal(read, arm(rest=transmission("k")), **keywords)


def test_keys_replace_the_files_values_joint_by_joint(read):
    text = arm(*['<dynamics friction="1" armature="2"/>'] * 2)
    system = read(text, armature={"k": 5}, friction=[0, 3])
    assert system.mechanism.robot.attachments.armature == [2, 5]
    assert list(system.mechanism.force) == [0, -3 * sp.sign(system.mechanism.velocities[1])]
    warning = warnings(read(text, False, armature={"k": 5}, friction=[0, 3]))
    assert "rotor inertia of 'j'." in warning and "friction" not in warning
    assert "never moves" in warnings(read(text, payload={"base": 1}))


def test_loads_stay_parameters_in_the_program_and_the_file(read, numbers, tmp_path):
    keys = {"payload": {"tip": "2*m"}, "armature": ["J", 0], "friction": {"k": "c"}}
    system = read(arm(), parameters={"m": 1, "J": 1, "c": 1}, **keys)
    free, x = variables("free", 3), [0.3, -0.4, 50, 60]
    plant = lower_plant(system, dict(zip("mJc", free, strict=True)))
    program = Program({"x": plant.x, "free": free}, {"rate": plant.drift()})
    fixed = read(arm(), payload={"tip": 0.5}, armature=[0.1, 0], friction=[0, 0.7])
    expected = numbers(fixed, x)["rate"]
    np.testing.assert_allclose(evaluate(program, x=x, free=[0.25, 0.1, 0.7])["rate"], expected)
    ps.Model(pickle.loads(pickle.dumps(system))).save(tmp_path / "model.toml")
    again = ps.load(tmp_path / "model.toml", parameters={"m": 0.25, "J": 0.1}).system
    np.testing.assert_allclose(numbers(again.with_parameters({"c": 0.7}), x)["rate"], expected)


TASK = """
[robot]
urdf = "arm.urdf"
payload = {{ tip = "m" }}
armature = {armature}
[parameters]
m = "load + 1"
load = 1
[task]
horizon = 1
target = {{ q_j = 0, q_k = 0 }}
initial = {{ q_j = 1, q_k = 1 }}
terminal_cost = "q_j^2"
running_cost = "u1^2"
uncertain = {{ load = [{low}, 3] }}
"""


def test_definiteness_covers_every_uncertain_payload(read, refusal, tmp_path):
    def load(low, armature=0):
        return loads(TASK.format(low=low, armature=armature), tmp_path).system.mechanism.robot

    read(arm())
    assert load(-1).definite
    assert "may then be negative" in refusal(load, -2)
    # With massless links, a payload alone leaves M singular when the arm is stretched out.
    assert not read(arm(inertial=""), payload={"tip": 1}).mechanism.robot.definite
    assert load(0, [1, 0]).definite and load(-1, [1, 1]).definite
    assert "keep it above 0" in refusal(load, -1, [1, 0])


def test_a_quaternion_turns_a_frame_as_its_angles_do(read, numbers, refusal):
    from scipy.spatial.transform import Rotation

    def turned(turn):
        return read(arm(f"<origin {turn}/>", inertial=INERTIAL.replace("xyz=", f"{turn} xyz=")))

    xyzw = " ".join(map(str, -3 * Rotation.from_euler("xyz", [0.3, -0.7, 1.9]).as_quat()))
    rpy, quaternion, x = 'rpy="0.3 -0.7 1.9"', f'quat_xyzw="{xyzw}"', [0.3, 0.4, 1, 2]
    for turn in (quaternion, f"{rpy} {quaternion}"):
        np.testing.assert_allclose(
            numbers(turned(turn), x)["rate"], numbers(turned(rpy), x)["rate"]
        )
    assert "keep one" in refusal(turned, f'rpy="0 0 0" {quaternion}')
    assert "is zero" in refusal(turned, 'quat_xyzw="0 0 0 0"')


def test_a_payload_on_an_unknown_link_is_the_only_problem_named(read, refusal, tmp_path):
    read(arm())
    message = refusal(loads, TASK.format(low=0, armature=0).replace("tip", "tipp"), tmp_path)
    assert message == "robot.payload: there is no link named 'tipp'; did you mean 'tip'?"
