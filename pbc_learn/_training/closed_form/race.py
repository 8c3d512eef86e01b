"""Several short trainings, of which the best goes on.

With more than one coordinate to shape, the starts can take different ways to the target, such as
folding an elbow more or less. The first few hundred steps settle which, by chance, and no later
step changes it.
"""

from __future__ import annotations

from dataclasses import replace

from ..scoring.scorer import ClosedFormScorer
from ..stages.descent import Descent, Plan, Session, descend
from ..stages.limit_keeping import FIRST_WEIGHT
from .warm_start import Start

_ENTRANTS, _ITERATIONS = 3, 400
#: A training that is shorter than the race itself has none.
LEAST_ITERATIONS = _ENTRANTS * _ITERATIONS


def race(session: Session, scorer: ClosedFormScorer, plan: Plan, start: Start) -> Descent:
    """Return the best of the short trainings, which differ in their batches."""
    limit_weight = FIRST_WEIGHT if scorer.objective.limits else 0.0
    short = replace(
        plan,
        iterations=_ITERATIONS,
        batch_size=max(1, plan.batch_size // 2),
        loss_settings=replace(plan.loss_settings, limit_weight=limit_weight),
        reviews=1,
    )
    entrants = (
        descend(session, scorer, replace(short, name=f"start {i + 1}"), start.weights, start.steps)
        for i in range(_ENTRANTS)
    )
    return min(entrants, key=lambda entrant: entrant.rank)
