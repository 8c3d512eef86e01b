"""Tries the whole closed loop under an approach's weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pbc_symbolic._interface import Program, evaluate

from ..._controller.regional.approach import (
    BLEND,
    CATCH,
    SIZES,
    TIMING,
    turn_heights,
    without_approach,
)
from ..regional.gains import RegionalScorer
from ..scoring.sampling import Sample, Sampler
from .motion import Motion

Named = Mapping[str, np.ndarray]

_STARTS, _LOOKS, _TOLERANCE = 48, 150, 1e-5
#: Starts so many times as far from the middle tell which of two swings is the more robust.
_WIDER = 3.0
#: The levels at which the catch is tried, where the region's is about 1, and states on each.
_LEVELS, _ON_A_LEVEL = 2.0 ** np.arange(-8, 17), 24
_ROOM = 1.5  # a launch is tried from so many times as far as it will be allowed
#: A catch is followed for so many radians of the plant's frequency.
_CATCH_TIME = 10.0
#: Motions keep this share of the room at each state limit, for the starts that are not tried.
_CLEARANCE = 0.02


@dataclass(frozen=True)
class Trial:
    """Shares of the starts that break a limit, and that a first swing misses; and the cost."""

    broken: float
    missed: float
    missed_wider: float
    cost: float

    @property
    def flawless(self) -> bool:
        return not (self.broken or self.missed)


class Trials:
    """Accurate solves of one law, from the same starts for any weights."""

    def __init__(
        self, scorer: RegionalScorer, motion: Motion, sampler: Sampler, P: np.ndarray
    ) -> None:
        self.scorer, self.motion, self.sampler, self.P = scorer, motion, sampler, P
        random = sampler.random("approach trials")
        drawn, outermost = sampler.draw(_STARTS, random), sampler.outermost(random)
        wider = replace(drawn, starts=motion.start + _WIDER * (drawn.starts - motion.start))
        rows = np.unique(outermost.table(), axis=0, return_index=True)[1]
        self.sample = drawn + wider + outermost[np.sort(rows)[: 2 * _STARTS]]
        self._own = np.r_[:_STARTS, 2 * _STARTS : len(self.sample)]

    def run(self, named: Named, end: float) -> Trial:
        """Follow the starts until a first swing ends at this time, and over the horizon."""
        scorer, sample = self.scorer, self.sample
        weights, horizon = scorer.layout.join(named), scorer.base.horizon
        times = np.union1d(np.linspace(0, end, _LOOKS), [horizon])
        states = self._solved(weights, sample, times)
        at_horizon = states[np.searchsorted(times, horizon), :_STARTS]
        terminal = scorer.terminal(weights, at_horizon[:, :-1], sample[:_STARTS])[:, 0]
        cost = np.mean(terminal + scorer.running_weight * at_horizon[:, -1])
        missed = ~(self._energies(states[-1], sample) < named[CATCH])
        return Trial(
            float(self._broken(states)[self._own].mean()),
            float(missed[self._own].mean()),
            float(missed[_STARTS : 2 * _STARTS].mean()),
            float(np.nan_to_num(cost, nan=np.inf)),
        )

    def catch_level(self, named: Named) -> float:
        """Return a level of H_d from which the regulator alone brings sampled states in."""
        motion, scorer, random = self.motion, self.scorer, self.sampler.random("catch")
        sample = self.sampler.nominal(self.sampler.draw(len(_LEVELS) * _ON_A_LEVEL, random))
        levels, n = np.repeat(_LEVELS, _ON_A_LEVEL), motion.n
        rays = random.normal(size=(len(sample), n))
        rays *= (2 * levels[:, None]) ** 0.5 / np.linalg.norm(rays, axis=1, keepdims=True)
        offsets = np.linalg.solve(np.linalg.cholesky(self.P[:n, :n]).T, rays.T).T
        sample = replace(sample, starts=sample.targets + offsets)
        # The law is continuous only if the catch has faded out half a turn from the target.
        heights = Program({}, {"c": turn_heights(scorer.law.program, motion.point)})
        highest = 2 * min(evaluate(heights, named)["c"] if motion.periodic.any() else [np.inf])
        weights, good = scorer.layout.join(without_approach(named)), _LEVELS[0]
        times = np.linspace(0, _CATCH_TIME / motion.frequency, _LOOKS // 3)
        for level in _LEVELS[highest > _LEVELS]:
            states = self._solved(weights, some := sample[levels == level], times)
            if self._broken(states).any() or not (self._energies(states[-1], some) < level).all():
                break
            good = level
        else:
            good = min(2 * good, highest)
        return min(good, 0.98 * highest / BLEND)

    def launch_radius(self, named: Named, rest: np.ndarray, end: float, radii: np.ndarray) -> float:
        """Return a distance from the rest from which a swing of this length works, with room."""
        motion, random = self.motion, self.sampler.random("launch")
        sample, weights = self.sampler.draw(_STARTS, random), self.scorer.layout.join(named)
        rays = random.normal(size=(_STARTS, motion.n))
        rays *= named[SIZES] / np.linalg.norm(rays, axis=1, keepdims=True)
        rays = np.linalg.solve(motion.tracked(rest)[1], rays.T).T
        launch, _, period, ramp = named[TIMING]
        times = launch + period + np.linspace(-ramp, end, _LOOKS)
        for good, radius in pairwise(radii.tolist()):
            some = replace(sample, starts=rest + _ROOM * radius * rays)
            states = self._solved(weights, some, times)
            caught = self._energies(states[-1], some) < named[CATCH]
            if self._broken(states).any() or not caught.all():
                return good
        return float(radii[-1])

    def _solved(self, weights: np.ndarray, sample: Sample, times: np.ndarray) -> np.ndarray:
        sizes = np.r_[self.motion.sizes, np.inf]
        return self.scorer.solve(weights, sample, times, sizes, _TOLERANCE).states

    def _energies(self, states: np.ndarray, sample: Sample) -> np.ndarray:
        """Return H_d, with the integrators taken as zero."""
        e, n = self.scorer.offset(states, sample), self.motion.n
        return np.einsum("ki,ij,kj->k", e, self.P[:n, :n], e) / 2

    def _broken(self, states: np.ndarray) -> np.ndarray:
        """Tell which motions come too near a state limit that they start within."""
        motion = self.motion
        with np.errstate(all="ignore"):
            excess = motion.excess(states[..., : motion.n], motion.held)[
                ..., motion.kinds == "state"
            ]
        rest = motion.excess(motion.target, motion.held)[motion.kinds == "state"]
        allowed = np.maximum(_CLEARANCE * rest, excess[0] / 2)
        return ((excess > allowed + _TOLERANCE) & (excess[0] <= 0)).any(axis=(0, 2))
