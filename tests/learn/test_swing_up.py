"""A pendulum that is too weak to lift itself, judged by its equation in scipy and plain numpy."""

import ctypes
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._training.approach import search
from pbc_symbolic._interface import evaluate

TASK = Path(__file__).parents[1] / "data" / "tasks" / "weak-pendulum.toml"
INERTIA, WEIGHT, DAMPING = 0.57288 * 0.25, 0.57288 * 9.81 * 0.5, 0.1
TARGET = np.array([np.pi, 0.0])


@pytest.fixture(scope="module")
def result(compiler):
    model = ps.load(TASK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_GUESSES", 24)
        return pl.train(model.system, model.task, test_starts=64, progress=False)


def law(result, t, x, weights=None):
    controller = result.controller
    given = {"t": np.broadcast_to(t, len(x))[:, None], "x": x, "target": TARGET}
    return evaluate(controller.law, weights or controller.arrays(), **given)


def acceleration(q, v, u):
    return (u - DAMPING * v - WEIGHT * np.sin(q)) / INERTIA


def miss(q, v):
    return np.hypot(np.cos(q / 2), v)


def test_it_swings_up_and_is_proved_to(result):
    assert (result.metrics["route"], result.metrics["controller"]) == ("regional", "approach")
    assert result.metrics["settled"] == 1 and result.metrics["lqr"]["settled"] == 0
    assert result.certificate.converges and result.certificate.arrives
    assert result.certificate.level <= result.controller.arrays()["approach.level"][0]
    assert "not passive" in result.metrics["regional"]["outside"]
    assert "plain time" in result.certificate.arrives.method


def test_scipy_finds_the_same_cost_and_an_input_without_jumps(result):
    def rate(t, y):
        q, v, _ = y.reshape(3, -1)
        u = law(result, t, np.c_[q, INERTIA * v])["u"][:, 0]
        return np.r_[v, acceleration(q, v, u), 1 + np.cos(q) + u**2]

    corners = 0.1 * np.array([[1, 1, -1, -1, 0], [1, -1, 1, -1, 0], [0] * 5])
    times = np.linspace(0, 6, 6001)
    q, v, cost = solve_ivp(rate, (0, 6), corners.ravel(), t_eval=times, rtol=1e-5).y.reshape(
        3, 5, -1
    )
    assert miss(q[:, -1], v[:, -1]).max() < 1e-3
    assert cost[:, -1].mean() == pytest.approx(result.total_cost, rel=0.01)
    assert result.certificate.arrival_time < 3
    along = law(result, times, np.c_[q[0], INERTIA * v[0]])
    assert np.abs(along["u"]).max() <= 2 and np.abs(np.diff(along["u"][:, 0])).max() < 0.03
    assert along["approach"][0] == 1 and along["approach"][-1] == 0


def test_any_approach_is_zero_on_the_region_and_keeps_the_limit(result):
    random, weights = np.random.default_rng(0), result.controller.arrays()
    x = TARGET + random.normal(size=(4000, 2)) * [1, 0.5] + [[2 * np.pi, 0], [0, 0]] * 2000
    for name, values in weights.items():
        if name.startswith("approach") and name != "approach.level":
            weights[name] = values + random.normal(size=values.shape)
    found = law(result, random.uniform(0, 30, len(x)), x, weights)
    inside = found["energy"][:, 0] < result.certificate.level
    assert 100 < inside.sum() < 3900
    assert np.array_equal(found["u"][inside], found["u_0_clipped"][inside])
    assert not found["approach"][inside].any() and np.abs(found["u"]).max() <= 2


def test_the_law_is_periodic_and_a_skip_of_its_clock_keeps_the_input(result):
    random = np.random.default_rng(1)
    x = random.normal(size=(6000, 2)) * [2, 0.6] * random.choice([0.02, 1], (6000, 1))
    t = random.uniform(0, 12, len(x))
    found = law(result, t, x)
    assert law(result, t, x - [4 * np.pi, 0])["u"] == pytest.approx(found["u"], abs=1e-8)
    assert len(set(found["clock"][found["clock"][:, 0] != t, 0])) == 2
    assert law(result, found["clock"][:, 0], x)["u"] == pytest.approx(found["u"], abs=1e-9)


def test_the_exported_step_recovers_from_any_state_and_from_a_knock(result, build, tmp_path):
    source = pl.export(result, tmp_path)[1]
    build(source)
    step = ctypes.CDLL(str(source.with_suffix(".so"))).controller_step_from_velocity
    random, dt = np.random.default_rng(2), 0.01
    q, v = random.uniform(-1, 1, (2, 8, 1)) * [[[7]], [[10]]]
    memory, u = np.zeros((2, 8, 1))
    for _ in range(2):
        for k in range(900):
            times = ctypes.c_double(dt), ctypes.c_double(77.7 + k * dt)  # switched on late
            for i in range(len(q)):
                step(memory[i].ctypes, *times, q[i].ctypes, v[i].ctypes, TARGET.ctypes, u[i].ctypes)
            for _ in range(4):
                v += dt / 4 * acceleration(q, v, u)
                q += dt / 4 * v
        assert miss(q, v).max() < 1e-2
        v += random.choice([-1, 1], v.shape) * random.uniform(4, 10, v.shape)


def test_the_law_is_recognised_when_built_again_and_its_region_ends_at_the_hand_over(result):
    loop = result.controller._closed_loop()
    unknown = replace(loop, origin=replace(loop.origin, model=None, proved=False))
    assert pl.certify(unknown, budget=10).converges
    lowered = replace(loop, weights=loop.weights | {"approach.level": np.full(1, 1e-3)})
    assert 0.9e-3 < pl.certify(lowered, budget=10).level < 1e-3


@pytest.mark.slow
def test_a_wide_box_of_starts_with_set_points_an_integrator_and_a_delay_settles():
    model = ps.load(TASK)
    changes = {"initial": {"q": (-2, 2), "q_dot": (-2, 2)}, "target": {"q": (3.0, 3.2)}}
    task = replace(model.task, integrate=True, rate=200, delay=0.005, **changes)
    found = pl.train(model.system, task, test_starts=64, progress=False)
    assert found.metrics["controller"] == "approach" and found.metrics["settled"] == 1
    assert found.certificate.converges


@pytest.mark.slow
def test_a_cart_on_a_short_rail_swings_its_pole_up():
    model = ps.load("cart-pole-swing-up")
    found = pl.train(model.system, model.task, test_starts=256, progress=False)
    assert found.metrics["settled"] == found.metrics["within_limits"] == 1
    assert not found.metrics["breaches"] and found.certificate.converges

    def rate(t, y):
        x, a, dx, da = y
        M = np.array([[1.2, 0.1 * np.cos(a)], [0.1 * np.cos(a), 0.05]])
        u = found.controller(t, torch.tensor([[x, a, *(M @ [dx, da])]])).item()
        forces = [u - 0.5 * dx + 0.1 * np.sin(a) * da**2, -0.002 * da - 0.981 * np.sin(a)]
        return [dx, da, *np.linalg.solve(M, forces)]

    path = solve_ivp(rate, (0, 8), [0.05, -0.1, 0.05, 0.1], rtol=1e-6, max_step=0.05).y
    assert np.abs(path[0]).max() < 0.35 and miss(path[1, -1], path[3, -1]) < 1e-2
