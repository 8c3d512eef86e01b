"""Functions that are bounded in affine arithmetic, on boxes and on zonotopes."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping, Sequence
from ctypes import byref, c_int, c_void_p
from typing import NamedTuple

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import ROUNDED_UP, AffineTape, Interval, Node

from .library import address, fields, library

#: As in zonotope.c. It counts the states, the set points and the time.
MOST_STATES = 64
_MOST_SYMBOLS = 96  # as in forms.c


class Tape(ctypes.Structure):
    """As in forms.c."""

    _fields_ = (
        *fields(c_int, "inputs length outputs"),
        *fields(c_void_p, "code arguments weights results"),
    )


class _Zonotope(ctypes.Structure):
    _fields_ = (*fields(c_int, "n count round stride"), *fields(c_void_p, "centre G"))


class Linearisation(NamedTuple):
    """On a set, a function lies in ``range``, and in value + slopes (x − centre) + noise η ± error.

    The outputs share the symbols η, each in [−1, 1].
    """

    range: Interval
    value: np.ndarray
    slopes: np.ndarray
    noise: np.ndarray
    error: np.ndarray

    @property
    def rest(self) -> np.ndarray:
        """A bound on the noise and the error together."""
        return np.asarray((np.abs(self.noise).sum(axis=1) + self.error) * ROUNDED_UP)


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
            Tape(self.inputs, len(tape.code), self.outputs, *map(address, arrays))
        )

    def on(self, boxes: Interval) -> Interval:
        """Bound the outputs on each row of boxes."""
        given = np.ascontiguousarray(np.hstack([boxes.low, boxes.high]), dtype=float)
        assert given.shape[1] == 2 * self.inputs
        bounds = np.empty((len(given), 2, self.outputs))
        if not library("bounds").pbc_on_boxes(
            self.pointer, len(given), address(given), address(bounds)
        ):
            raise MemoryError
        return Interval(bounds[:, 0], bounds[:, 1])

    def around(self, centre: np.ndarray, G: np.ndarray, ball: int = 0) -> Linearisation:
        """Linearise on centre + G ε, where |ε[:ball]| ≤ 1 and the other entries are in [−1, 1]."""
        centre, G = (np.ascontiguousarray(array, dtype=float) for array in (centre, G))
        assert len(centre) == len(G) == self.inputs
        given = _Zonotope(self.inputs, G.shape[1], ball, G.shape[1], address(centre), address(G))
        forms = np.empty((self.outputs, 4 + self.inputs + _MOST_SYMBOLS))
        if not library("bounds").pbc_on_zonotope(self.pointer, byref(given), address(forms)):
            raise MemoryError
        low, high, value, error = forms[:, :4].T
        slopes, noise = forms[:, 4:-_MOST_SYMBOLS], forms[:, -_MOST_SYMBOLS:]
        return Linearisation(Interval(low, high), value, slopes, noise, error)
