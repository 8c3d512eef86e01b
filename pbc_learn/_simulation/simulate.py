"""`simulate`: one trajectory of a closed loop."""

from __future__ import annotations

import math
import numbers
import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from pbc_symbolic import ModelError
from pbc_symbolic._interface import brief

from .._closed_loop.angles import near_target
from .._closed_loop.closed_loop import ClosedLoop
from .._storage.subject import Subject, closed_loop_of
from .diagnostics import outside_domain, outside_limits, outside_targets
from .energy_check import EnergyCheck
from .integration import continuous, held
from .rollouts import closed_field, observe, scales
from .states import read_start, read_target
from .trajectory import Trajectory

__all__ = ["Trajectory", "simulate"]

POINTS = 501
MOST_POINTS = 500_000
#: Its solver copes with stiffness, so dry friction is far sharper than in training.
_STOPPING = 1e-5


def simulate(
    subject: Subject,
    start: Any,
    *,
    target: Any = None,
    duration: float | None = None,
    rate: float | None = None,
    points: int = POINTS,
) -> Trajectory:
    """Run a controller against its plant, accurately and in float64.

    Parameters
    ----------
    subject : Controller, TrainingResult, Model, or path
        A trained controller or its run folder; or a model with a design, or its file or name.
    start : sequence or mapping
        A value for each state, in order or by name. A value may be an expression, such as "pi/2".
    target : sequence or mapping, optional
        Needed for a set-point controller: the set points, or the whole target.
    duration : float, optional
        By default the task's horizon; without a task, long enough for the slowest mode to decay.
    rate : float, optional
        Sample the state this many times a second, and hold the input in between.
    points : int
        How many evenly spaced times to report. With ``rate``, every sample is reported as well.

    Returns
    -------
    Trajectory

    Warns
    -----
    RuntimeWarning
        For each of the trajectory's ``warnings``: if the energy rises where it should not, the
        start is outside a regional controller's region, the state leaves the domain or breaks
        a limit, or the trajectory ends early.
    """
    loop = closed_loop_of(subject)
    x, goal = read_start(loop.system, start), read_target(loop, target)
    trajectory = follow(loop, x, goal, duration, rate, points)
    for message in trajectory.warnings:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return trajectory


def follow(
    loop: ClosedLoop,
    start: np.ndarray,
    target: np.ndarray,
    duration: float | None,
    rate: float | None,
    points: int,
) -> Trajectory:
    """Simulate from a start and to a target that are already read. Warnings are only recorded."""
    duration, rate = _positive("duration", duration), _positive("rate", rate)
    if not isinstance(points, numbers.Integral) or not 2 <= points <= MOST_POINTS:
        raise ModelError(f"points: expected 2 to {MOST_POINTS:,}, not {brief(points)}")
    loop = replace(loop, stopping=_STOPPING)
    start, rest = loop.with_memory(start), loop.with_memory(target)
    if not np.isfinite(closed_field(loop).at(0.0, start, target)).all():
        raise ModelError("the model or its control law is not defined at this start; move it")
    scale = scales(loop, start[None], target[None])
    duration = duration or _natural_duration(loop, target, scale.states)
    if rate is not None and rate * duration > MOST_POINTS:
        raise ModelError(
            f"rate: {rate:g} Hz for {duration:.6g} s is more than {MOST_POINTS:,} samples; "
            "shorten the duration"
        )

    times = np.linspace(0, duration, points)
    if rate is None:
        motion = continuous(loop, start, target, times, scale.states)
    else:
        motion = held(loop, start, target, times, scale.states, rate)
    u, energy = observe(loop, motion.t, motion.x, target)
    at_target = observe(loop, 0.0, rest, target)[1]

    notes = outside_targets(loop, target)
    level = None if notes else loop.proved_level
    check = EnergyCheck(motion.t, energy - at_target, scale.energy, loop.regional, level)

    @cache
    def without_hold() -> EnergyCheck:
        smooth = continuous(loop, start, target, times, scale.states)
        above_target = observe(loop, smooth.t, smooth.x, target)[1] - at_target
        return replace(check, t=smooth.t, energy=above_target)

    rises, messages = check.findings(rate, without_hold)
    notes += outside_domain(loop, motion.t, motion.x) + outside_limits(loop, motion.t, motion.x)
    notes += messages
    reached = near_target(loop.system, target, motion.x[-1, : len(target)])
    failure = None
    if motion.failure:
        failure = "the trajectory ends at t = {:.6g}: {}".format(*motion.failure)
        notes.append(failure)
    return Trajectory(
        loop.system.name,
        loop.state_names,
        loop.input_names,
        motion.t,
        motion.x,
        u if motion.u is None else motion.u,
        energy,
        loop.with_memory(reached),
        rate,
        rises,
        failure,
        tuple(notes),
        level,
    )


def _positive(place: str, value: Any) -> float | None:
    if value is None:
        return None
    is_number = isinstance(value, numbers.Real | sp.Number) and not isinstance(value, bool)
    if not is_number or not 0 < value < math.inf:
        raise ModelError(f"{place}: expected a positive number, not {brief(value)}")
    return float(value)


def _natural_duration(loop: ClosedLoop, target: np.ndarray, sizes: np.ndarray) -> float:
    """Return the horizon, or else a round time in which the linearised loop comes to rest."""
    if loop.task is not None:
        return float(loop.task.horizon)
    n, step = len(sizes), 0.1  # wide, so that a kink or a flat minimum still gives a fair time
    x = loop.with_memory(target) + step * np.vstack([np.diag(sizes), -np.diag(sizes)])
    rates = closed_field(loop)(np.zeros(2 * n), x, np.tile(target, (2 * n, 1))) / sizes
    poles = np.linalg.eigvals(np.nan_to_num(rates[:n] - rates[n:]) / (2 * step))
    poles = poles[np.abs(poles) > 1e-7 * np.abs(poles).max()]
    if not len(poles):
        return 10.0
    # Seven time constants leave a thousandth. A mode with hardly any damping gets 20 periods.
    slowest = np.maximum(np.abs(poles.real), np.abs(poles) / 18).min()
    return float(f"{7 / slowest:.2g}")
