"""RK4 and its exact discrete adjoint, as one node of autograd's graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .field import BoundField, Pullback, Tape

Time = TypeVar("Time")


def advance(
    field: Callable[[Time, Tensor], Tensor], h: float, half_steps: Sequence[Time], x: Tensor
) -> Tensor:
    """Take steps of length h. ``half_steps`` holds the times of their ends and their middles."""
    for start, middle, end in zip(
        half_steps[::2], half_steps[1::2], half_steps[2::2], strict=False
    ):
        k1 = field(start, x)
        k2 = field(middle, torch.add(x, k1, alpha=h / 2))
        k3 = field(middle, torch.add(x, k2, alpha=h / 2))
        k4 = field(end, torch.add(x, k3, alpha=h))
        x = torch.add(x, torch.add(k1 + k4, k2 + k3, alpha=2), alpha=h / 6)
    return x


def _retreat(pull: Pullback, h: float, tapes: list[Tape], x_bar: Tensor) -> Tensor:
    """Take the adjoint back over the steps that left these tapes, and use the tapes up."""
    while tapes:
        outer, inner = x_bar * (h / 6), x_bar * (h / 3)
        b4 = pull(tapes.pop(), outer)
        b3 = pull(tapes.pop(), torch.add(inner, b4, alpha=h))
        b2 = pull(tapes.pop(), torch.add(inner, b3, alpha=h / 2))
        b1 = pull(tapes.pop(), torch.add(outer, b2, alpha=h / 2))
        x_bar = x_bar + ((b1 + b2) + (b3 + b4))
    return x_bar


def _run(field: BoundField, h: float, times: Tensor, x: Tensor, tapes: list[Tape] | None) -> Tensor:
    def rate(clock: Sequence[Tensor], state: Tensor) -> Tensor:
        value, tape = field(clock, state)
        if tapes is not None:
            tapes.append(tape)
        return value

    return advance(rate, h, field.clocks(times), x)


def solve(field: BoundField, h: float, segments: Sequence[Tensor], x: Tensor) -> Tensor:
    """Return the final state. Only one segment of times has its tapes in memory at once."""
    wanted = torch.is_grad_enabled() and any(p.requires_grad for p in (x, *field.parameters))
    return _Rollout.apply(field, h, segments, wanted, x, *field.parameters)


class _Rollout(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        field: BoundField,
        h: float,
        segments: Sequence[Tensor],
        wanted: bool,
        x: Tensor,
        *parameters: Tensor,
    ) -> Tensor:
        ctx.field, ctx.h, ctx.checkpoints, ctx.tapes = field, h, [], []
        with torch.inference_mode():
            for times in segments:
                ctx.checkpoints.append((times, x))
                x = _run(
                    field, h, times, x, ctx.tapes if wanted and times is segments[-1] else None
                )
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, x_bar: Tensor) -> tuple[Tensor | None, ...]:
        with torch.inference_mode():
            pull = Pullback(ctx.field)
            for times, x in reversed(ctx.checkpoints):
                if not ctx.tapes:
                    _run(ctx.field, ctx.h, times, x, ctx.tapes)
                x_bar = _retreat(pull, ctx.h, ctx.tapes, x_bar)
        return None, None, None, None, x_bar.clone(), *pull.gradients()
