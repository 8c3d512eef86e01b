"""The stages of a training, in order."""

from __future__ import annotations

import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from pbc_symbolic import ModelError, System, Task, Verdict
from pbc_symbolic._family import derive_family
from pbc_symbolic._model.task import callable_costs

from .._certify.certificate import Certificate
from .._certify.certify import certify
from .._controller.frame import Frame
from .._controller.law import build_law
from .._controller.module import Controller
from .._controller.modules import check_modules
from .._engines.choice import Backend, choose_engine
from .._engines.native.compiler import NativeUnavailable
from .._runs.result import TrainingResult
from .assessment import assess, classic_gains
from .callables import wrap_costs
from .checkpoint import Checkpoint
from .classic import Classic, tune_classic
from .descent import Descent, Plan, Session, descend
from .effort import BATCH_SIZE, iterations, needed_precision
from .loop import Loop
from .objective import Objective
from .repair import repaired
from .sampling import Sampler
from .settings import Settings
from .storage import bounded_below
from .warm_start import warm_start

_log = logging.getLogger("pbc")

_ITERATIONS_PER_STATE = 1600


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


def run(request: Request, checkpoint: Checkpoint) -> TrainingResult:
    """Tune the classic controller, train the neural one from it, and assess both."""
    settings = request.settings
    frame = Frame(derive_family(request.system, request.task), request.task)
    session = Session(Sampler(frame, request.seed), checkpoint, request.progress)
    baseline, *learner = _loops(request, frame, session.sampler)
    checkpoint.require("release", version("pbc-toolkit"))
    checkpoint.require("engine", f"{baseline.backend.name} {baseline.backend.dtype}")

    classic = tune_classic(
        session, baseline, settings.steps, None if learner else settings.iterations
    )
    loop, trained, certificate, notes = baseline, classic.descent, None, []
    reference = metrics = assess(
        baseline, session.sampler, trained.weights, classic.sizes, settings.test_starts
    )
    history = trained.history

    if learner:
        candidate, proof = _train_networks(request, session, learner[0], baseline, classic)
        figures = assess(
            learner[0], session.sampler, candidate.weights, classic.sizes, settings.test_starts
        )
        history = candidate.history
        if settings.paper or _no_worse(figures, reference):
            loop, trained, certificate, metrics = learner[0], candidate, proof, figures
        else:
            notes.append(
                f"the networks (total cost {figures['total_cost']:.6g}, "
                f"{figures['diverged']} diverged) did not beat the classic one, which is kept"
            )

    named = loop.layout.split(trained.weights)
    tuned = frame.values(list(frame.tuned.values()), weights=named).tolist()
    notes += _warnings(frame, metrics)
    return TrainingResult(
        controller=_controller(loop, trained.weights),
        classic=_controller(baseline, classic.descent.weights),
        history=tuple(history.tolist()),
        metrics=metrics
        | {
            "controller": "classic" if loop is baseline else "neural",
            "engine": (learner or [baseline])[0].backend.name,
            "device": str(request.device),
            "seed": request.seed,
            "steps": trained.steps,
            "diverged_in_training": trained.diverged,
            "tuned": dict(zip(frame.tune, tuned, strict=True)),
            "passive": Verdict(
                "proved", "the law matches and F_d dissipates, for any weights"
            ).to_json(),
            "bounded_below": bounded_below(frame, loop.law, named).to_json(),
            "classic": reference | classic_gains(baseline, classic.descent.weights),
            "notes": notes,
        },
        certificate=certificate or _certify(request, loop, trained.weights),
        settings=settings.to_json(),
        identity=checkpoint.identity,
    )


def _loops(request: Request, frame: Frame, sampler: Sampler) -> list[Loop]:
    """Return the classic loop, and then the neural one if it is wanted."""
    settings, device = request.settings, request.device
    forms = [settings.classic_form()]
    if request.controller == "neural":
        forms.append(settings.neural_form(len(frame.z), len(frame.ranged)))
    python = bool(callable_costs(frame.task))
    tolerance = settings.tolerance if settings.gradient == "continuous" else None
    name, reason = choose_engine(
        request.engine, device, python or bool(forms[-1].modules), bool(tolerance)
    )
    # Where only the networks need torch, the baseline is still tuned at full speed.
    names = [choose_engine(request.engine, device, python, False)[0]] * (len(forms) - 1) + [name]
    dtype = {"single": torch.float32, "double": torch.float64}.get(settings.precision)
    if device.type == "mps" and dtype is torch.float64:
        raise ModelError('training.precision: MPS has no float64; use "single", or the CPU')
    dtype = dtype or (torch.float32 if device.type == "mps" else needed_precision(frame, sampler))

    costs = wrap_costs(frame, device)
    laws = [build_law(frame, form, request.seed) for form in forms]
    check_modules(forms[-1].modules, laws[-1].program, laws[-1].initial)
    objectives = [Objective(frame, law, costs) for law in laws]
    pool = ThreadPoolExecutor(torch.get_num_threads())

    def start(names: list[str]) -> list[Loop]:
        backends = [Backend(name, device, dtype) for name in names]
        backends[-1] = replace(backends[-1], tolerance=tolerance)
        loops = [Loop(o, backend, pool) for o, backend in zip(objectives, backends, strict=True)]
        loops[0].engine  # noqa: B018 - waits for the compiler, which may yet fail
        return loops

    try:
        loops = start(names)
    except NativeUnavailable as error:
        if request.engine == "native":
            raise
        loops, reason = start(["torch"] * len(forms)), reason or str(error)
    finally:
        pool.shutdown(wait=False)
    if reason:
        _log.warning("using the torch engine: %s", reason)
    return loops


def _train_networks(
    request: Request, session: Session, loop: Loop, baseline: Loop, classic: Classic
) -> tuple[Descent, Certificate | None]:
    settings = request.settings
    start = warm_start(session.sampler, loop, baseline, classic, settings)
    batch_size = settings.batch_size or BATCH_SIZE[loop.backend.name]
    count = settings.iterations
    if count is None:
        wanted = _ITERATIONS_PER_STATE * (len(loop.frame.x) + len(loop.frame.ranged))
        count = iterations(loop, wanted, batch_size, start.steps)
    plan = Plan(
        "neural",
        count,
        batch_size,
        settings.learning_rate,
        start.knobs,
        classic.sizes,
        fixed_steps=bool(settings.steps),
        plain=settings.paper,
    )
    trained = descend(session, loop, plan, start.weights, start.steps)
    if settings.paper:
        return trained, None
    return repaired(session, loop, plan, trained, lambda weights: _certify(request, loop, weights))


def _controller(loop: Loop, weights: np.ndarray) -> Controller:
    single = loop.backend.dtype == torch.float32
    named = loop.layout.split(weights.astype(np.float32) if single else weights)
    frame, law = loop.frame, loop.law
    return Controller(frame.system, frame.task, law.program, named, law.frozen, law.form.modules)


def _certify(request: Request, loop: Loop, weights: np.ndarray) -> Certificate:
    seconds = request.settings.certify_seconds
    if seconds is None:
        seconds = min(2.5 * (len(loop.frame.x) + len(loop.frame.ranged)), 25)
    if not seconds:
        skipped = Verdict("undecided", "no certificate was asked for; run `pbc certify`")
        return Certificate(skipped, skipped)
    return certify(_controller(loop, weights), budget=seconds)


def _no_worse(figures: dict[str, Any], reference: dict[str, Any]) -> bool:
    # Costs are means over the starts that did not diverge, so they compare only at equal counts.
    return (figures["diverged"], figures["total_cost"]) <= (
        reference["diverged"],
        reference["total_cost"],
    )


def _warnings(frame: Frame, metrics: dict[str, Any]) -> list[str]:
    notes = []
    if metrics["diverged"]:
        first = metrics["divergences"][0]
        start = ", ".join(f"{name} = {value:.6g}" for name, value in first["start"].items())
        notes.append(
            f"{metrics['diverged']} of {metrics['starts']} starts diverged, and the costs leave "
            f"them out. Sample {first['sample']}, from {start}, did at t = {first['time']:.4g}: "
            f"{first['cause']}"
        )
    if metrics["settled"] < 1:
        count = round(metrics["starts"] * (1 - metrics["settled"]))
        notes.append(
            f"{count} of {metrics['starts']} starts did not settle at the target within 64 horizons"
        )
    if frame.family.tune and not frame.tune:
        notes.append(
            "the `tune` parameters keep their values, because the input limits rest on them"
        )
    return notes
