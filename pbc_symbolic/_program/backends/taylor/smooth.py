"""Taylor models of the smooth functions of one argument.

Theorem (Taylor). With f_k = f⁽ᵏ⁾/k!, f(c + δ) − Σ_{k ≤ d} f_k(c) δᵏ is δᵈ⁺¹ times a mean of
f_{d+1}(c + t δ) over t in [0, 1], with the density (d + 1)(1 − t)ᵈ. Where that is large or
undefined, the mean-value theorem or the range of f gives the bound instead.
"""

from __future__ import annotations

from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...derivative import gradient
from ...node import ONE, ZERO, Node, apply, total, variables
from ...program import Program
from ..interval import Interval
from ..interval_backend import Enclosure
from .model import ORIGIN, ROUNDED_UP, Centre, TaylorModel, product

#: The mean over t is bounded on these pieces. Their ends are exact in binary.
_PIECES = np.array([0, 0.125, 0.25, 0.4375, 0.6875, 1])
#: The closed form of a ``remainder`` triples in length with each derivative.
_ORDER_OF_REMAINDER = 3


class Argument(NamedTuple):
    """What is known of a node: its value at 0, its model, and its values on each ball."""

    centre: Interval
    model: TaylorModel
    values: Interval


def centre_of(value: Interval) -> Centre:
    """Return an interval as a number and its error."""
    low, high = float(value.low), float(value.high)
    middle = low if low == high else low / 2 + high / 2
    return Centre(middle, max(high - middle, middle - low) * ROUNDED_UP)


def composed(op: str, data: Any, a: Argument) -> TaylorModel:
    """Return the model of a function of a node. The data of ``pow`` is its rational exponent."""
    balls = a.model.balls
    order = min(balls.degree, _ORDER_OF_REMAINDER) if op == "remainder" else balls.degree
    series = _series(op, data, order + 1)
    at_centre = series(a=a.centre[None])["f"]
    finite = np.isfinite(at_centre.magnitude[1 : order + 1])
    order = order if finite.all() else int(finite.argmin())
    terms = [centre_of(at_centre[k]) for k in range(1, order + 1)]
    model = balls.zero
    for term in reversed(terms):
        model = product(term, model, ORIGIN, a.model)

    reach = a.model.bound[0]
    change = (a.values - a.centre).clip(-reach, reach)
    pieces = (a.centre + change * _PIECES[1:, None]).clip(a.values.low, a.values.high)
    along = series(a=pieces[..., None])["f"]
    shares = -np.diff((1 - _PIECES) ** (order + 1))
    mean = shares @ along.magnitude[..., order + 1]
    remainder = model.remainder + mean * change.magnitude**order * a.model.bound

    slope = terms[0].value if terms else 0.0
    tangent = a.model.scaled(Centre(slope, 0.0))
    bend = (along[..., 1] - slope).magnitude * np.diff(_PIECES)[:, None]
    beyond = (tangent + -model.with_remainder(balls.zero.remainder)).bound
    remainder = np.fmin(remainder, bend.sum(0) * a.model.bound + beyond)

    spread = (along[-1, :, 0] - at_centre[0]).magnitude
    remainder[0] = np.fmin(remainder[0], spread + model.polynomial_bound[0])
    if op == "pow" and data == -1:
        # 1/a − q = (1 − a q)/a, and the product a q cancels where the series does not show it.
        q = model.with_remainder(balls.zero.remainder)
        excess = product(centre_of(a.centre), a.model, centre_of(at_centre[0]), q)
        remainder = np.fmin(remainder, excess.bound / abs(a.values).low)
    remainder[1] = np.where(np.isnan(remainder[1]), np.inf, remainder[1])
    return model.with_remainder(np.where(np.isfinite(spread), remainder, np.nan))


@cache
def _series(op: str, data: Any, order: int) -> Enclosure:
    """Enclose f_0 to f_order, from ``a`` to ``f``."""
    (a,) = variables("a", 1)
    if op == "pow":
        terms, binomial = [], Fraction(1)
        for k in range(order + 1):
            terms.append(binomial * a ** (data - k))
            binomial *= Fraction(data - k, k + 1)
    else:
        coefficient = _Coefficients(a)
        terms = [coefficient(apply(op, a, data=data), k) for k in range(order + 1)]
    return Enclosure(Program({"a": [a]}, {"f": terms}))


class _Coefficients:
    """Taylor coefficients in a variable, by recurrences. Repeated derivatives grow too fast."""

    def __init__(self, variable: Node) -> None:
        self._known = {(variable, 1): ONE}

    def __call__(self, y: Node, k: int) -> Node:
        if k and (y, k) not in self._known:
            self._known[y, k] = self._next(y, k) if y.args else ZERO
        return self._known[y, k] if k else y

    def _next(self, y: Node, k: int) -> Node:
        a, b = y.args[0], y.args[-1]
        if y.op in ("add", "sub", "neg"):
            return apply(y.op, *(self(arg, k) for arg in y.args))
        if y.op == "mul":
            return total(self(a, i) * self(b, k - i) for i in range(k + 1))
        if y.op == "div":
            return (self(a, k) - total(self(y, i) * self(b, k - i) for i in range(k))) / b
        (slope,) = gradient(y, [a])  # y' = slope a'
        return total(Fraction(i, k) * self(a, i) * self(slope, k - i) for i in range(1, k + 1))
