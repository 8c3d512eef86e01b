"""Training within state limits, checked against scipy, and what results say of them."""

import itertools
from dataclasses import replace

import numpy as np
import plants
import pytest
import torch
from plants import QUICK
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._certify.certificate import Certificate, Tube
from pbc_learn._controller.law import Form
from pbc_learn._controller.regional.law import GAIN, build_regional_law
from pbc_learn._controller.regional.operating_point import OperatingPoint
from pbc_learn._engines import adaptive
from pbc_learn._engines.native.engine import NativeEngine
from pbc_learn._engines.torch_engine import TorchEngine
from pbc_learn._runs.loading import load_run
from pbc_learn._storage.checkpoint import Checkpoint
from pbc_learn._training.provable import Candidate, why_classic
from pbc_learn._training.scoring.objective import LossSettings, Objective
from pbc_learn._training.scoring.sampling import Sampler
from pbc_learn._training.stages.assessment import no_worse
from pbc_symbolic._model.task import bind_task

CLASSIC = QUICK | {"controller": "classic"}
SPEED = 0.6
CORNERS = list(itertools.product((-2, -1), (-0.1, 0.1)))
PROVED, OPEN = ps.Verdict("proved", "as given"), ps.Verdict("undecided", "as given")


def mass(definitions=None, **changes):
    """A unit mass that is to move by one or two, more slowly than its LQR would."""
    system = ps.System.mechanical(["q"], 1, 0, definitions=definitions or {})
    starts, limits = {"q": (-2, -1), "p_q": (-0.1, 0.1)}, {"q_dot": (-SPEED, SPEED)}
    task = ps.Task(6, {"q": 0}, starts, "q^2 + q_dot^2", "q^2 + u1^2/10", state_limits=limits)
    return system, replace(task, **changes)


def top_speed(controller, start):
    def field(t, x):
        with torch.no_grad():
            return [x[1], controller(t, torch.tensor(x[None])).item()]

    times = np.linspace(0, 9, 901)
    return np.abs(solve_ivp(field, (0, 9), start, t_eval=times, rtol=1e-5).y[1]).max()


@pytest.fixture(scope="module")
def shaped():
    return pl.train(*mass(), route="closed-form", iterations=200, **QUICK)


def test_networks_ride_a_speed_limit_and_the_classic_gains_keep_it(shaped):
    metrics = shaped.metrics
    assert metrics["controller"] == "neural" and metrics["lqr"]["within_limits"] == 0
    assert metrics["within_limits"] == metrics["classic"]["within_limits"] == 1
    assert not metrics["breaches"] and not metrics["notes"] and "in limits" in str(shaped)
    for controller in (shaped.controller, shaped.classic):
        assert 0.85 * SPEED < max(top_speed(controller, x) for x in CORNERS[:2]) < SPEED
    # Full speed from the first moment costs |q|³/(3 SPEED), whose mean no controller can beat.
    assert 3.75 / (3 * SPEED) < shaped.total_cost < 0.85 * metrics["classic"]["total_cost"]


def test_the_lqr_stays_plain_and_its_breach_is_that_of_scipy(shaped):
    lqr = shaped.metrics["lqr"]
    gain, (breach,) = np.array(lqr["gain"][0]), lqr["breaches"]
    assert gain == pytest.approx([10**0.5, 40**0.25]) and breach["limit"] == "q_dot <= 0.6"
    linear = top_speed(lambda t, x: -x.numpy() @ gain, list(breach["start"].values()))
    assert breach["start"]["q"] == -2 and breach["value"] == pytest.approx(linear, rel=1e-3)


def test_a_regional_gain_keeps_a_limit_on_a_definition_at_its_own_cost():
    system, task = mass({"kinetic": "p_q^2/2"}, state_limits={"kinetic": ("-inf", SPEED**2 / 2)})
    result = pl.train(system, task, route="regional", **CLASSIC)
    assert result.metrics["within_limits"] == result.metrics["settled"] == 1
    assert 0.9 * SPEED < max(top_speed(result.controller, x) for x in CORNERS) < SPEED
    gain = np.array(result.metrics["classic"]["gain"][0])

    def field(t, state):
        q, p, _ = state.reshape(3, -1)
        return np.r_[p, -gain @ [q, p], q**2 + (gain @ [q, p]) ** 2 / 10]

    middles = (np.arange(16) + 0.5) / 16
    q, p = (grid.ravel() for grid in np.meshgrid(middles - 2, 0.2 * middles - 0.1))
    costs = solve_ivp(field, (0, 6), np.r_[q, p, 0 * q], rtol=1e-7).y[-len(q) :, -1]
    assert result.running_cost == pytest.approx(costs.mean(), rel=0.01)


def test_both_engines_give_the_gradient_of_the_penalty_though_a_root_has_none_at_rest(compiler):
    limits, starts = {"size": (-1, 0.3)}, {"q": (-2, -1), "p_q": 0}
    system, task = mass({"size": "sqrt(p_q^2 + p_q^4)"}, state_limits=limits, initial=starts)
    point = OperatingPoint(system, bind_task(system, task))
    objective, sampler = Objective(point, build_regional_law(point, Form()), {}), Sampler(point, 0)
    weights = objective.law.layout.join(objective.law.initial | {GAIN: np.array([1.0, 2.0])})
    sample = sampler.draw(8, sampler.random("test"))
    plain, batch = (objective.batch(sample, LossSettings(1, limit_weight=w)) for w in (0, 4))
    direction = 1e-6 * objective.law.layout.trained * np.arange(1, len(weights) + 1)
    for kind in (NativeEngine, TorchEngine):
        engine, tensor = kind(objective.problem, torch.float64), torch.tensor(weights)
        with_it, without = (engine(tensor, b, 40).costs for b in (batch, plain))
        assert (with_it[:, 0] > without[:, 0]).all() and (with_it == without)[:, 1:].all()
        up, down = (engine(torch.tensor(weights + s * direction), batch, 40).loss for s in (1, -1))
        (gradient,) = torch.autograd.grad(engine(tensor.requires_grad_(), batch, 40).loss, tensor)
        assert gradient.numpy() @ direction == pytest.approx((up - down).item() / 2, rel=1e-5)


def test_the_accurate_solver_shows_a_peak_between_its_steps():
    seen = []
    adaptive.solve(
        lambda t, x, context: np.c_[x[:, 1], -x[:, 0]],
        np.array([[0.0, 1.0]]),
        np.zeros((1, 0)),
        np.array([0, 3.0]),
        np.ones(2),
        watch=lambda rows, t, x, step: seen.extend(zip(t.ravel(), x[..., 0].ravel(), strict=True)),
    )
    t, x = np.transpose(seen)
    assert x == pytest.approx(np.sin(t), abs=1e-4) and x.max() > 0.999


def test_a_start_outside_the_tasks_limit_is_refused():
    with pytest.raises(ps.DesignError, match=r"q = -2, .* already breaks the limit q >= -1\.99"):
        pl.train(*mass(state_limits={"q": (-1.99, 1)}), **CLASSIC)


def test_a_limit_out_of_reach_is_named_with_a_start():
    starts = {"q": (-1, -0.5), "p_q": (0, 2)}  # braking from 2 takes a distance of 2
    changes = {"initial": starts, "input_limits": {"u1": 1}, "state_limits": {"q": (-3, 0.5)}}
    result = pl.train(*mass(**changes), route="regional", iterations=10, **CLASSIC)
    (breach,) = result.metrics["breaches"]
    assert 0.5 < result.metrics["within_limits"] < 1 and breach["value"] == pytest.approx(1.5, 0.02)
    assert any("do not keep q <= 0.5. From q = -0.5, p_q = 2" in n for n in result.metrics["notes"])


def test_a_robots_limits_are_kept_and_never_refuse_a_task():
    system = ps.load(plants.DATA / "faults" / "limits.urdf").system
    limits = system.mechanism.robot.state_limits
    q, speed = limits
    beyond = float(limits[q][1]) + 0.1
    task = ps.Task(3, {q: 0}, {q: (0.5, beyond), speed: 0}, 0, f"{q}^2 + u1^2/1000")
    task = replace(task, input_limits={"u1": 20})  # enough to hold the rod against its weight
    metrics = pl.train(system, task, route="regional", **CLASSIC).metrics
    assert any(f"already outside the robot's limit {q} <=" in note for note in metrics["notes"])
    assert [breach["quantity"] for breach in metrics["breaches"]] == [q]
    assert speed in [breach["quantity"] for breach in metrics["lqr"]["breaches"]]


def test_simulate_names_a_limit_that_is_broken(shaped):
    assert not pl.simulate(shaped, [-2, 0]).warnings
    with pytest.warns(RuntimeWarning, match="the limit q_dot <= 0.6 is broken at t = "):
        pl.simulate(shaped.classic, [-4, 0])


def test_the_figures_are_stored_and_the_report_draws_limits_tube_and_proved_starts(
    shaped, tmp_path
):
    box = np.array([[-2, -0.1], [-1.5, 0.1]])
    tube = Tube(np.array([0.0, 1.0]), box[[0, 0]], box[[1, 1]], box[:1], box[1:])
    certificate = replace(shaped.certificate, arrives=OPEN, arrived_share=0.5, _tube=tube)
    replace(shaped, certificate=certificate).save(tmp_path / "run")
    assert load_run(tmp_path / "run").metrics["lqr"] == shaped.metrics["lqr"]
    page = (tmp_path / "run" / "report.html").read_text()
    assert "This section failed" not in page
    for words in ("q_dot and its limits", "At least 50% of", "green tube", "Starts in q and p_q"):
        assert words in page


def figures(cost, within_limits=1.0):
    return {"total_cost": cost, "diverged": 0, "settled": 1.0, "within_limits": within_limits}


def test_limits_come_before_the_cost():
    assert no_worse(figures(9), figures(1, 0.99)) and not no_worse(figures(1, 0.99), figures(9))
    assert not no_worse(figures(1) | {"breaches": ["at a corner"]}, figures(9))


@pytest.mark.parametrize(
    ("classic", "lqr", "networks_prove", "named"),
    [
        (figures(1.005), None, (OPEN, OPEN), "`converges`"),
        (figures(1.005), figures(0.5, 0.9), (PROVED, OPEN), "`arrives`"),
        (figures(1.005), None, (PROVED, PROVED), ""),
        (figures(1.02), None, (OPEN, OPEN), ""),
        (figures(1.005), figures(1.002), (OPEN, OPEN), ""),
        (figures(1.005, 0.99), None, (OPEN, OPEN), ""),
    ],
)
def test_a_proof_is_worth_a_hundredth_of_the_cost(classic, lqr, networks_prove, named):
    def candidate(assessed, converges, arrives):
        return Candidate(assessed, lambda: Certificate(PROVED, converges, arrives=arrives))

    checkpoint, proved = Checkpoint(), candidate(classic, PROVED, PROVED)
    note, resumed = (
        why_classic(checkpoint, "route", candidate(figures(1), *verdicts), proved, lqr, 1.0)
        for verdicts in (networks_prove, (PROVED, PROVED))
    )
    assert named in note and bool(note) == bool(named) and resumed == note
