"""Writes the files of a run folder."""

from __future__ import annotations

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from safetensors.numpy import save as to_safetensors

from pbc_symbolic import Model
from pbc_symbolic._interface import callable_costs, without_callables

from .._simulation.rollouts import compile_ahead
from .._storage.files import write_durably
from .._storage.json_numbers import finite
from .._storage.manifest import FORMAT, LAWS, MANIFEST, MODEL, REPORT, ROLES, WEIGHTS, file_digest

if TYPE_CHECKING:
    from .._report.data import Training

_log = logging.getLogger("pbc")


def write_run(result: Training, identity: str, folder: Path) -> None:
    """Write a result, whose verdicts are about its controller as it is, into an empty folder."""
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
    write_durably(folder / LAWS, json.dumps(laws, separators=(",", ":")).encode())
    write_durably(folder / WEIGHTS, to_safetensors(weights))

    loop, classic = (controller._closed_loop() for controller in controllers.values())
    premises = (
        "edited"
        if not loop.as_derived
        else "proved"
        if loop.origin and loop.origin.proved
        else "open"
    )
    manifest = {
        "format": FORMAT,
        "identity": identity,
        "digests": {path.name: file_digest(path) for path in sorted(folder.iterdir())},
        "premises": premises,
        "python_costs": callable_costs(task) or result.metrics.get("python_costs", []),
        "settings": result.settings,
        "metrics": result.metrics,
        "certificate": result.certificate.to_json(),
        "history": result.history,
    }
    write_durably(folder / MANIFEST, json.dumps(finite(manifest), indent=1).encode())
    try:
        compile_ahead(loop)  # while matplotlib is imported
        compile_ahead(classic)
        from .._report.page import render

        report = render(result)
    except Exception as error:  # a drawing must never cost the trained controller
        _log.warning("the run is saved without its report, which failed: %r", error)
    else:
        write_durably(folder / REPORT, report.encode())
