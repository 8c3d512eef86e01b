"""The setting of every question: the states, their domain, and the parameters' values."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy as sp

from ..._expressions.powers import bound_powers
from .balls import Point
from .bounds import Box, Span
from .calculus import Derivatives

if TYPE_CHECKING:
    from ..._model.system import System

bound_powers()


class Space:
    """Real states in a box, and parameters that have values.

    Expressions stay in the caller's own symbols. Any other symbol is a generic real constant.
    """

    def __init__(
        self,
        states: Sequence[sp.Symbol],
        domain: Mapping[sp.Symbol, Any] | None = None,
        parameters: Mapping[sp.Symbol, Any] | None = None,
    ) -> None:
        self.states = tuple(states)
        self.domain = {
            x: tuple(map(sp.S, (domain or {}).get(x, (-sp.oo, sp.oo)))) for x in self.states
        }
        self.parameters = {symbol: sp.S(value) for symbol, value in (parameters or {}).items()}
        self.values: dict[sp.Symbol, sp.Expr] = {}
        self.definitions: dict[sp.Symbol, sp.Expr] = {}  # of parameters that follow from others
        for symbol, definition in self.parameters.items():
            self.values[symbol] = definition.xreplace(self.values)
            if definition.free_symbols:
                self.definitions[symbol] = definition.xreplace(self.definitions)
        self.diff = Derivatives()
        self._samples: dict[int, Point] = {}

    @classmethod
    def of(cls, system: System) -> Space:
        """Return the space of a system."""
        return cls(system.states, system.domain, system.parameters)

    def with_values(self, values: Mapping[sp.Symbol, Any]) -> Space:
        """Return the space with parameters added or changed."""
        exact = {
            s: sp.Rational(repr(float(v))) if isinstance(v, float) else v for s, v in values.items()
        }
        return Space(self.states, self.domain, self.parameters | exact)

    def moved(self) -> Space:
        """Return the space with slightly different parameters, which breaks coincidences."""
        return self.with_values(
            {
                symbol: value * sp.Rational(10**6 + 97 + k**3, 10**6)
                or sp.Rational(1, 10**4 + k**3)
                for k, (symbol, value) in enumerate(self.values.items())
                if symbol not in self.definitions
            }
        )

    def within(self, domain: Mapping[sp.Symbol, Any]) -> Space:
        """Return the space with some ranges replaced. A new symbol becomes a state."""
        domain = {**self.domain, **domain}
        return Space(list(domain), domain, self.parameters)

    def varies(self, e: Any) -> bool:
        """Tell whether an expression or matrix contains a state."""
        return not self.domain.keys().isdisjoint(e.free_symbols)

    def at_values(self, e: Any) -> Any:
        """Replace the parameters by their exact values."""
        return e.xreplace(self.values)

    def signed(self, e: Any) -> Any:
        """Rewrite in symbols of the same names that tell sympy their signs."""
        return e.xreplace(self._signed)

    def plain(self, e: Any) -> Any:
        """Undo `signed`."""
        return e.xreplace({new: old for old, new in self._signed.items()})

    def gradient(self, e: sp.Expr) -> sp.ImmutableMatrix:
        """Return the gradient, as a column."""
        return sp.ImmutableMatrix([self.diff(e, x) for x in self.states])

    def hessian(self, e: sp.Expr) -> sp.ImmutableMatrix:
        """Return the matrix of second derivatives."""
        first, n = self.gradient(e), len(self.states)
        return sp.ImmutableMatrix(
            n, n, lambda i, j: self.diff(first[min(i, j)], self.states[max(i, j)])
        )

    @cached_property
    def box(self) -> Box:
        """Bounds expressions on the domain."""
        constants = Box({}, self.values)
        spans = {
            x: Span(constants.span(low).low, constants.span(high).high)
            for x, (low, high) in self.domain.items()
        }
        return Box(spans, self.values, self.domain)

    def point(self, states: Mapping[sp.Symbol, Any]) -> Point:
        """Return a point, given exact numbers for the states."""
        return Point({x: sp.S(value) for x, value in states.items()}, self.values)

    def samples(self, count: int) -> Iterator[Point]:
        """Yield points inside the domain, the same ones in every run."""
        for index in range(count):
            if index not in self._samples:
                rng = random.Random(index)
                # Where no range is given, formulas often hold only for small or positive states.
                reach = Fraction(10) ** rng.randint(-7, 3) if index >= 12 else 2 - index % 2
                self._samples[index] = self.point(
                    {x: _draw(self.box.span(x), reach, index % 3 == 2, rng) for x in self.states}
                )
            yield self._samples[index]

    def contains(self, states: Mapping[sp.Symbol, sp.Expr]) -> bool:
        """Tell whether a point is certainly in the domain."""
        return all(
            (low.is_infinite or self.box.span(states[x] - low).low >= 0)
            and (high.is_infinite or self.box.span(high - states[x]).low >= 0)
            for x, (low, high) in self.domain.items()
        )

    @cached_property
    def _signed(self) -> dict[sp.Symbol, sp.Symbol]:
        signed = {}
        for symbol in (*self.states, *self.values):
            low, high = self.box.span(symbol)
            signs = {"positive": low > 0, "negative": high < 0}
            if symbol in self.domain:
                signs |= {"nonnegative": low >= 0, "nonpositive": high <= 0}
            facts = {fact: True for fact, holds in signs.items() if holds}
            signed[symbol] = sp.Symbol(symbol.name, real=True, **facts)
        return signed


def _draw(span: Span, reach: Any, positive: bool, rng: random.Random) -> sp.Rational:
    """Return a decimal inside a range, short enough to quote as a witness."""
    low, high = span
    if low == -math.inf and high == math.inf:
        low, high = 0 if positive else -reach, reach
    elif low == -math.inf or high == math.inf:
        low, high = (high - reach, high) if high < math.inf else (low, low + reach)
    low, width = Fraction(low), Fraction(high - low)
    if not width:
        return sp.Rational(low)
    digits = math.floor(math.log10(width.numerator) - math.log10(width.denominator))
    return sp.Rational(round(low + width * Fraction(rng.uniform(0.02, 0.98)), 7 - digits))
