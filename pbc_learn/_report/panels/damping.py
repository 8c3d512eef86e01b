"""Panels of the injected damping K(t, x)."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ..._figures import curves, label, log_ticks, name_axes, span
from ..data import ReportData, gains
from .motion import style_of, time_axis

_MOMENTS = (0, 0.35, 0.7, 0.95)  # of the horizon
_PIXELS = 48


def along_trajectories(data: ReportData) -> list[np.ndarray]:
    """Return the diagonal of K for each controller, of shape (times, batch, m)."""
    return [
        gains(a.controller, data.times[:, None], a.paths.states, data.goals)
        for a in data.controllers
    ]


def varies(K: np.ndarray) -> bool:
    """Return whether gains of shape (times, batch, m) are other than constant."""
    known = np.ma.masked_invalid(K.reshape(-1, K.shape[-1]))
    return bool((known.max(axis=0) > known.min(axis=0) * (1 + 1e-6)).filled(False).any())


def is_absent(K: np.ndarray) -> bool:
    """Return whether gains are zero throughout, as those of a classic regional law are."""
    return not np.nan_to_num(K).any()


def gain_over_time(axes: Axes, data: ReportData, along: list[np.ndarray], input: int) -> None:
    """Draw the gain that the trajectories meet."""
    for motions, K in zip(data.controllers, along, strict=True):
        curves(axes, data.times[:, None], K[..., input], **style_of(data, motions))
    time_axis(axes, data, "gain K")
    if data.regional:  # its K ends at zero
        axes.set_ylim(span(0, *(K[..., input] for K in along)))
        return
    axes.set_yscale("log")
    ends = _positive_span(*(K[..., input] for K in along))
    axes.set_ylim(ends)
    log_ticks(axes, ends)


def gain_maps(figure: Figure, data: ReportData, input: int) -> None:
    """Fill a figure with maps of one diagonal entry of K, on one scale."""
    controller = data.result.controller
    if not data.planes:
        x = data.line(0, _PIXELS)
        t = np.linspace(0, data.times[-1], 2 * _PIXELS)
        states = np.broadcast_to(x[:, None, None], (len(x), len(t), 1))
        maps = gains(controller, t, states, data.target)[None, ..., input]
        lines, names = [t, x], ["time", data.states[0]]
    else:
        plane = data.plane_of(input)
        lines, names = [data.line(i, _PIXELS) for i in plane], [data.states[i] for i in plane]
        grid = data.through(data.target, dict(zip(plane, lines, strict=True)))
        moments = [np.abs(data.times - share * data.horizon).argmin() for share in _MOMENTS]
        states = np.broadcast_to(grid, (len(moments), *grid.shape))
        maps = gains(controller, data.times[moments, None, None], states, data.target)[..., input]

    side = round(len(maps) ** 0.5)
    margins = {"left": 0.16, "right": 0.81, "bottom": 0.14, "top": 0.93, "hspace": 0.28}
    table = figure.subplots(side, side, squeeze=False, gridspec_kw=margins | {"wspace": 0.12})
    ends = (0, span(0, maps, margin=0)[1]) if data.regional else _positive_span(maps)
    norm = Normalize(*ends) if data.regional else LogNorm(*ends)
    extent = (lines[0][0], lines[0][-1], lines[1][0], lines[1][-1])
    for k, (axes, K) in enumerate(zip(table.flat, maps, strict=True)):
        image = axes.imshow(
            K, "viridis", norm, aspect="auto", origin="lower", extent=extent,
            interpolation="bilinear",
        )  # fmt: skip
        if data.planes:
            x = data.controllers[-1].paths.states[
                moments[k], (data.goals == data.target).all(axis=1)
            ]
            axes.plot(*x.T[list(plane)], "o", ms=3, mfc="white", mec="black", mew=0.4)
            axes.set_title(
                f"t = {data.times[moments[k]]:.3g}", size=9, weight="normal", pad=3, loc="right"
            )
        axes.set(xlim=extent[:2], ylim=extent[2:])
        name_axes(axes, label(names[0], 20), label(names[1], 18))
        axes.locator_params(nbins=4, prune="both" if side > 1 else None)
        # Ticks are most of the time that a figure takes, so the inner axes go without.
        if k % side:
            axes.set(yticks=[], ylabel="")
        if k < len(maps) - side:
            axes.set(xticks=[], xlabel="")
    bar = figure.add_axes((0.835, margins["bottom"], 0.025, margins["top"] - margins["bottom"]))
    figure.colorbar(image, bar).outline.set_visible(False)
    if data.regional:
        bar.yaxis.set_major_formatter("{x:.3g}")
    else:
        log_ticks(bar, ends)


def _positive_span(*values: np.ndarray) -> tuple[float, float]:
    low, high = span(*map(np.log, values), margin=0.03)
    return float(np.exp(low)), float(np.exp(high))
