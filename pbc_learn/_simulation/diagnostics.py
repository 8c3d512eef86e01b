"""What a user should be told about a trajectory."""

from __future__ import annotations

import numpy as np

from pbc_symbolic._interface import Program, evaluate

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.state_limits import state_limits
from .integration import Motion
from .schedule import Schedule
from .true_plant import TruePlant

#: An excess below this share of a quantity's size is the solver's own error.
_ROUNDING = 1e-6


def outside_domain(loop: ClosedLoop, t: np.ndarray, x: np.ndarray) -> list[str]:
    """Name each state that is at some time outside the model's domain."""
    notes = []
    for state, values in zip(loop.system.states, x.T, strict=False):
        low, high = map(float, loop.system.domain[state])
        outside = (values < low) | (values > high)
        if outside.any():
            notes.append(
                f"{state.name} is outside its domain [{low:.6g}, {high:.6g}] at "
                f"t = {t[outside.argmax()]:.4g}; nothing is guaranteed there"
            )
    return notes


def outside_limits(plant: TruePlant, motion: Motion) -> list[str]:
    """Name each state limit of the task, or of its robot, that the true plant breaks."""
    loop, t = plant.loop, motion.t
    limits = state_limits(loop.system, loop.task, loop.plant)
    if not limits:
        return []
    inputs = {"state": loop.state, "parameters": loop.parameters}
    program = Program(inputs, {"values": [limit.quantity for limit in limits]})
    state, parameters = plant.true(motion.x, motion.rows), motion.rows[:, : len(loop.parameters)]
    notes, columns = [], evaluate(program, state=state, parameters=parameters)["values"].T
    for limit, values in zip(limits, columns, strict=True):
        size = np.max(np.abs(values), where=np.isfinite(values), initial=0)
        excess = limit.side * (values - limit.bound)
        if (broken := excess > _ROUNDING * size).any():
            notes.append(
                f"the limit {limit} is broken at t = {t[broken.argmax()]:.4g}, and "
                f"{limit.name} reaches {values[np.nanargmax(excess)]:.6g}"
            )
    return notes


def outside_targets(loop: ClosedLoop, target: np.ndarray) -> list[str]:
    """Name each set point that is outside the range that the controller was made for."""
    return [
        f"the set point {name} = {value:.6g} is outside the task's range [{low:.6g}, {high:.6g}]"
        for name, value, (low, high) in zip(loop.target, target, loop.targets, strict=True)
        if max(low - value, value - high) > 1e-6 * (high - low)
    ]


def outside_ranges(loop: ClosedLoop, schedule: Schedule) -> list[str]:
    """Name each value of an uncertain parameter that the controller was not made for."""
    ranges = loop.task.uncertain if loop.task else {}
    notes = []
    for name, values in zip(schedule.parameters, schedule.values.T, strict=False):
        low, high = map(float, ranges.get(name, (-np.inf, np.inf)))
        notes += [
            f"{name} = {value:.6g} is outside the task's uncertain range [{low:.6g}, {high:.6g}]"
            for value in np.unique(values)
            if not low <= value <= high
        ]
    return notes
