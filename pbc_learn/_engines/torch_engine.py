"""The torch engine: any device, and any Python cost or module."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pbc_symbolic._interface import Program, TorchProgram, invariants

from .problem import Batch, Problem, Rollout
from .taped import runge_kutta
from .taped.field import TapedField, stack_rows

#: x' of (t, x). Time has shape (1,) or (batch,), and the state (n + 1, batch).
Field = Callable[[Tensor, Tensor], Tensor]

#: A rollout may hold this many numbers. Past it, segments are run again on the way back.
_STORED = 1e8
#: A tensor's bookkeeping takes the memory of about so many numbers, which counts in a small batch.
_OVERHEAD = 100


class TorchEngine:
    """RK4 and its exact discrete adjoint: the program's own, or autograd's if it calls Python."""

    name = "torch"

    def __init__(
        self,
        problem: Problem,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
    ) -> None:
        self.problem, self.dtype, self.device = problem, dtype, torch.device(device)
        t, x, context = (problem.field.inputs[name] for name in ("t", "x", "context"))
        rate = problem.field.outputs["rate"]
        hoisted = invariants(rate, [*t, *x])
        self._setup = TorchProgram(Program({"context": context}, {"hoisted": hoisted}))
        self._field = TorchProgram(Program({"t": t, "x": x, "hoisted": hoisted}, {"rate": rate}))
        self._finish = TorchProgram(problem.finish)

    def __call__(self, weights: Tensor, batch: Batch, steps: int) -> Rollout:
        self.problem.check(weights.shape, batch)
        starts, context = (
            torch.tensor(array.T, dtype=self.dtype).contiguous().to(self.device)
            for array in (batch.starts, batch.context)
        )
        x = self._solve(weights, torch.cat([starts, torch.zeros_like(starts[:1])]), context, steps)
        costs = self._finish.columns(self._stored(weights), x, [*x, *context])["costs"]
        table = torch.stack([cost.expand(len(batch)) for cost in costs], 1)
        return Rollout(table[:, 0].mean(), table.detach())

    def evaluate(
        self, weights: np.ndarray, batch: Batch, steps: int, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        tensor = torch.from_numpy(weights).to(self.dtype, copy=True).to(self.device)
        with torch.set_grad_enabled(gradient):
            rollout = self(tensor.requires_grad_(gradient), batch, steps)
            slope = torch.zeros_like(tensor)
            if rollout.loss.requires_grad and not rollout.diverged.any():
                (slope,) = torch.autograd.grad(rollout.loss, tensor, materialize_grads=True)
        return rollout.costs.cpu().numpy(), slope.cpu().numpy() if gradient else None

    def _stored(self, weights: Tensor) -> dict[str, object]:
        named = self.problem.layout.split(weights)
        named |= {name: named[name].detach() for name in self.problem.layout.frozen}
        return {**named, **self.problem.bind_modules(named)}

    def _bind(self, weights: Tensor, context: Tensor) -> Field:
        stored = self._stored(weights)
        hoisted = self._setup.columns(stored, weights, context.unbind())["hoisted"]

        def field(t: Tensor, x: Tensor) -> Tensor:
            rate = self._field.columns(stored, x, [t, *x.unbind(), *hoisted])["rate"]
            return stack_rows(rate, x)

        return field

    def _solve(self, weights: Tensor, x: Tensor, context: Tensor, steps: int) -> Tensor:
        h = self.problem.horizon / steps
        times = torch.arange(2 * steps + 1, dtype=self.dtype, device=self.device)[:, None] * (h / 2)

        def segments(held_per_stage: int) -> list[Tensor]:
            length = 2 * max(1, int(_STORED / (4 * held_per_stage * (x.shape[1] + _OVERHEAD))))
            ends = range(2 * steps, 0, -length)  # the last is never run again, so it is a full one
            return [times[max(0, end - length) : end + 1] for end in reversed(ends)]

        if not self.problem.field.modules:
            field = self._taped.bind(self._stored(weights), context)
            return runge_kutta.solve(field, h, segments(self._taped.tape_size), x)

        # Python code has no adjoint but autograd's, which holds about a third of what is computed.
        advance = partial(runge_kutta.advance, self._bind(weights, context), h)
        computed = sum(max(node.width, 1) for node in self._field.program.nodes if node.args)
        *earlier, last = segments(1 + computed // 3)
        for piece in earlier:
            x = checkpoint(
                advance, piece.unbind(), x, use_reentrant=False, preserve_rng_state=False
            )
        return advance(last.unbind(), x)

    @cached_property
    def _taped(self) -> TapedField:
        return TapedField(self.problem)
