"""Encloses the equilibrium of x' = f(x, θ) for a whole cell of parameters and set points θ.

Theorem. Write θ = θ_c + δ ε with ε in [−1, 1], and x = c + G ε + y. Let f be continuous for
|y| ≤ w, and let y − Y f lie strictly inside |y| ≤ w there, for some matrix Y. Then Y is regular,
and by Brouwer's theorem f has a zero in that image, for each θ of the cell (Krawczyk's test).

Floating point only suggests c, G and Y. It finds c by following the equilibrium from the target,
as the parameters move from their nominal values to θ_c.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import ROUNDED_UP, Interval

from ..arrival.problem import Problem
from ..bounds.matrices import centred, product
from ..bounds.structure import jumps
from ..compiled.function import AffineFunction, Linearisation
from ..compiled.multiples import with_shared_products
from .switches import Resolved

#: Shares of a coordinate's scale: the radius on which a slope is taken, the step at which Newton's
#: method has settled, the longest move of one stage, and the least width of an enclosure.
_PROBE, _SETTLED, _LONGEST_MOVE, _THINNEST = 1e-9, 1e-9, 0.25, 1e-13
_MOST_BLUR = 1e-2  # of a scale; near a singular Jacobian, rounding could excuse any step
_NEWTON_STEPS, _INFLATIONS, _INFLATION = 10, 10, 1.3
_SHORTEST_STAGE, _MOST_STAGES = 2.0**-12, 200  # of the way from the nominal parameters
#: Only a stage this short may cross a singular Jacobian. A longer one has jumped to another branch.
_CROSSING_STAGE = 2.0**-10


class Rest(NamedTuple):
    """Equilibria in centre + G ε ± width. The centre and G go on with the rows of θ."""

    centre: np.ndarray
    G: np.ndarray
    width: np.ndarray

    def around(self, function: AffineFunction) -> Linearisation:
        """Bound a function of the states and θ on the set."""
        box = np.eye(len(self.centre), len(self.width)) * self.width
        return function.around(self.centre, np.hstack([self.G, box]))

    @property
    def box(self) -> Interval:
        """A box around the set."""
        radius = np.abs(self.G).sum(axis=1)
        radius[: len(self.width)] += self.width
        return Interval(self.centre) + Interval(-radius, radius) * ROUNDED_UP


class Equilibria:
    """The equilibria of a rate that does not read t, which continue the target."""

    def __init__(self, problem: Problem, rate: Resolved) -> None:
        self.problem, self.rate, self.n = problem, with_shared_products(rate.nodes), len(rate.nodes)
        self.scale = problem.scale[:-1]
        #: Where these are negative, the rate is the loop's, and is continuous in the state.
        self.conditions = [jumps(self.rate, problem.setting.x) - 0.5, *rate.conditions]
        self.is_global = not rate.conditions  # the rate is the loop's at every state
        self._function = problem.function([*self.rate, *self.conditions])

    def target(self, held: np.ndarray) -> np.ndarray:
        """Return the target for some θ, followed by θ."""
        point = Interval(np.r_[np.zeros(self.n), held][None])
        return self.problem.coordinates.target_of(point).middle[0]

    def shown(self, point: np.ndarray) -> list[float]:
        """Return a state, which is followed by θ, so that rounding errors read as 0."""
        return np.where(np.abs(point) > _SETTLED * self.scale, point, 0.0).tolist()

    def jumps_at(self, point: np.ndarray) -> bool:
        """Tell whether the rate may jump at a state, which is followed by θ."""
        return bool(self._probed(point).range.high[self.n] > 0)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Return about the Jacobian in the states and θ."""
        return self._probed(point).slopes[: self.n]

    def followed(self, held: np.ndarray, start: np.ndarray | None = None) -> np.ndarray | None:
        """Return the equilibrium for θ, followed by θ, or None if it is lost on the way there."""
        point = self._solved(self.target(self.problem.nominal(held)) if start is None else start)
        left, stage = 1.0, 1.0
        for _ in range(_MOST_STAGES):
            if point is None or not left or stage < _SHORTEST_STAGE:
                break
            share = min(stage / left, 1.0)
            moved = held + (1 - share) * (point[self.n :] - held)
            found = self._solved(np.r_[point[: self.n], moved])
            if found is not None and self._is_next(point, found, stage < _CROSSING_STAGE):
                point, left, stage = found, left * (1 - share), 2 * stage
            else:
                stage /= 2
        return None if left else point

    def enclosed(self, cell: Interval, start: np.ndarray | None = None) -> Rest | None:
        """Return a set that is proved to hold an equilibrium for each θ of a cell, or None."""
        n, (held, radius) = self.n, centred(cell)
        if (centre := self.followed(held, start)) is None:
            return None
        slopes, radius = self.slopes(centre), np.maximum(radius, _THINNEST * self.scale[n:])
        Y = np.linalg.inv(slopes[:, :n])
        G = np.vstack([-Y @ slopes[:, n:], np.eye(len(held))]) * radius
        width = _THINNEST * self.scale[:n]
        for _ in range(_INFLATIONS):
            found = Rest(centre, G, width).around(self._function)
            if not (found.range.high[n:] < 0).all() or np.isnan(found.range.low).any():
                return None
            moved = product(Y, Interval(np.c_[found.value[:n], found.slopes[:n]]))
            left = product(G.T, Interval(moved.low[:, 1:].T, moved.high[:, 1:].T)).magnitude
            noise = product(Y, Interval(found.noise[:n])).magnitude.sum(axis=1)
            needed = moved.magnitude[:, 0] + left.sum(axis=0) + noise + np.abs(Y) @ found.error[:n]
            needed = (needed + (np.eye(n) - moved[:, 1 : n + 1]).magnitude @ width) * ROUNDED_UP
            if (needed < width).all():
                return Rest(centre, G, needed)
            width = _INFLATION * np.maximum(needed, width / _INFLATION)
        return None

    def _probed(self, point: np.ndarray) -> Linearisation:
        return self._function.around(point, np.diag(_PROBE * self.scale))

    def _solved(self, point: np.ndarray) -> np.ndarray | None:
        n, point = self.n, point.copy()
        for _ in range(_NEWTON_STEPS):
            found = self._probed(point)
            if np.isnan(found.range.low).any():
                return None
            try:
                Y = np.linalg.inv(found.slopes[:n, :n])
            except np.linalg.LinAlgError:
                return None
            point[:n] -= (step := Y @ found.value[:n])
            settled = _SETTLED * np.maximum(self.scale[:n], np.abs(point[:n]))
            # In a stiff loop, the rounding of the fast terms moves the slow modes by more.
            blur = np.minimum(np.abs(Y) @ found.error[:n], _MOST_BLUR * self.scale[:n])
            if (np.abs(step) < np.maximum(settled, blur)).all():
                return point
        return None

    def _is_next(self, point: np.ndarray, found: np.ndarray, may_cross: bool) -> bool:
        """Tell whether an equilibrium is near another, so that it seems to continue it."""
        signs = {np.linalg.slogdet(self.slopes(at)[:, : self.n])[0] for at in (point, found)}
        if len(signs) > 1 and not may_cross:
            return False
        sizes = np.maximum(self.scale, np.abs(point - self.target(point[self.n :])))
        return bool((np.abs(found - point) <= _LONGEST_MOVE * sizes)[: self.n].all())
