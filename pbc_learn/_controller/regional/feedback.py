"""u_0 of a regional law, with its integrators: the linear feedback."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pbc_symbolic._interface import ZERO, Node, dot, product, solve_definite, transpose, variables

from ..weights import Weights
from .operating_point import OperatingPoint

GAIN, TRACKING, INPUT_SIZES = "regional.gain", "regional.tracking", "regional.input_sizes"


@dataclass(frozen=True)
class Feedback:
    """memory' = integrand + unwinding (clip(u_0) − u_0), so that no integrator winds up."""

    memory: list[Node]
    u_0: list[Node]
    integrand: list[Node]
    unwinding: list[list[Node]]


def linear_feedback(point: OperatingPoint, weights: Weights, frozen: bool) -> Feedback:
    """Return u_0 = u* − gain (e, memory), where the memory integrates each quantity's error."""
    (n, m), memory = point.B.shape, variables("memory", len(point.integrated))
    offsets = [*(x - target for x, target in zip(point.x, point.target, strict=True)), *memory]
    first = np.c_[np.zeros((m, n)), np.eye(m, len(memory))]  # `unwinding` inverts the second part
    entries = iter(weights.scalars(GAIN, first, frozen))
    gain = [[next(entries) for _ in offsets] for _ in range(m)]
    u_0 = [held - dot(row, offsets) for held, row in zip(point.holding_input, gain, strict=True)]
    unwinding = [[ZERO] * m for _ in memory]
    if memory and point.task.input_limits:
        unwinding = _back_calculation([row[n:] for row in gain], weights)
    return Feedback(memory, u_0, point.integrated, unwinding)


def _back_calculation(integral_gain: list[list[Node]], weights: Weights) -> list[list[Node]]:
    """Return −rate times the gain's left inverse, which draws u_0 back to a limit at that rate."""
    (rate,) = weights.scalars(TRACKING, [1.0], frozen=True)
    sizes = weights.scalars(INPUT_SIZES, np.ones(len(integral_gain)), frozen=True)
    weighted = [[a / size**2 for a in row] for row, size in zip(integral_gain, sizes, strict=True)]
    normal = product(transpose(weighted), integral_gain)
    return transpose([solve_definite(normal, [-rate * a for a in row]) for row in weighted])
