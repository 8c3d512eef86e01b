"""The accurate solver behind every reported figure: Dormand-Prince 5(4) in float64.

Each trajectory has its own step size and error control. None can hide another's error, and a kink
or a divergence in one costs the others nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: x' of (t, x, context), each with one row per trajectory.
Field = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
#: Is shown each step: the rows that took it, times (points, rows) and states within it, its length.
Watch = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]

#: Where in a step a watch looks. Four points find the peak of a swing to about 0.1%.
_WATCHED = np.array([0.125, 0.375, 0.625, 0.875])
_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
#: A trajectory is given up when, at the pace of its last _WINDOW steps, the whole span would take
#: _HOPELESS times the steps that are allowed. It crawls so through rounding noise near a
#: singularity, and along the edge of the set on which the field is defined.
_WINDOW, _HOPELESS = 1000, 20
STALLED = "the solver stalled: the loop is singular there, or is stiff or chatters"


@dataclass(frozen=True)
class Solution:
    """States of shape (times, batch, size), NaN after a failure; each failure's time and cause."""

    states: np.ndarray
    failures: dict[int, tuple[float, str]]


def solve(
    field: Field,
    starts: np.ndarray,
    context: np.ndarray,
    times: np.ndarray,
    sizes: np.ndarray,
    tolerance: float = 1e-7,
    most_steps: int = 50_000,
    watch: Watch | None = None,
    shortest: float = 0.0,
) -> Solution:
    """Solve from ``times[0]``, keeping each step's error below tolerance * (sizes + |x|).

    A step of the ``shortest`` length is taken whatever its error, which ends any chattering.
    """
    count, span = len(starts), times[-1] - times[0]
    states = np.full((len(times), *starts.shape), np.nan)
    states[0] = starts
    failures: dict[int, tuple[float, str]] = {}
    sample, x = np.arange(count), starts.astype(float)
    t, h, goal = np.full(count, float(times[0])), np.full(count, span * 1e-4), np.ones(count, int)
    marks, least_advance = t.copy(), span * _WINDOW / (_HOPELESS * most_steps)
    with np.errstate(all="ignore"):
        rate = field(t, x, context)
        for attempts in range(1, most_steps + len(times) + 1):
            if not len(sample):
                break
            arriving = h >= times[goal] - t
            step = np.where(arriving, times[goal] - t, h)
            new, new_rate, error = _attempt(field, t, x, rate, step, context)
            ratio = np.max(np.abs(error) / (sizes + np.abs(new)), axis=1) / tolerance
            accepted = (ratio <= 1) | (step <= shortest) & np.isfinite(ratio)
            if watch and accepted.any():
                ends = (a[accepted] for a in (t, step, x, rate, new, new_rate))
                watch(sample[accepted], *_within_step(*ends), step[accepted])
            proposal = step * np.clip(np.nan_to_num(0.9 * ratio**-0.2, nan=0.0), 0.2, 5)
            proposal = np.where(np.isfinite(ratio), np.maximum(proposal, shortest), proposal)
            arrived = accepted & arriving
            h = np.where(arrived, np.maximum(h, proposal), proposal)
            t = np.where(arrived, times[goal], t + accepted * step)
            x, rate = (np.where(accepted[:, None], a, b) for a, b in ((new, x), (new_rate, rate)))
            states[goal[arrived], sample[arrived]] = x[arrived]
            goal = goal + arrived

            escaped = np.max(np.abs(x) / sizes, axis=1) > 1e12
            failed = (goal < len(times)) & (escaped | (h < 1e-13 * span))
            for i in np.flatnonzero(failed):
                failures[int(sample[i])] = (float(t[i]), _cause(escaped[i], ratio[i]))
            if attempts % _WINDOW == 0:
                stalled = (goal < len(times)) & ~failed & (t - marks[sample] < least_advance)
                failures |= {
                    int(sample[i]): (float(t[i]), STALLED) for i in np.flatnonzero(stalled)
                }
                marks[sample], failed = t, failed | stalled
            going = (goal < len(times)) & ~failed
            if not going.all():
                sample, t, h, goal, x, rate, context = (
                    a[going] for a in (sample, t, h, goal, x, rate, context)
                )
    for index, time in zip(sample, t, strict=True):
        failures[int(index)] = (
            float(time),
            f"more than {most_steps} steps: the loop is stiff or chatters",
        )
    return Solution(states, failures)


def _attempt(
    field: Field, t: np.ndarray, x: np.ndarray, rate: np.ndarray, h: np.ndarray, context: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rates = np.empty((7, *x.shape))
    rates[0] = rate
    for k, (node, row) in enumerate(zip(_NODES, _STAGES, strict=True), 1):
        new = x + h[:, None] * np.einsum("k,kij->ij", row, rates[:k])
        rates[k] = field(t + node * h, new, context)
    return new, rates[-1], h[:, None] * np.einsum("k,kij->ij", _ERROR, rates)


def _within_step(
    t: np.ndarray,
    h: np.ndarray,
    x: np.ndarray,
    rate: np.ndarray,
    new: np.ndarray,
    new_rate: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the watched times, and the states of the cubic through both ends of the step."""
    s, change = _WATCHED[:, None, None], new - x
    bend = (1 - s) * (h[:, None] * rate - change) - s * (h[:, None] * new_rate - change)
    return t + _WATCHED[:, None] * h, x + s * change + s * (1 - s) * bend


def _cause(escaped: bool, ratio: float) -> str:
    if escaped:
        return "the state grew without bound"
    if np.isnan(ratio):
        return "the state left the set on which the model is defined"
    return "the step size vanished at a singularity"
