"""Looks for mistakes in a matrix at a few states. Samples refute, and never prove."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Mapping

import numpy as np
import sympy as sp

from ..._errors import ModelError
from ..._expressions.builder import Builder

Values = Mapping[sp.Symbol, sp.Expr]
Domain = Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]
_SAMPLES = 4


def _samples(A: sp.MatrixBase, values: Values, domain: Domain) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a description of a state and the matrix there, wherever it is defined."""
    generator = random.Random(0)
    symbols = A.free_symbols
    states = [x for x in domain if x in symbols]
    for _ in range(_SAMPLES if states else 1):
        point = {}
        for x in states:
            low, high = map(float, domain[x])
            if math.isinf(low):
                low = min(high - 2, -1)
            if math.isinf(high):
                high = max(low + 2, 1)
            point[x] = sp.Float(low + (high - low) * generator.uniform(0.02, 0.98), 30)
        numbers = {s: values[s].evalf(30) for s in symbols if s in values} | point
        matrix, builder = np.zeros(A.shape), Builder()
        try:
            for index, entry in A.todok().items():
                matrix[index] = float(builder.substitute(entry, numbers))
        except (ModelError, TypeError):
            continue
        place = ", ".join(f"{x} = {float(value):.4g}" for x, value in point.items())
        yield place and f" at {place}", matrix


def indefinite_at(A: sp.MatrixBase, values: Values, domain: Domain) -> str | None:
    """Return where a symmetric matrix is found not to be positive definite: " at q = 1" or ""."""
    for place, matrix in _samples(A, values, domain):
        diagonal = np.diag(matrix)
        if (diagonal <= 0).any():
            return place
        scale = 1 / np.sqrt(diagonal)  # so that units do not matter
        if np.linalg.eigvalsh(scale[:, None] * matrix * scale)[0] < 1e-14:
            return place
    return None


def aperiodic_in(
    part: sp.Expr | sp.MatrixBase, angle: sp.Symbol, values: Values, domain: Domain
) -> bool:
    """Tell whether a turn is found to change a matrix, or a scalar by more than a constant."""
    if not part.has(angle):
        return False
    column = sp.Matrix(list(part) if isinstance(part, sp.MatrixBase) else [part])
    both = column.row_join(column.xreplace({angle: angle + 2 * sp.pi}))
    found = np.array([matrix for _, matrix in _samples(both, values, domain)])
    if not len(found):
        return False
    change = found[..., 1] - found[..., 0]
    if not isinstance(part, sp.MatrixBase):
        change = change - change[0]
    return bool((np.abs(change) > 1e-9 * np.abs(found).max(axis=(0, 2))).any())


def unequal_pair(
    A: sp.MatrixBase, sign: int, values: Values, domain: Domain
) -> tuple[int, int] | None:
    """Return a position at which A is found to differ from ``sign`` times its transpose."""
    if sign * A.T == A:
        return None
    for _, matrix in _samples(A, values, domain):
        differs = ~np.isclose(matrix, sign * matrix.T, rtol=1e-13, atol=0)
        if differs.any():
            i, j = np.argwhere(differs)[0]
            return int(i), int(j)
    return None
