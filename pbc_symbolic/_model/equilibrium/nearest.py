"""Finds the equilibrium nearest to a target that is none, by walking along the equilibria."""

from __future__ import annotations

import numpy as np

from .search import Search

_SEEDS = 24  # guesses, each of which is first led to any equilibrium
_WALKS = 3  # from the best of those
_STEPS = 40
_REACHES = np.array([4, 1, 1 / 4, 1 / 16])  # of a step, relative to the one before
_ARRIVED = 1e-7  # the length of a step, relative to the scale
_AT_REST = 1e-10  # the residual of the plant's equations, on the same scale
_TANGENT = 1e-8  # a singular value of those equations that counts as 0


def nearest_root(search: Search) -> np.ndarray | None:
    """Return the equilibrium in the domain whose quantities are nearest to the given ones."""
    equations, values, count = search.equations, search.values, search.count
    weights = equations.balanced(equations.linearised(search.guess, values)[1])[1][count:]

    def settled(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return equilibria near the points, and how far each misses the given values."""
        z = equations.newton(points, values, plant_only=True)
        r, J = equations.linearised(z, values)
        at_rest = np.abs(r * equations.balanced(J)[1])[:, :count].max(axis=1) < _AT_REST
        inside = [search.outside_domain(point) is None for point in z]
        miss = np.linalg.norm(r[:, count:] * weights, axis=1)
        return z, np.where(at_rest & inside & np.isfinite(miss), miss, np.inf)

    def direction(z: np.ndarray) -> np.ndarray:
        """Return the Gauss-Newton step along the equilibria, relative to the scale."""
        r, J = equations.linearised(z, values)
        plant = (J * equations.balanced(J)[1][:, None] * search.scale)[:count]
        _, singular, axes = np.linalg.svd(plant)
        tangents = axes[np.count_nonzero(singular > _TANGENT) :].T
        slopes = (J[count:] * weights[:, None] * search.scale) @ tangents
        return -tangents @ np.linalg.lstsq(slopes, r[count:] * weights, rcond=_TANGENT)[0]

    def walk(z: np.ndarray, miss: float) -> tuple[np.ndarray, float]:
        reach = 1.0
        for _ in range(_STEPS):
            step = direction(z)
            if min(length := float(np.linalg.norm(step)), reach) < _ARRIVED:
                break
            lengths = np.minimum(reach * _REACHES, length * _REACHES / _REACHES[0])
            trials, misses = settled(z + lengths[:, None] * step / length * search.scale)
            if misses[best := misses.argmin()] < miss:
                z, miss, reach = trials[best], misses[best], lengths[best]
            else:
                reach = lengths[-1] * _REACHES[-1]
        return z, miss

    seeds, misses = settled(np.vstack([search.centre, search.guesses(vary_fixed=True)[:_SEEDS]]))
    order = [i for i in np.argsort(misses, kind="stable")[:_WALKS] if np.isfinite(misses[i])]
    if not order:
        return None
    z = min((walk(seeds[i], misses[i]) for i in order), key=lambda end: end[1])[0]
    return np.where(np.abs(z) < _ARRIVED * search.scale, 0.0, z)
