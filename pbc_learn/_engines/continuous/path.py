"""The stored forward solution of a batch, in which each trajectory has its own steps."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor


class Steps(NamedTuple):
    """Steps along the last axis. ``before`` is the index of the step before each, or else -1."""

    before: Tensor
    t: Tensor
    h: Tensor
    quartic: Tensor


class Path:
    """The accepted steps of all trajectories. ``last`` is the index of each one's latest."""

    def __init__(self, batch: int, device: torch.device) -> None:
        self.last = torch.full((batch,), -1, device=device)
        self._parts: list[Steps] = []
        self._count = 0

    def add(self, samples: Tensor, t: Tensor, h: Tensor, quartic: Tensor) -> None:
        """Give each of these trajectories a further step."""
        self._parts.append(Steps(self.last[samples], t, h, quartic))
        self.last[samples] = self._count + torch.arange(len(samples), device=samples.device)
        self._count += len(samples)

    def pair(self, index: Tensor) -> Pair:
        """Return some steps of the finished path, each with the one before it."""
        later = Steps(*(column[..., index] for column in self._steps))
        return Pair(Steps(*(column[..., later.before] for column in self._steps)), later)

    @cached_property
    def _steps(self) -> Steps:
        parts, self._parts = self._parts, []
        return Steps(*(torch.cat(column, -1) for column in zip(*parts, strict=True)))


class Pair:
    """Two steps in a row. Where only one is left, the earlier has no length."""

    def __init__(self, earlier: Steps, later: Steps) -> None:
        alone = later.before < 0
        self._earlier, self._later = earlier._replace(h=earlier.h.masked_fill(alone, 0)), later
        self.before = earlier.before.masked_fill(alone, -1)
        self.length = self._earlier.h + later.h

    def at(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """Return the time and the state at a share of the length."""
        offset = share * self.length
        early = offset < self._earlier.h
        both = zip(self._earlier[1:], self._later[1:], strict=True)
        t, h, p = (torch.where(early, *choices) for choices in both)
        a = torch.where(early, offset, offset - self._earlier.h) / h
        return t + a * h, p[0] + a * (p[1] + (1 - a) * (p[2] + a * (p[3] + (1 - a) * p[4])))
