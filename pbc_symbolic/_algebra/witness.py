"""Points at which a sign may change, found exactly where samples would miss them."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import pairwise
from typing import Any

import sympy as sp
from flint import fmpq, fmpq_poly

from .domain.balls import Point, is_nonzero
from .domain.bounds import Span
from .domain.real_roots import real_roots
from .domain.space import Space
from .normal_form.ring import MOST_COEFFICIENT_BITS, rational

_MOST_DEGREE = 200


def univariate(e: sp.Expr, x: sp.Symbol) -> fmpq_poly | None:
    """Return e as a polynomial in x with rational coefficients, if it is one."""
    if e.is_Rational or e == x:
        return fmpq_poly([0, 1] if e == x else [fmpq(e.p, e.q)])
    if e.is_Pow and e.exp.is_Integer and e.exp > 0:
        base = univariate(e.base, x)
        if base is None or base.degree() * e.exp > _MOST_DEGREE:
            return None
        bits = base.numer().height_bits() + base.denom().bit_length()
        return base ** int(e.exp) if bits * e.exp <= MOST_COEFFICIENT_BITS else None
    if not (e.is_Add or e.is_Mul):
        return None
    parts: list[Any] = [univariate(arg, x) for arg in e.args]
    if any(part is None for part in parts):
        return None
    return reduce(operator.add if e.is_Add else operator.mul, parts)


def between_roots(polynomial: fmpq_poly, span: Span) -> list[Fraction] | None:
    """Return a number in each interval into which the real roots cut a range.

    Return None if that cannot be certified.
    """
    low, high = span
    x = fmpq_poly([0, 1])
    if polynomial.degree() > 0:
        polynomial //= polynomial.gcd(polynomial.derivative())
    for end in (end for end in span if not isinstance(end, float) and polynomial.degree() > 0):
        polynomial //= polynomial.gcd(x - fmpq(end.numerator, end.denominator))
    if (roots := real_roots(polynomial, span)) is None:
        return None
    cuts = [(low, low), *roots, (high, high)]
    return [_inside(a, b) for (_, a), (b, _) in pairwise(cuts)]


def across(space: Space, functions: Sequence[sp.Expr]) -> Iterator[Point]:
    """Yield points on lines along the axes, between and on the zeros of the functions."""
    for x in space.states:
        here = [f for f in functions if f.has(x)]
        for start in space.samples(3 if here else 0):
            others = {y: value for y, value in start.states.items() if y != x}
            lines = [univariate(f.xreplace(others), x) for f in here]
            total = math.prod((line for line in lines if line), start=fmpq_poly([1]))
            roots = [rational(-line[0] / line[1]) for line in lines if line and line.degree() == 1]
            for value in (*(between_roots(total, space.box.span(x)) or ()), *roots):
                if space.contains(states := {**others, x: sp.Rational(value)}):
                    yield space.point(states)
    for f in functions:
        if (
            not f.is_polynomial(*space.states)
            or f.has(sp.pi)
            or any(not p.exp.is_Integer for p in f.atoms(sp.Pow))
        ):
            from .domain.subdivision import search

            for signed in (f, -f):
                found = search(space, signed, cells=20_000).negative
                yield from map(space.point, found)


def plainest(space: Space, e: sp.Expr, states: Mapping[sp.Symbol, sp.Expr]) -> Point:
    """Round a point at which e < 0 to few digits, keeping at least half of that value."""
    point = space.point(states)
    bound = point(e) / 2
    for digits in (1, 2, 4, 7, 10, 13):
        rounded = {x: sp.Rational(f"{float(value):.{digits}g}") for x, value in states.items()}
        if space.contains(rounded) and is_nonzero(ball := space.point(rounded)(e)) and ball < bound:
            return space.point(rounded)
    return point


def _inside(low: Any, high: Any) -> Fraction:
    """Return a short decimal near the middle of an open interval."""
    if isinstance(low, float) and isinstance(high, float):
        return Fraction(1)
    if isinstance(low, float) or isinstance(high, float):
        low, high = (
            (high - 2 - 2 * abs(high), high)
            if isinstance(low, float)
            else (low, low + 2 + 2 * abs(low))
        )
    middle, digits = Fraction(low + high) / 2, 0
    while 8 * abs(round(middle, digits) - middle) > high - low:
        digits += 1
    return round(middle, digits)
