"""Chooses H_d = |root e|²/2 for a given gain, so that the region in which it falls is large."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._closed_loop.closed_loop import ClosedLoop
from ..._controller.regional.operating_point import OperatingPoint
from .region_field import Field
from .region_search import Lyapunov, Search

#: H_d must keep this share of its linear rate, to leave the proof some room.
_MARGIN = 0.05
#: In balanced units, every state is given this share of the starts' spread.
_LEAST_SPREAD = 0.03
_ROUNDS = 24


@dataclass(frozen=True)
class FittedRegion:
    """An H_d for a gain. Its level is an estimate from samples, and not a proof.

    Attributes
    ----------
    root : array, shape (n, n)
        Upper triangular, in the model's units, and scaled so that the expected level is about 1.
    reach : float
        The expected level over the mean H_d of the starts.
    """

    root: np.ndarray
    reach: float


def fit_region(
    point: OperatingPoint, loop: ClosedLoop, A: np.ndarray, visited: np.ndarray, seed: int
) -> FittedRegion:
    """Return the H_d whose region holds the most starts, or else reaches far along their motions.

    Parameters
    ----------
    loop : ClosedLoop
        The regional loop, with the gain in its weights.
    A : array, shape (n, n)
        The Hurwitz Jacobian of its field at the middle target.
    visited : array, shape (count, n)
        Offsets from the target along its motions.
    """
    sizes, n = point.sizes[0], len(A)
    starts = point.start_offsets if point.start_offsets.any() else np.diag(sizes)
    visited = np.vstack([starts, visited[np.isfinite(visited).all(axis=1)]])
    moments = (starts / sizes).T @ (starts / sizes) / len(starts)
    moments += _LEAST_SPREAD**2 * np.trace(moments) / n * np.eye(n)
    gramian = Lyapunov(point.balanced(A)[0]).solve(moments, adjoint=True)
    field = Field(point, loop, A, np.linalg.cholesky(gramian))
    search = Search(field, starts @ field.inverse.T, visited @ field.inverse.T, _MARGIN, seed)
    with np.errstate(all="ignore"):
        P = search.grow(search.lyapunov.solve(np.eye(n)), _ROUNDS)
    root = np.linalg.qr(np.linalg.cholesky(P).T @ field.inverse, mode="r")
    return FittedRegion(root * np.sign(np.diag(root))[:, None], 1 / search.energies(P).mean())
