"""Whether an expression may jump at a pole of one of its parts, as atan(1/x) and x/|x| do.

Call a function tame if at each point it is continuous or tends to infinity in size. Then:

- A quotient of analytic functions is tame, apart from where two of its surfaces cross.
- Powers, logarithms and other functions that treat +∞ and −∞ alike keep a function tame.
- A function with a limit at each end keeps it tame if its argument has one sign.
- A sum or a product of tame functions is tame unless ∞ − ∞ or 0·∞ arises on a surface. That too is
  harmless where both are quotients of analytic functions.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from itertools import combinations, permutations
from typing import NamedTuple

import sympy as sp

from .._algebra.domain.analytic import is_linear
from .._algebra.domain.calculus import KINKS, restrictions, switching_functions
from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import tidy
from .._algebra.signs.prover import sampled_sign
from .._algebra.signs.sign import has_no_zero

_ENDS_ALIKE = (sp.Abs, sp.log, sp.sinh, sp.cosh, sp.asinh, sp.acosh, sp.sech, sp.csch, sp.acoth)
_ENDS_APART = (sp.atan, sp.tanh, sp.coth, sp.erf, sp.exp, sp.Min, sp.Max, sp.sign, sp.Heaviside)
_QUOTIENTS = (sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch)

Zeros = frozenset[sp.Expr]  # functions, standing for the states at which any of them is zero


class _Singular(NamedTuple):
    """Where a function may be infinite, and where it may be no quotient of analytic functions."""

    poles: Zeros = frozenset()
    corners: Zeros = frozenset()


class _NotTame(Exception):
    pass


def may_jump_at_pole(space: Space, e: sp.Expr) -> bool:
    """Tell whether an expression in the states alone is not proved to be tame."""
    try:
        _Walk(space, e).singular(e)
    except _NotTame:
        return True
    return False


class _Walk:
    def __init__(self, space: Space, whole: sp.Expr) -> None:
        self.space, self.whole = space, whole
        self.singular, self.is_crossed = cache(self._singular), cache(self._is_crossed)

    def _singular(self, e: sp.Basic) -> _Singular:
        if not e.args:
            return _Singular()
        parts = {arg: self.singular(arg) for arg in e.args}
        poles = frozenset().union(*(part.poles for part in parts.values()))
        corners = frozenset().union(*(part.corners for part in parts.values()))
        if e.is_Add:
            for a, b in combinations((arg for arg in e.args if parts[arg].poles), 2):
                if not self.space.box.sign(a) or self.space.box.sign(a) != self.space.box.sign(b):
                    self._keep_apart(
                        parts[a].poles, parts[b].poles, parts[a].corners | parts[b].corners
                    )
        elif e.is_Mul:
            for a, b in permutations(e.args, 2):
                if parts[a].poles and (shared := parts[a].corners | parts[b].corners):
                    self._keep_apart(parts[a].poles, self._zeros(b), shared)
        elif e.is_Pow and not self.space.varies(e.exp):
            if not e.exp.is_Integer:
                corners |= self._zeros(e.base) | poles
            if not e.exp.is_positive:
                poles |= (zeros := self._zeros(e.base))
                corners |= frozenset(filter(self._is_isolated, zeros))
        elif isinstance(e, sp.Piecewise):
            switches = frozenset(switching_functions(e))
            self._keep_apart(poles, switches, switches)
            corners |= switches
        elif e.is_Pow or e.is_Function or e.is_Relational:
            return self._of_function(e, parts, _Singular(poles, corners))
        return _Singular(poles, corners)

    def _of_function(
        self, e: sp.Basic, parts: dict[sp.Basic, _Singular], inner: _Singular
    ) -> _Singular:
        if e.is_Pow:
            return self.singular(sp.exp(e.exp * sp.log(e.base), evaluate=False))
        for arg, part in parts.items():
            one_end = isinstance(e, _ENDS_APART) and self.space.box.sign(arg)
            if not (one_end or isinstance(e, _ENDS_ALIKE)) and any(
                map(self.is_crossed, part.poles)
            ):
                raise _NotTame
        if e.is_Relational:
            return _Singular()
        radicands, divisors = restrictions(e)
        own = self._all_zeros(divisors) - inner.poles
        corners = inner.corners | inner.poles | self._all_zeros(radicands)
        corners |= frozenset(switching_functions(e) if isinstance(e, KINKS) else ())
        return _Singular(
            inner.poles | own, corners | (frozenset() if isinstance(e, _QUOTIENTS) else own)
        )

    def _all_zeros(self, functions: Iterable[sp.Expr]) -> Zeros:
        return frozenset().union(*map(self._zeros, functions))

    def _zeros(self, e: sp.Expr) -> Zeros:
        """Return where e may be zero, or tend to zero."""
        if not self.space.varies(e):
            return frozenset()
        if e.is_Mul or isinstance(e, sp.Abs):
            return self._all_zeros(e.args)
        if e.is_Pow and e.exp.is_number:
            return self._zeros(e.base) if e.exp.is_positive else self.singular(e.base).poles
        return self.singular(e).poles | frozenset([] if self.space.box.never_zero(e) else [e])

    def _keep_apart(self, poles: Zeros, others: Zeros, corners: Zeros) -> None:
        """Raise if a pole may lie on one of the other surfaces, and also on a corner."""
        for pole in poles if corners and others else ():
            if (
                self.is_crossed(pole)
                and any(self._meet(pole, f) for f in corners)
                and any(self._meet(pole, f) for f in others)
            ):
                raise _NotTame

    def _is_crossed(self, pole: sp.Expr) -> bool:
        """Tell whether the whole expression may have values on both sides of a zero of this."""
        space = self.space
        if (space.box.sign(pole) and is_linear(space, pole)) or has_no_zero(space, pole):
            return False
        always = self.whole.xreplace({p: sp.Dummy() for p in self.whole.atoms(sp.Piecewise)})
        # A radicand that changes sign at each of its zeros leaves real values on one side only.
        slopes = (space.diff(pole, x) for x in space.states if pole.has(x))
        return (
            pole not in restrictions(always)[0]
            or pole.has(*KINKS)
            or not any(self._no_common_zero(pole, slope) for slope in slopes)
        )

    def _is_isolated(self, pole: sp.Expr) -> bool:
        """Tell whether the zeros may be less than a surface, as those of x² + y² are."""
        several = len(pole.free_symbols) > 1 and pole.is_polynomial(*self.space.states)
        return several and not is_linear(self.space, pole) and bool(sampled_sign(self.space, pole))

    def _meet(self, pole: sp.Expr, other: sp.Expr) -> bool:
        """Tell whether two functions may be zero on a common surface."""
        space = self.space
        if pole == other:
            return True
        if pole.free_symbols.isdisjoint(other.free_symbols):
            return False
        if not self._is_isolated(pole):
            for a, b in ((pole, other), (other, pole)):
                own = a.free_symbols - b.free_symbols
                if any(space.box.never_zero(space.diff(a, x)) for x in own):
                    return False
            if all(f.is_polynomial(*space.states) and _is_rational(f) for f in (pole, other)):
                return bool(space.varies(sp.gcd(pole, other)))
        return not self._no_common_zero(pole, other)

    def _no_common_zero(self, a: sp.Expr, b: sp.Expr) -> bool:
        if self.space.box.never_zero(b) and not restrictions(b)[1]:
            return True
        total = tidy(self.space, a**2 + b**2)
        return not restrictions(total)[1] and has_no_zero(self.space, total)


def _is_rational(polynomial: sp.Expr) -> bool:
    """Tell whether the coefficients are rational, so that a common factor cannot hide."""
    powers = polynomial.atoms(sp.Pow)
    return not polynomial.has(sp.Function, sp.NumberSymbol) and all(
        p.exp.is_Integer for p in powers
    )
