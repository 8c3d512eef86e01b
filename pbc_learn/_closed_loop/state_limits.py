"""The limits on a loop's state, one finite end at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pbc_symbolic import System, Task
from pbc_symbolic._interface import Node, Plant, kept_limits


@dataclass(frozen=True)
class StateLimit:
    """quantity ≤ bound if ``side`` is 1, and quantity ≥ bound if it is −1.

    Attributes
    ----------
    reads : tuple of Node
        The states, velocities and parameters that the quantity is written in.
    asked : bool
        Whether the task sets this end. Otherwise a robot's file does.
    """

    name: str
    quantity: Node
    bound: float
    side: int
    reads: tuple[Node, ...]
    asked: bool

    @property
    def excess(self) -> Node:
        """How far the quantity is past the bound. It is negative inside."""
        return self.side * (self.quantity - self.bound)

    def __str__(self) -> str:
        return f"{self.name} {'<=' if self.side > 0 else '>='} {self.bound:.6g}"


def state_limits(system: System, task: Task | None, plant: Plant) -> list[StateLimit]:
    """Return every finite end of the limits of a bound task, and of its robot."""
    limits, own_limits = [], task.state_limits if task else {}
    for name, (expression, *ends) in kept_limits(system, task).items():
        reads = tuple(map(plant.scope, sorted(expression.free_symbols, key=str)))
        asked = own_limits.get(name, (None, None))
        limits += [
            StateLimit(name, plant.scope(expression), float(end), side, reads, end == own)
            for end, own, side in zip(ends, asked, (-1, 1), strict=True)
            if math.isfinite(end)
        ]
    return limits
