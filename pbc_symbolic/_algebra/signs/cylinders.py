"""The sign of a polynomial in a few states, by the open cells of a cylindrical decomposition.

Where leading coefficients, discriminants and resultants have no zero, the real roots in the last
state keep their number and order. So one point from each cell meets every sign that occurs, also
where the polynomial touches zero, which no interval can settle.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import reduce
from itertools import combinations
from typing import Any

import sympy as sp
from flint import fmpq, fmpq_mpoly_ctx, fmpq_poly

from ..._budget import TooLarge
from ..domain.space import Space
from ..normal_form.ring import MOST_COEFFICIENT_BITS, Polynomial, rational
from ..witness import between_roots

# A call to FLINT cannot be interrupted, and the cells multiply with every state.
_MOST_STATES = 3
_MOST_DEGREE = 150
_MOST_TERMS = 300
_MOST_BITS = 1000
_MOST_CELLS = 3000


def negative_points(space: Space, e: sp.Expr) -> list[dict[sp.Symbol, sp.Expr]] | None:
    """Return a point from each cell on which e < 0, or None if e is no small polynomial.

    An empty list proves e ≥ 0. The points lie in the domain with its ends rounded outwards.
    """
    states = [x for x in space.states if e.has(x)]
    if not 0 < len(states) <= _MOST_STATES or not e.is_polynomial(*states):
        return None
    context = fmpq_mpoly_ctx.get(tuple(f"x{k}" for k in range(len(states))), "lex")
    spans = [space.box.span(x) for x in states]
    try:
        polynomial = _convert(e, dict(zip(states, context.gens(), strict=True)), context)
        faces = [
            x - _exact(end)
            for x, span in zip(context.gens(), spans, strict=True)
            for end in span
            if not isinstance(end, float)
        ]
        layers, pending = list[list[Polynomial]](), [polynomial, *faces]
        for k in reversed(range(len(states))):
            factors = _irreducible(pending)
            layers.insert(0, [f for f in factors if f.degrees()[k]])
            pending = [f for f in factors if not f.degrees()[k]]
            pending += _projection(layers[0], k) if k else []
        points: list[tuple[fmpq, ...]] = [()]
        for layer, span in zip(layers, spans, strict=True):
            points = [(*point, value) for point in points for value in _above(point, layer, span)]
            _limit(len(points) <= _MOST_CELLS)
    except TooLarge:
        return None
    others = next(space.samples(1)).states
    return [
        {**others, **dict(zip(states, map(rational, point), strict=True))}
        for point in points
        if polynomial(*point) < 0
    ]


def _limit(holds: bool) -> None:
    if not holds:
        raise TooLarge("a polynomial is beyond the cylindrical decomposition")


def _exact(number: Any) -> fmpq:
    return fmpq(int(number.numerator), int(number.denominator))


def _convert(e: sp.Expr, variables: Mapping[sp.Symbol, Polynomial], context: Any) -> Polynomial:
    if e in variables:
        return variables[e]
    if e.is_Rational:
        return context.constant(_exact(e))
    if e.is_Pow and e.exp.is_Integer and e.exp > 0:
        base = _convert(e.base, variables, context)
        _limit(base.total_degree() * int(e.exp) <= _MOST_DEGREE)
        _limit(all(c.height_bits() * int(e.exp) <= MOST_COEFFICIENT_BITS for c in base.coeffs()))
        return base ** int(e.exp)
    _limit(e.is_Add or e.is_Mul)
    parts = (_convert(arg, variables, context) for arg in e.args)
    return reduce(operator.add if e.is_Add else operator.mul, parts)


def _irreducible(polynomials: Iterable[Polynomial]) -> list[Polynomial]:
    found: list[Polynomial] = []
    for p in polynomials:
        _limit(len(p) <= _MOST_TERMS and p.total_degree() <= _MOST_DEGREE)
        found += [factor for factor, _ in p.factor()[1] if factor not in found]
    return found


def _projection(factors: list[Polynomial], k: int) -> list[Polynomial]:
    """Return polynomials in the earlier states that vanish where roots in state k meet or leave."""
    found = []
    # The resultant with the derivative is the leading coefficient times the discriminant.
    for a, b in (*((f, f.derivative(k)) for f in factors), *combinations(factors, 2)):
        _limit(a.total_degree() * b.total_degree() <= _MOST_DEGREE)
        _limit(all(c.height_bits() <= _MOST_BITS for c in (*a.coeffs(), *b.coeffs())))
        found.append(a.resultant(b, k) if b.degrees()[k] else b)
    return found


def _above(point: tuple[fmpq, ...], layer: list[Polynomial], span: Any) -> list[fmpq]:
    """Return a value of the next state in each cell above a point."""
    k, lines = len(point), []
    for factor in layer:
        terms = factor.subs(dict(enumerate(point))).terms()
        lines.append(sum((fmpq_poly([0] * p[k] + [c]) for p, c in terms), fmpq_poly()))
    total = math.prod(lines, start=fmpq_poly([1]))
    _limit(span.low < span.high and 0 <= total.degree() <= 2 * _MOST_DEGREE)
    values = between_roots(total, span)
    _limit(values is not None)
    return [_exact(Fraction(value)) for value in values or ()]
