"""The reported figures: accurate solves from starts that training has not seen."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..scoring.sampling import Sampler
from ..scoring.scorer import SETTLED, Scorer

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
        }
        final = scorer.score(weights, nominal, sizes, tolerance=1e-6).final
    distance = scorer.distance(nominal, scorer.settle(weights, nominal, final, sizes), sizes)
    return metrics | {"settled": float(np.mean(distance <= SETTLED))}


def no_worse(figures: Mapping[str, Any], reference: Mapping[str, Any]) -> bool:
    """Compare two assessments. Costs leave out what diverged, so that is compared first."""
    first, second = ((f["diverged"], f["total_cost"]) for f in (figures, reference))
    return first <= second


def settles_as_often(figures: Mapping[str, Any], reference: Mapping[str, Any]) -> bool:
    """Tell whether no more starts diverge, and no fewer settle."""
    return (
        figures["diverged"] <= reference["diverged"] and figures["settled"] >= reference["settled"]
    )
