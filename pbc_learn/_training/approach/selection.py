"""Picks the swing, its gains and its levels, by how the whole closed loop does with them."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._closed_loop.closed_loop import APPROACH_LEVEL
from ..._controller.regional.approach import CATCH, READY
from .planning import LEAST_READY, Planning
from .tracking import Swing
from .trials import Named, Trial, Trials

_log = logging.getLogger("pbc")

#: The shares of a return's time for which the first swing may wait, so that the starts gather.
_DELAYS = (0.1, 0.25, 0.5, 1.0)
#: The region's level is about 1. The approach ends at the highest of these that costs little.
_LEVELS = 0.9 * 0.25 ** np.arange(4)
#: A more robust swing is worth the first share of a swing's cost, a larger region the second.
_ROBUSTNESS, _REGION = 0.004, 0.015
#: If the first swing misses every start, that counts as so many swings more; if any, as so many.
_ALL_MISSED, _ANY_MISSED = 5.0, 0.1
_READY = LEAST_READY * 2.0 ** np.arange(5)


@dataclass(frozen=True)
class _Candidate:
    swings: tuple[Swing, ...]
    weights: Named
    end: float
    trial: Trial


class Selection:
    """``regulator`` holds the weights of the regional law. ``history`` lists the costs seen."""

    def __init__(self, planning: Planning, trials: Trials, regulator: Named) -> None:
        self.planning, self.trials, self.history = planning, trials, list[float]()
        catch = trials.catch_level(regulator)
        self._levels = _LEVELS * min(1, catch / _LEVELS[0])
        levels = {CATCH: catch, APPROACH_LEVEL: self._levels[-1], READY: LEAST_READY}
        self._weights = {**regulator, **{name: np.full(1, v) for name, v in levels.items()}}

    def weights(self, tick: Callable[[], object]) -> Named:
        """Return all weights of the law."""
        best = self._best(tick)
        weights, planning = self._widest_region(best), self.planning
        ready = self.trials.launch_radius(
            weights, planning.found[0][0].x[0], best.swings[0].end, _READY
        )
        return {**weights, READY: np.full(1, ready)}

    def _best(self, tick: Callable[[], object]) -> _Candidate:
        """Leave more and more to the feedback, until a swing that begins at once loses no start."""
        planning, tried = self.planning, list[_Candidate]()
        for plans in planning.plans():
            at_once = [self._tried(swings, 0.0) for swings in planning.swings(plans)]
            tried += at_once
            tick()
            if any(candidate.trial.flawless for candidate in at_once):
                break
            swings = self._chosen(at_once).swings
            for share in _DELAYS if planning.rest else ():
                tried.append(self._tried(swings, share * planning.back.time))
                if tried[-1].trial.flawless:
                    break
        return self._chosen(tried)

    def _tried(self, swings: tuple[Swing, ...], delay: float) -> _Candidate:
        schedule = self.planning.schedule(swings, delay)
        weights = {**self._weights, **schedule.weights}
        trial = self.trials.run(weights, schedule.end)
        self.history.append(trial.cost)
        _log.debug("a swing from t = %.3g to %.3g: %s", delay, schedule.end, trial)
        return _Candidate(swings, weights, schedule.end, trial)

    def _chosen(self, candidates: list[_Candidate]) -> _Candidate:
        """Return the most robust of those that keep the limits best and then cost the least."""
        fewest, unit = min(c.trial.broken for c in candidates), self.planning.cost

        def price(candidate: _Candidate) -> float:
            missed = candidate.trial.missed
            return candidate.trial.cost + unit * (_ALL_MISSED * missed + _ANY_MISSED * bool(missed))

        safe = sorted((c for c in candidates if c.trial.broken == fewest), key=price)
        cheap = [c for c in safe if price(c) <= price(safe[0]) + _ROBUSTNESS * unit]
        return min(cheap, key=lambda candidate: candidate.trial.missed_wider)

    def _widest_region(self, best: _Candidate) -> Named:
        """Hand over as early as the cost allows, since the proved region ends where that is."""
        for level in self._levels[:-1]:
            weights = {**best.weights, APPROACH_LEVEL: np.full(1, level)}
            trial, before = self.trials.run(weights, best.end), best.trial
            _log.debug("a hand-over at H_d = %.3g: %s", level, trial)
            as_safe = trial.broken <= before.broken and trial.missed <= before.missed
            if as_safe and trial.cost <= before.cost + _REGION * self.planning.cost:
                return weights
        return best.weights
