"""Reads a run folder as closed loops."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

import pbc_symbolic as ps
from pbc_symbolic import System
from pbc_symbolic._interface import Program

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.origin import Origin, ProvedLevel, digest
from .manifest import (
    LAWS,
    MANIFEST,
    MODEL,
    ROLES,
    WEIGHTS,
    edited_files,
    read_manifest,
    reporting_damage,
)


@dataclass(frozen=True)
class StoredRun:
    """The contents of a run folder. The mappings have an entry for each of the roles."""

    manifest: Mapping[str, Any]
    loops: Mapping[str, ClosedLoop]
    weights: Mapping[str, Mapping[str, np.ndarray]]  # in the precision in which they are stored
    frozen: Mapping[str, list[str]]
    edited: bool  # since the manifest's verdicts were given


def read_run(folder: Path) -> StoredRun:
    """Return all of a run, or raise ModelError with the file that is at fault."""
    manifest = read_manifest(folder)
    with reporting_damage(folder, MODEL):
        model = ps.load(folder / MODEL) if (folder / MODEL).exists() else None
        if model is None or (task := model.task) is None:
            raise ValueError("it is missing, or has no [task]")
    with reporting_damage(folder, LAWS):
        data = json.loads((folder / LAWS).read_bytes())
        laws = {role: _law(model.system, data[role]) for role in ROLES}
        frozen = {role: list(data[role]["frozen"]) for role in ROLES}
    with reporting_damage(folder, WEIGHTS):
        stored = load_file(folder / WEIGHTS)
        weights = {role: _weights(stored, role, law) for role, law in laws.items()}
        loops = {
            role: ClosedLoop(
                model.system,
                law,
                task.target,
                task,
                {name: values.astype(float) for name, values in weights[role].items()},
            )
            for role, law in laws.items()
        }
    with reporting_damage(folder, MANIFEST):
        _check_fit(manifest["metrics"], loops["controller"])

    edited = edited_files(folder, manifest)
    as_derived: bool | None = set(edited) <= {WEIGHTS} and manifest.get("premises") != "edited"
    if manifest["format"] == 1:
        as_derived = _has_its_identity(folder, manifest, model.system) or None
    certified = None if edited else loops["controller"].fingerprint
    level = ProvedLevel.of(manifest["certificate"], certified)
    for role, loop in loops.items():
        derived_for = loop.fingerprint.model if as_derived else None if as_derived is None else ""
        proved = manifest.get("premises") == "proved"
        origin = Origin(derived_for, manifest["settings"], proved, level)
        loops[role] = replace(loop, origin=origin)
    return StoredRun(manifest, loops, weights, frozen, bool(edited) or as_derived is None)


def identity(
    model: str, system: System, settings: Any, controller: str, seed: int, *more: Any
) -> str:
    """Return the digest of what a training was asked for. ``model`` is the text of its file."""
    robot = system.mechanism and system.mechanism.robot
    source = robot.source.hex() if robot else ""
    return digest(json.dumps([model, source, settings, controller, seed, *more]))


def _has_its_identity(folder: Path, manifest: Mapping[str, Any], system: System) -> bool:
    """Format 1 has no digests of its files, but most runs have that of their request."""
    text = (folder / MODEL).read_text("utf-8", errors="replace")
    return manifest["identity"] in (
        identity(text, system, manifest["settings"], controller, manifest["metrics"]["seed"])
        for controller in ("neural", "classic")
    )


def _check_fit(metrics: Mapping[str, Any], loop: ClosedLoop) -> None:
    """Refuse metrics that describe another kind of law, or a plant of another size."""
    if (metrics["route"] == "regional") != loop.regional:
        raise ValueError(f"the key 'metrics.route' does not name the route of the law in {LAWS}")
    n, m = len(loop.state), len(loop.input_names)
    integrators = len(loop.task.integrate) if loop.memory and loop.task else 0  # type: ignore[arg-type]
    shapes: dict[str, dict[str, tuple[int, ...]]] = {
        "lqr": {"gain": (m, len(loop.target) + integrators)},
        "regional": {"P": (n, n), "L": (m, n), "holding_input": (m,)},
    }
    for table, entries in shapes.items():
        for key, shape in entries.items() if metrics.get(table) else ():
            if not _has_shape(metrics[table][key], shape):
                size = " by ".join(map(str, shape))
                raise ValueError(f"the key 'metrics.{table}.{key}' does not hold {size} numbers")


def _has_shape(value: Any, shape: tuple[int, ...]) -> bool:
    if not shape:
        return isinstance(value, int | float | None)  # null is a number that is not finite
    fits = isinstance(value, list) and len(value) == shape[0]
    return fits and all(_has_shape(entry, shape[1:]) for entry in value)


def _law(system: System, data: Any) -> Program:
    law = Program.from_data(data)
    n, m = len(system.states), len(system.inputs)
    sizes = {name: len(group) for name, group in (*law.inputs.items(), *law.outputs.items())}
    k = sizes.get("memory", 0)
    wanted = {"t": 1, "x": n, "target": n, "u": m, "energy": 1, "damping": m * m}
    wanted |= {"F_d": (n + k) ** 2} | ({"memory_rate": k} if k else {})
    if not wanted.items() <= sizes.items():
        raise ValueError(f"it does not fit the states and inputs of {MODEL}")
    return law


def _weights(stored: Mapping[str, np.ndarray], role: str, law: Program) -> dict[str, np.ndarray]:
    prefix = f"{role}/"
    weights = {key.removeprefix(prefix): w for key, w in stored.items() if key.startswith(prefix)}
    for name, shape in law.weights.items():
        if name not in weights or weights[name].shape != shape:
            raise ValueError(f"it has no {prefix}{name} of shape {shape}")
    return weights
