"""One step of the explicit method of Dormand and Prince, of order 5(4)."""

from __future__ import annotations

import numpy as np

from .attempt import Attempt, Field

_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


def tableau() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nodes, the matrix and the weights of the error, for all seven stages."""
    matrix = [np.pad(row, (0, 7 - len(row))) for row in ((), *_STAGES)]
    return np.r_[0, _NODES], np.array(matrix), np.array(_ERROR)


def attempt(
    field: Field, t: np.ndarray, x: np.ndarray, rate: np.ndarray, h: np.ndarray, context: np.ndarray
) -> Attempt:
    """Try a step of length h from each row of x."""
    rates, length = np.empty((7, *x.shape)), h[:, None]
    rates[0] = rate
    for k, (node, row) in enumerate(zip(_NODES, _STAGES, strict=True), 1):
        new = x + length * np.einsum("k,kij->ij", row, rates[:k])
        rates[k] = field(t + node * h, new, context)

    def bends() -> tuple[np.ndarray, np.ndarray]:  # of the cubic with the rates at both ends
        return length * rate - (new - x), 2 * (new - x) - length * (rate + rates[-1])

    return Attempt(new, rates[-1], length * np.einsum("k,kij->ij", _ERROR, rates), 5, bends)
