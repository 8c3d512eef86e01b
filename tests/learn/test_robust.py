"""The verdict `robust` and the resting error, against closed forms and against scipy."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from plants import DATA, closed
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_symbolic._model.reader import loads

AMPLE = 60  # a proof that succeeds or refutes ends by itself
TIGHT = 1.02


def pendulum(uncertain="m = [0.8, 1.2]", *, task="", plant="", V_d="10*(q - 1)^2", **given):
    """Return a hand-written design that cancels the nominal gravity, and holds q = 1."""
    parts = {"initial": "q = [-1, 2], q_dot = [-1, 1]", "target": 1, "D": "d", "K_v": 4} | given
    return loads(f"""
        [mechanical]
        coordinates = ["q"]
        momenta = ["p"]
        M = "m"
        V = "-m*9.81*cos(q)"
        D = "{parts["D"]}"
        {plant}
        [parameters]
        m = 1
        d = 0.1
        b = 1
        load = 0
        [design]
        V_d = "{V_d}"
        K_v = {parts["K_v"]}
        equilibrium = [{parts["target"]}, 0]
        [task]
        horizon = 5
        target = [{parts["target"]}, 0]
        initial = {{ {parts["initial"]} }}
        terminal_cost = 0
        running_cost = 0
        uncertain = {{ {uncertain} }}
        {task}
    """)


def sag(m, load=0, b=1):
    """Return the resting error of `pendulum`."""

    def torque(q):
        return b * (9.81 * np.sin(q) - 20 * (q - 1)) - m * 9.81 * np.sin(q) - load

    return abs(brentq(torque, 0, 2) - 1)


def first_order(f, uncertain, initial=(-1, 1), gain=2, target=0, **task):
    """Return x' = f + u with u = u* − gain (x − target), for a nominal a of 0."""
    system = ps.System(["x"], f=[f], g=[1], parameters={"a": 0, "c": 0})
    asked = ps.Task(5, {"x": target}, {"x": initial}, 0, 0, uncertain=uncertain, **task)
    return closed(system, asked, [[gain]])


def proved(subject, **options):
    certificate = pl.certify(subject, budget=AMPLE, **options)
    assert certificate.robust, certificate.robust
    return certificate


@pytest.mark.parametrize(
    ("uncertain", "plant", "corners", "method"),
    [
        ("m = [0.8, 1.2]", "", {"m": (0.8, 1.2)}, "true energy"),
        (
            "m = [0.9, 1.3], load = [-1, 2], d = [0, 1]",
            'force = ["-load - d*tanh(9*q_dot)"]',
            {"m": (0.9, 1.3), "load": (-1, 2)},
            "true energy",
        ),
        ("b = [0.8, 1.1]", 'B = "b"', {"m": (1,), "b": (0.8, 1.1)}, "integration"),
    ],
    ids=["mass", "mass, load and friction", "motor"],
)
def test_the_resting_error_is_just_above_the_worst_one(uncertain, plant, corners, method):
    certificate = proved(pendulum(uncertain, plant=plant))
    points = (dict(zip(corners, at, strict=True)) for at in itertools.product(*corners.values()))
    worst = max(sag(**point) for point in points)
    assert worst <= certificate.resting_error["q"] <= TIGHT * worst
    assert certificate.resting_error["p"] == 0 and method in certificate.robust.method


def test_a_worst_case_between_the_corners_is_found():
    loop = first_order("exp(-100*(a - 0.6)^2) - exp(-36)", {"a": (0, 1)})
    assert 0.5 <= proved(loop).resting_error["x"] <= TIGHT * 0.5


def test_every_set_point_is_covered():
    loop = first_order("a*x", {"a": (-0.5, 0.5)}, target=(1, 2))
    assert 2 / 3 <= proved(loop).resting_error["x"] <= TIGHT * 2 / 3
    assert 1 / 3 <= proved(loop, target={"x": 1}).resting_error["x"] <= TIGHT / 3


def test_the_law_reads_the_velocity_and_not_the_true_momentum():
    """The top speed is found here with u = u(q, q'), from starts that have the same q'."""

    def top_speed(m):
        def rate(t, x):
            return x[1], ((1 - m) * 9.81 * np.sin(x[0]) - 20 * (x[0] - 1) - 4.1 * x[1]) / m

        times = np.linspace(0, 1, 2001)
        return solve_ivp(rate, (0, 1), [0.5, 1], t_eval=times, rtol=1e-9).y[1].max()

    def verdict(limit):
        limits = f"state_limits = {{ q_dot = [-9, {limit}] }}"
        model = pendulum("m = [0.5, 1]", initial="q = 0.5, q_dot = 1", task=limits)
        return pl.certify(model, budget=AMPLE).robust

    assert top_speed(0.5) > 1.2 * top_speed(1) and verdict(1.02 * top_speed(0.5))
    broken = verdict(0.98 * top_speed(0.5))
    assert broken.verdict == "refuted" and broken.witness["m"] < 0.55
    assert broken.witness["p"] == pytest.approx(broken.witness["m"])


def test_a_second_well_that_some_parameters_open_refutes():
    model = pendulum("m = [1, 2]", V_d="(q - 1)^2", initial="q = [0, 6], q_dot = 0", K_v=2)
    certificate = pl.certify(model, budget=AMPLE)
    assert certificate.arrives and certificate.robust.verdict == "refuted"
    assert certificate.resting_error is None
    q, p, m = certificate.robust.witness.values()

    def rate(t, x):
        return x[1] / m, (1 - m) * 9.81 * np.sin(x[0]) - 2 * (x[0] - 1) - 2.1 * x[1] / m

    assert solve_ivp(rate, (0, 60), [q, p], rtol=1e-8).y[0, -1] > 4


@pytest.mark.parametrize("f", ["a*x", "(3*exp(-400*(a - 1.3)^2) - 3*exp(-676))*x"])
def test_parameters_that_make_the_target_unstable_refute(f):
    verdict = pl.certify(first_order(f, {"a": (0, 2.5)}), budget=AMPLE).robust
    assert verdict.verdict == "refuted" and "unstable" in verdict.method
    assert verdict.witness["a"] > 2 or abs(verdict.witness["a"] - 1.3) < 0.032


def test_an_input_that_is_too_weak_is_named():
    loop = first_order("a", {"a": (0, 2)}, input_limits={"u1": 1})
    verdict = pl.certify(loop, budget=AMPLE).robust
    assert not verdict and "a = 2" in verdict.method and "too weak" in verdict.method


@pytest.mark.parametrize(
    "difference",
    [
        {"plant": 'force = ["-0.5*sign(q_dot)"]'},
        {"uncertain": "load = [0, 1]", "plant": 'force = ["-load*sign(q_dot)"]'},
        {"uncertain": "d = [-5, 1]"},
        {"uncertain": "d = [0, 1]", "K_v": 0},
        {"uncertain": "load = [0, 9]", "plant": 'force = ["load*q_dot*q_dot^2/(1 + q_dot^2)"]'},
        {"task": "input_limits = { u1 = 9 }", "initial": "q = 1, q_dot = 0"},
    ],
    ids=["stiction", "uncertain stiction", "negative", "undamped", "pumping", "input"],
)
def test_what_keeps_some_plant_from_its_rest_is_never_proved(difference):
    certificate = pl.certify(pendulum(**difference), budget=1)
    assert not certificate.robust and certificate.resting_error is None


def test_an_angle_may_come_to_rest_on_any_turn():
    options = {"V_d": "20 - 20*cos(q - 1)", "plant": 'angles = ["q"]'}
    certificate = proved(pendulum(initial="q = [6, 8], q_dot = [-1, 1]", **options))
    worst = max(
        abs(brentq(lambda q, m=m: (1 - m) * 9.81 * np.sin(q) - 20 * np.sin(q - 1), 0, 2) - 1)
        for m in (0.8, 1.2)
    )
    assert worst <= certificate.resting_error["q"] <= TIGHT * worst


def test_the_command_prints_the_bound_and_the_loop_that_it_covers(pbc, tmp_path):
    pendulum().save(path := tmp_path / "model.toml")
    status, found = pbc("certify", path)
    assert status == 0 and found["robust"]["verdict"] == "proved"
    assert found["covers"]["robust"] == "continuous" and found["sampled"] is None
    certificate = pl.Certificate.from_json(found)
    assert certificate.to_json() == found
    shown = float(str(certificate).split("error at most q: ")[1].split(",")[0])
    assert found["resting_error"]["q"] <= shown < 1.001 * found["resting_error"]["q"]


@pytest.mark.slow
def test_the_trained_pendulum_rests_within_its_bound_for_every_mass():
    result = pl.train(ps.load(DATA / "tasks" / "uncertain-pendulum.toml"), progress=False)
    bound = proved(result).resting_error["q"]

    def torque(q, m):
        return float(result.controller(9.0, np.array([q[0], 0.0]))[0]) - m * 9.81 * np.sin(q[0])

    rests = [fsolve(torque, 1.5, (m,), epsfcn=1e-8)[0] for m in np.linspace(0.8, 1.2, 9)]
    assert (worst := np.abs(np.array(rests) - 1.5).max()) <= bound + 1e-6 <= TIGHT * worst

    result.controller.task = replace(result.controller.task, uncertain={"m": (0.1, 9)})
    assert not result.certificate.robust
