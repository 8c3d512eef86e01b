"""Simulations of another plant than the model's, sampled and late, against scipy in q and q'."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_symbolic._model.reader import loads

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
GOAL, START = 0.3, [-0.5, 1.0]  # the momentum is that of the model's mass, 2
CHANGES = {"parameters": {"m": 3}, "steps": {0.513: {"m": 1.5, "load": 4}, 1: {"q_load": -0.7}}}


def solved(field, span, start):
    return solve_ivp(field, span, start, rtol=1e-11, atol=1e-11, dense_output=True).sol


def acceleration(t, u):
    """The hanging mass under CHANGES."""
    return (u - 3) / 3 if t < 0.513 else (u - 4 - 0.7 * (t >= 1)) / 1.5


def pid(q, v, w):
    return np.clip(3 - 4 * (q - GOAL) - 3 * v - w, 0.1, 9.1)


@pytest.mark.parametrize("delay", [0, 0.15])
def test_other_parameters_and_steps_in_continuous_time(hanging_mass, delay):
    past = [(0, lambda t: [-0.5, 0.5, 0])]

    def applied(t, y):
        return (
            pid(*next(f for end, f in past if end >= t - delay - 1e-12)(t - delay))
            if delay
            else pid(*y)
        )

    for a, b in pairwise(np.union1d(np.linspace(0, 2, 21), [0.513])):
        middle = (a + b) / 2
        field = lambda t, y, at=middle: [y[1], acceleration(at, applied(t, y)), y[0] - GOAL]  # noqa: E731
        past.append((b, solved(field, (a, b), past[-1][1](a))))

    ours = pl.simulate(
        hanging_mass(), START, target=GOAL, duration=2, rate=math.inf, delay=delay, **CHANGES
    )
    exact = np.array([next(f for end, f in past if end >= t)(t) for t in ours.t])
    np.testing.assert_allclose(ours.x, exact * [1, 2, 1], atol=2e-6)
    np.testing.assert_allclose(ours.u[:, 0], list(map(applied, ours.t, exact)), atol=1e-5)
    assert 0.513 in ours.t and np.isnan(ours.target[2])


@pytest.mark.parametrize("delay", [None, 0, 0.007, 0.051])
def test_a_sampled_controller_with_the_tasks_rate_and_delay(hanging_mass, delay):
    ours = pl.simulate(hanging_mass(), START, target=GOAL, duration=1.2, delay=delay, **CHANGES)
    late = 40 if delay is None else round(1000 * delay)
    q, v, w, sent, rows = -0.5, 0.5, 0.0, [], {}
    for ms in range(1200):  # all that happens is on whole milliseconds, so these steps are exact
        if ms % 20 == 0:
            sent.append(pid(q, v, w))
            w += 0.02 * (q - GOAL)
        u = sent[max(ms - late, 0) // 20]
        rows[ms], a = (q, 2 * v, u), acceleration((ms + 0.5) / 1000, u)
        q, v = q + v / 1e3 + a / 2e6, v + a / 1e3
    whole = np.flatnonzero(np.abs(1000 * ours.t - np.round(1000 * ours.t)) < 1e-6)[:-1]
    expected = [rows[round(1000 * t)] for t in ours.t[whole]]
    np.testing.assert_allclose(np.c_[ours.x[whole, :2], ours.u[whole]], expected, atol=1e-8)
    np.testing.assert_allclose(ours.x[-1], [q, 2 * v, w], atol=1e-8)
    assert (ours.rate, ours.delay) == (50, late / 1000 or None) and len(whole) > 60


def test_a_knock_restarts_the_clock_of_a_sampled_controller(hanging_mass):
    knock = {1: {"q_load": 20}, 1.1: {"q_load": 0}}
    ours = pl.simulate(hanging_mass(clock=True), [0, 0], target=0, duration=3, steps=knock)
    samples = np.isclose(50 * ours.t, np.round(50 * ours.t))
    restart = ours.t[samples & (ours.x[:, 1] > 1)].max()
    np.testing.assert_allclose(ours.clock[ours.t < 1], ours.t[ours.t < 1], atol=1e-12)
    assert restart > 1.05 and ours.clock[-1] == pytest.approx(3 - restart)
    assert ours.to_csv().partition("\n")[0].endswith("H_d,clock")
    assert len(ours.plot().axes) == 6


def test_a_load_leaves_the_resting_error_that_the_stiffness_allows(oscillator):
    for load in ("q_load", "p_load", "u1_load"):
        ours = pl.simulate(oscillator(c=4), [0, 0], duration=15, steps={1: {load: "2*k"}})
        assert ours.x[-1] == pytest.approx([0.5, 0], abs=1e-7)
        assert not ours.warnings and ours.passive == ((0, 1),)


def test_the_energy_is_judged_wherever_the_plant_is_the_models(oscillator):
    knock = {1: {"q_load": 5}, 1.5: {"q_load": 0}}
    sound = pl.simulate(oscillator(), [0.1, 0], duration=5, steps=knock)
    assert sound.energy.max() > 10 * sound.energy[0] and not sound.energy_rises
    assert "on the model's plant: here, from t = 0 to 1 and from t = 1.5 to 5" in repr(sound)
    assert pl.simulate(oscillator(c=-0.1), [0, 0], duration=5, steps=knock).energy_rises
    (warning,) = pl.simulate(oscillator(), [1, 0], duration=5, delay=0.4).warnings
    assert "with a delay of 0.4 the energy H_d rises" in warning


def test_friction_that_the_model_lacks_makes_the_joint_stick():
    system = ps.System.mechanical(["q"], 1, 0, force=["-dry*sign(q_dot)"], parameters={"dry": 0})
    design = ps.Design(F_d=[[0, 1], [-1, 0]], H_d="(q^2 + p_q^2)/2", equilibrium=[0, 0])
    ours = pl.simulate(ps.Model(system, design), [1.1, 0], duration=8, parameters={"dry": 0.3})
    assert ours.x[-1] == pytest.approx([-0.1, 0], abs=1e-3)  # it turns at -0.5, about -0.3


def test_integrators_under_dry_friction_are_not_called_passive(hanging_mass):
    loop = hanging_mass()
    rough = ps.System.mechanical(["q"], 2, "3*q", momenta=["p"], force=["-sign(q_dot)/2"])
    ideal = {"target": 0, "duration": 0.2, "rate": math.inf, "delay": 0}
    ours = pl.simulate(replace(loop, system=rough), [0.1, 0], **ideal)
    assert ours.energy[-1] > ours.energy[0] and not ours.energy_rises and not ours.passive
    assert "dry friction holds a joint" in ours.warnings[0]


def test_limits_and_ranges_are_those_of_the_true_plant():
    model = loads("""
        [system]
        states = ["q"]
        H = "q^2/(2*C)"
        F = [[-1]]
        g = [[1]]
        [definitions]
        v = "q/C"
        [parameters]
        C = 1
        [design]
        H_d = "q^2"
        equilibrium = [0]
        [task]
        horizon = 1
        target = { q = 0 }
        initial = { q = [-1, 1] }
        terminal_cost = "q^2"
        running_cost = "q^2"
        state_limits = { v = [-2, 2] }
        uncertain = { C = [0.5, 2] }
    """)
    assert not pl.simulate(model, [1], parameters={"C": 0.6}).warnings
    outside, broken = pl.simulate(model, [1], parameters={"C": 0.25}).warnings
    assert "C = 0.25 is outside the task's uncertain range" in outside and "v reaches 4" in broken


def test_the_command_takes_the_same(pbc, oscillator, tmp_path):
    oscillator().save(path := tmp_path / "model.toml")
    options = "--parameters m=2 --parameters k=3 --step 1/2:q_load=1,m=m --step 1:k=2 --delay 0.01"
    options += " --from 1,0 --rate 20 --duration 1.5"
    status, output = pbc("simulate", path, *options.split())
    changes = {"parameters": {"m": 2, "k": 3}, "steps": {0.5: {"q_load": 1, "m": 1}, 1: {"k": 2}}}
    ours = pl.simulate(oscillator(), [1, 0], rate=20, delay=0.01, duration=1.5, **changes)
    assert status == 0 and output["x"] == ours.x.tolist()
    assert output["steps"] == {"0.5": {"m": 1, "q_load": 1}, "1.0": {"k": 2}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--parameters mm=2", "--parameters: 'mm' is not a parameter or a load"),
        ("--parameters 2", "as in m=1.2"),
        ("--parameters m=2 --parameters m=3", "each name once"),
        ("--parameters m=nan", "--parameters.m"),
        ("--parameters m=-1", "with m = -1 the inertia is not positive definite"),
        ("--step 1:c=2", "--step.c: the plant does not depend on it"),
        ("--step m=2", "put the time first"),
        ("--step soon:m=2", "unknown name 'soon'"),
        ("--step -1:m=2", "before the start"),
        ("--step 1:m=2 --step 1:m=3", "m is given twice for t = 1"),
        ("--step 2:m=2 --duration 2", "not before the end"),
        ("--delay -1", "delay: expected a positive number or 0"),
        ("--delay 1e-9", "or give a rate"),
    ],
)
def test_bad_input_is_refused_with_its_place(pbc, oscillator, tmp_path, arguments, message):
    oscillator().save(path := tmp_path / "model.toml")
    status, output = pbc("simulate", path, "--from", "1,0", *arguments.split())
    assert status == 2 and message in output["error"]


@pytest.mark.parametrize("steps", [3, "1:m=2", {1: 2}, {"m": 2}])
def test_malformed_steps_are_refused(oscillator, steps):
    with pytest.raises(ps.ModelError, match="steps"):
        pl.simulate(oscillator(), [1, 0], steps=steps)
