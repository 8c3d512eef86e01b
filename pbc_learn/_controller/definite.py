"""Matrices that are positive definite for any weights."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pbc_symbolic._interface import ONE, ZERO, Node, constant, dot, product, transpose


def shear_count(size: int, full: bool) -> int:
    """Return the number of entries below the diagonal that are trained."""
    return size * (size - 1) // 2 if full else 0


def definite(
    scale: np.ndarray, gains: Sequence[Node], shears: Sequence[Node], floor: float = 0.0
) -> list[list[Node]]:
    """Return C (floor I + Σ gain_i v_i v_iᵀ) Cᵀ, where C Cᵀ = scale.

    The unit vectors v_i point along the columns of a unit lower triangle of shears, which reaches
    every positive definite matrix. Without shears the matrix in the middle is diagonal.
    """
    size, below = len(gains), iter(shears)
    columns = [
        [ONE if i == j else next(below, ZERO) if i > j else ZERO for i in range(size)]
        for j in range(size)
    ]
    shares = [gain / dot(v, v) for gain, v in zip(gains, columns, strict=True)]
    C = [[constant(entry) for entry in row] for row in np.linalg.cholesky(scale)]
    rows = product(C, transpose(columns))
    weighted = [[entry * share for entry, share in zip(row, shares, strict=True)] for row in rows]
    return [
        [
            dot(weighted[min(i, j)], rows[max(i, j)]) + floor * scale[min(i, j), max(i, j)]
            for j in range(size)
        ]
        for i in range(size)
    ]
