"""`sweep`: train at every point of a grid."""

from __future__ import annotations

import logging
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from pbc_symbolic import Model, ModelError, System, Task, load
from pbc_symbolic._interface import bind_task, brief

from .._controller.settings import read_settings
from .._default_device import default_device
from .._engines.choice import choose_engine, find_device
from . import folder as files
from .cluster import connect, run_on_cluster
from .grid import CONTROLLERS, Point, read_grid
from .job import Job, Problem
from .local import run_locally
from .result import Sweep
from .shipping import with_modules

_log = logging.getLogger("pbc")


@default_device()
def sweep(
    model: System | Model | str | os.PathLike[str],
    task: Task | None = None,
    *,
    out: str | os.PathLike[str],
    weights: Iterable[float] | None = None,
    seeds: Iterable[int] = (0,),
    parameters: Mapping[Any, Iterable[float]] | None = None,
    controllers: Iterable[str] = CONTROLLERS,
    routes: Iterable[str] | None = None,
    workers: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    engine: str = "auto",
    device: str | torch.device = "cpu",
    force: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Sweep:
    """Train for every combination of weights, seeds, parameters, controllers and routes.

    Runs that ``out`` already holds are kept, and unfinished ones go on. A run that fails is a row
    with its reason, and stops no other.

    Parameters
    ----------
    model : System, Model, path or the name of a built-in model
    task : Task, optional
        By default the model's own.
    out : path
        The folder for the runs, ``sweep.csv`` and ``pareto.png``.
    weights : iterable of float, optional
        Values of the task's ``running_weight``.
    seeds : iterable of int
    parameters : mapping, optional
        Values for some parameters of the model.
    controllers : iterable of {"neural", "classic"}
    routes : iterable of {"auto", "closed-form", "regional"}, optional
        Values of the setting ``route``.
    workers : int, optional
        The number of local processes. By default one for each of torch's threads.
    threads : int, optional
        For each run. By default a local process's share of torch's, and 1 on a cluster.
    scheduler : str, path, distributed.Client or cluster, optional
        A Dask scheduler's address or scheduler file, in place of local processes.
    engine, device
        As for `train`.
    force : bool
        Train this grid's runs again, and replace those in ``out``.
    progress : bool
    **settings
        As for `train`.

    Returns
    -------
    Sweep

    Raises
    ------
    ModelError
        If the model, the grid or a setting is malformed, or ``out`` holds other work.
    """
    base, variant = _open(model, task)
    assert base.task is not None
    settings = {**base.task.training, **settings}
    points = read_grid(base.system, weights, seeds, parameters, controllers, routes)
    _check_counts(workers, threads, scheduler)
    choose_engine("torch" if engine == "native" else engine, torch.device("cpu"), False)
    if scheduler is None:  # a cluster's devices are not ours
        device = find_device(device)
    rows, jobs = _plan(points, variant, settings, {"engine": engine, "device": str(device)})

    folder = Path(out)
    runs = folder / files.RUNS
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connect(scheduler))
        sent = {} if client is None else with_modules(client, jobs)
        files.prepare(folder, jobs, force)
        for job in jobs:
            rows[job.name] |= files.finished(runs / job.name) or {}
        jobs = [job for job in jobs if rows[job.name]["status"] == "waiting"]
        files.write_table(folder, list(rows.values()))
        if client is None:
            outcomes = run_locally(jobs, runs, *_shares(len(jobs), workers, threads, str(device)))
        else:
            outcomes = run_on_cluster(client, [sent[job.name] for job in jobs], runs, threads or 1)
        stack.enter_context(closing(outcomes))
        counts = {"total": len(rows), "initial": len(rows) - len(jobs), "unit": "run"}
        bar = stack.enter_context(tqdm(desc="sweep", **counts, disable=not (progress and jobs)))
        try:
            for job, error in outcomes:
                figures = files.finished(runs / job.name) if error is None else None
                rows[job.name] |= figures or files.failed(error or "it saved no run")
                if error is not None:
                    bar.clear()
                    _log.warning("%s failed: %s", job.name, error)
                files.write_table(folder, list(rows.values()))
                bar.update()
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"interrupted; the same sweep goes on from {folder}") from None

    result = Sweep(base.system.name, folder, tuple(rows.values()))
    files.write(folder / files.PLOT, result.plot().encoded("png", dpi=150))
    return result


def _open(model: Any, task: Task | None) -> tuple[Model, Callable[[dict[str, float]], Model]]:
    """Return the model, and a function that gives it with other values of its parameters."""
    written = isinstance(model, str | os.PathLike)
    given = load(model) if written else Model(model) if isinstance(model, System) else model
    if not isinstance(given, Model):
        raise ModelError(f"expected a System, a Model or a model file, not {brief(model)}")
    if (given.task if task is None else task) is None:
        raise ModelError("the model has no [task]; add one, or pass a Task")

    def variant(values: dict[str, float]) -> Model:
        chosen = given
        if values and written:  # read afresh, so that a target written with a parameter follows it
            chosen = load(model, parameters=values)
        elif values:
            chosen = replace(given, system=given.system.with_parameters(values))
        bound = bind_task(chosen.system, chosen.task if task is None else task)  # type: ignore[arg-type]
        return Model(chosen.system, bound.design or chosen.design, bound)

    return variant({}), variant


def _plan(
    points: Sequence[Point],
    variant: Callable[[dict[str, float]], Model],
    settings: Mapping[str, Any],
    options: Mapping[str, Any],
) -> tuple[dict[str, dict[str, Any]], list[Job]]:
    """Return each point's row by name, and a job for each point whose model is well formed."""
    model_at = cache(lambda parameters: variant(dict(parameters)))

    def settings_at(route: str | None) -> Mapping[str, Any]:
        return settings if route is None else {**settings, "route": route}

    asked = {route: read_settings(settings_at(route)).route for route in {p.route for p in points}}

    @cache
    def problem_at(parameters: Any, weight: float | None, route: str | None) -> Problem:
        model = model_at(parameters)
        assert model.task is not None
        task = model.task if weight is None else replace(model.task, running_weight=weight)
        return Problem.of(replace(model, task=task), settings_at(route))

    rows, jobs = {}, []
    for point in points:
        row = rows[point.name] = {
            "controller": point.controller,
            "parameters": dict(point.parameters),
            "weight": point.weight,
            "seed": point.seed,
            "route_asked": asked[point.route],
            "status": "waiting",
            **dict.fromkeys(files.FIGURES),
            "run": f"{files.RUNS}/{point.name}",
            "message": "",
        }
        try:
            model = model_at(point.parameters)
        except ModelError as error:  # such as for a mass of zero
            row |= files.failed(str(error))
            continue
        if point.weight is None and model.task is not None:
            row["weight"] = float(model.task.running_weight)
        own = {**options, "controller": point.controller, "seed": point.seed}
        jobs.append(Job(point.name, problem_at(point.parameters, point.weight, point.route), own))
    return rows, jobs


def _check_counts(workers: Any, threads: Any, scheduler: Any) -> None:
    for name, count in {"workers": workers, "threads": threads}.items():
        if count is not None and not (
            isinstance(count, numbers.Integral) and 0 < int(count) <= 1024
        ):
            raise ModelError(f"{name}: expected a whole number from 1 to 1,024, not {brief(count)}")
    if workers is not None and scheduler is not None:
        raise ModelError("workers counts local processes, and a scheduler has its own; give one")


def _shares(jobs: int, workers: int | None, threads: int | None, device: str) -> tuple[int, int]:
    """Return the number of processes, and of threads for each."""
    cores = torch.get_num_threads()
    workers = workers or (cores // (threads or 1) if device == "cpu" else 1)
    workers = max(1, min(int(workers), jobs))
    return workers, int(threads or max(1, cores // workers))
