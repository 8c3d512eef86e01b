"""The report's sections on a plant that is not the model's: the worst case, and integrators."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pbc_symbolic._interface import input_ranges

from ..._figures import BLUE
from ..._rounding import above
from ..data import ReportData, worst_of
from ..figures import MOST, cut_short, grid, key, panel
from ..markup import folded, number, paragraph, signed, table
from ..panels import statistics
from ..panels.limits import Quantity
from ..panels.mismatch import PURPLE, on_both_plants

_MOST_INTEGRATORS = 3  # each has two panels


def worst_case(data: ReportData) -> str:
    """Return the costs, resting errors and motions on the worst plant beside the nominal one."""
    if data.worst is None:
        return ""
    corners = {
        name: row["uncertain"]["corners"]
        for name, row in statistics.assessments(data.metrics).items()
    }
    own = corners[data.metrics["controller"]]
    every = len(own) > 2 ** sum(low != high for low, high in data.task.uncertain.values())
    words = (
        f"The same {own[0]['starts']} starts on the nominal plant, and at "
        f"{'each of the' if every else 'a sample of'} {len(own) - 1} corners of the uncertain "
        "parameters. The controller keeps the nominal values. These figures come from simulation, "
        "and a plant between the corners may be worse. A motion is followed until it is within a "
        "millionth of its size from the target, so a resting error that small may be none."
    )
    state, name = statistics.worst_state(data), data.inputs[0]
    i, limits = data.states.index(state), input_ranges(data.system, data.task)[0]
    panels = [
        panel(f"{state} on both plants", on_both_plants, data, state,
              lambda paths: paths.states[..., i], data.targets_of(i)),
        panel(f"Input {name} on both plants", on_both_plants, data, name,
              lambda paths: paths.inputs[..., 0], (), [end for end in limits if np.isfinite(end)]),
    ]  # fmt: skip
    ended = len(data.worst.paths.failures)
    note = paragraph(f"On the worst plant, {ended} of these end early.", "note") * bool(ended)
    return (
        paragraph(words) + _costs(corners) + _errors(data, own) + _key(data) + grid(panels) + note
    )


def _costs(corners: Mapping[str, Sequence[Mapping[str, Any]]]) -> str:
    def cost(plant: Mapping[str, Any]) -> str:
        return number(plant["total_cost"]) + f" ({plant['diverged']} diverge)" * bool(
            plant["diverged"]
        )

    rows = [
        (name, cost(plants[0]), cost(worst_of(plants)), _values(worst_of(plants)["parameters"]))
        for name, plants in corners.items()
    ]
    return table(["mean total cost", "nominal", "worst", "at"], rows)


def _errors(data: ReportData, plants: Sequence[Mapping[str, Any]]) -> str:
    """Return the resting errors that were found, beside the proved bounds if there are any."""
    bounds = data.result.certificate.resting_error or {}
    rows = []
    for name in (data.states[i] for i in data.positions):
        worst = max(plants, key=lambda plant: np.nan_to_num(plant["resting_error"][name], nan=-1))
        found = (number(plant["resting_error"][name], 3) for plant in (plants[0], worst))
        rows.append([name, *found, _values(worst["parameters"])])
    rows += [[name, "", "", ""] for name in bounds if name not in data.states]
    if bounds:
        rows = [[*row, signed(above(bounds[row[0]]))] for row in rows]
    return table(
        ["resting error", "nominal", "worst", "at", *["proved bound"] * bool(bounds)], rows
    )


def uncertainty(data: ReportData) -> str:
    """Return the cost and the resting error across the uncertain parameters, if there are any."""
    if "uncertain" not in data.metrics:
        return ""
    parameters, state = list(data.task.uncertain), statistics.worst_state(data)
    panels = []
    for name in parameters[: MOST // 2]:
        draw = statistics.across_parameter
        panels.append(panel(f"Cost across {name}", draw, data, name))
        panels.append(panel(f"Resting error across {name}", draw, data, name, state))
    samples = {k: row["uncertain"] for k, row in statistics.assessments(data.metrics).items()}
    rows = [
        (x, *(number(np.fmax.reduce(np.abs(s["resting_error"][x])), 3) for s in samples.values()))
        for x in data.states
    ]
    words = (
        "Each dot is one start on one plant, and the lines are local means. The amber line marks "
        "the value that the law assumes. The resting error is the distance from the target at "
        "which the loop comes to rest." + cut_short(parameters, MOST // 2, "parameters")
    )
    largest = folded("The largest resting errors among these", table(["state", *samples], rows))
    return paragraph(words) + grid(panels) + largest


def integrators(data: ReportData) -> str:
    """Return each integrated quantity and each integrator over time, if there are any."""
    if not data.memory:
        return ""
    panels, names = [], data.integrated
    for i, (name, memory) in enumerate(zip(names, data.memory[:_MOST_INTEGRATORS], strict=False)):
        quantity, column = Quantity.named(data, name), len(data.states) + i
        goals = np.unique(quantity.at(data.targets))
        panels += [
            panel(f"Integrated quantity {name}", on_both_plants, data, name, quantity.along, goals),
            panel(f"Integrator {memory}", on_both_plants, data, memory,
                  lambda paths, column=column: paths.states[..., column]),
        ]  # fmt: skip
    words = (
        f"The controller has {len(data.memory)} state{'s' * (len(data.memory) > 1)} of its own, "
        f"called memory, to remove the resting error of {', '.join(names)}. The memory starts at "
        "zero, and rests there on the nominal plant. On another it rests where it makes up for "
        "the difference. H_d and the certified region include it."
        + cut_short(data.memory, _MOST_INTEGRATORS, "integrators")
    )
    return paragraph(words) + (_key(data) if data.worst else "") + grid(panels)


def _key(data: ReportData) -> str:
    worst = worst_of(data.metrics["uncertain"]["corners"])["parameters"]
    return key({"nominal plant": BLUE, f"worst plant: {_values(worst)}": PURPLE})


def _values(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {number(value, 4)}" for name, value in parameters.items())
