"""Enclosures of the elementwise operations of a program."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable

import numpy as np

from .interval import EPS, TINY, Interval, outward

#: numpy's functions are assumed to be within 16 EPS; this leaves room for composing two of them.
FUNCTION_ERROR = 64 * EPS
PI = Interval(math.pi, math.nextafter(math.pi, 4.0))

_Enclosure = Callable[[Interval], Interval]
_Function = Callable[[np.ndarray], np.ndarray]


def _odd(function: _Function, bound: float = math.inf) -> _Enclosure:
    """Enclose a rising function that is exactly zero at zero, and at most the bound in size."""

    def enclosure(a: Interval) -> Interval:
        y = outward(function(a.low), function(a.high), FUNCTION_ERROR)
        y = Interval(y.low - TINY * (a.low != 0), y.high + TINY * (a.high != 0))
        return y.clip(-bound, bound)

    return enclosure


def _positive(function: _Function, bound: float = math.inf) -> _Enclosure:
    """Enclose a rising function with values between zero and the bound."""
    return lambda a: outward(function(a.low), function(a.high), FUNCTION_ERROR, TINY).clip(0, bound)


def _exp(a: Interval) -> Interval:
    y = _positive(np.exp)(a)
    return y.clip(np.where(a.low >= 0, 1.0, 0.0), np.where(a.high <= 0, 1.0, np.inf))


def _log(a: Interval) -> Interval:
    return outward(np.log(a.low), np.log(a.high), FUNCTION_ERROR).defined_where(a.low > 0)


def _sqrt(a: Interval) -> Interval:
    return outward(np.sqrt(a.low), np.sqrt(a.high)).defined_where(a.low >= 0)


def _acos(a: Interval) -> Interval:
    y = outward(np.arccos(a.high), np.arccos(a.low), FUNCTION_ERROR)
    return y.defined_where(a.magnitude <= 1)


def _acosh(a: Interval) -> Interval:
    return outward(np.arccosh(a.low), np.arccosh(a.high), FUNCTION_ERROR).defined_where(a.low >= 1)


def _cosh(a: Interval) -> Interval:
    return _positive(np.cosh)(abs(a)).clip(1.0, np.inf)


def _reaches(a: Interval, phase: float, period: float) -> np.ndarray:
    """Tell where the interval may hold a point (phase + k) * period, for an integer k."""
    low, high = a.low / period, a.high / period
    slack = 8 * EPS * (1 + np.maximum(-low, high))
    return np.floor(high - phase + slack) >= low - phase - slack


def _wave(function: _Function, crest: float) -> _Enclosure:
    def enclosure(a: Interval) -> Interval:
        ends = function(a.low), function(a.high)
        y = outward(np.minimum(*ends), np.maximum(*ends), FUNCTION_ERROR)
        # The floats nearest to a zero other than 0 are far above underflow.
        low = y.low - TINY * (a.low != 0)
        high = y.high + TINY * (a.high != 0)
        return Interval(
            np.where(_reaches(a, crest + 0.5, 2 * math.pi), -1.0, low),
            np.where(_reaches(a, crest, 2 * math.pi), 1.0, high),
        ).clip(-1.0, 1.0)

    return enclosure


def power(a: Interval, exponent: int) -> Interval:
    """Enclose a positive integer power."""
    if exponent % 2:
        y = _odd(lambda v: np.copysign(np.power(np.abs(v), float(exponent)), v))(a)
    else:
        size = abs(a)
        if exponent == 2:
            y = outward(size.low * size.low, size.high * size.high)
        else:
            ends = (np.power(end, float(exponent)) for end in (size.low, size.high))
            y = outward(next(ends), next(ends), FUNCTION_ERROR)
        y = Interval(np.maximum(y.low - TINY, 0.0), y.high + TINY * (size.high != 0))
    bound = np.where(a.magnitude <= 1, 1.0, np.inf)  # keeps 1 - sin(x)**2 from going below zero
    return y.clip(-bound, bound)


def _from_corners(function: np.ufunc, a: Interval, b: Interval) -> Interval:
    # Adding 0.0 turns -0.0, which atan2 takes to lie below its cut, into 0.0.
    values = [function(x + 0.0, y + 0.0) for x in (a.low, a.high) for y in (b.low, b.high)]
    return outward(np.min(values, axis=0), np.max(values, axis=0), FUNCTION_ERROR, TINY)


def _pow(a: Interval, b: Interval) -> Interval:
    defined = (a.low > 0) & ~np.isnan(b.low) | (a.low >= 0) & (b.low > 0)
    return _from_corners(np.power, a, b).clip(0.0, np.inf).defined_where(defined)


def _atan2(y: Interval, x: Interval) -> Interval:
    angle = _from_corners(np.arctan2, y, x)
    cut = (x.low < 0) & (y.low < 0) & (y.high >= 0)
    angle = Interval(np.where(cut, -PI.high, angle.low), np.where(cut, PI.high, angle.high))
    return angle.defined_where(np.maximum(abs(x).low, abs(y).low) > 0)


def _comparison(holds: np.ufunc) -> Callable[[Interval, Interval], Interval]:
    def enclosure(a: Interval, b: Interval) -> Interval:
        truth = Interval(holds(a.high, b.low), holds(a.low, b.high))
        return truth.defined_where(~(np.isnan(a.low) | np.isnan(b.low)))

    return enclosure


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    first, second = abs(condition).low > 0, condition.magnitude == 0
    low = np.where(first, a.low, np.where(second, b.low, np.minimum(a.low, b.low)))
    high = np.where(first, a.high, np.where(second, b.high, np.maximum(a.high, b.high)))
    return Interval(low, high).defined_where(~np.isnan(condition.low))


ELEMENTWISE: dict[str, Callable[..., Interval]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "sqrt": _sqrt,
    "exp": _exp,
    "log": _log,
    "sin": _wave(np.sin, 0.25),
    "cos": _wave(np.cos, 0.0),
    "tan": lambda a: _odd(np.tan)(a).defined_where(~_reaches(a, 0.5, math.pi)),
    "asin": lambda a: _odd(np.arcsin)(a).defined_where(a.magnitude <= 1),
    "acos": _acos,
    "atan": _odd(np.arctan),
    "sinh": _odd(np.sinh),
    "cosh": _cosh,
    "tanh": _odd(np.tanh, 1.0),
    "asinh": _odd(np.arcsinh),
    "acosh": _acosh,
    "atanh": lambda a: _odd(np.arctanh)(a).defined_where(a.magnitude < 1),
    "erf": _odd(np.vectorize(math.erf, otypes=[float]), 1.0),
    "sigmoid": _positive(lambda v: 1 / (1 + np.exp(-v)), 1.0),
    "softplus": _positive(lambda v: np.maximum(v, 0.0) + np.log1p(np.exp(-np.abs(v)))),
    "floor": lambda a: Interval(np.floor(a.low), np.floor(a.high)),
    "sign": lambda a: Interval(np.sign(a.low), np.sign(a.high)),
    "pow": _pow,
    "atan2": _atan2,
    "min": lambda a, b: Interval(np.minimum(a.low, b.low), np.minimum(a.high, b.high)),
    "max": lambda a, b: Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high)),
    "less": _comparison(np.less),
    "less_equal": _comparison(np.less_equal),
    "where": _where,
    "guard": lambda condition, a: a,
}
