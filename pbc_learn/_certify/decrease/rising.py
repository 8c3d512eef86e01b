"""Search for the states nearest to the target at which H_d does not fall. It proves nothing.

They tell the proof where to stop, and they are its counterexamples. The search is an evolution: it
keeps the best points, and tries others around them. It reads no clock.
"""

from __future__ import annotations

import numpy as np

from ..bounds.functions import Function
from .ellipsoid import Ellipsoid

_POINTS, _KEPT = 1024, 32  # in each round
_ROUNDS, _ROUNDS_PER_STATE, _MOST_ROUNDS = 8, 4, 48
_SMALLEST_START = 1e-3  # of the unit ball
_SMALLEST = 1e-7  # nearer to the target, rounding could pass for a rise
_SHORTEST_STEP = 3e-3  # relative to |z|


class RisingStates:
    """Points are z, followed by the set points."""

    def __init__(self, ellipsoid: Ellipsoid) -> None:
        self.ellipsoid, self.size = ellipsoid, len(ellipsoid.T)
        self._coordinates = ellipsoid.field.coordinates
        self._decrease = Function(self._coordinates, value=[ellipsoid.field.decrease])

    def states(self, points: np.ndarray) -> np.ndarray:
        """Return points with x in place of z."""
        states = self._coordinates.target_near(points)
        states[:, : self.size] += points[:, : self.size] @ self.ellipsoid.T.T
        return states

    def radii(self, points: np.ndarray) -> np.ndarray:
        """Return each |z|."""
        return np.asarray(np.linalg.norm(points[:, : self.size], axis=1))

    def ranks(self, points: np.ndarray) -> np.ndarray:
        """Return |z| where H_d does not fall, and elsewhere 2 plus its relative decay."""
        z, radii = points[:, : self.size], self.radii(points)
        decrease = self._decrease.at(self.states(points))["value"][:, 0]
        relative = decrease / (self.ellipsoid.rate * (z**2 @ self.ellipsoid.weights))
        ranks = np.where(decrease > 0, 2 + relative, radii)
        return np.where((radii > _SMALLEST) & (radii <= 1), ranks, np.inf)

    def search(self) -> np.ndarray:
        """Return rising points in the unit ball, the nearest to the target first."""
        random, n, ranges = np.random.default_rng(0), self.size, self._coordinates.ranges
        kept, found = np.empty((0, n + len(ranges.low))), []
        for _ in range(min(_ROUNDS + _ROUNDS_PER_STATE * n, _MOST_ROUNDS)):
            # Half the directions favour the slow modes, where the decay has least to spare.
            slowness = self.ellipsoid.weights ** (-0.5 * random.integers(0, 2, (_POINTS, 1)))
            z = random.normal(size=(_POINTS, n)) * slowness
            z /= np.linalg.norm(z, axis=1, keepdims=True)
            shares = random.uniform(-0.1, 1.1, (_POINTS, len(ranges.low))).clip(0, 1)
            set_points = ranges.low + shares * (ranges.high - ranges.low)
            points = np.c_[z * _SMALLEST_START ** (random.random((_POINTS, 1)) ** 2), set_points]
            if len(kept):
                fresh = _POINTS // 4
                points[fresh:] = self._varied(kept, points[fresh:], z[fresh:], random)
            points = np.vstack([kept, points])
            ranks = self.ranks(points)
            best = np.argsort(ranks)[:_KEPT]
            kept = points[best]
            found.append(kept[ranks[best] <= 1][:2])
        return np.vstack(found[::-1])

    def _varied(
        self, kept: np.ndarray, fresh: np.ndarray, noise: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        parents = kept[random.integers(len(kept), size=len(fresh))]
        steps = np.exp(random.uniform(np.log(_SHORTEST_STEP), 0, (len(fresh), 1)))
        radii = self.radii(parents)[:, None]
        z = parents[:, : self.size] + steps * radii * noise
        wanted = np.minimum(radii * np.exp(steps * random.uniform(-0.3, 0.1, steps.shape)), 1)
        z *= wanted / np.linalg.norm(z, axis=1, keepdims=True)
        return np.c_[z, (parents + steps * (fresh - parents))[:, self.size :]]
