"""Prefers a controller that can be proved to one that is a hair cheaper."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._certify.certificate import Certificate
from .._controller.damping import STEEPNESS
from .._storage.checkpoint import Checkpoint
from .scoring.scorer import Scorer
from .stages.assessment import keeps_limits, limit_flaws, settles_as_often
from .stages.descent import Descent, Plan, Session, descend

#: A proof is worth this share of the cost that a controller could avoid.
_PRICE = 0.01
#: K is smoothed if `arrives` needs between so many steps: from about ten seconds to an hour.
_QUICK_PROOF, _HOPELESS_PROOF = 5e5, 2e8
#: The decay of each stage, its share of the iterations, and the share of the steps that may stay.
_DECAYS, _SHORTER, _EASIER = (0.05, 0.12, 0.3), 0.3, 0.5


@dataclass(frozen=True)
class Candidate:
    """A controller's assessment, and the way to its certificate, which takes time."""

    figures: Mapping[str, Any]
    certificate: Callable[[], Certificate]


def smoothed(
    session: Session,
    scorer: Scorer,
    plan: Plan,
    trained: Descent,
    steep: Candidate,
    judge: Callable[[np.ndarray], Candidate],
) -> tuple[Descent, Candidate]:
    """Return a controller with a smoother K, if that brings `arrives` nearer and costs little.

    The cells of that proof must be so small that K is nearly linear on each. Otherwise the
    controller is returned as it is.
    """
    kept, scale = (trained, steep), plan.loss_settings.cost_scale
    if not (plan.iterations and scorer.layout.among(STEEPNESS).any()):
        return kept

    def steps_of(name: str, candidate: Candidate) -> float:
        answer = session.checkpoint.remember(
            f"{name}, proof", lambda: str(_steps(candidate.certificate()))
        )
        return float(answer)

    steps, count = steps_of(plan.name, steep), math.ceil(_SHORTER * plan.iterations)
    for index, decay in enumerate(_DECAYS, 1):
        if not _QUICK_PROOF < steps < _HOPELESS_PROOF:
            break
        name = f"{plan.name}, smoothing {index}"
        stage = replace(plan, name=name, iterations=count, reviews=2, smoothing=decay)
        trained = descend(session, scorer, stage, trained.weights, trained.steps).after(trained)
        smooth = judge(trained.weights)
        if not _nearly_as_good(smooth.figures, steep.figures, scale):
            break
        if (left := steps_of(name, smooth)) < _EASIER * steps:
            kept, steps = (trained, smooth), left
    return kept


def why_classic(
    checkpoint: Checkpoint,
    route: str,
    neural: Candidate,
    classic: Candidate,
    lqr: Mapping[str, Any] | None,
    cost_scale: float,
) -> str:
    """Return a note if the classic controller is to replace the neural one, and else "".

    Proofs watch the clock, so the answer is kept for a run that is resumed.
    """
    ours, theirs = classic.figures, neural.figures
    if not _nearly_as_good(ours, theirs, cost_scale):
        return ""
    cost = ours["total_cost"]
    if lqr and keeps_limits(lqr) and settles_as_often(lqr, ours) and cost > lqr["total_cost"]:
        return ""

    def answer() -> str:
        proved = _proved(neural.certificate())
        if all(proved) or _proved(classic.certificate()) <= proved:
            return ""
        return (
            f"the classic controller is kept, since `{'arrives' if proved[0] else 'converges'}` is "
            f"proved for it and not for the networks, which cost only a little less "
            f"({theirs['total_cost']:.6g})"
        )

    return checkpoint.remember(f"provable, {route}", answer)


def _proved(certificate: Certificate) -> tuple[bool, bool]:
    return bool(certificate.converges), bool(certificate.arrives)


def _steps(certificate: Certificate) -> float:
    return 0.0 if certificate.arrives else certificate._steps or math.inf


def _nearly_as_good(ours: Mapping[str, Any], theirs: Mapping[str, Any], cost_scale: float) -> bool:
    return (
        ours["total_cost"] - theirs["total_cost"] <= _PRICE * cost_scale
        and limit_flaws(ours) <= limit_flaws(theirs)
        and settles_as_often(ours, theirs)
    )
