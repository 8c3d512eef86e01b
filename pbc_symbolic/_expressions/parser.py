"""Reads an expression by recursive descent. Nothing in the text is ever run.

From the loosest binding to the tightest::

    either     = both {"|" both}
    both       = comparison {"&" comparison}
    comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-" | "~" | "√") signed | atom [superscript | ("**" | "^") signed]
    atom       = number | name | name "(" either {"," either} ")" | "(" either ["," either] ")"
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import sympy as sp

from .._errors import ModelError
from . import limits
from .builder import FUNCTIONS, Builder
from .names import brief, find, folded, nearest
from .numbers import from_decimal
from .tokens import Token, located, tokenize

_CONSTANTS = {"pi": sp.pi, "True": sp.true, "False": sp.false}
_COMPARISONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}
CALLABLE = {
    **FUNCTIONS,
    **{"sqrt": sp.sqrt, "ln": sp.log, "abs": sp.Abs, "min": sp.Min, "max": sp.Max},
    **{"arcsin": sp.asin, "arccos": sp.acos, "arctan": sp.atan, "arctan2": sp.atan2},
    **{"Eq": sp.Eq, "Ne": sp.Ne},
}
_MANY = 100
_ARGUMENTS = {
    **dict.fromkeys((sp.atan2, sp.Eq, sp.Ne), (2, 2)),
    **dict.fromkeys((sp.log, sp.Heaviside), (1, 2)),
    **dict.fromkeys((sp.Min, sp.Max), (2, _MANY)),
    sp.Piecewise: (1, _MANY),
}
_PIECEWISE = "as in Piecewise((a, q < 0), (b, True))"


def parse(
    text: str, symbols_by_name: Mapping[str, sp.Expr], builder: Builder | None = None
) -> sp.Expr:
    """Return the expression that a text spells, in the declared symbols.

    Raises
    ------
    ModelError
        With the place and the likely fix. Every undeclared name is reported.
    """
    return _Parser(text, symbols_by_name, builder or Builder()).whole()


class _Parser:
    def __init__(self, text: str, symbols: Mapping[str, sp.Expr], builder: Builder) -> None:
        self.text, self.symbols, self.builder = text, symbols, builder
        self.tokens = tokenize(text)
        self.index = self.depth = 0
        self.undeclared: dict[str, str] = {}

    def whole(self) -> sp.Expr:
        if self.next.kind == "end":
            raise ModelError("the expression is empty")
        try:
            result = self.quantity(self.either(), self.tokens[0])
            if self.next.kind != "end":
                raise self.unexpected()
        except ModelError as error:
            raise ModelError(*self.undeclared.values(), *error.problems) from None
        if self.undeclared:
            raise ModelError(*self.undeclared.values())
        return result

    @property
    def next(self) -> Token:
        return self.tokens[self.index]

    def take(self, *operators: str) -> Token | None:
        token = self.next
        if token.kind != "operator" or token.text not in operators:
            return None
        self.index += 1
        return token

    def error(self, token: Token, problem: str, fix: str = "") -> ModelError:
        return located(self.text, token.start, problem, fix)

    def unexpected(self) -> ModelError:
        token, before = self.next, self.tokens[self.index - 1]
        if token.kind == "end":
            return self.error(token, "the expression ends too early")
        if token.kind in ("name", "number", "fraction") or token.text in ("(", "√"):
            fix = f"write {before.text}*{token.text}" if before.kind != "superscript" else "add *"
            if before.text in CALLABLE and before.text not in self.symbols:
                fix = f"write {before.text}({token.text})"
            return self.error(token, "an operator is missing", fix)
        fixes = {")": "check the brackets", ",": "decimals are written with a point"}
        fixes["|"] = "write abs(...) for an absolute value"
        return self.error(token, f"unexpected {token.text!r}", fixes.get(token.text, ""))

    def build(self, token: Token, operation: Callable[..., Any], *args: Any) -> Any:
        if operation in (sp.And, sp.Or, sp.Not):
            args = tuple(self.condition(arg, token) for arg in args)
        elif operation is not sp.Piecewise:
            args = tuple(self.quantity(arg, token) for arg in args)
        try:
            return self.builder.apply(operation, *args)
        except ModelError as error:
            raise self.error(token, *str(error).split("; ", 1)) from None

    def quantity(self, value: Any, token: Token) -> sp.Expr:
        if isinstance(value, tuple):
            raise self.error(token, "unexpected ','", "decimals are written with a point")
        if not isinstance(value, sp.Expr):
            raise self.error(token, "a condition stands for a number", f"use it {_PIECEWISE}")
        return value

    def condition(self, value: Any, token: Token) -> Any:
        if isinstance(value, sp.Expr | tuple):
            raise self.error(token, "a comparison is needed", _PIECEWISE)
        return value

    def either(self) -> Any:
        start, parts = self.next, [self.both()]
        while self.take("|"):
            parts.append(self.both())
        return self.build(start, sp.Or, *parts) if parts[1:] else parts[0]

    def both(self) -> Any:
        start, parts = self.next, [self.comparison()]
        while self.take("&"):
            parts.append(self.comparison())
        return self.build(start, sp.And, *parts) if parts[1:] else parts[0]

    def comparison(self) -> Any:
        start, left, links = self.next, self.sum(), []
        while token := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(self.build(token, _COMPARISONS[token.text], left, right))
            left = right
        return self.build(start, sp.And, *links) if links else left

    def sum(self) -> Any:
        start, terms = self.next, [self.product()]
        while token := self.take("+", "-"):
            terms.append(self.product(negated=token.text == "-"))
        return self.build(start, sp.Add, *terms) if terms[1:] else terms[0]

    def product(self, negated: bool = False) -> Any:
        # One flat product: step by step, sympy would multiply out 2*(a + b) in 2*(a + b)*c.
        start = self.next
        while token := self.take("+", "-"):
            negated ^= token.text == "-"
        factors = [*[sp.S.NegativeOne] * negated, self.signed()]
        while token := self.take("*", "/"):
            factor = self.signed()
            if token.text == "/":
                factor = self.build(token, sp.Pow, factor, sp.S.NegativeOne)
            factors.append(factor)
        return self.build(start, sp.Mul, *factors) if factors[1:] else factors[0]

    def signed(self) -> Any:
        if self.depth > limits.NESTING:
            raise self.error(self.next, f"it is nested more than {limits.NESTING} deep")
        self.depth += 1
        token = self.take("+", "-", "~", "√")
        if token is None:
            result = self.power()
        elif token.text == "~":
            result = self.build(token, sp.Not, self.signed())
        elif token.text == "√":
            result = self.build(token, sp.Pow, self.signed(), sp.S.Half)
        else:
            result = self.build(token, sp.Mul, sp.Integer(f"{token.text}1"), self.signed())
        self.depth -= 1
        return result

    def power(self) -> Any:
        base, token = self.atom(), self.next
        if token.kind == "superscript":
            self.index += 1
            return self.build(token, sp.Pow, base, self.build(token, lambda: _number(token)))
        return self.build(token, sp.Pow, base, self.signed()) if self.take("**") else base

    def atom(self) -> Any:
        token = self.next
        if self.take("("):
            items = self.bracketed(token)
            return tuple(items) if items[1:] else items[0]
        if token.kind not in ("number", "fraction", "name"):
            raise self.unexpected()
        self.index += 1
        if token.kind != "name":
            return self.build(token, lambda: _number(token))
        declared = find(token.text, self.symbols)
        if declared is None and (opening := self.take("(")):
            return self.call(token, opening)
        if declared is None:
            declared = _CONSTANTS.get(folded(token.text))
        return self.unknown(token) if declared is None else declared

    def bracketed(self, opening: Token) -> list[Any]:
        items = [self.either()]
        while self.take(","):
            items.append(self.either())
        if self.next.kind == "end":
            raise self.error(opening, "a bracket is never closed", "add ')'")
        if not self.take(")"):
            raise self.unexpected()
        return items

    def call(self, token: Token, opening: Token) -> Any:
        name = token.text
        if name not in CALLABLE:
            match = nearest(name, CALLABLE)
            fix = f"did you mean {match!r}?" if match else "only elementary functions are known"
            if folded(name) == "pi":
                fix = "write pi*("
            raise self.error(token, f"unknown function {brief(name)}", fix)
        function, args = CALLABLE[name], self.bracketed(opening)
        fewest, most = _ARGUMENTS.get(function, (1, 1))
        if not fewest <= len(args) <= most:
            wanted = f"{fewest} to {most}" if fewest < most else most
            raise self.error(token, f"{name} takes {wanted} argument(s), not {len(args)},")
        if function is sp.Piecewise:
            if not all(isinstance(arg, tuple) and len(arg) == 2 for arg in args):
                raise self.error(token, "Piecewise needs (value, condition) pairs", _PIECEWISE)
            args = [(self.quantity(a, token), self.condition(c, token)) for a, c in args]
        if function is sp.sqrt:
            return self.build(token, sp.Pow, *args, sp.S.Half)
        return self.build(token, function, *args)

    def unknown(self, token: Token) -> sp.Expr:
        """Note an undeclared name and go on, so that the others are found as well."""
        if token.text not in self.undeclared:
            if len(self.undeclared) >= 20:
                raise ModelError("and more undeclared names")
            fix = advice(token.text, self.symbols)
            error = self.error(token, f"unknown name {brief(token.text)}", fix)
            self.undeclared[token.text] = str(error)
        return sp.Symbol(token.text)


def _number(token: Token) -> sp.Expr:
    above, _, below = token.text.partition("⁄")
    return from_decimal(above) / from_decimal(below or "1")


def advice(name: str, symbols: Mapping[str, sp.Expr]) -> str:
    """Return the likely fix for an undeclared name."""
    if name in CALLABLE:
        return f"a function needs brackets, as in {name}(...)"
    if name in ("e", "E"):
        return "give it a value under parameters, or write exp(...) for the exponential"
    for cut in range(1, min(len(name), limits.NAME_LENGTH)):
        if name[:cut] in symbols and name[cut:] in symbols and name[:cut] != name[cut:]:
            return f"did you mean {name[:cut]}*{name[cut:]}?"
        if name[:cut] in CALLABLE and name[cut:] in symbols:
            return f"did you mean {name[:cut]}({name[cut:]})?"
    match = nearest(name, [*symbols, "pi"])
    return (
        f"did you mean {match!r}? If not, " if match else ""
    ) + "give it a value under parameters"
