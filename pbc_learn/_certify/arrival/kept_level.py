"""The part of the region on which the state limits hold.

Theorem. H_d does not rise in the region, so no motion leaves {x in box: H_d < c} for any c up to
its level. If the limits hold on that set, a motion that enters it keeps them for ever.

Premises. `converges` is proved on the region. For a regional law, `ellipsoid_of` proves that such a
set lies in a ball of its coordinates. Such a law may rest beside its target, and H_d then falls
only outside a tiny ball (`equilibrium`), so no level is returned whose set does not hold that ball.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from pbc_symbolic._interface import ROUNDED_UP, Interval, dot, substitute, variables

from ..bounds.branch_and_bound import Findings, Search
from ..compiled.function import AffineFunction
from ..decrease.ellipsoid import Ellipsoid, NoRegion, ellipsoid_of
from ..decrease.equilibrium import NEAR
from ..decrease.field import Field
from .inside import narrowed, worst
from .problem import Problem

_BISECTIONS = 30
_SET_POINT_CELLS = 64
#: With more coordinates, boxes do not improve on the ball of a regional law in seconds.
_MOST_BOX_COORDINATES = 4
#: A search ends when twice the time, from this on, has raised the level by less than this factor.
_FIRST_LOOK, _WORTHWHILE = 0.2, 1.05


def kept_level(problem: Problem, floor: float, level: float, deadline: float) -> float:
    """Return a level, at most the region's, below which the limits hold; ``floor`` is the least."""
    if not problem.limits:
        return level
    found = lowest = floor
    if problem.loop.regional:
        try:
            ellipsoid = ellipsoid_of(Field(problem.loop, problem.targets))
        except NoRegion:
            return floor
        found = _on_balls(problem, ellipsoid, level)
        lowest = ellipsoid.level(NEAR * min(1.0, ellipsoid.task_radius))
    few = len(problem.coordinates.variables) <= _MOST_BOX_COORDINATES
    if found < level and (few or found <= floor):
        limits = problem.function([guard.excess for guard in problem.limits])
        energy, cell = (
            problem.function([problem.setting.H_d]),
            problem.coordinates.cell(problem.box),
        )
        found = max(found, lowest_breach(limits, energy, cell, floor, level, deadline))
    return min(found, level) if found >= min(lowest, level) else floor


def _on_balls(problem: Problem, ellipsoid: Ellipsoid, level: float) -> float:
    """Bisect on the radius. Affine arithmetic on a ball is exact for a linear limit."""
    coordinates = problem.coordinates
    n, count = len(coordinates.states), len(coordinates.set_points)
    z = variables("ball", n)
    rows = zip(coordinates.states, coordinates.target, ellipsoid.T.tolist(), strict=True)
    states = {x: target + dot(z, row) for x, target, row in rows}
    excess = substitute([guard.excess for guard in problem.limits], states)
    limits = AffineFunction([*z, *coordinates.set_points], excess, problem.weights)

    pieces, ends = int(_SET_POINT_CELLS ** (1 / count)) if count else 1, coordinates.ranges
    edges = np.linspace(ends.low, ends.high, pieces + 1)
    places = (np.array(place, dtype=int) for place in np.ndindex(*[pieces] * count))
    cells = [Interval(edges[k, range(count)], edges[k + 1, range(count)]) for k in places]

    def holds(radius: float, cell: Interval) -> bool:
        widths = np.r_[np.full(n, radius), (cell - cell.middle).magnitude]
        found = limits.around(np.r_[np.zeros(n), cell.middle], np.diag(widths), ball=n)
        return bool((found.range.high < 0).all())

    low, high = 0.0, float(np.sqrt(level / ellipsoid.height)) * ROUNDED_UP**2
    for step in range(_BISECTIONS):
        radius = (low + high) / 2 if step else high
        low, high = (radius, high) if all(holds(radius, c) for c in cells) else (low, radius)
        if low == high:
            break
    return ellipsoid.level(low)


def lowest_breach(
    limits: AffineFunction,
    energy: AffineFunction,
    cell: Interval,
    floor: float,
    level: float,
    deadline: float,
) -> float:
    """Bound from below the least energy of a state in a cell that breaks a limit, up to a level."""

    def lowest(cells: Interval) -> np.ndarray:
        return np.nan_to_num(energy.on(cells).low[:, 0], nan=-np.inf, neginf=-np.inf)

    def share(gains: np.ndarray) -> np.ndarray:
        return np.nan_to_num(gains / gains.max(axis=1, keepdims=True)).clip(0, 1)

    def examine(cells: Interval, goal: float) -> Findings:
        excess, bound, smaller = worst(limits, cells), lowest(cells), narrowed(cells)
        shape = cells.low.shape
        gains = share(excess[:, None] - worst(limits, smaller).reshape(shape))
        gains += share(lowest(smaller).reshape(shape) - bound[:, None])
        widths = cells.high - cells.low
        sensitivity = np.where(widths > 0, (gains + 1e-9) / widths, 0.0)
        return Findings(np.where(excess < 0, np.inf, bound), sensitivity, np.isinf(excess))

    def probe(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = points[worst(limits, Interval(points)) >= 0]
        return points, lowest(Interval(points))

    search = Search(floor, deadline, 256, _stalled(floor))
    return search.lowest(cell, examine, probe, level).level


def _stalled(floor: float) -> Callable[[float], bool]:
    start, seconds, earlier = time.monotonic(), _FIRST_LOOK, 0.0

    def enough(level: float) -> bool:
        nonlocal seconds, earlier
        if time.monotonic() - start < seconds:
            return False
        slow = 0 < level - floor < _WORTHWHILE * earlier
        seconds, earlier = 2 * seconds, level - floor
        return slow

    return enough
