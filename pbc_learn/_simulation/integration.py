"""One trajectory, with the input applied continuously or held between samples.

Unlike a batch, it can afford a solver for stiff loops.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.integrate import BDF, LSODA, RK45

from .._closed_loop.closed_loop import ClosedLoop
from .._engines.evaluator import Evaluator
from .rollouts import closed_field

Failure = tuple[float, str]  # the time and the cause

_TOLERANCE = 1e-9
_EXPLICIT_STEPS = 500  # then a solver that notices stiffness takes over
_MOST_STEPS = 100_000
#: It ends sooner if this many steps cover less than this share of the time that is left.
_WINDOW, _CRAWL = 10_000, 1e-4
#: A sampled loop is given up at this multiple of its size. It gets ever dearer to follow.
_UNSTABLE = 1e4


@dataclass(frozen=True)
class Motion:
    """Times and states, which end early at a failure; and the inputs, if they were held."""

    t: np.ndarray
    x: np.ndarray
    failure: Failure | None
    u: np.ndarray | None = None


def continuous(
    loop: ClosedLoop, start: np.ndarray, target: np.ndarray, times: np.ndarray, sizes: np.ndarray
) -> Motion:
    """Solve the closed loop."""
    field = closed_field(loop)
    first_step = 1e-3 * (times[1] - times[0])
    x, failure = _advance(
        lambda t, x: field.at(t, x, target), start, times, sizes, first_step, _stiff_solver(loop)
    )
    return Motion(times[: len(x)], x, failure)


def held(
    loop: ClosedLoop,
    start: np.ndarray,
    target: np.ndarray,
    times: np.ndarray,
    sizes: np.ndarray,
    rate: float,
) -> Motion:
    """Solve with a zero-order hold. Every sample is reported, at least as densely as ``times``."""
    law, plant = (Evaluator(program, loop) for program in loop.held)
    rest = loop.with_memory(target)
    duration = times[-1]
    count = max(1, math.ceil(duration * rate - 1e-6))
    samples = np.r_[np.arange(count) / rate, duration]
    shares = np.linspace(0, 1, 1 + math.ceil((len(times) - 1) / count))

    t, x, u, failure = [samples[:1]], [start[None]], [], None
    for now, following in pairwise(samples):
        state = x[-1][-1]
        if np.max(np.abs(state - rest) / sizes) > _UNSTABLE:
            failure = (float(now), "the sampled loop is unstable")
            break
        u.append(law.at(now, state, target))
        grid = now * (1 - shares) + following * shares
        states, failure = _advance(
            lambda _, x: plant.at(x, u[-1]),
            state,
            grid,
            sizes,
            following - now,
            _stiff_solver(loop),
        )
        t.append(grid[1 : len(states)])
        x.append(states[1:])
        if failure:
            break
    # Each row has the input that is applied from then on; the last repeats the one before it.
    inputs = np.vstack([np.repeat(u, [len(part) for part in t[1:]], axis=0), u[-1]])
    return Motion(np.concatenate(t), np.vstack(x), failure, inputs[:, : len(loop.input_names)])


def _stiff_solver(loop: ClosedLoop) -> type[BDF | LSODA]:
    """Return the solver that takes over. LSODA may fail to notice that a stuck joint is stiff."""
    return BDF if "friction" in loop.law.outputs else LSODA


def _advance(
    field: Callable[[float, np.ndarray], np.ndarray],
    start: np.ndarray,
    times: np.ndarray,
    sizes: np.ndarray,
    first_step: float,
    stiff: type[BDF | LSODA],
) -> tuple[np.ndarray, Failure | None]:
    """Return the states at as many of the times as are reached."""
    accuracy = {"rtol": _TOLERANCE, "atol": _TOLERANCE * sizes}
    states, reached, cause, mark = [start[None]], 1, None, times[0]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # its failures are reported below
        solver = RK45(field, times[0], start, times[-1], first_step=first_step, **accuracy)
        for step in range(_MOST_STEPS):
            if step == _EXPLICIT_STEPS:
                solver = stiff(field, solver.t, solver.y, times[-1], **accuracy)
            before = solver.t
            with contextlib.suppress(ValueError):  # BDF refuses a Jacobian that is not finite
                solver.step()
            if np.max(np.abs(solver.y - start) / sizes) > 1e12:
                cause = "the state grew without bound"
            elif solver.t == before or not np.isfinite(solver.y).all():
                cause = "the state reached a point at which the loop is singular or not defined"
            if cause:
                return np.vstack(states), (float(before), cause)
            passed = int(np.searchsorted(times, solver.t))
            if passed > reached:
                states.append(solver.dense_output()(times[reached:passed]).T)
                reached = passed
            if solver.status == "finished":
                return np.vstack([*states, solver.y]), None
            if (step + 1) % _WINDOW == 0:
                if solver.t - mark < _CRAWL * (times[-1] - mark):
                    break
                mark = solver.t
    cause = "it takes too many steps; the loop chatters, or is far faster than the duration"
    return np.vstack(states), (float(solver.t), cause)
