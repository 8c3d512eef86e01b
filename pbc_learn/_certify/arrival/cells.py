"""Carries cells of the unit cube into the goal, the largest first, and halves those that fail."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import Interval

from ..compiled.function import AffineFunction
from .inside import halves
from .native import Flow, Outcome, Run

#: The steps of the whole cube may add this error; those of a smaller cell less, by its mean side.
_TOLERANCE, _LEAST_TOLERANCE = 3e-3, 1e-7
_NARROWEST = 2.0**-40
_BATCH = 64
#: The tube has so many bins up to the time that samples take, and this many in all.
_BINS_PER_ARRIVAL, _BINS = 100, 500
#: A cell that fails after a multiple of so many halvings is suspect, if its centre fails too.
_SUSPECT_DEPTH = 8
#: While less than this share of the recent runs arrive, only one cell in so many is tried. The
#: others are halved untried, but no more than so often in a row.
_LEAST_LUCK, _RECENT, _TRIED, _MOST_SKIPS = 0.3, 16, 8, 2


class Cell(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    depth: int = 0  # its volume is 2 to the minus this
    advice: np.ndarray | None = None  # what halving each side would gain, as an earlier run saw it
    skips: int = 0  # the halvings since that run
    goal: AffineFunction | None = None  # its own, in place of the flow's


class Cells:
    """A partition of the cube into cells that are proved to arrive, and cells that are open.

    It starts as the given ``parts``, or else as the whole cube.
    """

    def __init__(
        self, flow: Flow, workers: Executor, typical_time: float, parts: Sequence[Cell] = ()
    ) -> None:
        self.flow, self.workers, sides = flow, workers, flow.start.inputs
        self.proved: list[Cell] = []
        self._waiting = deque(parts or [Cell(np.zeros(sides), np.ones(sides))])
        self._given_up: list[Cell] = []
        self._volume, self._luck = Fraction(0), 1.0
        self.steps = 0  # of all runs so far
        self.time = 0.0  # by which every proved cell is in the goal
        self._bin_width = (typical_time or flow.patience) / _BINS_PER_ARRIVAL
        self._low = np.full((_BINS, flow.field.inputs), np.inf)
        self._high = -self._low

    @property
    def open(self) -> list[Cell]:
        return [*self._waiting, *self._given_up]

    @property
    def exhausted(self) -> bool:
        """Whether nothing is left to try."""
        return not self._waiting

    @property
    def share(self) -> float:
        """A lower bound on the volume that is proved."""
        share = float(self._volume)
        return share if share <= self._volume else float(np.nextafter(share, 0))

    @property
    def tube(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, and the corners of a box around the proved cells that are on their way then."""
        count = int(np.isfinite(self._low[:, 0]).sum())
        return self._bin_width * np.arange(count), self._low[:count], self._high[:count]

    def advance(self, deadline: float, suspect: Callable[[np.ndarray], None]) -> None:
        """Work on one batch of cells. ``suspect`` is told of a start that is worth a look."""
        batch = [self._waiting.popleft() for _ in range(min(_BATCH, len(self._waiting)))]
        unlucky = self._luck < _LEAST_LUCK and len(batch) == _BATCH
        advised = (cell.advice is not None and cell.skips < _MOST_SKIPS for cell in batch)
        skips = [unlucky and bool(i % _TRIED) and may for i, may in enumerate(advised)]
        runs = self.workers.map(lambda cell, skip: self._carry(cell, deadline, skip), batch, skips)
        deep = None
        for cell, skip, run in zip(batch, skips, runs, strict=True):
            if run is None or run.outcome == Outcome.INTERRUPTED:
                self._waiting.append(cell)
                continue
            if run.steps:
                self.steps += run.steps
                self._luck += ((run.outcome == Outcome.ARRIVED) - self._luck) / _RECENT
            if run.outcome == Outcome.ARRIVED:
                self._accept(cell, run)
            elif skip:
                self._halve(cell._replace(skips=cell.skips + 1))
            else:
                self._halve(cell._replace(advice=run.advice, skips=0))
                deep = cell if cell.depth and not cell.depth % _SUSPECT_DEPTH else deep
        if deep is not None:
            suspect((deep.low + deep.high) / 2)

    def steps_needed(self, point: np.ndarray, deadline: float) -> float | None:
        """Return the steps of the whole cube, if it were all as hard as around one point."""
        cell = Cell(np.zeros(len(point)), np.ones(len(point)))
        while (run := self._carry(cell, deadline, False)) and run.outcome != Outcome.INTERRUPTED:
            if run.outcome == Outcome.ARRIVED:
                return run.steps * 2.0**cell.depth
            if not (parts := _halved(cell._replace(advice=run.advice))):
                break
            cell = parts[not (point <= parts[0].high).all()]
        return None

    def _carry(self, cell: Cell, deadline: float, skip: bool) -> Run | None:
        """Follow a cell, or for one that is skipped only look whether it is in the goal."""
        if (seconds := deadline - time.monotonic()) <= 0:
            return None
        side = 2 ** (-cell.depth / max(len(cell.low), 1))
        tolerance = max(_TOLERANCE * side, _LEAST_TOLERANCE) if len(cell.low) else _LEAST_TOLERANCE
        flow = replace(self.flow, goal=cell.goal or self.flow.goal)
        flow = replace(flow, until=0.0) if skip else flow
        return flow.carry(cell.low, cell.high, tolerance, seconds, _BINS, self._bin_width)

    def _accept(self, cell: Cell, run: Run) -> None:
        self.proved.append(cell)
        self._volume += Fraction(1, 2**cell.depth)
        self.time, count = max(self.time, run.time), len(run.tube)
        np.minimum(self._low[:count], run.tube[:, 0], out=self._low[:count])
        np.maximum(self._high[:count], run.tube[:, 1], out=self._high[:count])

    def _halve(self, cell: Cell) -> None:
        if parts := _halved(cell):
            self._waiting += parts
        else:
            self._given_up.append(cell)


def _halved(cell: Cell) -> list[Cell]:
    """Return the halves of a cell that has advice, or nothing if it is too narrow."""
    widths = cell.high - cell.low
    if not len(widths) or widths.min() <= _NARROWEST:
        return []
    assert cell.advice is not None
    parts = halves(Interval(cell.low[None], cell.high[None]), cell.advice[None])
    advice = cell.advice * (parts.high[0] - parts.low[0]) / widths
    ends = zip(parts.low, parts.high, strict=True)
    return [Cell(low, high, cell.depth + 1, advice, cell.skips, cell.goal) for low, high in ends]
