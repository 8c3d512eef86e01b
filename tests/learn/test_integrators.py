"""Integral action on both routes, against plants that are written out."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from plants import QUICK
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._closed_loop.closed_loop import ClosedLoop
from pbc_learn._controller.base_design import BaseDesign
from pbc_learn._controller.controller import Controller
from pbc_learn._controller.law import Form, build_law
from pbc_learn._controller.regional.feedback import GAIN
from pbc_learn._controller.regional.law import build_regional_law
from pbc_learn._controller.regional.operating_point import OperatingPoint
from pbc_learn._controller.settings import Settings
from pbc_learn._training.resting_error import resting_notes
from pbc_symbolic._interface import Program, bind_task, derive_family, evaluate, gradient


def pendulum(force=0):
    return ps.System.mechanical(
        ["q"], "m", "-m*9.81*cos(q)", D=0.1, force=[force], parameters={"m": 1}
    )


REACH = ps.Task(
    3,
    {"q": 1.5},
    {"q": (-1, 2), "q_dot": (-1, 1)},
    "100*(q - q_ref)^2 + q_dot^2",
    "(q - q_ref)^2 + (u1 - u1_ref)^2/100",
    input_limits={"u1": 16},
    uncertain={"m": (0.8, 1.2)},
    integrate=True,
)
ARM = ps.System.mechanical(
    ["a", "b"], [["3 + cos(b)", "cos(b)/2"], ["cos(b)/2", 1]], "2*sin(a) + sin(a + b)", D=0.1
)
ARM_TASK = ps.Task(3, {"a": 0.5, "b": 1}, [(-1, 1), (0, 2), 0, 0], 0, "a^2", integrate=True)
MOTOR = ps.System(
    states=["phi", "p"],
    H="phi^2 + 5*p^2",
    F=[[-1, -0.5], [0.5, 0]],
    g=[[1], [0]],
)
MOTOR_TASK = ps.Task(4, {"p": 0.2}, [(-0.5, 0.5), (0, 0.3)], 0, "p^2", integrate=["p"])


def built(system, task, kind, noise=0.0):
    """Return a controller of some kind, with weights that are not trained."""
    task = bind_task(system, task)
    if kind == "closed-form":
        base = BaseDesign(derive_family(system, task), task)
        law = build_law(base, Settings().neural_form(len(base.z), 0))
    else:
        law = build_regional_law(OperatingPoint(system, task), Form(servo=kind == "servo"))
    random = np.random.default_rng(0)
    weights = {
        name: w + (name not in law.frozen) * noise * random.normal(size=w.shape)
        for name, w in law.initial.items()
    }
    if kind == "linear":
        weights[GAIN] = np.array([30.0, 8.0, 40.0][: weights[GAIN].size])
    return Controller(system, task, law.program, weights, law.frozen)


def sampled(controller, mass, start, seconds, rate, late):
    """Return the rows of q, q' and u, of a pendulum that is run by the controller's Python."""
    x, memory = np.array(start, float), torch.zeros(controller.memory_size, dtype=torch.float64)
    waiting, rows = [9.81 * np.sin(1.5)] * late, []

    def field(t, x, u):
        return [x[1], (u - 0.1 * x[1]) / mass - 9.81 * np.sin(x[0])]

    for k in range(round(seconds * rate)):
        with torch.no_grad():
            read = torch.tensor(x)  # the nominal mass is 1, so p is q'
            waiting.append(controller(k / rate, read, memory=memory).item())
            memory = memory + controller.memory_rate(k / rate, read, memory=memory) / rate
        rows.append([*x, waiting[-1]])
        x = solve_ivp(field, (0, 1 / rate), x, args=(waiting.pop(0),), rtol=1e-8).y[:, -1]
    return np.array(rows)


@pytest.mark.parametrize(
    ("system", "task"),
    [(ARM, ARM_TASK), (MOTOR, MOTOR_TASK), (pendulum("-tanh(3*q_dot)"), REACH)],
    ids=["arm", "motor", "limited"],
)
def test_the_closed_form_stays_port_hamiltonian_for_any_weights(system, task):
    loop = built(system, task, "closed-form", noise=0.2)._closed_loop()
    outputs, size = loop.program.outputs, len(loop.state)
    more = {
        "slope": gradient(outputs["energy"][0], loop.state),
        "g": [e for row in loop.g for e in row],
    }
    state = np.random.default_rng(1).normal(size=(64, size)) * np.geomspace(0.1, 30, 64)[:, None]
    inputs = {"t": [0.3], "state": state, "target": loop.targets[:, 0], "parameters": []}
    found = evaluate(Program(loop.program.inputs, outputs | more), loop.weights, **inputs)
    F, g = (found[name].reshape(64, size, -1) for name in ("F_d", "g"))
    K = found["damping"].reshape(64, g.shape[2], -1)
    wanted = ((F - g @ K @ g.mT) @ found["slope"][..., None])[..., 0] + found.get("friction", 0)
    np.testing.assert_allclose(found["rate"], wanted, rtol=1e-7, atol=1e-7)
    assert np.linalg.eigvalsh(F + F.mT).max() < 1e-9
    assert (np.sum(found["slope"] * found["rate"], axis=1) < 0).all()


def test_the_closed_form_integrates_the_speed_of_a_motor_whatever_its_current():
    controller = built(MOTOR, MOTOR_TASK, "closed-form", noise=0.2)
    x = torch.tensor(np.random.default_rng(0).normal(size=(8, 2)))
    rate = controller.memory_rate(0.0, x).detach()
    np.testing.assert_allclose(rate[:, 0], x[:, 1] - 0.2, rtol=1e-9)


@pytest.mark.parametrize("kind", ["linear", "servo", "closed-form"])
def test_no_integrator_winds_up_against_an_obstacle(kind):
    controller = built(pendulum(), REACH, kind)
    program = controller.law.select("u", "memory_rate")
    blocked = {"t": [0.0], "x": [0.0, 0.0], "target": [1.5, 0.0]}

    def at(memory):
        return evaluate(program, controller.arrays(), memory=memory, **blocked)

    ends = solve_ivp(lambda t, w: at(w)["memory_rate"], (0, 400), [0.0], "LSODA", [200, 400]).y.T
    assert 15.5 < at(ends[1])["u"][0] <= 16
    assert ends[1] == pytest.approx(ends[0], rel=1e-2)


def test_the_controller_reads_velocities_and_never_the_true_mass():
    controller = built(pendulum(), REACH, "linear")
    loop = replace(controller._closed_loop(), uncertain=("m",))
    masses, start = np.array([[0.8], [1.2]]), np.array([[1.4, 0.3]] * 2)
    state = loop.started(start, masses)
    np.testing.assert_allclose(state[:, 1], 0.3 * masses[:, 0])
    inputs = {"t": [0.0], "state": state, "target": [1.5, 0], "parameters": masses}
    found = evaluate(loop.program, loop.weights, **inputs)
    np.testing.assert_allclose(found["u"], 9.81 * np.sin(1.5) + 30 * 0.1 - 8 * 0.3)
    np.testing.assert_allclose(found["rate"][:, 0], 0.3)


def test_the_memory_is_asked_for_and_checked():
    controller, x = built(pendulum(), REACH, "servo"), torch.zeros(5, 2)
    with pytest.raises(ps.ModelError, match=r"pass `memory`, which starts as torch.zeros\(1\)"):
        controller(0.0, x)
    with pytest.raises(ps.ModelError, match="memory: expected 1 numbers"):
        controller(0.0, x, memory=torch.zeros(5, 2))
    assert controller.memory_rate(0.0, x, memory=torch.ones(5, 1)).shape == (5, 1)


@pytest.mark.parametrize(
    ("system", "task", "message"),
    [
        (MOTOR, replace(MOTOR_TASK, integrate=["p", "phi"]), "need 2 independent inputs"),
        (MOTOR, replace(MOTOR_TASK, integrate=["phi"]), "no constant input changes .* phi rests"),
        (ARM, replace(ARM_TASK, integrate=["a", "b_dot"]), "value at which b_dot rests"),
    ],
)
def test_integrators_that_the_inputs_cannot_serve_are_refused(system, task, message):
    with pytest.raises(ps.DesignError, match=message):
        pl.train(system, task)


def test_quantities_that_are_tied_at_rest_are_refused():
    tanks = ps.System(states=["a", "b", "c"], f=["-a", "a - b", "-c"], g=[[1, 0], [0, 0], [0, 1]])
    task = ps.Task(1, [0, 0, 0], [(-1, 1)] * 3, 0, "a^2", integrate=["a", "b"])
    with pytest.raises(ps.DesignError, match="at rest, b follows from a"):
        pl.train(tanks, task)


def test_the_resting_error_that_is_told_is_the_true_one():
    task = replace(REACH, integrate=(), input_limits={})

    def note(system, task):
        controller = built(system, task, "linear")
        (text,) = resting_notes(OperatingPoint(system, controller.task), controller._closed_loop())
        assert "`integrate = true`" in text
        return float(text.split("about ")[1].split()[0])

    def imbalance(q, mass):
        return 9.81 * np.sin(1.5) - 30 * (q - 1.5) - mass * 9.81 * np.sin(q)

    worst = max(abs(brentq(imbalance, 1, 2, (mass,)) - 1.5) for mass in (0.8, 1.2))
    assert note(pendulum(), task) == pytest.approx(worst, rel=0.02)
    sticking = note(pendulum("-2*sign(q_dot)"), replace(task, uncertain={}))
    assert sticking == pytest.approx(2 / (30 + 9.81 * np.cos(1.5)), rel=0.02)


def test_a_quantity_that_needs_an_uncertain_parameter_gets_a_note():
    system = ps.System(
        states=["q"],
        H="q^2/(2*C)",
        F=[[-1]],
        g=[[1]],
        parameters={"C": 1},
        definitions={"v": "q/C"},
    )
    task = ps.Task(1, {"v": 1}, {"q": (0, 1)}, 0, "v^2", uncertain={"C": (1, 2)}, integrate=["v"])
    point = OperatingPoint(system, bind_task(system, task))
    law = build_regional_law(point, Form()).program
    (note,) = resting_notes(point, ClosedLoop(system, law, point.task.target, point.task))
    assert note.startswith("v depends on an uncertain parameter")


@pytest.mark.slow
@pytest.mark.parametrize("route", ["closed-form", "regional"])
def test_a_stored_controller_holds_any_mass_when_sampled_and_late(route, tmp_path):
    task = replace(REACH, rate=50, delay=0.02)
    result = pl.train(pendulum(), task, out=tmp_path / "run", route=route, iterations=40, **QUICK)
    assert result.metrics["rest_is_stable"] and result.classic.memory_size == 1
    assert np.shape(result.metrics["lqr"]["gain"]) == (1, 3)
    for mass, start in ((0.8, (2, 1)), (1.2, (-1, -1))):
        q, _, u = sampled(pl.load(tmp_path / "run"), mass, start, 9, rate=50, late=1).T
        assert abs(q[-50:] - 1.5).max() < 1e-4 and abs(u).max() <= 16
    assert pl.certify(tmp_path / "run", budget=10).converges


@pytest.mark.slow
def test_the_cost_in_training_is_that_of_the_sampled_and_delayed_loop():
    one_start = {"initial": {"q": 0.5, "q_dot": 0}, "uncertain": {"m": (1.2, 1.2)}}
    task = replace(REACH, **one_start, rate=25, delay=0.08)
    result = pl.train(pendulum(), task, route="regional", **QUICK)
    q, _, u = sampled(result.controller, 1.2, (0.5, 0), 3, rate=25, late=2).T
    cost = (
        np.trapezoid((q - 1.5) ** 2, dx=0.04) + 0.04 * np.sum((u - 9.81 * np.sin(1.5)) ** 2) / 100
    )
    assert result.running_cost == pytest.approx(cost, rel=0.04)


@pytest.mark.slow
def test_the_servo_keeps_a_speed_limit_under_dry_friction():
    task = replace(REACH, state_limits={"q_dot": (-1.5, 1.5)}, rate=200, delay=0.005)
    result = pl.train(pendulum("-0.5*sign(q_dot)"), task, **QUICK)
    assert "servo" in result.metrics["route_reason"] and not result.metrics["breaches"]
    motion = pl.simulate(result.controller, [-1, 0], duration=6, parameters={"m": 0.8})
    speeds = np.diff(motion.x[:, 0]) / np.diff(motion.t)
    assert 1.3 < speeds.max() <= 1.5 and abs(motion.x[-1, 0] - 1.5) < 1e-3


@pytest.mark.slow
def test_a_converter_holds_its_voltage_at_every_corner(data):
    model = ps.load(data / "tasks" / "boost-unknown-load.toml")
    controller = pl.train(model.system, model.task, route="regional", **QUICK).controller
    R, E = np.array([[20, 20, 60, 60], [10, 14, 10, 14]])
    i, v, memory = np.full(4, 0.3), np.full(4, 12.0), torch.zeros(4, 1, dtype=torch.float64)
    duty = np.zeros(4)
    for k in range(1000):
        with torch.no_grad():
            x = torch.tensor(np.c_[470e-6 * i, 220e-6 * v])
            asked = controller(k * 5e-5, x, memory=memory)[:, 0].numpy()
            memory = memory + 5e-5 * controller.memory_rate(k * 5e-5, x, memory=memory)
        for _ in range(10):
            i = i + 5e-6 * (E - 0.1 * i - (1 - duty) * v) / 470e-6
            v = v + 5e-6 * ((1 - duty) * i - v / R) / 220e-6
        duty = asked
        assert ((duty >= 0) & (duty <= 1)).all()
    np.testing.assert_allclose(v, 30, rtol=1e-3)
