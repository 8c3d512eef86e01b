"""Proves on which side of the unit circle the eigenvalues of an interval matrix lie.

Theorem (Stein). Let P be symmetric, and P − ΦᵀPΦ ≻ 0. Then Φ has as many eigenvalues outside the
unit circle as P has negative ones, and none on it. So P ≻ 0 proves stability. If instead
r²P − ΦᵀPΦ ≻ 0 for some r ≥ 1 and P has a negative direction, an eigenvalue exceeds r in size.

Floating point only suggests P. The exponential is enclosed by its series, with a bound on the
tail, and by repeated squaring.
"""

from __future__ import annotations

import math
import warnings

import numpy as np
from scipy.linalg import matrix_balance, solve_discrete_lyapunov

from pbc_symbolic._interface import ROUNDED_UP, Interval

from ..bounds.matrices import centred, definite, product, raised

_TERMS = 24  # of the series of a matrix of norm 1/2 or less, whose tail is then below _TAIL
_TAIL = 1e-32
_MOST_BALANCING = 2.0**24  # a row that is nearly zero would ask for any factor


def times(A: Interval, B: Interval) -> Interval:
    """Enclose the product of two interval matrices."""
    middle, radius = centred(A)
    spread = raised(radius @ B.magnitude, middle.shape[1])
    return product(middle, B) + Interval(-spread, spread)


def exponential(A: Interval) -> Interval:
    """Enclose exp(A) for every member of a bounded interval matrix."""
    sizes = _balancing(A)
    A = A * (sizes / sizes[:, None])
    norm = A.magnitude.sum(axis=1).max() * ROUNDED_UP
    squarings, identity = max(math.frexp(norm)[1] + 1, 0), np.eye(len(sizes))
    A, series = A * 2.0**-squarings, Interval(identity)
    for k in range(_TERMS, 0, -1):
        series = identity + times(A, series) / float(k)
    series += Interval(-_TAIL, _TAIL)
    for _ in range(squarings):
        series = times(series, series)
    return series * (sizes[:, None] / sizes)


def spectral_radius(matrix: np.ndarray) -> float:
    """Return about the largest size of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


@np.errstate(all="ignore")
def is_stable(step: Interval) -> bool | None:
    """Return True if every member is proved to be stable, False if none is, and else None."""
    if not np.isfinite(step.magnitude).all():
        return None
    sizes = _balancing(step)
    step = step * (sizes / sizes[:, None])
    moduli = np.abs(np.linalg.eigvals(step.middle))
    # A circle in the outermost gap keeps the equation for P well posed.
    inner = max(moduli[moduli < math.sqrt(moduli.max())].max(initial=1), 1)
    r = 1.0 if moduli.max() < 1 else math.sqrt(inner * moduli.max())
    step = step / r
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            P = solve_discrete_lyapunov(step.middle.T, np.eye(len(sizes)))
        P = (P + P.T) / 2
        lowest = np.linalg.eigh(P)[1][:, :1]
    except (np.linalg.LinAlgError, ValueError):
        return None
    if not definite((P - times(Interval(step.low.T, step.high.T), product(P, step)))[None])[0]:
        return None
    if r == 1 and definite(Interval(P)[None])[0]:
        return True
    return False if product(lowest.T, product(P, Interval(lowest))).high[0, 0] < 0 else None


def _balancing(A: Interval) -> np.ndarray:
    """Return powers of two for a similarity that evens out the rows and the columns."""
    size = A.magnitude
    np.fill_diagonal(size, 0)
    sizes = matrix_balance(size, permute=False, separate=True)[1][0]
    return np.asarray(sizes.clip(1 / _MOST_BALANCING, _MOST_BALANCING))
