"""All that one training needs, in a form that can go to another process or machine.

Dask's scheduler and workers import this module to pass jobs on, so sympy and torch load late.
"""

from __future__ import annotations

import logging
import pickle
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle

import pbc_symbolic as ps

_MODEL = "model.toml"


@dataclass(frozen=True)
class Problem:
    """A model as its files, and what no file can hold: Python costs, settings and modules."""

    files: Mapping[str, bytes]
    python: bytes

    @classmethod
    def of(cls, model: ps.Model, settings: Mapping[str, Any]) -> Problem:
        """Pack a model that has a task."""
        from pbc_symbolic._interface import callable_costs, without_callables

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
        return cls(files, python)

    def unpack(self) -> tuple[ps.System, ps.Task]:
        """Return the system, and the task with its costs and settings."""
        with tempfile.TemporaryDirectory() as scratch:
            for name, contents in self.files.items():
                (Path(scratch) / name).write_bytes(contents)
            with _unlogged():  # the sweep warned of the model when it read it
                model = ps.load(Path(scratch) / _MODEL)
        assert model.task is not None
        costs, settings = pickle.loads(self.python)
        return model.system, replace(model.task, **costs, training=settings)


@dataclass(frozen=True)
class Job:
    """A problem, and the keywords of `train` that choose how it is solved."""

    name: str
    problem: Problem
    options: Mapping[str, Any]

    def train(self, folder: Path) -> None:
        """Write the run folder, going on from a checkpoint that is there."""
        from .._training.train import train

        # The sweep has made sure that what the folder holds is to be resumed or replaced.
        train(
            *self.problem.unpack(),
            out=folder,
            resume=True,
            force=True,
            progress=False,
            **self.options,
        )


@contextmanager
def _unlogged() -> Iterator[None]:
    """Drop what this thread logs. A cluster's worker may run other jobs in its other threads."""
    thread, logger = threading.get_ident(), logging.getLogger("pbc")

    def from_another(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_another)
    try:
        yield
    finally:
        logger.removeFilter(from_another)
