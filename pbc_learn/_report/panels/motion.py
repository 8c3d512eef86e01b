"""Panels of trajectories."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pbc_symbolic._interface import Program, evaluate, input_ranges

from ..._closed_loop.angles import near_target
from ..._figures import AMBER, BLUE, GREY, INK, RED, curves, log_ticks, name_axes, span
from ..._simulation.rollouts import Rollouts
from ..data import Motions, ReportData
from .arrival import tube_in_plane, tube_over_time
from .level import level_axis

Pick = Callable[[Rollouts], np.ndarray]
TARGET_STYLE: dict[str, Any] = {"marker": "*", "ms": 12, "mfc": AMBER, "mec": INK, "mew": 0.6}
LIMIT_STYLE: dict[str, Any] = {"color": RED, "linewidth": 1, "linestyle": "--"}


def style_of(data: ReportData, motions: Motions) -> dict[str, Any]:
    """Return the look of a controller's lines. The baseline stays in the background."""
    if motions is data.controllers[-1]:
        return {"color": BLUE, "linewidth": 1.1, "alpha": 0.85}
    return {"color": GREY, "linewidth": 0.9, "alpha": 0.55}


def colours(data: ReportData) -> dict[str, str]:
    """Return the colour of each kind of trajectory, by its name."""
    named = {motions.name: style_of(data, motions)["color"] for motions in data.controllers[::-1]}
    return named if data.controllers[-1].sound.all() else named | {"not solved to the end": RED}


def phase_portrait(axes: Axes, data: ReportData, plane: tuple[int, int]) -> None:
    """Draw the trajectories in the plane of two states."""
    i, j = plane
    tube_in_plane(axes, data, plane)
    for line, state in ((axes.axvline, i), (axes.axhline, j)):
        for limit in data.state_limits.get(data.states[state], ()):
            line(limit, **LIMIT_STYLE)
    _trajectories(axes, data, lambda paths: paths.states[..., i], lambda p: p.states[..., j])
    axes.plot(data.starts[:, i], data.starts[:, j], "o", ms=3, color=INK, mew=0)
    axes.plot(*np.unique(data.reached[:, [i, j]], axis=0).T, linestyle="", **TARGET_STYLE)
    axes.set(xlim=data.window(i), ylim=data.window(j))
    name_axes(axes, data.states[i], data.states[j])


def state_over_time(axes: Axes, data: ReportData, state: int) -> None:
    """Draw one state, with its targets and its limits."""
    tube_over_time(axes, data, state)
    for limit in data.state_limits.get(data.states[state], ()):
        axes.axhline(limit, **LIMIT_STYLE)
    goals = data.targets_of(state)
    for goal in goals:
        axes.axhline(goal, color=AMBER, linewidth=1, zorder=1)
    _over_time(axes, data, data.states[state], lambda paths: paths.states[..., state], goals)


def distance_over_time(axes: Axes, data: ReportData) -> None:
    """Draw the largest error among the states, each as a share of its range."""
    ranges = [np.ptp(data.window(i)) for i in range(len(data.states))]

    def distance(paths: Rollouts) -> np.ndarray:
        x = near_target(data.system, paths.states[..., : len(ranges)], data.goals)
        return np.maximum(np.abs((x - data.goals) / ranges).max(axis=-1), 1e-9)

    _trajectories(axes, data, lambda paths: data.times[:, None], distance)
    time_axis(axes, data, "share of the range")
    ends = (1e-4, 1.5)  # below this the solver's own error would show
    axes.set(yscale="log", ylim=ends)
    log_ticks(axes, ends)


def input_over_time(axes: Axes, data: ReportData, input: int) -> None:
    """Draw one input, and its limit if it has one."""
    limits = [end for end in input_ranges(data.system, data.task)[input] if np.isfinite(end)]
    limited_over_time(axes, data, data.inputs[input], lambda p: p.inputs[..., input], limits)


def limited_over_time(
    axes: Axes, data: ReportData, name: str, pick: Pick, limits: list[float]
) -> None:
    """Draw a quantity between its limits."""
    for limit in limits:
        axes.axhline(limit, **LIMIT_STYLE)
    _over_time(axes, data, name, pick, limits)
    if limits:
        place = axes.get_yaxis_transform()
        axes.text(1, limits[-1], "limit", color=RED, ha="right", va="bottom", transform=place)


def energy_over_time(axes: Axes, data: ReportData) -> None:
    """Draw H_d along the trajectories."""
    _over_time(axes, data, "closed-loop energy", lambda paths: paths.energy, [0])
    if data.regional and data.level is not None:
        paths = data.controllers[-1].paths
        level_axis(axes, data.level, paths.energy[0], paths.energy[:, data.controllers[-1].sound])


def approach_over_time(axes: Axes, data: ReportData) -> None:
    """Draw the share of a swing-up's approach term in the input. Its fall is the hand-over."""
    loop, own = data.loop, data.controllers[-1]
    given = {"t": data.times[:, None, None], "state": own.paths.states, "target": data.goals}
    program = Program({name: loop.program.inputs[name] for name in given}, loop.law.outputs)
    share = evaluate(program.select("approach"), loop.weights, **given)["approach"][..., 0]
    curves(axes, data.times[:, None], share, **style_of(data, own))
    axes.set_ylim(span(0, 1))
    time_axis(axes, data, "share w")


def time_axis(axes: Axes, data: ReportData, name: str) -> None:
    """Set up an axis of time, on which what follows the horizon is shaded."""
    axes.axvspan(data.horizon, data.times[-1], color="#f1f3f6", linewidth=0, zorder=0)
    axes.set_xlim(0, data.times[-1])
    name_axes(axes, "time", name)


def _over_time(axes: Axes, data: ReportData, name: str, pick: Pick, marks: Any) -> None:
    _trajectories(axes, data, lambda paths: data.times[:, None], pick)
    axes.set_ylim(data.extent(pick, marks))
    time_axis(axes, data, name)


def _trajectories(axes: Axes, data: ReportData, across: Pick, up: Pick) -> None:
    for motions in data.controllers:
        style = style_of(data, motions)
        if motions is data.controllers[-1]:
            style["color"] = [BLUE if sound else RED for sound in motions.sound]
        curves(axes, across(motions.paths), up(motions.paths), **style)
