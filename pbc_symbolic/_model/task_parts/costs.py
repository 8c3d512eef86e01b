"""Reads a cost, and the names that only a cost may use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from ..._errors import ModelError
from ..._expressions.context import Context, Range
from ..._expressions.names import listed


def is_callable(cost: Any) -> bool:
    """Tell whether a cost is a Python function."""
    return callable(cost) and not isinstance(cost, sp.Basic)


def read_cost(context: Context, key: str, cost: Any, target: Mapping[str, Range]) -> Any:
    """Return a cost in which definitions, and their values at the target, are written out."""
    if is_callable(cost):
        return cost
    place = f"task.{key}"
    references = {s: _reference(s) for s in (*context.quantities, *context.inputs)}
    extra = [sp.Symbol("t"), *references.values(), *_input_rates(context)]
    variables = (*context.states, *context.inputs, *context.velocities)
    result = context.expression(place, cost, of=variables, extra={s.name: s for s in extra})
    if result is None:
        return None
    if key == "terminal_cost" and (rates := input_rates_in(context, result)):
        context.report(
            place, f"an input has no rate at the end; move {listed(rates)} to running_cost"
        )
    used = {s for s in result.free_symbols if s.name not in context.symbols}
    with context.at(place):
        written_out = {
            references[s]: _at_target(context, s, target)
            for s in (*context.velocities, *context.definitions)
            if references[s] in used
        }
        return context.builder.substitute(result, written_out) if written_out else result
    return None


def input_rates_in(context: Context, cost: Any) -> list[str]:
    """Return each ``<input>_dot`` that a bound cost uses."""
    used = cost.free_symbols if isinstance(cost, sp.Basic) else ()
    return [rate.name for rate in _input_rates(context) if rate in used]


def _input_rates(context: Context) -> list[sp.Symbol]:
    names = (f"{u.name}_dot" for u in context.inputs)
    return [sp.Symbol(name) for name in names if name not in context.symbols]


def _reference(symbol: sp.Symbol) -> sp.Symbol:
    return sp.Symbol(f"{symbol.name}_ref")


def _at_target(context: Context, quantity: sp.Symbol, target: Mapping[str, Range]) -> sp.Expr:
    """Return a velocity or a definition at rest, in ``<state>_ref``."""
    formula = context.definitions.get(quantity, quantity)
    there = dict.fromkeys(context.velocities, sp.S.Zero)
    for x in formula.free_symbols.intersection(context.states):
        there[x] = _reference(x)
        if there[x].name in context.symbols and x.name in target:  # a declared name hides it
            if target[x.name][0] != target[x.name][1]:
                raise ModelError(
                    f"{_reference(quantity)} needs the set point of {x}, which the declared name "
                    f"{there[x]} hides; rename that"
                )
            there[x] = target[x.name][0]
    return context.builder.substitute(formula, there)
