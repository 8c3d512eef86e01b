"""Keeps sympy from the exact powers that it would never finish.

To simplify 0.175^0.28571429, sympy raises the prime factors of the base to powers of up to 10⁸. It
reads q^0.28571429 as a polynomial of degree 28571429 in a root of q. Either ends in one call to C,
which no time limit can interrupt, and any substitution or product may start it. So the two
functions of sympy through which all of these pass are wrapped. No value changes:

- A root that is costly to simplify stays as it is written, anywhere in the process.
- Within an attempt, such a root is an indeterminate of its own in a polynomial, and an enormous
  whole power raises `TooLarge`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import sympy as sp
from sympy.polys import polyutils

from .._budget import TooLarge, in_attempt

# Each is what keeps one call to C within a fraction of a second.
MOST_BITS_TO_FACTOR = 2**12  # factoring ends in a test for primality
MOST_BITS = 2**18  # of a whole power
MOST_DEGREE = 2000
_MOST_ROOT_DEGREE = 100  # of a polynomial in a root, which sympy goes on to factor


def bits(number: sp.Rational) -> int:
    """Return the length of the numerator or the denominator, whichever is longer."""
    return int(max(number.p.bit_length(), number.q.bit_length()))


@cache
def bound_powers() -> None:
    """Wrap sympy's functions, once."""
    for kind in (sp.Rational, sp.Integer):
        kind._eval_power = _bounded_power(kind._eval_power)
    polyutils.decompose_power = _bounded_degree(polyutils.decompose_power)


def _bounded_power(evaluate: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(evaluate)
    def power(base: sp.Rational, exponent: sp.Expr) -> sp.Expr | None:
        if isinstance(exponent, sp.Rational):
            size = bits(base)
            if (size - 1) * abs(exponent.p) > MOST_BITS * exponent.q and in_attempt():
                raise TooLarge("a power of a number has too many digits to be exact")
            # sympy reduces the roots of fractions, and their reciprocals, to this case.
            is_root = base.q == 1 and exponent.q > 1 and exponent.p > 0
            if is_root and size * exponent.q > MOST_BITS_TO_FACTOR:
                return _plain_root(base, exponent)
        return evaluate(base, exponent)

    return power


def _plain_root(base: sp.Integer, exponent: sp.Rational) -> sp.Expr | None:
    """Return a root that is whole. None leaves any other as it is."""
    if base.p > 0 and exponent.q < bits(base):
        root, exact = sp.integer_nthroot(base.p, exponent.q)
        if exact:
            return sp.Integer(root) ** exponent.p
    return None


def _bounded_degree(decompose: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(decompose)
    def generator_and_degree(e: sp.Expr) -> tuple[sp.Expr, int]:
        generator, degree = decompose(e)
        if abs(degree) > _MOST_ROOT_DEGREE and in_attempt():
            if not e.as_base_exp()[1].is_Integer:
                return (e, 1) if degree > 0 else (1 / e, -1)
            if abs(degree) > MOST_DEGREE:
                raise TooLarge("a polynomial has too high a degree")
        return generator, degree

    return generator_and_degree
