"""Draws a trajectory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._figures import AMBER, BLUE, GREEN, GREY, Picture, house_style, label


class Marks(NamedTuple):
    """The times of the plant's steps, the level of a region, and spans of passivity to shade."""

    steps: Sequence[float]
    level: float | None
    passive: Sequence[tuple[float, float]]


def draw(
    name: str,
    timing: str,
    t: np.ndarray,
    states: Sequence[tuple[str, np.ndarray, float]],
    inputs: Mapping[str, np.ndarray],
    energy: np.ndarray,
    rate: float | None,
    marks: Marks,
) -> Picture:
    """Give every state and input a panel of its own, since their units differ.

    Each state comes with its name, its values and its target.
    """
    n, m, title = len(states), len(inputs), label(name or "closed loop", 50) + timing
    # Three columns give a mechanism's coordinates, momenta and inputs one each, and a fourth is for
    # the integrators of a robot.
    columns = 1 if n + m <= 5 else 3 if n + m <= 21 else 4
    rows = -(-(n + m) // columns)
    with house_style():
        figure = Picture(figsize=(4.5 + 2 * columns, 2 + 1.35 * rows), layout="constrained")
        grid = figure.add_gridspec(rows + 1, columns)
        panels = [figure.add_subplot(grid[i % rows, i // rows]) for i in range(n + m)]
        for axes, (name, x, target) in zip(panels, states, strict=False):
            axes.axhline(target, color=GREY, linewidth=0.8, linestyle="--")
            _curve(axes, name, t, x, color=BLUE)
        steps = "default" if rate is None else "steps-post"
        for axes, (name, u) in zip(panels[n:], inputs.items(), strict=True):
            _curve(axes, name, t, u, color=AMBER, drawstyle=steps)
        last = figure.add_subplot(grid[-1, :])
        _curve(last, "H_d", t, energy, color=GREEN)
        if marks.level is not None and np.nanmax(energy) >= marks.level:
            last.axhline(marks.level, color=GREY, lw=0.8, linestyle="--", label="proved below")
        for i, span in enumerate(marks.passive):
            last.axvspan(*span, color=GREEN, alpha=0.12, linewidth=0, label="passive" * (i == 0))
        if last.get_legend_handles_labels()[0]:
            last.legend(loc="upper right")
        for axes in figure.axes:
            for time in marks.steps:
                axes.axvline(time, color=GREY, linewidth=0.8, linestyle=":")
        last.set_xlabel("t")
        figure.suptitle(title)
    return figure


def _curve(axes: Axes, name: str, t: np.ndarray, values: np.ndarray, **style: Any) -> None:
    axes.plot(t, values, linewidth=1.4, **style)
    axes.set_title(label(name))
    axes.margins(x=0)
