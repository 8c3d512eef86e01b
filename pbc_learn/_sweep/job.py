"""All that one training needs, in a form that can go to another process or machine.

Dask's scheduler and workers import this module to pass jobs on, so sympy and torch load late.
"""

from __future__ import annotations

import hashlib
import pickle
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

import pbc_symbolic as ps

_MODEL = "model.toml"


@dataclass(frozen=True)
class Problem:
    """A model as its files, and what no file can hold: Python costs, settings and modules."""

    files: Mapping[str, bytes]
    python: bytes
    digest: str

    @classmethod
    def of(cls, model: ps.Model, settings: Mapping[str, Any]) -> Problem:
        """Pack a model that has a task."""
        from pbc_symbolic._model.model import without_callables
        from pbc_symbolic._model.task import callable_costs

        assert model.task is not None
        costs = {name: getattr(model.task, name) for name in callable_costs(model.task)}
        plain = without_callables(replace(model, task=replace(model.task, training={})))
        with tempfile.TemporaryDirectory() as folder:
            plain.save(Path(folder) / _MODEL)
            files = {path.name: path.read_bytes() for path in sorted(Path(folder).iterdir())}
        try:
            python = cloudpickle.dumps((costs, dict(settings)))
        except (pickle.PicklingError, TypeError) as error:
            raise ps.ModelError(
                f"a Python cost or module cannot be sent to the workers ({error}); "
                "let it use no open file, lock or connection"
            ) from None
        facts = [files, _described(costs), _described(settings)]
        return cls(files, python, hashlib.sha256(ascii(facts).encode()).hexdigest())


@dataclass(frozen=True)
class Job:
    """A problem, and the keywords of `train` that choose how it is solved."""

    name: str
    problem: Problem
    options: Mapping[str, Any]

    def train(self, folder: Path) -> None:
        """Write the run folder, going on from a checkpoint that is there."""
        from .._training.train import train

        with tempfile.TemporaryDirectory() as scratch:
            for name, contents in self.problem.files.items():
                (Path(scratch) / name).write_bytes(contents)
            model = ps.load(Path(scratch) / _MODEL)
        assert model.task is not None
        costs, settings = pickle.loads(self.problem.python)
        task = replace(model.task, **costs, training=settings)
        train(model.system, task, out=folder, resume=True, progress=False, **self.options)


def _described(value: Any, depth: int = 8) -> Any:
    """Return what tells an edited cost from the one before, and is the same in every process.

    A pickle will not do, since it holds file names, addresses and a module's random weights.
    """
    inner = partial(_described, depth=depth - 1)
    if value is None or isinstance(value, int | float | str | bytes):
        return value
    if not depth:
        return None
    if isinstance(value, Mapping):
        return sorted((str(key), inner(v)) for key, v in value.items() if v is not None)
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, inner(value.co_consts)]
    if isinstance(value, FunctionType):
        used = {name: value.__globals__.get(name) for name in value.__code__.co_names}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return list(map(inner, [value.__code__, value.__defaults__, cells, used]))
    if hasattr(value, "state_dict"):  # a torch module, by its architecture
        return repr(value)
    return value.tolist() if hasattr(value, "tolist") else type(value).__name__
