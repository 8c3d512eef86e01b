"""Solves for the state forwards, and for its adjoint backwards."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..dopri import NODES, STAGES, STATE_SHARE, most_attempts
from ..torch_engine import Field
from .path import Path
from .step import Control, combine, quartic, relative_error


@dataclass(frozen=True)
class Solver:
    """Trajectories leave the batch as they arrive, so the field is bound anew for those left."""

    bind: Callable[[Tensor, Tensor], Field]
    context: Tensor
    sizes: Tensor
    horizon: float
    steps: int
    tolerance: float

    def forwards(self, weights: Tensor, x: Tensor, keep: bool) -> tuple[Tensor, Path]:
        """Return the final states, which are NaN where they diverge, and the path if it is kept."""
        final, path = torch.full_like(x, torch.nan), Path(x.shape[1], x.device)
        samples, t = torch.arange(x.shape[1], device=x.device), torch.zeros_like(x[0])
        control, field = Control(t, self.horizon, self.steps), self.bind(weights, self.context)
        rate = field(t, x)
        for _ in range(most_attempts(self.steps, self.tolerance)):
            last = t + control.h >= self.horizon
            end = torch.where(last, self.horizon, t + control.h)
            h, rates = end - t, [rate]
            for node, row in zip(NODES, STAGES, strict=True):
                new = torch.addcmul(x, h, combine(row, rates))
                rates.append(field(torch.add(t, h, alpha=node), new))
            error = relative_error(h, x, new, rates, self.sizes)
            accepted, failed = control.judge(h, error / (STATE_SHARE * self.tolerance))
            if keep:
                path.add(*(a[..., accepted] for a in (samples, t, h, quartic(h, x, rates))))
            t, x = torch.where(accepted, end, t), torch.where(accepted, new, x)
            rate = torch.where(accepted, rates[-1], rate)

            arrived = accepted & last
            if not (going := ~(arrived | failed)).all():
                final[:, samples[arrived]] = x[:, arrived]
                samples, t, x, rate = (a[..., going] for a in (samples, t, x, rate))
                if not len(samples):
                    break
                control.keep(going)
                field = self.bind(weights, self.context[:, samples])
        return final, path

    def backwards(self, weights: Tensor, path: Path, x_bar: Tensor) -> Tensor:
        """Return the gradient, from the adjoint of the final states. It is NaN if that fails."""
        weights, gradient = weights.detach().requires_grad_(), torch.zeros_like(weights)
        context, piece = self.context, path.last
        share = torch.ones_like(x_bar[0])  # of the pair of forward steps, that is still to go
        control = Control(share, self.horizon, self.steps)
        if (piece < 0).any() or not x_bar.isfinite().all():
            return gradient + torch.nan
        for _ in range(2 * most_attempts(self.steps, self.tolerance)):
            pair = path.pair(piece)
            length = pair.length
            last = control.h >= share * length
            # Two halves serve better than a full step and a scrap.
            part = torch.where(last, share, (control.h / length).minimum(share / 2))
            h = part * length
            times, states = zip(
                *(pair.at(share - node * part) for node in (0, *NODES[:-1])), strict=True
            )
            with torch.enable_grad():
                field = self.bind(weights, context)
                values = [field(t, x.requires_grad_()) for t, x in zip(times, states, strict=True)]
            bars, rates = [x_bar], [_pull_back(values[:1], states[0], [x_bar])]
            for row, k in zip(STAGES, (1, 2, 3, 4, 5, 5), strict=True):  # the last two share a time
                bars.append(torch.addcmul(x_bar, h, combine(row, rates)))
                rates.append(_pull_back([values[k]], states[k], bars[-1:]))
            error = relative_error(h, x_bar, bars[-1], rates, 1 / self.sizes)
            accepted, failed = control.judge(h, error / self.tolerance)
            if failed.any():
                break
            seeds = {
                k: torch.where(accepted, b * h * bars[k], 0) for k, b in enumerate(STAGES[-1]) if b
            }
            gradient += _pull_back([values[k] for k in seeds], weights, list(seeds.values()))

            x_bar = torch.where(accepted, bars[-1], x_bar)
            share = torch.where(accepted, torch.where(last, 1, share - part), share)
            piece = torch.where(accepted & last, pair.before, piece)
            if not (going := piece >= 0).all():
                context, piece, share, x_bar = (
                    a[..., going] for a in (context, piece, share, x_bar)
                )
                if not len(piece):
                    return gradient
                control.keep(going)
        return gradient + torch.nan


def _pull_back(outputs: Sequence[Tensor], source: Tensor, seeds: Sequence[Tensor]) -> Tensor:
    if not outputs[0].requires_grad:
        return torch.zeros_like(source)
    return torch.autograd.grad(outputs, source, seeds, retain_graph=True, materialize_grads=True)[0]
