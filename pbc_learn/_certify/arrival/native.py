"""The validated integration of carry.c, and how its runs end."""

from __future__ import annotations

import ctypes
import dataclasses
from ctypes import POINTER, byref, c_double, c_int, c_void_p
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..compiled.function import AffineFunction, Tape
from ..compiled.library import address, fields, library

_ORDER = 4  # generators for errors, per state: more make a step slower than they make it tight


class _Job(ctypes.Structure):
    _fields_ = (
        *fields(POINTER(Tape), "start field goal guards"),
        ("stop", POINTER(c_int)),
        *fields(c_int, "domain order persist bins"),
        *fields(c_double, "bin_width tolerance widest until patience seconds"),
    )


class _Result(ctypes.Structure):
    _fields_ = (
        *fields(c_int, "outcome guard steps bins generators"),
        ("time", c_double),
        *fields(c_void_p, "advice tube set"),
    )


class Outcome(IntEnum):
    """How a run ends. carry.c says what each proves."""

    ARRIVED = 0
    BROKEN = 1  # every motion breaks a limit
    UNSURE = 2  # some motion may break a limit, or leave the domain
    LATE = 3  # the time allowed for the motion is over
    WIDE = 4
    STALLED = 5  # no step can be enclosed
    INTERRUPTED = 6
    NO_MEMORY = 7


class Run(NamedTuple):
    """The end of a validated run from a cell."""

    outcome: Outcome
    time: float
    guard: int
    steps: int
    advice: np.ndarray  # for each side of the cell, what halving it would gain
    tube: np.ndarray  # (bins, 2, states): a box around the motions, for each bin of time
    centre: np.ndarray
    generators: np.ndarray


@dataclasses.dataclass(frozen=True)
class Flow:
    """An autonomous system whose states are scaled to sizes near 1, with its starts and its goal.

    Attributes
    ----------
    start : AffineFunction
        From a cell's coordinates to the state.
    field : AffineFunction
    goal, guards : AffineFunction
        All outputs of the first are negative in the goal, and those of the second on the way.
    domain : int
        So many guards come first, and say where the field holds. The others are limits.
    until : float
        The time for which a motion is followed at most.
    patience : float
        A cell is given up once its centre has been in the goal for this long, and for twice as
        long as it took to get there.
    widest : float
        So is a cell whose radius grows to this.
    stop : c_int
        Set it to interrupt the runs of all threads.
    """

    start: AffineFunction
    field: AffineFunction
    goal: AffineFunction
    guards: AffineFunction
    domain: int
    until: float
    patience: float
    widest: float
    stop: c_int = dataclasses.field(default_factory=c_int)

    def carry(
        self,
        low: np.ndarray,
        high: np.ndarray,
        tolerance: float,
        seconds: float,
        bins: int = 0,
        bin_width: float = 1.0,
    ) -> Run:
        """Follow a cell. The steps add errors of about ``tolerance`` times the distance moved.

        A single point is followed on where a limit is in doubt, since it may yet refute it.
        """
        n, sides = self.field.inputs, self.start.inputs
        low, high = (np.ascontiguousarray(end, dtype=float) for end in (low, high))
        assert low.shape == high.shape == (sides,) and self.start.outputs == self.field.outputs == n
        tapes = (part.pointer for part in (self.start, self.field, self.goal, self.guards))
        counts = (self.domain, _ORDER, bool((low == high).all()), bins)
        ends = (self.widest, self.until, self.patience, seconds)
        job = _Job(*tapes, ctypes.pointer(self.stop), *counts, bin_width, tolerance, *ends)
        advice, tube = np.zeros(sides), np.empty((bins, 2, n))
        last = np.empty(n * (1 + sides + (_ORDER + 1) * n))
        result = _Result(advice=address(advice), tube=address(tube), set=address(last))
        library("motions").pbc_carry(byref(job), address(low), address(high), byref(result))
        if result.outcome == Outcome.NO_MEMORY:
            raise MemoryError
        rows = last[: n * (1 + result.generators)].reshape(n, -1)
        ending = (Outcome(result.outcome), result.time, result.guard, result.steps)
        return Run(*ending, advice, tube[: result.bins], rows[:, 0], rows[:, 1:])
