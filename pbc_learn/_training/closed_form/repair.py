"""Looks for what a trained controller gets wrong, and retrains on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._certify.certificate import Certificate
from ..scoring.sampling import Sample
from ..scoring.scorer import SETTLED, ClosedFormScorer
from ..stages.descent import Descent, Plan, Session, descend, energy_level

_ATTEMPTS = 3


def repaired(
    session: Session,
    scorer: ClosedFormScorer,
    plan: Plan,
    trained: Descent,
    certify: Callable[[np.ndarray], Certificate | None],
) -> tuple[Descent, Certificate | None]:
    """Return the weights with the fewest flaws, and their certificate.

    Sampling is tried first, since it is cheap; the certificate then finds what samples miss.
    """
    best, fewest, best_certificate = trained, (math.inf, math.inf), None
    for attempt in range(1, _ATTEMPTS + 2):
        hard, suspects = _counterexamples(session, scorer, plan, trained.weights)
        certificate = None
        if not hard and not suspects:
            certificate = certify(trained.weights)
            # Elsewhere a stationary point may belong to the plant, and no Φ removes it.
            if certificate and scorer.base.coordinates and certificate.coverage != 1:
                n = len(scorer.base.x)  # without any integrators
                points = certificate.counterexamples[:, :n]
                suspects = Sample(points, certificate.counterexample_targets[:, :n], points[:, :0])
        flaws = (len(hard), len(suspects))
        improved = flaws < fewest
        if improved:
            best, fewest, best_certificate = trained, flaws, certificate
        if (
            not any(flaws)
            or not plan.iterations
            or attempt > _ATTEMPTS
            or (not improved and attempt > 2)
        ):
            break
        trained = _retrain(session, scorer, plan, trained, attempt, hard, suspects)
    return best, best_certificate or certify(best.weights)


def _counterexamples(
    session: Session, scorer: ClosedFormScorer, plan: Plan, weights: np.ndarray
) -> tuple[Sample, Sample]:
    """Return starts that do not settle, and states at which the potential does not rise."""
    sampler = session.sampler
    random = sampler.random("counterexamples")
    table = np.vstack([sampler.draw(1024, random).table(), sampler.extremes(1024, random).table()])
    sample = sampler.nominal(Sample.from_table(table, sampler.states))
    final = scorer.score(weights, sample, plan.sizes, tolerance=1e-5).final
    final = scorer.settle(weights, sample, final, plan.sizes)
    hard = sample[scorer.distance(sample, final, plan.sizes) > SETTLED]
    if not plan.loss_settings.penalty:
        return hard, sample[:0]
    around = sample[np.arange(16 * len(sample)) % len(sample)]
    probes = sampler.probes(around.targets, plan.sizes[:-1], 1, random)[:, 0]
    loss_settings = replace(plan.loss_settings, level=energy_level(scorer, sampler, weights) / 1.1)
    flat = scorer.shortfall(weights, probes, around.targets, loss_settings) > math.asinh(0.9)
    return hard, replace(around, starts=probes)[flat]


def _retrain(
    session: Session,
    scorer: ClosedFormScorer,
    plan: Plan,
    last: Descent,
    attempt: int,
    hard: Sample,
    suspects: Sample,
) -> Descent:
    """Go on from a stage, with the counterexamples in every batch and a stiffer shape penalty."""
    repair = replace(
        plan,
        name=f"repair {attempt}",
        iterations=math.ceil(plan.iterations / 8),
        learning_rate=plan.learning_rate / 4,
        loss_settings=replace(plan.loss_settings, penalty=plan.loss_settings.penalty * 4**attempt),
        reviews=2,
        hard=hard + plan.hard,
        suspects=suspects,
    )
    return descend(session, scorer, repair, last.weights, last.steps).after(last)
