"""Draws the coordinates of a plant whose geometry is not known: angles as dials, others as bars."""

from __future__ import annotations

import math

import numpy as np

from ..._closed_loop.angles import periodic_states
from ..._figures import label, span
from ..data import ReportData
from ..markup import number, text
from .frames import Frames, Moving, at, picture, still

MOST = 12
_WIDTH, _BAR_HEIGHT, _BAR_ENDS = 420, 62, (20, 400)
_DIAL_LABELS = ("0", "π/2", "π", "−π/2")


def draw_gauges(frames: Frames, data: ReportData, x: np.ndarray, target: np.ndarray) -> str:
    """Return a gauge for each coordinate of a mechanism, or else for each state."""
    shown, periodic = data.positions[:MOST], periodic_states(data.system)
    dials = [i for i in shown if periodic[i]]
    columns = min(len(dials), 3) or 1
    size = min(_WIDTH / columns, 380 if len(shown) == 1 else 260)
    left, top = (_WIDTH - columns * size) / 2, math.ceil(len(dials) / columns) * (size + 20)
    places = {
        i: (left + k % columns * size, k // columns * (size + 20)) for k, i in enumerate(dials)
    }
    for i in (i for i in shown if not periodic[i]):
        places[i], top = (0, top), top + _BAR_HEIGHT
    gauges = []
    for i, (across, down) in places.items():
        if periodic[i]:
            body = _dial(frames, data.states[i], x[:, i], target[i], _lowest(data, target, i), size)
        else:
            body = _bar(frames, data.states[i], x[:, i], target[i])
        gauges.append(still("g", "", body, transform=f"translate({across:g} {down + 8:g})"))
    return picture(
        "The coordinates" if data.mechanical else "The states", _WIDTH, top + 16, "".join(gauges)
    )


def _lowest(data: ReportData, target: np.ndarray, state: int) -> float:
    """Return the quarter turn of an angle at which the plant has the least energy, or else 0."""
    quarters = np.arange(4) * np.pi / 2
    H = np.nan_to_num(data.natural_energy(data.through(target, {state: quarters})))
    return float(quarters[np.argmax(H.min() + 1e-9 * np.ptp(H) >= H)])


def _dial(
    frames: Frames, name: str, angle: np.ndarray, target: float, bottom: float, size: float
) -> str:
    """Draw an angle that grows anticlockwise, and is ``bottom`` where the needle hangs."""
    radius = size / 2 - 38

    def turned(angle: np.ndarray) -> Moving:
        return Moving("rotate({})", -np.degrees(angle - bottom))

    needle = still("path", "link", d=f"M0 0V{radius:.1f}")
    needle += still("circle", "tip", cy=radius, r=min(9.0, radius / 7))
    shapes = [still("circle", "floor", r=radius)]
    for k, words in enumerate(_DIAL_LABELS):
        a = k * np.pi / 2 - bottom
        x, y = (radius + 23) * np.sin(a), (radius + 19) * np.cos(a) + 4
        shapes.append(still("text", "", words, x=round(x), y=round(y), text_anchor="middle"))
    shapes += [
        frames.element("g", "goal", needle, transform=turned(np.array([target]))),
        frames.element("g", "", needle, transform=turned(angle)),
        still("circle", "anchor", r=5),
    ]
    title = still(
        "text", "name", text(label(name, int(size / 9))), x=size / 2, y=14, text_anchor="middle"
    )
    return title + still(
        "g", "", "".join(shapes), transform=f"translate({size / 2:g} {size / 2 + 14:g})"
    )


def _bar(frames: Frames, name: str, values: np.ndarray, target: float) -> str:
    """Draw a value on a scale that spans its motion, with a bar from its target."""
    (left, right), ends = _BAR_ENDS, span(values, target, margin=0)
    x, goal = np.interp(values, ends, _BAR_ENDS), float(np.interp(target, ends, _BAR_ENDS))
    shapes = [
        still("text", "name", text(label(name, 36)), x=left, y=14),
        frames.reading(values, x=right, y=14, text_anchor="end"),
        still("path", "rail", d=f"M{left} 30H{right}"),
        still("text", "", number(ends[0], 3), x=left, y=51),
        still("text", "", number(ends[1], 3), x=right, y=51, text_anchor="end"),
        frames.element("path", "link", d=Moving(f"M{goal:.1f} 30H{{}}", x)),
        still("path", "mark", d=f"M{goal:.1f} 19v22"),
        frames.element("circle", "tip", r=7, transform=at(np.c_[x, np.full_like(x, 30)])),
    ]
    return "".join(shapes)
