"""Panels of the same starts on the nominal plant and on the worst one."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes

from ..._figures import AMBER, BLUE, curves, span
from ..data import ReportData
from .motion import LIMIT_STYLE, Pick, time_axis

PURPLE = "#a03ca8"


def on_both_plants(
    axes: Axes, data: ReportData, name: str, pick: Pick, goals: Any = (), limits: Any = ()
) -> None:
    """Draw a quantity under the run's own controller, with its targets and its limits."""
    seen = []
    for goal in goals:
        axes.axhline(goal, color=AMBER, linewidth=1, zorder=1)
    for limit in limits:
        axes.axhline(limit, **LIMIT_STYLE)
    for motions, colour in ((data.controllers[-1], BLUE), (data.worst, PURPLE)):
        if motions is not None:
            values = pick(motions.paths)
            curves(axes, data.times[:, None], values, color=colour, linewidth=1, alpha=0.7)
            seen += [values[0], values[:, motions.sound]]
    axes.set_ylim(span(*seen, goals, limits))
    time_axis(axes, data, name)
