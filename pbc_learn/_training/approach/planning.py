"""The swings that are worth trying on a plant, and the weights that put them on a schedule."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np

from pbc_symbolic import DesignError

from ..._controller.regional.approach import (
    REST,
    REST_GAIN,
    REST_INPUT,
    SIZES,
    SWINGS,
    TIMING,
    Shape,
)
from ..scoring.sampling import Sampler
from .motion import Motion
from .rest import SAME, Rest, Return, best_return, distance
from .search import Plan, search
from .tracking import Swing, Tracking, terms_for

#: The shares of the room at the inputs' limits, and at the states', that plans leave to feedback.
_RESERVES = ((0.08, 0.1), (0.15, 0.22), (0.3, 0.4))
#: The prices of the input, and the weights on the state limits, of the gains that are tried.
_PRICES, _CARES = (0.3, 0.03, 0.003), (0.0, 1.0)
_RAMP = 0.3  # the time in which one law fades into another, in radians of the plant's frequency
#: Returns are tried from so many starts, and as many states that are this far off the best plan.
_RETURN_STATES, _KNOCK = 12, 0.05
#: In units of the sizes, the plant is at rest within this distance, at the least.
LEAST_READY = 0.015


class Schedule(NamedTuple):
    """Weights of an approach, all but its levels, and the time at which its first swing ends."""

    weights: dict[str, np.ndarray]
    end: float


class Planning:
    """Searches for plans at once. Raises DesignError if there is none.

    Without a ``rest``, swings start from the middle of the starts, and failures go to the target.

    Attributes
    ----------
    found : list
        The best plans from the rest, and then those from the middle of the starts if that is
        elsewhere.
    """

    def __init__(
        self, motion: Motion, rest: Rest | None, sampler: Sampler, tick: Callable[[], object]
    ) -> None:
        self.motion, self.sampler, self.rest, self._tick = motion, sampler, rest, tick
        origins = [rest.x if rest else motion.start]
        if distance(motion, origins[0], motion.start) > SAME:
            origins.append(motion.start)
        self.found = list(takewhile(bool, (self._search(x, 0) for x in origins)))
        if not self.found:
            raise DesignError(
                "no motion to the target was found within the limits; widen them, or lengthen "
                "the horizon"
            )
        longest = max(plan.duration for plans in self.found for plan in plans)
        self.shape = Shape(len(self.found), terms_for(motion, longest))
        #: What the best swing costs beyond resting at the target, in the task's units.
        self.cost = abs(self.found[0][0].cost) * motion.cost_unit

    def plans(self) -> Iterator[tuple[Plan, ...]]:
        """Yield a plan for each swing: the best ones, and then those with larger reserves."""
        found = self.found
        for index in range(len(_RESERVES)):
            if index and not all(found := [self._search(each[0].x[0], index) for each in found]):
                return
            for rank in range(len(found[0])):
                yield tuple(each[min(rank, len(each) - 1)] for each in found)

    def swings(self, plans: tuple[Plan, ...]) -> Iterator[tuple[Swing, ...]]:
        """Yield the plans with gains of several strengths."""
        along = [Tracking(self.motion, plan, self.shape.terms, self.sizes) for plan in plans]
        for price, care in product(_PRICES, _CARES if "state" in self.motion.kinds else _CARES[:1]):
            yield tuple(tracking.swing(price, care) for tracking in along)

    def schedule(self, swings: tuple[Swing, ...], delay: float) -> Schedule:
        """Return the schedule that begins at once, or after a ``delay`` with the repeated swing."""
        ramp, rest = _RAMP / self.motion.frequency, self._resting
        wait = self.back.time + 2 * ramp
        from_starts = len(swings) > 1 and not delay
        launch = swings[1].end + 2 * ramp + wait if from_starts else delay
        weights = {
            SIZES: self.sizes,
            TIMING: np.array([launch, wait, wait + swings[0].end + 2 * ramp, ramp]),
            REST: self.motion.tracked(rest.x)[0],
            REST_INPUT: rest.u,
            REST_GAIN: self.back.gain.ravel(),
        }
        for name, swing in zip(SWINGS, swings, strict=False):
            if name == SWINGS[1] and delay:
                swing = swing.ending(-ramp)  # before it begins
            weights |= {f"{name}.{key}": values for key, values in swing.weights.items()}
        return Schedule(weights, swings[1].end if from_starts else delay + swings[0].end)

    @cached_property
    def sizes(self) -> np.ndarray:
        """Of the tracked quantities. Only in an angle can a start be too far out to be tracked."""
        motion = self.motion
        starts = motion.tracked(self.sampler.outermost(np.random.default_rng(0)).starts)[0]
        sizes = motion.sizes.copy()
        if joints := len(motion.point.plant.M or ()):
            sizes[joints:] = motion.frequency * sizes[:joints]
        return np.where(motion.periodic, sizes, np.maximum(sizes, 2 * np.ptp(starts, axis=0)))

    @cached_property
    def back(self) -> Return:
        """How a motion that has failed is brought to rest."""
        motion, plan, random = self.motion, self.found[0][0], self.sampler.random("return")
        on_the_way = np.linspace(len(plan.x) // 4, len(plan.x) - 1, _RETURN_STATES).astype(int)
        knocks = _KNOCK * motion.sizes * random.uniform(-1, 1, (_RETURN_STATES, motion.n))
        starts, knocked = self.sampler.extremes(_RETURN_STATES, random).starts, plan.x[on_the_way]
        return best_return(motion, self._resting, starts, knocked + knocks, self.sizes, LEAST_READY)

    def _search(self, start: np.ndarray, reserve: int) -> list[Plan]:
        margins = self.motion.margins(start, *_RESERVES[reserve])
        return search(
            self.motion, start, margins, self.sampler.random("swings", reserve), self._tick
        )

    @property
    def _resting(self) -> Rest:
        return self.rest or Rest(self.motion.target, self.motion.held)
