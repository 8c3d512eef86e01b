"""Draws a linkage: from the front if it moves in a plane, and otherwise from above and aside."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..markup import number
from .frames import Frames, Moving, at, picture, polyline, segment, still
from .geometry import Linkage

_WIDTH, _HEIGHT, _MARGIN = 420, 400, 34
#: A motion is planar if it leaves its plane by less than this share of its extent.
_FLAT = 1e-3
_ELEVATION = np.radians(22)
_AZIMUTHS = np.radians(np.arange(-60, 120, 15))
_FLOOR_LINES = 7


@dataclass(frozen=True)
class View:
    """A parallel projection into the picture. ``axes`` has the rows right and up, in space."""

    axes: np.ndarray
    middle: np.ndarray
    scale: float

    @classmethod
    def around(cls, axes: np.ndarray, points: np.ndarray) -> View:
        """Return the view that just holds points of shape (..., 3)."""
        flat = points.reshape(-1, 3) @ axes.T
        room = np.array([_WIDTH, _HEIGHT]) - 2 * _MARGIN
        scale = 1 / ((np.ptp(flat, axis=0) / room).max() or 1.0)
        return cls(axes, (flat.min(axis=0) + flat.max(axis=0)) / 2, scale)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        centre = np.array([_WIDTH, _HEIGHT]) / 2
        return centre + (points @ self.axes.T - self.middle) * [self.scale, -self.scale]


def draw_mechanism(frames: Frames, parts: Linkage) -> str:
    """Return the picture of a linkage, whose poses are the frames and then the target."""
    if (axes := _from_the_front(parts)) is not None:
        view, ground = View.around(axes, parts.points), ""
    else:
        floor = _floor(parts)
        view = View.around(_from_aside(parts), np.vstack([*parts.points, *floor]))
        ground = "".join(still("path", "floor", d=polyline(view(line))) for line in floor)
        for link in parts.links:
            ends = (end - np.outer((end - floor[0, 0]) @ parts.up, parts.up) for end in link)
            ground += frames.element("path", "shadow", d=segment(*(view(e[:-1]) for e in ends)))

    traced = (*parts.tips, *(centre for centre, *_ in parts.wheels))
    paths = [still("path", "trail", d=polyline(view(point[:-1]))) for point in traced]
    if not parts.rails:  # a carriage that the model gives as a point runs on its own path
        paths += [still("path", "rail", d=polyline(view(point))) for point in parts.carriages]
    paths += [
        frames.element("path", "rail", d=segment(view(a[:-1]), view(b[:-1])))
        for a, b in parts.rails
    ]
    target = still("g", "goal", _pose(frames, parts, view, slice(-1, None)))
    body = ground + "".join(paths) + target + _pose(frames, parts, view, slice(-1)) + _ruler(view)
    return picture("The mechanism", _WIDTH, _HEIGHT, body)


def _pose(frames: Frames, parts: Linkage, view: View, poses: slice) -> str:
    def seen(point: np.ndarray) -> np.ndarray:
        return view(point[poses])

    shapes = [
        frames.element("rect", "carriage", x=-17, y=-10, width=34, height=20, transform=at(seen(p)))
        for p in parts.carriages
    ]
    shapes += [frames.element("path", "link", d=segment(seen(a), seen(b))) for a, b in parts.links]
    for centre, *spokes in parts.wheels:
        matrix = np.hstack([*(seen(centre + s) - seen(centre) for s in spokes), seen(centre)])
        disc = still("circle", "", r=1) + still("path", "", d="M0 0H1")
        transform = Moving("matrix({} {} {} {} {} {})", matrix)
        shapes.append(frames.element("g", "wheel", disc, transform=transform))
    dots = ("anchor", 7, parts.anchors), ("hinge", 4.5, parts.hinges), ("tip", 9, parts.tips)
    shapes += [
        frames.element("circle", kind, r=radius, transform=at(seen(point)))
        for kind, radius, points in dots
        for point in points
    ]
    return "".join(shapes)


def _from_the_front(parts: Linkage) -> np.ndarray | None:
    """Return the axes of a view onto the plane of the motion, or None if there is no such plane."""
    points = parts.points
    # Parts may lie in parallel planes. If all move along one line, the shape gives the plane.
    for spread in (points - points[:, :1], points - points[0, 0]):
        _, sizes, directions = np.linalg.svd(spread.reshape(-1, 3), full_matrices=False)
        if (rank := int((sizes > _FLAT * sizes[0]).sum())) >= 2:
            break
    if rank == 3:
        return None
    across = _level_directions(parts.up)
    normal = directions[2] if rank == 2 else np.cross(directions[0], parts.up)
    normal = _unit(normal) if np.linalg.norm(normal) > _FLAT else across[1]
    up = parts.up - (parts.up @ normal) * normal
    if np.linalg.norm(up) < _FLAT:  # a level plane is seen from above
        return across
    right = np.cross(_unit(up), normal)
    return np.array([right * np.sign(right[np.abs(right).argmax()]), _unit(up)])


def _from_aside(parts: Linkage) -> np.ndarray:
    """Return the axes of the raised view in which the mechanism looks widest."""
    x, y = _level_directions(parts.up)
    points = parts.points - parts.points.mean(axis=0)
    right = max(
        (np.cos(a) * x + np.sin(a) * y for a in _AZIMUTHS), key=lambda r: (points @ r).std()
    )
    away = np.cross(parts.up, right)
    return np.array([right, np.cos(_ELEVATION) * parts.up + np.sin(_ELEVATION) * away])


def _level_directions(up: np.ndarray) -> np.ndarray:
    """Return two directions across ``up``. For z they are x and y."""
    first = np.eye(3)[np.abs(up).argmin()]
    first = _unit(first - (first @ up) * up)
    return np.array([first, np.cross(up, first)])


def _floor(parts: Linkage) -> np.ndarray:
    """Return a level grid under all of the motion, of shape (lines, 2, 3)."""
    basis = np.vstack([_level_directions(parts.up), parts.up])
    points = parts.points.reshape(-1, 3) @ basis.T
    low, high = points.min(axis=0), points.max(axis=0)
    x, y = np.linspace(low, high, _FLOOR_LINES).T[:2]
    lines = [[(a, y[0], low[2]), (a, y[-1], low[2])] for a in x]
    lines += [[(x[0], b, low[2]), (x[-1], b, low[2])] for b in y]
    return np.array(lines) @ basis


def _ruler(view: View) -> str:
    length = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, _WIDTH / view.scale)[1]
    bar = f"M12 {_HEIGHT - 16}v4h{length * view.scale:.1f}v-4"
    return still("path", "axis", d=bar) + still("text", "", number(length), x=17, y=_HEIGHT - 17)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
