"""Scales a matrix, so that its units do not matter."""

from __future__ import annotations

import numpy as np


def equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return factors for the rows and the columns that bring the entries nearest to 1."""
    n, m = matrix.shape
    (i, j), unit = np.nonzero(matrix), np.eye(n + m)
    logs = np.linalg.lstsq(unit[i] + unit[n + j], -np.log(np.abs(matrix[i, j])), rcond=None)[0]
    return np.exp(logs[:n]), np.exp(logs[n:])
