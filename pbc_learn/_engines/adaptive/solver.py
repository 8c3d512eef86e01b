"""The accurate solver behind every reported figure, in float64.

It takes the steps of Dormand-Prince, or those of RODAS while the loop is stiff. Each trajectory has
its own step size and error control. None can hide another's error, and a kink or a divergence in
one costs the others nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..dopri import LEAST_FACTOR, MOST_FACTOR, SAFETY
from . import dormand_prince, rodas
from .attempt import Field
from .compiled import CompiledField

#: Is shown each step: the rows that took it, times (points, rows) and states within it, its length.
Watch = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]

#: Where in a step a watch looks. Four points find the peak of a swing to about 0.1%.
_WATCHED = np.array([0.125, 0.375, 0.625, 0.875])
#: The first step as a share of the span, and the multiple of its size at which a state escapes.
_FIRST_STEP, _ESCAPE = 1e-4, 1e12
#: A step below this share of the time has vanished. The time counts as this share of the span, at
#: the least, since a stiff loop begins with very short steps.
_VANISHED, _EARLY = 1e-13, 1e-5
#: Compiled code gives a trajectory up after so many steps. It tries so many before all others.
_EASY_STEPS, _SCOUTS = 3000, 8
#: Every so many steps, so many trajectories are tested for stiffness.
_TEST_EVERY, _TESTED = 32, 5
#: Steps of this many time constants are limited by stability. Accuracy would keep them shorter.
_STIFF = 0.8
#: An implicit step costs several explicit ones, so it is taken only if so many of those are left.
_WORTH_SWITCHING = 400
#: A trajectory is given up when, at the pace of its last _WINDOW steps, the whole span would take
#: _HOPELESS times the steps that are allowed. It crawls so through rounding noise near a
#: singularity, and along the edge of the set on which the field is defined.
_WINDOW, _HOPELESS = 1000, 20
STALLED = "the solver stalled: the loop is singular there, chatters or rings very fast"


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
    general = partial(_solve, field, times, sizes, tolerance, most_steps, watch, shortest)
    if not isinstance(field, CompiledField) or watch or shortest or not len(starts):
        return general(starts, context)
    accuracy = (tolerance, _FIRST_STEP * (times[-1] - times[0]), _ESCAPE)
    steps = min(most_steps, _EASY_STEPS) + len(times)

    def explicit(rows: slice) -> np.ndarray:
        return field.solve(starts[rows], context[rows], times, sizes, steps, *accuracy)

    if len(starts) > _SCOUTS**2 and np.isnan(explicit(slice(_SCOUTS))[-1]).all():
        return general(starts, context)  # the loop may be stiff
    states = explicit(slice(None))
    left = np.flatnonzero(np.isnan(states[-1]).any(axis=1))
    if not len(left):
        return Solution(states, {})
    again = general(starts[left], context[left])
    states[:, left] = again.states
    return Solution(states, {int(left[i]): failure for i, failure in again.failures.items()})


def _solve(
    field: Field,
    times: np.ndarray,
    sizes: np.ndarray,
    tolerance: float,
    most_steps: int,
    watch: Watch | None,
    shortest: float,
    starts: np.ndarray,
    context: np.ndarray,
) -> Solution:
    count, span = len(starts), times[-1] - times[0]
    states = np.full((len(times), *starts.shape), np.nan)
    states[0] = starts
    failures: dict[int, tuple[float, str]] = {}
    sample, x = np.arange(count), starts.astype(float)
    t, h, goal = (
        np.full(count, float(times[0])),
        np.full(count, span * _FIRST_STEP),
        np.ones(count, int),
    )
    marks, least_advance = t.copy(), span * _WINDOW / (_HOPELESS * most_steps)
    with np.errstate(all="ignore"):
        rate, stiff = field(t, x, context), False
        for attempts in range(1, most_steps + len(times) + 1):
            if not len(sample):
                break
            if attempts % _TEST_EVERY == 0 and (
                stiff or np.median((times[-1] - t) / h) > _WORTH_SWITCHING + len(times)
            ):
                some = np.linspace(0, len(t) - 1, _TESTED).astype(int)
                stiff = _is_stiff(
                    field, t[some], x[some], rate[some], h[some], context[some], sizes
                )
            arriving = h >= times[goal] - t
            step = np.where(arriving, times[goal] - t, h)
            if stiff:
                tried = rodas.attempt(field, t, x, rate, step, context, sizes)
            else:
                tried = dormand_prince.attempt(field, t, x, rate, step, context)
            new, new_rate = tried.x, tried.rate
            ratio = np.max(np.abs(tried.error) / (sizes + np.abs(new)), axis=1) / tolerance
            accepted = (ratio <= 1) | (step <= shortest) & np.isfinite(ratio)
            if watch and accepted.any():
                s, (first, second) = _WATCHED[:, None, None], tried.bends()
                inner = x + s * (new - x + (1 - s) * (first + s * second))
                moments = t + _WATCHED[:, None] * step
                watch(sample[accepted], moments[:, accepted], inner[:, accepted], step[accepted])
            factor = SAFETY * ratio ** (-1 / tried.order)
            proposal = step * np.fmin(np.fmax(factor, LEAST_FACTOR), MOST_FACTOR)
            proposal = np.where(np.isfinite(ratio), np.maximum(proposal, shortest), proposal)
            arrived = accepted & arriving
            h = np.where(arrived, np.maximum(h, proposal), proposal)
            t = np.where(arrived, times[goal], t + accepted * step)
            x, rate = (np.where(accepted[:, None], a, b) for a, b in ((new, x), (new_rate, rate)))
            states[goal[arrived], sample[arrived]] = x[arrived]
            goal = goal + arrived

            escaped = np.max(np.abs(x) / sizes, axis=1) > _ESCAPE
            failed = (goal < len(times)) & (
                escaped | (h < _VANISHED * np.maximum(t, _EARLY * span))
            )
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
            f"more than {most_steps} steps: the loop chatters or rings very fast",
        )
    return Solution(states, failures)


def _is_stiff(
    field: Field,
    t: np.ndarray,
    x: np.ndarray,
    rate: np.ndarray,
    h: np.ndarray,
    context: np.ndarray,
    sizes: np.ndarray,
) -> bool:
    """Tell whether most of some trajectories take steps as long as their fastest time constant."""
    slopes = rodas.jacobian(field, t, x, rate, h, context, sizes)[0]
    poles = np.linalg.eigvals(slopes)
    return bool(np.median(h * np.abs(poles).max(axis=1)) > _STIFF)


def _cause(escaped: bool, ratio: float) -> str:
    if escaped:
        return "the state grew without bound"
    if np.isnan(ratio):
        return "the state left the set on which the model is defined"
    return "the step size vanished at a singularity"
