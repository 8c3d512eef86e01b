"""Reads the starts of a task: a box of states, or of velocities and definitions in their place."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from ..._expressions.context import Context, Range, is_list
from ..._expressions.names import listed
from ..._program.backends.numpy_backend import evaluate
from ..._program.node import variables
from ..._program.program import Program
from ..plant.declarations import range_of_state
from ..plant.mechanism import Mechanism
from ..system import System, context_of
from .start_map import start_map


def read_starts(
    context: Context, value: Any, system: System | None, place: str = "task.initial"
) -> dict[str, Range]:
    """Return n ranges: of the states if the starts are a box of those, and else as they are named.

    The result is empty if there is a problem.
    """
    before = len(context.problems)
    entries = (context.per_state if is_list(value) else context.per_quantity)(place, value)
    mechanism = system._parts if system and isinstance(system._parts, Mechanism) else None
    if mechanism and mechanism.robot:
        entries |= dict.fromkeys(_left_at_rest(context, mechanism, entries), 0)
    if isinstance(value, Mapping):
        _check_count(context, place, list(entries))
    read = {s: context.range(f"{place}.{s.name}", e, single=True) for s, e in entries.items()}
    ranges = {s: ends for s in context.quantities if (ends := read.get(s))}
    if system is None or len(context.problems) > before:
        return {}
    if mechanism and all(ranges.get(v) == (0, 0) for v in mechanism.velocities):
        still = {s: ends for s, ends in ranges.items() if s not in mechanism.velocities}
        if still.keys().isdisjoint(mechanism.momenta):  # p = M(q) 0, whatever M is
            still |= dict.fromkeys(mechanism.momenta, (sp.S.Zero, sp.S.Zero))
            ranges = {s: still[s] for s in context.quantities if s in still}
    if (box := _box_of_states(context, mechanism, ranges)) is not None:
        return box
    initial = {s.name: ends for s, ends in ranges.items()}
    with context.at(place):
        start_map(system, initial)
        return initial
    return {}


def state_of(system: System, place: str, values: Any) -> list[float]:
    """Return the one state that has these values of states, velocities or definitions."""
    context = context_of(system)
    ranges = read_starts(context, values, system, place)
    for name in (name for name, (low, high) in ranges.items() if low != high):
        context.report(f"{place}.{name}", "expected one value, not a range")
    context.finish()
    inputs = {"start": variables("start", len(ranges))}
    program = Program(inputs, {"x": start_map(system, ranges).states})
    return evaluate(program, start=[float(low) for low, _ in ranges.values()])["x"].tolist()


def _variables_in(context: Context, named: Any) -> set[sp.Symbol]:
    return {x for s in named for x in context.definitions.get(s, s).free_symbols}


def _left_at_rest(context: Context, mechanism: Mechanism, named: Any) -> list[sp.Symbol]:
    """Return the velocity, or else the momentum, of each joint for which neither is given."""
    used = _variables_in(context, named)
    by_velocity = not used.isdisjoint(mechanism.velocities)
    pairs = zip(mechanism.velocities, mechanism.momenta, strict=True)
    return [v if by_velocity else p for v, p in pairs if used.isdisjoint((v, p))]


def _check_count(context: Context, place: str, named: list[sp.Symbol]) -> None:
    states, used = context.states, _variables_in(context, named)
    momenta = states[len(context.velocities) :]
    used |= {p for v, p in zip(context.velocities, momenta, strict=False) if v in used}
    if missing := [x for x in states if x not in used]:
        other = ", or for a velocity in place of a momentum"
        has_velocity = context.velocities and not set(missing).isdisjoint(momenta)
        context.report(place, f"add an entry for {listed(missing)}{other if has_velocity else ''}")
    elif len(named) != len(states):
        fix = "remove" if len(named) > len(states) else "add"
        context.report(
            place,
            f"{len(states)} states need as many entries, but it has {listed(named)}; "
            f"{fix} {abs(len(named) - len(states))}",
        )


def _box_of_states(
    context: Context, mechanism: Mechanism | None, ranges: Mapping[sp.Symbol, Range]
) -> dict[str, Range] | None:
    """Return the same starts as a box of states, if each entry is affine in a state of its own."""
    box = {}
    for quantity, ends in ranges.items():
        if quantity in context.states:
            box[quantity] = ends
            continue
        formula = context.definitions.get(quantity, quantity)
        if mechanism and formula.has(*mechanism.velocities):
            if mechanism.robot or not (M := mechanism.M.xreplace(context.values)).is_diagonal():
                return None
            rates = (p / M[i, i] for i, p in enumerate(mechanism.momenta))
            formula = formula.xreplace(dict(zip(mechanism.velocities, rates, strict=True)))
        formula = formula.xreplace(context.values)
        if (found := range_of_state(formula, ends)) is None:
            return None
        box[found[0]] = found[1]
    return {x.name: box[x] for x in context.states} if len(box) == len(ranges) else None
