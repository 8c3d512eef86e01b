"""The reported figures: accurate solves from starts that training has not seen."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..scoring.sampling import Sample, Sampler
from ..scoring.scorer import SETTLED, Scorer
from .corners import at_corners

_UNCERTAIN_ROWS = 256


def assess(
    scorer: Scorer, sampler: Sampler, weights: np.ndarray, sizes: np.ndarray, count: int
) -> dict[str, Any]:
    """Return the costs, what diverged, and the share of the starts that settle at the target."""
    sample = sampler.draw(count, sampler.random("test"))
    scores = scorer.score(weights, sample, sizes)
    names = [x.name for x in scorer.base.system.states]
    metrics: dict[str, Any] = {
        "terminal_cost": scores.mean(scores.terminal),
        "running_cost": scores.mean(scores.running),
        "total_cost": scores.mean(scores.total),
        "starts": count,
        "diverged": len(scores.failures),
        "divergences": [
            {
                "sample": i,
                "start": dict(zip(names, sample.starts[i].tolist(), strict=True)),
                "time": t,
                "cause": cause,
            }
            for i, (t, cause) in sorted(scores.failures.items())[:5]
        ],
    }
    nominal, final = sampler.nominal(sample), scores.final
    if uncertain := scorer.base.task.uncertain:
        rows = slice(_UNCERTAIN_ROWS)
        resting = scorer.offset(
            scorer.settle(weights, sample[rows], final[rows], sizes, within=1e-6), sample[rows]
        )
        metrics["uncertain"] = {
            "parameters": dict(zip(uncertain, sample.parameters[rows].T.tolist(), strict=True)),
            "total_cost": scores.total[rows].tolist(),
            "resting_error": dict(zip(names, resting.T.tolist(), strict=True)),
            "corners": at_corners(scorer, sampler, weights, sizes, sample),
        }
        final = scorer.score(weights, nominal, sizes, tolerance=1e-6).final
    distance = scorer.distance(nominal, scorer.settle(weights, nominal, final, sizes), sizes)
    metrics["settled"] = float(np.mean(distance <= SETTLED))
    if margins := scorer.margins(weights):
        metrics["rest_is_stable"] = margins.stable(weights)
    if scorer.objective.limits:
        outermost = sampler.outermost(sampler.random("test of limits"))
        metrics |= _limits_kept(scorer, weights, sample, outermost, sizes)
    return metrics


def _limits_kept(
    scorer: Scorer, weights: np.ndarray, sample: Sample, outermost: Sample, sizes: np.ndarray
) -> dict[str, Any]:
    """Return the share of a sample that keeps the state limits, and the worst breach of each."""
    penalty, names = scorer.objective.limits, [x.name for x in scorer.base.system.states]
    seen, final = scorer.excursions(weights, sample + outermost, sizes)
    breaches = []
    for index in np.flatnonzero(seen.broken.any(axis=0)).tolist():
        row, limit = int(np.nanargmax(seen.peak[:, index])), penalty.limits[index]
        breach = {
            "quantity": limit.name,
            "limit": str(limit),
            "value": penalty.value(index, seen.peak[row, index]),
            "time": float(seen.time[row, index]),
            "start": dict(zip(names, seen.sample.starts[row].tolist(), strict=True)),
        }
        breaches.append((-seen.peak[row, index], index, breach))
    kept = (np.isfinite(final).all(axis=1) & ~seen.broken.any(axis=1))[: len(sample)]
    return {
        "within_limits": float(kept.mean()),
        "breaches": [breach for *_, breach in sorted(breaches)],
    }


def limit_flaws(figures: Mapping[str, Any]) -> tuple[float, bool]:
    """Return the share of the starts that break a state limit, and whether even a corner does."""
    return 1 - figures.get("within_limits", 1.0), bool(figures.get("breaches"))


def instability(figures: Mapping[str, Any]) -> tuple[bool, int]:
    """Return whether the real loop is unstable at rest, and how many starts diverge."""
    return not figures.get("rest_is_stable", True), figures["diverged"]


def keeps_limits(figures: Mapping[str, Any]) -> bool:
    """Tell whether every start that was tried keeps the state limits, if there are any."""
    return not any(limit_flaws(figures))


def no_worse(figures: Mapping[str, Any], reference: Mapping[str, Any]) -> bool:
    """Compare two assessments. First comes what is unstable, then the limits, then the cost."""
    first, second = (
        (instability(f), limit_flaws(f), f["total_cost"]) for f in (figures, reference)
    )
    return first <= second


def settles_as_often(figures: Mapping[str, Any], reference: Mapping[str, Any]) -> bool:
    """Tell whether no more starts diverge, and no fewer settle."""
    return (
        instability(figures) <= instability(reference)
        and figures["settled"] >= reference["settled"]
    )
