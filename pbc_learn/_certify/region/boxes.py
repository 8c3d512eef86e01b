"""Choose boxes that promise a high level. Nothing here is rigorous; the proof comes after.

The least box around the target with H_d >= level on its faces grows with the level. It is found by
pushing out each face that is too low, which fails where H_d has begun to fall: past a saddle.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from pbc_symbolic._interface import Interval

from ..bounds.energy_bounds import EnergyBounds
from ..bounds.matrices import finite, solve_free

_FAR = 100.0  # no face goes farther from the target than this many of a state's own scales
#: Or than so many times the extent of the starts' level set. A fast state holds little energy, so
#: that set reaches far beyond its own starts.
_PAST_THE_STARTS = 4.0
_STEPS = np.array([1.0, 0.4, 0.1, 2.5])


class Limit(StrEnum):
    """What keeps a level from being higher."""

    BOUNDARY = "the boundary of the box"
    DOMAIN = "the edge of the domain"
    TURN = "half a turn of an angle"
    APPROACH = "the hand-over from the approach"
    FAR = "the size of the box, which was grown no further"
    SADDLE = "a saddle or another well of H_d"
    STATIONARY = "another stationary point of H_d"
    ROUGH = "a state where H_d is undefined or not smooth"
    LAW = "a state where the law is undefined or the closed loop jumps"
    INERTIA = "a state where the inertia matrix may not be positive definite"
    LASALLE = "LaSalle's step"
    NARROW = "a well around the target that is too narrow or too flat"
    RISING = "a state where H_d does not fall"
    BOUNDS = "the bounds on the nonlinear terms"
    TIME = "the time budget"


@dataclass(frozen=True)
class Plan:
    """A box, and the lowest point that was found on each face: lower faces first."""

    box: Interval
    offsets: np.ndarray
    points: np.ndarray
    values: np.ndarray
    slopes: np.ndarray  # outward
    rising: np.ndarray

    @property
    def level(self) -> float:
        """The least value on the faces."""
        return float(self.values.min())


class Planner:
    """Grows boxes around the targets of an energy, inside a domain."""

    def __init__(
        self,
        energy_bounds: EnergyBounds,
        domain: Interval,
        scale: np.ndarray,
        floor: float,
        hessian: np.ndarray,
        angles: np.ndarray,
        needed: float,
    ) -> None:
        """``needed`` is the height of the highest start, or NaN."""
        self.energy_bounds, self.domain, self.scale, self.floor = (
            energy_bounds,
            domain,
            scale,
            floor,
        )
        size, coordinates = energy_bounds.size, energy_bounds.coordinates
        self.targets = coordinates.targets[0, :size]
        self.axis, self.side = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
        room = np.hstack([self.targets.low - domain.low, domain.high - self.targets.high])
        # The law jumps half a turn from a target, and no face across that place can be bounded.
        turn = (np.pi - 1e-6 - (self.targets.high - self.targets.low))[self.axis]
        self.turning = angles[self.axis] & (turn > 0) & (turn < room)
        room = np.where(self.turning, turn, room)
        self.room = room * (1 - 1e-9)  # H_d may be undefined on the very edge
        self.inverse = np.linalg.inv(hessian[:size, :size])
        extent = np.sqrt(2 * needed * np.diag(self.inverse))
        far = np.fmax(_FAR * np.maximum(scale, self.targets.magnitude), _PAST_THE_STARTS * extent)
        self.reach = np.where(np.isinf(room), far[self.axis], self.room)
        unit = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-12 * np.diag(hessian).max()))
        values, vectors = np.linalg.eigh(hessian / np.outer(unit, unit))
        self.metric = (
            (vectors * np.maximum(np.abs(values), 1e-9)) @ vectors.T * np.outer(unit, unit)
        )
        count = 1 if len(hessian) == 1 else 48
        self.samples = np.random.default_rng(0).random((2 * size, count, len(hessian)))
        #: States that no box may hold below its level, with their values and what is wrong there.
        self.excluded: list[tuple[np.ndarray, float, Limit]] = []
        #: States near which a face is known to be low.
        self.seeds: list[np.ndarray] = []
        #: Where the last growth was stopped by falling values.
        self.summit: np.ndarray | None = None
        self.limit = Limit.NARROW  # what ended the last growth

    def grow(self, deadline: float) -> list[Plan]:
        """Return boxes of rising level, up to the highest that can be found in time."""
        plans = self._smallest()
        ratio = 4.0
        while plans and ratio > 1.002:
            if time.monotonic() > deadline:
                self.limit = Limit.TIME
                break
            plan = self._fit(plans[-1], self.floor + ratio * (plans[-1].level - self.floor))
            if plan is not None:
                plans.append(plan)
            elif self.limit is Limit.FAR and ratio < 1.5:
                break
            else:
                ratio **= 0.5
        return plans

    def _smallest(self) -> list[Plan]:
        shape = np.sqrt(np.diag(self.inverse))[self.axis]
        largest = np.min(np.minimum(self.scale[self.axis], self.room) / shape)
        for radius in largest * 0.03 ** np.arange(1, 8):
            plan = self._faces(radius * shape, None)
            height = radius**2 / 2  # of the quadratic that H_d is near the target
            if not plan.rising.all() or not plan.level < self.floor + 2 * height:
                continue
            if fitted := self._fit(plan, self.floor + height / 2):
                return [fitted]
        self.limit = Limit.NARROW
        return []

    def _fit(self, plan: Plan, level: float) -> Plan | None:
        """Push out the faces that are below the level."""
        size, aim = self.energy_bounds.size, level + 1e-3 * (level - self.floor)
        for _ in range(60):
            low = ~(plan.values >= level)
            if self._holds_excluded(plan.box, level):
                self.limit = self.excluded[-1][2]
                return None
            if not low.any():
                return plan
            if np.isnan(plan.values).any():
                self.limit = Limit.ROUGH
                return None
            if (stopped := low & (plan.offsets >= self.reach)).any():
                self.limit = Limit.FAR if np.isinf(self.room[stopped]).all() else Limit.DOMAIN
                if self.turning[stopped].any():
                    self.limit = Limit.TURN
                return None
            if not (low & plan.rising).any():
                self.limit, self.summit = Limit.SADDLE, plan.points[plan.values.argmin()]
                return None
            # Newton's step for the root of the height, which is exact for a quadratic.
            height = np.maximum(plan.values - self.floor, 0.1 * (aim - self.floor))
            rise = 2 * (np.sqrt(height * (aim - self.floor)) - height)
            rise += np.maximum(self.floor - plan.values, 0.0)
            away = np.abs(self._away(plan.points)[np.arange(2 * size), self.axis])
            push = np.where(low & plan.rising, np.minimum(rise / plan.slopes, 0.5 * away), 0.0)
            plan = self._faces(np.minimum(plan.offsets + push, self.reach), plan)
        self.limit = Limit.BOUNDARY
        return None

    def _holds_excluded(self, box: Interval, level: float) -> bool:
        size = self.energy_bounds.size
        return any(
            value < level and ((box.low <= point[:size]) & (point[:size] <= box.high)).all()
            for point, value, _ in self.excluded
        )

    def _away(self, points: np.ndarray) -> np.ndarray:
        return points - self.energy_bounds.coordinates.target_near(points)

    def _faces(self, offsets: np.ndarray, before: Plan | None) -> Plan:
        size, index = self.energy_bounds.size, np.arange(len(offsets))
        box = Interval(self.targets.low - offsets[:size], self.targets.high + offsets[size:])
        box = box.clip(self.domain.low, self.domain.high)
        cells = faces_of(self.energy_bounds.coordinates.cell(box), size)[:, None]
        guesses = [cells.low + self.samples * (cells.high - cells.low)]
        guesses += [np.broadcast_to(seed, cells.low.shape) for seed in self.seeds]
        if before is None:
            points = np.tile(self.energy_bounds.coordinates.targets.middle, (len(index), 1))
            valleys = self.inverse[self.axis] / np.diag(self.inverse)[self.axis, None]
            points[:, :size] += valleys * (self.side * offsets)[:, None]
        else:
            growth = (offsets / before.offsets - 1)[:, None]
            points = before.points + growth * self._away(before.points)
            guesses.append(before.points[:, None])
        points, values, gradient = self._best(np.hstack([points[:, None], *guesses]), cells)
        metric = np.broadcast_to(self.metric, (len(index), *self.metric.shape))
        for _ in range(4 if len(self.metric) > 1 else 0):
            free = np.where(gradient > 0, points > cells.low[:, 0], points < cells.high[:, 0])
            step = solve_free(metric, finite(gradient), free)
            trials = points[:, None] - np.append(0.0, _STEPS)[:, None] * step[:, None]
            previous = values
            points, values, gradient = self._best(trials, cells)
            if not (previous - values > 2e-4 * np.abs(values - self.floor)).any():
                break
        away = self._away(points)
        radial = (gradient * away).sum(1) / np.abs(away[index, self.axis])
        slopes = np.maximum(radial, self.side * gradient[index, self.axis])
        return Plan(box, offsets, points, values, slopes, radial > 0)

    def _best(self, trials: np.ndarray, cells: Interval) -> tuple[np.ndarray, ...]:
        trials = np.clip(trials, cells.low, cells.high)
        found = self.energy_bounds.first_order.at(trials)
        best = np.arange(len(trials)), found["value"][..., 0].argmin(1)  # NaN counts as least
        return trials[best], found["value"][best][:, 0], found["gradient"][best]


def faces_of(cell: Interval, size: int) -> Interval:
    """Return the lower and then the upper faces of a cell across its first coordinates."""
    low, high = np.tile(cell.low, (2 * size, 1)), np.tile(cell.high, (2 * size, 1))
    axis = np.arange(size)
    high[axis, axis], low[size + axis, axis] = cell.low[0, :size], cell.high[0, :size]
    return Interval(low, high)
