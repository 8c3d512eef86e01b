"""What every engine is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from pbc_symbolic._interface import Node, Program, variables

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.layout import Layout


@dataclass(frozen=True)
class Batch:
    """Initial states (batch, n), and what else each trajectory depends on (batch, context)."""

    starts: np.ndarray
    context: np.ndarray

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Any) -> Batch:
        return Batch(self.starts[rows], self.context[rows])


def _no_modules(weights: Mapping[str, Tensor]) -> Mapping[str, Any]:
    return {}


@dataclass(frozen=True)
class Problem:
    """A closed loop and its cost.

    The state ``x`` has one more entry than the loop's: the integral of the running cost.
    That of a penalty, if there is one, comes before it, and `Batch.starts` holds its zero.

    Attributes
    ----------
    field : Program
        From ``t``, ``x`` and ``context`` to ``rate``, which is x'.
    finish : Program
        From the final ``x`` and ``context`` to ``costs``: the loss, which is what is
        differentiated, the terminal cost and the running cost.
    bind_modules : callable
        From named weights to the Python functions that the programs call.
    """

    field: Program
    finish: Program
    horizon: float
    layout: Layout
    bind_modules: Callable[[Mapping[str, Tensor]], Mapping[str, Any]] = _no_modules

    @classmethod
    def of(
        cls,
        loop: ClosedLoop,
        running_cost: Node,
        costs: Callable[..., Sequence[Node]],
        layout: Layout,
        context: Sequence[Node] = (),
        penalty: Node | None = None,
    ) -> Problem:
        """Add a cost to a closed loop that has a task.

        ``costs`` takes the integral of the running cost, and then that of any ``penalty``. The
        problem's context is the loop's target and parameters, and what else the costs read.
        """
        assert loop.task is not None
        given = loop.program.inputs
        integrands = [running_cost] if penalty is None else [penalty, running_cost]
        integrals = variables("x", len(loop.state) + len(integrands))[len(loop.state) :]
        inputs = {
            "x": [*loop.state, *integrals],
            "context": [*given["target"], *given["parameters"], *context],
        }
        return cls(
            Program({"t": given["t"], **inputs}, {"rate": [*loop.rate, *integrands]}),
            Program(inputs, {"costs": costs(*reversed(integrals))}),
            float(loop.task.horizon),
            layout,
            loop.bind_modules or _no_modules,
        )

    @cached_property
    def operations(self) -> int:
        """The arithmetic operations in one evaluation of the field."""
        return sum(
            node.data[1] * node.data[2] if node.op == "matvec" else max(node.width, 1)
            for node in self.field.nodes
            if node.args
        )

    def check(self, weights: tuple[int, ...], batch: Batch) -> None:
        """Raise ValueError unless the shapes fit; compiled code would read past the arrays."""
        states, context = (len(self.field.inputs[name]) for name in ("x", "context"))
        found = (tuple(weights), batch.starts.shape, batch.context.shape)
        wanted = ((self.layout.size,), (len(batch), states - 1), (len(batch), context))
        if found != wanted or not len(batch):
            raise ValueError(f"weights, starts and context have shapes {found}, not {wanted}")


@dataclass(frozen=True)
class Rollout:
    """The mean loss, which is differentiable, and each trajectory's three ``costs``."""

    loss: Tensor
    costs: Tensor

    @property
    def diverged(self) -> np.ndarray:
        """Which trajectories did not end with finite costs."""
        return ~np.isfinite(self.costs.cpu().numpy()).all(axis=1)


class Engine(Protocol):
    """Rolls out a batch in a given number of steps, for the flat weights."""

    name: str
    problem: Problem
    dtype: torch.dtype
    device: torch.device

    def __call__(self, weights: Tensor, batch: Batch, steps: int) -> Rollout: ...

    def evaluate(
        self, weights: np.ndarray, batch: Batch, steps: int, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return each trajectory's costs, and if asked the mean loss's gradient, as arrays.

        If a trajectory diverges, the gradient is of no use.
        """
