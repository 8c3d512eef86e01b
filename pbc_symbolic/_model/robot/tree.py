"""A robot as a tree of rigid bodies, each moving about or along its own z axis.

Every constant is rational and every turn exactly orthogonal. The tree is therefore a rigid-body
system in exact arithmetic, within rounding of the URDF, and what holds for all such systems
holds for its program.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .frames import along, euler_angles, exact_turn, placement, rotation, split
from .spatial import NOWHERE, Frame, Inertia, Vector, X, Z
from .urdf import Joint, Link

BASE = -1


class Motion(NamedTuple):
    """A joint's position is multiplier * q[coordinate] + offset, or just the offset."""

    coordinate: int | None
    multiplier: float
    offset: float


@dataclass(frozen=True)
class Body:
    """The links that one joint moves. At position 0 its frame is ``frame`` in its parent's."""

    joint: str
    parent: int
    frame: Frame
    slides: bool
    coordinate: int
    multiplier: Fraction
    offset: Fraction
    mass: Fraction
    centre: Vector
    central_inertia: Sequence[Vector]

    @property
    def inertia(self) -> Inertia:
        """The inertia about the body's origin."""
        return Inertia(self.mass, NOWHERE, self.central_inertia).shifted(self.centre)


class Point(NamedTuple):
    """A point that is fixed in a body."""

    body: int
    position: Vector


def exact(value: float) -> Fraction:
    """Return the decimal that a float prints as."""
    return Fraction(repr(float(value)))


def build_bodies(
    links: Mapping[str, Link], joints: Sequence[Joint], motions: Mapping[str, Motion]
) -> tuple[list[Body], dict[str, Point]]:
    """Merge links that cannot move against each other. Parents come before their children.

    Also return each link's centre of mass, which is its origin if it has no <inertial>.
    """
    where = {joints[0].parent: (BASE, np.eye(4))}  # each link's body, and its frame in that
    moving: list[tuple[Joint, int, np.ndarray]] = []
    for joint in joints:
        parent, outer = where[joint.parent]
        aligned = placement(along(joint.axis))
        motion = motions[joint.name]
        if motion.coordinate is not None:
            where[joint.child] = (len(moving), aligned.T)
            moving.append((joint, parent, outer @ joint.origin @ aligned))
            continue
        held = np.eye(4)
        if joint.kind == "prismatic":
            held = placement(np.eye(3), motion.offset * joint.axis)
        elif motion.offset:
            held = aligned @ placement(rotation(Z, motion.offset)) @ aligned.T
        where[joint.child] = (parent, outer @ joint.origin @ held)

    parts: dict[int, list[tuple[Link, np.ndarray]]] = {}
    centres = {}
    for name, (index, frame) in where.items():
        central = frame @ links[name].origin
        parts.setdefault(index, []).append((links[name], central))
        centres[name] = Point(index, _cleaned(central[:3, 3]))
    bodies = [
        _body(joint, parent, frame, motions[joint.name], parts[index])
        for index, (joint, parent, frame) in enumerate(moving)
    ]
    return bodies, centres


def _body(
    joint: Joint,
    parent: int,
    frame: np.ndarray,
    motion: Motion,
    parts: Sequence[tuple[Link, np.ndarray]],
) -> Body:
    first, tilt, last = euler_angles(frame[:3, :3])
    slides, offset = joint.kind == "prismatic", motion.offset
    if not slides:  # the last turn is about the joint's axis, so it costs one addition at most
        quarters, offset = split(last + offset)
        last = quarters * np.pi / 2
    turns = [exact_turn(Z, first), exact_turn(X, tilt), exact_turn(Z, last)]
    mass, centre, inertia = _merged(parts)
    assert motion.coordinate is not None
    return Body(
        joint.name,
        parent,
        Frame(_cleaned(frame[:3, 3]), [turn for turn in turns if turn.c != 1]),
        slides,
        motion.coordinate,
        exact(motion.multiplier),
        exact(offset),
        exact(mass),
        _cleaned(centre),
        [[exact(entry) for entry in row] for row in inertia],
    )


def _merged(parts: Sequence[tuple[Link, np.ndarray]]) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the mass, the centre, and the inertia about it, of links in one frame."""
    mass = sum(link.mass for link, _ in parts)
    centre, inertia = np.zeros(3), np.zeros((3, 3))
    for link, frame in parts:
        centre += link.mass / (mass or 1) * frame[:3, 3]
    for link, frame in parts:
        R, r = frame[:3, :3], frame[:3, 3] - centre
        inertia += R @ link.inertia @ R.T + link.mass * (r @ r * np.eye(3) - np.outer(r, r))
    return mass, centre, (inertia + inertia.T) / 2


def _cleaned(vector: np.ndarray) -> Vector:
    """Drop entries that are only the rounding of a turn, since a zero costs no operation."""
    noise = 4e-16 * np.abs(vector).max()
    return [exact(entry if abs(entry) > noise else 0) for entry in vector]
