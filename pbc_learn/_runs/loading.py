"""Opens a run folder in torch."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from pbc_symbolic import ModelError

from .._certify.certificate import Certificate
from .._controller.controller import Controller
from .._controller.user_modules import check_modules
from .._default_device import default_device
from .._storage.json_numbers import not_null
from .._storage.manifest import MANIFEST, ROLES, reporting_damage
from .._storage.run_folder import StoredRun, read_run
from .result import TrainingResult


def load(
    folder: str | os.PathLike[str],
    *,
    potential: torch.nn.Module | None = None,
    damping: torch.nn.Module | None = None,
) -> Controller:
    """Open the controller of a run folder. No code is ever read from it.

    Parameters
    ----------
    folder : path
    potential, damping : torch.nn.Module, optional
        If the run was trained with a module of your own, one of the same architecture. It is
        run with the saved weights.

    Returns
    -------
    Controller
    """
    return load_run(folder, {"potential": potential, "damping": damping}).controller


@default_device()
def load_run(
    folder: str | os.PathLike[str], modules: Mapping[str, Any] | None = None
) -> TrainingResult:
    """Open all of a run folder."""
    folder = Path(folder)
    run = read_run(folder)
    controller, classic = (_controller(folder, run, role, modules or {}) for role in ROLES)
    manifest = run.manifest
    metrics = not_null(manifest["metrics"])
    if manifest["metrics"]["lqr"] is None:  # this null is not a number
        metrics["lqr"] = None
    if manifest["python_costs"]:
        metrics["python_costs"] = manifest["python_costs"]
    with reporting_damage(folder, MANIFEST):
        certificate = Certificate.from_json(manifest["certificate"])
    about = None if run.edited else run.loops["controller"].fingerprint
    return TrainingResult(
        controller,
        classic,
        tuple(not_null(manifest["history"])),
        metrics,
        replace(certificate, _about=about),
        manifest["settings"],
        manifest["identity"],
        about,
    )


def _controller(folder: Path, run: StoredRun, role: str, given: Mapping[str, Any]) -> Controller:
    loop, weights = run.loops[role], run.weights[role]
    modules: dict[str, Any] = {name: given.get(name) for name in loop.law.modules}
    for name, module in modules.items():
        if not isinstance(module, torch.nn.Module):
            raise ModelError(
                f"{folder} was trained with a torch module of your own, whose code is not saved; "
                f"open it in Python with pbc_learn.load(folder, {name}=YourModule())"
            )
    check_modules(modules, loop.law, weights)
    assert loop.task is not None
    return Controller(
        loop.system, loop.task, loop.law, weights, run.frozen[role], modules, loop.origin
    )
