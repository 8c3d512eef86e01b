"""Reads a user's values against the declared names, collecting every problem on the way."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import numpy as np
import sympy as sp

from .._errors import ModelError
from . import limits
from .builder import Builder
from .names import brief, find, listed, suggestion, unquoted
from .numbers import from_decimal, from_float
from .parser import advice, parse

_MOST_PROBLEMS = 100
Range = tuple[sp.Expr, sp.Expr]


class TooManyProblems(ModelError):
    """Ends the reading of a model, since a longer list would help nobody."""


class Context:
    """The names that a model declares, and the problems found in it so far.

    A method that reads a value takes its place, such as ``system.H``. When the value is bad, it
    notes the problem and returns None.
    """

    def __init__(self) -> None:
        self.states: tuple[sp.Symbol, ...] = ()
        self.inputs: tuple[sp.Symbol, ...] = ()
        self.symbols: dict[str, sp.Symbol] = {}
        self.parameters: dict[sp.Symbol, sp.Expr] = {}
        self.values: dict[sp.Symbol, sp.Expr] = {}
        self.domain: dict[sp.Symbol, Range] = {}
        #: Each in the states, the velocities and the parameters.
        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        self.angles: tuple[sp.Symbol, ...] = ()
        #: A mechanism's ``<coordinate>_dot``, and once M is known, what each is in the states.
        self.velocities: tuple[sp.Symbol, ...] = ()
        self.velocity_formulas: Callable[[], Mapping[sp.Symbol, sp.Expr]] = dict
        self.problems: list[str] = []
        self.place = ""  # the latest one that was read
        self.builder = Builder()
        self._parsed: dict[str, sp.Expr] = {}  # large matrices repeat a few entries

    @property
    def quantities(self) -> tuple[sp.Symbol, ...]:
        """The states, the velocities and the definitions."""
        return (*self.states, *self.velocities, *self.definitions)

    @property
    def kind_of_quantity(self) -> str:
        """What a message calls one of the quantities."""
        if self.velocities:
            return "a state, a velocity or a definition"
        return "a state or a definition" if self.definitions else "a state"

    def report(self, place: str, problem: str) -> None:
        """Note a problem."""
        self.problems.append(f"{place}: {problem}" if place else problem)
        if len(self.problems) >= _MOST_PROBLEMS:
            raise TooManyProblems(*self.problems, "and perhaps more")

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Note the problems that the block raises, and go on after it."""
        self.place = place
        try:
            yield
        except TooManyProblems:
            raise
        except ModelError as error:
            for problem in error.problems:
                self.report(place, problem)
        except RecursionError:
            self.report(place, "it is nested too deeply")

    def finish(self) -> None:
        """Raise all the problems together, if there are any."""
        if self.problems:
            raise ModelError(*self.problems)

    def convert(self, value: Any, extra: Mapping[str, sp.Expr] | None = None) -> sp.Expr:
        """Return a string, number or sympy object as an exact expression, or raise ModelError.

        Definitions are written out in it.
        """
        result = self._convert(value, extra)
        if self.definitions.keys().isdisjoint(result.free_symbols):
            return result
        return self.builder.substitute(result, self.definitions)

    def in_states(self, e: sp.Expr) -> sp.Expr:
        """Return an expression with each velocity written in the states."""
        uses_one = not e.free_symbols.isdisjoint(self.velocities)
        return e.xreplace(self.velocity_formulas()) if uses_one else e

    def _convert(self, value: Any, extra: Mapping[str, sp.Expr] | None) -> sp.Expr:
        if type(value) is int and abs(value) < 10**15:
            return sp.Integer(value)
        names = {**extra, **self.symbols} if extra else self.symbols
        if isinstance(value, str):
            if extra:
                return parse(value, names, self.builder)
            if value not in self._parsed:
                self._parsed[value] = parse(value, names, self.builder)
            return self._parsed[value]
        if isinstance(value, sp.MatrixBase) and value.shape == (1, 1):
            value = value[0]
        if isinstance(value, Decimal):
            value = from_decimal(str(value))
        elif isinstance(value, numbers.Real) and not isinstance(value, bool | sp.Basic):
            if isinstance(value, numbers.Rational):
                value = sp.Rational(int(value.numerator), int(value.denominator))
            else:  # through text, so that a float32 0.1 is 1/10 as well
                value = from_float(float(str(value)))
        if not isinstance(value, sp.Expr) or value.is_Matrix:
            raise ModelError(f"expected a number or an expression, not {brief(value)}")
        unknown: dict[str, sp.Symbol] = {}

        def unify(symbol: sp.Symbol) -> sp.Expr:
            declared = find(symbol.name, names)
            return unknown.setdefault(symbol.name, symbol) if declared is None else declared

        result = self.builder.rebuild(value, unify)
        if unknown:
            raise ModelError(*(f"unknown name {n!r}; {advice(n, names)}" for n in sorted(unknown)))
        return result

    def expression(
        self,
        place: str,
        value: Any,
        of: Iterable[sp.Symbol] | None = None,
        extra: Mapping[str, sp.Expr] | None = None,
    ) -> sp.Expr | None:
        """Read a function of the parameters, the ``extra`` names and ``of`` (else the state).

        A function of the whole state may use velocities. They stay only if ``of`` names them.
        """
        with self.at(place):
            result = self.convert(value, extra)
            if result.is_Rational:
                return result
            allowed = set(self.states if of is None else of)
            if of is None:
                allowed |= set(self.velocities)
            variables = result.free_symbols & {*self.states, *self.inputs, *self.velocities}
            if forbidden := sorted(map(str, variables - allowed)):
                named = (*self.states, *(() if of is None else self.velocities))
                rest = listed([*(x for x in named if x in allowed), "parameters"])
                raise ModelError(f"it cannot depend on {listed(forbidden)}, only on {rest}")
            try:
                self.builder.substitute(result, self.values)
            except ModelError as error:
                raise ModelError(f"with the parameters' values, {error}") from None
            return self.in_states(result) if of is None else result
        return None

    def number(self, place: str, value: Any) -> sp.Expr | None:
        """Read an exact number, which may be written with parameters."""
        expression = self.expression(place, value, of=())
        if expression is None:
            return None
        number = self.builder.substitute(expression, self.values)
        return None if number.free_symbols else number  # a bad parameter is reported already

    def range(self, place: str, value: Any, *, single: bool = False) -> Range | None:
        """Read [low, high]. With ``single`` one value will do; without, ends may be infinite."""
        if isinstance(value, sp.Interval):
            value = (value.start, value.end)
        if single and not is_list(value):
            number = self.number(place, value)
            return None if number is None else (number, number)
        if not is_list(value) or len(value) != 2:
            self.report(place, f"expected [low, high], not {brief(value)}")
            return None
        low, high = ((not single and _infinity(end)) or self.number(place, end) for end in value)
        if low is None or high is None:
            return None
        if (low == high and not single) or (low != high and (high - low).evalf(30) < 0):
            self.report(
                place, f"low must be below high, but they are {brief(low)} and {brief(high)}"
            )
            return None
        return low, high

    def matrix(
        self,
        place: str,
        value: Any,
        rows: int,
        columns: int | None = None,
        of: Iterable[sp.Symbol] | None = None,
    ) -> sp.ImmutableMatrix | None:
        """Read a matrix by rows. A flat list is one column, and a scalar is 1 by 1."""
        table = as_rows(value)
        widths = {len(row) for row in table}
        before = len(self.problems)
        if max(len(table), *widths, 0) > max(limits.STATES, limits.INPUTS):
            self.report(place, f"it has more than {limits.STATES} rows or {limits.INPUTS} columns")
            return None
        if len(widths) > 1:
            self.report(place, f"its rows differ in length: {listed(map(len, table))}")
        elif not table or widths == {0}:
            self.report(place, "it is empty; give a list of rows")
        elif rows and (len(table) != rows or (columns and widths != {columns})):
            wanted = f"{rows} by {columns}" if columns else f"{rows} row(s), one column an input"
            self.report(place, f"expected {wanted}, not {len(table)} by {len(table[0])}")
        entries = [
            [self.expression(f"{place}[{i}][{j}]", e, of) for j, e in enumerate(row)]
            for i, row in enumerate(table)
        ]
        return sp.ImmutableMatrix(entries) if len(self.problems) == before else None

    def member(self, place: str, key: Any, among: Iterable[sp.Symbol], kind: str) -> Any:
        """Return the symbol that a name or a symbol means; ``kind`` is such as "a state"."""
        known = {symbol.name: symbol for symbol in among}
        name = key.name if isinstance(key, sp.Symbol) else unquoted(str(key))
        symbol = find(name, known)
        if symbol is None:
            self.report(place, f"{brief(name)} is not {kind}; {suggestion(name, known)}")
        return symbol

    def table(
        self, place: str, value: Any, among: Iterable[sp.Symbol], kind: str
    ) -> dict[sp.Symbol, Any]:
        """Read a mapping whose keys are some of the given symbols."""
        if not isinstance(value, Mapping):
            self.report(place, f"expected a table of name = value, not {brief(value)}")
            return {}
        found = {}
        for key, entry in value.items():
            symbol = self.member(place, key, among, kind)
            if symbol in found:
                self.report(place, f"{symbol} is given twice")
            elif symbol is not None:
                found[symbol] = entry
        return found

    def per_quantity(self, place: str, value: Any) -> dict[sp.Symbol, Any]:
        """Read entries for some of the quantities, and return them in the order of those."""
        found = self.table(place, value, self.quantities, self.kind_of_quantity)
        return {symbol: found[symbol] for symbol in self.quantities if symbol in found}

    def per_state(
        self, place: str, value: Any, defaults: Mapping[sp.Symbol, Any] | None = None
    ) -> dict[sp.Symbol, Any]:
        """Read an entry for every state: a mapping, or a list in the order of the states."""
        if is_list(value):
            if len(value) == len(self.states):
                return dict(zip(self.states, value, strict=True))
            self.report(
                place, f"expected one entry for each of {listed(self.states)}, not {len(value)}"
            )
            return {}
        found = {**(defaults or {}), **self.table(place, value, self.states, "a state")}
        missing = [x for x in self.states if x not in found]
        if missing and isinstance(value, Mapping):
            self.report(place, f"add an entry for {listed(missing)}")
        return {x: found[x] for x in self.states if x in found}


def is_list(value: Any) -> bool:
    """Tell whether a value is an ordered collection, and not text."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence | sp.MatrixBase | sp.Tuple) and not isinstance(
        value, str | bytes
    )


def as_rows(value: Any) -> list[list[Any]]:
    """Return anything like a matrix as a list of rows."""
    if isinstance(value, sp.MatrixExpr):
        value = value.as_explicit()
    if isinstance(value, sp.MatrixBase):
        return list(value.tolist())
    return [list(row) if is_list(row) else [row] for row in (value if is_list(value) else [value])]


def _infinity(value: Any) -> sp.Expr | None:
    text = brief(value).lower().replace("−", "-").strip("' ")
    if text.lstrip("+-") in ("inf", "infinity", "oo", "∞"):
        return -sp.oo if text.startswith("-") else sp.oo
    return None
