"""Best-first branch and bound: the least energy among the states that spoil a proof."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import Interval

#: The search ends this near to the true answer, as a share of its height above the target.
TOLERANCE = 0.005
_NARROWEST = 1e-11  # of the first cells; nothing is gained by halving further
_NARROWEST_ROUGH = 1e-3  # of cells with a jump, a kink or an undefined value


class Findings(NamedTuple):
    """What is known of each cell of a batch."""

    bound: np.ndarray  # below the energy of its bad states; inf if it has none
    sensitivity: np.ndarray  # how much each coordinate matters, per unit of length; NaN: most
    rough: np.ndarray  # halving is unlikely to help


#: Examines cells. It need not clear those whose energy is above the level that it is given.
Examine = Callable[[Interval, float], Findings]
#: Looks for bad states near some points, and returns them with their energies. Only a hint.
Probe = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Outcome:
    """No bad state has an energy below ``level``."""

    level: float
    obstacle: np.ndarray | None = None  # a state that keeps the level from being higher
    rough: bool = False  # the obstacle is a cell that halving does not help
    finished: bool = True
    everywhere: bool = False  # there is no bad state at all


@dataclass(frozen=True)
class Search:
    """Settings that the searches of one proof share."""

    floor: float  # the energy of the target
    deadline: float  # by time.monotonic
    batch: int = 1024
    enough: Callable[[float], bool] | None = None  # is told the level so far, and may end a search

    def lowest(
        self, cells: Interval, examine: Examine, probe: Probe | None, goal: float
    ) -> Outcome:
        """Raise a lower bound on the energy of the bad states in the cells, up to the goal."""
        extent = cells.high.max(0) - cells.low.min(0)
        extent = np.where(extent > 0, extent, 1.0)
        size = len(extent)
        # A row holds a cell's low and high corners, its widths as they matter, and its bound.
        pool = np.empty((0, 3 * size + 1))
        inherited = np.full(len(cells.low), -np.inf)
        obstacle, rough, rounds = None, False, 0
        everywhere = True
        while True:
            found = examine(cells, goal)
            bound = np.fmax(found.bound, inherited)
            widths = (cells.high - cells.low) / extent
            scores = widths * _emphasis(found.sensitivity * extent)
            stuck = widths.max(1) <= np.where(found.rough, _NARROWEST_ROUGH, _NARROWEST)
            hints = [(cells.middle[stuck], bound[stuck], found.rough[stuck].any())]
            if probe is not None and rounds % 3 == 1 and (bound < goal).any():
                first = np.argsort(bound)[:24]
                hints.append((*probe(cells.middle[first[bound[first] < goal]]), np.False_))
            for points, values, is_rough in hints:
                if len(values) and (aim := self._just_below(np.min(values))) < goal:
                    goal, obstacle, rough = aim, points[np.argmin(values)], bool(is_rough)
            pool = np.vstack([pool, np.column_stack([cells.low, cells.high, scores, bound])])
            still_open = pool[:, -1] < goal
            everywhere &= bool(np.isposinf(pool[~still_open, -1]).all())
            pool = pool[still_open]
            if not len(pool):
                return Outcome(float(goal), obstacle, rough, everywhere=everywhere)
            level = float(pool[:, -1].min())
            if time.monotonic() > self.deadline or (self.enough and self.enough(level)):
                return Outcome(level, obstacle, finished=False)
            chosen, pool = _take_lowest(pool, self.batch // 2)
            chosen = _halve(chosen)
            while 2 * len(chosen) <= self.batch // 8:  # fewer cells take no less time
                chosen = _halve(chosen)
            cells, inherited = Interval(chosen[:, :size], chosen[:, size : 2 * size]), chosen[:, -1]
            rounds += 1

    def _just_below(self, value: float) -> float:
        return value - TOLERANCE * abs(value - self.floor)


def _emphasis(sensitivity: np.ndarray) -> np.ndarray:
    """Weigh the coordinates, within limits, so that each is halved in the end."""
    share = sensitivity / np.fmax.reduce(sensitivity, axis=1, keepdims=True)
    share = np.where(sensitivity == 0, 0.0, share)
    return np.where(np.isfinite(share), np.maximum(share, 1 / 64), 1.0)


def _take_lowest(pool: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    if len(pool) <= count:
        return pool, pool[:0]
    bound = pool[:, -1]
    unbounded = np.flatnonzero(bound == -np.inf)
    # Among cells with no bound the newest come first, which reaches an undefined point soonest.
    first = unbounded[-count:] if len(unbounded) > count else np.argpartition(bound, count)[:count]
    return pool[first], np.delete(pool, first, axis=0)


def _halve(rows: np.ndarray) -> np.ndarray:
    size = rows.shape[1] // 3
    index, axis = np.arange(len(rows)), rows[:, 2 * size : -1].argmax(1)
    middle = Interval(rows[index, axis], rows[index, size + axis]).middle
    lower = rows.copy()
    lower[index, 2 * size + axis] /= 2
    upper = lower.copy()
    lower[index, size + axis] = upper[index, axis] = middle
    return np.vstack([lower, upper])
