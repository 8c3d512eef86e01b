"""Tunes the classic controller, and measures on it the scales that the networks need."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from pbc_symbolic import DesignError

from .descent import MOST_STEPS, Descent, Plan, Session, descend
from .effort import iterations
from .loop import Loop
from .objective import Knobs
from .sampling import Sample
from .settings import Settings

_FEWEST_STEPS = 24
#: RK4 is stable on decay rates up to 2.78 per step.
STABLE = 2.5


@dataclass(frozen=True)
class Classic:
    """The tuned classic controller.

    Attributes
    ----------
    sizes : array
        How far each state moves from the target, and the size of the running cost.
    cost_scale : float
        The part of its cost that a better controller could save, at most.
    """

    descent: Descent
    sizes: np.ndarray
    cost_scale: float
    visited: np.ndarray  # states along its trajectories


def tune_classic(session: Session, loop: Loop, settings: Settings, wanted: int) -> Classic:
    """Search the gains coarsely, over orders of magnitude, and then descend."""
    sampler = session.sampler
    sample = sampler.draw(64, sampler.random("search"))
    found = session.checkpoint.stages.get("search") or _Search(loop, sample, settings.steps).run()
    session.checkpoint.keep("search", found)
    weights, steps = found["weights"], int(found["steps"])
    sizes, scale, _ = _measure(loop, weights, sample)
    knobs = Knobs(loop.running_weight, scale)
    count = iterations(loop, wanted, 256, steps, share=0.2)
    plan = Plan(
        "classic", count, 256, 0.08, knobs, sizes, reviews=4, fixed_steps=bool(settings.steps)
    )
    descent = descend(session, loop, plan, weights, steps)
    return Classic(descent, *_measure(loop, descent.weights, sample))


def _measure(
    loop: Loop, weights: np.ndarray, sample: Sample
) -> tuple[np.ndarray, float, np.ndarray]:
    frame = loop.frame
    sizes = np.r_[np.abs(sample.starts - sample.targets).max(axis=0), 0]
    # Until a state's size is known, the errors of the others control the step.
    times = frame.horizon * np.r_[0, np.geomspace(1 / 64, 1, 13)]
    solution = loop.solve(weights, sample, times, np.where(sizes > 0, sizes, np.inf), 1e-6)
    kept = np.isfinite(solution.states[-1]).all(axis=1)
    if not kept.any():
        raise DesignError(_nothing_works(loop, sample, solution.failures))
    paths, sample = solution.states[:, kept], sample[kept]
    reached = np.quantile(np.abs(paths[..., :-1] - sample.targets).max(axis=0), 0.9, axis=0)
    running = np.abs(paths[-1, :, -1]).mean()
    sizes = np.r_[np.maximum(sizes[:-1], reached), running]
    terminal, floor = loop.terminal(weights, paths[-1, :, :-1], sample).T
    excess = np.abs(terminal - floor)
    scale = (
        np.mean(excess[np.isfinite(excess)]) + loop.running_weight * running
        if np.isfinite(excess).any()
        else np.nan
    )
    if not np.isfinite(scale):
        raise DesignError(
            "task.terminal_cost is not finite at the target or near it; make it finite there"
        )
    return (
        np.where(sizes > 0, sizes, 1),
        float(scale) or 1.0,
        paths[..., :-1].reshape(-1, len(frame.x)),
    )


def _nothing_works(loop: Loop, sample: Sample, failures: dict[int, tuple[float, str]]) -> str:
    index, (time, cause) = next(iter(failures.items()))
    start = ", ".join(
        f"{x} = {v:.4g}"
        for x, v in zip(loop.frame.system.states, sample.starts[index], strict=True)
    )
    return (
        f"every start diverges under every classic controller that was tried. From {start}, at "
        f"t = {time:.4g}, {cause}. Check the costs, or move task.initial closer to the target"
    )


class _Search:
    """A pattern search on two numbers: the logarithms of all stiffnesses and of all dampings."""

    def __init__(self, loop: Loop, sample: Sample, steps: int | None) -> None:
        self.loop, self.fixed_steps = loop, steps
        self.batch = loop.objective.batch(sample, Knobs(loop.running_weight))
        self.floor = loop.terminal(self._weights((0, 0)), sample.starts, sample)[:, 1]
        self.tried: dict[tuple[float, float], tuple[tuple[float, ...], int]] = {}

    def run(self) -> dict[str, np.ndarray]:
        best = (0.0, 0.0)
        self._try(best, _FEWEST_STEPS, MOST_STEPS)
        moves = [
            (a, b)
            for a, b in itertools.product((0, 1, -1) if self.loop.frame.z else (0,), (0, 1, -1))
        ]
        for stride in (2.0, 1.0, 0.5):
            for _ in range(6):
                centre, steps = best, self.tried[best][1]
                for a, b in moves:
                    point = (centre[0] + stride * a, centre[1] + stride * b)
                    self._try(point, max(_FEWEST_STEPS, steps // 2), min(4 * steps, MOST_STEPS))
                    if self._better(point, best):
                        best = point
                if best == centre:
                    break
        return {"weights": self._weights(best), "steps": np.asarray(self.tried[best][1])}

    def _better(self, point: tuple[float, float], best: tuple[float, float]) -> bool:
        # Gains that keep growing for a negligible gain would only make the loop stiff.
        (*flaws, cost), (*best_flaws, best_cost) = self.tried[point][0], self.tried[best][0]
        return (flaws, cost) < (best_flaws, best_cost - 2e-3 * abs(best_cost))

    def _weights(self, point: tuple[float, float]) -> np.ndarray:
        named = {name: values.copy() for name, values in self.loop.law.initial.items()}
        if self.loop.frame.z:
            named["stiffness.gains"] += point[0]
        named["damping.constant"][: len(self.loop.frame.system.inputs)] += point[1]
        return self.loop.layout.join(named)

    def _try(self, point: tuple[float, float], steps: int, most: int) -> None:
        if point in self.tried:
            return
        weights = self._weights(point)
        poles = self.loop.poles(weights)
        rate = float(np.abs(poles).max())
        unstable = poles.real.max() > 1e-7 * rate
        steps = self.fixed_steps or max(steps, math.ceil(rate * self.loop.frame.horizon / STABLE))
        if steps > most and not self.fixed_steps:
            if not self.tried:
                raise DesignError(
                    f"the loop has a time constant of {1 / rate:.3g}, so the horizon would take more than "
                    f"{MOST_STEPS:,} solver steps; shorten it, or leave the fastest dynamics out of the model"
                )
            self.tried[point] = ((np.inf, np.inf, np.inf), steps)
            return
        excess = self._excess(weights, steps)
        while not self.fixed_steps and 2 * steps <= most:
            coarse, excess = excess, self._excess(weights, 2 * steps)
            finite = np.isfinite(excess)
            close = (
                np.abs(coarse - excess)[finite] <= 0.05 * np.abs(excess[finite]).mean()
                if finite.any()
                else finite
            )
            if close.mean() > 0.9 or (not finite.any() and steps > 50 * _FEWEST_STEPS):
                break
            steps *= 2
        finite = np.isfinite(excess)
        cost = excess[finite].mean() if finite.any() else np.inf
        self.tried[point] = ((float(unstable), float((~finite).sum()), cost), steps)

    def _excess(self, weights: np.ndarray, steps: int) -> np.ndarray:
        costs = self.loop.costs(weights, self.batch, steps)
        with np.errstate(all="ignore"):
            return costs[:, 1] - self.floor + self.loop.running_weight * costs[:, 2]
