"""The implicit solvers against closed forms, finite differences and scipy's Radau."""

import math
from dataclasses import replace

import numpy as np
import plants
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._closed_loop.layout import Layout
from pbc_learn._engines import adaptive
from pbc_learn._engines.adaptive import rodas
from pbc_learn._engines.native import engine as native
from pbc_learn._engines.native.engine import NativeEngine, NativeFunction
from pbc_learn._engines.problem import Batch, Problem
from pbc_learn._engines.radau import RadauEngine
from pbc_learn._training.scoring.stiffness import BriefModes
from pbc_symbolic._program.node import apply, unpack, variables, weight
from pbc_symbolic._program.program import Program

DOUBLE = torch.float64
ENGINES = {
    "native": lambda problem, dtype=DOUBLE: NativeEngine(problem, dtype, implicit=True),
    "torch": lambda problem, dtype=DOUBLE: RadauEngine(problem, dtype),
}
both_engines = pytest.mark.parametrize("make", ENGINES.values(), ids=ENGINES)


def problem_of(field, states, horizon):
    """Two weights, a field that ends with the running cost, and the terminal cost x[0]²."""
    x = variables("x", states + 1)
    rate = field(*x[:-1], *unpack(weight("gains", 2)))
    return Problem(
        Program({"t": variables("t", 1), "x": x, "context": []}, {"rate": rate}),
        Program({"x": x, "context": []}, {"costs": [x[0] ** 2 + x[-1], x[0], x[-1]]}),
        horizon,
        Layout({"gains": (2,)}),
    )


def batch_of(rows):
    return Batch(np.array(rows, dtype=float), np.zeros((len(rows), 0)))


def costs(engine, weights, batch, steps):
    return engine(torch.tensor(weights, dtype=engine.dtype), batch, steps).costs.numpy()


def gradient(engine, weights, batch, steps):
    tensor = torch.tensor(weights, dtype=engine.dtype, requires_grad=True)
    return torch.autograd.grad(engine(tensor, batch, steps).loss, tensor)[0].numpy()


def motor(sin, clip):
    """An arm on a motor whose current settles in a microsecond, under a clipped PD law."""

    def field(q, speed, current, k, d):
        volts = clip(-k * q - d * speed)
        return [speed, 5 * current - 3 * sin(q), 1e6 * (volts - current - speed / 5), current**2]

    return field


MOTOR = problem_of(
    motor(lambda q: apply("sin", q), lambda u: apply("min", apply("max", u, -1), 1)), 3, 1.0
)
GAINS, STARTS = np.array([6.0, 1.0]), [[1, 0, 0], [-0.5, 2, 30], [0, 0, 0]]


def by_scipy(start, times):
    field = motor(np.sin, lambda u: np.clip(u, -1, 1))
    return solve_ivp(
        lambda t, x: field(*x[:3], *GAINS),
        (0, times[-1]),
        [*start, 0],
        "Radau",
        times,
        rtol=1e-9,
        atol=1e-11,
    ).y.T


@pytest.fixture(scope="module")
def motions():
    return np.stack([by_scipy(start, np.linspace(0, 1, 3)) for start in STARTS], axis=1)


@both_engines
@pytest.mark.parametrize("dtype", [DOUBLE, torch.float32])
def test_training_trajectories_agree_with_scipy(make, dtype, motions):
    found = costs(make(MOTOR, dtype), GAINS, batch_of(STARTS), 80)
    assert found[:, 1:] == pytest.approx(motions[-1][:, [0, 3]], abs=1e-3)


@both_engines
def test_the_method_has_order_three(make):
    engine = make(problem_of(lambda q, p, k, d: [p, -k * q - d * p, q**2], 2, 3.0))
    exact = expm(3 * np.array([[0, 1], [-6, -1]]))[0, 1]
    errors = [costs(engine, GAINS, batch_of([[0, 1]]), n)[0, 1] - exact for n in (80, 160)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.15)


@both_engines
def test_the_gradient_is_that_of_finite_differences(make):
    engine, batch = make(MOTOR), batch_of(STARTS)
    differences = [
        (costs(engine, GAINS + e, batch, 9) - costs(engine, GAINS - e, batch, 9))[:, 0].mean()
        / 2e-6
        for e in 1e-6 * np.eye(2)
    ]
    assert gradient(engine, GAINS, batch, 9) == pytest.approx(differences, rel=1e-6)


def test_every_weight_of_the_networks_has_its_gradient_in_both_engines(monkeypatch):
    changes = {"horizon": 0.4, "running_cost": "u1**2 + t*q"}
    problem, weights, batch = plants.rollout("pendulum-set-points", 3, changes)
    engine = ENGINES["native"](problem)

    def loss(change):
        return costs(engine, weights + change, batch, 5)[:, 0].mean()

    differences = [(loss(e) - loss(-e)) / 2e-6 for e in 1e-6 * np.diag(problem.layout.trained)]
    monkeypatch.setattr(native, "_SEGMENT", 2)  # so that steps are run again on the way back
    for make in ENGINES.values():
        found = gradient(make(problem), weights, batch, 5)
        assert found == pytest.approx(differences, rel=1e-5, abs=1e-6)


@both_engines
@pytest.mark.parametrize(
    ("rate", "rest"),
    [
        (lambda x, k: -k * apply("min", apply("max", x - 2, -1), 1), 2),  # plain Newton cycles
        (lambda x, k: k * (0.1 - apply("sqrt", x)), 0.01),  # it leaves the domain
        (lambda x, k: k * (50 - apply("exp", x)), math.log(50)),  # it overshoots
    ],
)
def test_newton_finds_the_stages_where_its_plain_form_fails(make, rate, rest):
    engine = make(problem_of(lambda x, k, _: [rate(x, k), x], 1, 1.0))
    found = costs(engine, np.array([1e5, 0]), batch_of([[0.5], [9]]), 4)
    assert found[:, 1] == pytest.approx([rest, rest], rel=1e-5)


@both_engines
def test_a_diverging_trajectory_is_marked(make):
    engine = make(problem_of(lambda x, k, _: [k * x**2, x], 1, 3.0))
    assert engine(torch.ones(2, dtype=DOUBLE), batch_of([[-1], [1]]), 30).diverged.tolist() == [
        False,
        True,
    ]


def test_the_accurate_solver_turns_implicit_and_agrees_with_scipy(motions):
    calls, seen, rate = [], [], motor(np.sin, lambda u: np.clip(u, -1, 1))

    def field(t, x, context):
        calls.append(t)
        return np.column_stack(rate(*x.T[:3], *GAINS))

    def watch(rows, times, states, lengths):
        seen.extend(zip(times[1, rows == 0], states[1, rows == 0], strict=True))

    starts, times = np.c_[STARTS, np.zeros(3)], np.linspace(0, 1, 3)
    solution = adaptive.solve(field, starts, starts[:, :0], times, np.ones(4), 1e-8, watch=watch)
    assert solution.states == pytest.approx(motions, abs=1e-6)
    assert len(calls) < 10_000  # an explicit method needs two million
    times, states = map(np.array, zip(*seen, strict=True))
    assert states == pytest.approx(by_scipy(STARTS[0], times), abs=1e-5)


@pytest.mark.parametrize("rate", [1.0, 1e6])
def test_a_compiled_field_gives_the_solutions_and_the_failures_of_any_other(rate):
    t, x, c = variables("t", 1), variables("x", 2), variables("c", 1)
    rates = [c[0] * x[0] ** 2, rate * (apply("sin", t[0]) - x[1])]
    function = NativeFunction(Program({"t": t, "x": x, "c": c}, {"rate": rates}), Layout({}))
    field = adaptive.CompiledField(function, np.zeros(0))
    growth, times = np.linspace(-3, 0.6, 70)[:, None], np.linspace(0, 2, 4)
    found = adaptive.solve(field, np.ones((70, 2)), growth, times, np.ones(2), 1e-8)
    lasting = growth[:, 0] < 0.5  # x = 1/(1 − c t)
    assert sorted(found.failures) == np.flatnonzero(~lasting).tolist()
    exact = 1 / (1 - times[:, None] * growth[lasting, 0])
    assert found.states[:, lasting, 0] == pytest.approx(exact, rel=1e-5)
    forced = rate * (rate * np.sin(2) - np.cos(2) + np.exp(-2 * rate)) / (1 + rate**2)
    assert found.states[-1, lasting, 1] == pytest.approx(forced + np.exp(-2 * rate), abs=1e-7)


def test_rodas_has_order_four_on_a_field_that_depends_on_time():
    def field(t, x, context):  # solved by exp(sin t)
        return x * np.cos(t)[:, None]

    h, t = np.array([0.04, 0.02]), np.full(2, 0.3)
    x = np.exp(np.sin(t))[:, None]
    step = rodas.attempt(field, t, x, field(t, x, None), h, x[:, :0], np.ones(1))
    errors = step.x[:, 0] - np.exp(np.sin(t + h))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize(
    ("poles", "stiff"),
    [
        ([-1e5, -1 + 3j, -1 - 3j], True),
        ([-1e4 + 1e6j, -1e4 - 1e6j, -1], True),
        ([-300, -1], False),  # RK4 is still the quicker
        ([1e5j, -1e5j, -1], False),  # it rings for ever
        ([1e5, -1], False),  # an implicit method would hide that it grows
    ],
)
def test_only_fast_modes_that_die_out_make_a_loop_stiff(poles, stiff):
    assert bool(BriefModes.of(np.array(poles), horizon=1.0)) is stiff


def test_a_light_coil_gets_sensible_gains_from_both_tunings():
    # Its cost is not quadratic, and falls for ever as the gains grow.
    system = ps.System(["Q", "phi"], F=[[0, 1], [-1, -100]], g=[0, 1], H="500*Q^2 + 5e6*phi^2")
    starts = {"Q": (0, 1e-2), "phi": (-1e-8, 1e-8)}
    costs = "100*(1000*Q - 5)^2", "(1000*Q - 5)^2 + abs(u1 - 5)"
    task = ps.Task(0.5, {"Q": 5e-3, "phi": 0}, starts, *costs)
    metrics = pl.train(system, task, controller="classic", test_starts=64).metrics
    # Moving the charge takes ∫|u − 5| = 0.25 on average, and the other costs can be made small.
    for figures in (metrics, metrics["lqr"]):
        assert figures["settled"] == 1
        assert 0.24 < figures["total_cost"] < 0.3


def test_the_stiff_servo_trains_to_the_cost_of_its_lqr(data):
    model = ps.load(data / "tasks" / "stiff-servo.toml")
    result = pl.train(model.system, model.task, route="regional", iterations=8, test_starts=128)
    metrics = result.metrics
    assert (metrics["solver"], metrics["settled"]) == ("radau", 1)
    assert metrics["total_cost"] <= metrics["lqr"]["total_cost"]
    assert result.certificate.arrives

    def field(t, x):
        u = result.controller(t, torch.tensor(x[None])).item()
        current, speed = x[0] / 5e-5, x[2] / 0.02
        torque = 0.5 * current - 0.01 * speed - 0.5 * np.sin(x[1])
        return [u - 5 * current - 0.5 * speed, speed, torque]

    motion = pl.simulate(result.controller, [0, -1, 0.02], duration=0.5)
    sizes = np.array([1e-4, 1, 0.1])
    exact = solve_ivp(field, (0, 0.5), [0, -1, 0.02], "Radau", rtol=1e-7, atol=1e-7 * sizes)
    assert motion.x[-1] / sizes == pytest.approx(exact.y[:, -1] / sizes, abs=1e-5)


@pytest.mark.parametrize("cost", [None, "1e3*abs(P - P_ref) + 1e5*abs(feed - feed_ref)"])
def test_slow_modes_are_not_taken_for_zero_beside_a_very_fast_one(data, cost):
    model = ps.load(data / "stiff-plants" / "enzyme.toml")
    task = replace(model.task, running_cost=cost or model.task.running_cost)
    options = {"route": "regional", "controller": "classic", "iterations": 0, "certify_seconds": 0}
    metrics = pl.train(model.system, task, test_starts=16, **options).metrics
    assert (metrics["settled"], metrics["lqr"]["tuned"]) == (1, cost is not None)


@pytest.mark.parametrize("engine", ["native", pytest.param("torch", marks=pytest.mark.slow)])
def test_a_cheap_input_makes_a_stiff_loop_of_a_slow_plant(engine, caplog):
    mass = ps.System.mechanical(coordinates=["q"], M=1, V=0)
    starts = {"q": (0.999, 1.001), "q_dot": 0}
    task = ps.Task(8, {"q": 0}, starts, "q^2", "q^2 + q_dot^2 + 1e-10*u1^2")
    options = {"route": "regional", "iterations": 1, "batch_size": 4, "gradient": "continuous"}
    metrics = pl.train(
        mass, task, engine=engine, test_starts=8, certify_seconds=0, **options
    ).metrics
    assert metrics["solver"] == "radau" and "this loop is stiff" in caplog.text
    # The speed jumps to −q, and then q = exp(−t) costs ∫ 2 q² = 1.
    assert metrics["total_cost"] == pytest.approx(1, abs=2e-3)


@pytest.mark.slow
def test_a_weak_motor_with_its_winding_swings_up(data):
    model = ps.load(data / "stiff-plants" / "weak-servo.toml")
    result = pl.train(model.system, model.task, test_starts=64, certify_seconds=0)
    assert (result.metrics["controller"], result.metrics["settled"]) == ("approach", 1)

    def field(t, x):
        volts, (current, angle, speed) = result.controller(t, torch.tensor(x[None])).item(), x
        torque = 0.1 * current - 0.001 * speed - 0.6 * np.sin(angle)
        return [(volts - 5 * current - 0.1 * speed) / 1e-4, speed, torque / 0.02]

    final = solve_ivp(field, (0, 6), [0, 0.02, 0], "Radau", rtol=1e-4, atol=1e-5).y[:, -1]
    assert [np.cos(final[1]), final[2]] == pytest.approx([-1, 0], abs=1e-3)
