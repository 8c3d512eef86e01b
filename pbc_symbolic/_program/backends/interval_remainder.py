"""Enclosures of the operation ``remainder``.

Theorem. Every remainder (see `series`) is monotone on its domain, except that those of sin and cos
are so only for z ≤ π², and those of sinh and cosh for z ≥ −π². For z ≥ 0, a remainder of sin or cos
is at most as large as at 0.

Proof. Each f is ±∫ K(t z) dμ(t) with μ ≥ 0. K(z) is exp(±z) for exp and erf, and 1/(1 ± z) for log,
tan, tanh and the inverse functions, where every derivative of K keeps one sign. For sin and cos it
is cos √z with t in [0, 1], whose derivative −½ ∫ cos(s √z) ds over [0, 1] has that form again; sinh
and cosh are those at −z. Derivatives keep the form, and so does dropping k terms, which gives
∫ (1 − s)ᵏ⁻¹ f⁽ᵏ⁾(s z) ds/(k − 1)! over [0, 1]. Finally cos √z falls up to π², and lies in [−1, 1].
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from ..series import Remainder, truncated
from .interval import EPS, TINY, Interval, outward

ClosedForm = Callable[[Interval], Interval]

_MONOTONE = 9.8  # below π²
_ENDLESS = 1e30  # an end beyond this is bounded together with all that lies between the two


def enclose_remainder(remainder: Remainder, z: Interval, closed: ClosedForm) -> Interval:
    """Enclose a remainder, given the enclosure of its closed form."""
    if remainder.function in ("sin", "cos"):
        return _wave(remainder, z, closed)
    ends = _between_ends(remainder, z, closed)
    if remainder.function in ("sinh", "cosh"):
        return ends.defined_where(z.low >= -_MONOTONE)
    if remainder.function == "tan":  # the poles start at π²/4
        beyond = ~(z.high < 2.467)
        return _choose(beyond, closed(z), ends) if beyond.any() else ends
    return ends


def _wave(remainder: Remainder, z: Interval, closed: ClosedForm) -> Interval:
    ends = _between_ends(remainder, z, closed)
    if not (z.high > _MONOTONE).any():
        return ends
    # On the part beyond, the function is within width² max|f''|/8 of its chord.
    rest = Interval(np.maximum(z.low, _MONOTONE), np.maximum(z.high, _MONOTONE))
    width = Interval(rest.high) - Interval(rest.low)
    bend = (width * width * Interval.of(abs(remainder.coefficient(2)) / 4)).high
    size = Interval.of(abs(remainder.coefficient(0))).high
    curved, direct = _between_ends(remainder, rest, closed) + Interval(-bend, bend), closed(rest)
    beyond = Interval(
        np.fmax(np.fmax(curved.low, direct.low), -size),
        np.fmin(np.fmin(curved.high, direct.high), size),
    )
    before = Interval(np.minimum(z.low, _MONOTONE), np.minimum(z.high, _MONOTONE))
    both = _hull(_between_ends(remainder, before, closed), beyond)
    return _choose(z.high > _MONOTONE, _choose(z.low > _MONOTONE, beyond, both), ends)


def _between_ends(remainder: Remainder, z: Interval, closed: ClosedForm) -> Interval:
    ends = np.stack(np.broadcast_arrays(z.low, z.high))
    small = np.abs(ends) <= remainder.reach
    values = _series(remainder, np.where(small, ends, 0.0))
    if not small.all():
        points = Interval(np.minimum(ends, _ENDLESS), np.maximum(ends, -_ENDLESS))
        values = _choose(small, values, closed(points))
    return _hull(values[0], values[1])


def _series(remainder: Remainder, z: np.ndarray) -> Interval:
    # With n rounded coefficients, Horner's rule errs by less than (n + 1) EPS Σ|c_j zʲ|. One more
    # EPS covers the terms that are left out, and another the rounding of that sum itself.
    coefficients = _coefficients(remainder)
    value = np.polyval(coefficients, z)
    error = (len(coefficients) + 3) * EPS * np.polyval(np.abs(coefficients), np.abs(z))
    return outward(value, value, absolute=error + TINY)


@cache
def _coefficients(remainder: Remainder) -> np.ndarray:
    return np.array([float(c) for c in reversed(truncated(remainder, EPS))])


def _hull(a: Interval, b: Interval) -> Interval:
    return Interval(np.minimum(a.low, b.low), np.maximum(a.high, b.high))


def _choose(condition: np.ndarray, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(condition, a.low, b.low), np.where(condition, a.high, b.high))
