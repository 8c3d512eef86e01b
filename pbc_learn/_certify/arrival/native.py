"""Calls the C sources of this folder. They free the interpreter's lock, so threads share work."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping, Sequence
from ctypes import POINTER, byref, c_double, c_int, c_void_p
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import AffineTape, Interval, Node, affine_source

from ..._engines.native.compiler import load_library

#: As in zonotope.c. It counts the states, the set points and the time.
MOST_STATES = 64
_ORDER = 4  # generators for errors, per state: more make a step slower than they make it tight


@cache
def library() -> ctypes.CDLL:
    """Return the compiled sources, or raise `NativeUnavailable`."""
    parts = (files(__package__) / name for name in ("zonotope.c", "step.c", "carry.c", "bounds.c"))
    return load_library("\n".join([affine_source(), *(part.read_text("utf-8") for part in parts)]))


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Tape(ctypes.Structure):
    _fields_ = (
        *_fields(c_int, "inputs length outputs"),
        *_fields(c_void_p, "code arguments weights results"),
    )


class _Zonotope(ctypes.Structure):
    _fields_ = (*_fields(c_int, "n count round stride"), *_fields(c_void_p, "centre G"))


class _Job(ctypes.Structure):
    _fields_ = (
        *_fields(POINTER(_Tape), "start field goal guards"),
        *_fields(c_int, "domain order persist bins"),
        *_fields(c_double, "bin_width tolerance widest until patience seconds"),
    )


class _Result(ctypes.Structure):
    _fields_ = (
        *_fields(c_int, "outcome guard steps bins generators"),
        ("time", c_double),
        *_fields(c_void_p, "advice tube set"),
    )


def _address(array: np.ndarray) -> c_void_p:
    return c_void_p(array.ctypes.data)


class Linearisation(NamedTuple):
    """On a set, a function lies in ``range``, and in value + slopes (x − centre) ± rest."""

    range: Interval
    value: np.ndarray
    slopes: np.ndarray
    rest: np.ndarray


class AffineFunction:
    """Outputs that are bounded in affine arithmetic. NaN means that one may be undefined."""

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], weights: Mapping[str, np.ndarray]
    ) -> None:
        if len(inputs) > MOST_STATES:
            raise DesignError(f"at most {MOST_STATES - 1} states and set points can be followed")
        self.inputs, self.outputs = len(inputs), len(outputs)
        self._tape = tape = AffineTape(inputs, outputs, weights)
        arrays = (tape.code, tape.arguments, tape.weights, tape.results)
        self.pointer = ctypes.pointer(
            _Tape(self.inputs, len(tape.code), self.outputs, *map(_address, arrays))
        )

    def on(self, boxes: Interval) -> Interval:
        """Bound the outputs on each row of boxes."""
        given = np.ascontiguousarray(np.hstack([boxes.low, boxes.high]), dtype=float)
        assert given.shape[1] == 2 * self.inputs
        bounds = np.empty((len(given), 2, self.outputs))
        if not library().pbc_on_boxes(self.pointer, len(given), _address(given), _address(bounds)):
            raise MemoryError
        return Interval(bounds[:, 0], bounds[:, 1])

    def around(self, centre: np.ndarray, G: np.ndarray, ball: int = 0) -> Linearisation:
        """Linearise on centre + G ε, where |ε[:ball]| ≤ 1 and the other entries are in [−1, 1]."""
        centre, G = (np.ascontiguousarray(array, dtype=float) for array in (centre, G))
        assert len(centre) == len(G) == self.inputs
        given = _Zonotope(self.inputs, G.shape[1], ball, G.shape[1], _address(centre), _address(G))
        forms = np.empty((self.outputs, 4 + self.inputs))
        if not library().pbc_on_zonotope(self.pointer, byref(given), _address(forms)):
            raise MemoryError
        low, high, value, rest = forms[:, :4].T
        return Linearisation(Interval(low, high), value, forms[:, 4:], rest)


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


@dataclass(frozen=True)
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
    """

    start: AffineFunction
    field: AffineFunction
    goal: AffineFunction
    guards: AffineFunction
    domain: int
    until: float
    patience: float
    widest: float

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
        job = _Job(
            *tapes, *counts, bin_width, tolerance, self.widest, self.until, self.patience, seconds
        )
        advice, tube = np.zeros(sides), np.empty((bins, 2, n))
        last = np.empty(n * (1 + sides + (_ORDER + 1) * n))
        result = _Result(advice=_address(advice), tube=_address(tube), set=_address(last))
        library().pbc_carry(byref(job), _address(low), _address(high), byref(result))
        if result.outcome == Outcome.NO_MEMORY:
            raise MemoryError
        rows = last[: n * (1 + result.generators)].reshape(n, -1)
        ending = (Outcome(result.outcome), result.time, result.guard, result.steps)
        return Run(*ending, advice, tube[: result.bins], rows[:, 0], rows[:, 1:])
