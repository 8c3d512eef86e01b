"""The torch engine: any device, and any Python cost or module."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pbc_symbolic._interface import Program, TorchProgram, invariants

from .problem import Batch, Problem, Rollout

#: x' of (t, x). Time has shape (1,) and the state (n + 1, batch), so each state is contiguous.
Field = Callable[[Tensor, Tensor], Tensor]

#: A rollout may compute this many numbers, of which autograd holds about a third. Past it,
#: segments are run again on the way back.
_STORED = 3e8


class TorchEngine:
    """RK4, differentiated by autograd, which gives the solver's exact discrete adjoint."""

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
        self._stored_per_step = 4 * sum(
            max(n.width, 1) for n in self._field.program.nodes if n.args
        )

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

    def _stored(self, weights: Tensor) -> dict[str, object]:
        named = self.problem.layout.split(weights)
        named |= {name: named[name].detach() for name in self.problem.layout.frozen}
        return {**named, **self.problem.bind_modules(named)}

    def _bind(self, weights: Tensor, context: Tensor) -> Field:
        stored = self._stored(weights)
        hoisted = self._setup.columns(stored, weights, context.unbind())["hoisted"]

        def field(t: Tensor, x: Tensor) -> Tensor:
            rate = self._field.columns(stored, x, [t, *x.unbind(), *hoisted])["rate"]
            size = x.shape[1:]
            return torch.stack([row if row.shape == size else row.expand(size) for row in rate])

        return field

    def _solve(self, weights: Tensor, x: Tensor, context: Tensor, steps: int) -> Tensor:
        h = self.problem.horizon / steps
        times = (torch.arange(2 * steps + 1, dtype=self.dtype, device=self.device) * (h / 2))[
            :, None
        ]
        advance = partial(_runge_kutta, self._bind(weights, context), h)
        segment = max(1, int(_STORED / (self._stored_per_step * x.shape[1])))
        if segment >= steps or not torch.is_grad_enabled():
            return advance(times, x)
        for first in range(0, steps, segment):
            piece = times[2 * first : 2 * (first + segment) + 1]
            x = checkpoint(advance, piece, x, use_reentrant=False, preserve_rng_state=False)
        return x


def _runge_kutta(field: Field, h: float, half_steps: Tensor, x: Tensor) -> Tensor:
    times = half_steps.unbind()
    for start, middle, end in zip(times[::2], times[1::2], times[2::2], strict=False):
        k1 = field(start, x)
        k2 = field(middle, torch.add(x, k1, alpha=h / 2))
        k3 = field(middle, torch.add(x, k2, alpha=h / 2))
        k4 = field(end, torch.add(x, k3, alpha=h))
        x = torch.add(x, torch.add(k1 + k4, k2 + k3, alpha=2), alpha=h / 6)
    return x
