"""Draws a trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._figures import AMBER, BLUE, GREEN, GREY, Picture, house_style, label


def draw(
    title: str,
    t: np.ndarray,
    states: Sequence[tuple[str, np.ndarray, float]],
    inputs: Sequence[tuple[str, np.ndarray]],
    energy: np.ndarray,
    rate: float | None,
    level: float | None,
) -> Picture:
    """Give every state and input a panel of its own, since their units differ.

    Each state comes with its name, its values and its target, and each input with the first two.
    """
    n, m = len(states), len(inputs)
    # Three columns give a mechanism's coordinates, momenta and inputs one each.
    columns = 1 if n + m <= 5 else 3
    rows = -(-(n + m) // columns)
    with house_style():
        figure = Picture(figsize=(4.5 + 2 * columns, 2 + 1.35 * rows), layout="constrained")
        grid = figure.add_gridspec(rows + 1, columns)
        panels = [figure.add_subplot(grid[i % rows, i // rows]) for i in range(n + m)]
        for axes, (name, x, target) in zip(panels, states, strict=False):
            axes.axhline(target, color=GREY, linewidth=0.8, linestyle="--")
            _curve(axes, name, t, x, color=BLUE)
        steps = "default" if rate is None else "steps-post"
        for axes, (name, u) in zip(panels[n:], inputs, strict=True):
            _curve(axes, name, t, u, color=AMBER, drawstyle=steps)
        last = figure.add_subplot(grid[-1, :])
        _curve(last, "H_d", t, energy, color=GREEN)
        if level is not None and energy[0] >= level:
            last.axhline(level, color=GREY, linewidth=0.8, linestyle="--", label="proved below")
            last.legend(loc="upper right")
        last.set_xlabel("t")
        hold = "" if rate is None else f", input held at {rate:g} Hz"
        figure.suptitle(label(title or "closed loop", 50) + hold)
    return figure


def _curve(axes: Axes, name: str, t: np.ndarray, values: np.ndarray, **style: Any) -> None:
    axes.plot(t, values, linewidth=1.4, **style)
    axes.set_title(label(name))
    axes.margins(x=0)
