"""The plant and the controller as systems of python-control."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pbc_symbolic import System
from pbc_symbolic._interface import Program, lower_plant, require, variables

from .._closed_loop.closed_loop import ClosedLoop
from .._engines.evaluator import Evaluator
from .._storage.subject import Subject, closed_loop_of

if TYPE_CHECKING:
    from control import NonlinearIOSystem


def to_control(subject: Subject | System) -> tuple[NonlinearIOSystem, NonlinearIOSystem | None]:
    """Return a plant and its controller as systems of python-control.

    Their signals are named so that ``control.interconnect([plant, controller], ...)`` closes the
    loop.

    Parameters
    ----------
    subject : Controller, TrainingResult, Model, System, or path
        As for `simulate`, or a System alone.

    Returns
    -------
    plant : control.NonlinearIOSystem
        Its outputs are its states. Its ``params`` are the parameters that the model gives as
        numbers; changing them leaves the controller as it is.
    controller : control.NonlinearIOSystem
        It has no state. Its inputs are the plant's states, and ``<state>_ref`` for each set point.
        For a System it is None.
    """
    control = require("control", "to_control")
    loop = None if isinstance(subject, System) else closed_loop_of(subject)
    system: Any = subject if loop is None else loop.system
    ranged = np.flatnonzero([] if loop is None else loop.ranged)
    n, m = len(system.states), len(system.inputs)
    declared = [symbol.name for symbol in (*system.states, *system.inputs)]
    signals = _signal_names([*declared, *(f"{declared[i]}_ref" for i in ranged)])
    states, inputs, set_points = signals[:n], signals[n : n + m], signals[n + m :]

    update, parameters = _dynamics(system)
    plant = control.NonlinearIOSystem(
        update, None, params=parameters, states=states, inputs=inputs, outputs=states, name="plant"
    )
    if loop is None:
        return plant, None
    controller = control.NonlinearIOSystem(
        None, _law(loop), inputs=states + set_points, outputs=inputs, name="controller"
    )
    return plant, controller


def _dynamics(system: System) -> tuple[Callable[..., np.ndarray], dict[str, float]]:
    # The positions of a robot's locked joints were used up when its file was read.
    robot = system.mechanism and system.mechanism.robot
    held = robot.options.get("locked", {}).values() if robot else ()
    given = {} if any(position.free_symbols for position in held) else system.parameters
    parameters = {s.name: float(value) for s, value in given.items() if not value.free_symbols}
    free, u = variables("parameter", len(parameters)), variables("u", len(system.inputs))
    plant = lower_plant(system, dict(zip(parameters, free, strict=True)))
    rate = Evaluator(Program({"x": plant.x, "u": u, "free": free}, {"rate": plant.dynamics(u)}))

    def update(t: float, x: Any, u: Any, params: Mapping[str, float]) -> np.ndarray:
        return rate.at(x, u, [params.get(name, value) for name, value in parameters.items()])

    return update, dict(parameters)


def _law(loop: ClosedLoop) -> Callable[..., np.ndarray]:
    law, n = Evaluator(loop.law.select("u"), loop), len(loop.targets)

    def output(t: float, state: Any, signals: Any, params: Any) -> np.ndarray:
        signals, target = np.ravel(signals), loop.targets[:, 0].copy()
        target[loop.ranged] = signals[n:]
        return law.at(t, signals[:n], target)

    return output


def _signal_names(names: Iterable[str]) -> list[str]:
    """Keep only word characters, since python-control reads dots, signs and brackets as syntax."""
    signals: list[str] = []
    for name in names:
        signal = re.sub(r"\W", "_", name)
        while signal in signals:
            signal += "_"
        signals.append(signal)
    return signals
