"""The starts of a task, which may be a box in velocities or definitions and not in the states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pbc_symbolic import System, Task
from pbc_symbolic._interface import Program, evaluate, start_box, start_states, variables


@dataclass(frozen=True)
class Box:
    """Bounds in float64."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, ranges: Mapping[Any, Sequence[Any]]) -> Box:
        """Return the box of a bound task's ranges, or of a domain."""
        return cls(*np.array(list(ranges.values()), dtype=float).reshape(-1, 2).T)

    @property
    def middle(self) -> np.ndarray:
        return (self.low + self.high) / 2

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube into the box."""
        return self.low + (self.high - self.low) * unit


class Starts:
    """Maps the unit cube onto the starts, evenly in the quantities that the task names.

    Attributes
    ----------
    named : Box
        The ranges as the task gives them.
    hull : Box
        States that enclose every start.
    """

    def __init__(self, system: System, task: Task) -> None:
        self.named, self.hull = Box.of(task.initial), Box.of(start_box(system, task))
        inputs = {"start": variables("start", len(system.states))}
        self._program = Program(inputs, {"x": start_states(system, task)})

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Return the states for points of the unit cube, of shape (..., n)."""
        return evaluate(self._program, start=self.named.at(unit))["x"]
