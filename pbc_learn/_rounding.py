"""Prints the bounds of a proved region. Each is rounded so that the text is true too."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

_DIGITS = 6
#: More digits are given where fewer would lose more than this share of a range.
_LOSS = 1e-4


def below(value: float, base: float = 0.0) -> str:
    """Return an upper bound that is measured from ``base``, rounded down."""
    return _rounded(value, abs(value - base), ROUND_FLOOR)


def inside(low: float, high: float) -> tuple[str, str]:
    """Return the ends of a range, each rounded towards the other."""
    return _rounded(low, high - low, ROUND_CEILING), _rounded(high, high - low, ROUND_FLOOR)


def above(value: float) -> str:
    """Return a positive upper bound, rounded up."""
    return _rounded(value, value, ROUND_CEILING)


def outside(low: float, high: float) -> tuple[str, str]:
    """Return the ends of a range, each rounded away from the other."""
    return _rounded(low, high - low, ROUND_FLOOR), _rounded(high, high - low, ROUND_CEILING)


def _rounded(value: float, width: float, direction: str) -> str:
    # A decimal that reads back as the same float is that number: 0.1 needs no rounding.
    if float(short := f"{value + 0.0:.{_DIGITS}g}") == value or not math.isfinite(value):
        return short
    for digits in range(_DIGITS, 16):  # a float prints up to 15 digits as they are
        rounded = float(Context(digits, direction).plus(Decimal(value)))
        if abs(rounded - value) <= _LOSS * width:
            return f"{rounded:.{digits}g}"
    return repr(value)
