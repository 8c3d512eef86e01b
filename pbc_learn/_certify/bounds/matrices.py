"""Rigorous tests on batches of small interval matrices, of shape (batch, rows, columns).

Floating-point linear algebra only suggests directions and preconditioners here. What is concluded
from them is bounded afterwards, rounding included, so a poor suggestion costs only a proof.
"""

from __future__ import annotations

import numpy as np

from pbc_symbolic._interface import EPS, TINY, Interval


def centred(a: Interval) -> tuple[np.ndarray, np.ndarray]:
    """Return a centre, and a radius around it that holds the interval."""
    middle = a.middle
    return middle, np.maximum(a.high - middle, middle - a.low) * (1 + 2 * EPS)


def raised(total: np.ndarray, terms: int) -> np.ndarray:
    """Bound from above a computed sum of this many products that are not negative."""
    return total * (1 + (terms + 4) * EPS) + TINY


def product(Y: np.ndarray, A: Interval) -> Interval:
    """Enclose Y A, for a matrix of floats Y."""
    middle, radius = centred(A)
    terms = Y.shape[-1]
    radius = raised(np.abs(Y) @ (radius + (terms + 2) * EPS * np.abs(middle)), terms)
    return Interval(Y @ middle) + Interval(-radius, radius)


def finite(a: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """Replace NaN and infinities, which LAPACK rejects."""
    return np.where(np.isfinite(a), a, otherwise)


def minorant(A: Interval, scale: np.ndarray | None = None) -> np.ndarray:
    """Return a matrix of floats that is ⪯ every member of a symmetric interval matrix."""
    middle, radius = centred(A)
    if scale is not None:  # 2 |x_i x_j| <= x_i² s_i / s_j + x_j² s_j / s_i
        radius = radius * (scale[:, :, None] / scale[:, None, :])
    index = np.arange(middle.shape[-1])
    lowered = Interval(middle[:, index, index]) - raised(radius.sum(-1), len(index))
    middle[:, index, index] = lowered.low
    return middle


def definite(A: Interval) -> np.ndarray:
    """Tell where every member of a symmetric interval matrix is positive definite."""
    size = A.low.shape[-1]
    index = np.arange(size)
    rest = minorant(A, np.sqrt(A.low[:, index, index]))
    # Cholesky's method factors a matrix within (size + 1) EPS sqrt(a_ii a_jj) of the given one.
    rest[:, index, index] *= 1 - 4 * size * (size + 1) * EPS
    positive = np.isfinite(rest).all((1, 2))
    for _ in range(size):
        positive &= rest[:, 0, 0] > TINY**0.5
        column = rest[:, 1:, 0] / np.sqrt(rest[:, :1, 0])
        rest = rest[:, 1:, 1:] - column[:, :, None] * column[:, None, :]
    return positive


def full_rank(A: Interval, scale: np.ndarray) -> np.ndarray:
    """Tell where every member has independent columns; ``scale`` sizes the vector it acts on."""
    A = A * scale
    middle, radius = centred(A)
    weight = finite(1 / (radius + 1e-6 * A.magnitude).sum(-1, keepdims=True))
    weight[A.magnitude.max(-1) < TINY**0.5] = 0.0
    Y = np.linalg.pinv(finite(middle * weight)) * weight.swapaxes(1, 2)
    size = middle.shape[-1]
    error = (np.eye(size) - product(Y, A)).magnitude
    # A positive vector that |I - Y A| shrinks puts its spectral radius below one.
    vector = np.ones((len(error), size, 1))
    for _ in range(8):
        vector = 1 + error @ vector
    return np.asarray((raised(error @ vector, size) < vector).all((1, 2)))


def excludes_zero(value: Interval, jacobian: Interval, radius: np.ndarray) -> np.ndarray:
    """Tell where a map has no zero on a cell, from its value at the centre and its Jacobian."""
    middle, spread = centred(jacobian)
    linear = middle * radius[:, None, :]
    error = (spread @ radius[:, :, None])[..., 0]
    size = np.abs(linear).sum(-1) + error + np.abs(value.middle)
    weight = finite(1 / size)
    # The direction v with the largest v·value against the variation of v·map on the cell.
    linear, error = finite(linear * weight[:, :, None]), finite(error * weight)
    gram = linear @ linear.swapaxes(1, 2) + (error**2 + 1e-13)[:, None, :] * np.eye(size.shape[1])
    v = np.linalg.solve(gram, finite(value.middle * weight)[:, :, None])
    v = v.swapaxes(1, 2) * weight[:, None, :]
    variation = product(v, jacobian).magnitude @ radius[:, :, None]
    along = product(v, value[:, :, None]).low > raised(variation, radius.shape[1])
    variation = raised(jacobian.magnitude @ radius[:, :, None], radius.shape[1])
    return along[:, 0, 0] | (abs(value).low > variation[..., 0]).any(1)


def solve_free(A: np.ndarray, b: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Solve the rows of A x = b that are free, with the other entries of x zero."""
    system = np.where(free[:, :, None] & free[:, None, :], A, np.eye(b.shape[1]))
    return np.linalg.solve(system, np.where(free, b, 0.0)[:, :, None])[..., 0]


def least_quadratic(slope: Interval, curvature: Interval, radius: np.ndarray) -> np.ndarray:
    """Bound slope·d + dᵀ curvature d / 2 from below on |d| <= radius; NaN where that fails."""
    size = radius.shape[1]
    g, g_radius = centred(slope * radius)
    A = minorant(curvature * (Interval(radius[:, :, None]) * radius[:, None, :]))
    valid = np.isfinite(A).all((1, 2)) & np.isfinite(g).all(1)
    A, g = finite(A), finite(g)
    magnitude = np.abs(A).sum((1, 2)) + np.abs(g).sum(1)
    shift = np.maximum(-np.linalg.eigvalsh(A)[:, 0], 0.0) + 1e-10 * magnitude + TINY**0.25
    A = A + shift[:, None, None] * np.eye(size)
    valid &= definite(Interval(A))
    A[~valid] = np.eye(size)
    # The shifted form is convex, so its tangent plane at any point d lies below it.
    d = np.zeros_like(g)
    tangent, best = g, -np.abs(g).sum(1)
    for _ in range(4):
        free = (np.abs(d) < 1) | (d * tangent > 0)
        d = np.clip(d - solve_free(A, tangent, free), -1.0, 1.0)
        bend = (A @ d[:, :, None])[..., 0]
        tangent = g + bend
        best = np.maximum(best, -0.5 * (d * bend).sum(1) - np.abs(tangent).sum(1))
    rounding = 8 * (size + 2) * EPS * (magnitude + size * shift)
    loss = raised(0.5 * size * shift + g_radius.sum(1) + rounding, size)
    return np.where(valid, (Interval(best) - loss).low, np.nan)
