"""A model: a system, with a design and a task where they are given."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

from .._console import printable
from .design import Design
from .display import Rows, as_latex, as_text
from .system import System, system_rows
from .task import Task, callable_costs
from .writer import model_text, save_model


@dataclass(frozen=True)
class Model:
    """The contents of a model file."""

    system: System
    design: Design | None = None
    task: Task | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a file that `load` reads back. A robot's URDF is copied beside it."""
        save_model(self.system, self.design, self.task, path)

    @printable
    def __repr__(self) -> str:
        return as_text(self.system.name, _rows(self))

    def _repr_latex_(self) -> str:
        return as_latex(self.system.name, _rows(self))


def dumps(model: Model) -> str:
    """Return the text of a model's file."""
    return model_text(model.system, model.design, model.task)


def without_callables(model: Model, stand_in: Any = 0) -> Model:
    """Return a model that can be written, with an expression in place of each callable cost."""
    if model.task is None:
        return model
    return replace(
        model, task=replace(model.task, **dict.fromkeys(callable_costs(model.task), stand_in))
    )


def _rows(model: Model) -> Rows:
    """Return what there is to show of a model."""
    rows = system_rows(model.system)
    if model.design is not None:
        rows += vars(model.design).items()
    if model.task is not None:
        for key, value in vars(model.task).items():
            if isinstance(value, dict):
                value = {name: _single(entry) for name, entry in value.items()}
            if key != "design":
                rows.append((key, value))
    return rows


def _single(entry: Any) -> Any:
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        return entry
    return entry[0] if entry[0] == entry[1] else list(entry)
