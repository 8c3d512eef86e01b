"""Derivatives of real functions.

sympy differentiates ``Abs(q)`` as a complex function unless ``q`` says that it is real, and it
shares no work between repeated subexpressions.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import sympy as sp

#: Functions that are constant, or smooth, only piece by piece.
JUMPS = (sp.sign, sp.Heaviside, sp.Piecewise, sp.floor, sp.ceiling, sp.atan2)
KINKS = (sp.Abs, sp.Max, sp.Min, *JUMPS)


class Derivatives:
    """``derivatives(e, x)`` is ∂e/∂x. It holds away from kinks and jumps."""

    def __init__(self) -> None:
        self._known: dict[tuple[sp.Expr, sp.Symbol], sp.Expr] = {}

    def __call__(self, e: sp.Expr, x: sp.Symbol) -> sp.Expr:
        if not e.args:
            return sp.S.One if e == x else sp.S.Zero
        if (e, x) not in self._known:
            self._known[e, x] = self._differentiate(e, x)
        return self._known[e, x]

    def _differentiate(self, e: sp.Expr, x: sp.Symbol) -> sp.Expr:
        if isinstance(e, sp.Piecewise):
            return sp.Piecewise(*((self(value, x), condition) for value, condition in e.args))
        if isinstance(e, sp.sign | sp.Heaviside | sp.floor | sp.ceiling | sp.im):
            return sp.S.Zero
        if not (e.is_Add or e.is_Mul or e.is_Pow or e.is_Function):
            return e.diff(x)
        if e.is_Mul:
            moving = (i for i, arg in enumerate(e.args) if self(arg, x) != 0)
            return sp.Add(*(self._term(e, i, x) for i in moving))
        slopes = {i: slope for i, arg in enumerate(e.args) if (slope := self(arg, x)) != 0}
        if e.is_Add or isinstance(e, sp.re | sp.conjugate):
            return sp.Add(*slopes.values())
        return sp.Add(*(sp.Mul(slope, *_partial(e, i)) for i, slope in slopes.items()))

    def _term(self, e: sp.Mul, index: int, x: sp.Symbol) -> sp.Expr:
        # In one product, so that k*(q - a)**2/2 gives k*(q - a) and not k*(2*q - 2*a)/2.
        arg, others = e.args[index], e.args[:index] + e.args[index + 1 :]
        if arg.is_Pow and arg.exp.is_number:
            return sp.Mul(*others, *_partial(arg, 0), self(arg.base, x))
        return sp.Mul(*others, self(arg, x))


def _partial(e: sp.Expr, index: int) -> tuple[sp.Expr, ...]:
    """Return the factors of the derivative by one argument."""
    if e.is_Pow:
        return (e, sp.log(e.base)) if index else (e.exp, e.base ** (e.exp - 1))
    if isinstance(e, sp.Abs):
        return (sp.sign(e.args[0]),)
    return (e.fdiff(index + 1),)


def switching_functions(e: sp.Basic) -> list[sp.Expr]:
    """Return the functions whose signs select the pieces of an expression, innermost first."""
    found: list[sp.Expr] = []
    for part in sp.postorder_traversal(e) if e.has(*KINKS) else ():
        if isinstance(part, sp.Abs | sp.sign | sp.Heaviside):
            found.append(part.args[0])
        elif isinstance(part, sp.Max | sp.Min) or part.is_Relational:
            found += [a - b for a, b in combinations(part.args, 2)]
    return [s for s in dict.fromkeys(found) if s.free_symbols]


def branch_cuts(e: sp.Basic) -> list[sp.Expr]:
    """Return functions that are zero wherever an angle in the expression jumps."""
    cuts = [sp.Abs(f.args[0]) + sp.Max(f.args[1], 0) for f in e.atoms(sp.atan2)]
    return cuts + [f.args[0] for f in e.atoms(sp.acot)]


def on_side(e: sp.Expr, switch: sp.Expr, side: int) -> sp.Expr:
    """Return what an expression is where one of its switching functions has the sign ``side``."""

    def sign_of(a: sp.Expr) -> int | None:
        return side if a == switch else -side if a == -switch else None

    def select(part: sp.Basic) -> sp.Basic:
        if isinstance(part, sp.Max | sp.Min):
            for a, b in combinations(part.args, 2):
                if (sign := sign_of(a - b)) is not None:
                    loser = b if (sign > 0) == isinstance(part, sp.Max) else a
                    return part.func(*(arg for arg in part.args if arg != loser))
        elif part.is_Relational:
            if (sign := sign_of(part.lhs - part.rhs)) is not None:
                return part.func(sign, 0)
        elif (sign := sign_of(part.args[0])) is not None:
            if isinstance(part, sp.Abs):
                return sign * part.args[0]
            return part.func(sign, *part.args[1:])
        return part

    kinds = (sp.Abs, sp.sign, sp.Heaviside, sp.Max, sp.Min, sp.core.relational.Relational)
    selected = {part: select(part) for part in e.atoms(*kinds)}
    return e.xreplace({old: new for old, new in selected.items() if new != old})


def restrictions(e: sp.Basic) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Return what must not be negative, and what must not be zero, for e to have a real value."""
    pairs = [own_restrictions(part) for part in sp.ordered(e.atoms(sp.Pow, sp.Function))]
    return [r for r, _ in pairs if r is not None], [d for _, d in pairs if d is not None]


def own_restrictions(part: sp.Basic) -> tuple[sp.Expr | None, sp.Expr | None]:
    """Return the radicand and the divisor of the outermost operation, where it has them."""
    if part.is_Pow:
        return (
            None if part.exp.is_Integer else part.base,
            None if part.exp.is_positive else part.base,
        )
    if (name := type(part).__name__) in _RESTRICTED:
        radicand, divisor = _RESTRICTED[name](part.args[0])
        return sp.S(radicand), sp.S(divisor)
    return None, None


def radicands_in_use(e: sp.Basic) -> list[sp.Expr]:
    """Return what must not be negative for e to be real. Each is 1 outside its own branch."""
    known: dict[sp.Basic, list[sp.Expr]] = {}

    def visit(part: sp.Basic) -> list[sp.Expr]:
        if part not in known:
            own = own_restrictions(part)[0]
            found = [] if own is None or own == 1 else [own]
            if isinstance(part, sp.Piecewise):
                for k, (value, condition) in enumerate(part.args):
                    earlier = [(1, c) for _, c in part.args[:k]]
                    found += [sp.Piecewise(*earlier, (r, True)) for r in visit(condition)]
                    found += [
                        sp.Piecewise(*earlier, (r, condition), (1, True)) for r in visit(value)
                    ]
            else:
                found += [r for arg in part.args for r in visit(arg)]
            known[part] = list(dict.fromkeys(found))
        return known[part]

    return visit(e)


_RESTRICTED: dict[str, Callable[[sp.Expr], tuple[sp.Expr, sp.Expr]]] = {
    "log": lambda a: (a, a),
    "acosh": lambda a: (a - 1, 1),
    "atanh": lambda a: (1 - a**2, 1 - a**2),
    "acoth": lambda a: (a**2 - 1, a**2 - 1),
    **dict.fromkeys(("asin", "acos"), lambda a: (1 - a**2, 1)),
    **dict.fromkeys(("asec", "acsc"), lambda a: (a**2 - 1, 1)),
    **dict.fromkeys(("tan", "sec"), lambda a: (1, sp.cos(a))),
    **dict.fromkeys(("cot", "csc"), lambda a: (1, sp.sin(a))),
    **dict.fromkeys(("coth", "csch", "acot"), lambda a: (1, a)),
}
