"""Covers the uncertain parameters and the set points with cells, each of which has one basin."""

from __future__ import annotations

import time
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import Interval

from ..arrival.inside import halves, narrowed
from ..rest.equilibria import Rest
from .basin import Basin, Basins
from .shapes import Shape

#: A cell's ball is that of its centre, shrunk by so many steps. A cell that needs more is halved.
_SHRINKINGS = (0, 1, 2, 3)
_RESHAPE_EVERY = 2  # halvings; in between, a cell takes the ball of the one that it came from
_TRIAL_CELLS = (1 / 8, 1 / 64)  # the half-widths on which two kinds of ball are compared
_MOST_CELLS, _NARROWEST = 4096, 2.0**-16


class Part(NamedTuple):
    """A cell of the unit cube of θ, whose volume is 2 to the minus ``depth``."""

    cell: Interval
    depth: int
    basin: Basin


class NoBasin(Exception):
    """No basin is proved at a point of the unit cube of θ."""

    def __init__(self, point: np.ndarray) -> None:
        self.point = point


class Cover:
    """Finds basins on the unit cube that has a side for each θ with a range."""

    def __init__(self, basins: Basins) -> None:
        self.basins, self.equilibria = basins, basins.equilibria
        self._ranges = basins.problem.coordinates.ranges
        self._varies = self._ranges.low < self._ranges.high
        self.sides = int(self._varies.sum())

    def held(self, cell: Interval) -> Interval:
        """Enclose θ on a cell of the cube."""
        ends, (low, high) = self._ranges, np.zeros((2, len(self._varies)))
        low[self._varies], high[self._varies] = cell.low, cell.high
        found = ends.low + (Interval(ends.high) - ends.low) * Interval(low, high)
        return found.clip(ends.low, ends.high)

    def rest(self, cell: Interval, near: Rest | None = None) -> Rest | None:
        """Enclose the equilibria on a cell of the cube."""
        return self.equilibria.enclosed(self.held(cell), near and near.centre)

    def at(self, point: np.ndarray, near: Rest | None = None) -> Basin:
        """Return the basin for one point of the cube, or raise `NoBasin`."""
        rest = self.rest(Interval(point), near)
        if rest is not None:
            for kind in (self._by_time_scale, not self._by_time_scale):
                if shape := self.basins.largest(rest, kind):
                    return Basin(rest, shape)
        raise NoBasin(point)

    @cached_property
    def _by_time_scale(self) -> bool:
        """Whether a ball for each time scale needs fewer cells than one ball, or else is larger."""
        middle = np.full(self.sides, 0.5)
        if not (rest := self.rest(Interval(middle))):
            return False
        if not (several := self.basins.largest(rest, by_time_scale=True)):
            return False
        if not (single := self.basins.largest(rest, by_time_scale=False)):
            return True
        cells = (self.rest(Interval(middle - half, middle + half), rest) for half in _TRIAL_CELLS)
        trial = next(filter(None, cells), rest)

        def cost(shape: Shape) -> tuple[float, float]:
            load = self._load(trial, shape.shrunk(_SHRINKINGS[-1]))
            return max(load, 1.0), float(np.linalg.slogdet(shape.R)[1])

        return cost(several) < cost(single)

    def parts(self, deadline: float) -> list[Part] | None:
        """Return a partition of the cube, or None if the time runs out. It may raise `NoBasin`."""
        whole = Interval(np.zeros(self.sides), np.ones(self.sides))
        # The newest cell comes first, which soonest finds a θ that has no basin.
        waiting: list[tuple[Interval, int, Basin | None]] = [(whole, 0, None)]
        parts = []
        while waiting:
            if time.monotonic() > deadline:
                return None
            cell, depth, central = waiting.pop()
            if central is None or not depth % _RESHAPE_EVERY:
                central = self.at(cell.middle, central and central.rest)
            near, shape = central
            rest, shapes = self.rest(cell, near), [*map(shape.shrunk, _SHRINKINGS)]
            choices = (choice for shrunk in shapes for choice in shrunk.thinner())
            fitting = (s for s in choices if rest and self.basins.tried(rest, s)[0])
            if rest and (found := next(fitting, None)):
                parts.append(Part(cell, depth, Basin(rest, found)))
                continue
            narrow = (cell.high - cell.low).min(initial=1) < _NARROWEST
            if narrow or not self.sides or len(parts) + len(waiting) > _MOST_CELLS:
                raise NoBasin(cell.middle)
            smaller = narrowed(cell[None])
            loads = [self._load(self.rest(smaller[i], near), shapes[-1]) for i in range(self.sides)]
            both = halves(cell[None], self._load(rest, shapes[-1]) - np.array([loads]))
            waiting += [(both[i], depth + 1, central) for i in range(2)]
        return parts

    def _load(self, rest: Rest | None, shape: Shape) -> float:
        if rest is None:
            return np.inf
        return min(self.basins.tried(rest, choice)[1] for choice in shape.thinner())
