"""A linearised loop in coordinates that part its fast rates from its slow ones.

An interval Jacobian of a stiff plant may be less sure of each entry than a slow mode is fast, since
the fast terms cancel only between its rows. Rows that are combined before they are enclosed keep
that cancellation.

Theorem. With z = R x and R⁻¹ in T, the loop has the matrices [R A T, R B] and C T, and the same
eigenvalues. Floating point suggests R = Uᵀ/scale. If e = ‖I − U Uᵀ‖ < 1/2 in the maximum norm, the
inverse of Uᵀ is within 2 e max |U| of U in each entry.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pbc_symbolic._interface import ROUNDED_UP, Interval

from ..bounds.functions import join
from ..bounds.matrices import product
from ..rest.spectrum import times
from .step_matrix import Linear

#: Encloses R [A B] for a given R.
Rows = Callable[[np.ndarray], Interval]


def separated(loop: Linear, rows: Rows, scale: np.ndarray) -> Linear:
    """Return a similar loop. Each scale is a power of two."""
    n = len(loop.plant.low)
    scale = scale[:n, None]
    U = np.linalg.svd(loop.plant.middle[:, :n] * scale.T / scale)[0]
    error = (np.eye(n) - product(U, Interval(U.T))).magnitude.sum(axis=1).max() * ROUNDED_UP
    if not error < 0.5:
        return loop
    T = (Interval(U) + Interval(-2 * error, 2 * error) * np.abs(U).max()) * scale
    return Linear(*(join(times(M[:, :n], T), M[:, n:]) for M in (rows((U / scale).T), loop.law)))
