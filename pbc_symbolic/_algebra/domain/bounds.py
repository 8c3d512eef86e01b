"""Bounds on a box, with exact rational ends.

Floats would lose the cases that touch zero at an edge, such as ``q - 1/10`` for q ≥ 0.1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import sympy as sp
from flint import arb, fmpq

from .balls import Point, Root, precision

INF = math.inf
_BITS = 2000  # ends are rounded outwards beyond 2 to the power of plus or minus this


class Span(NamedTuple):
    """A closed range. Each end is a Fraction, an integer or an infinite float."""

    low: Any
    high: Any


REALS = Span(-INF, INF)

#: Increasing functions: their domain, and their limits at its ends.
_INCREASING = {
    "exp": (REALS, (0, INF)),
    "log": ((0, INF), REALS),
    "sinh": (REALS, REALS),
    "asinh": (REALS, REALS),
    "tanh": (REALS, (-1, 1)),
    "erf": (REALS, (-1, 1)),
    "atan": (REALS, (Fraction(-15708, 10000), Fraction(15708, 10000))),
    "asin": ((-1, 1), (Fraction(-15708, 10000), Fraction(15708, 10000))),
    "atanh": ((-1, 1), REALS),
    "acosh": ((1, INF), (0, INF)),
}
_RECIPROCALS = {"sec": sp.cos, "csc": sp.sin, "sech": sp.cosh, "csch": sp.sinh, "coth": sp.tanh}


class Box:
    """Bounds the values that an expression takes on a box, wherever it is defined."""

    def __init__(
        self,
        spans: Mapping[Any, Span],
        values: Mapping[sp.Symbol, sp.Expr],
        ends: Mapping[sp.Symbol, Any] | None = None,
    ) -> None:
        self.values, self.ends = values, ends or {}  # the exact ends, which may hold π
        self._known: dict[sp.Basic, Span] = dict(spans)

    def span(self, e: sp.Expr) -> Span:
        """Return bounds on an expression."""
        if e not in self._known:
            self._known[e] = self._compute(e)
        return self._known[e]

    def sign(self, e: sp.Expr) -> int | None:
        """Return 1 if e ≥ 0 throughout, -1 if e ≤ 0, or None if neither shows."""
        low, high = self.span(e)
        return 1 if low >= 0 else -1 if high <= 0 else None

    def never_zero(self, e: sp.Expr) -> bool:
        """Tell whether an expression certainly has no zero."""
        low, high = self.span(e)
        if low > 0 or high < 0 or isinstance(e, sp.exp | sp.sech):
            return True
        if e.is_Pow:
            return self.span(e.exp).high < 0 or self.never_zero(e.base)
        if e.is_Add and {self.sign(term) for term in e.args} in ({1}, {-1}):
            return any(map(self.never_zero, e.args))
        return bool(e.is_Mul or isinstance(e, sp.Abs)) and all(map(self.never_zero, e.args))

    def _compute(self, e: sp.Basic) -> Span:
        if e.is_Rational:
            return Span(*[Fraction(e.p, e.q)] * 2)
        if e in (sp.oo, -sp.oo):
            return Span(float(e), float(e))
        if e in self.values:
            return self.span(self.values[e])
        if e.is_Symbol and not isinstance(e, Root):
            return Span(0 if e.is_nonnegative else -INF, 0 if e.is_nonpositive else INF)
        if not e.args:
            return _ends(Point({}, {})(e))
        if isinstance(e, sp.Piecewise):
            spans = [self.span(value) for value, c in e.args if self._possible(c)] or [REALS]
            return Span(min(s.low for s in spans), max(s.high for s in spans))
        name = type(e).__name__
        if name in _RECIPROCALS:
            return _reciprocal(self.span(_RECIPROCALS[name](*e.args)))
        if not (e.is_Add or e.is_Mul or e.is_Pow or e.is_Function):
            return REALS
        args = [self.span(arg) for arg in e.args]
        a = args[0]
        if name in _INCREASING:
            return _increasing(name, a)
        match name:
            case "Add":
                return Span(_sum([s.low for s in args]), _sum([s.high for s in args]))
            case "Mul":
                return reduce(_product, args)
            case "Pow":
                return _power(a, args[1])
            case "Abs":
                return _magnitude(a)
            case "sign":
                return Span(*((end > 0) - (end < 0) for end in a))
            case "Heaviside":
                ends = [*[0] * (a.low < 0), *[1] * (a.high > 0)]
                ends += args[1] if a.low <= 0 <= a.high else []
                return Span(min(ends), max(ends))
            case "Max" | "Min":
                return Span(*map(max if name == "Max" else min, zip(*args, strict=True)))
            case "cosh":
                low, high = _magnitude(a)
                return Span(
                    max(1, _at(arb.cosh, low).low), INF if high == INF else _at(arb.cosh, high).high
                )
            case "sin" | "cos":
                return self._with_exact_sign(name, e.args[0], _wave(name, a))
            case "tan" | "cot":
                above, below = ("sin", "cos") if name == "tan" else ("cos", "sin")
                return _product(_wave(above, a), _reciprocal(_wave(below, a)))
            case "acos" | "atan2":
                return Span(
                    0 if name == "acos" else Fraction(-31416, 10000), Fraction(31416, 10000)
                )
        return REALS

    def _with_exact_sign(self, name: str, angle: sp.Expr, span: Span) -> Span:
        """Keep the sign of sin q on [0, π], which rounding π outwards would lose."""
        scale, x = angle.as_coeff_Mul()
        if (
            span.low < 0 < span.high
            and x in self.ends
            and all(end.is_finite for end in self.ends[x])
        ):
            turns = [
                scale * end / sp.pi + sp.Rational(int(name == "cos"), 2) for end in self.ends[x]
            ]
            low, high = min(self.span(t).low for t in turns), max(self.span(t).high for t in turns)
            if high <= math.floor(low) + 1:
                return Span(span.low, 0) if math.floor(low) % 2 else Span(0, span.high)
        return span

    def _possible(self, condition: sp.Basic) -> bool:
        if not isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
            return True
        high = self.span(condition.gts - condition.lts).high
        return bool(high > 0 or (high == 0 and isinstance(condition, sp.Le | sp.Ge)))


def exact_ends(span: Span) -> tuple[sp.Expr, sp.Expr]:
    """Return a range as two of sympy's numbers."""
    low, high = (sp.S(end) if isinstance(end, float) else sp.Rational(end) for end in span)
    return low, high


def _ends(ball: arb) -> Span:
    if not ball.is_finite():
        return REALS
    with precision():
        return Span(_rounded(ball.lower()), -_rounded(-ball.upper()))


def _rounded(end: arb) -> Any:
    """Return an exact number as a fraction, rounded down if it is enormous or minute."""
    mantissa, exponent = map(int, end.man_exp())
    size = mantissa.bit_length() + exponent
    if size > _BITS:
        return Fraction(2) ** _BITS if mantissa > 0 else -INF
    if size < -_BITS:
        return 0 if mantissa > 0 else -(Fraction(2) ** -_BITS)
    return mantissa * Fraction(2) ** exponent


def _at(function: Callable[[arb], arb], x: Any) -> Span:
    with precision():
        return _ends(function(arb(fmpq(x.numerator, x.denominator))))


def _sum(ends: list[Any]) -> Any:
    infinite = [end for end in ends if isinstance(end, float)]
    return infinite[0] if infinite else sum(ends)


def _times(a: Any, b: Any) -> Any:
    if not a or not b:
        return 0
    if isinstance(a, float) or isinstance(b, float):
        return INF if (a > 0) == (b > 0) else -INF
    return a * b


def _product(a: Span, b: Span) -> Span:
    ends = [_times(x, y) for x in a for y in b]
    return Span(min(ends), max(ends))


def _magnitude(a: Span) -> Span:
    return Span(max(a.low, -a.high, 0), max(-a.low, a.high))


def _reciprocal(a: Span) -> Span:
    if a.low < 0 < a.high or a.low == a.high == 0:
        return REALS
    low, high = (0 if isinstance(end, float) else 1 / Fraction(end or 1) for end in a)
    return Span(high if a.high else -INF, low if a.low else INF)


def _power(base: Span, exponent: Span) -> Span:
    k = exponent.low
    if k != exponent.high:
        if base.low < 0 and _holds_integer(exponent):
            return REALS  # a negative base has a real power there
        return _increasing("exp", _product(exponent, _increasing("log", base)))
    if k <= 0:
        return _reciprocal(_power(base, Span(-k, -k))) if k else Span(1, 1)
    if k.denominator > 1:
        base = Span(max(base.low, 0), max(base.high, 0))
    elif k % 2 == 0:
        base = _magnitude(base)
    return Span(_raised(base.low, k).low, _raised(base.high, k).high)


def _holds_integer(a: Span) -> bool:
    return isinstance(a.low, float) or math.ceil(a.low) <= a.high


def _raised(x: Any, k: Fraction) -> Span:
    if isinstance(x, float) or x in (0, 1):
        return Span(x, x)
    size = x.numerator.bit_length() + x.denominator.bit_length()
    if k.numerator * size < 20 * _BITS and k.denominator < size:
        roots = [sp.integer_nthroot(abs(n), k.denominator) for n in (x.numerator, x.denominator)]
        if all(exact for _, exact in roots):
            root = Fraction(int(roots[0][0]), int(roots[1][0]))
            return Span(*[(root if x > 0 else -root) ** k.numerator] * 2)
    return _at(lambda ball: ball ** arb(fmpq(k.numerator, k.denominator)), x)


def _increasing(name: str, a: Span) -> Span:
    (start, stop), (least, most) = _INCREASING[name]
    function = getattr(arb, name)
    low = _at(function, a.low).low if start < a.low < stop else least
    high = _at(function, a.high).high if start < a.high < stop else most
    return Span(max(low, least), min(high, most))


def _wave(name: str, a: Span) -> Span:
    if isinstance(a.low, float) or isinstance(a.high, float) or a.high - a.low > 7:
        return Span(-1, 1)
    ends = [end for x in a for end in _at(getattr(arb, name), x)]
    shift = arb(0.5 if name == "sin" else 0)  # extremes lie at (k + shift) π, and are (-1)^k
    first, last = (_at(lambda ball: ball / arb.pi() - shift, x) for x in a)
    if isinstance(first.low, float) or isinstance(last.high, float) or last.high - first.low > 4:
        return Span(-1, 1)
    ends += [1 - 2 * (k % 2) for k in range(math.ceil(first.low), math.floor(last.high) + 1)]
    return Span(max(min(ends), -1), min(max(ends), 1))
