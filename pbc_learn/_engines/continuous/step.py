"""The sums of one step, and the choice of its length, for each trajectory of a batch."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import dopri
from ..dopri import ERROR, STAGES


class Control:
    """The step sizes of the trajectories that are under way."""

    def __init__(self, like: Tensor, horizon: float, steps: int) -> None:
        self.h = torch.full_like(like, horizon / steps)
        self._most = torch.full_like(like, dopri.MOST_FACTOR)
        self._shortest = dopri.SHORTEST * torch.finfo(like.dtype).eps * horizon

    def judge(self, h: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """Return which accept a step of length h and which have failed, and choose the next."""
        least, defined = self.h <= self._shortest, ratio < torch.inf
        accepted = (ratio <= 1) | (least & defined)
        factor = dopri.SAFETY * torch.where(defined, ratio, torch.inf) ** (-1 / 5)
        proposal = h * factor.minimum(self._most).clamp(min=dopri.LEAST_FACTOR)
        # A step that was cut short to meet an end says little about the next.
        proposal = torch.where((h < self.h) & (factor > 1), proposal.maximum(self.h), proposal)
        self.h = proposal.clamp(min=self._shortest)
        self._most = 1 + (dopri.MOST_FACTOR - 1) * accepted.to(h.dtype)
        return accepted, least & ~defined

    def keep(self, going: Tensor) -> None:
        """Forget the other trajectories."""
        self.h, self._most = self.h[going], self._most[going]


def combine(weights: Sequence[float], rates: Sequence[Tensor]) -> Tensor:
    """Return the weighted sum of the first rates."""
    total = weights[0] * rates[0]
    for weight, rate in zip(weights[1:], rates[1:], strict=False):
        total.add_(rate, alpha=weight)
    return total


def relative_error(
    h: Tensor, y: Tensor, new: Tensor, rates: Sequence[Tensor], unit: Tensor
) -> Tensor:
    """Return each trajectory's largest relative error, or NaN if its step is not finite."""
    error = (h * combine(ERROR, rates)).abs() / (unit + y.abs().maximum(new.abs()))
    return (error + 0 * new).amax(0)


def quartic(h: Tensor, x: Tensor, rates: Sequence[Tensor]) -> Tensor:
    """Return the coefficients of the state within a step, in the form that `Pair.at` evaluates."""
    change = h * combine(STAGES[-1], rates)
    bend = h * rates[0] - change
    highest = h * combine(dopri.DENSE, rates)
    return torch.stack([x, change, bend, change - h * rates[-1] - bend, highest])
