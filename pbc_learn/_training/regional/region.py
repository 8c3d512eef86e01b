"""Chooses H_d = |root e|²/2 for a given gain, so that the region in which it falls is large."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._closed_loop.closed_loop import ClosedLoop
from ..._controller.regional.operating_point import OperatingPoint
from .region_aims import Aims, energies
from .region_field import Field
from .region_lyapunov import Lyapunov
from .region_proved import best_proved
from .region_search import Search

#: In balanced units, every state is given this share of the starts' spread.
_LEAST_SPREAD = 0.03
#: No axis of the coordinates is shorter than this share of the longest, so that they invert well.
_SHORTEST_AXIS = 1e-7
#: Up to so many states, branch and bound proves nearly all of the true level in seconds.
_FEW_STATES = 4
#: With more, Taylor models prove about this share of it.
_TAYLOR_SHARE = 0.25
_FALLBACK_REACH = 1e-14  # where nothing is known of the level, any other gain is preferred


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
    point: OperatingPoint,
    loop: ClosedLoop,
    A: np.ndarray,
    visited: np.ndarray,
    seed: int,
    sizes: np.ndarray | None = None,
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
    sizes : array, shape (n,)
        The unit of each state, which a loop with integrators must give.
    """
    sizes = point.sizes[0] if sizes is None else sizes
    starts = loop.with_memory(point.start_offsets) if point.start_offsets.any() else np.diag(sizes)
    few = len(A) <= _FEW_STATES
    with np.errstate(all="ignore"):
        field = Field(point, loop, A, _spread(A * sizes / sizes[:, None], starts / sizes), sizes)
        aims = Aims(starts @ field.inverse.T, visited @ field.inverse.T)
        search = Search(field, aims, 1 if few else _TAYLOR_SHARE, seed)
        try:
            P = search.grow() if few else best_proved(search, loop, search.grow())
            root = field.root(P)
        except np.linalg.LinAlgError:  # a mode decays so slowly that rounding hides it
            P = np.eye(len(A)) / (_FALLBACK_REACH * energies(aims.starts, np.eye(len(A))).mean())
            root = field.root(P)
    return FittedRegion(root, float(1 / energies(aims.starts, P).mean()))


def _spread(A: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return coordinates in which the linear motions spread evenly, and |z|² falls along them."""
    n, moments = len(A), starts.T @ starts / len(starts)
    moments += _LEAST_SPREAD**2 * np.trace(moments) / n * np.eye(n)
    squares, axes = np.linalg.eigh(Lyapunov(A).solve(moments, adjoint=True))
    return axes * np.sqrt(np.maximum(squares, _SHORTEST_AXIS**2 * squares[-1])) @ axes.T
