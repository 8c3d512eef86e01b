"""The loop around the plant that is simulated, which need not be the model's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pbc_symbolic import ModelError
from pbc_symbolic._interface import ZERO, Node, Program, evaluate, times, variables

from .._closed_loop.closed_loop import ClosedLoop
from .._engines.evaluator import Evaluator
from .schedule import Schedule

#: The solver copes with stiffness, so dry friction is far sharper than in training.
_STOPPING = 1e-5


class TruePlant:
    """Functions of the true state, whose last argument is a row of the schedule.

    Attributes
    ----------
    closed : Evaluator
        The rate, from t, the state, the target and the row.
    law : Evaluator
        The controller's outputs, u and the memory's rate, from the same.
    open : Evaluator
        The rate, from the state, the controller's outputs and the row.
    """

    def __init__(self, loop: ClosedLoop, schedule: Schedule) -> None:
        names, self.schedule = schedule.parameters, schedule
        # A friction that is zero in the model must be smoothed too.
        largest = {name: max(v, key=abs) for name, v in zip(names, schedule.values.T, strict=False)}
        self.loop = loop = replace(loop, uncertain=names, stopping=_STOPPING, typical=largest)
        loads = variables("load", len(schedule.loads))
        n, on = len(loop.target), [ZERO] * (len(loop.target) + len(loop.input_names))
        for place, load in zip(schedule.loads.values(), loads, strict=True):
            on[place] += load
        pushes = zip([*on[:n], *[ZERO] * len(loop.memory)], times(loop.g, on[n:]), strict=True)
        added, row = [a + b for a, b in pushes], {"parameters": [*loop.parameters, *loads]}

        def loaded(program: Program) -> Evaluator:
            rate = [a + b for a, b in zip(program.outputs["rate"], added, strict=True)]
            return Evaluator(Program(program.inputs | row, {"rate": rate}), loop)

        def change(x: Sequence[Node]) -> Evaluator | None:
            program = Program({"state": loop.state} | row, {"state": [*x, *loop.memory]})
            return None if list(x) == loop.plant.x else Evaluator(program)

        law, plant = loop.held
        self.closed, self.open = loaded(loop.program), loaded(plant)
        self.law = Evaluator(Program(law.inputs | row, law.outputs), loop)
        self._sensed, self._true = change(loop.sensed), change(loop.true_start)

    def sensed(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return true states, of shape (..., size), as the controller reads them."""
        return _changed(self._sensed, states, rows)

    def true(self, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the true states at which the controller reads these."""
        return _changed(self._true, states, rows)

    def check(self, start: np.ndarray, target: np.ndarray) -> None:
        """Refuse a start, or values of the parameters, at which there is no motion to follow."""
        schedule, plant = self.schedule, self.loop.plant
        for row, changes in zip(schedule.values, schedule.changes(), strict=True):
            given = ", ".join(f"{name} = {value:g}" for name, value in changes.items())
            if given and self._sensed and plant.M:
                inputs = {"x": plant.x, "parameters": self.loop.parameters}
                program = Program(inputs, {"M": [entry for line in plant.M for entry in line]})
                at = {"x": start[: len(plant.x)], "parameters": row[: len(schedule.parameters)]}
                M = np.nan_to_num(evaluate(program, **at)["M"]).reshape(len(plant.M), -1)
                if np.linalg.eigvalsh(M)[0] <= 0:
                    raise ModelError(f"with {given} the inertia is not positive definite")
            if not np.isfinite(self.closed.at(0.0, self.true(start, row), target, row)).all():
                fault = "the model or its control law is not defined at this start"
                raise ModelError(f"with {given} {fault}" if given else f"{fault}; move it")


def _changed(function: Evaluator | None, states: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if function is None:
        return states
    return function(np.atleast_2d(states), np.atleast_2d(rows)).reshape(states.shape)
