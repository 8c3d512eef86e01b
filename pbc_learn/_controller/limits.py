"""Input limits that hold at every state by construction.

Clipping the total input would break passivity. Instead the slope of Φ is bounded so that shaping
alone stays inside each limit, and the damping gain shrinks smoothly to fit the room that is left.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import (
    ZERO,
    Interval,
    Node,
    Program,
    apply,
    constant,
    enclose,
    jacobian,
    listed,
    ordered,
    times,
    total,
    variables,
)

from .._closed_loop.starts import Box
from .base_design import BaseDesign

_MARGIN = 1 - 1e-5  # of each limit, so that rounding in float32 cannot cross it
_SPARE_SHARE = 0.999  # of the spare room is used, so that the damping always has some left
_CELLS = 4096
#: A range with one end is closed at this multiple of the holding input's distance from that end.
_OPEN_END = 10


class LimitsNotHeld(DesignError):
    """A valid design cannot keep the input limits on the whole domain."""


@dataclass(frozen=True)
class Limits:
    """|∂Φ/∂z_j − slope_j| < slope_reach_j keeps |u_i − middle_i| < reach_i. A reach may be inf."""

    middle: np.ndarray
    reach: np.ndarray
    slope: np.ndarray
    slope_reach: np.ndarray


def slope_limits(base: BaseDesign) -> Limits:
    """Return bounds on ∇Φ under which shaping keeps inside the limits, or refuse the limits."""
    names, held = [u.name for u in base.system.inputs], base.at_target(base.input_for(base.hold))
    middle, limits = _centred(base.input_ranges, base.values(held))
    limited = np.flatnonzero(np.isfinite(limits))
    slope = variables("slope", len(base.z))
    rows = jacobian(base.input_for(slope), slope)
    centre = _central_slope(base, rows, middle, limited)

    def farthest(nodes: Sequence[Node], origin: np.ndarray) -> np.ndarray:
        return _largest(base, [node - value for node, value in zip(nodes, origin, strict=True)])

    unshaped = farthest(base.input_for(list(map(constant, centre))), middle)
    reach = np.array([_largest(base, row) for row in rows]).reshape(len(names), len(slope))
    hold, resting = farthest(base.hold, centre), farthest(held, middle)

    for i in limited.tolist():
        least = unshaped[i] + reach[i] @ hold if np.isfinite(reach[i]).all() else np.inf
        if not limits[i] * _MARGIN > max(resting[i], least):
            raise LimitsNotHeld(_refusal(base, i, middle[i], limits[i], resting[i], least))

    # Each input shares its spare room equally among the slopes that act on it.
    reach = reach[limited]
    spare = limits[limited] * _MARGIN - unshaped[limited] - reach @ hold
    with np.errstate(divide="ignore"):
        shares = spare[:, None] / (reach * np.maximum((reach > 0).sum(axis=1, keepdims=True), 1))
    return Limits(middle, limits, centre, hold + _SPARE_SHARE * shares.min(axis=0, initial=np.inf))


def _centred(ranges: Box, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle and the half width of each range, after closing one that has one end."""
    low, high = ranges.low, ranges.high
    with np.errstate(invalid="ignore"):
        low, high = (
            np.where(np.isinf(low) & np.isfinite(high), high - _OPEN_END * abs(held - high), low),
            np.where(np.isinf(high) & np.isfinite(low), low + _OPEN_END * abs(held - low), high),
        )
        return np.nan_to_num((low + high) / 2), (high - low) / 2


def _central_slope(
    base: BaseDesign, rows: list[list[Node]], middle: np.ndarray, limited: np.ndarray
) -> np.ndarray:
    """Return the ∇Φ that puts the limited inputs in the middle of their ranges, at the target."""
    if not middle.any() or not base.z:
        return np.zeros(len(base.z))
    # Φ is periodic in an angle, so its slope there has no mean.
    effect = base.matrix_values(rows)[limited] * np.logical_not(base.periodic)
    wanted = middle - base.values(base.input_for([ZERO] * len(base.z)))
    return np.linalg.lstsq(effect, wanted[limited], rcond=None)[0] * effect.any(axis=0)


def _refusal(
    base: BaseDesign, i: int, middle: float, limit: float, resting: float, least: float
) -> str:
    low, high = base.input_ranges.low[i], base.input_ranges.high[i]
    place = f"task.input_limits.{base.system.inputs[i].name} = "
    place += f"{high:.6g}" if low == -high else f"[{low:.6g}, {high:.6g}]"

    def too_little(purpose: str, needed: float) -> str:
        if low == -high:
            return f"{place} is too low {purpose}: it must exceed {needed:.6g}"
        ends = f"[{middle - needed:.6g}, {middle + needed:.6g}]"
        return f"{place} is too narrow {purpose}: a range beyond {ends} would do"

    if limit * _MARGIN <= resting < np.inf:
        return too_little("to hold the target", resting)
    if not np.isfinite(least):
        return (
            f"{place} cannot be held at every state, because the shaping law has no bound "
            "on the domain; give [domain] finite bounds on the states that it grows with"
        )
    domain, starts = Box.of(base.system.domain), base.starts.hull
    beyond = (starts.low < domain.low) | (starts.high > domain.high)
    where = "on the domain"
    if outside := [x for x, out in zip(base.system.states, beyond, strict=True) if out]:
        where += f" and at the starts, which take {listed(outside)} outside it"
    return too_little(f"for the shaping law {where}", least)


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
    K: list[list[Node]], y: Sequence[Node], shaping: Sequence[Node], limits: Limits, full: bool
) -> list[list[Node]]:
    """Scale K down (each entry, if diagonal) so that shaping − K y keeps inside the limits."""
    ratios = [
        push / (limit * _MARGIN + apply("sign", push) * (unshaped - middle))
        if np.isfinite(limit)
        else ZERO
        for push, unshaped, middle, limit in zip(
            times(K, y), shaping, limits.middle, limits.reach, strict=True
        )
    ]
    squares = [total(r**2 for r in ratios) if full else ratio**2 for ratio in ratios]
    return [
        [entry / (1 + square) ** 0.5 for entry in row]
        for row, square in zip(K, squares, strict=True)
    ]
