"""Find and prove the largest region {x in box: H_d(x) < level}."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pbc_symbolic._interface import Interval

from ..._closed_loop.angles import periodic_states
from ..bounds.branch_and_bound import TOLERANCE, Outcome, Search
from ..bounds.energy_bounds import EnergyBounds
from .boxes import Limit, Plan, Planner, faces_of
from .conditions import failures
from .reduction import Reduction


@dataclass(frozen=True)
class Region:
    """What was proved on a box; it is empty if the level is not above the target's energy."""

    box: Interval
    level: float
    limit: Limit
    obstacle: np.ndarray | None = None  # where, in the coordinates of the reduction


class RegionFinder:
    """Proposes boxes and proves them, small ones first, so that it can be stopped at any time."""

    def __init__(self, reduction: Reduction, hessian: np.ndarray, deadline: float) -> None:
        self.reduction, self.energy_bounds, self.setting = (
            reduction,
            reduction.energy_bounds,
            reduction.setting,
        )
        self.coordinates = self.energy_bounds.coordinates
        self.floor = float(reduction.floor.high)
        self.search = Search(self.floor, deadline, self.energy_bounds.batch)
        domain = self.setting.domain[reduction.positions]
        system = self.setting.loop.system
        angles = np.isin(reduction.positions, np.flatnonzero(periodic_states(system)))
        scale = self._scale()
        self.planner = Planner(
            self.energy_bounds, domain, scale, self.floor, hessian, angles, self.needed
        )
        self.obstacles: list[np.ndarray] = []
        #: Why the last proof got no further.
        self.limit = Limit.NARROW
        #: Whether the clock cut anything short. If not, the result is the same in every run.
        self.hurried = False
        self._clear: Interval | None = None  # a cell with no stationary point but the target

    @cached_property
    def needed(self) -> float:
        """The height above the target of the highest start; NaN if there are none."""
        heights = self.setting.energy(np.vstack(self.setting.sampled_starts)) - self.floor
        return float(heights[heights > 0].max()) if (heights > 0).any() else np.nan

    def _scale(self) -> np.ndarray:
        """Return a length for each state that is natural to the problem."""
        positions, starts = self.reduction.positions, self.setting.starts
        targets = self.coordinates.targets[0, : len(positions)]
        width = (self.setting.domain.high - self.setting.domain.low)[positions]
        scale = np.where(np.isfinite(width), width, np.maximum(targets.magnitude, 1.0))
        if starts is None:
            return scale
        spread = (starts[positions] - targets).magnitude
        return np.where(spread > 1e-9 * targets.magnitude, spread, scale)

    def largest(self) -> Region | None:
        """Return the best region that is proved by the deadline."""
        best = None
        for _ in range(6):
            left = self.search.deadline - time.monotonic()
            plans = self.planner.grow(time.monotonic() + left / 2)
            self.hurried |= self.planner.limit is Limit.TIME
            for plan, aim in self._stages(plans):
                if best is not None and self._reaches(best.level, aim):
                    continue
                region = self.prove(plan, aim)
                self.limit = region.limit
                if region.level > (self.floor if best is None else best.level):
                    best = region
                if not self._reaches(region.level, aim):
                    break
            else:
                break
            if region.obstacle is None or region.limit == Limit.TIME:
                break
            self._avoid(region)
        self.hurried |= time.monotonic() > self.search.deadline
        if self.planner.summit is not None:
            self.obstacles.append(self.planner.summit)
        return best and replace(best, limit=self.limit)

    def _reaches(self, level: float, planned: float) -> bool:
        return level >= planned - 3 * TOLERANCE * (planned - self.floor)

    def _stages(self, plans: list[Plan]) -> list[tuple[Plan, float]]:
        """Return the boxes to prove in turn, each with the level to aim for."""
        if not plans:
            return []
        heights = np.array([plan.level - self.floor for plan in plans])
        last = (1 - TOLERANCE / 2) * heights[-1]
        if self.planner.limit is Limit.FAR:
            # Nothing is in the way, so there is no largest level: stop well past the starts.
            scale = self.planner.scale[self.planner.axis]
            near = [(plan.offsets <= 10 * scale).all() for plan in plans]
            enough = heights[near].max(initial=0) if np.isnan(self.needed) else 1.5 * self.needed
            last = min(last, enough)
        first = last if np.isnan(self.needed) else min(last, 1.02 * self.needed)
        if self.energy_bounds.size < 3:
            return [
                (plans[i], plans[i].level)
                for i in np.unique(np.searchsorted(heights, [first, last]))
            ]
        # A box with room to spare has a boundary that is much quicker to prove.
        wanted = [first / 64, first]
        roomy = zip(np.searchsorted(heights, 1.5 * np.array(wanted)), wanted, strict=True)
        stages = [(plans[i], self.floor + height) for i, height in roomy if i < len(plans)]
        final = plans[np.searchsorted(heights, last)]
        return [*stages, (final, final.level)]

    def _avoid(self, region: Region) -> None:
        """Tell the planner what it overlooked. A smaller box may allow a higher level."""
        point = region.obstacle
        assert point is not None
        self.planner.seeds.append(point)
        if region.limit != Limit.BOUNDARY:
            self.obstacles.append(point)
            nearer = point - 0.002 * (point - self.coordinates.target_near(point))
            self.planner.excluded.append((nearer, region.level, region.limit))

    def prove(self, plan: Plan, aim: float) -> Region:
        """Return the highest level that can be proved on a planned box, up to the aim."""
        cell = self.coordinates.cell(plan.box)
        level = aim - TOLERANCE * (aim - self.floor)
        region = Region(self.setting.domain, level, self.planner.limit)
        for limit, step in (
            (Limit.INERTIA, self._inertia),
            (Limit.BOUNDARY, self._boundary),
            (Limit.LAW, self._law),
            (Limit.STATIONARY, self._stationary),
        ):
            outcome = step(cell, region.level)
            if self._reaches(outcome.level, aim):
                region = replace(region, level=outcome.level)
            elif outcome.level < region.level:
                if limit is Limit.STATIONARY and outcome.rough:
                    limit = Limit.ROUGH
                limit = limit if outcome.finished else Limit.TIME
                region = Region(region.box, outcome.level, limit, outcome.obstacle)
            if not region.level > self.floor:
                return region
        return self._with_momenta(cell, region)

    def _inertia(self, cell: Interval, level: float) -> Outcome:
        inertia = self.reduction.inertia
        if inertia is None:
            return Outcome(level)
        # It must hold on the whole box: where M is indefinite, H_d falls below any level.
        examine = failures(inertia.holds, inertia.involved, self.energy_bounds.bound)
        outcome = self.search.lowest(cell, examine, None, np.inf)
        return replace(outcome, level=level if outcome.level == np.inf else -np.inf)

    def _boundary(self, cell: Interval, level: float) -> Outcome:
        return self._least(self.energy_bounds, faces_of(cell, self.energy_bounds.size), level)

    def _least(self, energy_bounds: EnergyBounds, cells: Interval, level: float) -> Outcome:
        return self.search.lowest(
            cells, energy_bounds.bound, lambda at: (at, energy_bounds.at(at)), level
        )

    def _law(self, cell: Interval, level: float) -> Outcome:
        reduction = self.reduction
        examine = failures(
            lambda cells: reduction.law.holds(reduction.with_any_momenta(cells)),
            reduction.law.involved[reduction.columns],
            self.energy_bounds.bound,
        )
        return self.search.lowest(cell, examine, None, level)

    def _stationary(self, cell: Interval, level: float) -> Outcome:
        energy_bounds, clear = self.energy_bounds, self._clear
        if clear is not None and ((clear.low <= cell.low) & (cell.high <= clear.high)).all():
            return Outcome(level)
        outcome = self.search.lowest(
            cell,
            energy_bounds.stationary,
            lambda at: energy_bounds.stationary_near(at, cell),
            level,
        )
        if outcome.everywhere:
            self._clear = cell
        return outcome

    def _with_momenta(self, cell: Interval, region: Region) -> Region:
        """Add the momenta to the box, and lower the level if the domain leaves too little room."""
        reduction, domain = self.reduction, self.setting.domain
        low, high = domain.low.copy(), domain.high.copy()
        positions, momenta = reduction.positions, reduction.momenta
        low[positions], high[positions] = (
            cell.low[0, : len(positions)],
            cell.high[0, : len(positions)],
        )
        if not momenta:
            return replace(region, box=Interval(low, high))
        bounds = reduction.momentum_bounds(cell, region.level)
        if not np.isfinite(bounds).all():
            return Region(domain, -np.inf, Limit.INERTIA)
        room = np.minimum(-low, high)[momenta]
        for index in np.flatnonzero(bounds > room).tolist():
            outcome = self._least(reduction.at_momentum(index, room[index]), cell, region.level)
            if outcome.level < region.level:
                limit = Limit.DOMAIN if outcome.finished else Limit.TIME
                region = Region(domain, outcome.level, limit)
        if region.level > self.floor:
            bounds = np.fmin(bounds, reduction.momentum_bounds(cell, region.level))
        low[momenta], high[momenta] = (
            np.maximum(low[momenta], -bounds),
            np.minimum(high[momenta], bounds),
        )
        return replace(region, box=Interval(low, high))
