"""Power-preserving interconnection of two systems."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from .._errors import ModelError
from .._expressions.context import Context, is_list
from .._expressions.names import brief, listed
from .plant.declarations import declare_parameters, symbols_in
from .plant.parts import read_gain
from .system import System, context_of


def interconnect(
    first: System,
    second: System,
    ports: Mapping[Any, Any],
    *,
    gain: Any = 1,
    keep: Sequence[Any] = (),
    prefixes: tuple[str, str] = ("", ""),
    parameters: Mapping[Any, Any] | None = None,
    name: str | None = None,
) -> System:
    """Join ports of two systems by u₁ = −K y₂ and u₂ = Kᵀy₁, which neither makes nor loses power.

    The output of each port drives the input of the other. A winding (voltage in, current out)
    joins a load (torque in, speed out) with the motor constant as K. Two ports that both take a
    torque are joined through a third system, a spring.

    Parameters
    ----------
    first, second : System
        The result has the states of both, and the sum of their energies. A parameter that has the
        same name and definition in both is shared.
    ports : mapping
        For some inputs of the first system, the input of the second that each is joined to.
    gain : expression or matrix, optional
        K. It may use the result's states, definitions and parameters.
    keep : sequence, optional
        Joined inputs that also remain inputs of the result, added to the coupling. The inputs that
        are not joined always remain.
    prefixes : (str, str), optional
        Put before every name of the first and of the second system, to keep them apart. ``gain``
        and ``keep`` use the new names.
    parameters : mapping, optional
        New parameters, for the gain.
    name : str, optional

    Examples
    --------
    >>> winding = System(["phi"], "-2", 1, "phi^2/2", inputs=["voltage"])
    >>> load = System(["p"], "-0.1", 1, "p^2/2", inputs=["torque"])
    >>> interconnect(winding, load, {"voltage": "torque"}, gain=3, keep=["voltage"]).F
    Matrix([
    [-2,    -3],
    [ 3, -1/10]])
    """
    systems = (first, second)
    if any(isinstance(system, System) and system.f is not None for system in systems):
        raise ModelError("a plant that is given by f has no output to join; give it H and F")
    columns = _joined_columns(systems, ports)
    if not is_list(prefixes) or len(prefixes) != 2 or not all(isinstance(p, str) for p in prefixes):
        raise ModelError(
            f'prefixes: expected two, such as ("motor_", "load_"), not {brief(prefixes)}'
        )
    renamed = [_renaming(system, prefix) for system, prefix in zip(systems, prefixes, strict=True)]
    sides = list(zip(systems, renamed, strict=True))

    context = Context()
    context.states = tuple(new[x] for system, new in sides for x in system.states)
    context.symbols = {x.name: x for x in context.states}
    definitions = _merged_parameters(sides, context.states)
    if not isinstance(parameters, Mapping | None):
        raise ModelError(f"parameters: expected a mapping, not {brief(parameters)}")
    declare_parameters(context, {**definitions, **(parameters or {})}, symbols_in(gain))
    context.definitions = _merged_definitions(sides, prefixes)
    if clashes := [s for s in context.definitions if s.name in context.symbols]:
        raise ModelError(
            f"the two systems mean different things by {listed(clashes)}; give prefixes"
        )
    context.symbols |= {s.name: s for s in context.definitions}
    K = read_gain(context, "gain", gain, len(ports))
    joined = [new[s.inputs[i]] for (s, new), some in zip(sides, columns, strict=True) for i in some]
    if not is_list(keep):
        raise ModelError(f"keep: expected a list of inputs, as in [{brief(keep)}]")
    kept = [context.member("keep", u, joined, "a joined input") for u in keep]
    if twice := {
        u.name for u in kept if u is not None and [v.name for v in joined].count(u.name) > 1
    }:
        context.report("keep", f"both systems have an input {listed(twice)}; give prefixes")
    context.finish()

    g_1, g_2 = (system.g.xreplace(new) for system, new in sides)
    coupling = g_1[:, columns[0]] * K * g_2[:, columns[1]].T
    F_1, F_2 = (system.F.xreplace(new) for system, new in sides)
    F = F_1.row_join(-coupling).col_join(coupling.T.row_join(F_2))
    every = [
        (new[u], index not in some or new[u] in kept)
        for (system, new), some in zip(sides, columns, strict=True)
        for index, u in enumerate(system.inputs)
    ]
    inputs = [u for u, remains in every if remains]
    if not inputs:
        raise ModelError(f"keep: no input would remain; keep one of {listed(joined)}")
    return System(
        context.states,
        F,
        sp.diag(g_1, g_2)[:, [index for index, (_, remains) in enumerate(every) if remains]],
        sp.Add(*(system.H.xreplace(new) for system, new in sides)),
        source=[entry.xreplace(new) for system, new in sides for entry in system.source],
        definitions=context.definitions,
        angles=[new[x] for system, new in sides for x in system.angles],
        parameters=context.parameters,
        domain={new[x]: bounds for system, new in sides for x, bounds in system.domain.items()},
        inputs=None if all(re.fullmatch(r"u\d+", u.name) for u in inputs) else inputs,
        name=name or f"{first.name} and {second.name}",
    )


def _joined_columns(systems: Sequence[System], ports: Any) -> list[list[int]]:
    """Return the columns of each g that are joined, pair by pair."""
    if not isinstance(ports, Mapping) or not ports:
        raise ModelError('ports: expected a mapping of inputs, such as {"voltage": "torque"}')
    columns = []
    for system, keys in zip(systems, (list(ports), list(ports.values())), strict=True):
        context = context_of(system)
        if system.joints is not None:
            raise ModelError(f"{system.name!r} is a robot, whose energy has no formula to add to")
        inputs = [
            context.member("ports", u, system.inputs, f"an input of {system.name!r}") for u in keys
        ]
        context.finish()
        if len(set(inputs)) < len(inputs):
            raise ModelError(f"ports: an input of {system.name!r} is joined twice")
        columns.append([system.inputs.index(u) for u in inputs])
    return columns


def _renaming(system: System, prefix: str) -> dict[sp.Symbol, sp.Symbol]:
    symbols = (*system.states, *system.inputs, *system.parameters)
    return {s: sp.Symbol(prefix + s.name, **s.assumptions0) if prefix else s for s in symbols}


def _merged_parameters(
    sides: Sequence[tuple[System, Mapping[sp.Symbol, sp.Symbol]]], states: Sequence[sp.Symbol]
) -> dict[sp.Symbol, sp.Expr]:
    names = [x.name for x in states]
    clashes = {name for name in names if names.count(name) > 1}
    merged: dict[str, tuple[sp.Symbol, sp.Expr]] = {}
    for system, new in sides:
        for symbol, definition in system.parameters.items():
            entry = new[symbol], definition.xreplace(new)
            if entry[0].name in names or str(merged.setdefault(entry[0].name, entry)) != str(entry):
                clashes.add(entry[0].name)
    if clashes:
        raise ModelError(
            f"the two systems mean different things by {listed(sorted(clashes))}; "
            'tell them apart with prefixes=("motor_", "load_")'
        )
    return dict(merged.values())


def _merged_definitions(
    sides: Sequence[tuple[System, Mapping[sp.Symbol, sp.Symbol]]], prefixes: Sequence[str]
) -> dict[sp.Symbol, sp.Expr]:
    merged: dict[sp.Symbol, sp.Expr] = {}
    for (system, new), prefix in zip(sides, prefixes, strict=True):
        for symbol, expression in system.definitions.items():
            if (name := sp.Symbol(prefix + symbol.name)) in merged:
                raise ModelError(f"both systems define {name}; give prefixes")
            merged[name] = system.expression(expression).xreplace(new)
    return merged
