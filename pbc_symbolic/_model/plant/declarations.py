"""Declares a model's states, inputs, parameters, definitions and domain in a `Context`."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.context import Context, Range, is_list
from ..._expressions.names import PLAIN_NAME, brief, unquoted

_SIGNS = ("positive", "nonnegative", "negative", "nonpositive", "nonzero", "integer")


def symbols_in(*values: Any) -> dict[str, sp.Symbol]:
    """Return the symbols in a user's values by name, so that a bare name can adopt its symbol."""

    def search(value: Any, depth: int) -> Iterator[sp.Symbol]:
        if isinstance(value, sp.Basic | sp.MatrixBase):
            yield from sorted(value.atoms(sp.Symbol), key=lambda s: sorted(s.assumptions0.items()))
        elif depth and (is_list(value) or isinstance(value, Mapping)):
            for item in value.values() if isinstance(value, Mapping) else value:
                yield from search(item, depth - 1)

    return {symbol.name: symbol for symbol in search(values, 3)}


def declare(
    context: Context, place: str, names: Any, limit: int, adopt: Mapping[str, sp.Symbol]
) -> tuple[sp.Symbol, ...]:
    """Declare a list of names or symbols. One that is bad still keeps its position."""
    if not is_list(names) or not len(names):
        context.report(place, f'expected a list of names such as ["a", "b"], not {brief(names)}')
        return ()
    if len(names) > limit:
        raise ModelError(
            *context.problems, f"{place}: there are {len(names)}; the limit is {limit}"
        )
    symbols = []
    for name in names:
        symbol = sp.Dummy("_")
        with context.at(place):
            symbol = _symbol(name, adopt)
            if symbol.name in context.symbols:
                raise ModelError(f"{symbol.name!r} is declared twice; rename one")
            context.symbols[symbol.name] = symbol
        symbols.append(context.symbols.get(symbol.name, symbol))
    return tuple(symbols)


def _symbol(name: Any, adopt: Mapping[str, sp.Symbol]) -> sp.Symbol:
    if isinstance(name, str) and re.fullmatch(f"{PLAIN_NAME}|`[^`]+`", name):
        name = adopt.get(unquoted(name), sp.Symbol(unquoted(name)))
    if isinstance(name, sp.Function):
        raise ModelError(f"{brief(name)} is a function; use a Symbol, or System.from_lagrangian")
    if not isinstance(name, sp.Symbol) or not name.name.isprintable() or "`" in name.name:
        raise ModelError(f"{brief(name)} is not a name; use a letter, then letters, digits or _")
    if not 0 < len(name.name) <= limits.NAME_LENGTH:
        raise ModelError(f"a name has 1 to {limits.NAME_LENGTH} characters, unlike {brief(name)}")
    if name.is_real is False or not name.is_commutative:
        raise ModelError(f"the symbol {name} must be real")
    return name


def declare_parameters(context: Context, parameters: Any, adopt: Mapping[str, sp.Symbol]) -> None:
    """Declare the parameters, and work out their values in the order that they need."""
    if not isinstance(parameters, Mapping | None):
        context.report("parameters", f"expected a table of name = value, not {brief(parameters)}")
        return
    if not parameters:
        return
    symbols = declare(context, "parameters", list(parameters), limits.PARAMETERS, adopt)
    definitions = {}
    for symbol, value in zip(symbols, parameters.values(), strict=True):
        definition = context.expression(f"parameters.{symbol.name}", value, of=())
        if symbol not in (*context.states, *context.inputs):
            definitions[symbol] = symbol if definition is None else definition
            if definition is None:  # known to be a parameter, but left without a value
                context.parameters[symbol] = definitions.pop(symbol)
    for symbol in _in_order(context, "parameters", definitions):
        context.parameters[symbol] = definitions[symbol]
        with context.at(f"parameters.{symbol.name}"):
            value = context.builder.substitute(definitions[symbol], context.values)
            if not value.free_symbols:
                for sign in _SIGNS:
                    if getattr(symbol, f"is_{sign}") and getattr(value, f"is_{sign}") is False:
                        raise ModelError(f"its symbol is {sign}, but its value is {brief(value)}")
                context.values[symbol] = value


def declare_definitions(
    context: Context, given: Any, coordinates: Sequence[sp.Symbol], adopt: Mapping[str, sp.Symbol]
) -> None:
    """Declare the definitions and the coordinates' velocities, and write each definition out."""
    if not isinstance(given, Mapping | None):
        context.report("definitions", f"expected a table of name = expression, not {brief(given)}")
        given = None
    taken = set(context.symbols.values())
    symbols = (
        declare(context, "definitions", list(given), limits.PARAMETERS, adopt) if given else ()
    )
    for x in coordinates:
        name = f"{x.name}_dot"
        while name in context.symbols:  # a declared name wins
            name += "_"
        context.symbols[name] = sp.Symbol(name)
        context.velocities += (context.symbols[name],)
    written, variables = {}, (*context.states, *context.velocities)
    for symbol, value in zip(symbols, (given or {}).values(), strict=True):
        expression = context.expression(f"definitions.{symbol.name}", value, of=variables)
        if expression is not None and symbol not in taken:
            written[symbol] = expression
    for symbol in _in_order(context, "definitions", written):
        expression = context.expression(f"definitions.{symbol.name}", written[symbol], of=variables)
        if expression is not None:
            context.definitions[symbol] = expression


def declare_angles(context: Context, place: str, names: Any, among: Sequence[sp.Symbol]) -> None:
    """Declare which states are periodic."""
    if names is not None and not is_list(names):
        context.report(place, f'expected a list of names such as ["q"], not {brief(names)}')
    kind = "a state" if len(among) == len(context.states) else "a coordinate"
    named = [context.member(place, name, among, kind) for name in (names if is_list(names) else ())]
    context.angles = tuple(x for x in among if x in named)


def _in_order(
    context: Context, table: str, definitions: Mapping[sp.Symbol, sp.Expr]
) -> list[sp.Symbol]:
    """Put each name after those that it uses, otherwise keeping the user's order."""
    uses = {s: sorted(d.free_symbols & definitions.keys(), key=str) for s, d in definitions.items()}
    while True:
        try:
            graphlib.TopologicalSorter(uses).prepare()
            break
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            path = brief(" -> ".join(map(str, cycle)))
            fix = "give one a number" if table == "parameters" else "write one in the states"
            context.report(f"{table}.{cycle[0]}", f"it is defined in a cycle, {path}; {fix}")
            uses[cycle[0]] = []
    order: dict[sp.Symbol, None] = {}
    stack = list(reversed(definitions))
    while stack:
        if waiting := [symbol for symbol in uses[stack[-1]] if symbol not in order]:
            stack += waiting
        else:
            order.setdefault(stack.pop())
    return list(order)


def range_of_state(formula: sp.Expr, ends: Range) -> tuple[sp.Symbol, Range] | None:
    """Return the one symbol in which a formula is linear, and the range that gives these ends."""
    if len(formula.free_symbols) != 1:
        return None
    (x,) = formula.free_symbols
    if not formula.is_polynomial(x) or not (slope := formula.diff(x)).is_number or slope == 0:
        return None
    low, high = ((end - formula.xreplace({x: sp.S.Zero})) / slope for end in ends)
    return x, (low, high) if slope > 0 else (high, low)


def declare_domain(context: Context, domain: Any) -> None:
    """Give every state its bounds. A symbol that was made with a sign keeps to that side."""
    kind = "a state or a definition" if context.definitions else "a state"
    named = (*context.states, *context.definitions)
    given = context.table("domain", {} if domain is None else domain, named, kind)
    for name in (name for name in context.definitions if name in given):
        place, formula = f"domain.{name}", context.definitions[name].xreplace(context.values)
        if (ends := context.range(place, given[name])) is None:
            continue
        if (found := range_of_state(formula, ends)) is None or found[0] not in context.states:
            context.report(place, "it is not linear in a single state; bound the states instead")
        elif given.setdefault(*found) is not found[1]:
            context.report(place, f"it bounds {found[0]} a second time; keep one of the two")
    for x in context.states:
        widest = (
            sp.S.Zero if x.is_nonnegative else -sp.oo,
            sp.S.Zero if x.is_nonpositive else sp.oo,
        )
        bounds = context.range(f"domain.{x.name}", given[x]) if x in given else None
        if bounds and (bounds[0] < widest[0] or bounds[1] > widest[1]):
            context.report(f"domain.{x.name}", "it contradicts the sign that the symbol assumes")
        context.domain[x] = bounds or widest
