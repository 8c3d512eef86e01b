"""One step of the explicit method of Dormand and Prince, of order 5(4)."""

from __future__ import annotations

import numpy as np

from ..dopri import ERROR, NODES, STAGES
from .attempt import Attempt, Field


def tableau() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nodes, the matrix and the weights of the error, for all seven stages."""
    matrix = [np.pad(row, (0, 7 - len(row))) for row in ((), *STAGES)]
    return np.r_[0, NODES], np.array(matrix), np.array(ERROR)


def attempt(
    field: Field, t: np.ndarray, x: np.ndarray, rate: np.ndarray, h: np.ndarray, context: np.ndarray
) -> Attempt:
    """Try a step of length h from each row of x."""
    rates, length = np.empty((7, *x.shape)), h[:, None]
    rates[0] = rate
    for k, (node, row) in enumerate(zip(NODES, STAGES, strict=True), 1):
        new = x + length * np.einsum("k,kij->ij", row, rates[:k])
        rates[k] = field(t + node * h, new, context)

    def bends() -> tuple[np.ndarray, np.ndarray]:  # of the cubic with the rates at both ends
        return length * rate - (new - x), 2 * (new - x) - length * (rate + rates[-1])

    return Attempt(new, rates[-1], length * np.einsum("k,kij->ij", ERROR, rates), 5, bends)
