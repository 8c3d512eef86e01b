"""Reads the files of a run folder. It needs no torch, which is slow to import."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file

import pbc_symbolic as ps
from pbc_symbolic import ModelError, System, Task
from pbc_symbolic._program.program import Program

from .._training.checkpoint import CHECKPOINT

FORMAT = 1
MANIFEST, MODEL, LAWS, WEIGHTS, REPORT = (
    "run.json",
    "model.toml",
    "laws.json",
    "weights.safetensors",
    "report.html",
)
ROLES = ("controller", "classic")


@dataclass(frozen=True)
class StoredController:
    """What a `Controller` is made from."""

    system: System
    task: Task
    law: Program
    weights: Mapping[str, np.ndarray]
    frozen: list[str]

    def arrays(self) -> dict[str, np.ndarray]:
        """Return every weight by name, in float64."""
        return {name: values.astype(float) for name, values in self.weights.items()}


@contextmanager
def reporting_damage(folder: Path) -> Iterator[None]:
    """Turn what goes wrong while a run's files are read into a ModelError."""
    try:
        yield
    except ModelError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RecursionError, SafetensorError) as error:
        raise ModelError(
            f"the run in {folder} is damaged ({error}); restore it from a copy, or train again"
        ) from None


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the manifest of a finished run, in a format that this release reads."""
    if not (folder / MANIFEST).is_file():
        if (folder / CHECKPOINT).exists():
            raise ModelError(
                f"{folder} holds an unfinished run; finish it with `pbc train --resume`"
            )
        raise ModelError(
            f"{folder} is not a run folder; make one with `pbc train MODEL --out FOLDER`"
        )
    with reporting_damage(folder):
        manifest = json.loads((folder / MANIFEST).read_bytes())
        newer = manifest["format"] > FORMAT
    if newer:
        raise ModelError(
            f"{folder} has run format {manifest['format']}, and this release reads up to "
            f"{FORMAT}; upgrade pbc-toolkit"
        )
    return dict(manifest)


def read_controllers(folder: Path) -> list[StoredController]:
    """Return a run's controller for each of the roles."""
    read_manifest(folder)
    with reporting_damage(folder):
        try:
            model = ps.load(folder / MODEL) if (folder / MODEL).exists() else None
        except ModelError as error:
            raise ValueError(f"{MODEL}: {error}") from None
        if model is None or model.task is None:
            raise ValueError(f"{MODEL} is missing, or has no [task]")
        laws, weights = json.loads((folder / LAWS).read_bytes()), load_file(folder / WEIGHTS)
        return [_stored(model.system, model.task, role, laws[role], weights) for role in ROLES]


def _stored(
    system: System, task: Task, role: str, data: Any, stored: Mapping[str, np.ndarray]
) -> StoredController:
    law, prefix = Program.from_data(data), f"{role}/"
    weights = {key.removeprefix(prefix): w for key, w in stored.items() if key.startswith(prefix)}
    for name, shape in law.weights.items():
        if name not in weights or weights[name].shape != shape:
            raise ValueError(f"{WEIGHTS} has no {name} of shape {shape}")
    n, m = len(system.states), len(system.inputs)
    sizes = {name: len(group) for name, group in (*law.inputs.items(), *law.outputs.items())}
    wanted = {"t": 1, "x": n, "target": n, "u": m, "energy": 1, "F_d": n * n, "damping": m * m}
    if not wanted.items() <= sizes.items():
        raise ValueError(f"{LAWS} does not fit {MODEL}")
    return StoredController(system, task, law, weights, data["frozen"])
