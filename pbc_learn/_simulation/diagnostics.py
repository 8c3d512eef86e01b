"""What a user should be told about a trajectory."""

from __future__ import annotations

import numpy as np

from pbc_symbolic._interface import Program, evaluate

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.state_limits import state_limits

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


def outside_limits(loop: ClosedLoop, t: np.ndarray, x: np.ndarray) -> list[str]:
    """Name each state limit of the task, or of its robot, that is broken at one of the times."""
    plant = loop.nominal.plant
    limits = state_limits(loop.system, loop.task, plant)
    if not limits:
        return []
    program = Program({"x": plant.x}, {"values": [limit.quantity for limit in limits]})
    notes = []
    columns = evaluate(program, x=x[:, : len(plant.x)])["values"].T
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
