"""Moves a fitted H_d towards plainer ones, for as long as more of its region is proved.

With many states the proof rests on Taylor models alone. They lose most on the long, slanted
ellipsoids that have the largest true regions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._certify.decrease.radius import quick_level
from ..._closed_loop.closed_loop import ClosedLoop
from ..._controller.regional.law import root_weights, slopes_at_target
from .region_aims import energies
from .region_search import Search

#: The shares of a plainer H_d that are tried, in turn, while each is better than the last.
_SHARES = (0.2, 0.45, 0.7)
#: Then Q is doubled or halved along each entry of ∇H_d in turn, which gains up to a third. That
#: is tried where it may take in more starts, and where two proofs for each state are quick.
_CHANGES, _WITHIN_REACH, _MOST_STATES = (1.0, -0.5), 2.5, 10


def best_proved(search: Search, loop: ClosedLoop, fitted: np.ndarray) -> np.ndarray:
    """Return the best blend, scaled to a proved level of 1; or ``fitted`` if none is proved."""
    field, aims, n = search.field, search.aims, len(fitted)
    gain = -slopes_at_target(loop, "u_0")
    # A proof for a whole range of set points is slow, so the rays answer for the others.
    middle = {name: ((low + high) / 2,) * 2 for name, (low, high) in loop.target.items()}

    def judged(P: np.ndarray) -> tuple[float, np.ndarray]:
        weights = {**loop.weights, **root_weights(field.root(P))}
        if not (level := quick_level(replace(loop, target=middle, weights=weights))):
            return np.inf, P
        if loop.ranged.any():
            level = min(level, P[0, 0] / search.explored(P)[0, 0])
        if len(faces := field.limit_faces):
            level = min(level, 1 / (4 * energies(faces, np.linalg.inv(P)).max()))
        return aims.loss(P / level, 0)[0], P / level

    def normalised(P: np.ndarray) -> np.ndarray:
        return P / energies(aims.starts, P).mean()

    states, inputs = (
        _mean_square(rows, aims.moments) for rows in (field.basis, gain @ field.basis)
    )
    plain, regulator = map(search.lyapunov.solve, (np.eye(n), states + inputs))
    (least, best), fallback = judged(fitted), judged(regulator)
    if min(least, fallback[0]) == np.inf:
        return fitted
    for other in (plain, regulator):
        start = normalised(best)
        for share in _SHARES:
            loss, P = judged((1 - share) * start + share * normalised(other))
            if loss > least:
                break
            least, best = loss, P
    if fallback[0] < least:
        least, best = fallback

    starts = energies(aims.starts, best)
    if n <= _MOST_STATES and ((starts > 1) & (starts < _WITHIN_REACH)).any():
        for state in field.inverse.T:
            Q, slope = search.lyapunov.right_side(best), best @ state
            along = np.outer(slope, slope) / (slope @ np.linalg.solve(Q, slope))
            for change in _CHANGES:
                loss, P = judged(search.lyapunov.solve(Q + change * along))
                if loss < least:
                    least, best = loss, P
                    break
    return best


def _mean_square(rows: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the form that averages the squares of some quantities, each over its own spread."""
    squares = np.einsum("ri,ri->r", rows @ moments, rows)
    return rows.T / np.where(squares > 0, squares, np.inf) @ rows / len(rows)
