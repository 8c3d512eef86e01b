"""Sends a cluster's workers the code of a user's modules that they cannot import.

A function is pickled as the name of its module, unless cloudpickle is told to send its code.
"""

from __future__ import annotations

import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from pbc_symbolic import ModelError

from .job import Job

#: A worker that can train at all has these.
_OURS = ("pbc_learn", "pbc_symbolic")


def with_modules(client: Any, jobs: Sequence[Job]) -> dict[str, Job]:
    """Return each job by name as the workers can open it, or raise ModelError."""

    @cache
    def is_lacking(package: str) -> bool:
        answers = client.run(_can_import, package, on_error="ignore")
        # Of workers that are yet to come, expect the installed packages alone.
        return not (all(answers.values()) if answers else _is_installed(package))

    @cache
    def packed(python: bytes) -> bytes:
        objects, shipped = pickle.loads(python), set[str]()
        while True:  # the code of one module may need another
            python, needed = _pickled(objects, shipped)
            lacking = set(filter(is_lacking, needed - shipped))
            if not lacking:
                return python
            if installed := sorted(filter(_is_installed, lacking)):
                raise ModelError(
                    f"a Python cost or module needs {', '.join(installed)}, which a worker cannot "
                    "import; install it on every worker"
                )
            shipped |= lacking

    return {
        job.name: replace(job, problem=replace(job.problem, python=packed(job.problem.python)))
        for job in jobs
    }


class _Pickler(cloudpickle.Pickler):
    """Notes the package of each module, class and function that it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.packages: set[str] = set()

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, ModuleType | type | FunctionType):
            module = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
            self.packages.add(str(module).partition(".")[0])
        return super().reducer_override(thing)


def _pickled(objects: Any, shipped: Collection[str]) -> tuple[bytes, set[str]]:
    """Pickle with the code of these packages, and name the packages that were met."""
    pickler = _Pickler(file := io.BytesIO())
    with ExitStack() as stack:
        for package in {*shipped} - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[package])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[package])
        try:
            pickler.dump(objects)
        except (pickle.PicklingError, TypeError) as error:
            raise ModelError(
                f"a Python cost or module needs {', '.join(sorted(shipped))}, which the workers "
                f"may lack and which cannot be sent ({error}); install it on every worker, and "
                "start them before the sweep"
            ) from None
    everywhere = {"__main__", *_OURS, *sys.stdlib_module_names}
    return file.getvalue(), (pickler.packages & sys.modules.keys()) - everywhere


def _is_installed(package: str) -> bool:
    module = sys.modules[package]
    places = [getattr(module, "__file__", None) or "", *getattr(module, "__path__", ())]
    sites = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("purelib")]
    return any(Path(place).is_relative_to(folder) for place in places for folder in sites)


def _can_import(package: str) -> bool:
    return find_spec(package) is not None
