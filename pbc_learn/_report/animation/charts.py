"""Draws a quantity over time, with a cursor that follows the frames."""

from __future__ import annotations

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..._figures import span
from ..markup import number, text
from .frames import Frames, Moving, at, picture, polyline, still

_WIDTH, _HEIGHT = 480, 196
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 468, 28, 172
#: A logarithmic axis ends at this share of the level, or of the largest value if that is less.
_LOWEST = 1e-3


def draw_chart(
    frames: Frames,
    title: str,
    t: np.ndarray,
    values: np.ndarray,
    hand_over: tuple[float, str] | None,
    level: float | None = None,
) -> str:
    """Return a chart. With a level its axis is logarithmic, and what is below is shaded.

    ``hand_over`` is a time to mark, and its name.
    """
    if level is None:
        heights, ends = values, span(values, 0)
        ticks = {tick: tick for tick in _ticks(ends, 4)}
    else:
        lowest = _LOWEST * min(level, values.max() if values.max() > 0 else level)
        heights = np.log10(np.maximum(values, lowest))
        ends = (np.log10(lowest), np.log10(2 * max(level, values.max())))
        ticks = {tick: 10**tick for tick in _ticks(ends, 4, integer=True)}

    def across(time: float | np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(time, t[[0, -1]], (_LEFT, _RIGHT))).round(1)

    def down(height: float | np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(height, ends, (_BOTTOM, _TOP))).round(1)

    shapes = [still("text", "name", text(title), x=_LEFT, y=16)]
    if level is not None:
        y = down(np.log10(level))
        shapes.append(still("path", "region", d=f"M{_LEFT} {y}H{_RIGHT}V{_BOTTOM}H{_LEFT}"))
        shapes.append(still("text", "safe", "proved region", x=_LEFT + 6, y=_BOTTOM - 6))
    for height, value in ticks.items():
        y = down(height)
        shapes.append(still("path", "floor", d=f"M{_LEFT} {y}H{_RIGHT}"))
        shapes.append(still("text", "", number(value), x=_LEFT - 6, y=y + 4, text_anchor="end"))
    for time in _ticks((t[0], t[-1]), 5):
        x = across(time)
        shapes.append(still("path", "axis", d=f"M{x} {_BOTTOM}v4"))
        shapes.append(still("text", "", number(time), x=x, y=_BOTTOM + 17, text_anchor="middle"))
    if hand_over:
        x = across(hand_over[0])
        side, anchor = (-5, "end") if x > _RIGHT - 110 else (5, "start")
        shapes.append(still("path", "hand-over", d=f"M{x} {_TOP}V{_BOTTOM}"))
        shapes.append(
            still("text", "safe", hand_over[1], x=x + side, y=_TOP + 11, text_anchor=anchor)
        )
    points = np.c_[across(t), down(heights)]
    shapes += [
        still("path", "axis", d=f"M{_LEFT} {_BOTTOM}H{_RIGHT}"),
        still("path", "curve", d=polyline(points)),
        frames.element("path", "cursor", d=Moving(f"M{{}} {_TOP}V{_BOTTOM}", points[:, 0])),
        frames.element("circle", "tip", r=4.5, transform=at(points)),
        frames.reading(values, lowest if level else None, x=_RIGHT, y=16, text_anchor="end"),
    ]
    return picture(f"{title} over time", _WIDTH, _HEIGHT, "".join(shapes))


def _ticks(ends: tuple[float, float], count: int, integer: bool = False) -> list[float]:
    locator = MaxNLocator(count + 1, steps=[1, 2, 5, 10], integer=integer)
    return [float(tick) for tick in locator.tick_values(*ends) if ends[0] <= tick <= ends[1]]
