"""Plants as an engineer has them, against equations that were derived without this package."""

import shutil
from importlib.metadata import PackageNotFoundError, files
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
import torch
from scipy.optimize import brentq
from sympy import cos, sin

import pbc_symbolic as ps
from pbc_symbolic._interface import bind_task

DATA = Path(__file__).parents[2] / "data"
FILES = sorted([*DATA.glob("field-plants/*.toml"), *DATA.glob("tasks/*.toml")])
GRAVITY = 9.81
TEXTBOOK = {}


def textbook(*names):
    """Register a function from random numbers in [-1, 1] to a state, an input and x'."""
    return lambda function: TEXTBOOK.update(dict.fromkeys(names, function)) or function


def mechanism(*names, size):
    """Register p = ∂L/∂q' and p' = ∂L/∂q + Q, from a function that gives L and Q."""

    def register(function):
        q, v, u = (sp.Matrix(sp.symbols(f"{letter}:{size}")) for letter in "qvu")

        def squared_speed(*position):
            return sum(e**2 for e in sp.Matrix(position).jacobian(q) * v)

        def derived(random):
            L, Q = function(q, v, u, squared_speed)
            inputs = [s for s in u if sp.Matrix(Q).has(s)]
            state = [*q, *(L.diff(w) for w in v)]
            rate = [*v, *(L.diff(x) + force for x, force in zip(q, Q, strict=True))]
            return sp.lambdify([*q, *v, *u], [state, inputs, rate])(*random[: 3 * size])

        return textbook(*names)(derived)

    return register


def along(integrand):
    """Return the mean of a function over a rod, from 0 to 1, by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    return sum(w / 2 * integrand((s + 1) / 2) for s, w in zip(nodes, weights, strict=True))


@textbook("boost", "boost-unknown-load")
def boost(random):
    i, v, duty = 5 * random[0], 40 * random[1], random[2]
    rate = [12 - 0.1 * i - (1 - duty) * v, (1 - duty) * i - v / 30]
    return [470e-6 * i, 220e-6 * v], [duty], rate


@textbook("pmsm")
def pmsm(random):
    i_d, i_q, speed, v_d, v_q = random[:5] * np.array([[5], [5], [150], [70], [70]])
    flux_d, flux_q = 4e-3 * i_d + 0.17, 3.6e-3 * i_q
    rate = [
        v_d - 0.255 * i_d + 3 * speed * flux_q,
        v_q - 0.255 * i_q - 3 * speed * flux_d,
        3 * (flux_d * i_q - flux_q * i_d) - 1e-4 * speed - 0.7,
    ]
    return [4e-3 * i_d, flux_q, 2.8e-4 * speed], [v_d, v_q], rate


@textbook("reactor")
def reactor(random):
    c, T, coolant = 0.5 + random[0] / 2, 350 + 50 * random[1], 300 + 40 * random[2]
    reaction = 7.2e10 * np.exp(-8750 / T) * c
    rate = [1 - c - reaction, 350 - T + 209.2 * reaction + 2.092 * (coolant - T)]
    return [c, T], [coolant], rate


@textbook("vsc-dq")
def converter(random):
    i_d, i_q, v, m_d, m_q = 30 * random[0], 30 * random[1], 700 + 100 * random[2], *random[3:5]
    reactance = 100 * np.pi * 5e-3
    rate = [
        m_d * v - 0.1 * i_d + reactance * i_q - 400,
        m_q * v - 0.1 * i_q - reactance * i_d,
        15 - 1e-4 * v - m_d * i_d - m_q * i_q,
    ]
    return [5e-3 * i_d, 5e-3 * i_q, 2.2e-3 * v], [m_d, m_q], rate


@textbook("vessel-dp")
def vessel(random):
    """Fossen's M ν' + C(ν) ν + D(ν) ν = τ."""
    (x, y, psi), (u, v, r), thrust = random[:3], random[3:6], random[6:9]
    M = np.array([[25.8, 0, 0], [0, 33.8, 1.0948], [0, 1.0948, 2.76]])
    c13, c23 = -33.8 * v - 1.0948 * r, 25.8 * u
    coriolis = np.array([c13 * r, c23 * r, -c13 * u - c23 * v])
    drag = [0.7225 + 1.3274 * abs(u), 0.8612 + 36.28 * abs(v), 1.9 + 0.75 * abs(r)] * random[3:6]
    motion = [u * np.cos(psi) - v * np.sin(psi), u * np.sin(psi) + v * np.cos(psi), r]
    return [x, y, psi, *M @ random[3:6]], thrust, [*motion, *(thrust - coriolis - drag)]


@textbook("stiff-servo")
def servo(random):
    i, q, speed, volts = random[:4]
    rate = [volts - 5 * i - 0.5 * speed, speed, 0.5 * i - 0.01 * speed - 0.5 * np.sin(q)]
    return [5e-5 * i, q, 0.02 * speed], [volts], rate


@mechanism("crane-3d", size=4)
def crane(q, v, u, squared_speed):
    x, y, a, b = q
    load = x + 0.7 * sin(a) * cos(b), y + 0.7 * sin(b), -0.7 * cos(a) * cos(b)
    T = (7.46 * v[0] ** 2 + 1.06 * v[1] ** 2 + 0.73 * squared_speed(*load)) / 2
    return T - 0.73 * GRAVITY * load[2], [u[0] - 2 * v[0], u[1] - v[1], 0, 0]


@mechanism("double-pendulum-cart", size=3)
def double_pendulum(q, v, u, squared_speed):
    x, a, b = q
    lower = x + 0.25 * sin(a), 0.25 * cos(a)
    upper = x + 0.5 * sin(a) + 0.375 * sin(b), 0.5 * cos(a) + 0.375 * cos(b)
    L = 1.5 * v[0] ** 2 / 2
    for mass, length, centre, spin in ((0.5, 0.5, lower, v[1]), (0.75, 0.75, upper, v[2])):
        L += mass * ((squared_speed(*centre) + (length * spin) ** 2 / 12) / 2 - GRAVITY * centre[1])
    return L, [u[0] - 0.5 * v[0], 0, 0]


@mechanism("elastic-two-link", size=4)
def elastic_arm(q, v, u, _):
    outer = v[0] + v[1]
    T = (2.351 - 0.102) * v[0] ** 2 / 2 + 0.102 * outer**2 / 2 + 0.084 * cos(q[1]) * v[0] * outer
    T += (0.6 * v[2] ** 2 + 0.1 * v[3] ** 2) / 2
    V = 500 * (q[0] - q[2]) ** 2 + 150 * (q[1] - q[3]) ** 2
    V -= 38.465 * cos(q[0]) + 1.825 * cos(q[0] + q[1])
    return T - V, [-0.05 * v[0], -0.02 * v[1], u[0] - v[2], u[1] - 0.5 * v[3]]


@mechanism("qube-furuta", size=2)
def furuta(q, v, u, squared_speed):
    arm, tilt = q

    def point(s):
        out, side = 0.085, 0.129 * s * sin(tilt)
        return (
            out * cos(arm) - side * sin(arm),
            out * sin(arm) + side * cos(arm),
            0.129 * s * cos(tilt),
        )

    L = 0.024 * along(lambda s: squared_speed(*point(s)) / 2 - GRAVITY * point(s)[2])
    torque = 0.042 * (u[0] - 0.042 * v[0]) / 8.4
    return L + 0.095 * 0.085**2 / 6 * v[0] ** 2, [torque - 1e-3 * v[0], -5e-5 * v[1]]


@mechanism("soft-pcc-segment", size=1)
def soft_segment(q, v, u, squared_speed):
    def point(s):
        return 0.25 * (1 - cos(s * q[0])) / q[0], -0.25 * sin(s * q[0]) / q[0]

    L = 0.15 * along(lambda s: squared_speed(*point(s)) / 2 - GRAVITY * point(s)[1])
    return L - 0.05 * q[0] ** 2 / 2, [u[0] - 0.002 * v[0]]


@mechanism("inertia-wheel", size=2)
def inertia_wheel(q, v, u, _):
    return (0.1 * v[0] ** 2 + 0.2 * v[1] ** 2) / 2 - 10 * cos(q[0]), [-u[0], u[0]]


@mechanism("pendulum", "pendulum-limited", "pendulum-set-points", size=1)
def elastic_pendulum(q, v, u, _):
    return v[0] ** 2 / 2 + GRAVITY * cos(q[0]) - q[0] ** 2 / 4, [u[0] - 0.01 * v[0]]


@mechanism("uncertain-pendulum", size=1)
def pendulum(q, v, u, _):
    return v[0] ** 2 / 2 + GRAVITY * cos(q[0]), [u[0] - 0.1 * v[0]]


@mechanism("weak-pendulum", size=1)
def weak_pendulum(q, v, u, _):
    return 0.57288 * ((0.5 * v[0]) ** 2 / 2 + GRAVITY * 0.5 * cos(q[0])), [u[0] - 0.1 * v[0]]


@mechanism("two-link-arm", size=2)
def two_link_arm(q, v, u, squared_speed):
    first = 0.5 * sin(q[0]), -0.5 * cos(q[0])
    second = sin(q[0]) + sin(q[0] + q[1]), -cos(q[0]) - cos(q[0] + q[1])
    spin = (0.333 - 0.25) * v[0] ** 2 + (1.33 - 1) * (v[0] + v[1]) ** 2  # about the centres
    T = (squared_speed(*first) + squared_speed(*second) + spin) / 2
    return T - GRAVITY * (first[1] + second[1]), list(u - 0.1 * v)


def ur5_file():
    try:
        return next(f.locate() for f in files("example-robot-data") if f.name == "ur5_robot.urdf")
    except PackageNotFoundError:
        pytest.skip("example-robot-data is not installed")


@textbook("ur5-payload")
def ur5(random):
    """With M' = C + Cᵀ, the momenta obey p' = τ − gravity + Cᵀq' − friction."""
    pinocchio = pytest.importorskip("pinocchio")
    robot = pinocchio.buildModelFromUrdf(str(ur5_file()))
    robot.inertias[6] += pinocchio.Inertia(1.5, robot.inertias[6].lever, np.zeros((3, 3)))
    work, rows = robot.createData(), []
    for q, v, torque in random[:18].T.reshape(-1, 3, 6):
        M = np.triu(pinocchio.crba(robot, work, q))
        M += np.triu(M, 1).T + np.diag(np.repeat([2, 0.4], 3))
        rate = torque - pinocchio.computeGeneralizedGravity(robot, work, q)
        rate += pinocchio.computeCoriolisMatrix(robot, work, q, v).T @ v
        rate -= robot.damping * v + np.repeat([4.5, 0.84], 3) * np.sign(v)
        rows.append([*q, *M @ v, *torque, *v, *rate])
    return np.split(np.transpose(rows), [12, 18])


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_file_has_the_textbook_dynamics_and_reads_back(path, tmp_path):
    if path.stem == "ur5-payload":
        shutil.copy(ur5_file(), tmp_path)
        path = Path(shutil.copy(path, tmp_path))
    model = ps.load(path)
    model.save(tmp_path / "copy.toml")
    copy = ps.load(tmp_path / "copy.toml")
    assert copy.task == model.task == bind_task(model.system, model.task)

    generator = np.random.default_rng(0)
    random = generator.uniform(0.2, 1, (18, 40)) * generator.choice([-1, 1], (18, 40))
    x, u, expected = (np.array(part).T for part in TEXTBOOK[path.stem](random))
    for system in (model.system, copy.system):
        rate = ps.to_torch(system).dynamics(torch.tensor(x), torch.tensor(u)).numpy()
        error = (np.abs(rate - expected) / np.abs(expected).max(axis=0)).max()
        assert error < 1e-9
    print(f"{path.stem}: {error:.1e}")


def target_of(name, **target):
    model = ps.load(DATA / "field-plants" / f"{name}.toml")
    task = ps.Task(1, target or model.task.target, model.task.initial, 0, 0)
    return {x: low for x, (low, _) in bind_task(model.system, task).target.items()}


def root(function, low, high):
    return pytest.approx(brentq(function, low, high, xtol=1e-15), rel=1e-12)


def test_solved_targets_agree_with_scipy():
    assert float(target_of("boost")["phi"]) / 470e-6 == root(
        lambda i: (12 - 0.1 * i) * i - 30, 0, 9
    )
    assert float(target_of("pmsm")["fq"]) / 3.6e-3 == root(lambda i: 0.51 * i - 0.71, 0, 9)
    assert float(target_of("reactor")["c"]) == root(
        lambda c: 1 - c - 7.2e10 * np.exp(-25) * c, 0, 1
    )
    current = float(target_of("vsc-dq", fq=0, q="700*C")["fd"]) / 5e-3
    assert current == root(lambda i: (400 + 0.1 * i) * i - 700 * (15 - 0.07), 0, 99)

    def elbow(q1):
        return brentq(lambda q2: 300 * (q2 - 0.5) + 1.825 * np.sin(q1 + q2), 0, 1, xtol=1e-15)

    def shoulder_torque(q1):
        return 1000 * (q1 - 1) + 38.465 * np.sin(q1) + 1.825 * np.sin(q1 + elbow(q1))

    assert float(target_of("elastic-two-link", m1=1, m2=0.5)["q1"]) == root(shoulder_torque, 0, 2)


def test_solved_targets_are_exact():
    assert target_of("boost")["phi"] == sp.Rational(47, 10**5) * (60 - 10 * sp.sqrt(33))
    assert target_of("pmsm")["fq"] == sp.Rational(36, 10**4) * sp.Rational(71, 51)
    assert sp.simplify(target_of("reactor")["c"] - 1 / (1 + 72 * 10**9 * sp.exp(-25))) == 0
    assert target_of("elastic-two-link", q1=1, q2=0.5) == target_of("elastic-two-link")
