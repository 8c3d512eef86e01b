"""Draws a trajectory."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from .._report.canvas import AMBER, BLUE, GREEN, GREY, Picture, house_style, label

if TYPE_CHECKING:
    from .trajectory import Trajectory


def draw(trajectory: Trajectory) -> Picture:
    """Give every state and input a panel of its own, since their units differ."""
    t, n, m = trajectory.t, len(trajectory.states), len(trajectory.inputs)
    # Three columns give a mechanism's coordinates, momenta and inputs one each.
    columns = 1 if n + m <= 5 else 3
    rows = -(-(n + m) // columns)
    with house_style():
        figure = Picture(figsize=(4.5 + 2 * columns, 2 + 1.35 * rows), layout="constrained")
        grid = figure.add_gridspec(rows + 1, columns)
        panels = [figure.add_subplot(grid[i % rows, i // rows]) for i in range(n + m)]
        for axes, name, x, target in zip(
            panels, trajectory.states, trajectory.x.T, trajectory.target, strict=False
        ):
            axes.axhline(target, color=GREY, linewidth=0.8, linestyle="--")
            _curve(axes, name, t, x, color=BLUE)
        steps = "default" if trajectory.rate is None else "steps-post"
        for axes, name, u in zip(panels[n:], trajectory.inputs, trajectory.u.T, strict=True):
            _curve(axes, name, t, u, color=AMBER, drawstyle=steps)
        energy = figure.add_subplot(grid[-1, :])
        _curve(energy, "H_d", t, trajectory.energy, color=GREEN)
        energy.set_xlabel("t")
        hold = "" if trajectory.rate is None else f", input held at {trajectory.rate:g} Hz"
        figure.suptitle(label(trajectory.name or "closed loop", 50) + hold)
    return figure


def _curve(axes: Axes, name: str, t: np.ndarray, values: np.ndarray, **style: Any) -> None:
    axes.plot(t, values, linewidth=1.4, **style)
    axes.set_title(label(name))
    axes.margins(x=0)
