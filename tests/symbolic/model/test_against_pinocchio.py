from importlib.metadata import PackageNotFoundError, files

import numpy as np
import pytest

import pbc_symbolic as ps
from pbc_symbolic._model.plant_program import lower_plant
from pbc_symbolic._program.backends.numpy_backend import evaluate
from pbc_symbolic._program.derivative import jacobian
from pbc_symbolic._program.linalg import times
from pbc_symbolic._program.node import variables
from pbc_symbolic._program.program import Program

pin = pytest.importorskip("pinocchio")


def example(name):
    try:
        return next(str(f.locate()) for f in files("example-robot-data") if f.name == name)
    except PackageNotFoundError:
        pytest.skip("example-robot-data is not installed")


def assert_agreement(path, mimics=None, locked=None):
    """Compare energy and accelerations. Pinocchio moves every joint, and G ties them to ours."""
    system, model = ps.System.from_urdf(path, locked=locked), pin.buildModelFromUrdf(str(path))
    n, data = len(system.joints), model.createData()
    G, offset = np.zeros((model.nv, n)), np.zeros(model.nv)
    for name, joint in zip(list(model.names)[1:], list(model.joints)[1:], strict=True):
        leader, factor, offset[joint.idx_v] = (mimics or {}).get(name, (name, 1, 0))
        if leader in system.joints:
            G[joint.idx_v, system.joints.index(leader)] = factor
        else:
            offset[joint.idx_v] += factor * locked[leader]

    plant, u = lower_plant(system), variables("u", n)
    rate = plant.dynamics(u)
    outputs = {"H": [plant.H], "a": times(jacobian(rate[:n], plant.x), rate)}
    program = Program({"x": plant.x, "u": u}, outputs)
    for q, v, torque in np.random.default_rng(0).uniform(-2, 2, (3, 3, n)):
        position, velocity = pin.integrate(model, pin.neutral(model), G @ q + offset), G @ v
        upper = np.triu(pin.crba(model, data, position))
        M = G.T @ (upper + np.triu(upper, 1).T) @ G
        bias = pin.nonLinearEffects(model, data, position, velocity) + model.damping * velocity
        energy = pin.computeMechanicalEnergy(model, data, position, velocity)
        ours = evaluate(program, x=np.r_[q, M @ v], u=torque)
        np.testing.assert_allclose(ours["H"], energy, rtol=0, atol=1e-9)
        np.testing.assert_allclose(
            ours["a"], np.linalg.solve(M, torque - G.T @ bias), rtol=1e-12, atol=1e-9
        )
    return system


@pytest.mark.parametrize(
    "name",
    [
        "ur5_robot",
        "kinova",
        "xarm7",
        "z1",
        "so100",
        "solo12",
        "talos_left_arm",
        "double_pendulum_continuous",
    ],
)
def test_real_robots_agree(name):
    assert assert_agreement(example(f"{name}.urdf")).mechanism.robot.definite


@pytest.mark.parametrize("locked", [None, {"panda_finger_joint1": 0.02}])
def test_the_panda_agrees_with_its_fingers_free_and_locked(locked):
    mimics = {"panda_finger_joint2": ("panda_finger_joint1", 1, 0)}
    assert len(assert_agreement(example("panda.urdf"), mimics, locked).joints) == 8 - bool(locked)


def test_the_ur5s_program_is_small():
    plant = lower_plant(ps.System.from_urdf(example("ur5_robot.urdf")))
    nodes = Program({"x": plant.x}, {"grad_H": plant.grad_H}).nodes
    assert sum(node.op != "constant" for node in nodes) < 600


@pytest.mark.parametrize("seed", range(12))
def test_random_trees_agree(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def vector(choices):  # special values, which take the short cuts, among generic ones
        return " ".join(repr(float(rng.choice([*choices, rng.uniform(-1, 1)]))) for _ in "xyz")

    def origin():
        return f'<origin xyz="{vector([0])}" rpy="{vector([0, np.pi / 2, -np.pi, 1e-9])}"/>'

    parts, leaders, mimics, locked = ['<link name="l0"/>'], [], {}, {}
    for i in range(1, 8):
        A = rng.normal(size=(3, 3))
        I = A @ A.T / 10 + np.eye(3) / 10
        entries = " ".join(
            f'i{"xyz"[a]}{"xyz"[b]}="{I[a, b]}"' for a in range(3) for b in range(a, 3)
        )
        inertial = f'{origin()}<mass value="{rng.uniform(0.5, 3)}"/><inertia {entries}/>'
        kind = rng.choice(["revolute", "continuous", "prismatic", "fixed"][: 3 + (i > 1)])
        axis = (
            rng.normal(size=3)
            if rng.random() < 0.5
            else np.eye(3)[rng.integers(3)] * rng.choice([-1, 1])
        )
        inside = f'<axis xyz="{" ".join(map(str, axis))}"/><dynamics damping="{rng.random()}"/>'
        if kind != "fixed" and leaders and rng.random() < 0.25:
            mimics[f"j{i}"] = mimic = (str(rng.choice(leaders)), *rng.uniform(-2, 2, 2))
            inside += '<mimic joint="{}" multiplier="{}" offset="{}"/>'.format(*mimic)
        elif kind != "fixed":
            leaders.append(f"j{i}")
            if i > 2 and rng.random() < 0.2:
                locked[f"j{i}"] = rng.uniform(-1, 1)
        parts.append(
            f'<link name="l{i}"><inertial>{inertial}</inertial></link>'
            f'<joint name="j{i}" type="{kind}">{origin()}{inside}'
            f'<parent link="l{rng.integers(min(i - 1, 1), i)}"/><child link="l{i}"/>'
            '<limit lower="-9" upper="9" effort="1" velocity="1"/></joint>'
        )
    (tmp_path / "tree.urdf").write_text(f'<robot name="tree">{"".join(parts)}</robot>')
    assert assert_agreement(tmp_path / "tree.urdf", mimics, locked).mechanism.robot.definite
