"""A trained controller and a hand-written design, in one form."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

import pbc_symbolic as ps
from pbc_symbolic import Design, Model, ModelError, System, Task
from pbc_symbolic._model.design import bind_design
from pbc_symbolic._model.task import bind_task
from pbc_symbolic._program.node import Node
from pbc_symbolic._program.plant import Plant, lower_plant
from pbc_symbolic._program.program import Program

from .._controller.handwritten import design_law
from .._runs.contents import read_controllers

if TYPE_CHECKING:
    from .._controller.module import Controller
    from .._runs.result import TrainingResult

Subject: TypeAlias = "Controller | TrainingResult | Model | str | os.PathLike[str]"


@dataclass(frozen=True)
class Feedback:
    """A plant and the law that closes its loop.

    Attributes
    ----------
    targets : ndarray, shape (n, 2)
        The lowest and the highest target of each state. They differ for a set point.
    design : Design or None
        The hand-written design. A trained controller has none.
    bind_modules : callable or None
        From the weights, as tensors, to the user's torch modules that the law calls.
    """

    system: System
    law: Program
    weights: Mapping[str, np.ndarray]
    targets: np.ndarray
    task: Task | None
    design: Design | None = None
    bind_modules: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None

    @cached_property
    def plant(self) -> Plant:
        return lower_plant(self.system)

    @property
    def ranged(self) -> np.ndarray:
        """Which entries of the target are set points."""
        return self.targets[:, 0] != self.targets[:, 1]

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(x.name for x in self.system.states)

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(u.name for u in self.system.inputs)

    @property
    def arguments(self) -> dict[str, tuple[Node, ...]]:
        """The law's inputs, in the order (t, x, target)."""
        return {name: self.law.inputs[name] for name in ("t", "x", "target")}

    def program(self, *outputs: str) -> Program:
        """Return these outputs of the law, as a function of `arguments`."""
        return Program(self.arguments, self.law.select(*outputs).outputs)


def open_feedback(subject: Subject | Feedback) -> Feedback:
    """Read a controller, a training result, a run folder, or a model that has a design."""
    if isinstance(subject, Feedback):
        return subject
    if isinstance(subject, str | os.PathLike) and not Path(subject).is_dir():
        subject = ps.load(subject)
    if isinstance(subject, Model):
        return _of_design(subject)
    controller: Any = getattr(subject, "controller", subject)
    if isinstance(subject, str | os.PathLike):
        controller, _ = read_controllers(Path(subject))  # which spares an export loading torch
    if not hasattr(controller, "law"):
        raise ModelError(
            f"expected a trained controller, a model or a path, not {type(subject).__name__}"
        )
    task = controller.task
    return Feedback(
        controller.system,
        controller.law,
        controller.arrays(),
        np.array(list(task.target.values()), dtype=float),
        task,
        bind_modules=getattr(controller, "_bind_modules", None),
    )


def _of_design(model: Model) -> Feedback:
    system = model.system
    given = model.design or (model.task and model.task.design)
    if not given or (design := bind_design(system, given)).H_d is None:
        raise ModelError(
            "the model has no controller: write a [design] with an H_d, find one with "
            "'pbc solve', or name a run folder of 'pbc train'"
        )
    equilibrium = [float(entry.xreplace(system.values)) for entry in design.equilibrium]
    task = None if model.task is None else bind_task(system, model.task)
    targets = np.repeat(np.array(equilibrium)[:, None], 2, axis=1)
    return Feedback(system, design_law(system, design), {}, targets, task, design)
