"""Panels of trajectories."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._simulation.closed_loop import Rollouts
from .canvas import AMBER, BLUE, GREY, INK, RED, curves, log_ticks, name_axes
from .scene import Actor, Scene

Pick = Callable[[Rollouts], np.ndarray]
TARGET_STYLE: dict[str, Any] = {"marker": "*", "ms": 12, "mfc": AMBER, "mec": INK, "mew": 0.6}


def style_of(scene: Scene, actor: Actor) -> dict[str, Any]:
    """Return the look of a controller's lines. The baseline stays in the background."""
    if actor is scene.actors[-1]:
        return {"color": BLUE, "linewidth": 1.1, "alpha": 0.85}
    return {"color": GREY, "linewidth": 0.9, "alpha": 0.55}


def key(scene: Scene) -> list[Line2D]:
    """Return the entries of a legend for the trajectories."""
    colours = {actor.name: style_of(scene, actor)["color"] for actor in reversed(scene.actors)}
    if not scene.actors[-1].sound.all():
        colours["not solved to the end"] = RED
    return [Line2D([], [], color=colour, label=name) for name, colour in colours.items()]


def phase_portrait(axes: Axes, scene: Scene, plane: tuple[int, int]) -> None:
    """Draw the trajectories in the plane of two states."""
    i, j = plane
    _trajectories(axes, scene, lambda paths: paths.states[..., i], lambda p: p.states[..., j])
    axes.plot(scene.starts[:, i], scene.starts[:, j], "o", ms=3, color=INK, mew=0)
    axes.plot(scene.targets[:, i], scene.targets[:, j], linestyle="", **TARGET_STYLE)
    axes.set(xlim=scene.window(i), ylim=scene.window(j))
    name_axes(axes, scene.states[i], scene.states[j])


def state_over_time(axes: Axes, scene: Scene, state: int) -> None:
    """Draw one state and its targets."""
    goals = np.unique(scene.targets[:, state])
    for goal in goals:
        axes.axhline(goal, color=AMBER, linewidth=1, zorder=1)
    _over_time(axes, scene, scene.states[state], lambda paths: paths.states[..., state], goals)


def distance_over_time(axes: Axes, scene: Scene) -> None:
    """Draw the largest error among the states, each as a share of its range."""
    ranges = [np.ptp(scene.window(i)) for i in range(len(scene.states))]

    def distance(paths: Rollouts) -> np.ndarray:
        return np.maximum(np.abs((paths.states - scene.goals) / ranges).max(axis=-1), 1e-9)

    _trajectories(axes, scene, lambda paths: scene.times[:, None], distance)
    time_axis(axes, scene, "share of the range")
    ends = (1e-4, 1.5)  # below this the solver's own error would show
    axes.set(yscale="log", ylim=ends)
    log_ticks(axes, ends)


def input_over_time(axes: Axes, scene: Scene, input: int) -> None:
    """Draw one input, and its limit if it has one."""
    name = scene.inputs[input]
    bound = scene.task.input_limits.get(name)
    limits = [] if bound is None else [-float(bound), float(bound)]
    for limit in limits:
        axes.axhline(limit, color=RED, linewidth=1, linestyle="--")
    _over_time(axes, scene, name, lambda paths: paths.inputs[..., input], limits)
    if limits:
        place = axes.get_yaxis_transform()
        axes.text(1, limits[1], "limit", color=RED, ha="right", va="bottom", transform=place)


def energy_over_time(axes: Axes, scene: Scene) -> None:
    """Draw H_d along the trajectories."""
    _over_time(axes, scene, "closed-loop energy", lambda paths: paths.energy, [0])


def time_axis(axes: Axes, scene: Scene, name: str) -> None:
    """Set up an axis of time, on which what follows the horizon is shaded."""
    axes.axvspan(scene.horizon, scene.times[-1], color="#f1f3f6", linewidth=0, zorder=0)
    axes.set_xlim(0, scene.times[-1])
    name_axes(axes, "time", name)


def _over_time(axes: Axes, scene: Scene, name: str, pick: Pick, marks: Any) -> None:
    _trajectories(axes, scene, lambda paths: scene.times[:, None], pick)
    axes.set_ylim(scene.extent(pick, marks))
    time_axis(axes, scene, name)


def _trajectories(axes: Axes, scene: Scene, across: Pick, up: Pick) -> None:
    for actor in scene.actors:
        style = style_of(scene, actor)
        if actor is scene.actors[-1]:
            style["color"] = [BLUE if sound else RED for sound in actor.sound]
        curves(axes, across(actor.paths), up(actor.paths), **style)
