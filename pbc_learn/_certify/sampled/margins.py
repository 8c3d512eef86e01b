"""The gain and delay margins of stable digital loops, from computed eigenvalues. Not a proof.

The gain multiplies every input of the plant at once, and the delay is added to every input. Each
is moved from its own value in small steps until some loop is unstable, and is then bisected.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from pbc_symbolic._interface import Interval

from ..rest.spectrum import spectral_radius
from .step_matrix import Linear, Timing, step_matrix

MOST_GAIN = 1000.0  # the search ends at this factor, and at its inverse
_STEP, _BISECTIONS = 1.1, 10
_FIRST_DELAY = 1 / 16  # of a sample
#: A delay that would keep more inputs than this on their way is modelled with longer samples, and
#: the same total lag. It is at least so many samples long.
_MOST_WAITING, _LEAST_SAMPLES = 64, 24
#: Longer samples can hide a fast mode, so each margin is confirmed with up to so many inputs.
_MOST_CONFIRMED = 320


class Margins(NamedTuple):
    """The loops are stable for gains between two factors, and for up to so much more delay."""

    gain: tuple[float, float]
    delay: float


class _OutOfTime(Exception):
    pass


def margins_of(
    loops: Sequence[Linear], period: float, delay: float, longest: float, deadline: float
) -> Margins | None:
    """Return the least margins, with at most the longest delay, or None if the time runs out."""

    def is_stable(gain: float, added: float, waiting: int) -> bool:
        if time.monotonic() > deadline:
            raise _OutOfTime
        return all(radius_of(loop, period, delay + added, gain, waiting) < 1 for loop in loops)

    def last(change: Callable[[float], tuple[float, float]], most: float) -> float:
        found = _last(lambda factor: is_stable(*change(factor), _MOST_WAITING), most)

        def confirmed(factor: float) -> bool:
            return is_stable(*change(factor), _MOST_CONFIRMED)

        return found if confirmed(found) else _bisected(confirmed, 1.0, found)

    first = _FIRST_DELAY * period
    try:
        high = last(lambda factor: (factor, 0), MOST_GAIN)
        low = last(lambda factor: (1 / factor, 0), MOST_GAIN)
        added = last(lambda factor: (1, first * (factor - 1)), 1 + longest / first)
    except _OutOfTime:
        return None
    return Margins((1 / low if low < MOST_GAIN else 0.0, high), min(first * (added - 1), longest))


def radius_of(
    loop: Linear, period: float, delay: float, gain: float = 1.0, waiting: int = _MOST_WAITING
) -> float:
    """Return about the factor by which the slowest mode of a loop changes in one sample."""
    plant, n = loop.plant.middle, len(loop.plant.low)
    most, own = max(waiting // (plant.shape[1] - n), _LEAST_SAMPLES), period
    if delay > most * period:  # a held input lags by half a sample
        period = (delay + period / 2) / (most + 0.5)
        delay = most * period
    whole, part = divmod(delay, period)
    timing = Timing(Interval(period), int(whole), Interval(part))
    scaled = Linear(Interval(np.hstack([plant[:, :n], gain * plant[:, n:]])), loop.law)
    step = step_matrix(scaled, timing, lambda A: Interval(expm(A.middle)))
    return float(spectral_radius(step.middle) ** (own / period))


def _last(holds: Callable[[float], bool], most: float) -> float:
    """Return about the end of the range of factors, from 1 on, on which something holds."""
    good = 1.0
    while holds(bad := min(good * _STEP, most)):
        if (good := bad) == most:
            return most
    return _bisected(holds, good, bad)


def _bisected(holds: Callable[[float], bool], good: float, bad: float) -> float:
    for _ in range(_BISECTIONS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good
