"""One figure that sums up a training."""

from __future__ import annotations

from typing import TYPE_CHECKING

from . import damping, landscape, motion, statistics
from .canvas import Picture, house_style, label
from .scene import Scene

if TYPE_CHECKING:
    from .._runs.result import TrainingResult


def overview(result: TrainingResult) -> Picture:
    """Return six panels. Where there are many states or inputs, they show the first."""
    with house_style():
        scene = Scene(result)
        figure = Picture(figsize=(11, 6.3), layout="constrained")
        portrait, shape, gain, energy, effort, learning = figure.subplots(2, 3).flat
        if scene.planes:
            motion.phase_portrait(portrait, scene, scene.planes[0])
        else:
            motion.state_over_time(portrait, scene, 0)
        landscape.potential(shape, scene, 0)
        damping.gain_over_time(gain, scene, damping.along_trajectories(scene), 0)
        motion.energy_over_time(energy, scene)
        motion.input_over_time(effort, scene, 0)
        statistics.learning_curve(learning, scene)

        energy.legend(handles=motion.key(scene), loc="upper right")
        titles = ("Trajectories", "Shaping", "Injected damping", "Energy", "Input", "Learning")
        for axes, title in zip(figure.axes, titles, strict=True):
            axes.set_title(title, pad=12)
        figure.suptitle(label(scene.system.name, 90), x=0.01, ha="left", size=12)
    return figure
