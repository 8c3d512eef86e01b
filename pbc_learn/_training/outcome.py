"""What a route ends with, and the result that is made of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from pbc_symbolic._interface import listed

from .._certify.certificate import Certificate
from .._closed_loop.origin import Origin, fingerprint
from .._controller.controller import Controller
from .._controller.lowered_task import LoweredTask
from .._controller.settings import Settings
from .._runs.result import TrainingResult
from .request import Request
from .resting_error import has_dry_friction, resting_notes
from .scoring.lag import lag_of
from .scoring.scorer import Scorer
from .stages.assessment import keeps_limits
from .stages.descent import Descent


@dataclass(frozen=True)
class Outcome:
    """The controller of a route, with its baseline.

    Attributes
    ----------
    figures : mapping
        The controller's assessment, and the metrics that belong to its route.
    descent : Descent
        Of the controller that is kept. ``history`` is that of the last one that was trained.
    """

    base: LoweredTask
    controller: Controller
    classic: Controller
    certificate: Certificate
    figures: Mapping[str, Any]
    descent: Descent
    history: np.ndarray
    notes: list[str] = field(default_factory=list)

    def result(
        self, request: Request, identity: str, more: Mapping[str, Any], notes: list[str]
    ) -> TrainingResult:
        """Return the result, with some more metrics and notes."""
        metrics = {
            **self.figures,
            **more,
            "device": str(request.device),
            "seed": request.seed,
            "steps": self.descent.steps,
            "diverged_in_training": self.descent.diverged,
            "notes": [
                *notes,
                *self.notes,
                *_warnings(self.base, self.figures),
                *resting_notes(self.base, self.controller._closed_loop()),
            ],
        }
        return TrainingResult(
            controller=self.controller,
            classic=self.classic,
            history=tuple(self.history.tolist()),
            metrics=metrics,
            certificate=self.certificate,
            settings=request.settings.to_json(),
            identity=identity,
            _assessed=self.controller._closed_loop().fingerprint,
        )


def controller_of(
    scorer: Scorer, weights: np.ndarray, settings: Settings, proved: bool, fixed: bool = False
) -> Controller:
    """Return the controller of some weights. If ``fixed``, none of them is a parameter."""
    single = scorer.backend.dtype == torch.float32
    named = scorer.layout.split(weights.astype(np.float32) if single else weights)
    system, task, law = scorer.base.system, scorer.base.task, scorer.law
    origin = Origin(fingerprint(system, task, law.program, {}).model, settings.to_json(), proved)
    frozen = named if fixed else law.frozen
    return Controller(system, task, law.program, named, frozen, law.form.modules, origin)


def classic_is_kept(figures: Mapping[str, Any]) -> str:
    """Return the note on networks that did no better than the classic controller."""
    limits = "" if keeps_limits(figures) else ", a state limit broken"
    return (
        f"the networks (total cost {figures['total_cost']:.6g}, "
        f"{figures['diverged']} diverged{limits}) did not beat the classic one, which is kept"
    )


def _start(record: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in record["start"].items())


def _warnings(base: LoweredTask, metrics: Mapping[str, Any]) -> list[str]:
    notes = []
    if metrics["diverged"]:
        first = metrics["divergences"][0]
        notes.append(
            f"{metrics['diverged']} of {metrics['starts']} starts diverged, and the costs leave "
            f"them out. Sample {first['sample']}, from {_start(first)}, did at "
            f"t = {first['time']:.4g}: {first['cause']}"
        )
    if metrics["settled"] < 1:
        count = round(metrics["starts"] * (1 - metrics["settled"]))
        notes.append(
            f"{count} of {metrics['starts']} starts did not settle at the target within 64 horizons"
        )
    if not metrics.get("rest_is_stable", True):
        notes.append(
            "no gains were found that keep the target stable"
            + " at this `rate` and `delay`" * bool(lag_of(base.task))
            + " for all the uncertain parameters" * bool(base.task.uncertain)
            + ", so do not use this controller; sample faster, or narrow task.uncertain"
        )
    if breaches := metrics.get("breaches"):
        worst, count = breaches[0], round(metrics["starts"] * (1 - metrics["within_limits"]))
        who = f"{count} of {metrics['starts']} starts" if count else "the outermost starts"
        notes.append(
            f"{who} do not keep {listed(breach['limit'] for breach in breaches)}. From "
            f"{_start(worst)}, {worst['quantity']} reaches {worst['value']:.6g} at "
            f"t = {worst['time']:.4g}. Narrow task.initial, or widen the limits on states or inputs"
        )
    if has_dry_friction(base) and base.task.integrate:
        notes.append(
            "dry friction is smoothed in the costs and in `settled`; a real joint may stick first"
        )
    elif has_dry_friction(base):
        notes.append(
            "dry friction is smoothed in the costs and in `settled`; a real joint sticks where "
            "the controller's force falls below it"
        )
    return notes
