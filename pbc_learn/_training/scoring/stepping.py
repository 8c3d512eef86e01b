"""The training solver's steps: enough to be stable, and to agree with an accurate solve."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pbc_symbolic import DesignError

from .objective import LossSettings
from .sampling import Sample
from .scorer import Scorer, Scores
from .stiffness import STABLE

FEWEST_STEPS, MOST_STEPS = 24, 20_000
#: The steps grow by this factor, at most so often in one go. Those of an implicit method start
#: from no bound on stability, so they may have further to go.
_GROWTH = {False: (1.25, 5), True: (1.5, 8)}
#: The penalty on state limits may be off by this share, since its weight is only a rough one.
_PENALTY_ERROR = 0.5


def fastest_rate(scorer: Scorer, poles: np.ndarray) -> float:
    """Return the magnitude of the fastest pole that the scorer's steps must resolve."""
    lags = len(scorer.objective.loop.memory) - len(scorer.objective.unlagged.memory)
    return float(
        np.abs(poles[~scorer.brief.among(poles, scorer.base.horizon, lags)]).max(initial=0)
    )


def stable_steps(scorer: Scorer, rate: float) -> int:
    """Return the fewest steps that are stable on a pole of this magnitude."""
    return max(FEWEST_STEPS, math.ceil(min(rate * scorer.base.horizon / STABLE, 1e18)))


def require_resolvable(scorer: Scorer, rate: float) -> None:
    """Refuse a pole of this magnitude if it would take too many steps."""
    if stable_steps(scorer, rate) > MOST_STEPS:
        raise DesignError(
            f"the loop has a mode of {rate:.3g} rad per unit of time that does not die out soon, "
            f"so the horizon would take more than {MOST_STEPS:,} solver steps; shorten it, give "
            "that mode its damping or leave it out of the model, or set training.steps"
        )


def refined_steps(
    scorer: Scorer,
    weights: np.ndarray,
    sample: Sample,
    accurate: Scores,
    loss_settings: LossSettings,
    steps: int,
    within: float,
) -> int:
    """Add steps until the costs agree within a share of their scale.

    Otherwise the optimiser would learn to live on the solver's error.
    """
    kept = accurate.finite
    if not kept.any():
        return steps
    batch = scorer.objective.batch(sample[kept], loss_settings)
    unlimited = scorer.objective.batch(sample[kept], replace(loss_settings, limit_weight=0.0))
    growth, attempts = _GROWTH[scorer.backend.implicit]
    for _ in range(attempts):
        costs = scorer.costs(weights, batch, steps)
        with np.errstate(all="ignore"):
            error = np.abs(costs[:, 1] + scorer.running_weight * costs[:, 2] - accurate.total[kept])
            if loss_settings.limit_weight:
                penalty = costs[:, 0] - scorer.costs(weights, unlimited, steps)[:, 0]
                wanted = accurate.penalty[kept]
                gap = np.abs(loss_settings.cost_scale * penalty - wanted)
                error += np.maximum(gap - _PENALTY_ERROR * wanted, 0)
        # A start on the border of two basins differs at any step, so each counts only so far.
        if np.fmin(error / loss_settings.cost_scale, 0.5).mean() <= within or steps >= MOST_STEPS:
            break
        steps = math.ceil(growth * steps)
    return steps
