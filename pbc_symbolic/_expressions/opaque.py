"""Functions of the state that have a program but no formula, such as a robot's potential."""

from __future__ import annotations

from functools import cache
from typing import Any, ClassVar

import sympy as sp


class Opaque(sp.Function):
    """A smooth real function, or a partial derivative of one. It prints as its name alone."""

    is_real = True
    quantity: ClassVar[str]  # T, V, M_i_j or Minv_i_j
    variables: ClassVar[tuple[str, ...]]
    by: ClassVar[tuple[int, ...]]  # the arguments by which it is differentiated, in order

    @classmethod
    def eval(cls, *args: sp.Expr) -> sp.Expr | None:
        if cls.quantity == "T":  # a quadratic form in the momenta
            n = len(args) // 2
            order = sum(index >= n for index in cls.by)
            if order > 2 or (order < 2 and all(p == 0 for p in args[n:])):
                return sp.S.Zero
        return None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        by = tuple(sorted((*self.by, argindex - 1)))
        return _applied(self.quantity, self.variables, by, self.args)

    def _eval_evalf(self, prec: int) -> None:
        return None

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _applied, (self.quantity, self.variables, self.by, self.args)

    def _sympystr(self, printer: Any) -> str:
        name = str(printer._print(sp.Symbol(type(self).__name__)))
        if tuple(map(str, self.args)) == self.variables:
            return name
        return f"{name}({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = printer._print(sp.Symbol(self.quantity))
        if self.by:
            order = f"^{len(self.by)}" if self.by[1:] else ""
            below = (rf"\partial {printer._print(sp.Symbol(self.variables[i]))}" for i in self.by)
            text = rf"\frac{{\partial{order} {text}}}{{{' '.join(below)}}}"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


def opaque(quantity: str, states: tuple[sp.Symbol, ...]) -> sp.Expr:
    """Return the function of this name, applied to the states."""
    return _applied(quantity, tuple(x.name for x in states), (), states)


def _applied(
    quantity: str, variables: tuple[str, ...], by: tuple[int, ...], args: tuple[sp.Expr, ...]
) -> sp.Expr:
    return _function(quantity, variables, by)(*args)


@cache
def _function(quantity: str, variables: tuple[str, ...], by: tuple[int, ...]) -> type[Opaque]:
    name = quantity
    if by:
        name = f"d{len(by) if by[1:] else ''}{quantity}" + "".join(f"_d{variables[i]}" for i in by)
    return type(name, (Opaque,), {"quantity": quantity, "variables": variables, "by": by})
