"""Reads the limits of a task, and what it says of the controller: integrators, rate and delay."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from ..._expressions.context import Context, Range, is_list
from ..._expressions.names import brief
from ..system import System

UNLIMITED = (-sp.oo, sp.oo)
_CHECKED_SET_POINTS = 9  # from one end of a range of targets to the other


def positive(context: Context, place: str, value: Any) -> sp.Expr | None:
    """Read a number above zero."""
    number = context.number(place, value)
    if number is not None and number <= 0:
        context.report(place, f"it must be positive, but is {brief(number)}")
        return None
    return number


def read_input_limits(context: Context, value: Any, system: System | None) -> dict[str, Any]:
    """Return a number for each symmetric limit and a pair for any other, in input order.

    A robot's own limits on effort hold where the task gives none.
    """
    given = context.table("task.input_limits", value, context.inputs, "an input")
    robot = system.mechanism.robot if system and system.joints and system.mechanism else None
    built_in = getattr(robot, "effort_limits", {})
    limits = {}
    for u in context.inputs:
        if u not in given and u.name not in built_in:
            continue
        place, entry = f"task.input_limits.{u.name}", given.get(u, built_in.get(u.name))
        limit: Any
        if is_list(entry) or isinstance(entry, sp.Interval):
            limit = context.range(place, entry)
            if limit and limit != UNLIMITED and limit[0] == -limit[1]:
                limit = limit[1]
        else:
            limit = positive(context, place, entry)
        # [-inf, inf] says something only where it lifts a robot's limit.
        if limit is not None and (limit != UNLIMITED or u.name in built_in):
            limits[u.name] = limit
    return limits


def ends_of(limit: Any) -> Range:
    """Return (low, high) of an input's limit, which may be None."""
    if limit is None:
        return UNLIMITED
    return limit if isinstance(limit, tuple) else (-limit, limit)


def read_state_limits(context: Context, value: Any) -> dict[str, Range]:
    """Return (low, high) for some states, velocities and definitions."""
    entries = context.per_quantity("task.state_limits", value).items()
    ranges = {s.name: context.range(f"task.state_limits.{s.name}", entry) for s, entry in entries}
    return {name: ends for name, ends in ranges.items() if ends}


def check_target_inside(
    context: Context, target: Mapping[str, Range], limits: Mapping[str, Range]
) -> None:
    """Report a target that breaks a limit on the state."""
    if not limits or not target:
        return
    steps = _CHECKED_SET_POINTS - 1 if any(low != high for low, high in target.values()) else 0
    at_rest = context.values | dict.fromkeys(context.velocities, sp.S.Zero)
    points = [
        {
            x: low + (high - low) * step / max(steps, 1)
            for x, (low, high) in zip(context.states, target.values(), strict=True)
        }
        for step in range(steps + 1)
    ]
    for name, (low, high) in limits.items():
        place, quantity = f"task.state_limits.{name}", context.convert(context.symbols[name])
        with context.at(place):
            values = (context.builder.substitute(quantity, at_rest | point) for point in points)
            for value in (float(value) for value in values if value.is_number):
                if not float(low) <= value <= float(high):
                    context.report(
                        place,
                        f"the target has {name} = {value:.6g}, outside [{float(low):.6g}, "
                        f"{float(high):.6g}]; widen the limits, or move the target",
                    )
                    break


def read_integrated(context: Context, value: Any, system: System | None) -> tuple[str, ...]:
    """Return the names of the quantities whose resting error must vanish."""
    place = "task.integrate"
    example = f'["{context.states[0].name}"]'
    if value is None or value is False or (value is True and system is None):
        return ()
    if value is True:
        if system is None or (mechanism := system.mechanism) is None:
            context.report(
                place,
                "true stands for a mechanism's actuated coordinates, and this plant has none; "
                f"name the quantities, as in {example}",
            )
            return ()
        rows = zip(mechanism.coordinates, mechanism.B.tolist(), strict=True)
        return tuple(q.name for q, row in rows if any(entry != 0 for entry in row))
    if not is_list(value):
        context.report(place, f"expected true or a list such as {example}, not {brief(value)}")
        return ()
    names: list[str] = []
    for key in value:
        symbol = context.member(place, key, context.quantities, context.kind_of_quantity)
        if symbol is not None and symbol.name in names:
            context.report(place, f"{symbol} is listed twice")
        elif symbol is not None:
            names.append(symbol.name)
    return tuple(names)


def read_timing(
    context: Context, rate: Any, delay: Any, horizon: sp.Expr | None
) -> tuple[sp.Expr | None, sp.Expr | None]:
    """Return the sample rate and the delay, each None if there is none."""
    rate = None if rate is None else positive(context, "task.rate", rate)
    delay = None if delay is None else context.number("task.delay", delay)
    if delay is not None and delay < 0:
        context.report("task.delay", f"it must not be negative, but is {float(delay):g}")
    if horizon is not None and rate is not None and rate * horizon < 1:
        context.report(
            "task.rate",
            f"at {float(rate):g} Hz, one sample lasts longer than the horizon of "
            f"{float(horizon):g}; give the samples a second, not the time between them",
        )
    if horizon is not None and delay is not None and delay >= horizon:
        context.report(
            "task.delay",
            f"{float(delay):g} is no shorter than the horizon of {float(horizon):g}; "
            "give it as a time, in the horizon's unit",
        )
    return rate, delay or None
