"""Panels of the figures that training recorded."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._figures import AMBER, BLUE, GREEN, GREY, INK, label, name_axes, span
from ..data import ReportData

_POINTS = 400  # of a learning curve, however long it is
_BASELINES = {"classic": GREY, "LQR": GREEN}


def assessments(metrics: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """Return the figures of the run's controller, and then of each baseline that is another."""
    rows = {metrics["controller"]: metrics}
    baselines = {"classic": metrics["classic"], "LQR": metrics["lqr"]}
    return rows | {name: row for name, row in baselines.items() if row and name not in rows}


def learning_curve(axes: Axes, data: ReportData) -> None:
    """Draw the cost of the training batches, against the assessed costs."""
    history = np.ma.masked_invalid(data.result.history)
    count = len(history)
    groups = np.array_split(np.arange(count), min(count, 60)) if count else []
    middles = [group.mean() + 1 for group in groups]
    medians = np.array([_known(np.median, history[group]) for group in groups])
    shown = slice(None, None, 1 + count // _POINTS)
    axes.plot(np.arange(1, count + 1)[shown], history[shown], color=BLUE, alpha=0.22, lw=0.7)
    curve = "best swing so far" if data.swings else "median of the batches"
    axes.plot(middles, medians, color=BLUE, linewidth=1.7, label=curve)
    totals = {name: row["total_cost"] for name, row in assessments(data.metrics).items()}
    if data.swings:  # the baselines are far off the scale
        totals = dict(list(totals.items())[:1])
    for name, total in totals.items():
        if np.isfinite(total):
            colour = INK if name == data.metrics["controller"] else _BASELINES[name]
            axes.axhline(total, color=colour, lw=1.1, linestyle="--", label=f"{name}, assessed")
    # A sharp terminal cost makes the first batches thousands of times dearer than the rest.
    known = medians[np.isfinite(medians)]
    usual = np.quantile(known, [0, 0.8]) if len(known) else known
    # An LQR can be as far off, so it does not set the scale.
    low, high = span(usual, [total for name, total in totals.items() if name != "LQR"], margin=0.15)
    axes.set(xlim=(0, max(count, 1)), ylim=(low, high + 0.5 * (high - low)))
    name_axes(axes, "trial" if data.swings else "iteration", "total cost")
    if not count:
        axes.text(0.5, 0.1, "no iteration was run", ha="center", transform=axes.transAxes)
    axes.legend(loc="upper right")


def worst_state(data: ReportData) -> str:
    """Return the state or coordinate whose resting error is the largest share of its range."""
    errors = data.metrics["uncertain"]["resting_error"]
    shares = [
        np.nan_to_num(np.abs(errors[name])).mean() / np.ptp(data.window(i))
        for i, name in zip(data.positions, data.states, strict=False)
    ]
    return data.states[int(np.argmax(shares))]


def across_parameter(
    axes: Axes, data: ReportData, parameter: str, state: str | None = None
) -> None:
    """Draw the total cost, or a state's resting error, against an uncertain parameter."""
    seen = []
    for name, row in reversed(assessments(data.metrics).items()):
        samples = row["uncertain"]
        x = np.array(samples["parameters"][parameter])
        y = np.ma.masked_invalid(
            samples["resting_error"][state] if state else samples["total_cost"]
        )
        colour = BLUE if row is data.metrics else _BASELINES[name]
        axes.plot(x, y, "o", ms=2.5, mew=0, color=colour, alpha=0.4)
        groups = np.array_split(np.argsort(x), min(len(x), 8))
        means = [_known(np.mean, y[group]) for group in groups]
        axes.plot([x[group].mean() for group in groups], means, color=colour, lw=1.8, label=name)
        seen.append(y.compressed())
    nominal = next(float(v) for s, v in data.system.values.items() if s.name == parameter)
    axes.axvline(nominal, color=AMBER, linewidth=1, zorder=1)
    axes.set(xlim=span(x, nominal), ylim=span(*seen))
    name_axes(axes, parameter, f"error in {label(state, 22)}" if state else "total cost")
    axes.legend(loc="upper center", ncols=3, reverse=True)


def _known(average: Callable[..., Any], values: np.ma.MaskedArray) -> float:
    return float(average(values.compressed())) if values.count() else np.nan
