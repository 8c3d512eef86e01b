"""What a training is asked for."""

from __future__ import annotations

import logging
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from pbc_symbolic import Design, Model, ModelError, System, Task
from pbc_symbolic._interface import bind_task, dumps, without_callables

from .._controller.settings import Settings, read_settings
from .._controller.user_modules import module_values
from .._engines.choice import find_device
from .._storage.run_folder import identity
from .scoring.python_costs import cost_values

_log = logging.getLogger("pbc")


@dataclass(frozen=True)
class Request:
    """The checked arguments of `train`."""

    system: System
    task: Task
    settings: Settings
    controller: str
    engine: str
    device: torch.device
    seed: int
    progress: bool
    _warned: set[str] = field(default_factory=set, compare=False)

    def warn(self, message: str) -> None:
        """Log a warning once, though each route may come upon it."""
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s", message)

    def identity(self) -> str:
        """Return a digest of what decides the result. Runs and sweeps resume only if it is kept.

        A Python cost enters by its values, and a torch module by its architecture and its values.
        """
        python = cost_values(self.system, self.task, self.device) | {
            name: repr(value) + module_values(value, 2 * len(self.system.states) + 1)
            for name, value in vars(self.settings).items()
            if isinstance(value, torch.nn.Module)
        }
        text = dumps(without_callables(Model(self.system, task=self.task)))
        settings = self.settings.to_json()
        return identity(text, self.system, settings, self.controller, self.seed, *python.items())


def read_request(
    system: System,
    task: Task,
    design: Design | None = None,
    controller: str = "neural",
    engine: str = "auto",
    device: str | torch.device = "cpu",
    seed: int = 0,
    progress: bool = False,
    settings: Mapping[str, Any] | None = None,
) -> Request:
    """Check the arguments of `train`."""
    if not isinstance(system, System):
        raise ModelError(
            f"system: expected a System, such as model.system, not {type(system).__name__}"
        )
    if task is None:
        raise ModelError(
            "the model has no [task]; add one with a horizon, a target, initial states and costs"
        )
    if controller not in ("neural", "classic"):
        raise ModelError(f'controller: expected "neural" or "classic", not {controller!r}')
    if (
        isinstance(seed, bool)
        or not isinstance(seed, numbers.Integral)
        or not 0 <= int(seed) < 2**63
    ):
        raise ModelError(f"seed: expected a whole number from 0 to 2**63 - 1, not {seed!r}")
    task = bind_task(system, task)
    if design is not None:
        task = bind_task(system, replace(task, design=design))
    chosen = read_settings({**task.training, **(settings or {})})
    return Request(
        system,
        replace(task, training={}),
        chosen,
        controller,
        engine,
        find_device(device),
        int(seed),
        progress,
    )
