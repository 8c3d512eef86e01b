"""Panels of the certified region."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from scipy.linalg import solve_triangular

from ..._figures import BLUE, GREEN, INK, RED, name_axes, span
from ..data import ReportData, energy
from .level import level_axis
from .motion import TARGET_STYLE

_STARTS = 256


@dataclass(frozen=True)
class Region:
    """A certificate's region, with some of the task's starts and their places in it."""

    level: float
    box: np.ndarray  # for each of the states and the integrators, its ends
    starts: np.ndarray
    targets: np.ndarray
    energies: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(cls, data: ReportData) -> Region | None:
        """Return the region of a run, if one is proved."""
        level, ends = data.level, data.result.certificate.box
        if level is None or ends is None:
            return None
        box = np.array([ends[name] for name in data.states + data.memory])
        starts, targets = data.draw(_STARTS)
        energies = energy(data.result.controller, starts, targets)
        whole = np.pad(starts, [(0, 0), (0, len(data.memory))])
        boxed = ((box[:, 0] <= whole) & (whole <= box[:, 1])).all(axis=1)
        return cls(level, box, starts, targets, energies, boxed & (energies < level))


def region_in_plane(axes: Axes, data: ReportData, region: Region, plane: tuple[int, int]) -> None:
    """Draw the region's cut through the target, under the starts."""
    limits, starts = [_limits(data, region, i) for i in plane], region.starts
    if data.regional:
        _ellipses(axes, data, region.level, list(plane))
        starts = starts - region.targets + data.target  # the ellipsoid moves with its target
        limits = [span(ends, starts[:, i], margin=0) for i, ends in zip(plane, limits, strict=True)]
    else:
        _contours(axes, data, region, plane, limits)
    i, j = plane
    _starts(axes, region, starts[:, i], starts[:, j])
    axes.plot(data.target[i], data.target[j], **TARGET_STYLE)
    axes.set(xlim=limits[0], ylim=limits[1])
    name_axes(axes, data.states[i], data.states[j])


def _ellipses(axes: Axes, data: ReportData, level: float, plane: list[int]) -> None:
    """Draw the cut and the shadow of {eᵀP e/2 < level} exactly, since it may be very thin."""
    P, angles = np.array(data.metrics["regional"]["P"]), np.linspace(0, 2 * np.pi, 241)
    circle = np.sqrt(2 * level) * np.array([np.cos(angles), np.sin(angles)])
    # With P = R Rᵀ and the plane's states last, the last block of R is that of the shadow.
    order = [*(i for i in range(len(P)) if i not in plane), *plane]
    cut, shadow = (
        solve_triangular(np.linalg.cholesky(P[np.ix_(states, states)])[-2:, -2:].T, circle)
        + data.target[plane, None]
        for states in (plane, order)
    )
    axes.fill(*cut, color=GREEN, alpha=0.13, linewidth=0)
    axes.plot(*cut, color=GREEN, linewidth=1.5)
    if len(P) > 2:
        axes.plot(*shadow, color=GREEN, linewidth=1, linestyle="--")


def _contours(
    axes: Axes,
    data: ReportData,
    region: Region,
    plane: tuple[int, int],
    limits: list[tuple[float, float]],
) -> None:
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


def region_by_energy(axes: Axes, data: ReportData, region: Region) -> None:
    """Draw the energy of each start against the level. Unlike a cut, this hides no state."""
    state = next((i for i, x in enumerate(region.starts.T) if np.ptp(x) > 0), 0)
    low, high = span(region.energies, 0, region.level)
    limits = _limits(data, region, state)
    if len(data.states) == 1 and not data.set_points:
        x = data.line(0, 201, limits)
        H_d = energy(data.result.controller, x[:, None], data.target)
        axes.plot(x, H_d, color=BLUE, linewidth=1)
    _starts(axes, region, region.starts[:, state], region.energies)
    axes.set(xlim=limits, ylim=(low, high))
    name_axes(axes, data.states[state], "closed-loop energy")
    if data.regional:
        level_axis(axes, region.level, region.energies)
    else:
        ends = region.box[state]
        axes.fill_between(ends, low, region.level, color=GREEN, alpha=0.13, linewidth=0)
        axes.plot(ends, [region.level] * 2, color=GREEN, linewidth=1.5)


def _limits(data: ReportData, region: Region, state: int) -> tuple[float, float]:
    """Return a range that holds the starts, and the box unless that would dwarf them."""
    ends = [data.start_box.low[state], data.start_box.high[state], data.target[state]]
    low, high = data.window(state)
    reach = 3 * (high - low)
    return span(ends, np.clip(region.box[state], low - reach, high + reach))


def _starts(axes: Axes, region: Region, x: np.ndarray, y: np.ndarray) -> None:
    axes.plot(x[region.inside], y[region.inside], "o", ms=2.2, mew=0, color=INK, alpha=0.75)
    axes.plot(x[~region.inside], y[~region.inside], "x", ms=3.2, mew=0.8, color=RED)
