"""`train`: from a system and a task to a controller, with its figures and its certificate."""

from __future__ import annotations

import hashlib
import json
import numbers
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from pbc_symbolic import Design, Model, ModelError, System, Task
from pbc_symbolic._model.model import dumps, without_callables
from pbc_symbolic._model.task import bind_task

from .._engines.choice import find_device
from .._runs.folder import claim, finished_run
from .._runs.result import TrainingResult
from .checkpoint import Checkpoint
from .pipeline import Request, run
from .settings import read_settings


def train(
    system: System,
    task: Task,
    *,
    design: Design | None = None,
    controller: str = "neural",
    engine: str = "auto",
    device: str | torch.device = "cpu",
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    force: bool = False,
    progress: bool = True,
    **settings: Any,
) -> TrainingResult:
    """Train a controller that is passive for any weights.

    Parameters
    ----------
    system : System
    task : Task
    design : Design, optional
        An IDA-PBC design, whose family is trained. By default the task's own, and without one
        energy balancing.
    controller : {"neural", "classic"}
    engine : {"auto", "native", "torch"}
    device : str or torch.device
        "cpu", "cuda", "mps", or "auto" for the best that is there.
    seed : int
    out : path, optional
        A run folder, which holds checkpoints while training and the result afterwards.
    resume : bool
        Go on from the checkpoint in ``out``, to the same result as without the interruption.
    force : bool
        Replace a run that is in ``out``.
    progress : bool
    **settings
        Any key of a model file's [training], such as ``iterations`` or ``potential``.

    Returns
    -------
    TrainingResult

    Raises
    ------
    ModelError
        If the task or a setting is malformed.
    DesignError
        If the plant is not passive, or the target or the input limits cannot be held.
    """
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
    if resume and out is None:
        raise ModelError("resume: name the run folder to go on from, with `out`")
    task = bind_task(system, task)
    if design is not None:
        task = bind_task(system, replace(task, design=design))
    chosen = read_settings({**task.training, **settings})
    request = Request(
        system,
        replace(task, training={}),
        chosen,
        controller,
        engine,
        find_device(device),
        int(seed),
        progress,
    )
    if out is None:
        return run(request, Checkpoint())

    folder, identity = Path(out), _identity(request)
    if resume and (finished := finished_run(folder, identity, chosen)) is not None:
        return finished
    claim(folder, force=force, resume=resume)
    checkpoint = Checkpoint(folder, identity)
    if resume:
        checkpoint.restore()
    try:
        result = run(request, checkpoint)
        checkpoint.write()
        result.save(folder, force=True)
    except KeyboardInterrupt:
        checkpoint.write()
        raise KeyboardInterrupt(
            f"interrupted; --resume goes on from {folder}" * bool(checkpoint.stages)
        ) from None
    return result


def _identity(request: Request) -> str:
    mechanism = request.system.mechanism
    robot = mechanism.robot.source.hex() if mechanism and mechanism.robot else ""
    model = dumps(without_callables(Model(request.system, task=request.task)))
    facts = [model, robot, request.settings.to_json(), request.controller, request.seed]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()
