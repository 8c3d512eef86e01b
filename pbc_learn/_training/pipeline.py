"""The stages of a training, in order."""

from __future__ import annotations

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from pbc_symbolic import ModelError, Verdict
from pbc_symbolic._interface import (
    OUT_OF_TIME,
    attempt,
    callable_costs,
    derive_family,
    listed,
    periodicity,
    stationarity,
)

from .._certify.certificate import Certificate
from .._certify.certify import certify_briefly
from .._closed_loop.dry_friction import fading, signs_in
from .._closed_loop.origin import Origin, fingerprint
from .._controller.base_design import BaseDesign
from .._controller.controller import Controller
from .._controller.law import build_law
from .._controller.lower_bound import bounded_below
from .._controller.settings import Settings
from .._controller.user_modules import check_modules
from .._engines.choice import Backend, choose_engine
from .._engines.native.compiler import NativeUnavailable
from .._runs.result import TrainingResult
from .._storage.checkpoint import Checkpoint
from .request import Request
from .scoring.objective import Objective
from .scoring.python_costs import wrap_costs
from .scoring.sampling import Sampler
from .scoring.scorer import Scorer
from .scoring.workload import BATCH_SIZE, iterations, needed_precision
from .stages.assessment import assess, classic_gains
from .stages.classic import Classic, tune_classic
from .stages.descent import Descent, Plan, Session, descend
from .stages.repair import repaired
from .stages.warm_start import warm_start

_log = logging.getLogger("pbc")

_ITERATIONS_PER_STATE = 1600
_SECONDS = 30.0  # for each proof beside those of the family
#: The least tolerance that single precision can meet: about ten units in its last place.
_SINGLE_TOLERANCE = 1e-6


def run(request: Request, checkpoint: Checkpoint) -> TrainingResult:
    """Tune the classic controller, train the neural one from it, and assess both."""
    settings = request.settings
    base = BaseDesign(derive_family(request.system, request.task), request.task)
    stationary = attempt(_SECONDS, lambda: stationarity(base.family, base.task.target), OUT_OF_TIME)

    def controller_of(scorer: Scorer, weights: np.ndarray) -> Controller:
        return _controller(scorer, weights, settings, proved=bool(stationary))

    def certificate_of(scorer: Scorer, weights: np.ndarray) -> Certificate:
        loop = controller_of(scorer, weights)._closed_loop()
        return certify_briefly(loop, settings.certify_seconds)

    session = Session(Sampler(base, request.seed), checkpoint, request.progress)
    baseline, *learner = _scorers(request, base, session.sampler)
    checkpoint.require("release", version("pbc-toolkit"))
    checkpoint.require("engine", f"{baseline.backend.name} {baseline.backend.dtype}")

    classic = tune_classic(
        session, baseline, settings.steps, None if learner else settings.iterations
    )
    scorer, trained, certificate, notes = baseline, classic.descent, None, []
    reference = metrics = assess(
        baseline, session.sampler, trained.weights, classic.sizes, settings.test_starts
    )
    history = trained.history

    if learner:
        candidate, proof = _train_networks(
            request, session, learner[0], baseline, classic, partial(certificate_of, learner[0])
        )
        figures = assess(
            learner[0], session.sampler, candidate.weights, classic.sizes, settings.test_starts
        )
        history = candidate.history
        if settings.paper or _no_worse(figures, reference):
            scorer, trained, certificate, metrics = learner[0], candidate, proof, figures
        else:
            notes.append(
                f"the networks (total cost {figures['total_cost']:.6g}, "
                f"{figures['diverged']} diverged) did not beat the classic one, which is kept"
            )

    named = scorer.layout.split(trained.weights)
    tuned = base.values(list(base.tuned.values()), weights=named).tolist()
    notes += _warnings(base, metrics)
    if not stationary:
        notes.append(f"that H_d is stationary at the target is {stationary}")
    controller = controller_of(scorer, trained.weights)
    return TrainingResult(
        controller=controller,
        classic=controller_of(baseline, classic.descent.weights),
        history=tuple(history.tolist()),
        metrics=metrics
        | {
            "controller": "classic" if scorer is baseline else "neural",
            "engine": (learner or [baseline])[0].backend.name,
            "device": str(request.device),
            "seed": request.seed,
            "steps": trained.steps,
            "diverged_in_training": trained.diverged,
            "tuned": dict(zip(base.tune, tuned, strict=True)),
            "passive": _passive(base).to_json(),
            "bounded_below": bounded_below(base, scorer.law, named).to_json(),
            "classic": reference | classic_gains(baseline, classic.descent.weights),
            "notes": notes,
        },
        certificate=certificate or certificate_of(scorer, trained.weights),
        settings=settings.to_json(),
        identity=checkpoint.identity,
        _assessed=controller._closed_loop().fingerprint,
    )


def _scorers(request: Request, base: BaseDesign, sampler: Sampler) -> list[Scorer]:
    """Return the classic loop, and then the neural one if it is wanted."""
    settings, device = request.settings, request.device
    forms = [settings.classic_form()]
    if request.controller == "neural":
        forms.append(settings.neural_form(len(base.z), len(base.ranged)))
    python = bool(callable_costs(base.task))
    tolerance = settings.tolerance if settings.gradient == "continuous" else None
    if tolerance is None and settings.tolerance != Settings.tolerance:
        _log.warning('training.tolerance has no effect unless gradient = "continuous"')
    name, reason = choose_engine(
        request.engine, device, python or bool(forms[-1].modules), bool(tolerance)
    )
    # Where only the networks need torch, the baseline is still tuned at full speed.
    names = [choose_engine(request.engine, device, python, False)[0]] * (len(forms) - 1) + [name]
    dtype = {"single": torch.float32, "double": torch.float64}.get(settings.precision)
    if device.type == "mps" and dtype is torch.float64:
        raise ModelError('training.precision: MPS has no float64; use "single", or the CPU')
    tight = tolerance is not None and tolerance < _SINGLE_TOLERANCE
    if device.type == "mps":
        dtype = torch.float32
    dtype = dtype or (torch.float64 if tight else needed_precision(base, sampler))
    if tight and dtype is torch.float32:
        _log.warning(
            "training.tolerance: single precision cannot meet %g, so %g is used; set precision = "
            '"double" for a tighter one',
            tolerance,
            _SINGLE_TOLERANCE,
        )
        tolerance = _SINGLE_TOLERANCE

    costs = wrap_costs(base.system, base.task, device)
    laws = [build_law(base, form, request.seed) for form in forms]
    check_modules(forms[-1].modules, laws[-1].program, laws[-1].initial)
    objectives = [Objective(base, law, costs) for law in laws]
    pool = ThreadPoolExecutor(torch.get_num_threads())

    def start(names: list[str]) -> list[Scorer]:
        backends = [Backend(name, device, dtype) for name in names]
        backends[-1] = replace(backends[-1], tolerance=tolerance)
        scorers = [
            Scorer(o, backend, pool) for o, backend in zip(objectives, backends, strict=True)
        ]
        scorers[0].engine  # noqa: B018 - waits for the compiler, which may yet fail
        return scorers

    try:
        scorers = start(names)
    except NativeUnavailable as error:
        if request.engine == "native":
            raise
        scorers, reason = start(["torch"] * len(forms)), reason or str(error)
    finally:
        pool.shutdown(wait=False)
    if reason:
        _log.warning("using the torch engine: %s", reason)
    return scorers


def _train_networks(
    request: Request,
    session: Session,
    scorer: Scorer,
    baseline: Scorer,
    classic: Classic,
    certify: Callable[[np.ndarray], Certificate],
) -> tuple[Descent, Certificate | None]:
    settings = request.settings
    start = warm_start(session.sampler, scorer, baseline, classic, settings)
    batch_size = settings.batch_size or BATCH_SIZE[scorer.backend.name]
    count = settings.iterations
    if count is None:
        wanted = _ITERATIONS_PER_STATE * (len(scorer.base.x) + len(scorer.base.ranged))
        count = iterations(scorer, wanted, batch_size, start.steps)
    plan = Plan(
        "neural",
        count,
        batch_size,
        settings.learning_rate,
        start.loss_settings,
        classic.sizes,
        fixed_steps=bool(settings.steps),
        plain=settings.paper,
    )
    trained = descend(session, scorer, plan, start.weights, start.steps)
    if settings.paper:
        return trained, None
    return repaired(session, scorer, plan, trained, certify)


def _controller(
    scorer: Scorer, weights: np.ndarray, settings: Settings, proved: bool
) -> Controller:
    single = scorer.backend.dtype == torch.float32
    named = scorer.layout.split(weights.astype(np.float32) if single else weights)
    system, task, law = scorer.base.system, scorer.base.task, scorer.law
    origin = Origin(fingerprint(system, task, law.program, {}).model, settings.to_json(), proved)
    return Controller(system, task, law.program, named, law.frozen, law.form.modules, origin)


def _passive(base: BaseDesign) -> Verdict:
    if base.system.angles:
        periodic = attempt(_SECONDS, lambda: periodicity(base.family), OUT_OF_TIME)
        if not periodic:
            reason = "H_d may jump half a turn from the target, and never rises elsewhere"
            return Verdict("undecided", f"{reason}: {periodic.method}")
    return Verdict("proved", "the law matches and F_d dissipates, for any weights")


def _no_worse(figures: dict[str, Any], reference: dict[str, Any]) -> bool:
    # Costs are means over the starts that did not diverge, so they compare only at equal counts.
    return (figures["diverged"], figures["total_cost"]) <= (
        reference["diverged"],
        reference["total_cost"],
    )


def _warnings(base: BaseDesign, metrics: dict[str, Any]) -> list[str]:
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
    robot = base.system.mechanism and base.system.mechanism.robot
    if robot and robot.state_limits:
        notes.append(
            f"the robot's limits on {listed(robot.state_limits)} are not kept by training or "
            "proved; check them with `pbc simulate`"
        )
    target = dict(zip(base.x, base.targets.middle.tolist(), strict=True))
    if signs_in(base.plant) or fading(base.system, base.plant, target, base.horizon):
        notes.append(
            "dry friction is smoothed in the costs and in `settled`; a real joint sticks where "
            "the controller's force falls below it"
        )
    if base.family.tune and not base.tune:
        notes.append(
            "the `tune` parameters keep their values, because the input limits rest on them"
        )
    return notes
