"""Reads the links and joints of a URDF. Shapes, meshes, limits and plug-ins are passed over."""

from __future__ import annotations

import difflib
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.context import Context
from ..._expressions.names import brief, listed, suggestion
from .document import EXPAND
from .frames import placement, rotation
from .spatial import X, Y, Z

MOVING = ("revolute", "continuous", "prismatic")
_KINDS = (*MOVING, "fixed", "floating", "planar")
_LARGEST = 1e30  # keeps every product of a few lengths and masses finite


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
            name = _text(element, "name")
            if name in (links if element.tag == "link" else joints):
                raise ModelError("it is defined twice; rename one")
            if element.tag == "link":
                links[name] = _link(element)
            else:
                joints[name] = _joint(element, name)
    if len(context.problems) == before:
        with context.at(place):
            return links, _depth_first(links, joints)
    return {}, []


def _depth_first(links: dict[str, Link], joints: dict[str, Joint]) -> list[Joint]:
    children: dict[str, list[Joint]] = {name: [] for name in links}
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
        children.get(joint.parent, []).append(joint)
    roots = [name for name in links if name not in parents]
    if not links:
        problems.append("it has no links")
    elif len(roots) > 1 and not problems:
        problems.append(f"the links {listed(map(brief, roots))} have no parent; join all but one")
    if problems:
        raise ModelError(*problems)
    order = []
    stack = children[roots[0]][::-1] if roots else []
    while stack:
        order.append(stack.pop())
        stack += children[order[-1].child][::-1]
    reached = {joint.name for joint in order}
    if loop := [brief(name) for name in joints if name not in reached]:
        raise ModelError(f"the joints {listed(loop)} form a closed loop, which is not supported")
    return order


def _link(element: Element) -> Link:
    (inertial,) = _children(element, "inertial")
    if inertial is None:
        return Link(0.0, np.eye(4), np.zeros((3, 3)))
    origin, mass, inertia = _children(inertial, "origin", "mass", "inertia")
    if mass is None or inertia is None:
        raise ModelError("<inertial> needs both <mass> and <inertia>")
    (m,) = _numbers(mass, "value")
    if m < 0:
        raise ModelError(f"its mass is negative: {m:g}")
    entries = [[f"i{min(a, b)}{max(a, b)}" for b in "xyz"] for a in "xyz"]
    tensor = [
        [_numbers(inertia, key, None if key[1] == key[2] else "0")[0] for key in row]
        for row in entries
    ]
    return Link(m, _origin(origin), np.array(tensor))


def _joint(element: Element, name: str) -> Joint:
    kind = _text(element, "type")
    if kind not in _KINDS:
        raise ModelError(f"the type {brief(kind)} is not supported; {suggestion(kind, _KINDS[:4])}")
    tags = ("parent", "child", "origin", "axis", "dynamics", "mimic")
    parent, child, origin, axis, dynamics, mimic = _children(element, *tags)
    if parent is None or child is None:
        raise ModelError("it needs both <parent> and <child>")
    direction, damping, follows = np.array([1.0, 0, 0]), 0.0, None
    if kind in MOVING:
        direction = np.array(_numbers(axis, "xyz", "1 0 0", 3))
        if not direction.any():
            raise ModelError("its axis is zero; give a direction")
        direction /= np.linalg.norm(direction)
        (damping,) = _numbers(dynamics, "damping", "0")
        if damping < 0:
            raise ModelError(f"its damping is negative: {damping:g}")
        if mimic is not None:
            factor, offset = _numbers(mimic, "multiplier", "1") + _numbers(mimic, "offset", "0")
            follows = (_text(mimic, "joint"), factor, offset)
    links = _text(parent, "link"), _text(child, "link")
    return Joint(name, kind, *links, _origin(origin), direction, damping, follows)


def _origin(element: Element | None) -> np.ndarray:
    if element is not None and (unknown := sorted(element.attrib.keys() - {"xyz", "rpy"})):
        raise ModelError(f"<origin> takes xyz and rpy, not {listed(map(brief, unknown))}")
    roll, pitch, yaw = _numbers(element, "rpy", "0 0 0", 3)
    R = rotation(Z, yaw) @ rotation(Y, pitch) @ rotation(X, roll)
    return placement(R, np.array(_numbers(element, "xyz", "0 0 0", 3)))


def _children(element: Element, *tags: str) -> list[Element | None]:
    """Return the child of each tag. A misspelt one would otherwise be lost without a word."""
    for tag in dict.fromkeys(child.tag for child in element if child.tag not in tags):
        if match := difflib.get_close_matches(tag.lower()[:20], tags, n=1, cutoff=0.82):
            raise ModelError(f"unknown element {brief(tag)}; did you mean {match[0]!r}?")
    for tag in tags:
        if len({tuple(e.items()) or id(e) for e in element.findall(tag)}) > 1:
            raise ModelError(f"it has more than one <{tag}>; keep one")
    return [element.find(tag) for tag in tags]


def _text(element: Element, key: str, default: str | None = None) -> str:
    text = element.get(key, "").strip() or default
    if text is None:
        raise ModelError(f"<{element.tag}> needs the attribute {key!r}")
    if "${" in text or "$(" in text:
        raise ModelError(f"{key}={brief(text)}: {EXPAND}")
    return text


def _numbers(
    element: Element | None, key: str, default: str | None = None, count: int = 1
) -> list[float]:
    text = str(default) if element is None else _text(element, key, default)
    try:
        numbers = [float(word) for word in text.replace("−", "-").split()]
    except ValueError:
        numbers = []
    if len(numbers) != count or not all(abs(number) < _LARGEST for number in numbers):
        wanted = "a number" if count == 1 else f"{count} numbers with spaces between"
        raise ModelError(f"{key}={brief(text)}: expected {wanted}, such as 0.5, below {_LARGEST:g}")
    return [number if abs(number) > _LARGEST**-2 else 0.0 for number in numbers]
