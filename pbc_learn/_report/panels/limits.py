"""Panels of the quantities that have state limits, or are integrated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from pbc_symbolic._interface import Program, context_of, evaluate, lower_plant

from ..._closed_loop.state_limits import state_limits
from ..._simulation.rollouts import Rollouts
from ..data import ReportData
from .motion import limited_over_time

#: A limit is drawn if it lies within so many times the range of the motions from them.
_IN_SIGHT = 2.0


@dataclass(frozen=True)
class Quantity:
    """A quantity, as a program from ``x`` to ``value``, with the finite ends of its range."""

    name: str
    program: Program
    ends: list[float]

    @classmethod
    def named(cls, data: ReportData, name: str) -> Quantity:
        """Return a state, a velocity or a definition, without limits."""
        plant, context = lower_plant(data.system), context_of(data.system)
        value = plant.scope(context.convert(context.symbols[name]))
        return cls(name, Program({"x": plant.x}, {"value": [value]}), [])

    def at(self, states: np.ndarray) -> np.ndarray:
        """Return the values at states of shape (..., size), with or without their integrators."""
        x = states[..., : len(self.program.inputs["x"])]
        return evaluate(self.program, x=x)["value"][..., 0]

    def along(self, paths: Rollouts) -> np.ndarray:
        """Return the values, of shape (times, batch)."""
        return self.at(paths.states)

    def gaps(self, data: ReportData) -> np.ndarray:
        """Return how far each end is outside the range of the motions, as a multiple of it."""
        low, high = data.extent(self.along)
        return (np.abs(np.array(self.ends) - (low + high) / 2)) / (high - low) - 0.5


def limited_quantities(data: ReportData) -> list[Quantity]:
    """Return them all, first those whose motions come nearest to a limit."""
    if not data.state_limits:
        return []
    plant = lower_plant(data.system)
    nodes = {limit.name: limit.quantity for limit in state_limits(data.system, data.task, plant)}
    quantities = (
        Quantity(name, Program({"x": plant.x}, {"value": [node]}), data.state_limits[name])
        for name, node in nodes.items()
    )
    return sorted(quantities, key=lambda quantity: quantity.gaps(data).min())


def quantity_over_time(axes: Axes, data: ReportData, quantity: Quantity) -> None:
    """Draw a quantity, and those of its limits that would not dwarf its motions."""
    near = np.array(quantity.ends)[quantity.gaps(data) < _IN_SIGHT]
    limited_over_time(axes, data, quantity.name, quantity.along, near.tolist())
