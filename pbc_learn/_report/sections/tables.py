"""The report's sections of figures and words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import sympy as sp

from pbc_symbolic._interface import Formula, Name, equals, kept_limits

from ..data import ReportData
from ..markup import folded, matrix, number, paragraph, percent, sentence, table
from ..panels.statistics import assessments
from .mathematics import typeset

_COSTS = {"terminal_cost": "terminal", "running_cost": "running", "total_cost": "total"}


def costs(data: ReportData) -> str:
    """Return the cost table beside the baselines, and the run's notes."""
    metrics = data.metrics
    columns = assessments(metrics)
    rows = [
        [f"{name} cost", *(number(row[key], 6) for row in columns.values())]
        for key, name in _COSTS.items()
    ]
    rows.append(["starts that settle", *(percent(row["settled"]) for row in columns.values())])
    if "within_limits" in metrics:
        shares = (percent(row["within_limits"]) for row in columns.values())
        rows.append(["starts that keep the state limits", *shares])
    if diverge := any(row["diverged"] for row in columns.values()):
        rows.append(["starts that diverge", *(f"{row['diverged']:,}" for row in columns.values())])
    head = ["", *columns]
    for name, baseline in list(columns.items())[1:]:
        head.append(f"against {name}")
        changes = [_change(metrics[key], baseline[key]) for key in _COSTS]
        rows = [[*row, change] for row, change in zip_longest(rows, changes, fillvalue="")]
    weight = number(float(data.task.running_weight))
    words = (
        f"Means over {metrics['starts']:,} starts that training has not seen, by an accurate "
        f"adaptive solver. The total is the terminal cost plus {weight} "
        f"times the running cost. {_baselines(data)}"
        + " The costs leave out the starts that diverge."
        * diverge
    )
    notes = (paragraph(sentence(note), "note") for note in metrics["notes"])
    return paragraph(words) + table(head, rows, "numbers costs") + "".join(notes)


def _baselines(data: ReportData) -> str:
    form = "the textbook form"
    if data.regional:
        form = "a servo" if data.servo else "a linear state feedback"
    words = f"The classic controller is {form} with its gains tuned for the same task."
    if data.swings:
        words = f"The classic controller is {form}: the swing-up's own, without its approach."
    if lqr := data.metrics["lqr"]:
        weights = "weights that are tuned for" if lqr["tuned"] else "the weights of"
        words += (
            f" The LQR is the regulator of the linearised plant, with {weights} this cost"
            + ", clipped to the input limits" * bool(data.task.input_limits)
            + "."
        )
    return words


def _change(new: float, old: float) -> str:
    """Return a difference: relative, unless a cost with an offset makes that meaningless."""
    if not math.isfinite(new - old):
        return "–"
    change = f"{new / old - 1:+z.1%}" if old > 0 and new >= 0 else f"{new - old:+.3g}"
    return change.replace("-", "−")


def task(data: ReportData) -> str:
    """Return what was asked for, and how it was trained."""
    system, task, metrics = data.system, data.task, data.metrics
    pieces = []
    for key in ("terminal_cost", "running_cost"):
        cost, name = getattr(task, key), key.replace("_", " ")
        if key in metrics.get("python_costs", ()) or not isinstance(cost, sp.Basic):
            pieces.append(paragraph(f"The {name} is a Python function."))
        else:
            pieces.append(typeset(Formula((equals(Name(key, rf"\text{{{name}}}"), cost),))))
    ranges = [
        (x, *(_range(ends[x]) if x in ends else "" for ends in (task.initial, task.target)))
        for x in {**task.target, **task.initial}
    ]
    pieces.append(table(["state", "starts", "target"], ranges))

    facts = {"horizon": number(data.horizon)}
    facts |= {
        f"limit of {u}": _range(bound) if isinstance(bound, tuple) else number(float(bound))
        for u, bound in task.input_limits.items()
    }
    facts |= {
        f"limit of {name}": _range((low, high))
        for name, (_, low, high) in kept_limits(system, task).items()
    }
    facts |= {f"uncertain {name}": _range(ends) for name, ends in task.uncertain.items()}
    facts |= {key: number(float(v)) for key in ("rate", "delay") if (v := getattr(task, key))}
    facts |= {"integrated": ", ".join(data.integrated)} if data.integrated else {}
    facts |= {f"tuned {name}": number(value) for name, value in metrics["tuned"].items()}
    run = {key: metrics[key] for key in ("engine", "solver", "device", "seed") if key in metrics}
    run |= {"iterations": len(data.result.history), "steps": metrics["steps"]}
    settings = {key: v for key, v in data.result.settings.items() if v is not None}
    values = {symbol.name: number(float(value), 8) for symbol, value in system.values.items()}
    pieces.append(table([], facts.items()))
    pieces += [
        _folded("Parameters", values),
        _folded("Gains of the classic controller", _gains(metrics["classic"])),
        _lqr_gain(data),
        _folded("Settings", settings | run),
    ]
    return "".join(pieces)


def _gains(classic: Mapping[str, Any]) -> dict[str, str]:
    return {
        name + f", row {i + 1}" * (len(classic[name]) > 1): ",  ".join(map(number, row))
        for name in ("stiffness", "damping")
        for i, row in enumerate(classic[name])
    }


def _lqr_gain(data: ReportData) -> str:
    if not (lqr := data.metrics["lqr"]):
        return ""
    return folded(
        "Gain of the LQR", matrix("", data.inputs, data.states + data.memory, lqr["gain"])
    )


def _folded(title: str, facts: Mapping[str, object]) -> str:
    return folded(title, table([], facts.items())) if facts else ""


def _range(ends: tuple[Any, Any]) -> str:
    low, high = (number(float(end)) for end in ends)
    return low if ends[0] == ends[1] else f"{low} to {high}"
