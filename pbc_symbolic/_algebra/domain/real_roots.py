"""The real roots of a polynomial, isolated by bisection in exact arithmetic.

Theorem (Descartes). The roots of p in (a, b) are as many as the changes of sign among the
coefficients of (1 + x)ⁿ p((b + a x)/(1 + x)), or fewer by an even number.

FLINT isolates roots in one call, which may run for hours if two of them lie close together. Each
step here is short, so a time limit can interrupt it.
"""

from __future__ import annotations

from fractions import Fraction
from itertools import count, pairwise

from flint import fmpq, fmpq_poly

from .bounds import Span

_MOST_BITS = 2**16  # of a coefficient, which keeps a step within a fraction of a second
_MARGIN = 64  # a gap is this much wider than the enclosures beside it, so that it has a middle


def real_roots(polynomial: fmpq_poly, span: Span) -> list[tuple[Fraction, Fraction]] | None:
    """Enclose the roots in a range, in order and apart from each other and from its ends.

    The polynomial has no repeated root, and none at an end. Return None if the numbers grow long.
    """
    if polynomial.degree() < 1:
        return []
    *lower, leading = (int(c).bit_length() for c in polynomial.numer().coeffs())
    # Fujiwara's bound on the size of a root, as a power of two.
    sizes = ((bits - leading + 1) // (len(lower) - k) for k, bits in enumerate(lower))
    bound = Fraction(2) ** (max(0, *sizes) + 3)
    low, high = (
        fmpq(*end.as_integer_ratio()) for end in (max(span[0], -bound), min(span[1], bound))
    )
    found, pending = [], [(low, high)] if low < high else []
    while pending:
        a, b = pending.pop()
        if _is_long(polynomial, a, b):
            return None
        if (changes := _sign_changes(polynomial, a, b)) == 1:
            found.append((a, b))
        elif changes:
            cut = _cut(polynomial, a, b)
            pending += [(cut, b), (a, cut)]
    while wide := _crowded(found, low, high):
        for k in wide:
            a, b = found[k]
            if _is_long(polynomial, a, b):
                return None
            cut = _cut(polynomial, a, b)
            found[k] = (cut, b) if (polynomial(a) > 0) == (polynomial(cut) > 0) else (a, cut)
    return [(Fraction(int(a.p), int(a.q)), Fraction(int(b.p), int(b.q))) for a, b in found]


def _is_long(polynomial: fmpq_poly, a: fmpq, b: fmpq) -> bool:
    growth = polynomial.degree() * max(a.height_bits(), b.height_bits())
    return bool(polynomial.numer().height_bits() + growth > _MOST_BITS)


def _sign_changes(polynomial: fmpq_poly, a: fmpq, b: fmpq) -> int:
    scaled = polynomial(fmpq_poly([a, b - a])).numer()
    shifted = fmpq_poly(scaled.coeffs()[::-1])(fmpq_poly([1, 1])).numer()
    return sum(first != second for first, second in pairwise(c > 0 for c in shifted.coeffs() if c))


def _cut(polynomial: fmpq_poly, a: fmpq, b: fmpq) -> fmpq:
    """Return the middle, or another point between if that is a root."""
    return next(x for k in count(2) if polynomial(x := a + (b - a) / k))


def _crowded(found: list[tuple[fmpq, fmpq]], low: fmpq, high: fmpq) -> list[int]:
    """Return the enclosures that are wide for the gaps beside them."""
    gaps = [a - b for (_, b), (a, _) in pairwise([(low, low), *found, (high, high)])]
    return [k for k, (a, b) in enumerate(found) if _MARGIN * (b - a) > min(gaps[k : k + 2])]
