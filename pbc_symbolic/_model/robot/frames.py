"""Placements of frames in floating point, as a URDF gives them."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from .spatial import Turn, X, Z

# An angle this close to a quarter turn is that turn, up to the rounding of doubles.
_ROUNDING = 1e-14
_QUARTERS = ((1, 0), (0, 1), (-1, 0), (0, -1))


def split(angle: float) -> tuple[int, float]:
    """Return the whole quarter turns in an angle, modulo 4, and what remains."""
    quarters = round(angle / (math.pi / 2))
    rest = angle - quarters * (math.pi / 2)
    return quarters % 4, 0.0 if abs(rest) < _ROUNDING else rest


def exact_turn(axis: int, angle: float) -> Turn:
    """Return the turn to double precision, with rationals that satisfy c² + s² = 1 exactly."""
    quarters, rest = split(angle)
    tangent = Fraction(math.tan(rest / 2))
    short = (tangent.limit_denominator(10**digits) for digits in range(8, 18))
    t = next(t for t in short if abs(t - tangent) < 1e-16)
    c, s = (1 - t * t) / (1 + t * t), 2 * t / (1 + t * t)
    a, b = _QUARTERS[quarters]
    return Turn(axis, a * c - b * s, b * c + a * s)


def rotation(axis: int, angle: float) -> np.ndarray:
    """Return the matrix of a turn about x, y or z. A quarter turn has exact zeros."""
    quarters, rest = split(angle)
    c, s = (math.cos(angle), math.sin(angle)) if rest else _QUARTERS[quarters]
    turn = Turn(axis, c, s)
    return np.array([turn.outward(unit) for unit in np.eye(3).tolist()]).T


def from_quaternion(xyzw: np.ndarray) -> np.ndarray:
    """Return the matrix of a quaternion of any length but zero."""
    x, y, z, w = xyzw / np.linalg.norm(xyzw)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    R = np.eye(3) + 2 * w * cross + 2 * cross @ cross
    whole = np.round(R) + 0.0  # a quarter turn has exact zeros
    return whole if np.abs(R - whole).max() < _ROUNDING else R


def to_quaternion(R: np.ndarray) -> np.ndarray:
    """Return the unit quaternion (x, y, z, w) of a rotation."""
    # This is 4 q qᵀ, whose longest row gives q most accurately.
    outer = np.empty((4, 4))
    outer[:3, :3] = R + R.T + (1 - np.trace(R)) * np.eye(3)
    outer[3] = outer[:, 3] = *(R - R.T)[[2, 0, 1], [1, 2, 0]], 1 + np.trace(R)
    row = outer[np.argmax(np.diag(outer))]
    return row / np.linalg.norm(row)


def placement(R: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
    """Return the homogeneous matrix of a frame."""
    matrix = np.eye(4)
    matrix[:3, :3] = R
    if origin is not None:
        matrix[:3, 3] = origin
    return matrix


def along(axis: np.ndarray) -> np.ndarray:
    """Return a rotation that takes z to a unit vector."""
    other = np.eye(3)[np.argmin(np.abs(axis))]
    x = other - (other @ axis) * axis
    x /= np.linalg.norm(x)
    return np.column_stack([x, np.cross(axis, x), axis])


def euler_angles(R: np.ndarray) -> tuple[float, float, float]:
    """Return (a, b, c) such that R = Rz(a) Rx(b) Rz(c)."""
    # Each angle is taken from what the earlier ones leave, which stays accurate as b nears 0.
    a = math.atan2(R[0, 2], -R[1, 2]) if math.hypot(R[0, 2], R[1, 2]) > _ROUNDING else 0.0
    R = rotation(Z, a).T @ R
    b = math.atan2(-R[1, 2], R[2, 2])
    R = rotation(X, b).T @ R
    return a, b, math.atan2(R[1, 0], R[0, 0])
