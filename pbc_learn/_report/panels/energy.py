"""Panels of the shape of the closed-loop energy."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ..._figures import AMBER, GREY, curves, name_axes, span
from ..data import ReportData, control, energy
from .motion import style_of


def potential(axes: Axes, data: ReportData, state: int) -> None:
    """Draw the natural and the shaped energy along one state, with the others at their target."""
    values = data.line(state, 201)
    cuts = np.stack([data.through(target, {state: values}) for target in data.targets], axis=1)
    natural = data.natural_energy(cuts[:, len(data.targets) // 2])
    if data.system.f is None:  # a plant that is given by f has no energy of its own
        axes.plot(values, natural, color=AMBER, lw=1.6, linestyle="--", label="natural", zorder=3)
    for motions in data.controllers:
        shaped = energy(motions.controller, cuts, data.targets)
        style = style_of(data, motions) | {"linewidth": 1.8, "alpha": 1}
        curves(axes, values[:, None], shaped, label=motions.name, **style)
    # The baseline's parabola may be far higher, and would flatten the other two.
    axes.set(xlim=(values[0], values[-1]), ylim=span(natural, shaped, 0))
    name_axes(axes, data.states[state], "potential" if data.mechanical else "energy")
    handles, names = axes.get_legend_handles_labels()
    axes.legend(handles[::-1], names[::-1], loc="upper center")


def shaping_input(axes: Axes, data: ReportData, state: int) -> None:
    """Draw a mechanism's first input along a coordinate. At rest the damping adds nothing to it."""
    values = data.line(state, 201)
    cuts = np.stack([data.through(target, {state: values}) for target in data.targets], axis=1)
    axes.axhline(0, color=GREY, linewidth=0.5)
    for motions in data.controllers:
        u = control(motions.controller, cuts, data.targets)[..., 0]
        curves(axes, values[:, None], u, **style_of(data, motions) | {"linewidth": 1.8, "alpha": 1})
    axes.set(xlim=(values[0], values[-1]), ylim=span(u, 0))
    name_axes(axes, data.states[state], f"{data.inputs[0]} at rest")
