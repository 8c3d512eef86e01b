"""The families of the closed-form route: the user's design, energy balancing, or a solved one."""

from __future__ import annotations

from dataclasses import replace

import pbc_symbolic as ps
from pbc_symbolic import DesignError, Model, System, Task
from pbc_symbolic._interface import Family, attempt, bind_task, derive_family, dumps, loads

from ..._storage.checkpoint import Checkpoint

#: The seconds for the proofs of a family and for `solve`, where another route is waiting.
_DERIVING, _SOLVING = 20.0, 6.0
_UNSOLVED = "!"  # no model file starts so


def has_own_design(task: Task) -> bool:
    """Tell whether the user has asked for a design, or for some part of one."""
    design = task.design
    return design is not None and bool(
        design.H_d is not None or design.F_d is not None or design.tune or design.shapeable
    )


def brief_family(system: System, task: Task) -> Family:
    """Return what `derive_family` does, unless that takes long."""
    family = attempt(_DERIVING, lambda: derive_family(system, task))
    if family is None:
        raise DesignError(f"its premises were not proved within {_DERIVING:g} s")
    return family


def solved(system: System, task: Task, checkpoint: Checkpoint) -> tuple[System, Task]:
    """Return the system and the task with a design that `solve` finds soon, or raise DesignError.

    That search watches the clock, so its answer is kept for a run that is resumed.
    """

    def search() -> str:
        solution = ps.solve(system, task=task, timeout=_SOLVING)
        if solution and (design := solution.model.design):
            # Input limits hold the gains as they are, so nothing need be proved of other values.
            design = replace(design, tune=()) if task.input_limits else design
            return dumps(Model(solution.model.system, design))
        return _UNSOLVED + solution.method

    text = checkpoint.remember("solved", search)
    if text.startswith(_UNSOLVED):
        raise DesignError(
            f"{text.removeprefix(_UNSOLVED)}; `pbc solve` has more time, and says why"
        )
    model = loads(text)
    return model.system, bind_task(model.system, replace(task, design=model.design))
