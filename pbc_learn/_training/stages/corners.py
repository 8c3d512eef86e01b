"""The same starts on the nominal plant and at the corners of the uncertain parameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._closed_loop.starts import Box
from ..scoring.sampling import Sample, Sampler
from ..scoring.scorer import Scorer

#: Enough to rank the plants, since each gets the same ones.
_STARTS = 32
#: Every corner of up to four parameters is tried. Of more, so many different ones at random.
_MOST_CORNERS = 16


def at_corners(
    scorer: Scorer, sampler: Sampler, weights: np.ndarray, sizes: np.ndarray, test: Sample
) -> list[dict[str, Any]]:
    """Return the mean cost and the largest resting errors of each plant, the nominal one first."""
    task, sample = scorer.base.task, sampler.nominal(test[:_STARTS])
    box, random = Box.of(task.uncertain), sampler.random("corners")
    # So many draws miss none of a few corners.
    ends = random.integers(2, size=(64 * _MOST_CORNERS, len(box.low)))
    corners = random.permutation(np.unique(np.where(ends, box.high, box.low), axis=0))
    plants = np.vstack([sample.parameters[0], np.unique(corners[:_MOST_CORNERS], axis=0)])
    each = sample[np.tile(np.arange(len(sample)), len(plants))]
    each = Sample(each.starts, each.targets, plants.repeat(len(sample), axis=0))

    scores = scorer.score(weights, each, sizes, tolerance=1e-6)
    errors = scorer.offset(scorer.settle(weights, each, scores.final, sizes, within=1e-6), each)
    names = [x.name for x in scorer.base.system.states]
    figures = []
    for plant, rows in zip(plants, np.split(np.arange(len(each)), len(plants)), strict=True):
        costs = scores.total[rows][scores.finite[rows]]
        largest = np.fmax.reduce(np.abs(errors[rows])).tolist()
        figures.append(
            {
                "parameters": dict(zip(task.uncertain, plant.tolist(), strict=True)),
                "starts": len(rows),
                "diverged": int(np.isnan(errors[rows]).any(axis=1).sum()),
                "total_cost": float(costs.mean()) if len(costs) else np.nan,
                "resting_error": dict(zip(names, largest, strict=True)),
            }
        )
    return figures
