"""Arrays of intervals, and their outward-rounded arithmetic.

An interval holds the real numbers between its bounds; an infinite bound means "unbounded". Where a
value may be undefined both bounds are NaN, so that every comparison fails.

Results are computed in round-to-nearest and then moved outward by more than the rounding error.
A bound that is exactly zero stays zero, so that signs survive. Call these operations under
``numpy.errstate(all="ignore")``: overflow and NaN are ordinary results here.
"""

from __future__ import annotations

import math
import sys
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

EPS = 2.0**-52
#: More than underflow can lose in one operation.
TINY = 1e-300
HUGE = sys.float_info.max


class Interval:
    """Closed intervals ``[low, high]``, elementwise; one argument gives single points."""

    __slots__ = ("high", "low")
    __array_ufunc__ = None  # numpy arrays defer to the reflected operators below

    def __init__(self, low: ArrayLike, high: ArrayLike | None = None) -> None:
        self.low: np.ndarray = np.asarray(low, dtype=float)
        self.high: np.ndarray = self.low if high is None else np.asarray(high, dtype=float)

    @staticmethod
    def of(value: Interval | Fraction | ArrayLike) -> Interval:
        """Return an interval as it is, floats as points, and the floats around a rational."""
        if isinstance(value, Interval):
            return value
        if not isinstance(value, Fraction):
            return Interval(value)
        near = float(max(Fraction(-HUGE), min(value, Fraction(HUGE))))
        if near == value:
            return Interval(near)
        return Interval(
            near if near <= value else math.nextafter(near, -math.inf),
            near if near >= value else math.nextafter(near, math.inf),
        )

    @property
    def middle(self) -> np.ndarray:
        """A point of each bounded interval, near its centre."""
        return np.minimum(np.maximum(0.5 * self.low + 0.5 * self.high, self.low), self.high)

    @property
    def magnitude(self) -> np.ndarray:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.low[index], self.high[index])

    def __repr__(self) -> str:
        return f"Interval({self.low}, {self.high})"

    def __neg__(self) -> Interval:
        return Interval(-self.high, -self.low)

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0.0), self.magnitude)

    def __add__(self, other: Interval | ArrayLike) -> Interval:
        b = Interval.of(other)
        return outward(self.low + b.low, self.high + b.high)

    def __sub__(self, other: Interval | ArrayLike) -> Interval:
        b = Interval.of(other)
        return outward(self.low - b.high, self.high - b.low)

    def __rsub__(self, other: ArrayLike) -> Interval:
        return Interval(other) - self

    def __mul__(self, other: Interval | ArrayLike) -> Interval:
        return _corners(np.multiply, self, Interval.of(other))

    def __truediv__(self, other: Interval | ArrayLike) -> Interval:
        b = Interval.of(other)
        return _corners(np.divide, self, b).defined_where((b.low > 0) | (b.high < 0))

    def __rtruediv__(self, other: ArrayLike) -> Interval:
        return Interval(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def defined_where(self, condition: np.ndarray) -> Interval:
        """Return these intervals, undefined where the condition fails."""
        if condition.all():
            return self
        return Interval(
            np.where(condition, self.low, np.nan), np.where(condition, self.high, np.nan)
        )

    def clip(self, low: ArrayLike, high: ArrayLike) -> Interval:
        """Tighten by bounds that the values are known to keep."""
        return Interval(np.maximum(self.low, low), np.minimum(self.high, high))

    def sum(self, axis: int = 0) -> Interval:
        """Add the intervals along an axis."""
        slack = (self.low.shape[axis] + 1) * EPS  # holds for any order of the additions
        low = self.low.sum(axis) - slack * np.abs(self.low).sum(axis)
        high = self.high.sum(axis) + slack * np.abs(self.high).sum(axis)
        return _unbounded_on_overflow(low, high, np.isnan(self.low).any(axis))


def outward(
    low: np.ndarray, high: np.ndarray, relative: float = EPS, absolute: ArrayLike | None = None
) -> Interval:
    """Widen computed bounds by their error. A bound that overflowed inward becomes finite."""
    low, high = np.minimum(low, HUGE), np.maximum(high, -HUGE)
    low, high = low - relative * np.abs(low), high + relative * np.abs(high)
    if absolute is not None:
        low, high = low - absolute, high + absolute
    return Interval(low, high)


def _corners(operation: np.ufunc, a: Interval, b: Interval) -> Interval:
    values = [
        operation(x, y)
        for x in ((a.low,) if a.low is a.high else (a.low, a.high))
        for y in ((b.low,) if b.low is b.high else (b.low, b.high))
    ]
    low, high = reduce(np.minimum, values), reduce(np.maximum, values)
    if np.minimum.reduce(np.abs(low * high), axis=None, initial=1.0) > 0:  # no zero and no NaN
        return outward(low, high, absolute=TINY)
    if np.isnan(low).any():
        # 0 * inf counts as 0; beside inf / inf, other corners give both 0 and the unbounded side.
        undefined = np.isnan(a.low) | np.isnan(b.low)
        values = [np.where(np.isnan(value) & ~undefined, 0.0, value) for value in values]
        low, high = reduce(np.minimum, values), reduce(np.maximum, values)
    up_a, up_b, down_a, down_b = a.low >= 0, b.low >= 0, a.high <= 0, b.high <= 0
    zero = up_a & down_a | up_b & down_b
    return outward(low, high, absolute=TINY).clip(
        np.where(zero | up_a & up_b | down_a & down_b, 0.0, -np.inf),
        np.where(zero | up_a & down_b | down_a & up_b, 0.0, np.inf),
    )


def _unbounded_on_overflow(low: np.ndarray, high: np.ndarray, undefined: np.ndarray) -> Interval:
    low, high = np.where(low < np.inf, low, -np.inf), np.where(high > -np.inf, high, np.inf)
    return outward(low, high).defined_where(~undefined)


def matmul(matrix: np.ndarray, vectors: Interval) -> Interval:
    """Multiply a matrix of floats, shape (rows, k), by intervals of shape (k, batch)."""
    low, high, size = vectors.low, vectors.high, vectors.magnitude
    bounded = bool(np.isfinite(size).all())
    if not bounded:
        low, high = (np.where(np.isfinite(bound), bound, 0.0) for bound in (low, high))
        size = np.maximum(np.abs(low), np.abs(high))
    plus, minus = np.maximum(matrix, 0.0), np.minimum(matrix, 0.0)
    error = (len(low) + 2) * EPS * (np.abs(matrix) @ size) + TINY
    lower, upper = plus @ low + minus @ high - error, plus @ high + minus @ low + error
    if bounded and np.isfinite(error).all():
        return outward(lower, upper)
    below, above = np.isinf(vectors.low), np.isinf(vectors.high)
    lower[(plus > 0) @ below | (minus < 0) @ above] = -np.inf
    upper[(plus > 0) @ above | (minus < 0) @ below] = np.inf
    undefined = np.isnan(vectors.low).any(0) | ~np.isfinite(matrix).all(1, keepdims=True)
    return _unbounded_on_overflow(lower, upper, undefined)
