"""Panels of the proof that starts arrive."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ..._closed_loop.starts import Box
from ..._figures import GREEN, INK, RED, name_axes, span
from ..data import ReportData

_STARTS = 256
#: More boxes than this make the file large, and are too small to tell apart.
_MOST_BOXES = 400
_SHADE: dict[str, Any] = {"facecolor": GREEN, "alpha": 0.16, "linewidth": 0, "zorder": 0.5}


def tube_over_time(axes: Axes, data: ReportData, state: int) -> None:
    """Shade the proved enclosure of a state, if there is one."""
    if tube := data.tube_of(state):
        axes.fill_between(tube.times, tube.low[:, state], tube.high[:, state], **_SHADE)


def tube_in_plane(axes: Axes, data: ReportData, plane: tuple[int, int]) -> None:
    """Shade the boxes that enclose the motions in a plane, if there are any."""
    if tube := data.tube_of(*plane):
        rows = slice(None, None, -(-len(tube.times) // _MOST_BOXES))
        low, high = (end[rows][:, list(plane)] for end in (tube.low, tube.high))
        axes.add_artist(PathPatch(_union(low, high), **_SHADE))


def start_planes(data: ReportData) -> list[tuple[int, ...]]:
    """Return the entries of the task's ``initial`` that vary, in pairs. One alone has no pair."""
    box = Box.of(data.task.initial)
    varying = np.flatnonzero(box.low < box.high).tolist()
    if len(varying) < 2:
        return [tuple(varying)] if varying else []
    firsts = (min(i, len(varying) - 2) for i in range(0, len(varying), 2))
    return [(varying[i], varying[i + 1]) for i in firsts]


def proved_starts(axes: Axes, data: ReportData, plane: tuple[int, ...]) -> None:
    """Mark starts by whether they are proved to arrive, over the shadow of those that are."""
    box, names, chosen = Box.of(data.task.initial), list(data.task.initial), list(plane)
    starts, (low, high) = box.at(data.unit_samples(_STARTS)[:, : len(names)]), _proved_boxes(data)
    # A coordinate that does not vary is in every box, however its one value was rounded.
    within = (low[:, None] <= starts) & (starts <= high[:, None]) | (box.low == box.high)
    proved = within.all(axis=2).any(axis=0)
    points, low, high = starts[:, chosen], low[:, chosen], high[:, chosen]
    if len(plane) == 1:
        heights = (np.linspace(0, 1, _STARTS), np.zeros(len(low)), np.ones(len(low)))
        points, low, high = map(np.column_stack, zip((points, low, high), heights, strict=True))
    axes.add_artist(PathPatch(_union(*np.hsplit(np.unique(np.c_[low, high], axis=0), 2)), **_SHADE))
    axes.plot(*points[proved].T, "o", ms=2.2, mew=0, color=INK, alpha=0.75)
    axes.plot(*points[~proved].T, "x", ms=3.2, mew=0.8, color=RED)
    axes.set(xlim=span(points[:, 0]), ylim=span(points[:, 1]))
    name_axes(axes, names[plane[0]], names[plane[1]] if len(plane) > 1 else "")
    axes.yaxis.set_visible(len(plane) > 1)


def _proved_boxes(data: ReportData) -> tuple[np.ndarray, np.ndarray]:
    certificate, box = data.result.certificate, Box.of(data.task.initial)
    if certificate.arrives or certificate._tube is None:
        count = int(bool(certificate.arrives))
        return np.tile(box.low, (count, 1)), np.tile(box.high, (count, 1))
    return certificate._tube.proved_low, certificate._tube.proved_high


def _union(low: np.ndarray, high: np.ndarray) -> Path:
    """Return rectangles as one path, so that they are no darker where they overlap."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=bool)
    rectangles = np.where(corners, high[:, None], low[:, None])
    return Path.make_compound_path_from_polys(rectangles[np.isfinite(rectangles).all(axis=(1, 2))])
