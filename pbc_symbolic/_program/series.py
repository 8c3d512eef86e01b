"""The Taylor series behind the operation ``remainder``.

Each function is a series f(z) = Σ c_j zʲ. For ``exp`` it is exp(z), and for ``log`` it is
log(1 + z)/z. The others are series in z = d²: cos(d) and cosh(d), and φ(d)/d for an odd function φ,
with a factor √π/2 for ``erf``. A remainder is the m-th derivative of Σ c_(k+j) zʲ, that is, of f
without its first k terms and divided by zᵏ.
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from math import comb, factorial, perm
from typing import NamedTuple

import sympy as sp


def _tan(j: int) -> Fraction:
    n = 2 * j + 2
    bernoulli = abs(sp.bernoulli(n))
    return Fraction(bernoulli.p, bernoulli.q) * 2**n * (2**n - 1) / factorial(n)


def _asin(j: int) -> Fraction:
    return Fraction(comb(2 * j, j), 4**j * (2 * j + 1))


#: |c_j| of each function.
SIZES: dict[str, Callable[[int], Fraction]] = {
    "exp": lambda j: Fraction(1, factorial(j)),
    "log": lambda j: Fraction(1, j + 1),
    "erf": lambda j: Fraction(1, factorial(j) * (2 * j + 1)),
    **dict.fromkeys(("sin", "sinh"), lambda j: Fraction(1, factorial(2 * j + 1))),
    **dict.fromkeys(("cos", "cosh"), lambda j: Fraction(1, factorial(2 * j))),
    **dict.fromkeys(("tan", "tanh"), _tan),
    **dict.fromkeys(("atan", "atanh"), lambda j: Fraction(1, 2 * j + 1)),
    **dict.fromkeys(("asin", "asinh"), _asin),
}
_ALTERNATING = ("log", "erf", "sin", "cos", "tanh", "atan", "asinh")
EVEN = ("cos", "cosh")
ODD = ("erf", "sin", "sinh", "tan", "tanh", "atan", "atanh", "asin", "asinh")
#: |c_(j+1)/c_j| ≤ 1/radius for every j. For the entire functions that ratio falls with j instead.
_RADII = {
    **dict.fromkeys(("log", "atan", "atanh", "asin", "asinh"), Fraction(1)),
    **dict.fromkeys(("tan", "tanh"), Fraction(12, 5)),  # below π²/4
}
_LARGEST_SHARE = Fraction(3, 4)  # of the radius: beyond it a series takes hundreds of terms
#: Neither k nor m may be larger, which keeps every coefficient within the range of float64.
HIGHEST_ORDER = 16


class Remainder(NamedTuple):
    """The data of a ``remainder`` node."""

    function: str
    dropped: int = 0  # k
    derivative: int = 0  # m

    def coefficient(self, j: int) -> Fraction:
        """Return the coefficient of zʲ."""
        index = j + self.dropped + self.derivative
        sign = -1 if index % 2 and self.function in _ALTERNATING else 1
        return sign * SIZES[self.function](index) * perm(j + self.derivative, self.derivative)

    @property
    def reach(self) -> float:
        """The |z| up to which the series loses fewer digits than the closed form."""
        k = self.dropped
        if self.function in _RADII:
            return float(_RADII[self.function] * min(Fraction(k + 1, k + 2), _LARGEST_SHARE))
        return 1.5 + 0.5 * k if self.function in ("exp", "erf") else (2.5 + k) ** 2


@cache
def truncated(remainder: Remainder, tolerance: float) -> tuple[Fraction, ...]:
    """Return leading coefficients. Within reach, the rest add at most tolerance times the first."""
    reach, m = Fraction(remainder.reach), remainder.derivative
    kept = [remainder.coefficient(0)]
    while True:
        j = len(kept)
        following = remainder.coefficient(j)
        # No later term exceeds the one before it by more than this ratio.
        if remainder.function in _RADII:
            ratio = reach / _RADII[remainder.function] * Fraction(j + m + 1, j + 1)
        else:
            ratio = reach * abs(remainder.coefficient(j + 1) / following)
        if abs(following) * reach**j <= (1 - ratio) * Fraction(tolerance) * abs(kept[0]):
            return tuple(kept)
        kept.append(following)
