"""Reads what a URDF says of the real machine: drives, rotors, dry friction, springs and limits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ..._errors import ModelError
from ..._expressions.names import brief, listed, suggestion
from .elements import bound_of, children, numbers_of, refuse_misspelt, text_of, value_of
from .urdf import MOVING, Joint

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-math.inf, math.inf)

_REFLECTED = ("armature", "rotor_inertia")  # attributes of <dynamics>, already at the joint
_ROTORS = ("motorinertia", "rotorinertia")  # tags of a transmission, as `_plain` spells them
#: The limit that each command interface of ros2_control narrows.
_COMMANDS = {"effort": "effort", "velocity": "speed", "position": "travel"}
#: Elements of <robot> that add forces or constraints, besides Drake's.
_COUPLINGS = ("loop_joint", "force_element", "constraint")
_LONGEST_NOTE = 2_000


class Drive(NamedTuple):
    """An input u that puts the torque or force gear * u on a joint."""

    joint: str
    gear: float = 1.0
    bounds: Bounds = UNBOUNDED  # of u


@dataclass
class Hardware:
    """What a file says, by the joints' names. A value that is zero or absent has no entry."""

    names_drives: bool = False  # whether it says at all which joints are driven
    driven: set[str] = field(default_factory=set)
    actuators: list[Drive] = field(default_factory=list)  # MuJoCo's, in their order
    armature: dict[str, float] = field(default_factory=dict)
    friction: dict[str, float] = field(default_factory=dict)
    springs: dict[str, tuple[float, float]] = field(default_factory=dict)  # stiffness, rest
    limits: dict[str, dict[str, Bounds]] = field(
        default_factory=lambda: {kind: {} for kind in _COMMANDS.values()}
    )
    placeholders: dict[str, list[str]] = field(default_factory=dict)  # the joints, by the limit
    doubts: list[str] = field(default_factory=list)  # about what was read
    left_out: list[str] = field(default_factory=list)  # what no key reads
    problems: list[str] = field(default_factory=list)  # which matter only if it is used

    @contextmanager
    def at(self, element: Element) -> Iterator[None]:
        """Note the problems of an element, and go on after it."""
        try:
            yield
        except ModelError as error:
            place = f"{element.tag} {brief(element.get('name', ''))}"
            self.problems += [f"{place}: {problem}" for problem in error.problems]

    def limit(self, kind: str, joint: str, low: float, high: float) -> None:
        """Narrow a limit. One that allows nothing is a placeholder, as CAD exports write them."""
        low, high = overlap(self.limits[kind].get(joint, UNBOUNDED), (low, high))
        if not low < high:
            self.placeholders.setdefault(kind, []).append(joint)
        elif (low, high) != UNBOUNDED:
            self.limits[kind][joint] = (low, high)


def overlap(a: Bounds, b: Bounds) -> Bounds:
    """Return what two ranges share. Its ends are crossed if that is nothing."""
    return max(a[0], b[0]), min(a[1], b[1])


def read_hardware(root: Element, joints: Mapping[str, Joint]) -> Hardware:
    """Return the hardware of a URDF whose tree has been read."""
    hardware = Hardware()
    for element in root.findall("joint"):
        if (joint := joints[text_of(element, "name")]).kind in MOVING:
            with hardware.at(element):
                _read_dynamics(hardware, element, joint)
                _read_limits(hardware, element, joint)
    with hardware.at(root):
        refuse_misspelt("element", [e.tag for e in root], ("transmission", "ros2_control"))
    for element in (*root.findall("transmission"), *root.findall("ros2_control/transmission")):
        with hardware.at(element):
            _read_transmission(hardware, element, joints)
    for element in root.findall("ros2_control/joint"):
        with hardware.at(element):
            _read_commands(hardware, element, joints)
    hardware.left_out = _left_out(root)
    return hardware


def _amount(what: str, value: float) -> float:
    if value < 0:
        raise ModelError(f"its {what} is negative: {value:g}")
    return value


def _read_dynamics(hardware: Hardware, element: Element, joint: Joint) -> None:
    dynamics, spring = children(element, "dynamics", "pbc:spring")
    if dynamics is not None:
        refuse_misspelt("attribute", dynamics.keys(), ("damping", "friction", *_REFLECTED))
    if friction := _amount("friction", numbers_of(dynamics, "friction", "0")[0]):
        hardware.friction[joint.name] = friction
    if armature := max(_amount(key, numbers_of(dynamics, key, "0")[0]) for key in _REFLECTED):
        hardware.armature[joint.name] = armature
    if spring is not None:
        (stiffness,), (rest,) = numbers_of(spring, "stiffness"), numbers_of(spring, "rest", "0")
        hardware.springs[joint.name] = (stiffness, rest)


def _read_limits(hardware: Hardware, element: Element, joint: Joint) -> None:
    (limit,) = children(element, "limit")
    if limit is None:
        return
    keys = ("effort", "velocity", "lower", "upper")
    refuse_misspelt("attribute", limit.keys(), keys)
    given = {key: bound_of(key, text) for key in keys if (text := text_of(limit, key, ""))}
    for kind, key in (("effort", "effort"), ("speed", "velocity")):
        most = given.get(key, math.inf)
        hardware.limit(kind, joint.name, -most, most)
    if joint.kind != "continuous":  # for which the format gives these no meaning
        ends = given.get("lower", -math.inf), given.get("upper", math.inf)
        hardware.limit("travel", joint.name, *ends)


def _plain(tag: str) -> str:
    return tag.lower().replace("_", "")


def _is_joint(hardware: Hardware, where: str, name: str, joints: Mapping[str, Joint]) -> bool:
    if name not in joints:
        fix = suggestion(name, [other for other, joint in joints.items() if joint.kind in MOVING])
        hardware.doubts.append(f"{where} names the unknown joint {brief(name)}; {fix}")
    return name in joints


def _read_transmission(hardware: Hardware, element: Element, joints: Mapping[str, Joint]) -> None:
    hardware.names_drives = True
    where = f"the transmission {brief(element.get('name', ''))}"
    # Besides <joint>, coupled transmissions have such tags as <flexJoint> and <gap_joint>.
    ends = [e for e in element if _plain(e.tag).endswith("joint") and "name" in e.attrib]
    names = [text_of(end, "name") for end in ends if _plain(end.tag) != "passivejoint"]
    driven = [name for name in names if _is_joint(hardware, where, name, joints)]
    hardware.driven.update(driven)
    if (own := element.find("pbc:input")) is not None and driven:
        low, high = (bound_of(key, text_of(own, key)) for key in ("lower", "upper"))
        if not low < high:
            raise ModelError("its ranges of control and force leave no input; widen one")
        hardware.actuators.append(Drive(driven[0], numbers_of(own, "gear")[0], (low, high)))
    actuators = [e for e in element if _plain(e.tag).endswith("actuator")] or [element]
    inertia = sum(_reflected(hardware, where, element, actuator) for actuator in actuators)
    if inertia and len(names) > 1:
        hardware.doubts.append(
            f"the rotor inertia of {where} is not read, as it couples several joints; give armature"
        )
    elif inertia and driven:
        hardware.armature[driven[0]] = hardware.armature.get(driven[0], 0.0) + inertia


def _reflected(hardware: Hardware, where: str, transmission: Element, actuator: Element) -> float:
    """Return the inertia of an actuator's rotor as the joint feels it: times the ratio squared."""

    def find(*tags: str) -> float | None:
        places = (actuator, transmission, *transmission.findall("joint"))
        found = (e for place in places for e in place if _plain(e.tag) in tags)
        return next(map(value_of, found), None)

    drakes, own = find("drake:rotorinertia"), find(*_ROTORS)
    if not (drakes or own):
        return 0.0
    ratio = find("drake:gearratio")
    if ratio is None:
        ratio = find("mechanicalreduction")
        if drakes and ratio not in (None, 1, -1):
            hardware.doubts.append(
                f"{where} has drake:rotor_inertia without drake:gear_ratio, so the ratio is 1 as "
                f"in Drake, and not the mechanicalReduction of {ratio:g}"
            )
            ratio = None
    return _amount("rotor inertia", drakes or own or 0.0) * (1 if ratio is None else ratio) ** 2


def _read_commands(hardware: Hardware, element: Element, joints: Mapping[str, Joint]) -> None:
    """Read a joint of <ros2_control>, which is driven if it takes a command."""
    hardware.names_drives = True
    name = text_of(element, "name")
    if not _is_joint(hardware, "<ros2_control>", name, joints):
        return
    for command in element.findall("command_interface"):
        hardware.driven.add(name)
        kind = _COMMANDS.get(command.get("name", ""))
        if kind is None or (kind == "travel" and joints[name].kind == "continuous"):
            continue
        given = {param.get("name"): param.text or "" for param in command.findall("param")}
        low, high = (bound_of(k, given.get(k, end)) for k, end in (("min", "-inf"), ("max", "inf")))
        hardware.limit(kind, name, low, high)


def _left_out(root: Element) -> list[str]:
    """Return sentences on the extensions that would change the dynamics in their simulator."""
    found = [
        f"<{e.tag}>"
        for e in root
        if e.tag in _COUPLINGS or (e.tag.startswith("drake:") and "collision" not in e.tag)
    ]
    found += [
        f"<{e.tag}> in <gazebo>"
        for e in root.findall("gazebo/*")
        if e.tag == "joint" or (e.tag == "springStiffness" and not _is_zero(e.text))
    ]
    found += [
        f"{key} in <dynamics>"
        for dynamics in root.findall("joint/dynamics")
        for key, text in dynamics.items()
        if key not in ("damping", "friction", *_REFLECTED) and not _is_zero(text)
    ]
    notes = [" ".join((e.text or "").split())[:_LONGEST_NOTE] for e in root.findall("pbc:note")]
    if found:
        notes.append(f"not modelled: {listed(dict.fromkeys(found))}")
    return list(dict.fromkeys(notes))


def _is_zero(text: str | None) -> bool:
    return not (text or "").strip("0.+- \t\r\n")
