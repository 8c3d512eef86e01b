"""One figure that sums up a training."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._figures import Picture, house_style, label
from .data import ReportData, Training
from .panels import damping, energy, motion, region, statistics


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
        titles = (
            "Trajectories",
            _shape(shape, data),
            _gain(gain, data),
            "Energy",
            "Input",
            "Learning",
        )
        motion.energy_over_time(decay, data)
        motion.input_over_time(effort, data, 0)
        statistics.learning_curve(learning, data)

        key = [Line2D([], [], color=c, label=name) for name, c in motion.colours(data).items()]
        decay.legend(handles=key, loc="upper right")
        for axes, title in zip(figure.axes, titles, strict=True):
            axes.set_title(title, pad=12)
        figure.suptitle(label(data.system.name, 90), x=0.01, ha="left", size=12)
    return figure


def _shape(axes: Axes, data: ReportData) -> str:
    """Draw what the route made of H_d, and return the title."""
    if not data.regional:
        energy.potential(axes, data, 0)
        return "Shaping"
    if (proved := region.Region.of(data)) is None:
        motion.state_over_time(axes, data, 0)
        return "No region is proved"
    if data.planes:
        region.region_in_plane(axes, data, proved, data.planes[0])
    else:
        region.region_by_energy(axes, data, proved)
    return "Certified region"


def _gain(axes: Axes, data: ReportData) -> str:
    """Draw K, or something else if there is none, and return the title."""
    along = damping.along_trajectories(data)
    if damping.is_absent(along[-1]):
        motion.distance_over_time(axes, data)
        return "Distance from the target"
    damping.gain_over_time(axes, data, along, 0)
    return "Injected damping"
