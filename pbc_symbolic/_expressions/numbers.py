"""From Python's numbers to exact ones."""

from __future__ import annotations

import math
from decimal import Decimal, InvalidOperation
from fractions import Fraction

import sympy as sp

from .._errors import ModelError
from . import limits
from .names import brief

OUT_OF_RANGE = (
    f"outside the range 1e-{limits.MAGNITUDE} to 1e{limits.MAGNITUDE}; rescale the model's units"
)


def from_decimal(text: str) -> sp.Rational:
    """Return the rational that a decimal spells: 0.1 is 1/10."""
    if len(text) > limits.DIGITS + 10:
        raise ModelError(f"a number has more than {limits.DIGITS} digits; round it")
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise ModelError(f"the number {brief(text)} is {OUT_OF_RANGE}") from None
    if not number.is_finite():
        raise ModelError(f"{text.lower()} is not a finite number")
    if not number:
        return sp.S.Zero
    if abs(number.adjusted()) > limits.MAGNITUDE:
        raise ModelError(f"the number {brief(number)} is {OUT_OF_RANGE}")
    return sp.Rational(*number.as_integer_ratio())


def from_float(value: float) -> sp.Expr:
    """Return the number that a float was meant to be.

    That is the decimal that it prints as, unless it is the rounding of something much shorter:
    ``1/3``, ``0.1*3`` and ``math.pi/2`` give 1/3, 3/10 and π/2.
    """
    exact = from_decimal(repr(value))
    if float(f"{value:.14g}") == value:
        return exact
    fraction = Fraction(value).limit_denominator(1000)
    twelfths = round(value / math.pi * 12)
    candidates = [from_decimal(f"{value:.10g}")]
    if abs(value) < 1000:
        candidates += [sp.Rational(fraction), twelfths * sp.pi / 12]
    return next((c for c in candidates if abs(float(c) - value) <= 2 * math.ulp(value)), exact)


def to_decimal(number: sp.Expr) -> str | None:
    """Return a number as a decimal, if one spells it exactly."""
    if not number.is_Rational:
        return None
    if number.q == 1 and abs(number.p) < 10**15:
        return str(number.p)
    text = repr(float(number))
    return text if Fraction(text) == Fraction(number.p, number.q) else None
