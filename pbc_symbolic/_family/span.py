"""Test numerically whether a vector lies in a span, allowing for a point's rounded decimals.

A state is an equilibrium where the drift lies in the span of g, and a family makes it stationary
where ∇H_0 lies in the span of the gradients of z.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from .._program.backends.numpy_backend import evaluate
from .._program.node import Node
from .._program.program import Program

_MOST_ROUNDING = 2e-3  # 3.14 passes for pi, but 3.1 does not
_STEP = 1e-5  # of central differences, relative to each state's scale


def rounding(value: sp.Expr) -> float:
    """Return how far a decimal may lie from the number meant. One of a single digit is exact."""
    if not value.is_Rational or 10**400 % value.q:
        return 0.0
    digits, size = significant_digits(value), abs(float(value))
    if digits < 2:
        return 0.0
    return min(10.0 ** (math.floor(math.log10(size)) + 1 - digits), _MOST_ROUNDING * size)


def significant_digits(value: sp.Expr) -> int:
    """Return how many digits a number has, up to the 15 that a float holds."""
    return len(f"{abs(float(value)):.14e}".split("e")[0].replace(".", "").rstrip("0"))


@dataclass(frozen=True)
class Remainder:
    """What is left of a vector v(x) after the combination C(x) c that is best at one point.

    Attributes
    ----------
    inside : bool
        Whether it is zero at the point, up to rounding.
    across : ndarray
        Columns that span the directions N with Cᵀ N = 0.
    slope : ndarray
        The derivative of v − C c.
    """

    inside: bool
    across: np.ndarray
    slope: np.ndarray


def remainders(
    x: Sequence[Node],
    vector: Sequence[Node],
    columns: Sequence[Sequence[Node]],
    points: np.ndarray,
    slack: np.ndarray,
    scale: np.ndarray,
) -> list[Remainder]:
    """Return the remainder at each point, whose entries may be off by ``slack``."""
    n = len(x)
    program = Program({"x": x}, {"v": vector, "C": [entry for c in columns for entry in c]})
    steps = np.diag(_STEP * scale)
    values = evaluate(program, x=points[:, None] + np.vstack([np.zeros(n), steps, -steps]))
    spans = values["C"].reshape(len(points), 2 * n + 1, len(columns), n)
    found = []
    for v, C in zip(values["v"], spans, strict=True):
        if not (np.isfinite(v[0]).all() and np.isfinite(C[0]).all()):
            found.append(Remainder(False, np.eye(n), np.zeros((n, n))))
            continue
        pivots, across = kernel(C[0])
        rest = v - np.linalg.lstsq(C[0][:, pivots].T, v[0][pivots], rcond=None)[0] @ C
        slope = np.nan_to_num((rest[1 : n + 1] - rest[n + 1 :]).T / (2 * _STEP * scale))
        noise = 1e-9 * np.abs(across.T) @ (np.abs(v[0]) + np.abs(slope) @ scale)
        allowed = np.abs(across.T @ slope) @ slack + noise
        found.append(Remainder(bool(np.all(np.abs(across.T @ v[0]) <= allowed)), across, slope))
    return found


def kernel(rows: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Return the pivot columns of a matrix, and columns that span its kernel.

    Elimination judges each entry against the terms that formed it, so units do not matter.
    """
    rows, size = rows.astype(float), np.abs(rows).astype(float)
    pivots: dict[int, int] = {}
    for i in range(len(rows)):
        rows[i, np.abs(rows[i]) <= 1e-11 * size[i]] = 0
        j = int(np.abs(rows[i]).argmax())
        if rows[i, j]:
            pivots[j] = i
            size[i], rows[i] = size[i] / abs(rows[i, j]), rows[i] / rows[i, j]
            factors = np.where(np.arange(len(rows)) == i, 0, rows[:, j])[:, None]
            rows, size = rows - factors * rows[i], size + np.abs(factors) * size[i]
    free = [j for j in range(rows.shape[1]) if j not in pivots]
    basis = np.eye(rows.shape[1])[:, free]
    for j, i in pivots.items():
        basis[j] = -rows[i, free]
    return list(pivots), basis
