"""The picture of a sweep."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from .._figures import AMBER, BLUE, Picture, house_style, label, name_axes

Row = Mapping[str, Any]

_LOOKS: dict[str, dict[str, Any]] = {
    "neural": {"color": BLUE, "marker": "o", "linestyle": "-"},
    "classic": {"color": "#6b7482", "marker": "s", "linestyle": "--"},
}
_MOST_LABELS = 12


def pareto(title: str, table: Sequence[Row]) -> Picture:
    """Return the front, and the total cost, along the weight or else the first swept parameter.

    A line joins the means over the seeds, and a faint dot is one run.
    """
    rows = [r for r in table if r["status"] == "done" and math.isfinite(r["total_cost"])]
    varied = [
        name
        for name in table[0]["parameters"]
        if len({row["parameters"][name] for row in rows}) > 1
    ]
    along = varied.pop(0) if varied and len({row["weight"] for row in rows}) < 2 else None

    def place(row: Row) -> float:
        return row["weight"] if along is None else row["parameters"][along]

    routes = len({row["route_asked"] for row in rows}) > 1

    def case_of(row: Row) -> tuple[Any, ...]:
        return (row["route_asked"], *(row["parameters"][name] for name in varied))

    cases = _grouped(rows, case_of)
    with house_style():
        figure = Picture(figsize=(10, 4.4), layout="constrained")
        front, total = figure.subplots(1, 2)
        name_axes(front, "running cost", "terminal cost")
        name_axes(total, along or "weight", "total cost")
        for k, ((route, *values), case) in enumerate(cases.items()):
            words = [f"{label(name, 16)} = {v:g}" for name, v in zip(varied, values, strict=True)]
            words += [route] * routes
            for controller, runs in _grouped(case, lambda row: row["controller"]).items():
                look = _LOOKS[controller] | {"label": ", ".join([controller, *words])}
                if len(cases) > 1:
                    look["color"] = colormaps["viridis"](0.85 * k / (len(cases) - 1))
                _series(front, total, runs, place, look, annotate=len(cases) == 1)
            _lqr(total, case, place, AMBER if len(cases) == 1 else look["color"])
        _spread(total, sorted(set(map(place, rows))))
        front.margins(0.1)
        front.set_title(f"Pareto front, by {label(along or 'weight')}", pad=12)
        total.set_title("Total cost", pad=12)
        if 0 < len(cases) <= _MOST_LABELS // 2:
            handles, names = total.get_legend_handles_labels()
            entries = dict(zip(names, handles, strict=True))
            figure.legend(entries.values(), entries.keys(), loc="outside right center")
        figure.suptitle(label(title, 90), x=0.01, ha="left", size=12)
    return figure


def _series(
    front: Axes,
    total: Axes,
    runs: Sequence[Row],
    place: Callable[[Row], float],
    look: dict[str, Any],
    annotate: bool,
) -> None:
    def numbers(rows: Sequence[Row]) -> np.ndarray:
        keys = ("running_cost", "terminal_cost", "total_cost")
        return np.array([[place(row), *(row[key] for key in keys)] for row in rows])

    each = numbers(runs)
    means = np.array([numbers(g).mean(axis=0) for _, g in sorted(_grouped(runs, place).items())])
    for axes, x, y in ((front, 1, 2), (total, 0, 3)):
        axes.plot(each[:, x], each[:, y], ".", color=look["color"], alpha=0.35, mew=0)
        axes.plot(means[:, x], means[:, y], **look, ms=4.5, linewidth=1.4)
    if not annotate or len(means) > _MOST_LABELS:
        return
    # The neural front is the lower one, so its labels go below it. A crowded label is left out.
    side = {"xytext": (-5, -4), "ha": "right", "va": "top"}
    if look["marker"] != _LOOKS["neural"]["marker"]:
        side = {"xytext": (5, 4), "ha": "left", "va": "bottom"}
    room, last = 0.08 * np.ptp(means[:, 1:3], axis=0), None
    for value, x, y, _ in means:
        if last is None or (np.abs(last - (x, y)) > room).any():
            style = {"textcoords": "offset points", "size": 8, "color": look["color"], **side}
            front.annotate(f"{value:.3g}", (x, y), **style)
            last = np.array([x, y])


def _lqr(total: Axes, runs: Sequence[Row], place: Callable[[Row], float], colour: Any) -> None:
    """Draw the total cost of the clipped LQR, where there is one."""
    groups = _grouped([row for row in runs if row["lqr_total_cost"] is not None], place)
    if places := sorted(groups):
        means = [np.mean([row["lqr_total_cost"] for row in groups[x]]) for x in places]
        total.plot(places, means, "x:", color=colour, ms=5, linewidth=1.2, label="clipped LQR")


def _spread(axes: Axes, values: Sequence[float]) -> None:
    """Use a logarithmic axis for values that span decades, even if one is zero."""
    positive = [value for value in values if value > 0]
    if positive and values[0] >= 0 and positive[-1] > 30 * positive[0]:
        if values[0]:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
            axes.autoscale_view()
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_locator(NullLocator())


def _grouped(rows: Sequence[Row], key: Callable[[Row], Any]) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups
