import math
from dataclasses import replace

import numpy as np
import plants
import pytest
import sympy as sp
import torch
from plants import QUICK
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are
from scipy.stats import qmc

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._controller.law import Form, build_law
from pbc_learn._engines import adaptive
from pbc_learn._engines.choice import torch_function
from pbc_learn._training.scoring import scorer
from pbc_learn._training.scoring.objective import Objective

FLOOR = math.log(2 * math.pi * 1e-3)


def train(name, changes=None, **options):
    model = plants.model(name)
    return pl.train(model.system, replace(model.task, **(changes or {})), **{**QUICK, **options})


def pendulum_starts(count):
    return (2 * qmc.Sobol(2, seed=1).random(count) - 1) * 2 * math.pi


@pytest.fixture(scope="module")
def pendulum():
    return train("pendulum", iterations=800, test_starts=1024, certify_seconds=20)


def test_the_papers_gains_give_the_papers_figures():
    base = plants.base("pendulum")
    law = build_law(base, Form())
    weights = dict(law.initial)
    for name, matrix, wanted in (
        ("stiffness.gains", law.potential.stiffness, 6.55),
        ("damping.constant", law.free_damping, 4.89),
    ):
        for _ in range(3):  # the damping is not quite proportional to its gain
            weights[name] = weights[name] + np.log(wanted / base.values(matrix[0], weights=weights))
    objective = Objective(base, law, {})
    rate, flat = torch_function(objective.dynamics, objective.problem), law.layout.join(weights)
    starts = np.c_[pendulum_starts(4096), np.zeros(4096)]
    final = adaptive.solve(
        lambda t, x, c: rate(flat, np.c_[t, x, c]),
        starts,
        np.zeros((4096, 2)),
        np.array([0, 3.0]),
        np.ones(3),
    ).states[-1]
    assert FLOOR + np.mean(final[:, 0] ** 2 + final[:, 1] ** 2) / 2e-3 == pytest.approx(
        -4.89, abs=0.005
    )
    assert final[:, 2].mean() == pytest.approx(15.72, abs=0.01)


def test_the_pendulum_beats_the_paper_and_is_certified(pendulum):
    assert pendulum.terminal_cost <= -5.05
    assert pendulum.running_cost <= 11.0
    assert pendulum.total_cost == pytest.approx(
        pendulum.terminal_cost + 0.01 * pendulum.running_cost
    )
    assert pendulum.metrics["classic"]["total_cost"] <= -4.915
    assert pendulum.metrics["settled"] == pendulum.certificate.coverage == 1
    assert pendulum.certificate.converges
    assert pendulum.metrics["bounded_below"]["verdict"] == "proved"


def test_the_reported_costs_are_those_of_an_independent_simulation(pendulum):
    @torch.no_grad()
    def field(t, y):
        q, p, _ = y.reshape(3, -1)
        u = pendulum.controller(t, torch.tensor(np.c_[q, p]))[:, 0].numpy()
        return np.r_[p, u - 9.81 * np.sin(q) - 0.5 * q - 0.01 * p, np.abs(u)]

    path = solve_ivp(
        field,
        (0, 20),
        np.r_[pendulum_starts(512).T.ravel(), np.zeros(512)],
        t_eval=[3, 20],
        rtol=1e-6,
        atol=1e-8,
    )
    (q, p, effort), late = path.y[:, 0].reshape(3, -1), path.y[:1024, 1]
    assert FLOOR + np.mean(q**2 + p**2) / 2e-3 == pytest.approx(pendulum.terminal_cost, abs=3e-3)
    assert effort.mean() == pytest.approx(pendulum.running_cost, rel=0.02)
    assert np.abs(late).max() < 1e-3


def mass(m, length, time):
    """A free mass with an LQR cost, in any units. Its optimal law is a PD controller."""
    q, p, u = sp.symbols("q p u1")
    system = ps.System.mechanical(coordinates=[q], momenta=[p], M=sp.Matrix([[m]]), V=0)
    momentum, force = m * length / time, m * length / time**2
    task = ps.Task(
        horizon=12 * time,
        target={q: 3 * length, p: 0},
        initial={q: (2 * length, 4 * length), p: (-momentum, momentum)},
        terminal_cost=0,
        running_cost=(4 * (q / length - 3) ** 2 + (p / momentum) ** 2 + (u / force) ** 2) / time,
    )
    return system, task


@pytest.mark.parametrize(("m", "length", "time"), [(1, 1, 1), (2e4, 30, 10), (1e-12, 1e-7, 1e-5)])
def test_the_classic_controller_finds_the_lqr_gains_in_any_units(m, length, time):
    P = solve_continuous_are(
        np.array([[0, 1], [0, 0]]), np.array([[0], [1]]), np.diag([4, 1]), np.eye(1)
    )
    result = pl.train(*mass(m, length, time), controller="classic", **QUICK | {"test_starts": 4096})
    gains = result.metrics["classic"]
    assert [
        gains["stiffness"][0][0] * time**2 / m,
        gains["damping"][0][0] * time / m,
    ] == pytest.approx(P[1], rel=0.03)
    assert result.total_cost == pytest.approx(np.trace(P) / 3, rel=0.02)


@pytest.mark.parametrize(
    ("name", "iterations", "ratio"),
    [("pendulum-set-points", 300, 0.9), ("two-link-arm", 300, 0.4), ("inertia-wheel", 100, 0.95)],
)
def test_the_networks_improve_on_the_classic_controller(name, iterations, ratio):
    result = train(name, iterations=iterations)
    assert result.metrics["settled"] == 1
    assert result.total_cost <= ratio * result.metrics["classic"]["total_cost"]
    assert result.metrics["tuned"].keys() == set(
        plants.model(name).design.tune if name == "inertia-wheel" else ()
    )


def test_untrained_networks_are_the_classic_controller():
    result = train("pendulum", iterations=0)
    assert result.total_cost == pytest.approx(result.metrics["classic"]["total_cost"], abs=1e-6)


def test_a_ruinous_learning_rate_cannot_give_a_worse_controller():
    result = train("pendulum", iterations=24, learning_rate=10)
    assert result.total_cost <= result.metrics["classic"]["total_cost"]


def test_a_gradient_that_is_not_finite_never_reaches_the_weights(monkeypatch):
    honest, calls = scorer.Scorer.gradient, []

    def poisoned(self, weights, batch, steps):
        gradient, *rest = honest(self, weights, batch, steps)
        calls.append(self.law.form.potential is not None)
        return gradient * (np.nan if sum(calls) % 3 == 2 else 1), *rest

    monkeypatch.setattr(scorer.Scorer, "gradient", poisoned)
    result = train("pendulum", iterations=150)
    assert all(np.isfinite(w).all() for w in result.controller.arrays().values())
    assert result.total_cost < result.metrics["classic"]["total_cost"]


def test_diverging_starts_are_counted_and_named():
    # Past q = 1 the free mass runs away in finite time, whatever the actuated one does.
    model = ps.System.mechanical(
        coordinates=sp.symbols("a q"),
        M=sp.eye(2),
        V=sp.sympify("q**2/2 - q**4/4"),
        D=sp.eye(2),
        B=sp.Matrix([1, 0]),
    )
    zero = {"a": 0, "q": 0, "p_a": 0, "p_q": 0}
    task = ps.Task(20, zero, zero | {"a": (-1, 1), "q": (0, 1.25)}, "a**2 + q**2", "u1**2")
    result = pl.train(model, task, iterations=8, **QUICK)
    assert result.metrics["diverged"] == pytest.approx(128 / 5, abs=2)
    assert math.isfinite(result.total_cost)
    assert result.metrics["divergences"][0]["start"]["q"] > 1
    assert "the state grew without bound" in str(result)
    assert result.metrics["bounded_below"]["verdict"] == "undecided"


def test_a_seed_reproduces_a_run():
    first, again, other = (train("pendulum", iterations=20, seed=seed) for seed in (7, 7, 8))
    assert first.history == again.history != other.history
    assert first.metrics == again.metrics


def test_uncertain_parameters_leave_the_resting_error_of_the_static_balance():
    changes = {
        "target": {"q": 1, "p": 0},
        "terminal_cost": "(q - 1)**2",
        "running_cost": "u1**2",
        "uncertain": {"m": (0.8, 1.2)},
    }
    result = train("pendulum", changes, controller="classic")
    rows, stiffness = result.metrics["uncertain"], result.metrics["classic"]["stiffness"][0][0]
    m, error = np.array(rows["parameters"]["m"]), np.array(rows["resting_error"]["q"])
    assert np.ptp(m) > 0.35
    assert stiffness * error == pytest.approx((1 - m) * 9.81 * np.sin(1 + error), abs=2e-3)
    assert result.metrics["settled"] == 1  # with the model's own parameters


@pytest.mark.slow
def test_costs_may_be_torch_functions(caplog):
    Q = torch.eye(2)  # float32, as a user's own tensors usually are
    formulas = {"horizon": 1, "terminal_cost": "q**2 + p**2", "running_cost": "t*u1**2"}
    functions = {
        "horizon": 1,
        "terminal_cost": lambda x, target: ((x - target) @ Q * (x - target)).sum(1),
        "running_cost": lambda t, x, u, target: t * u[:, 0] ** 2,
    }
    written, called = (
        train("pendulum", c, controller="classic", iterations=6) for c in (formulas, functions)
    )
    assert called.total_cost == pytest.approx(written.total_cost, rel=1e-3)
    assert (written.metrics["engine"], called.metrics["engine"]) == ("native", "torch")
    assert caplog.messages == ["using the torch engine: the task calls Python (a cost or a module)"]


@pytest.mark.slow
def test_the_papers_recipe_starts_from_no_shaping_and_descends():
    start, later = (
        train(
            "pendulum", preset="paper", iterations=n, batch_size=16, tolerance=1e-3, test_starts=16
        )
        for n in (0, 2)
    )
    x = torch.tensor(pendulum_starts(8))
    assert start.controller.damping(1.0, x).flatten().tolist() == pytest.approx(
        [math.log(2)] * 8, abs=5e-3
    )
    assert start.controller(1.0, x)[:, 0].tolist() == pytest.approx(
        (-math.log(2) * x[:, 1]).tolist(), abs=0.05
    )
    assert later.total_cost < start.total_cost


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iteration": 5}, "training.iteration: unknown setting; did you mean 'iterations'"),
        ({"batch_size": 0, "steps": 1.5}, "(?s)2 problems.*batch_size.*steps"),
        ({"potential": [10**6]}, "training.potential: expected up to 8 layer widths"),
        ({"potential": torch.nn.Linear(3, 1)}, r"must map shape \(batch, 1\) to \(batch, 1\)"),
        (
            {
                "damping": torch.nn.Sequential(
                    torch.nn.Linear(3, 99), torch.nn.Dropout(), torch.nn.Linear(99, 1)
                )
            },
            "eval",
        ),
        ({"device": "cuda:99"}, "device: torch cannot use cuda:99"),
        ({"device": "gpu"}, "try cpu, cuda"),
        ({"seed": -1}, "seed: expected a whole number"),
        ({"changes": {"terminal_cost": lambda x: x}}, r"terminal_cost\(x, target\)"),
        ({"changes": {"terminal_cost": lambda x, target: x}}, r"shape \(batch,\)"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ps.ModelError, match=message):
        train("pendulum", **options)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("pendulum", {"target": {"q": 0, "p": 1}}, "assignable"),
        ("pendulum", {"terminal_cost": "log(q**2 + p**2)"}, "not finite at the target"),
        ("pendulum", {"horizon": 1e7}, "solver steps"),
    ],
)
def test_hopeless_tasks_are_refused_with_the_reason(name, changes, message):
    with pytest.raises(ps.DesignError, match=message):
        train(name, changes)


def test_energy_balancing_needs_a_passive_plant():
    result = train("thin-negative-damping", route="closed-form", controller="classic")
    assert "not by energy balancing (the plant is not passive)" in result.metrics["route_reason"]


def test_a_plant_that_is_undefined_at_some_starts_is_refused():
    system = ps.System.mechanical(
        coordinates=[sp.Symbol("q")], M=[[1]], V=sp.sympify("(q + 1)**1.5")
    )
    rest = {"q": 0, "p_q": 0}
    task = ps.Task(2, rest, rest | {"q": (-1.5, 1)}, "q**2", "q**2")
    with pytest.raises(ps.DesignError, match=r"not defined at \d+ of 512 starts.*p_q is nan"):
        pl.train(system, task, iterations=8, **QUICK)


def test_the_accurate_solver_gives_up_early_on_rounding_noise():
    calls = []

    def field(t, x, context):
        calls.append(t)
        return 1e3 * np.sin(1e15 * x) + 1e3 * np.sin(1e15 * t[:, None])

    solution = adaptive.solve(field, np.array([[1e-8]]), np.zeros((1, 0)), np.arange(2), np.ones(1))
    assert "stalled" in solution.failures[0][1]
    assert len(calls) < 15_000
