"""Writes an expression in the syntax of model files."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

import sympy as sp
from sympy.printing.str import StrPrinter

from .names import folded, quoted


class _Printer(StrPrinter):
    def __init__(self, pi: str) -> None:
        super().__init__({"full_prec": False})
        self.pi = pi

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return quoted(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Exp1(self, e: sp.Expr) -> str:
        return "exp(1)"

    def _print_Pi(self, e: sp.Expr) -> str:
        return self.pi

    def _print_ITE(self, e: Any) -> str:
        return str(self._print(e.to_nnf()))


def to_text(expression: Any, declared: Container[str] = ()) -> str:
    """Return the text that `parse` reads back as this expression.

    ``declared`` holds the model's names, in case one of them hides the constant pi.
    """
    expression = sp.sympify(expression, strict=True)
    hidden = "pi" in declared or "π" in declared
    if expression.has(sp.pi):
        hidden |= any(folded(symbol.name) == "pi" for symbol in expression.atoms(sp.Symbol))
    return str(_Printer("acos(-1)" if hidden else "pi").doprint(expression))
