"""Functions that ONNX runtimes lack, written with those that they have.

In double precision, onnxruntime offers little beyond exp, log, sqrt, sin and tanh.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pbc_symbolic._interface import Node, apply, total

_abs, _exp, _log, _sin, _sign, _sqrt, _less, _where = (
    partial(apply, op) for op in ("abs", "exp", "log", "sin", "sign", "sqrt", "less", "where")
)


def _cos(a: Node) -> Node:
    return 1 - 2 * _sin(a / 2) ** 2


def _cosh(a: Node) -> Node:
    return (_exp(a) + _exp(-a)) / 2


def _log1p(a: Node) -> Node:
    # The second term gives back what the rounding of 1 + a has lost.
    rounded = 1 + a
    return _log(rounded) - _where(_less(a, 1), ((rounded - 1) - a) / rounded, 0)


def _atan(a: Node) -> Node:
    # An "atan" that is left in a graph runs in single precision. A Newton step on
    # a cos(angle) = sin(angle) triples its digits.
    a = apply("min", apply("max", a, -1e30), 1e30)
    angle = apply("atan", a)
    sin, cos = _sin(angle), _cos(angle)
    return angle + (a * cos - sin) / (cos + a * sin)


def _atan2(y: Node, x: Node, atan: Callable[[Node], Node]) -> Node:
    half_turn = _where(_less(y, 0), -math.pi, math.pi)
    flat = atan(y / _where(_abs(x), x, 1)) + _where(_less(x, 0), half_turn, 0)
    return _where(_less(_abs(x), _abs(y)), half_turn / 2 - atan(x / y), flat)


def _asinh(a: Node) -> Node:
    size = _abs(a)
    moderate = _log1p(size + a**2 / (1 + _sqrt(1 + a**2)))
    return _sign(a) * _where(_less(size, 1e8), moderate, _log(size) + math.log(2))


def _erf(a: Node) -> Node:
    # erf(a) = a/√π ∫ exp(−a²s²) ds over [−1, 1], by Gauss-Legendre. Beyond 6 it is 1 in float64.
    a = apply("min", apply("max", a, -6), 6)
    points, weights = (half[20:].tolist() for half in np.polynomial.legendre.leggauss(40))
    terms = (w * _exp(a**2 * (-s * s)) for s, w in zip(points, weights, strict=True))
    return a * total(terms) * (2 / math.sqrt(math.pi))


#: A runtime's own sigmoid may have no relative accuracy in the tail, where a gain reads it.
SINGLE: dict[str, Callable[..., Node]] = {
    "sigmoid": lambda a: 1 / (1 + _exp(-a)),
    "atan2": partial(_atan2, atan=partial(apply, "atan")),
}
DOUBLE: dict[str, Callable[..., Node]] = SINGLE | {
    "cos": _cos,
    "tan": lambda a: _sin(a) / _cos(a),
    "cosh": _cosh,
    "sinh": lambda a: apply("tanh", a) * _cosh(a),
    "atan": _atan,
    "atan2": partial(_atan2, atan=_atan),
    "asin": lambda a: _atan(a / _sqrt((1 - a) * (1 + a))),
    "acos": lambda a: 2 * _atan(_sqrt((1 - a) / (1 + a))),
    "asinh": _asinh,
    "acosh": lambda a: _asinh(_sqrt(a - 1) * _sqrt(a + 1)),
    "atanh": lambda a: _sign(a) * _log1p(2 * _abs(a) / (1 - _abs(a))) / 2,
    "softplus": lambda a: apply("max", a, 0) + _log1p(_exp(-_abs(a))),
    "erf": _erf,
}
