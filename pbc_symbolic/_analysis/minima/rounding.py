"""An equilibrium that was written in rounded decimals, and the true one beside it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import islice, product

import sympy as sp
from flint import arb, arb_mat

from ..._algebra.domain.balls import Point, is_nonzero, precision
from ..._algebra.domain.calculus import switching_functions
from ..._algebra.domain.space import Space
from .stationary import States

#: A decimal with fewer significant digits is taken to be meant exactly.
LEAST_DIGITS = 6


def tolerance(value: sp.Expr) -> sp.Rational:
    """Return a unit of the last place of a long decimal, and zero for any other number."""
    if not value.is_Rational or 10**400 % value.q:
        return sp.S.Zero
    places = next(k for k in range(401) if 10**k % value.q == 0)
    if not places or abs(value) * 10**places < 10 ** (LEAST_DIGITS - 1):
        return sp.S.Zero
    return max(sp.Rational(1, 10**places), abs(value) / 10**15)


def exact_neighbours(point: States) -> Iterator[States]:
    """Yield points of simple fractions, roots and multiples of π that round to this one."""
    options = []
    for value in point.values():
        x = float(value)
        simple = (
            (
                sp.Rational(Fraction(x / math.pi).limit_denominator(24)) * sp.pi,
                sp.Rational(Fraction(x).limit_denominator(1000)),
                sp.sign(value) * sp.sqrt(sp.Rational(Fraction(x * x).limit_denominator(100))),
            )
            if tolerance(value) and abs(x) < 1e6
            else ()
        )
        options.append([*(e for e in simple if abs(e - value) < tolerance(value)), value])
    for values in islice(product(*options), 8):
        if (neighbour := dict(zip(point, values, strict=True))) != point:
            yield neighbour


def nearby_minimum(H: sp.Expr, start: States) -> dict[sp.Symbol, sp.Rational] | None:
    """Return 60 digits of a strict minimum, found by Newton's method and proved by Krawczyk's."""
    space, n = Space(list(start)), len(start)
    gradient, hessian = space.gradient(H), space.hessian(H)

    def at(x: arb_mat) -> Point:
        point = space.point({})
        for symbol, ball in zip(start, x.entries(), strict=True):
            point.assume(symbol, ball)
        return point

    def values(matrix: sp.MatrixBase, x: arb_mat) -> arb_mat:
        return arb_mat(matrix.rows, matrix.cols, list(map(at(x), matrix)))

    with precision():
        x = arb_mat(n, 1, [space.point({})(value) for value in start.values()]).mid()
        try:
            for _ in range(12):
                inverse = values(hessian, x).mid().inv().mid()
                x = (x - inverse * values(gradient, x)).mid()
        except ZeroDivisionError:
            return None
        radius = max(abs(e) for e in x.entries()).max(arb(2) ** -100) * arb(2) ** -200
        offsets = arb_mat(n, 1, [arb(0, radius.upper())] * n)
        curvature = values(hessian, x + offsets)
        identity = arb_mat(n, n, [int(i == j) for i in range(n) for j in range(n)])
        image = (identity - inverse * curvature) * offsets - inverse * values(gradient, x)
        if not all(abs(e) < radius / 2 for e in image.entries()):
            return None
        if not all(is_nonzero(at(x + offsets)(s)) for s in switching_functions(H)):
            return None
        rows = curvature.tolist()
        while rows:
            (pivot, *top), *rows = rows
            if not pivot > 0:
                return None
            rows = [
                [e - first * t / pivot for e, t in zip(row, top, strict=True)]
                for first, *row in rows
            ]
        small = [e if abs(e) > radius else arb(0) for e in x.entries()]
        return {s: sp.Rational(e.str(60, radius=False)) for s, e in zip(start, small, strict=True)}
