"""Reads the [robot] table: a robot file, and what is said about its joints."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import sympy as sp

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.context import Context, is_list
from ..._expressions.names import brief, quoted, suggestion
from ..robot.definiteness import singular_joint
from ..robot.files import ROOTS, RobotFile, open_robot
from ..robot.hardware import Hardware, read_hardware
from ..robot.machine import Machine
from ..robot.motions import check_inertias, follow_mimics
from ..robot.robot import Robot
from ..robot.tree import build_bodies, exact
from ..robot.unread import unread_hardware
from ..robot.urdf import MOVING, Joint, Link, read_tree
from .declarations import declare, declare_parameters, symbols_in
from .mechanism import RobotMechanism
from .parts import declare_rest
from .robot_loads import read_loads

_log = logging.getLogger("pbc")
_GRAVITY = "9.81"


def read_robot(
    context: Context, prefix: str, given: Mapping[str, Any], folder: Path
) -> RobotMechanism | None:
    """Read a robot. ``given`` holds the arguments of `System.from_urdf` or `System.from_mjcf`.

    With the ``source`` of a robot that was read before, no file is opened and nothing is logged.
    """
    keys, file = [key for key in ROOTS if key in given], None
    if len(keys) != 1:
        problem = "give either it or mjcf, not both" if keys else "missing; give it, or mjcf"
        context.report(f"{prefix}urdf", problem)
    else:
        with context.at(f"{prefix}{keys[0]}"):
            file = open_robot(_path(given[keys[0]], folder), keys[0], given.get("source"))
    if file is None:
        declare_parameters(context, given.get("parameters"), {})
        return None
    return robot_of_file(context, prefix, f"{prefix}{keys[0]}", file, given)


def robot_of_file(
    context: Context, prefix: str, place: str, file: RobotFile, given: Mapping[str, Any]
) -> RobotMechanism | None:
    """Read the robot of an open file, whose problems are noted at ``place``."""
    links, joints = read_tree(context, place, file.root)
    if not links:
        declare_parameters(context, given.get("parameters"), {})
        return None
    before = len(context.problems)
    locked = _locked(context, f"{prefix}locked", given.get("locked"), joints)
    if not (names := _coordinates(context, place, joints, locked)):
        return None
    real = _uses_hardware(context, f"{prefix}hardware", given.get("hardware"), file)
    written = read_hardware(file.root, {joint.name: joint for joint in joints})
    for problem in written.problems if real else ():
        context.report(place, problem)
    actuated = _actuated(context, f"{prefix}actuated", given.get("actuated"), names, joints)

    # Which joints are driven, and so how many inputs there are, does not depend on the positions
    # of the locked ones. Those may be parameters, which are declared together with the inputs.
    machine = None
    with context.at(place):
        motions = follow_mimics(joints, names, dict.fromkeys(locked, 0.0))
        machine = Machine(joints, names, motions, written if real else Hardware(), actuated)
    states = [quoted(f"{letter}_{name}") for letter in "qp" for name in names]
    context.states = declare(context, place, states, limits.STATES, {})
    count = len(machine.drives) if machine else 0
    declare_rest(context, prefix, given, count, symbols_in(*given.values()))
    gravity = given.get("gravity")
    gravity = _gravity(context, f"{prefix}gravity", file.gravity if gravity is None else gravity)
    held = {
        n: context.expression(f"{prefix}locked.{n}", value, of=()) for n, value in locked.items()
    }
    loads = read_loads(context, prefix, given, links, joints, names)
    if machine is None or len(context.problems) > before:
        return None

    mechanism = None
    with context.at(place):
        positions = {name: float(context.number("", value)) for name, value in held.items()}  # type: ignore[arg-type]
        machine = machine.moving_by(follow_mimics(joints, names, positions))
        options: dict[str, Any] = {"hardware": True} if real else {}
        if actuated or not real:
            options["actuated"] = actuated or names
        options |= {"gravity": gravity} | ({"locked": held} if held else {}) | loads
        _declare_angles(context, f"{prefix}angles", given.get("angles"), machine, real)
        if real and not context.angles:
            options["angles"] = ()  # or the continuous joints would be angles in a saved model
        warnings = machine.doubts(positions) if real else unread_hardware(machine, written, given)
        mechanism = _mechanism(context, file, links, machine, options, warnings + written.left_out)
    if mechanism is None or len(context.problems) > before:
        return None
    assert mechanism.robot is not None
    for warning in () if "source" in given else mechanism.robot.warnings:
        _log.warning("%s", warning)
    return mechanism


def _mechanism(
    context: Context,
    file: RobotFile,
    links: Mapping[str, Link],
    machine: Machine,
    options: Mapping[str, Any],
    warnings: Sequence[str],
) -> RobotMechanism:
    check_inertias(links, machine.joints, machine.motions)
    bodies, centres = build_bodies(links, machine.joints, machine.motions)
    attachments, idle = machine.attachments(options, centres)
    nominal = attachments.converted(lambda e: e.xreplace(context.values))
    if (index := singular_joint(bodies, nominal)) is not None:
        raise ModelError(
            f"joint {brief(machine.names[index])} makes M singular, since it can move without "
            "moving any inertia; give its link an <inertial>, give it an armature, or lock it"
        )
    efforts = zip(context.inputs, machine.effort_limits(), strict=True)
    ranges = zip(
        (*context.states[: len(machine.names)], *context.velocities),
        (*machine.ranges("travel"), *machine.ranges("speed")),
        strict=True,
    )
    robot = Robot(
        name=file.root.get("name") or Path(file.name).stem,
        joints=tuple(machine.names),
        bodies=bodies,
        attachments=attachments,
        values=context.values,
        gravity=options["gravity"],
        drives=machine.drives,
        sliding=frozenset(joint.name for joint in machine.joints if joint.kind == "prismatic"),
        effort_limits=_limits(dict(efforts)),
        state_limits=_limits(dict(ranges)),
        warnings=tuple(f"{file.given_name}: {warning}" for warning in (*warnings, *idle)),
        file_name=file.name,
        source=file.source,
        options=options,
    )
    dry = zip(machine.friction(options), context.velocities, strict=True)
    force = sp.Matrix([-size * sp.sign(velocity) for size, velocity in dry])
    D, B = machine.damping(), machine.input_matrix()
    mechanism = RobotMechanism(context.states, robot, D, B, context.velocities, force)
    context.velocity_formulas = mechanism.velocity_formulas
    return mechanism


def _limits(bounds: Mapping[sp.Symbol, tuple[float, float]]) -> dict[str, tuple[sp.Expr, sp.Expr]]:
    def number(end: float) -> sp.Expr:
        return sp.S(end) if sp.S(end).is_infinite else sp.Rational(exact(end))

    ranges = {symbol.name: (number(low), number(high)) for symbol, (low, high) in bounds.items()}
    return {name: ends for name, ends in ranges.items() if ends != (-sp.oo, sp.oo)}


def _coordinates(
    context: Context, place: str, joints: Sequence[Joint], locked: Mapping[str, Any]
) -> list[str]:
    """Return the joints that have a coordinate, or none after a problem that ends the reading."""
    free = [joint for joint in joints if joint.kind != "fixed" and joint.name not in locked]
    for joint in free:
        if joint.kind not in MOVING:
            context.report(
                place,
                f"the {joint.kind} joint {brief(joint.name)} is not supported; hold it with "
                f"locked = {{ {json.dumps(joint.name[:60], ensure_ascii=False)} = 0 }} under "
                "[robot], or use revolute and prismatic joints",
            )
    moving = [joint for joint in free if joint.kind in MOVING]
    if (count := len(moving)) > limits.JOINTS:
        context.report(place, f"{count} joints move, and the limit is {limits.JOINTS}; lock some")
        return []
    if not (names := [joint.name for joint in moving if not joint.mimic]):
        context.report(place, "no joint moves; it needs a revolute, continuous or prismatic one")
    return names


def _uses_hardware(context: Context, place: str, value: Any, file: RobotFile) -> bool:
    if not isinstance(value, bool | None):
        context.report(place, f"expected true or false, not {brief(value)}")
    elif file.converted and value is False:
        context.report(place, "MJCF is always read with its hardware; leave this key out")
    return file.converted or value is True


def _declare_angles(context: Context, place: str, given: Any, machine: Machine, real: bool) -> None:
    """Take the continuous joints as the angles, unless the user has named those."""
    coordinates = dict(zip(context.states, machine.names, strict=False))
    if given is None and real:
        endless = machine.endless_joints()
        context.angles = tuple(q for q, name in coordinates.items() if name in endless)
    for q in context.angles:
        if reason := machine.why_aperiodic(coordinates[q]):
            context.report(place, f"{q} is no angle, since {reason}; remove it from the list")


def _path(value: Any, folder: Path) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise ModelError(f"expected the path of a file, not {brief(value)}")
    if "://" in str(value) or str(value).lstrip().startswith("<"):
        raise ModelError(f"expected the path of a file, relative to the model, not {brief(value)}")
    path = folder / value
    windows = folder / str(value).replace("\\", "/")
    return windows if not os.path.exists(path) and os.path.exists(windows) else path


def _locked(context: Context, place: str, value: Any, joints: Sequence[Joint]) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        context.report(place, f"expected a table such as {{ wrist = 0 }}, not {brief(value)}")
        return {}
    kinds = {joint.name: joint.kind for joint in joints if joint.kind != "fixed"}
    locked = {}
    for name, position in (value or {}).items():
        if name not in kinds:
            fix = suggestion(str(name), kinds)
            context.report(place, f"{brief(name)} is not a joint that moves; {fix}")
        elif kinds[name] not in MOVING and position != 0:
            context.report(place, f"the {kinds[name]} joint {brief(name)} can be locked only at 0")
        else:
            locked[name] = position
    return locked


def _actuated(
    context: Context, place: str, value: Any, names: list[str], joints: Sequence[Joint]
) -> list[str] | None:
    if value is None:
        return None
    if not is_list(value) or not len(value) or not all(isinstance(name, str) for name in value):
        context.report(place, f"expected a list of joints, such as {names[:1]}, not {brief(value)}")
        return names
    by_name, actuated = {joint.name: joint for joint in joints}, []
    for name in value:
        if name in actuated:
            context.report(place, f"{name!r} is listed twice")
        elif name in names:
            actuated.append(name)
        elif name not in by_name:
            context.report(place, f"there is no joint {brief(name)}; {suggestion(name, names)}")
        elif mimic := by_name[name].mimic:
            context.report(place, f"{brief(name)} mimics {brief(mimic[0])}; actuate that joint")
        else:
            context.report(place, f"{brief(name)} is fixed or locked, so it cannot be actuated")
    return actuated or names


def _gravity(context: Context, place: str, value: Any) -> tuple[sp.Expr, ...]:
    if is_list(value):
        if len(value) != 3:
            context.report(place, f"expected a number or [x, y, z], not {brief(value)}")
        return tuple(context.expression(place, entry, of=()) for entry in value)
    size = context.expression(place, _GRAVITY if value is None else value, of=())
    if size is not None and size.xreplace(context.values).is_negative:
        context.report(place, "a number acts along -z, so it is positive; else give [x, y, z]")
    return (sp.S.Zero, sp.S.Zero, -(size or sp.S.Zero))
