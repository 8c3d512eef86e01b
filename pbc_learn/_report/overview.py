"""One figure that sums up a training."""

from __future__ import annotations

from .._figures import Picture, house_style, label
from .data import ReportData, Training
from .panels import damping, energy, motion, statistics


def overview(result: Training) -> Picture:
    """Return six panels. Where there are many states or inputs, they show the first."""
    with house_style():
        data = ReportData(result)
        figure = Picture(figsize=(11, 6.3), layout="constrained")
        portrait, shape, gain, decay, effort, learning = figure.subplots(2, 3).flat
        if data.planes:
            motion.phase_portrait(portrait, data, data.planes[0])
        else:
            motion.state_over_time(portrait, data, 0)
        energy.potential(shape, data, 0)
        damping.gain_over_time(gain, data, damping.along_trajectories(data), 0)
        motion.energy_over_time(decay, data)
        motion.input_over_time(effort, data, 0)
        statistics.learning_curve(learning, data)

        decay.legend(handles=motion.key(data), loc="upper right")
        titles = ("Trajectories", "Shaping", "Injected damping", "Energy", "Input", "Learning")
        for axes, title in zip(figure.axes, titles, strict=True):
            axes.set_title(title, pad=12)
        figure.suptitle(label(data.system.name, 90), x=0.01, ha="left", size=12)
    return figure
