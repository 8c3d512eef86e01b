"""H_d falls on a shell around a ball that is proved already, by branch and bound in shell.c.

The shell is cleared layer by layer, each on a grid of boxes that the cores share. The boxes are in
y, where z = Q y for a Q that is orthogonal up to rounding. Any Q is valid. One that lets some
states depend on few sides needs fewer cells, so several are tried on a few small boxes first.
"""

from __future__ import annotations

import ctypes
import itertools
import time
from concurrent.futures import Executor
from ctypes import POINTER, byref, c_double, c_int, c_void_p
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import ROUNDED_UP, dot, substitute, variables

from ..bounds.branch_and_bound import TOLERANCE
from ..compiled.function import AffineFunction, Tape
from ..compiled.library import address, fields, library
from ..compiled.multiples import with_shared_products
from .ellipsoid import Ellipsoid

_HURRIED, _NO_MEMORY = 1, 2
_GRID = 256  # boxes at least
#: A layer is given up once the boxes of this share of its time show that it will not be finished.
_GLIMPSE, _DOUBT = 0.1, 1.5
#: The trial of the frames: their number, the boxes, their radius as a share of the shell's.
_FRAMES, _TRIALS, _TRIAL_RADIUS, _TRIAL_SECONDS = 6, 24, 1 / 8, 0.05
_ORTHOGONAL = 2.0**-36  # in each entry of QᵀQ; `ROUNDED_UP` covers that for up to 32 states


class _Shell(ctypes.Structure):
    _fields_ = (
        ("tape", POINTER(Tape)),
        ("states", c_int),
        *fields(c_double, "inner outer seconds retreat"),
        *fields(c_void_p, "unit point"),
        ("cells", c_double),
    )


class _Frame(NamedTuple):
    Q: np.ndarray
    terms: AffineFunction  # ∇H_d and x', of y and the set points


class Layer(NamedTuple):
    """H_d falls up to ``radius``. An obstacle is a point of z and the set points just beyond."""

    radius: float
    obstacle: np.ndarray | None = None


class Shell:
    """Clears layers of one ellipsoid. ``aim`` is about the radius that the last will have."""

    def __init__(self, ellipsoid: Ellipsoid, workers: Executor, inner: float, aim: float) -> None:
        self.ellipsoid, self.workers, self.size = ellipsoid, workers, len(ellipsoid.T)
        self._ranges, self._random = ellipsoid.field.coordinates.ranges, np.random.default_rng(0)
        self._rate = with_shared_products(ellipsoid.field.clipped_rate)
        forward = tuple(range(self.size))
        orders = [forward[::-1], forward]
        orders += (tuple(self._random.permutation(self.size)) for _ in range(_FRAMES - 3))
        turns = (np.linalg.qr(ellipsoid.T[list(order)].T)[0] for order in dict.fromkeys(orders))
        identity = np.eye(self.size)
        turns = (Q for Q in turns if (np.abs(Q.T @ Q - identity) < _ORTHOGONAL).all())
        self._frame = self._quickest([self._turned(Q) for Q in (identity, *turns)], inner, aim)

    def clear(self, inner: float, outer: float, deadline: float) -> Layer | None:
        """Prove as much of a layer as holds, or return None if the time is too short for it."""
        start, boxes, done = time.monotonic(), self._grid(outer), itertools.count(1)
        found, late = [Layer(outer / ROUNDED_UP)], False

        def work(box: np.ndarray) -> None:
            nonlocal late
            if late:
                return
            reached = min(layer.radius for layer in found) * ROUNDED_UP
            layer, _ = self._sweep(self._frame, box, inner, reached, deadline)
            if layer is not None and layer.obstacle is not None:
                found.append(layer)
            used = (time.monotonic() - start) / (deadline - start)
            if layer is None or used > max(_GLIMPSE, _DOUBT * next(done) / len(boxes)):
                late = True

        if start >= deadline:
            return None
        list(self.workers.map(work, boxes))
        return None if late else min(found, key=lambda layer: layer.radius)

    def _turned(self, Q: np.ndarray) -> _Frame:
        field, y = self.ellipsoid.field, variables("y", self.size)
        z = [dot(y, row) for row in Q.tolist()]
        rows = zip(field.x, field.coordinates.target, self.ellipsoid.T.tolist(), strict=True)
        states = {x: target + dot(z, row) for x, target, row in rows}
        terms = substitute([*field.slope, *self._rate], states)
        return _Frame(Q, AffineFunction([*y, *field.coordinates.set_points], terms, field.weights))

    def _quickest(self, frames: list[_Frame], inner: float, aim: float) -> _Frame:
        z = self._random.normal(size=(_TRIALS, self.size))
        z *= aim / np.linalg.norm(z, axis=1, keepdims=True)
        ends = np.array([[-1], [1]]) * _TRIAL_RADIUS * aim

        def cost(frame: _Frame) -> tuple[int, float]:
            deadline = time.monotonic() + _TRIAL_SECONDS
            boxes = (np.c_[y + ends, [self._ranges.low, self._ranges.high]] for y in z @ frame.Q)
            runs = [self._sweep(frame, box, inner, aim, deadline) for box in boxes]
            return sum(layer is None for layer, _ in runs), sum(cells for _, cells in runs)

        return frames[min(zip(self.workers.map(cost, frames), itertools.count()))[1]]

    def _grid(self, radius: float) -> np.ndarray:
        """Return the two corners of boxes that cover a ball, in random order."""
        edges = np.linspace(-radius, radius, 1 + int(np.ceil(_GRID ** (1 / self.size))))
        places = self._random.permutation([*np.ndindex(*[len(edges) - 1] * self.size)])
        ranges = np.tile([self._ranges.low, self._ranges.high], (len(places), 1, 1))
        return np.concatenate([np.stack([edges[places], edges[places + 1]], 1), ranges], axis=2)

    def _sweep(
        self, frame: _Frame, box: np.ndarray, inner: float, outer: float, deadline: float
    ) -> tuple[Layer | None, float]:
        """Clear a box from |z| = inner to |y| = outer, and count its cells."""
        low, high = np.ascontiguousarray(box)
        unit = np.r_[np.full(self.size, outer), self._ranges.high - self._ranges.low]
        point, edges = np.full(len(unit), np.nan), ((inner / ROUNDED_UP) ** 2, outer**2)
        limits = (*edges, deadline - time.monotonic(), 1 - TOLERANCE)
        shell = _Shell(frame.terms.pointer, self.size, *limits, address(unit), address(point))
        outcome = library("motions").pbc_sweep(byref(shell), address(low), address(high))
        if outcome == _NO_MEMORY:
            raise MemoryError
        point[: self.size] = frame.Q @ point[: self.size]
        radius = max(shell.outer, 0) ** 0.5 / ROUNDED_UP
        layer = Layer(radius, None if np.isnan(point).any() else point)
        return (None if outcome == _HURRIED else layer), shell.cells
