"""The plant and the controller as systems of python-control."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from pbc_symbolic import ModelError, System
from pbc_symbolic._interface import Program, brief, lower_plant, require, variables

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.dry_friction import smoothed
from .._closed_loop.step import memory_size, step_program
from .._engines.evaluator import Evaluator
from .._storage.subject import Subject, closed_loop_of
from .frozen import from_velocity, require_velocities

if TYPE_CHECKING:
    from control import NonlinearIOSystem

#: What python-control calls: a function of the time, the state, the inputs and the parameters.
Function = Callable[[float, Any, Any, Mapping[str, float]], np.ndarray]

_STOPPING = 0.1  # the share of a sample over which a sampled plant's dry friction is smoothed
_ACCURACY = {"rtol": 1e-11, "atol": 1e-14}  # enough for `linearize`, which takes steps of 1e-6


def to_control(
    subject: Subject | System, *, rate: float | None = None, velocities: bool = False
) -> tuple[NonlinearIOSystem, NonlinearIOSystem | None]:
    """Return a plant and its controller as systems of python-control.

    Their signals are named so that ``control.interconnect([plant, controller], ...)`` closes the
    loop.

    Parameters
    ----------
    subject : Controller, TrainingResult, Model, System, or path
        As for `simulate`, or a System alone.
    rate : float, optional
        In Hz. Both systems are then in discrete time: the controller is the exported step, and
        the plant holds its input between samples. Neither has a delay.
    velocities : bool
        Let a mechanism's plant give, and its controller read, ``<coordinate>_dot`` in the place of
        each momentum, as sensors do. That matters once ``params`` change the plant's inertia.

    Returns
    -------
    plant : control.NonlinearIOSystem
        Its outputs are its states. Its ``params`` are the parameters that the model gives as
        numbers; changing them leaves the controller as it is.
    controller : control.NonlinearIOSystem
        Its inputs are the plant's outputs, and ``<state>_ref`` for each set point. Its states are
        its integrators, and with ``rate`` the clock of a swing-up; start them at zero. For a
        System it is None.
    """
    control = require("control", "to_control")
    if rate is not None and not (isinstance(rate, Real) and 0 < rate < math.inf):
        raise ModelError(f"rate: expected a positive number of samples a second, not {brief(rate)}")
    loop = None if isinstance(subject, System) else closed_loop_of(subject)
    system: Any = subject if loop is None else loop.system
    if velocities:
        require_velocities(system)
    dt = 0.0 if rate is None else 1 / float(rate)

    names = [symbol.name for symbol in system.states]
    n, m = len(names), len(system.inputs)
    ranged = np.flatnonzero([] if loop is None else loop.ranged)
    groups = (
        names,
        [symbol.name for symbol in system.inputs],
        [f"{names[i]}_ref" for i in ranged],
        [f"{name}_dot" for name in names[: n // 2] if velocities],
    )
    signals = iter(_signal_names(name for group in groups for name in group))
    states, inputs, set_points, speeds = ([next(signals) for _ in group] for group in groups)
    measured = states[: n - len(speeds)] + speeds

    rest = np.zeros(n) if loop is None else loop.targets.mean(axis=1)
    update, sense, parameters = _plant(system, m, dt, rest)
    plant = control.NonlinearIOSystem(
        update,
        sense if velocities else None,
        params=parameters,
        states=states,
        inputs=inputs,
        outputs=measured,
        dt=dt,
        name="plant",
    )
    if loop is None:
        return plant, None
    size = memory_size(loop) if dt else len(loop.memory)
    advance, law = _controller(loop, dt, velocities)
    controller = control.NonlinearIOSystem(
        advance if size else None,
        law,
        states=[f"memory[{i}]" for i in range(size)] or None,
        inputs=measured + set_points,
        outputs=inputs,
        dt=dt if size or dt else None,
        name="controller",
    )
    return plant, controller


def _plant(
    system: System, inputs: int, dt: float, rest: np.ndarray
) -> tuple[Function, Function, dict[str, float]]:
    """Return x' or the next x; a mechanism's q and q'; and the parameters that both take."""
    # The positions of a robot's locked joints were used up when its file was read.
    robot = system.mechanism and system.mechanism.robot
    held = robot.options.get("locked", {}).values() if robot else ()
    given = {} if any(position.free_symbols for position in held) else system.parameters
    parameters = {s.name: float(value) for s, value in given.items() if not value.free_symbols}
    free, u = variables("parameter", len(parameters)), variables("u", inputs)
    plant = lower_plant(system, dict(zip(parameters, free, strict=True)))
    field, half = plant.dynamics(u), len(plant.x) // 2
    if dt:
        at = dict(zip([*plant.x, *free], [*rest, *parameters.values()], strict=True))
        field = smoothed(field, plant, at, _STOPPING * dt)

    def values(params: Mapping[str, float]) -> list[float]:
        return [params.get(name, nominal) for name, nominal in parameters.items()]

    moving = _repeatable(Program({"x": plant.x, "u": u, "free": free}, {"rate": field}))
    sensed = [*plant.x[:half], *plant.grad_H[half:]]
    sensing = _repeatable(Program({"x": plant.x, "free": free}, {"sensed": sensed}))

    def rate(t: float, x: Any, u: Any, params: Mapping[str, float]) -> np.ndarray:
        return moving(x, u, values(params))

    def sense(t: float, x: Any, u: Any, params: Mapping[str, float]) -> np.ndarray:
        return sensing(x, values(params))

    def advance(t: float, x: Any, u: Any, params: Mapping[str, float]) -> np.ndarray:
        from scipy.integrate import solve_ivp

        held = solve_ivp(rate, (0, dt), x, "LSODA", args=(u, params), **_ACCURACY)
        if not held.success:
            raise RuntimeError(f"the plant could not be followed from t = {t:g}: {held.message}")
        return np.asarray(held.y[:, -1])

    return advance if dt else rate, sense, dict(parameters)


def _controller(loop: ClosedLoop, dt: float, velocities: bool) -> tuple[Function, Function]:
    """Return the memory's rate or its next value, and the input."""
    law = step_program(loop) if dt else loop.law
    if velocities:
        law = from_velocity(law, loop.nominal.plant)
    n = len(loop.targets)

    def function(output: str) -> Function:
        run = _repeatable(Program(law.inputs, {output: law.outputs.get(output, ())}), loop)

        def at(t: float, memory: Any, signals: Any, params: Any) -> np.ndarray:
            signals, target = np.ravel(signals), loop.targets[:, 0].copy()
            target[loop.ranged] = signals[n:]
            x = signals[:n]
            given = {"t": t, "x": x, "q": x[: n // 2], "dq": x[n // 2 :], "target": target}
            given |= {"memory": [] if memory is None else memory, "dt": dt}
            return run(*(given[name] for name in law.inputs))

        return at

    return function("next_memory" if dt else "memory_rate"), function("u")


def _repeatable(program: Program, loop: ClosedLoop | None = None) -> Callable[..., np.ndarray]:
    """Return a program as a function that answers the same question twice with the same bits.

    python-control takes any difference for an algebraic loop, and an `Evaluator` rounds otherwise
    once it has compiled itself.
    """
    evaluator = Evaluator(program, loop)
    last = lru_cache(maxsize=1)(lambda row: evaluator.at(np.frombuffer(row).copy()))
    return lambda *inputs: last(np.concatenate(inputs, axis=None, dtype=float).tobytes()).copy()


def _signal_names(names: Iterable[str]) -> list[str]:
    """Keep only word characters, since python-control reads dots, signs and brackets as syntax."""
    signals: list[str] = []
    for name in names:
        signal = re.sub(r"\W", "_", name)
        while signal in signals:
            signal += "_"
        signals.append(signal)
    return signals
