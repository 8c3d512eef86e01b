"""Rigorous values at a point, in high-precision ball arithmetic."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from random import Random

import sympy as sp
from flint import arb, ctx, fmpq

from ..._expressions.opaque import Opaque

PRECISION = 320  # bits

# fmt: off
_METHODS = {name: name for name in (
    "exp", "log", "sin", "cos", "tan", "cot", "sec", "csc", "asin", "acos", "atan", "sinh", "cosh",
    "tanh", "coth", "sech", "csch", "asinh", "acosh", "atanh", "erf", "erfc", "floor",
)} | {"sign": "sgn", "ceiling": "ceil", "Abs": "__abs__", "re": "__pos__", "conjugate": "__pos__"}
# fmt: on
_OF_RECIPROCALS = {"acot": "atan", "asec": "acos", "acsc": "asin", "acoth": "atanh"}


@contextmanager
def precision(bits: int = PRECISION) -> Iterator[None]:
    """Compute balls to this many bits. Precision affects their width, never their validity."""
    before = ctx.prec
    try:
        ctx.prec = bits
        yield
    finally:
        ctx.prec = before


def is_nonzero(ball: arb) -> bool:
    """Tell whether a ball is a real number that is certainly not zero."""
    return bool(ball.is_finite() and (ball > 0 or ball < 0))


def evidently_definite(rows: list[list[arb]]) -> bool:
    """Tell whether every symmetric matrix within these balls is positive definite."""
    with precision():
        while rows:
            (pivot, *top), *rows = rows
            if not pivot > 0:
                return False
            rows = [
                [e - first * t / pivot for e, t in zip(row, top, strict=True)]
                for first, *row in rows
            ]
    return True


def evident_rank(rows: Iterable[Mapping[int, arb]]) -> int:
    """Return a rank that every matrix within these sparse rows of balls has at least."""
    pending, rank = [dict(row) for row in rows], 0
    with precision():
        while pending:
            row = pending.pop()
            if usable := [j for j, ball in row.items() if is_nonzero(ball)]:
                rank += 1
                top = row.pop(j := max(usable, key=lambda j: abs(float(row[j]))))
                for other in (other for other in pending if j in other):
                    ratio = other.pop(j) / top
                    other |= {k: other.get(k, arb(0)) - ratio * ball for k, ball in row.items()}
    return rank


class Root(sp.Dummy):
    """A real number that has no closed form: the only one in a ball that solves some equations."""

    ball: arb
    equations: tuple[sp.Expr, ...] = ()

    @classmethod
    def within(cls, ball: arb) -> Root:
        """Return a new root. Its equations contain it, and so are set afterwards."""
        root = cls("root")
        root.ball = ball
        return root


class Point:
    """Exact states and parameters. Calling it encloses an expression; undefined values are NaN."""

    def __init__(
        self,
        states: Mapping[sp.Symbol, sp.Expr],
        values: Mapping[sp.Symbol, sp.Expr],
        bits: int = PRECISION,
    ) -> None:
        self.states, self.values, self.bits = states, values, bits
        self._known: dict[sp.Basic, arb] = {}

    def __call__(self, e: sp.Expr) -> arb:
        with precision(self.bits):
            return self._ball(e)

    def sharper(self) -> Point:
        """Return the same point at a much higher precision."""
        return Point(self.states, self.values, 12 * self.bits)

    def assume(self, symbol: sp.Symbol, ball: arb) -> None:
        """Let a symbol stand for every number of a ball."""
        self._known[symbol] = ball

    def witness(self) -> dict[str, float]:
        """Return the states by name."""
        return {x.name: float(self(x)) for x in self.states}

    def _ball(self, e: sp.Basic) -> arb:
        if e not in self._known:
            self._known[e] = self._compute(e)
        return self._known[e]

    def _compute(self, e: sp.Basic) -> arb:
        if e.is_Rational or e.is_Float:
            exact = sp.Rational(e)
            return arb(fmpq(exact.p, exact.q))
        if isinstance(e, Root):
            return e.ball
        if e.is_Symbol:
            value = self.states.get(e, self.values.get(e))
            return self._ball(_generic(e) if value is None else value)
        if e is sp.pi or e is sp.E:
            return arb.pi() if e is sp.pi else arb(1).exp()
        if isinstance(e, sp.Piecewise):
            for value, condition in e.args:
                if (holds := self.holds(condition)) is not False:
                    return self._ball(value) if holds else arb.nan()
            return arb.nan()
        args, name = [self._ball(arg) for arg in e.args], type(e).__name__
        if not args or not all(arg.is_finite() for arg in args):
            return arb.nan()
        if isinstance(e, Opaque):
            return arb(0, arb(2) ** 1_000_000)  # real, and otherwise unknown
        if name in _METHODS:
            return getattr(args[0], _METHODS[name])()
        if name in _OF_RECIPROCALS:
            return getattr(1 / args[0], _OF_RECIPROCALS[name])()
        match name:
            case "Add" | "Mul":
                return reduce(operator.add if name == "Add" else operator.mul, args)
            case "Pow":
                return _power(*args)
            case "Max" | "Min":
                return reduce(arb.max if name == "Max" else arb.min, args)
            case "Heaviside":
                return args[1] if args[0].is_zero() else (1 + args[0].sgn()) / 2
            case "atan2":
                return arb.atan2(*args)
            case "im":
                return arb(0)
        return arb.nan()

    def holds(self, condition: sp.Basic) -> bool | None:
        """Decide a condition, or return None."""
        if condition in (sp.true, sp.false):
            return bool(condition)
        if isinstance(condition, sp.ITE):
            return self.holds(condition.to_nnf())
        if condition.is_Relational:
            gap = self(condition.lhs - condition.rhs)
            if not is_nonzero(gap):
                exact = (condition.lhs - condition.rhs).xreplace({**self.values, **self.states})
                return bool(condition.func(0, 0)) if exact == 0 else None
            return bool(condition.func((gap > 0) - (gap < 0), 0))
        parts = [self.holds(part) for part in condition.args]
        if isinstance(condition, sp.And | sp.Or) and isinstance(condition, sp.Or) in parts:
            return isinstance(condition, sp.Or)
        return None if None in parts or not parts else bool(condition.func(*parts))


def _power(base: arb, exponent: arb) -> arb:
    if exponent.is_integer() and exponent > 0 and base.contains(0) and not base.is_zero():
        return arb(0, 1) * abs(base).upper() ** exponent
    return base**exponent


def _generic(symbol: sp.Symbol) -> sp.Rational:
    sign = -1 if symbol.is_nonpositive else 1
    return sp.Rational(sign * Random(symbol.name).randrange(10**8, 10**9), 10**9)


def to_float(ball: arb) -> float:
    """Return the nearest float, but never zero for a ball that is not."""
    value = float(ball)
    return math.copysign(5e-324, 1 if ball > 0 else -1) if not value and is_nonzero(ball) else value
