"""The run folder. docs/runs.md describes its format, which every later release must read."""

from __future__ import annotations

import json
import logging
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from safetensors.numpy import save as to_safetensors

from pbc_symbolic import Model, ModelError
from pbc_symbolic._model.model import without_callables
from pbc_symbolic._model.task import callable_costs

from .._certify.certificate import Certificate
from .._controller.module import Controller
from .._controller.modules import check_modules
from .._json import finite, not_null
from .._training.checkpoint import CHECKPOINT
from .contents import (
    FORMAT,
    LAWS,
    MANIFEST,
    MODEL,
    REPORT,
    ROLES,
    WEIGHTS,
    StoredController,
    read_controllers,
    read_manifest,
    reporting_damage,
)
from .result import TrainingResult

if TYPE_CHECKING:
    from .._training.settings import Settings

_UNFINISHED = {CHECKPOINT, str(Path(CHECKPOINT).with_suffix(".draft"))}

_log = logging.getLogger("pbc")


def claim(folder: Path, *, force: bool, resume: bool = False) -> None:
    """Raise ModelError unless a run may be written to the folder."""
    place = folder.resolve()
    existing = next(path for path in (place, *place.parents) if path.exists())
    if not existing.is_dir():
        raise ModelError(f"{existing} is a file; name a folder for the run")
    if Path.cwd().is_relative_to(place) or place.is_mount():
        raise ModelError(
            f"a run takes a whole folder of its own; name one such as {folder / 'run'}"
        )
    if not os.access(place.parent if existing == place else existing, os.W_OK):
        raise ModelError(f"cannot write {folder}: permission denied; name another folder")
    names = {path.name for path in place.iterdir()} if place.exists() else set()
    if names - _UNFINISHED and MANIFEST not in names:
        raise ModelError(f"{folder} holds files that are not a run; name a new or an empty folder")
    if force or (resume and CHECKPOINT in names):
        return
    if MANIFEST in names:
        raise ModelError(
            f"{folder} already holds a run; name another folder, or replace it with --force"
        )
    if CHECKPOINT in names:
        raise ModelError(
            f"{folder} holds an unfinished run; go on with --resume, or start again with --force"
        )


def save(result: TrainingResult, folder: str | os.PathLike[str], *, force: bool) -> None:
    """Write the run beside its place, and then rename it into place."""
    claim(Path(folder), force=force)
    place = Path(folder).resolve()
    place.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{place.name}-", dir=place.parent))
    draft, old = scratch / "new", scratch / "old"
    try:
        draft.mkdir()
        _write(result, draft)
        claim(Path(folder), force=force)  # another process may have taken it meanwhile
        if place.exists():
            place.rename(old)
        draft.rename(place)
        for path in old.iterdir() if old.exists() else ():  # the user's own files stay
            if path.name not in (*_UNFINISHED, REPORT) and not (place / path.name).exists():
                path.rename(place / path.name)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        if old.exists() and not place.exists():
            old.rename(place)
        if not old.exists():
            shutil.rmtree(scratch, ignore_errors=True)


def _write(result: TrainingResult, folder: Path) -> None:
    system, task = result.controller.system, result.controller.task
    without_callables(Model(system, task.design, task)).save(folder / MODEL)
    controllers = {role: getattr(result, role) for role in ROLES}
    laws = {
        role: {**c.law.to_data(), "frozen": sorted(c.frozen)} for role, c in controllers.items()
    }
    weights = {
        f"{role}/{name}": w
        for role, c in controllers.items()
        for name, w in c.arrays(exact=True).items()
    }
    manifest = {
        "format": FORMAT,
        "identity": result.identity,
        "python_costs": callable_costs(task) or result.metrics.get("python_costs", []),
        "settings": result.settings,
        "metrics": result.metrics,
        "certificate": result.certificate.to_json(),
        "history": result.history,
    }
    files = {
        LAWS: json.dumps(laws, separators=(",", ":")).encode(),
        WEIGHTS: to_safetensors(weights),
        MANIFEST: json.dumps(finite(manifest), indent=1).encode(),
    }
    try:
        from .._report.page import render

        files[REPORT] = render(result).encode()
    except Exception as error:  # a drawing must never cost the trained controller
        _log.warning("the run is saved without its report, which failed: %r", error)
    for name, contents in files.items():
        with (folder / name).open("wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())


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


def load_run(
    folder: str | os.PathLike[str], modules: Mapping[str, Any] | None = None
) -> TrainingResult:
    """Open all of a run folder."""
    folder = Path(folder)
    manifest, stored = read_manifest(folder), read_controllers(folder)
    with reporting_damage(folder):
        controller, classic = (_controller(folder, parts, modules or {}) for parts in stored)
        metrics = not_null(manifest["metrics"])
        if manifest["python_costs"]:
            metrics["python_costs"] = manifest["python_costs"]
        return TrainingResult(
            controller,
            classic,
            tuple(not_null(manifest["history"])),
            metrics,
            Certificate.from_json(manifest["certificate"]),
            manifest["settings"],
            manifest["identity"],
        )


def finished_run(folder: Path, identity: str, settings: Settings) -> TrainingResult | None:
    """Return the folder's run if it is the finished answer to the same request."""
    if (folder / CHECKPOINT).exists() or not (folder / MANIFEST).exists():
        return None
    if read_manifest(folder).get("identity") != identity:
        return None
    return load_run(folder, {"potential": settings.potential, "damping": settings.damping})


def _controller(folder: Path, stored: StoredController, given: Mapping[str, Any]) -> Controller:
    law, weights = stored.law, stored.weights
    modules = {name: given.get(name) for name in law.modules}
    for name, module in modules.items():
        if not isinstance(module, torch.nn.Module):
            raise ModelError(
                f"{folder} was trained with a torch module of your own, whose code is not saved; "
                f"open it in Python with pbc_learn.load(folder, {name}=YourModule())"
            )
    check_modules(modules, law, weights)  # type: ignore[arg-type]
    return Controller(stored.system, stored.task, law, weights, stored.frozen, modules)  # type: ignore[arg-type]
