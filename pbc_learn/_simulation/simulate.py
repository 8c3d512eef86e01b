"""`simulate`: one trajectory of a closed loop."""

from __future__ import annotations

import math
import numbers
import warnings
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from pbc_symbolic import ModelError
from pbc_symbolic._interface import ZERO, brief

from .._closed_loop.angles import near_target
from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.dry_friction import dry_forces
from .._closed_loop.step import has_clock
from .._default_device import default_device
from .._storage.subject import Subject, closed_loop_of
from .diagnostics import outside_domain, outside_limits, outside_ranges, outside_targets
from .energy_check import EnergyCheck
from .integration import Motion, integrate
from .rollouts import closed_field, observe, scales
from .schedule import Schedule, read_schedule
from .states import read_start, read_target
from .timing import SAME_TIME, Continuous, Delayed, Sampled
from .trajectory import Trajectory
from .true_plant import TruePlant

__all__ = ["Trajectory", "simulate"]

POINTS = 501
MOST_POINTS = 500_000


@default_device()
def simulate(
    subject: Subject,
    start: Any,
    *,
    target: Any = None,
    duration: float | None = None,
    rate: float | None = None,
    delay: float | None = None,
    parameters: Any = None,
    steps: Any = None,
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
        Sample the state this many times a second, and hold the input in between. By default the
        task's, if it has one. ``math.inf`` is continuous time.
    delay : float, optional
        The time that an input takes to reach the plant. By default the task's, or else 0.
    parameters : mapping, optional
        Other values for the plant. The controller keeps the model's, and reads q and q'. A name
        may also be ``<name>_load``: a force on a coordinate, or what is added to an input or to
        another state's rate.
    steps : mapping, optional
        For some times, such values from then on, as in ``{2.5: {"m": 1.2}}``.
    points : int
        How many evenly spaced times to report. Every sample and step is reported as well.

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
    schedule = read_schedule(loop.system, parameters, steps)
    trajectory = follow(loop, x, goal, schedule, duration, rate, delay, points)
    for message in trajectory.warnings:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return trajectory


def follow(
    loop: ClosedLoop,
    start: np.ndarray,
    target: np.ndarray,
    schedule: Schedule,
    duration: float | None,
    rate: float | None,
    delay: float | None,
    points: int,
) -> Trajectory:
    """Simulate what is already read. Warnings are only recorded."""
    loop, duration = loop.nominal, _positive("duration", duration)
    if loop.task is not None:
        rate = loop.task.rate if rate is None else rate
        delay = loop.task.delay if delay is None else delay
    rate, delay = _positive("rate", rate, none=math.inf), _positive("delay", delay, none=0)
    if not isinstance(points, numbers.Integral) or not 2 <= points <= MOST_POINTS:
        raise ModelError(f"points: expected 2 to {MOST_POINTS:,}, not {brief(points)}")
    plant, start = TruePlant(loop, schedule), loop.with_memory(start)
    plant.check(start, target)
    scale = scales(loop, start[None], target[None])
    # After the last step the loop gets as long to settle as it does from the start.
    natural = plant.loop.nominal
    duration = duration or schedule.times[-1] + _natural_duration(natural, target, scale.states)
    _check_times(schedule, duration, rate, delay)

    times = np.linspace(0, duration, points)
    timing = ideal = Continuous(plant, target, times)
    if rate:
        timing = Sampled(plant, target, times, rate, delay or 0.0)
    elif delay:
        timing = Delayed(plant, target, times, delay)
    motion = integrate(timing, start, scale.states)
    u, energy = observe(loop, motion.t, motion.x, target)
    at_target = observe(loop, 0.0, loop.with_memory(target), target)[1]

    notes = outside_targets(loop, target)
    level = None if notes else loop.proved_level
    if sticks := _may_stick(loop):
        notes.append("H_d may rise: integrators store energy while dry friction holds a joint")
    claims = (scale.energy, loop.regional, level, has_clock(loop))

    def checked(motion: Motion, energy: np.ndarray) -> EnergyCheck:
        nominal = (motion.rows == schedule.nominal).all(axis=1) & (not sticks)
        return EnergyCheck(motion.t, energy - at_target, nominal, *claims, rate, delay)

    @cache
    def without_lag() -> EnergyCheck:
        smooth = integrate(ideal, start, scale.states)
        return checked(smooth, observe(loop, smooth.t, smooth.x, target)[1])

    check = checked(motion, energy)
    rises, messages = check.findings(without_lag)
    notes += outside_ranges(loop, schedule) + outside_domain(loop, motion.t, motion.x)
    notes += outside_limits(plant, motion) + messages
    failure = None
    if motion.failure:
        failure = "the trajectory ends at t = {:.6g}: {}".format(*motion.failure)
        notes.append(failure)
    rest = loop.with_memory(near_target(loop.system, target, motion.x[-1, : len(target)]))
    if not check.nominal[-1]:  # integrators rest wherever they make up for a difference
        rest[len(target) :] = np.nan
    initial, *later = schedule.changes()
    return Trajectory(
        loop.system.name,
        loop.state_names,
        loop.input_names,
        motion.t,
        motion.x,
        u if motion.u is None else motion.u,
        energy,
        rest,
        rate,
        rises,
        failure,
        tuple(notes),
        level,
        delay,
        initial,
        dict(zip(schedule.times[1:].tolist(), later, strict=True)),
        tuple(check.passive),
        motion.clock,
    )


def _may_stick(loop: ClosedLoop) -> bool:
    """Tell whether a closed-form law has integrators and dry friction, and so is not passive."""
    integrates = bool(loop.memory) and not loop.regional
    return integrates and any(force is not ZERO for force in dry_forces(loop.system, loop.plant))


def _positive(place: str, value: Any, none: float | None = None) -> float | None:
    """Read a positive number, or None, for which the number ``none`` may stand."""
    is_number = isinstance(value, numbers.Real) or (isinstance(value, sp.Expr) and value.is_number)
    is_number = is_number and not isinstance(value, bool)
    if value is None or (is_number and float(value) == none):
        return None
    if not is_number or not 0 < value < math.inf:
        other = "" if none is None else f" or {none:g}"
        raise ModelError(f"{place}: expected a positive number{other}, not {brief(value)}")
    return float(value)


def _check_times(
    schedule: Schedule, duration: float, rate: float | None, delay: float | None
) -> None:
    if schedule.times[-1] >= duration * (1 - SAME_TIME):
        raise ModelError(
            f"duration: the step at t = {schedule.times[-1]:g} is not before the end at "
            f"{duration:.6g}; lengthen it, or leave it out"
        )
    if rate and rate * duration > MOST_POINTS:
        raise ModelError(
            f"rate: {rate:g} Hz for {duration:.6g} s is more than {MOST_POINTS:,} samples; "
            "shorten the duration"
        )
    if delay and not rate and duration / delay > MOST_POINTS:
        raise ModelError(
            f"delay: {duration:.6g} s is more than {MOST_POINTS:,} times {delay:g}; shorten the "
            "duration, or give a rate"
        )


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
