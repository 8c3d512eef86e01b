"""Solves for one trajectory. Unlike a batch, it can afford a solver for stiff loops."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
from scipy.integrate import BDF, LSODA, RK45, DenseOutput

Field = Callable[[float, np.ndarray], np.ndarray]
Failure = tuple[float, str]  # the time and the cause

_TOLERANCE = 1e-9
_EXPLICIT_STEPS = 500  # then a solver that notices stiffness takes over
_MOST_STEPS = 100_000
#: It ends sooner if this many steps cover less than this share of the time that is left.
_WINDOW, _CRAWL = 10_000, 1e-4


def advance(
    field: Field,
    start: np.ndarray,
    times: np.ndarray,
    sizes: np.ndarray,
    first_step: float,
    stiff: type[BDF | LSODA],
    record: Callable[[DenseOutput], None] | None = None,
) -> tuple[np.ndarray, Failure | None]:
    """Return the states at as many of the times as are reached. ``record`` gets every step."""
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
            if record:
                record(solver.dense_output())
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
