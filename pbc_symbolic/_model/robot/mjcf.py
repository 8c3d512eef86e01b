"""Turns a MuJoCo model into a URDF.

MuJoCo compiles the file, so defaults, includes, frames and the inertia of shapes mean what they
mean there. What a URDF has no tag for goes into tags that begin with ``pbc:``, which `hardware`
reads. A saved model holds the result, and so opens without MuJoCo and without the meshes.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ..._errors import ModelError
from ..._expressions.names import brief
from ..._extras import require
from .frames import along, from_quaternion, placement, rotation, to_quaternion
from .mjcf_model import Compiled, compile_model
from .spatial import Z


def convert(text: str, root: Element, path: Path) -> tuple[bytes, list[float]]:
    """Return the URDF, and the vector of gravity."""
    compiled = compile_model(require("mujoco", f"reading {path.name}"), text, root, path)
    model = compiled.model
    name = root.get("model") or path.stem
    robot = Element("robot", {"name": name, "xmlns:pbc": "urn:pbc-toolkit"})
    SubElement(robot, "link", name=compiled.bodies[0])
    followers = _followers(compiled, path)
    for body in range(1, model.nbody):
        _add_body(robot, compiled, body, followers)
    notes = compiled.left_out() + compiled.remarks
    for actuator in range(len(compiled.actuators)):
        notes += _add_drive(robot, compiled, actuator)
    for note in notes:
        SubElement(robot, "pbc:note").text = note
    indent(robot)
    gravity = model.opt.gravity * compiled.enabled("GRAVITY")
    return tostring(robot, encoding="utf-8") + b"\n", (gravity + 0.0).tolist()


def _words(numbers: float | Iterable[float]) -> str:
    return " ".join(repr(float(number)) for number in np.ravel(np.asarray(numbers)))


def _frame(position: np.ndarray, wxyz: np.ndarray) -> np.ndarray:
    return placement(from_quaternion(np.roll(wxyz, -1)), position)


def _add_origin(parent: Element, frame: np.ndarray) -> None:
    turn = to_quaternion(frame[:3, :3])
    SubElement(parent, "origin", xyz=_words(frame[:3, 3]), quat_xyzw=_words(turn))


def _add_joint(
    robot: Element, name: str, kind: str, parent: str, child: str, frame: np.ndarray
) -> Element:
    joint = SubElement(robot, "joint", name=name, type=kind)
    SubElement(joint, "parent", link=parent)
    SubElement(joint, "child", link=child)
    _add_origin(joint, frame)
    return joint


def _add_body(
    robot: Element, compiled: Compiled, body: int, followers: dict[int, dict[str, str]]
) -> None:
    """Add a massless link after each of a body's joints, and fix the body to the last."""
    model, name = compiled.model, compiled.bodies[body]
    parent = compiled.bodies[model.body_parentid[body]]
    frame = _frame(model.body_pos[body], model.body_quat[body])  # of the body, in ``parent``
    first = model.body_jntadr[body]
    for index in range(first, first + model.body_jntnum[body]):
        kind, anchor = _kind(compiled, index), model.jnt_pos[index]
        child = compiled.unused_name(f"{name}/{compiled.joints[index]}")
        frame = frame @ placement(np.eye(3), anchor) @ _to_zero(compiled, index, kind)
        joint = _add_joint(robot, compiled.joints[index], kind, parent, child, frame)
        if kind not in ("floating", "spherical"):
            _describe_joint(joint, compiled, index)
            if index in followers:
                SubElement(joint, "mimic", followers[index])
        SubElement(robot, "link", name=child)
        parent, frame = child, placement(np.eye(3), -anchor)
    _add_joint(robot, compiled.unused_name(f"{name}/fixed"), "fixed", parent, name, frame)
    link = SubElement(robot, "link", name=name)
    if model.body_mass[body] or model.body_inertia[body].any():
        inertial = SubElement(link, "inertial")
        _add_origin(inertial, _frame(model.body_ipos[body], model.body_iquat[body]))
        SubElement(inertial, "mass", value=_words(model.body_mass[body]))
        moments = zip(("ixx", "iyy", "izz"), map(_words, model.body_inertia[body]), strict=True)
        SubElement(inertial, "inertia", dict(moments))


def _kind(compiled: Compiled, index: int) -> str:
    hinge = "revolute" if compiled.model.jnt_limited[index] else "continuous"
    kinds = {"FREE": "floating", "BALL": "spherical", "SLIDE": "prismatic", "HINGE": hinge}
    return kinds[compiled.kind("mjtJoint", compiled.model.jnt_type[index])]


def _to_zero(compiled: Compiled, index: int, kind: str) -> np.ndarray:
    """Return the move from the pose in the file, where the joint is at its ``ref``, to q = 0."""
    model = compiled.model
    axis, reference = model.jnt_axis[index], model.qpos0[model.jnt_qposadr[index]]
    if kind in ("floating", "spherical") or not reference:
        return np.eye(4)
    if kind == "prismatic":
        return placement(np.eye(3), -reference * axis)
    return placement(along(axis) @ rotation(Z, -reference) @ along(axis).T)


def _describe_joint(joint: Element, compiled: Compiled, index: int) -> None:
    model = compiled.model
    SubElement(joint, "axis", xyz=_words(model.jnt_axis[index]))
    dof, constrained = model.jnt_dofadr[index], compiled.enabled("CONSTRAINT")
    damping = model.dof_damping[dof] + compiled.from_actuators("damping", index)
    dynamics = {
        "damping": damping * compiled.enabled("DAMPER"),
        "friction": model.dof_frictionloss[dof]
        * (constrained and compiled.enabled("FRICTIONLOSS")),
        "armature": model.dof_armature[dof] + compiled.from_actuators("armature", index),
    }
    SubElement(joint, "dynamics", {key: _words(value) for key, value in dynamics.items()})
    if model.jnt_limited[index]:
        lower, upper = map(_words, model.jnt_range[index])
        SubElement(joint, "limit", lower=lower, upper=upper)
    if model.jnt_stiffness[index] and compiled.enabled("SPRING"):
        stiffness, rest = model.jnt_stiffness[index], model.qpos_spring[model.jnt_qposadr[index]]
        SubElement(joint, "pbc:spring", stiffness=_words(stiffness), rest=_words(rest))


def _followers(compiled: Compiled, path: Path) -> dict[int, dict[str, str]]:
    """Return the <mimic> of each joint that an equality ties to another. Refuse the others."""
    model, followers, problems = compiled.model, {}, []
    holds = compiled.enabled("CONSTRAINT") and compiled.enabled("EQUALITY")
    for index in np.flatnonzero(model.eq_active0).tolist() if holds else ():
        kind = compiled.kind("mjtEq", model.eq_type[index])
        follower, leader = int(model.eq_obj1id[index]), int(model.eq_obj2id[index])
        shift, factor, *higher = model.eq_data[index, :5]
        if kind != "JOINT" or leader < 0 or any(higher) or follower in followers:
            problems.append(
                f"the <{kind.lower()}> equality {brief(compiled.name_of('EQUALITY', index))} of "
                f"{path.name} is not supported, only one that makes a joint a linear function of "
                'another; remove it or set active="false", and hold joints with locked'
            )
            continue
        own, other = model.qpos0[model.jnt_qposadr[[follower, leader]]]
        followers[follower] = {
            "joint": compiled.joints[leader],
            "multiplier": _words(factor),
            "offset": _words(own + shift - factor * other),
        }
    if problems:
        raise ModelError(*problems)
    return followers


def _add_drive(robot: Element, compiled: Compiled, index: int) -> list[str]:
    """Add an actuator as a transmission, and return what is lost of it."""
    model, name = compiled.model, compiled.actuators[index]
    transmission = SubElement(robot, "transmission", name=name)
    joint = compiled.joint_of(index)
    gain = compiled.kind("mjtGain", model.actuator_gaintype[index])
    bias = compiled.kind("mjtBias", model.actuator_biastype[index])
    lag = compiled.kind("mjtDyn", model.actuator_dyntype[index])
    gear = compiled.gear(index)
    if joint is None:
        return [f"the actuator {brief(name)} is left out, as it acts on no single hinge or slide"]
    if gain not in ("FIXED", "PID", "DCMOTOR") or model.actuator_plugin[index] >= 0:
        return [f"the actuator {brief(name)} is left out, as it is neither a motor nor a servo"]
    strength = model.actuator_gainprm[index, 0]
    if not gear or (gain == "FIXED" and not strength) or compiled.is_switched_off(index):
        return [f"the actuator {brief(name)} is left out, as no command makes it act"]

    unbiased = bias == "NONE" or (bias == "AFFINE" and not model.actuator_biasprm[index].any())
    is_motor = gain == "FIXED" and unbiased and lag == "NONE"
    scale = gear * strength if is_motor else 1.0  # the joint's torque for an input of 1
    ranges: list[Any] = [(-np.inf, np.inf)]
    if model.actuator_forcelimited[index]:
        ranges.append(np.sort(model.actuator_forcerange[index] * gear / scale))
    if model.jnt_actfrclimited[joint] and not compiled.shares_joint(index):
        ranges.append(np.sort(model.jnt_actfrcrange[joint] / scale))
    control = compiled.address("ctrl", index)
    if is_motor and model.actuator_ctrllimited[control] and compiled.enabled("CLAMPCTRL"):
        ranges.append(model.actuator_ctrlrange[control])
    lower, upper = max(low for low, _ in ranges), min(high for _, high in ranges)
    SubElement(transmission, "joint", name=compiled.joints[joint])
    numbers = {"gear": scale, "lower": lower, "upper": upper}
    SubElement(transmission, "pbc:input", {key: _words(value) for key, value in numbers.items()})
    servo = (
        "servos and other actuators with dynamics of their own are read as ideal motors, so "
        "their inputs are joint torques and not MuJoCo's ctrl; in MuJoCo, use <motor> for them"
    )
    return [] if is_motor else [servo]
