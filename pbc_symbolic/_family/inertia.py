"""Is a mechanism's kinetic energy never negative? Reading a model only samples M."""

from __future__ import annotations

from dataclasses import replace

from .._algebra.signs.sign import semidefinite
from .._budget import attempt
from .._model.system import System
from .._model.task import Task
from .._verdict import Verdict
from .family import task_space

_SECONDS = 20.0


def definite_inertia(system: System, task: Task) -> Verdict:
    """Decide whether M is positive definite wherever the plant is defined, on the task's space.

    H holds the inverse of M, so a state at which M is singular is not one of the plant's.
    """
    mechanism = system.mechanism
    assert mechanism is not None
    if mechanism.robot is not None:
        return mechanism.robot.definite
    late = Verdict("undecided", f"no answer within {_SECONDS:g} s")
    matrix = getattr(mechanism, mechanism.given)
    verdict = attempt(_SECONDS, lambda: semidefinite(task_space(system, task), matrix), late)
    return replace(verdict, residual=None)
