"""Raises the weight of the penalty on state limits until accurate motions keep clear of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..scoring.limit_penalty import ROUNDING
from ..scoring.sampling import Sample, Sampler
from ..scoring.scorer import Scorer
from .descent import Descent, Plan, Session, descend

Trained = TypeVar("Trained")

#: At this weight, a fortieth of the time spent one margin too deep is worth about 4% of the cost.
FIRST_WEIGHT = 4.0
_GROWTH, _ATTEMPTS = 5.0, 5
#: An attempt counts if it leaves at most this share of the shortfall. After so many in a row that
#: do not, the limit is out of reach, and more weight would only spoil the cost.
_PROGRESS, _PATIENCE = 0.8, 2
#: A motion that ends so far from the target, in sizes, keeps its limits to no purpose.
_ASTRAY = 0.25
_CHECKED = 256  # inner starts, beside the task's outermost ones
_HARDEST = 32  # starts that go into the batches
#: A further stage of descent has this share of the iterations, and of the learning rate.
_SHORTER, _SLOWER = 1 / 8, 1 / 4


@dataclass(frozen=True)
class Emphasis:
    """The weight of the penalty, and the starts that come nearest to the limits."""

    weight: float = 0.0
    hard: Sample | None = None


def checked_starts(sampler: Sampler) -> Sample:
    """Return the starts from which the limits are checked."""
    random = sampler.random("limits")
    return sampler.draw(_CHECKED, random) + sampler.outermost(random)


def weighed_up(
    sampler: Sampler,
    scorer: Scorer,
    sizes: np.ndarray,
    first: tuple[Trained, Emphasis],
    weights_of: Callable[[Trained], np.ndarray],
    retrain: Callable[[Trained, Emphasis, int], Trained],
) -> tuple[Trained, Emphasis]:
    """Return what keeps the limits best, of ``first`` and of attempts at ever more weight."""
    if not scorer.objective.limits:
        return first
    sample = checked_starts(sampler)
    (trained, emphasis), best = first, first
    least, failures = (math.inf, math.inf), 0
    for attempt in range(1, _ATTEMPTS + 2):
        excursions, final = scorer.excursions(weights_of(trained), sample, sizes)
        distance = scorer.distance(sample, final, sizes)
        finite, astray = np.isfinite(distance), int((distance > _ASTRAY).sum())
        shortfall = float(excursions.shortfall[finite].sum())
        failures += 1
        if (astray, shortfall) <= (least[0], _PROGRESS * least[1]):
            best, least, failures = (trained, emphasis), (astray, shortfall), 0
        if not shortfall or failures >= _PATIENCE or attempt > _ATTEMPTS:
            break
        depth = np.where(finite, excursions.depth, -np.inf)
        deepest = np.argsort(-depth, kind="stable")[:_HARDEST]
        # Earlier hard starts stay, or mending one corner would undo another.
        hard = sample[deepest[depth[deepest] > ROUNDING]] + emphasis.hard
        emphasis = Emphasis(_GROWTH * emphasis.weight or FIRST_WEIGHT, hard)
        trained = retrain(trained, emphasis, attempt)
    return best


def descend_within_limits(
    session: Session, scorer: Scorer, plan: Plan, weights: np.ndarray, steps: int
) -> tuple[Descent, Plan]:
    """Run a stage, and short further ones while it comes too near a limit.

    The plan that is returned holds the emphasis that was needed.
    """
    if not scorer.objective.limits:
        return descend(session, scorer, plan, weights, steps), plan

    def emphasised(emphasis: Emphasis) -> Plan:
        loss_settings = replace(plan.loss_settings, limit_weight=emphasis.weight)
        return replace(plan, loss_settings=loss_settings, hard=emphasis.hard)

    def retrain(last: Descent, emphasis: Emphasis, attempt: int) -> Descent:
        further = replace(
            emphasised(emphasis),
            name=f"{plan.name}, limits {attempt}",
            iterations=math.ceil(_SHORTER * plan.iterations),
            learning_rate=_SLOWER * plan.learning_rate,
            reviews=2,
        )
        return descend(session, scorer, further, last.weights, last.steps).after(last)

    start = Emphasis(FIRST_WEIGHT, plan.hard)
    first = descend(session, scorer, emphasised(start), weights, steps), start
    trained, emphasis = weighed_up(
        session.sampler, scorer, plan.sizes, first, lambda descent: descent.weights, retrain
    )
    return trained, emphasised(emphasis)
