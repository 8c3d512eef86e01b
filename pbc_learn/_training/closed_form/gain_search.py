"""A coarse search for the classic gains, over orders of magnitude."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ..scoring.objective import LossSettings
from ..scoring.sampling import Sample
from ..scoring.scorer import ClosedFormScorer
from ..scoring.stepping import (
    FEWEST_STEPS,
    MOST_STEPS,
    fastest_rate,
    require_resolvable,
    stable_steps,
)
from ..scoring.stiffness import negligible_rate

Point = tuple[float, float]  # the logarithms of the factors on all stiffnesses and all dampings


@dataclass(frozen=True)
class _Trial:
    flaws: tuple[float, float]  # whether the target is unstable, and how many starts diverged
    cost: float  # above the terminal cost at the target
    steps: int

    def beats(self, other: _Trial) -> bool:
        # Gains that keep growing for a negligible saving would only make the loop stiff.
        return (self.flaws, self.cost) < (other.flaws, other.cost - 2e-3 * abs(other.cost))


def search_gains(
    scorer: ClosedFormScorer, sample: Sample, fixed_steps: int | None
) -> tuple[np.ndarray, int]:
    """Return the best weights of a pattern search, and a number of steps that resolves them."""
    search = _Search(scorer, sample, fixed_steps)
    origins = ((0.0, 0.0), (0.0, -3.0), (-3.0, -3.0), (-6.0, -6.0))
    best = next(
        (p for p in origins if stable_steps(scorer, search.rate(p)) <= MOST_STEPS / 4), origins[-1]
    )
    if not fixed_steps:
        require_resolvable(scorer, search.rate(best))
    tried = {best: search.trial(best, MOST_STEPS)}
    moves = list(itertools.product((0, -1, 1) if scorer.base.z else (0,), (0, -1, 1)))
    for stride in (2.0, 1.0):
        for _ in range(6):
            centre, most = best, min(max(4 * tried[best].steps, 400), MOST_STEPS)
            for a, b in moves:
                point = (centre[0] + stride * a, centre[1] + stride * b)
                if point not in tried:
                    tried[point] = search.trial(point, most)
                if tried[point].beats(tried[best]):
                    best = point
            if best == centre:
                break
    return search.weights(best), tried[best].steps


class _Search:
    def __init__(self, scorer: ClosedFormScorer, sample: Sample, fixed_steps: int | None) -> None:
        self.scorer, self.fixed_steps = scorer, fixed_steps
        self.batch = scorer.objective.batch(sample, LossSettings(scorer.running_weight))
        self.floor = scorer.terminal(self.weights((0, 0)), sample.starts, sample)[:, 1]

    def weights(self, point: Point) -> np.ndarray:
        named = {name: values.copy() for name, values in self.scorer.law.initial.items()}
        if self.scorer.base.z:
            named["stiffness.gains"] += point[0]
        named["damping.constant"][: len(self.scorer.base.system.inputs)] += point[1]
        return self.scorer.layout.join(named)

    def rate(self, point: Point) -> float:
        return fastest_rate(self.scorer, self.scorer.poles(self.weights(point)))

    def trial(self, point: Point, most: int) -> _Trial:
        weights = self.weights(point)
        poles = self.scorer.poles(weights)
        steps = self.fixed_steps or stable_steps(
            self.scorer, 1.2 * fastest_rate(self.scorer, poles)
        )
        if steps > 1.2 * most + 1 and not self.fixed_steps:
            return _Trial((math.inf, math.inf), math.inf, steps)
        excess = self._excess(weights, steps)
        while not self.fixed_steps and steps < most:
            coarse, excess = excess, self._excess(weights, 2 * steps)
            finite = np.isfinite(excess)
            if finite.any():
                close = np.abs(coarse - excess) <= 0.05 * np.abs(excess[finite]).mean()
                if close[finite].mean() > 0.9 and (finite.all() or steps > 4 * FEWEST_STEPS):
                    break
            elif steps > 50 * FEWEST_STEPS:
                break
            steps *= 2
        finite = np.isfinite(excess)
        unstable = poles.real.max() > negligible_rate(
            1e-7, np.abs(poles).max(), 1 / self.scorer.base.horizon
        )
        cost = float(excess[finite].mean()) if finite.any() else math.inf
        if margins := self.scorer.margins(weights):
            unstable = unstable or not margins.stable(weights)
            cost += abs(cost) * margins.penalty(weights)
        return _Trial((float(unstable), float((~finite).sum())), cost, steps)

    def _excess(self, weights: np.ndarray, steps: int) -> np.ndarray:
        costs = self.scorer.costs(weights, self.batch, steps)
        with np.errstate(all="ignore"):
            return costs[:, 1] - self.floor + self.scorer.running_weight * costs[:, 2]
