"""Taylor models of kinks and jumps.

Each follows the piece that holds at 0, and the remainder takes the difference from the other piece.
A switch at a distance D from the argument's centre acts only where |δ| ≥ D, so a jump of height J
is at most J |δ|/D. One that lies at the centre has no bound that vanishes there.
"""

from __future__ import annotations

import numpy as np

from ..interval import Interval
from ..interval_functions import ELEMENTWISE
from .model import Centre, TaylorModel, bound_of_product
from .smooth import Argument

_HALF = Centre(0.5, 0.0)


def larger(a: TaylorModel, b: TaylorModel, gap: Argument) -> TaylorModel:
    """Return the model of the larger of two nodes, given the first less the second."""
    distance = abs(gap.centre).low
    if not distance > 0:  # max(a, b) = (a + b + |a − b|)/2
        mean = (a + b).scaled(_HALF)
        return mean.with_remainder(mean.remainder + gap.model.bound / 2)
    taken, beyond = (a, -gap.values.low) if gap.centre.low > 0 else (b, gap.values.high)
    share = np.maximum(beyond, 0) / (np.maximum(beyond, 0) + distance)
    return taken.with_remainder(taken.remainder + np.where(share == 0, 0, share * gap.model.bound))


def step(op: str, a: Argument) -> TaylorModel:
    """Return the model of ``sign`` or ``floor`` of a node, or of its comparison with zero."""
    zero = [Interval(0.0)] if op in ("less", "less_equal") else []
    values, centre = (ELEMENTWISE[op](side, *zero) for side in (a.values, a.centre))
    height = (values - centre).magnitude
    distance = abs(a.centre).low
    if op == "floor":
        distance = np.minimum((a.centre - centre).low, (centre - a.centre + 1.0).low)
    slope = height * a.model.bound[1] / distance if distance > 0 else height * np.inf
    return a.model.balls.zero.with_remainder(np.array([height, np.where(height == 0, 0, slope)]))


def chosen(condition: Argument, a: TaylorModel, b: TaylorModel, gap: Argument) -> TaylorModel:
    """Return the model of ``where``, for a condition whose values are whole numbers."""
    apart = gap.centre.magnitude
    difference = gap.model.bound + np.array([[apart], [0 if apart == 0 else np.inf]])
    moved = condition.model.bound
    if not (abs(condition.centre).low > 0 or condition.centre.magnitude == 0):
        return a.with_remainder(a.remainder + 2 * difference + 0 * moved[0])
    taken = b if condition.centre.magnitude == 0 else a
    switched = bound_of_product(np.array([np.minimum(moved[0], 1), moved[1]]), difference)
    # The piece that is not taken need not be defined.
    return taken.with_remainder(taken.remainder + np.where(moved[0] < 1, 0, switched))
