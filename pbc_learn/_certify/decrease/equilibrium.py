"""The loop rests at its target: exactly, or at a point that is too near to tell apart.

Theorem. Let ∇H_dᵀ(v(z) − v(0)) ≤ −κ|y|² on a ball, and |∇H_dᵀv(0)| ≤ ρ|y|. Then H_d falls wherever
|z| > η = ρ/κ, so every motion enters a level set inside |z| ≤ 2η, and stays. Let the first
inequality also hold around every point of that set, in place of the target. Then v is continuous
there and any two motions approach each other, once K is zero, as it is after the horizon. So the
set holds exactly one equilibrium, and every motion tends to it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pbc_symbolic._interface import (
    ROUNDED_UP,
    Interval,
    are_zero,
    attempt,
    variables,
)

from .ball import MARGIN, RADII, BallProof
from .field import Expansion, Field

#: An equilibrium may be this far from the target, as a share of the region or, if that is less, of
#: a ball around the starts. A target that was solved for is far nearer, and one that was typed with
#: a few decimals is not.
NEAR = 1e-8
_INNER_MARGIN = 0.25  # κ so near to the target, as a share of the slowest decay


def is_exact(field: Field, targets: Mapping[str, tuple[Any, Any]], seconds: float) -> bool:
    """Tell whether every target is proved to be an equilibrium under u_0."""
    coordinates = field.coordinates
    residual = field.at_target(field.rate)
    ranged = (ends for ends in targets.values() if ends[0] != ends[1])
    ranges = dict(zip(coordinates.set_points, ranged, strict=True))
    return bool(attempt(seconds, lambda: are_zero(residual, ranges)))


def distance_to_rest(proof: BallProof, proved: float, size: float) -> float | None:
    """Return a bound on |z| at the one equilibrium, given a proved radius and the one aimed at."""
    ellipsoid, field = proof.ellipsoid, proof.ellipsoid.field
    imbalance = np.max([branch.imbalance for branch in proof.branches])
    outer, inner = (
        imbalance / (margin * ellipsoid.rate) * ROUNDED_UP for margin in (MARGIN, _INNER_MARGIN)
    )
    distance = 2 * (inner if proof.holds(outer, _INNER_MARGIN) else outer)
    allowed = NEAR * min(size, ellipsoid.task_radius)
    if field.coordinates.set_points or not (distance <= allowed and 2 * outer < proved):
        return None
    offsets, extent = variables("offset", len(field.x)), ellipsoid.extent(distance)
    moved = [a + b for a, b in zip(field.coordinates.target, offsets, strict=True)]
    around = BallProof(ellipsoid, Expansion(field, moved, offsets), 1, Interval(-extent, extent))
    across = float(np.maximum(2 * distance, RADII[0]))
    contracts = around.holds(across) and not len(around.branches[0].clipped(across))
    return float(distance) if contracts else None
