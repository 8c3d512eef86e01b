"""Reads the keys of [robot] that may be parameters: armature, friction and payload."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import sympy as sp

from ..._expressions.context import Context, Range, is_list
from ..._expressions.names import brief, listed, suggestion
from ..robot.robot import Robot
from ..robot.urdf import MOVING, Joint


def read_loads(
    context: Context,
    prefix: str,
    given: Mapping[str, Any],
    links: Collection[str],
    joints: Sequence[Joint],
    names: Sequence[str],
) -> dict[str, dict[str, sp.Expr]]:
    """Return each key that is given, as expressions by the name of a joint or a link."""
    loads = {}
    moving = [joint.name for joint in joints if joint.kind in MOVING]
    for key in ("armature", "friction"):
        table = _by_joint(context, f"{prefix}{key}", given.get(key), names)
        loads[key] = _amounts(context, f"{prefix}{key}", table, moving, "joint that moves")
    payload = given.get("payload")
    if isinstance(payload, Mapping):
        loads["payload"] = _amounts(context, f"{prefix}payload", payload, links, "link")
    elif payload is not None:
        example = f"{{ {joints[-1].child[:60]} = 1.5 }}"
        context.report(
            f"{prefix}payload", f"expected a mass by link, such as {example}, not {brief(payload)}"
        )
    return {key: table for key, table in loads.items() if table}


def _by_joint(context: Context, place: str, value: Any, names: Sequence[str]) -> Mapping[Any, Any]:
    if value is None or isinstance(value, Mapping):
        return value or {}
    if not is_list(value):
        return dict.fromkeys(names, value)
    if len(value) == len(names):
        return dict(zip(names, value, strict=True))
    context.report(
        place,
        f"expected {len(names)} value(s), for {listed(names)}, not {len(value)}; or give a table "
        "of joint = value",
    )
    return {}


def _amounts(
    context: Context, place: str, table: Mapping[Any, Any], known: Collection[str], kind: str
) -> dict[str, sp.Expr]:
    amounts = {}
    for name, value in table.items():
        if name not in known:
            fix = suggestion(str(name), known)
            context.report(place, f"there is no {kind} named {brief(name)}; {fix}")
        elif (amount := context.expression(f"{place}.{name}", value, of=())) is not None:
            amounts[name] = amount
            if (number := amount.xreplace(context.values)).is_negative:
                context.report(
                    f"{place}.{name}", f"it cannot be negative, but is {float(number):g}"
                )
    return amounts


def check_uncertain_inertia(
    context: Context, robot: Robot, uncertain: Mapping[sp.Symbol, Range]
) -> None:
    """Refuse ranges of the parameters on which the proof that M is definite would not hold."""
    for key in ("payload", "armature"):
        for name, amount in robot.options.get(key, {}).items():
            for symbol, definition in reversed(context.parameters.items()):
                amount = amount if symbol in uncertain else amount.xreplace({symbol: definition})
            if not (used := sorted(amount.free_symbols & uncertain.keys(), key=str)):
                continue
            reach = amount.subs({s: sp.AccumBounds(*uncertain[s]) for s in used}, simultaneous=True)
            least = reach.min if isinstance(reach, sp.AccumBounds) else reach
            place, what = f"task.uncertain.{used[0].name}", f"the {key} at {brief(name)}"
            fix = "narrow the range, or make the value itself the parameter"
            if not (least.is_number and least.is_nonnegative):
                context.report(place, f"{what} may then be negative; {fix}")
            elif not least.is_positive and robot.needs_attachments:
                context.report(place, f"without {what}, M may be singular; keep it above 0")
