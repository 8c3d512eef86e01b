"""`train`: from a system and a task to a controller, with its figures and its certificate."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import torch

from pbc_symbolic import Design, ModelError, System, Task

from .._controller.settings import Settings
from .._default_device import default_device
from .._runs.loading import load_run
from .._runs.result import TrainingResult
from .._storage.checkpoint import CHECKPOINT, Checkpoint
from .._storage.destination import claim, holds_a_run, recorded_identity
from .._storage.manifest import read_manifest
from .pipeline import run
from .request import read_request


@default_device()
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
    """Train a controller that is passive for any weights, on the domain or on a proved region.

    Parameters
    ----------
    system : System
    task : Task
    design : Design, optional
        An IDA-PBC design, whose family is trained. By default the task's own, and without one
        the route is chosen: energy balancing, a solved design, or the regional one.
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
        Any key of a model file's [training], such as ``iterations`` or ``route``.

    Returns
    -------
    TrainingResult

    Raises
    ------
    ModelError
        If the task or a setting is malformed.
    DesignError
        If no input within the limits holds the target, if the plant cannot be stabilised, or if
        the design is not valid.
    """
    if resume and out is None:
        raise ModelError("resume: name the run folder to go on from, with `out`")
    request = read_request(
        system, task, design, controller, engine, device, seed, progress, settings
    )
    if out is None:
        return run(request, Checkpoint())

    folder, identity = Path(out), request.identity()
    if resume and not (folder / CHECKPOINT).exists() and holds_a_run(folder):
        if not force:
            read_manifest(folder)  # so that damage is named, and not taken for another request
        if recorded_identity(folder) == identity:
            return _finished(folder, request.settings)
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


def _finished(folder: Path, settings: Settings) -> TrainingResult:
    result = load_run(folder, {"potential": settings.potential, "damping": settings.damping})
    if result._assessed is None:
        raise ModelError(
            f"the run in {folder} was edited after training, so its figures no longer hold; "
            "restore it, or train again with --force and without --resume"
        )
    return result
