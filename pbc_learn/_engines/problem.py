"""What every engine is given, and what it gives back."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from pbc_symbolic._program.program import Program


@dataclass(frozen=True)
class Layout:
    """Where each named weight lies in one flat vector. Frozen ones are scales, never trained."""

    shapes: Mapping[str, tuple[int, ...]]
    frozen: frozenset[str] = frozenset()

    @cached_property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes.values()]

    @cached_property
    def offsets(self) -> dict[str, int]:
        return dict(zip(self.shapes, accumulate(self.sizes, initial=0), strict=False))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @cached_property
    def trained(self) -> np.ndarray:
        """1 for each entry that is trained, and 0 for the others."""
        return self.join({n: np.full(s, n not in self.frozen) for n, s in self.shapes.items()})

    def join(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the flat vector of named arrays."""
        return np.concatenate([np.zeros(0), *(np.ravel(arrays[name]) for name in self.shapes)])

    def split(self, flat: Any) -> dict[str, Any]:
        """Return named views of a flat array or tensor."""
        if isinstance(flat, Tensor):
            parts: Any = flat.split(self.sizes)
        else:
            parts = np.split(flat, list(self.offsets.values())[1:])
        named = zip(self.shapes.items(), parts, strict=False)
        return {name: part.reshape(shape) for (name, shape), part in named}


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

    The state ``x`` has one more entry than the plant's: the integral of the running cost.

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
