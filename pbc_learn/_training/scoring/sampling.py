"""Starts, targets and uncertain parameters, drawn evenly and reproducibly."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch

from ..._closed_loop.starts import Box
from ..._controller.lowered_task import LoweredTask

#: Every corner of a box with up to nine ranges is tried; of a larger box, so many at random.
_CORNERS, _ON_FACES = 512, 128


@dataclass(frozen=True)
class Sample:
    """One row per trajectory."""

    starts: np.ndarray
    targets: np.ndarray
    parameters: np.ndarray  # the uncertain ones

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: object) -> Sample:
        return Sample(self.starts[rows], self.targets[rows], self.parameters[rows])  # type: ignore[call-overload]

    def __add__(self, other: Sample | None) -> Sample:
        if other is None:
            return self
        return Sample.from_table(np.vstack([self.table(), other.table()]), self.starts.shape[1])

    @property
    def conditions(self) -> np.ndarray:
        """What the closed loop depends on beside its state."""
        return np.hstack([self.targets, self.parameters])

    def table(self) -> np.ndarray:
        """Return all three side by side."""
        return np.hstack([self.starts, self.conditions])

    @classmethod
    def from_table(cls, table: np.ndarray, states: int) -> Sample:
        return cls(table[:, :states], table[:, states : 2 * states], table[:, 2 * states :])


@cache
def _sobol(count: int, dimension: int) -> np.ndarray:
    engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
    return engine.draw(count, dtype=torch.float64).numpy()


class Sampler:
    """Each draw is a Sobol set under a random shift that the seed, a purpose and an index fix.

    No state passes from one draw to the next, so a resumed run sees the same batches.
    """

    def __init__(self, base: LoweredTask, seed: int) -> None:
        self.seed, self.states = seed, len(base.x)
        self.starts = base.starts
        boxes = (base.starts.named, base.targets, Box.of(base.task.uncertain))
        self.box = Box(
            *(np.concatenate([getattr(b, end) for b in boxes]) for end in ("low", "high"))
        )
        self.domain = Box.of(base.system.domain)
        self._varying = np.flatnonzero(self.box.low < self.box.high)
        values = {symbol.name: value for symbol, value in base.system.values.items()}
        self._nominal = np.array([float(values[name]) for name in base.task.uncertain])

    def random(self, purpose: str, index: int = 0) -> np.random.Generator:
        """Return the generator of a draw."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode()), index])

    def draw(self, count: int, random: np.random.Generator) -> Sample:
        """Return samples of the task's distribution."""
        unit = np.zeros((count, len(self.box.low)))
        if size := len(self._varying):
            unit[:, self._varying] = (_sobol(count, size) + random.random(size)) % 1
        return self._at(unit)

    def extremes(self, count: int, random: np.random.Generator) -> Sample:
        """Return samples on the corners, edges and faces of the task's box."""
        unit = np.clip(random.uniform(-1, 2, (count, len(self.box.low))), 0, 1)
        return self._at(unit)

    def outermost(self, random: np.random.Generator) -> Sample:
        """Return the corners of the task's box, and some samples on its edges and faces."""
        size = len(self._varying)
        if 2**size <= _CORNERS:
            ends = np.arange(2**size)[:, None] >> np.arange(size) & 1
        else:
            ends = random.integers(2, size=(_CORNERS, size))
        unit = np.zeros((len(ends), len(self.box.low)))
        unit[:, self._varying] = ends
        return self._at(unit) + self.extremes(_ON_FACES, random)

    def _at(self, unit: np.ndarray) -> Sample:
        sample = Sample.from_table(self.box.at(unit), self.states)
        return replace(sample, starts=self.starts.at(unit[:, : self.states]))

    def nominal(self, sample: Sample) -> Sample:
        """Return the sample with the model's own parameter values."""
        return Sample(sample.starts, sample.targets, np.tile(self._nominal, (len(sample), 1)))

    def probes(
        self, targets: np.ndarray, sizes: np.ndarray, each: int, random: np.random.Generator
    ) -> np.ndarray:
        """Return (batch, each, n) states, from near the targets to far past the starts."""
        radius = np.exp(random.uniform(np.log(0.1), np.log(4), (len(targets), each, 1)))
        offsets = radius * sizes * random.uniform(-1, 1, (len(targets), each, self.states))
        return self.inside(targets[:, None] + offsets, targets[:, None])

    def inside(self, x: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Move states that lie outside the domain to just inside it."""
        low, high = (0.999 * (end - targets) for end in (self.domain.low, self.domain.high))
        return targets + np.clip(x - targets, low, high)
