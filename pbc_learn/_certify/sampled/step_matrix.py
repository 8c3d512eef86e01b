"""One sample of a linearised digital loop, as a matrix.

The plant is x' = A x + B u. At each sample, h apart, the controller computes (u, r) = C (x, m), and
adds h r to its memory m, as the exported step does. That u reaches the plant d h + f later, with
0 ≤ f < h, and is held until the next does. So with exp([A B; 0 0] s) = [Φ(s) Γ(s); 0 I],

    x_(k+1) = Φ(h) x_k + Γ(h − f) u_(k−d) + Φ(h − f) Γ(f) u_(k−d−1).

The matrix acts on x, m, and the inputs that are on their way, the newest first.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import Interval

from ..rest.spectrum import exponential, times


class Linear(NamedTuple):
    """The matrices [A B] and C."""

    plant: Interval
    law: Interval


class Timing(NamedTuple):
    """h, d and f. There is no f if the delay is a whole number of samples."""

    period: Interval
    whole: int
    part: Interval | None

    @property
    def samples(self) -> int:
        """How many earlier samples still act on the plant."""
        return self.whole + (self.part is not None)


def step_matrix(
    linear: Linear, timing: Timing, exp: Callable[[Interval], Interval] = exponential
) -> Interval:
    """Enclose the matrix, if ``exp`` encloses the exponential."""
    (plant, law), (period, whole, part) = linear, timing
    n, own = len(plant.low), law.low.shape[1]  # the plant's states, and those with the memory
    m = plant.low.shape[1] - n
    size = own + m * timing.samples

    def entries(first: int, count: int) -> Interval:
        return Interval(np.eye(count, size, first))

    def held(x: Interval, samples_ago: int, time: Interval) -> Interval:
        u = entries(own + m * (samples_ago - 1), m) if samples_ago else commands[:m]
        flow = exp(_stacked(plant * time, Interval(np.zeros((m, n + m)))))
        return times(flow[:n], _stacked(x, u))

    commands = Interval(*(np.pad(end, [(0, 0), (0, size - own)]) for end in (law.low, law.high)))
    if part is None:
        x = held(entries(0, n), whole, period)
    else:
        x = held(held(entries(0, n), whole + 1, part), whole, period - part)
    on_their_way = [commands[:m], entries(own, size - own - m)] if timing.samples else []
    return _stacked(x, entries(n, own - n) + commands[m:] * period, *on_their_way)


def _stacked(*rows: Interval) -> Interval:
    return Interval(np.vstack([row.low for row in rows]), np.vstack([row.high for row in rows]))
