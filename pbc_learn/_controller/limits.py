"""Input limits that hold at every state by construction.

Clipping the total input would break passivity. Instead the slope of Φ is bounded so that shaping
alone stays inside each limit, and the damping gain shrinks smoothly to fit the room that is left.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import (
    ZERO,
    Interval,
    Node,
    Program,
    apply,
    enclose,
    jacobian,
    listed,
    ordered,
    times,
    total,
    variables,
)

from .base_design import BaseDesign

_MARGIN = 1 - 1e-5  # of each limit, so that rounding in float32 cannot cross it
_SPARE_SHARE = 0.999  # of the spare room is used, so that the damping always has some left
_CELLS = 4096


def input_limits(base: BaseDesign) -> np.ndarray:
    """Return the bound on each input; it is infinite where the task gives none."""
    given = base.task.input_limits
    return np.array([float(given.get(u.name, np.inf)) for u in base.system.inputs])


def slope_limits(base: BaseDesign) -> np.ndarray:
    """Return bounds on |∂Φ/∂z_j| under which shaping keeps inside the limits, or refuse them."""
    limits, names = input_limits(base), [u.name for u in base.system.inputs]
    limited = np.flatnonzero(np.isfinite(limits))
    slope = variables("slope", len(base.z))
    rows = jacobian(base.input_for(slope), slope)
    unshaped = _largest(base, base.input_for([ZERO] * len(slope)))
    reach = np.array([_largest(base, row) for row in rows]).reshape(len(names), len(slope))
    hold = _largest(base, base.hold)
    resting = _largest(base, base.at_target(base.input_for(base.hold)))

    outside = [
        x.name
        for x, (low, high) in base.system.domain.items()
        if not low <= base.task.initial[x.name][0] <= base.task.initial[x.name][1] <= high
    ]
    where = "on the domain"
    if outside:
        where += f" and at the starts, which take {listed(outside)} outside it"

    for i in limited:
        place = f"task.input_limits.{names[i]} = {limits[i]:.6g}"
        if limits[i] * _MARGIN <= resting[i] < np.inf:
            raise DesignError(
                f"{place} is too low to hold the target: it must exceed {resting[i]:.6g}"
            )
        least = unshaped[i] + reach[i] @ hold if np.isfinite(reach[i]).all() else np.inf
        if not np.isfinite(least):
            raise DesignError(
                f"{place} cannot be held at every state, because the shaping law has no bound "
                "on the domain; give [domain] finite bounds on the states that it grows with"
            )
        if limits[i] * _MARGIN <= least:
            raise DesignError(
                f"{place} is too low for the shaping law {where}: it must exceed {least:.6g}"
            )

    # Each input shares its spare room equally among the slopes that act on it.
    reach, spare = (
        reach[limited],
        limits[limited] * _MARGIN - unshaped[limited] - reach[limited] @ hold,
    )
    with np.errstate(divide="ignore"):
        shares = spare[:, None] / (reach * np.maximum((reach > 0).sum(axis=1, keepdims=True), 1))
    return hold + _SPARE_SHARE * shares.min(axis=0)


def _largest(base: BaseDesign, nodes: Sequence[Node]) -> np.ndarray:
    """Bound |nodes| over the domain, the starts and the targets, by intervals on a grid."""
    if not nodes:
        return np.zeros(0)
    inputs = [*base.x, *base.target_input]
    domain = base.domain
    low, high = np.r_[domain.low, base.targets.low], np.r_[domain.high, base.targets.high]
    used = set(ordered(nodes))
    axes = [i for i, node in enumerate(inputs) if node in used and np.isfinite(high[i] - low[i])]
    pieces = int(_CELLS ** (1 / len(axes))) if axes else 1
    lows, highs = (np.tile(bound, (pieces ** len(axes), 1)) for bound in (low, high))
    for i, index in zip(axes, np.indices([pieces] * len(axes)), strict=True):
        edges = np.linspace(low[i], high[i], pieces + 1)
        lows[:, i], highs[:, i] = edges[index.ravel()], edges[index.ravel() + 1]
    bounds = enclose(Program({"v": inputs}, {"y": nodes}), v=Interval(lows, highs))["y"]
    largest = np.maximum(np.abs(bounds.low), np.abs(bounds.high)).max(axis=0)
    return np.where(np.isnan(largest), np.inf, largest * [node is not ZERO for node in nodes])


def fitted_damping(
    K: list[list[Node]], y: Sequence[Node], shaping: Sequence[Node], limits: np.ndarray, full: bool
) -> list[list[Node]]:
    """Scale K down (each entry, if it is diagonal) so that |shaping − K y| < limits."""
    ratios = [
        push / (limit * _MARGIN + apply("sign", push) * unshaped) if np.isfinite(limit) else ZERO
        for push, unshaped, limit in zip(times(K, y), shaping, limits, strict=True)
    ]
    squares = [total(r**2 for r in ratios) if full else ratio**2 for ratio in ratios]
    return [
        [entry / (1 + square) ** 0.5 for entry in row]
        for row, square in zip(K, squares, strict=True)
    ]
