"""Tunes constant gains, and measures on their loop the scales that the networks need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from pbc_symbolic import DesignError
from pbc_symbolic._interface import ONE

from ..._engines.adaptive import STALLED
from ..._storage.checkpoint import Arrays
from ..scoring.objective import LossSettings
from ..scoring.sampling import Sample
from ..scoring.scorer import Scorer
from ..scoring.stepping import MOST_STEPS, fastest_rate, refined_steps, stable_steps
from ..scoring.workload import tuning_starts
from .descent import Descent, Session, mixed
from .limit_keeping import Emphasis, weighed_up

#: L-BFGS tries a step of length one first; this is what that means in the gains' logarithms.
_STRIDE = 0.3
#: If the solver stalls on more than this share of the starts, every later solve would crawl too.
_MOST_STALLED = 0.1
#: A round's result that is not allowed is taken only so far, to the first share that is.
_SHARES = (1, 0.7, 0.5, 0.25, 0.1)
#: From this attempt at keeping the state limits on, the loop may be slower than the horizon asks.
_SLOW_ATTEMPT = 2


class Gains:
    """What is tuned: numbers of order one that give a law's weights. Here they are the weights."""

    def __init__(self, free: np.ndarray) -> None:
        self.free = free  # 1 for each number that is tuned, and 0 for the others

    def weights(self, values: np.ndarray) -> np.ndarray:
        """Return the flat weights of the law."""
        return values

    def slope(self, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the gradient in these numbers, from that in the weights."""
        return gradient

    def allows(self, values: np.ndarray, slow: bool = False) -> bool:
        """Tell whether these values may be kept. A ``slow`` loop need only settle in the end."""
        return True

    def mended(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return values that keep the state limits better, where a direct way to that is known."""
        return values


@dataclass(frozen=True)
class Tuned:
    """A controller with tuned constant gains.

    Attributes
    ----------
    sizes : array
        How far each state moves from the target, and the size of the running cost.
    cost_scale : float
        The part of its cost that a better controller could save, at most.
    emphasis : Emphasis
        What it took to keep the state limits.
    """

    descent: Descent
    sizes: np.ndarray
    cost_scale: float
    visited: np.ndarray  # states along its trajectories
    offsets: np.ndarray  # those less their targets, followed by any integrators
    emphasis: Emphasis


@dataclass(frozen=True)
class _Fit:
    """What the rounds of one stage share. ``few`` starts measure scales, and ``many`` the loss."""

    few: Sample
    many: Sample
    fixed_steps: int | None
    limit_weight: float
    slow: bool


def tune(
    session: Session,
    name: str,
    scorer: Scorer,
    gains: Gains,
    search: Callable[[Sample], tuple[np.ndarray, int]],
    fixed_steps: int | None,
    evaluations: Callable[[int, int], int],
    emphasis: Emphasis | None,
) -> Tuned:
    """Search the gains coarsely, and then run rounds of L-BFGS on one set of starts.

    ``search`` gives the first values and steps. ``evaluations`` gives the number of gradients that
    may be spent, from the size of the batch and those steps. ``emphasis`` is the first on
    the state limits; with None, they are ignored.
    """
    sampler, checkpoint = session.sampler, session.checkpoint
    few = sampler.draw(64, sampler.random("search"))
    many = sampler.draw(tuning_starts(scorer), sampler.random("classic"))

    def rounds(
        stage: str, start: Callable[[], tuple[np.ndarray, int]], emphasis: Emphasis, slow: bool
    ) -> Arrays:
        with session.bar(stage, None) as bar:
            state = checkpoint.stages.get(stage)
            if state is None:
                first, steps = start()
                allowed = evaluations(len(many), steps)
                values = {"values": first, "steps": steps, "allowed": allowed}
                state = {
                    k: np.asarray(v) for k, v in (values | {"history": [], "stalled": 0}).items()
                }
            fit = _Fit(few, mixed(many, emphasis.hard), fixed_steps, emphasis.weight, slow)
            while True:
                checkpoint.keep(stage, state)
                left = int(state["allowed"]) - len(state["history"])
                if left <= 0 or state["stalled"]:
                    return state
                state = _round(scorer, gains, state, fit, left, bar.update)

    def searched() -> tuple[np.ndarray, int]:
        _require_defined(scorer, many)
        return search(few)

    def retune(last: Arrays, emphasis: Emphasis, attempt: int) -> Arrays:
        start = last["values"], int(last["steps"])
        new = rounds(f"{name}, limits {attempt}", lambda: start, emphasis, attempt >= _SLOW_ATTEMPT)
        return mended({**new, "history": np.r_[last["history"], new["history"]]})

    def mended(state: Arrays) -> Arrays:
        return {**state, "values": gains.mended(state["values"], sizes)}

    def weights_of(state: Arrays) -> np.ndarray:
        return gains.weights(state["values"])

    state = rounds(name, searched, emphasis or Emphasis(), slow=False)
    if emphasis and scorer.objective.limits:
        sizes = _measure(scorer, weights_of(state), few)[0]
        state, emphasis = weighed_up(
            sampler, scorer, sizes, (mended(state), emphasis), weights_of, retune
        )
    descent = Descent(weights_of(state), int(state["steps"]), state["history"], 0)
    return Tuned(descent, *_measure(scorer, descent.weights, few), emphasis or Emphasis())


def _require_defined(scorer: Scorer, sample: Sample) -> None:
    """Raise if the plant has no rate at some of the starts, which no controller could mend."""
    base = scorer.base
    rates = base.values(base.plant.dynamics([ONE] * len(base.system.inputs)), sample.starts)
    undefined = np.argwhere(~np.isfinite(rates))
    if len(undefined):
        index, state = undefined[0]
        raise DesignError(
            f"the plant is not defined at {len(set(undefined[:, 0]))} of {len(sample)} starts: at "
            f"{_described(scorer, sample.starts[index])}, the rate of {base.system.states[state]} "
            f"is {rates[index, state]}. Look for a division by zero, or a root or logarithm of a "
            "negative number, or narrow task.initial"
        )


def _require_headway(
    scorer: Scorer, sample: Sample, failures: dict[int, tuple[float, str]]
) -> None:
    stalled = [(index, time) for index, (time, cause) in failures.items() if cause == STALLED]
    if len(stalled) > _MOST_STALLED * len(sample):
        index, time = stalled[0]
        raise DesignError(
            f"the solver stalls on {len(stalled)} of {len(sample)} starts: from "
            f"{_described(scorer, sample.starts[index])}, at t = {time:.4g}. The plant or a cost "
            "is singular, jumps, or is lost in rounding on the way. Look for a quotient that "
            "nears 0/0, and use Piecewise with a polynomial there; smooth a jump; or change "
            "task.initial"
        )


def _described(scorer: Scorer, x: np.ndarray) -> str:
    states = scorer.base.system.states
    return ", ".join(f"{name} = {v:.4g}" for name, v in zip(states, x, strict=True))


def _round(
    scorer: Scorer,
    gains: Gains,
    state: Arrays,
    fit: _Fit,
    most: int,
    tick: Callable[[], object],
) -> Arrays:
    """Optimise within a factor of e² of the gains, on steps and a cost scale that fit them."""
    values, many = state["values"], fit.many
    weights = gains.weights(values)
    sizes, scale, *_ = _measure(scorer, weights, fit.few)
    loss_settings = LossSettings(scorer.running_weight, scale, limit_weight=fit.limit_weight)
    before = scorer.score(weights, many, sizes, 1e-5, loss_settings)
    stable = stable_steps(scorer, 1.5 * fastest_rate(scorer, scorer.poles(weights)))
    steps = min(max(int(state["steps"]) * 2 // 3, stable), MOST_STEPS)
    steps = fit.fixed_steps or refined_steps(
        scorer, weights, many, before, loss_settings, steps, within=0.004
    )
    batch = scorer.objective.batch(many[before.finite], loss_settings)
    margins = scorer.margins(weights)
    losses: list[float] = []
    history = list(state["history"])

    def loss(change: np.ndarray) -> tuple[float, np.ndarray]:
        tried = values + _STRIDE * change * gains.free
        gradient, costs, diverged = scorer.gradient(gains.weights(tried), batch, steps)
        tick()
        if margins and not diverged:
            penalty, slope = margins.gradient(gains.weights(tried))
            costs[0], gradient = costs[0] + penalty, gradient + slope
        usable = not diverged and np.isfinite(gradient).all()
        better = usable and costs[0] < min(losses, default=np.inf)
        history.append(
            costs[1] + scorer.running_weight * costs[2] if better or not history else history[-1]
        )
        # Past the solver's stability the loss explodes; a low wall turns the search back.
        if not usable or (losses and costs[0] > losses[0] + 10):
            return (losses[0] if losses else 0) + 10, np.zeros(len(change))
        losses.append(costs[0])
        return costs[0], _STRIDE * gains.slope(tried, gradient) * gains.free

    options = {"maxfun": min(most, 30 + 2 * len(values)), "maxcor": 30, "ftol": 1e-5, "gtol": 1e-6}
    bounds = [(-2 / _STRIDE, 2 / _STRIDE)] * len(values)
    found = minimize(
        loss, np.zeros(len(values)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    tries = (values + _STRIDE * share * found.x * gains.free for share in _SHARES)
    new = next((tried for tried in tries if gains.allows(tried, fit.slow)), values)
    after = scorer.score(gains.weights(new), many, sizes, 1e-5, loss_settings)
    progress = after.rank < (before.rank[0], before.rank[1] - 2e-3 * scale)
    new = new if after.rank < before.rank else values
    return {
        **state,
        "values": new,
        "steps": np.asarray(steps),
        "history": np.array(history),
        "stalled": np.asarray(int(not progress)),
    }


def _measure(
    scorer: Scorer, weights: np.ndarray, sample: Sample
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    base = scorer.base
    sizes = np.r_[np.abs(scorer.offset(sample.starts, sample)).max(axis=0), 0]
    # Until a state's size is known, the errors of the others control the step.
    times = base.horizon * np.r_[0, np.geomspace(1 / 64, 1, 13)]
    solution = scorer.solve(weights, sample, times, np.where(sizes > 0, sizes, np.inf), 1e-6)
    _require_headway(scorer, sample, solution.failures)
    kept = np.isfinite(solution.states[-1]).all(axis=1)
    if not kept.any():
        raise DesignError(_nothing_works(scorer, sample, solution.failures))
    paths, sample = solution.states[:, kept], sample[kept]
    reached = np.quantile(np.abs(scorer.offset(paths, sample)).max(axis=0), 0.9, axis=0)
    running = np.abs(paths[-1, :, -1]).mean()
    sizes = np.r_[np.maximum(sizes[:-1], reached), running]
    terminal, floor = scorer.terminal(weights, paths[-1, :, :-1], sample).T
    excess = np.abs(terminal - floor)
    scale = (
        np.mean(excess[np.isfinite(excess)]) + scorer.running_weight * running
        if np.isfinite(excess).any()
        else np.nan
    )
    if not np.isfinite(scale):
        raise DesignError(
            "task.terminal_cost is not finite at the target or near it; make it finite there"
        )
    n, whole = len(base.x), len(scorer.objective.unlagged.state)
    offsets = np.concatenate([scorer.offset(paths, sample), paths[..., n:whole]], axis=-1)
    return (
        np.where(sizes > 0, sizes, 1),
        float(scale) or 1.0,
        paths[..., :n].reshape(-1, n),
        offsets.reshape(-1, whole),
    )


def _nothing_works(scorer: Scorer, sample: Sample, failures: dict[int, tuple[float, str]]) -> str:
    index, (time, cause) = next(iter(failures.items()))
    start = _described(scorer, sample.starts[index])
    return (
        f"every start diverges under every controller that was tried. From {start}, at "
        f"t = {time:.4g}, {cause}. Check the costs, or move task.initial closer to the target"
    )
