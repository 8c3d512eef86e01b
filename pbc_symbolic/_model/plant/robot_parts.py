"""Reads the [robot] table: a URDF, and which of its joints are locked and actuated."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.context import Context, is_list
from ..._expressions.names import brief, listed, quoted, suggestion
from ..._expressions.text_files import read_bytes
from ..robot.definiteness import singular_joint
from ..robot.document import parse_document
from ..robot.robot import Robot
from ..robot.tree import Motion, build_bodies, exact
from ..robot.urdf import MOVING, Joint, Link, read_tree
from .declarations import declare, declare_parameters, symbols_in
from .mechanism import RobotMechanism
from .parts import declare_rest


def read_robot(
    context: Context, prefix: str, given: Mapping[str, Any], folder: Path
) -> RobotMechanism | None:
    """Read a robot. ``given`` holds the arguments of `System.from_urdf`, or also its ``source``."""
    place, before = f"{prefix}urdf", len(context.problems)
    root = None
    if "urdf" in given:
        with context.at(place):
            path = _path(given["urdf"], folder)
            source = given.get("source") or read_bytes(path, limits.URDF_BYTES)
            root = parse_document(source, path)
    links, joints = ({}, []) if root is None else read_tree(context, place, root)
    if root is None or not links:
        declare_parameters(context, given.get("parameters"), {})
        return None

    locked = _locked(context, f"{prefix}locked", given.get("locked"), joints)
    names = [j.name for j in joints if j.kind in MOVING and not j.mimic and j.name not in locked]
    for joint in joints:
        if joint.kind in ("floating", "planar") and joint.name not in locked:
            fix = "the base must be fixed, so lock it at 0, or use revolute and prismatic joints"
            context.report(
                place, f"the {joint.kind} joint {brief(joint.name)} is not supported; {fix}"
            )
    count = sum(j.kind in MOVING and j.name not in locked for j in joints)
    if count > limits.JOINTS:
        context.report(place, f"{count} joints move, and the limit is {limits.JOINTS}; lock some")
        return None
    if not names:
        context.report(place, "no joint moves; it needs a revolute, continuous or prismatic one")
        return None
    actuated = _actuated(context, f"{prefix}actuated", given.get("actuated"), names, joints)
    states = [quoted(f"{letter}_{name}") for letter in "qp" for name in names]
    context.states = declare(context, place, states, limits.STATES, {})
    declare_rest(context, prefix, given, len(actuated), symbols_in(*given.values()))
    gravity = _gravity(context, f"{prefix}gravity", given.get("gravity"))
    held = {
        n: context.expression(f"{prefix}locked.{n}", value, of=()) for n, value in locked.items()
    }
    if len(context.problems) > before:
        return None

    with context.at(place):
        positions = {name: float(context.number("", value)) for name, value in held.items()}  # type: ignore[arg-type]
        motions = _motions(joints, names, positions)
        _check_inertias(links, joints, motions)
        bodies = build_bodies(links, joints, motions)
        if (index := singular_joint(bodies, len(names))) is not None:
            raise ModelError(
                f"joint {brief(names[index])} makes M singular, since it can move without moving "
                "any inertia; give its link an <inertial>, or lock it"
            )
        D = sp.zeros(len(names))
        for joint in joints:
            coordinate, multiplier, _ = motions[joint.name]
            if coordinate is not None:
                D[coordinate, coordinate] += exact(joint.damping) * exact(multiplier) ** 2
        B = sp.Matrix([[int(name == driven) for driven in actuated] for name in names])
        options = {"actuated": actuated, "gravity": gravity} | ({"locked": held} if held else {})
        title = root.get("name") or path.stem
        robot = Robot(title, tuple(names), bodies, gravity, path.name, source, options)
        mechanism = RobotMechanism(context.states, robot, D, B, context.velocities)
        context.velocity_formulas = mechanism.velocity_formulas
        return mechanism
    return None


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
) -> list[str]:
    if value is None:
        return names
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
    size = context.expression(place, "9.81" if value is None else value, of=())
    if size is not None and size.xreplace(context.values).is_negative:
        context.report(place, "a number acts along -z, so it is positive; else give [x, y, z]")
    return (sp.S.Zero, sp.S.Zero, -(size or sp.S.Zero))


def _motions(
    joints: Sequence[Joint], names: list[str], locked: Mapping[str, float]
) -> dict[str, Motion]:
    """Follow each mimic joint to the coordinate, or the locked joint, that leads it."""
    by_name = {joint.name: joint for joint in joints}
    motions = {}
    for joint in joints:
        leader, multiplier, offset, seen = joint, 1.0, 0.0, [joint.name]
        while leader.mimic and leader.name not in locked:
            name, factor, shift = leader.mimic
            if name not in by_name:
                fix = suggestion(name, by_name)
                raise ModelError(
                    f"joint {brief(leader.name)} mimics the unknown {brief(name)}; {fix}"
                )
            if name in seen:
                raise ModelError(
                    f"the joints {listed(map(brief, seen))} mimic each other in a circle"
                )
            leader, multiplier, offset = (
                by_name[name],
                multiplier * factor,
                offset + multiplier * shift,
            )
            seen.append(name)
        offset += multiplier * locked.get(leader.name, 0.0)
        if not abs(multiplier) + abs(offset) < 1e9:
            raise ModelError(f"the position of joint {brief(joint.name)} is out of range")
        moves = leader.name in names and multiplier != 0
        motions[joint.name] = Motion(
            names.index(leader.name) if moves else None, multiplier, offset
        )
    return motions


def _check_inertias(
    links: Mapping[str, Link], joints: Sequence[Joint], motions: Mapping[str, Motion]
) -> None:
    """Refuse a negative moment of inertia in a link that moves, beyond the file's rounding."""
    moving, bad = set(), []
    for joint in joints:
        if joint.parent in moving or motions[joint.name].coordinate is not None:
            moving.add(joint.child)
            link = links[joint.child]
            least, _, most = np.linalg.eigvalsh(link.inertia)
            if least < -1e-4 * abs(most) - 1e-15 * link.mass:
                bad.append(joint.child)
    if bad:
        fix = "has a negative principal moment of inertia; check its <inertia>"
        raise ModelError(*(f"link {brief(name)} {fix}" for name in bad))
