"""A sweep's folder: the run folders, their index, and the table."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import logging
import math
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pbc_symbolic import ModelError, System, Task

from .._storage.checkpoint import CHECKPOINT
from .._storage.destination import claim, recorded_identity, reopen
from .._storage.files import move
from .._storage.json_numbers import not_null
from .._storage.manifest import MANIFEST, edited_files, read_manifest
from .._training.request import read_request
from .job import Job

FORMAT = 1
INDEX, TABLE, PLOT, RUNS = "sweep.json", "sweep.csv", "pareto.png", "runs"

#: The entries of a row that a run's metrics give, and those that its certificate gives.
_METRICS = ("terminal_cost", "running_cost", "total_cost", "settled", "diverged", "engine", "route")
_VERDICTS = ("stable", "converges")
FIGURES = (*_METRICS, "lqr_total_cost", *_VERDICTS, "coverage")


def prepare(folder: Path, jobs: Sequence[Job], force: bool) -> None:
    """Make the folder ready for the jobs, or raise ModelError if it holds other work."""
    index, runs = _index(folder), folder / RUNS
    begun = [job for job in jobs if (runs / job.name).exists()]
    for job in begun:
        claim(runs / job.name, force=True)
    if not force:
        _check_resumable(runs, begun)
    for job in begun if force else ():
        reopen(runs / job.name)
    folder.mkdir(parents=True, exist_ok=True)
    index |= dict.fromkeys((job.name for job in jobs), "")
    write(folder / INDEX, json.dumps({"format": FORMAT, "runs": index}, indent=1).encode())
    runs.mkdir(exist_ok=True)
    for path in runs.iterdir():  # what a process left when it was killed while saving
        if path.name.startswith(".") and path.name[1:].rpartition("-")[0] in index:
            # An "old" beside the draft is the run that it replaces, and may hold a user's files.
            shutil.rmtree(path / "new", ignore_errors=True)
            with contextlib.suppress(OSError):
                path.rmdir()


def _check_resumable(runs: Path, jobs: Sequence[Job]) -> None:
    problems: dict[int, tuple[System, Task]] = {}
    for job in jobs:
        if (recorded := recorded_identity(runs / job.name)) is None:
            continue
        if id(job.problem) not in problems:
            problems[id(job.problem)] = job.problem.unpack()
        try:
            request = read_request(*problems[id(job.problem)], **job.options)
        except ModelError:  # a cluster's device, which this machine lacks
            request = read_request(*problems[id(job.problem)], **{**job.options, "device": "cpu"})
        if recorded != request.identity():
            raise ModelError(
                f"{runs / job.name} comes from another model or other settings, or another cost; "
                "name another folder, or train the runs again with --force"
            )


def _index(folder: Path) -> dict[str, str]:
    if folder.exists() and not folder.is_dir():
        raise ModelError(f"{folder} is a file; name a folder for the sweep")
    if not (folder / INDEX).exists():
        if any((folder / name).exists() for name in (TABLE, PLOT, RUNS, MANIFEST, CHECKPOINT)):
            raise ModelError(f"{folder} holds work that is not a sweep's; name another folder")
        return {}
    try:
        index = json.loads((folder / INDEX).read_bytes())
        newer, digests = index["format"] > FORMAT, index["runs"]
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise ModelError(f"{folder / INDEX} is damaged ({error}); name another folder") from None
    if newer:
        raise ModelError(f"{folder} was written by a later release; upgrade pbc-toolkit")
    named = isinstance(digests, dict) and all(isinstance(v, str) for v in digests.values())
    if not named or index.keys() != {"format", "runs"}:
        raise ModelError(
            f"{folder / INDEX} is not the index of a sweep of pbc; name another folder"
        )
    return dict(digests)


def finished(run: Path) -> dict[str, Any] | None:
    """Return what a run adds to its row, or None if it has not ended."""
    if not (run / MANIFEST).exists() or (run / CHECKPOINT).exists():
        return None
    try:
        manifest = read_manifest(run)
    except ModelError as error:
        return failed(str(error))
    if edited := edited_files(run, manifest):
        return failed(f"{run / edited[0]} was edited after training; restore it, or use --force")
    metrics, certificate = not_null(manifest["metrics"]), manifest["certificate"]
    return {
        "status": "done",
        **{key: metrics[key] for key in _METRICS},
        "lqr_total_cost": manifest["metrics"]["lqr"] and metrics["lqr"]["total_cost"],
        **{key: certificate[key]["verdict"] for key in _VERDICTS},
        "coverage": certificate["coverage"],
        "message": "; ".join(map(str, metrics["notes"])),
    }


def failed(reason: str) -> dict[str, Any]:
    """Return what a failure adds to a row."""
    return {"status": "failed", "message": " ".join(reason.split())}


def write_table(folder: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write the rows as CSV, with a column for each swept parameter."""
    table = [dict(_cells(row)) for row in rows]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(table[0]))
    writer.writeheader()
    writer.writerows(table)
    write(folder / TABLE, text.getvalue().encode(errors="replace"))


def _cells(row: Mapping[str, Any]) -> list[tuple[str, Any]]:
    cells: list[tuple[str, Any]] = []
    for key, value in row.items():
        if key == "parameters":
            cells += [(f"parameters.{name}", number) for name, number in value.items()]
        elif isinstance(value, str) and value.startswith(("=", "+", "-", "@")):
            cells.append((key, "'" + value))  # or a spreadsheet would run it
        else:
            cells.append((key, None if isinstance(value, float) and math.isnan(value) else value))
    return cells


def write(path: Path, contents: bytes) -> None:
    """Write a file, whole or not at all. One that a spreadsheet holds open stops no sweep."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        draft.write_bytes(contents)
        try:
            move(draft, path)
        except PermissionError as error:
            logging.getLogger("pbc").warning("%s is out of date: %s", path, error.strerror)
    finally:
        draft.unlink(missing_ok=True)
