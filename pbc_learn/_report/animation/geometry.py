"""Where a mechanism's parts are: from its robot file, or from the points that its model defines."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from itertools import count, pairwise, takewhile
from typing import Any

import numpy as np

from pbc_symbolic import ModelError, System
from pbc_symbolic._interface import ZERO, Program, evaluate, lower_plant

_POINT = re.compile(r"point(0|[1-9][0-9]{0,8})_([xyz])")
#: A last body whose centre of mass is this near its axis, in radii of gyration, is a wheel.
_BALANCED = 0.1
#: A path that bends by less than this share of its length is straight, up to rounding.
_STRAIGHT = 1e-9


@dataclass(frozen=True)
class Linkage:
    """A mechanism in some poses. Each point or vector in a list has the shape (poses, 3).

    Attributes
    ----------
    up : ndarray, shape (3,)
    links, rails : list of pairs of points
    hinges, carriages, tips, anchors : list of points
    wheels : list of a centre and two spokes at right angles
    """

    up: np.ndarray
    links: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    rails: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    hinges: list[np.ndarray] = field(default_factory=list)
    carriages: list[np.ndarray] = field(default_factory=list)
    tips: list[np.ndarray] = field(default_factory=list)
    anchors: list[np.ndarray] = field(default_factory=list)
    wheels: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)

    @property
    def points(self) -> np.ndarray:
        """Every point that is drawn, of shape (count, poses, 3)."""
        ends = [end for pair in (*self.links, *self.rails) for end in pair]
        rims = [c + side * spoke for c, *both in self.wheels for spoke in both for side in (1, -1)]
        return np.array([*ends, *rims, *self.hinges, *self.carriages, *self.tips, *self.anchors])


def linkage(system: System, x: np.ndarray) -> Linkage | None:
    """Return the mechanism at states of shape (poses, n), or None if its geometry is not known.

    Raises ModelError if one of the model's points is not finite.
    """
    robot = system.mechanism.robot if system.joints and system.mechanism else None
    return _of_points(system, x) or (_of_robot(system, robot, x) if robot else None)


def _of_points(system: System, x: np.ndarray) -> Linkage | None:
    """Join the points that the definitions number. A gap in the numbers starts another chain."""
    matches = ((_POINT.fullmatch(name.name), e) for name, e in system.definitions.items())
    given = {(int(match[1]), match[2]): e for match, e in matches if match}
    if not given:
        return None
    plant = lower_plant(system)
    outputs = {
        str(i): [plant.scope(given[i, axis]) if (i, axis) in given else ZERO for axis in "xyz"]
        for i, _ in sorted(given)
    }
    points = {int(i): p for i, p in evaluate(Program({"x": plant.x}, outputs), x=x).items()}
    for i, point in points.items():
        if not np.isfinite(point).all():
            raise ModelError(f"point{i} has no value somewhere on this motion")
    parts = Linkage(np.eye(3)[2 if any(axis == "z" for _, axis in given) else 1])
    for first in (i for i in points if i - 1 not in points):
        _add_chain(parts, [points[i] for i in takewhile(points.__contains__, count(first))])
    return parts


def _add_chain(parts: Linkage, chain: list[np.ndarray]) -> None:
    """Add links. If their first point is fixed or runs on a track, their last carries a mass."""
    parts.links.extend(pairwise(chain))
    travel = chain[0] - chain[0][0]
    sizes = np.linalg.svd(travel, compute_uv=False)
    on_track = sizes[1] <= _STRAIGHT * sizes[0] or not (travel @ parts.up).any()
    for i, point in enumerate(chain):
        if not np.ptp(point, axis=0).any():
            parts.anchors.append(point)
        elif i == len(chain) - 1 and (on_track or i == 0):
            parts.tips.append(point)
        else:
            (parts.carriages if on_track and i == 0 else parts.hinges).append(point)


def _of_robot(system: System, robot: Any, x: np.ndarray) -> Linkage:
    """Join each joint to its parent's. A last link ends at its centre of mass."""
    down = np.array([entry.xreplace(system.values) for entry in robot.gravity], dtype=float)
    parts = Linkage(-down / np.linalg.norm(down) if down.any() else np.eye(3)[2])
    base = (np.zeros((len(x), 3)), np.tile(np.eye(3), (len(x), 1, 1)))
    placed: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # each body's origin and its axes
    parents = {body.parent for body in robot.bodies}
    for index, body in enumerate(robot.bodies):
        above, axes = placed.get(body.parent, base)
        origin = above + axes @ np.array(body.frame.shift, dtype=float)
        turn = [body.frame.direction_to_parent(unit) for unit in np.eye(3, dtype=int).tolist()]
        axes = axes @ np.array(turn, dtype=float).T
        position = float(body.multiplier) * x[:, body.coordinate] + float(body.offset)
        if body.parent in placed:
            parts.links.append((above, origin))
        if body.slides:
            first, last = min(position.min(), 0), max(position.max(), 0)
            parts.rails.append((origin + first * axes[..., 2], origin + last * axes[..., 2]))
            origin = origin + position[:, None] * axes[..., 2]
            parts.carriages.append(origin)
        else:
            axes = axes @ _about_z(position)
            (parts.hinges if body.parent in placed else parts.anchors).append(origin)
        placed[index] = origin, axes
        if index not in parents:
            _add_end(parts, body, origin, axes, np.linalg.norm(origin - above, axis=1).max())
    return parts


def _add_end(parts: Linkage, body: Any, origin: np.ndarray, axes: np.ndarray, arm: float) -> None:
    """Add a last body, on a link of the length ``arm``."""
    offset = np.array(body.centre, dtype=float)
    centre = origin + axes @ offset
    gyration = np.sqrt(float(body.central_inertia[2][2] / body.mass)) if body.mass else 0.0
    parts.links.append((origin, centre))
    if not body.slides and np.hypot(*offset[:2]) < _BALANCED * gyration:
        # A solid disc with that inertia, unless it would hide its link: files often overstate it.
        radius = min(np.sqrt(2) * gyration, arm / 2 or np.inf)
        parts.wheels.append((centre, radius * axes[..., 0], radius * axes[..., 1]))
    elif offset.any():
        parts.tips.append(centre)


def _about_z(angle: np.ndarray) -> np.ndarray:
    c, s, zero = np.cos(angle), np.sin(angle), np.zeros_like(angle)
    return np.moveaxis(np.array([[c, -s, zero], [s, c, zero], [zero, zero, zero + 1]]), -1, 0)
