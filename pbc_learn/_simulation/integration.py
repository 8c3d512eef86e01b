"""One trajectory, solved from each event to the next: a sample, an input's arrival or a step."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import BDF, LSODA

from .solver import Failure, advance
from .timing import SAME_TIME, Continuous, Sampled

#: A loop that acts late is given up at this multiple of its size. It gets ever dearer to follow.
_UNSTABLE = 1e4


@dataclass(frozen=True)
class Motion:
    """A row for each time. The times end early at a failure.

    Attributes
    ----------
    x : ndarray
        The states as the controller reads them.
    rows : ndarray
        The schedule's values from each time on.
    u, clock : ndarray or None
        The input, unless it is the law's own at that time; the controller's clock, if it has one.
    """

    t: np.ndarray
    x: np.ndarray
    rows: np.ndarray
    u: np.ndarray | None
    clock: np.ndarray | None
    failure: Failure | None


def integrate(timing: Continuous, start: np.ndarray, sizes: np.ndarray) -> Motion:
    """Solve from a state as the controller reads it. At a step, q and q' do not jump."""
    plant, schedule = timing.plant, timing.plant.schedule
    t, ends = _grid(timing.times, np.r_[timing.events, schedule.times])
    rows = schedule.at(t + SAME_TIME * t[-1])
    # LSODA may fail to notice that a stuck joint is stiff.
    stiff = BDF if "friction" in plant.loop.law.outputs else LSODA
    rest, late = plant.loop.with_memory(timing.target), len(timing.events) > 0

    x, failure = [plant.true(start, rows[0])], None
    u: list[np.ndarray] = []
    ahead: list[float] = []
    for first, last in pairwise(ends):
        if first and (rows[first] != rows[first - 1]).any():
            x[-1] = plant.true(plant.sensed(x[-1], rows[first - 1]), rows[first])
        if late and first and np.max(np.abs(x[-1] - rest) / sizes) > _UNSTABLE:
            kind = "sampled" if isinstance(timing, Sampled) else "delayed"
            failure = (float(t[first]), f"the {kind} loop is unstable")
            break
        span, times = timing.span(t[first], x[-1], rows[first]), t[first : last + 1]
        first_step = times[-1] - times[0] if late else 1e-3 * (times[1] - times[0])
        states, failure = advance(span.field, x[-1], times, sizes, first_step, stiff, span.record)
        x.extend(states[1:])
        # A span's last row is also the first of the next, which replaces it.
        if span.applied:
            u[first:] = map(span.applied, times[: len(states)])
        if span.clock is not None:
            ahead[first:] = [span.clock] * len(states)
        if failure:
            break
    t, rows = t[: len(x)], rows[: len(x)]
    inputs, clock = np.array(u) if u else None, t + ahead if ahead else None
    return Motion(t, plant.sensed(np.array(x), rows), rows, inputs, clock, failure)


def _grid(times: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Return the times with the events among them, and the places at which spans meet."""
    slack = SAME_TIME * times[-1]
    events = np.unique(events[events < times[-1]])
    events = events[np.diff(events, prepend=-np.inf) > slack]
    apart = times[np.searchsorted(times, events - slack)] > events + slack
    t = np.union1d(times, events[apart])
    return t, np.union1d(np.searchsorted(t, events - slack), [len(t) - 1]).tolist()
