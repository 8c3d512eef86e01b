"""Reads the links and joints of a URDF. Shapes and meshes are passed over."""

from __future__ import annotations

from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.context import Context
from ..._expressions.names import brief, listed, suggestion
from .elements import children, numbers_of, text_of
from .frames import from_quaternion, placement, rotation
from .spatial import X, Y, Z

MOVING = ("revolute", "continuous", "prismatic")
_KINDS = (*MOVING, "fixed", "floating", "planar", "spherical")
_WORLD = "world"  # the link that a file may use as a parent without declaring it
_SAME_TURN = 1e-4  # files round their angles to about this


@dataclass(frozen=True)
class Link:
    """A mass, with its inertia about its centre, both in the frame ``origin``."""

    mass: float
    origin: np.ndarray
    inertia: np.ndarray


@dataclass(frozen=True)
class Joint:
    """A joint whose frame lies at ``origin`` in its parent link."""

    name: str
    kind: str
    parent: str
    child: str
    origin: np.ndarray
    axis: np.ndarray
    damping: float
    mimic: tuple[str, float, float] | None  # the leader, the multiplier and the offset


def read_tree(context: Context, place: str, root: Element) -> tuple[dict[str, Link], list[Joint]]:
    """Return the links by name and the joints, depth first. Both are empty after a problem."""
    before = len(context.problems)
    links: dict[str, Link] = {}
    joints: dict[str, Joint] = {}
    elements = [element for element in root if element.tag in ("link", "joint")]
    if len(elements) > 2 * limits.LINKS:
        context.report(place, f"it has more than {limits.LINKS} links")
        return {}, []
    for element in elements:
        with context.at(f"{place}: {element.tag} {brief(element.get('name', ''))}"):
            name = text_of(element, "name")
            if name in (links if element.tag == "link" else joints):
                raise ModelError("it is defined twice; rename one")
            if element.tag == "link":
                links[name] = _link(element)
            else:
                joints[name] = _joint(element, name)
    if any(joint.parent == _WORLD for joint in joints.values()):
        links.setdefault(_WORLD, _link(Element("link")))
    if len(context.problems) == before:
        with context.at(place):
            return links, _depth_first(links, joints)
    return {}, []


def _depth_first(links: dict[str, Link], joints: dict[str, Joint]) -> list[Joint]:
    carried: dict[str, list[Joint]] = {name: [] for name in links}
    parents: dict[str, str] = {}
    problems: list[str] = []
    for joint in joints.values():
        for name in (joint.parent, joint.child):
            if name not in links and len(problems) < 20:
                fix = suggestion(name, links)
                problems.append(f"joint {brief(joint.name)}: there is no link {brief(name)}; {fix}")
        if parents.setdefault(joint.child, joint.name) != joint.name:
            problems.append(
                f"link {brief(joint.child)} is the child of both {brief(parents[joint.child])} and "
                f"{brief(joint.name)}; closed loops are not supported"
            )
        carried.get(joint.parent, []).append(joint)
    roots = [name for name in links if name not in parents]
    if not links:
        problems.append("it has no links")
    elif len(roots) > 1 and not problems:
        problems.append(f"the links {listed(map(brief, roots))} have no parent; join all but one")
    if problems:
        raise ModelError(*problems)
    order = []
    stack = carried[roots[0]][::-1] if roots else []
    while stack:
        order.append(stack.pop())
        stack += carried[order[-1].child][::-1]
    reached = {joint.name for joint in order}
    if loop := [brief(name) for name in joints if name not in reached]:
        raise ModelError(f"the joints {listed(loop)} form a closed loop, which is not supported")
    return order


def _link(element: Element) -> Link:
    (inertial,) = children(element, "inertial")
    if inertial is None:
        return Link(0.0, np.eye(4), np.zeros((3, 3)))
    origin, mass, inertia = children(inertial, "origin", "mass", "inertia")
    if mass is None or inertia is None:
        raise ModelError("<inertial> needs both <mass> and <inertia>")
    (m,) = numbers_of(mass, "value")
    if m < 0:
        raise ModelError(f"its mass is negative: {m:g}")
    entries = [[f"i{min(a, b)}{max(a, b)}" for b in "xyz"] for a in "xyz"]
    tensor = [
        [numbers_of(inertia, key, None if key[1] == key[2] else "0")[0] for key in row]
        for row in entries
    ]
    return Link(m, _origin(origin), np.array(tensor))


def _joint(element: Element, name: str) -> Joint:
    kind = text_of(element, "type")
    if kind not in _KINDS:
        raise ModelError(f"the type {brief(kind)} is not supported; {suggestion(kind, _KINDS[:4])}")
    tags = ("parent", "child", "origin", "axis", "dynamics", "mimic")
    parent, child, origin, axis, dynamics, mimic = children(element, *tags)
    if parent is None or child is None:
        raise ModelError("it needs both <parent> and <child>")
    direction, damping, follows = np.array([1.0, 0, 0]), 0.0, None
    if kind in MOVING:
        direction = np.array(numbers_of(axis, "xyz", "1 0 0", 3))
        if not direction.any():
            raise ModelError("its axis is zero; give a direction")
        direction /= np.linalg.norm(direction)
        (damping,) = numbers_of(dynamics, "damping", "0")
        if damping < 0:
            raise ModelError(f"its damping is negative: {damping:g}")
        if mimic is not None:
            factor, offset = numbers_of(mimic, "multiplier", "1") + numbers_of(mimic, "offset", "0")
            follows = (text_of(mimic, "joint"), factor, offset)
    links = text_of(parent, "link"), text_of(child, "link")
    return Joint(name, kind, *links, _origin(origin), direction, damping, follows)


def _origin(element: Element | None) -> np.ndarray:
    keys = set() if element is None else element.attrib.keys()
    if unknown := sorted(keys - {"xyz", "rpy", "quat_xyzw"}):
        raise ModelError(
            f"<origin> takes xyz, and rpy or quat_xyzw, not {listed(map(brief, unknown))}"
        )
    roll, pitch, yaw = numbers_of(element, "rpy", "0 0 0", 3)
    R = rotation(Z, yaw) @ rotation(Y, pitch) @ rotation(X, roll)
    if "quat_xyzw" in keys:
        quaternion = np.array(numbers_of(element, "quat_xyzw", count=4))
        if not quaternion.any():
            raise ModelError('its quat_xyzw is zero; no turn is "0 0 0 1"')
        by_angles, R = R, from_quaternion(quaternion)
        if "rpy" in keys and not np.allclose(R, by_angles, rtol=0, atol=_SAME_TURN):
            raise ModelError("its <origin> has an rpy and a quat_xyzw that differ; keep one")
    return placement(R, np.array(numbers_of(element, "xyz", "0 0 0", 3)))
