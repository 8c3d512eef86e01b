"""How a simulated plant differs from the model: other parameters and loads, over time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from pbc_symbolic import ModelError, System
from pbc_symbolic._interface import brief, context_of, lower_plant, ordered, variables

from .states import split_state


@dataclass(frozen=True)
class Schedule:
    """Row i of ``values`` holds from ``times[i]`` on. Its columns are parameters, and then loads.

    Attributes
    ----------
    loads : mapping
        For each load's name, its place in the states followed by the inputs.
    times : ndarray
        They rise from 0.
    nominal : ndarray
        The row that the model gives.
    """

    parameters: tuple[str, ...]
    loads: Mapping[str, int]
    times: np.ndarray
    values: np.ndarray
    nominal: np.ndarray

    def at(self, t: Any) -> np.ndarray:
        """Return the row that holds at a time, or one for each of several."""
        return self.values[np.searchsorted(self.times, t, side="right") - 1]

    def changes(self) -> list[dict[str, float]]:
        """Return what each row changes, by name. The first is compared with the model."""
        names, rows = (*self.parameters, *self.loads), self.values.tolist()
        return [
            {name: new for name, old, new in zip(names, before, row, strict=True) if new != old}
            for before, row in zip([self.nominal.tolist(), *rows], rows, strict=False)
        ]


def read_schedule(
    system: System, parameters: Any, steps: Any, places: tuple[str, str] = ("parameters", "steps")
) -> Schedule:
    """Read values by name, and a mapping or pairs from times to further such values."""
    context, loads = context_of(system), _loads(system)
    known = [*system.parameters, *map(sp.Symbol, loads)]

    def read(place: str, given: Any) -> dict[str, float]:
        if isinstance(given, str):
            advice = "give each name once, with its value, as in m=1.2,R=40"
            if not isinstance(given := split_state(place, given, advice), dict):
                raise ModelError(f"{place}: {advice}")
        entries = context.table(place, given, known, "a parameter or a load").items()
        numbers = {s.name: context.number(f"{place}.{s.name}", value) for s, value in entries}
        return {name: float(value) for name, value in numbers.items() if value is not None}

    changes = {0.0: {} if parameters is None else read(places[0], parameters)}
    for when, given in _pairs(places[1], steps):
        time, values = context.number(places[1], when), read(places[1], given)
        if time is not None and time < 0:
            context.report(places[1], f"the time {float(time):g} is before the start at 0")
        elif time is not None:
            for name in changes.setdefault(float(time), {}).keys() & values:
                context.report(places[1], f"{name} is given twice for t = {float(time):g}")
            changes[float(time)] |= values
    context.finish()

    named = dict.fromkeys(name for values in changes.values() for name in values)
    free = tuple(name for name in named if name not in loads)
    loads = {name: loads[name] for name in named if name in loads}
    for name, fault in _unusable(system, free).items():
        context.report(f"{places[name not in changes[0.0]]}.{name}", fault)
    context.finish()

    model = {s.name: float(value) for s, value in system.values.items()}
    rows = [{name: model[name] for name in free} | dict.fromkeys(loads, 0.0)]
    for time in sorted(changes):
        rows.append(rows[-1] | changes[time])
    table = np.array([list(row.values()) for row in rows])
    return Schedule(free, loads, np.array(sorted(changes)), table[1:], table[0])


def _pairs(place: str, steps: Any) -> list[tuple[Any, Any]]:
    try:
        pairs = steps.items() if isinstance(steps, Mapping) else () if steps is None else steps
        return [(time, values) for time, values in pairs]
    except (TypeError, ValueError):
        example = '{2.5: {"m": 1.2}}'
        raise ModelError(
            f"{place}: expected values by time, as in {example}, not {brief(steps)}"
        ) from None


def _loads(system: System) -> dict[str, int]:
    """Return what each load adds to. A coordinate's is a force, so it acts on its momentum."""
    n = len(system.states) // 2 if system.mechanism else 0
    declared = {symbol.name for symbol in system.parameters}
    loads = enumerate(f"{symbol.name}_load" for symbol in (*system.states, *system.inputs))
    return {name: i + n * (i < n) for i, name in loads if name not in declared}


def _unusable(system: System, names: tuple[str, ...]) -> dict[str, str]:
    """Say why, for each parameter whose new value could not take effect."""
    if not names:
        return {}
    free = dict(zip(names, variables("parameter", len(names)), strict=True))
    plant = lower_plant(system, free)
    moving = set(ordered(plant.dynamics(variables("u", len(system.inputs)))))
    robot = system.mechanism.robot if system.joints and system.mechanism else None
    locked = set(
        ordered(map(plant.scope, robot.options.get("locked", {}).values() if robot else ()))
    )
    faults = {}
    for name, node in free.items():
        if node in locked:
            faults[name] = "it sets the position of a locked joint, which cannot vary"
        elif node not in moving:
            faults[name] = (
                "the plant does not depend on it, and the controller keeps its own values"
            )
    return faults
