"""Panels of the closed-loop energy: its shape, and the certified region."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from ..._figures import AMBER, BLUE, GREEN, GREY, INK, RED, curves, name_axes, span
from ..data import ReportData, control, energy
from .motion import TARGET_STYLE, style_of

_STARTS = 256


def potential(axes: Axes, data: ReportData, state: int) -> None:
    """Draw the natural and the shaped energy along one state, with the others at their target."""
    values = data.line(state, 201)
    cuts = np.stack([data.through(target, {state: values}) for target in data.targets], axis=1)
    natural = data.natural_energy(cuts[:, len(data.targets) // 2])
    axes.plot(
        values, natural, color=AMBER, linewidth=1.6, linestyle="--", label="natural", zorder=3
    )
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


@dataclass(frozen=True)
class Region:
    """A certificate's region, with some of the task's starts and their places in it."""

    level: float
    box: np.ndarray  # (n, 2)
    starts: np.ndarray
    energies: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(cls, data: ReportData) -> Region | None:
        """Return the region of a run, if one is proved."""
        certificate = data.result.certificate
        if not certificate.stable or certificate.box is None or certificate.level is None:
            return None
        box = np.array([certificate.box[name] for name in data.states])
        starts, targets = data.draw(_STARTS)
        energies = energy(data.result.controller, starts, targets)
        boxed = ((box[:, 0] <= starts) & (starts <= box[:, 1])).all(axis=1)
        return cls(certificate.level, box, starts, energies, boxed & (energies < certificate.level))


def region_in_plane(axes: Axes, data: ReportData, region: Region, plane: tuple[int, int]) -> None:
    """Draw the region's cut through the target, under the starts."""
    limits = [_limits(data, region, i) for i in plane]
    lines = {
        i: data.line(i, 81, tuple(np.clip(region.box[i], *ends)))
        for i, ends in zip(plane, limits, strict=True)
    }
    H_d = energy(data.result.controller, data.through(data.target, lines), data.target)
    H_d = np.ma.masked_invalid(H_d)
    if H_d.count() and H_d.min() < region.level:
        axes.contourf(*lines.values(), H_d, [-np.inf, region.level], colors=[GREEN], alpha=0.13)
        levels = H_d.min() + (region.level - H_d.min()) * (np.arange(1, 6) / 5) ** 2
        axes.contour(*lines.values(), H_d, levels, colors=GREEN, linewidths=[0.3] * 4 + [1.5])
    i, j = plane
    _starts(axes, region, region.starts[:, i], region.starts[:, j])
    axes.plot(data.target[i], data.target[j], **TARGET_STYLE)
    axes.set(xlim=limits[0], ylim=limits[1])
    name_axes(axes, data.states[i], data.states[j])


def region_by_energy(axes: Axes, data: ReportData, region: Region) -> None:
    """Draw the energy of each start against the level. Unlike a cut, this hides no state."""
    state = next((i for i, x in enumerate(region.starts.T) if np.ptp(x) > 0), 0)
    low, high = span(region.energies, 0, region.level)
    axes.fill_between(region.box[state], low, region.level, color=GREEN, alpha=0.13, linewidth=0)
    axes.plot(region.box[state], [region.level] * 2, color=GREEN, linewidth=1.5)
    limits = _limits(data, region, state)
    if len(data.states) == 1 and not data.set_points:
        x = data.line(0, 201, limits)
        H_d = energy(data.result.controller, x[:, None], data.target)
        axes.plot(x, H_d, color=BLUE, linewidth=1)
    _starts(axes, region, region.starts[:, state], region.energies)
    axes.set(xlim=limits, ylim=(low, high))
    name_axes(axes, data.states[state], "closed-loop energy")


def _limits(data: ReportData, region: Region, state: int) -> tuple[float, float]:
    """Return a range that holds the starts, and the box unless that would dwarf them."""
    ends = [data.start_box.low[state], data.start_box.high[state], data.target[state]]
    low, high = data.window(state)
    reach = 3 * (high - low)
    return span(ends, np.clip(region.box[state], low - reach, high + reach))


def _starts(axes: Axes, region: Region, x: np.ndarray, y: np.ndarray) -> None:
    axes.plot(x[region.inside], y[region.inside], "o", ms=2.2, mew=0, color=INK, alpha=0.75)
    axes.plot(x[~region.inside], y[~region.inside], "x", ms=3.2, mew=0.8, color=RED)
