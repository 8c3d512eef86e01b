"""Exact Taylor series of an expression along a curve."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import reduce

import sympy as sp

from ..domain.calculus import KINKS
from .field import Field
from .ring import Element

Series = list[Element]  # the coefficients of t⁰, t¹, ...
_ARGUMENT = sp.Dummy("argument")


class NotSmooth(Exception):
    """The expression is not known to be analytic at the start of the curve."""


class Expansion:
    """``expansion(e)`` is the series of e up to an order, given each state's series.

    ``simplified`` returns an equal coefficient, such as zero where the normal form misses that.
    """

    def __init__(
        self,
        field: Field,
        curve: Mapping[sp.Symbol, Series],
        order: int,
        simplified: Callable[[Element], Element] = lambda coefficient: coefficient,
    ) -> None:
        self.field, self.size, self.simplified = field, order + 1, simplified
        self._known: dict[sp.Expr, Series] = {
            x: self._padded(series) for x, series in curve.items()
        }
        self._start = {x: series[0].expr() for x, series in curve.items()}

    def __call__(self, e: sp.Expr) -> Series:
        if e not in self._known:
            self._known[e] = list(map(self.simplified, self._expand(e)))
        return self._known[e]

    def _padded(self, series: Series) -> Series:
        return (series + [self.field.zero] * self.size)[: self.size]

    def _times(self, a: Series, b: Series) -> Series:
        return [self.field.total(a[i] * b[k - i] for i in range(k + 1)) for k in range(self.size)]

    def _expand(self, e: sp.Expr) -> Series:
        field = self.field
        if self._start.keys().isdisjoint(e.free_symbols):
            return self._padded([field(e)])
        if e.is_Add:
            return [field.total(terms) for terms in zip(*map(self, e.args), strict=True)]
        if e.is_Mul:
            return reduce(self._times, map(self, e.args))
        if e.is_Pow and e.exp.free_symbols:
            return self(sp.exp(e.exp * sp.log(e.base), evaluate=False))
        if isinstance(e, KINKS) or not (e.is_Pow or len(e.args) == 1):
            raise NotSmooth
        # f(a + δ) = Σ f⁽ᵏ⁾(a) δᵏ / k!
        inner, f = self(e.args[0]), e.func(_ARGUMENT, *e.args[1:])
        start = {_ARGUMENT: inner[0].expr()}
        total, power, step = self._padded([]), self._padded([field.one]), [field.zero, *inner[1:]]
        if e.is_Pow and not e.exp.is_Integer and not inner[0]:
            raise NotSmooth
        for k in range(self.size):
            if not next(field.space.samples(1))(value := f.xreplace(start)).is_finite():
                raise NotSmooth
            coefficient = field(value / math.factorial(k))
            total = [a + coefficient * b for a, b in zip(total, power, strict=True)]
            power, f = self._times(power, step), field.space.diff(f, _ARGUMENT)
        return total
