"""A plant and its task as nodes and numbers: what the laws of both routes are built on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import torch

from pbc_symbolic import System, Task
from pbc_symbolic._interface import (
    Node,
    Plant,
    Program,
    TorchProgram,
    context_of,
    evaluate,
    input_ranges,
    least_squares,
    lower_plant,
    substitute,
    task_space,
    variables,
)

from .._closed_loop.angles import periodic_states, wrapped
from .._closed_loop.starts import Box, Starts

_HALF_TURN = 3.1416  # rounded up


class LoweredTask:
    """The plant, the starts, the targets and the limits of a bound task."""

    def __init__(self, system: System, task: Task) -> None:
        self.system, self.task = system, task
        self.horizon = float(task.horizon)
        self.starts, self.targets = Starts(system, task), Box.of(task.target)
        #: Where the law is read: the domain widened to the starts, and half a turn of each angle.
        hull, angles = Box.of(task_space(system, task).domain), periodic_states(system)
        self.domain = Box(
            np.where(angles, self.targets.low - _HALF_TURN, hull.low),
            np.where(angles, self.targets.high + _HALF_TURN, hull.high),
        )
        self.plant: Plant = lower_plant(system)
        self.t, self.x = variables("t", 1)[0], self.plant.x
        self.target_input = variables("target", len(self.x))
        self.ranged = [i for i, (low, high) in enumerate(task.target.values()) if low != high]
        self.target = [
            self.target_input[i] if i in self.ranged else self.plant.scope(low)
            for i, (low, _) in enumerate(task.target.values())
        ]
        self.input_ranges = Box(*np.array(input_ranges(system, task), dtype=float).T)

    def at_target(self, nodes: Sequence[Node]) -> list[Node]:
        """Return nodes with the target in place of the state."""
        return substitute(nodes, dict(zip(self.x, self.target, strict=True)))

    def wrapped(self, nodes: Sequence[Node]) -> list[Node]:
        """Return nodes that read each angle within half a turn of the target."""
        return wrapped(self.system, nodes, self.x, self.target)

    @cached_property
    def set_point(self) -> list[Node]:
        """The entries of the target that vary, each mapped to [-1, 1]."""
        middle, half = self.targets.middle, (self.targets.high - self.targets.low) / 2
        return [(self.target[i] - middle[i]) / half[i] for i in self.ranged]

    @cached_property
    def holding_input(self) -> list[Node]:
        """The input that keeps the plant at rest at the target."""
        return self.at_target(least_squares(self.plant.g, [-rate for rate in self.plant.drift()]))

    @property
    def integrated_names(self) -> Sequence[str]:
        assert not isinstance(self.task.integrate, bool)  # a bound task holds names
        return self.task.integrate

    @cached_property
    def integrated(self) -> list[Node]:
        """How far each quantity of the task's `integrate` is from its value at the target."""
        context, names = context_of(self.system), self.integrated_names
        quantities = [self.plant.scope(context.convert(context.symbols[name])) for name in names]
        return [a - b for a, b in zip(quantities, self.at_target(quantities), strict=True)]

    def values(
        self,
        nodes: Sequence[Node],
        x: np.ndarray | None = None,
        target: np.ndarray | None = None,
        weights: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Evaluate nodes; by default at the middle target, with the design's own gains."""
        target = self.targets.middle if target is None else target
        program = Program({"x": self.x, "target": self.target_input}, {"y": nodes})
        return evaluate(
            program, weights or self.untuned, x=target if x is None else x, target=target
        )["y"]

    def slopes(
        self, nodes: Sequence[Node], memory: Sequence[Node] = ()
    ) -> Callable[..., np.ndarray]:
        """Return the nodes' Jacobian, a function from states and weights to (batch, nodes, n).

        Any ``memory`` follows the plant's states.
        """
        inputs = {"x": [*self.x, *memory], "target": self.target_input}
        program = TorchProgram(Program(inputs, {"y": nodes}))

        def at(x: np.ndarray, weights: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
            with torch.inference_mode(False), torch.enable_grad():
                stored = {name: torch.tensor(w) for name, w in (weights or self.untuned).items()}
                copies = torch.tensor(x)[:, None].repeat(1, len(nodes), 1).requires_grad_()
                y = program(stored, x=copies, target=torch.tensor(self.targets.middle))["y"]
                chosen = y.diagonal(dim1=1, dim2=2).sum() + 0 * copies.sum()
                return torch.autograd.grad(chosen, copies)[0].numpy()

        return at

    def matrix_values(
        self, matrix: Sequence[Sequence[Node]], x: np.ndarray | None = None
    ) -> np.ndarray:
        """Evaluate a matrix of nodes."""
        flat = self.values([entry for row in matrix for entry in row], x)
        return flat.reshape(*flat.shape[:-1], len(matrix), -1)

    @property
    def untuned(self) -> dict[str, np.ndarray]:
        """The weights that nodes are evaluated with, unless others are given."""
        return {}
