"""The penalty that keeps state limits, and the record of how near accurate motions come to them.

A limit's room is its distance from the target. The penalty starts a share of that room inside the
limit, so that a small violation of the narrowed limit still keeps the true one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pbc_symbolic._interface import Node, Program, apply, substitute, total

from ..._closed_loop.closed_loop import ClosedLoop
from ..._closed_loop.state_limits import StateLimit, state_limits
from ..._controller.lowered_task import LoweredTask
from .sampling import Sample

#: The share of the room over which the penalty acts. A wider margin would waste performance.
MARGIN = 0.05
#: The share of the margin that accurate motions must leave free. It covers the starts that were
#: not sampled, and the overestimate of a proof.
_CLEARANCE = 0.4
#: A limit at or very near the target is measured in this share of the starts' distance instead.
_LEAST_SCALE = 0.05
#: An excess below this share of a limit's scale is the accurate solver's own error.
ROUNDING = 1e-6
_POINTS = 64  # starts and targets that measure the scales


class LimitPenalty:
    """The state limits of a loop, each in units of its own scale. False if there are none.

    Attributes
    ----------
    limits : list of StateLimit
    scales : array
    attainable : array of bool
        Whether every target keeps the limit. Only a robot's file can set one that it does not,
        and training leaves that alone.
    rate : Node
        The integrand of the penalty, whose integral over the horizon is about the mean depth
        in margins.
    program : Program
        From ``x`` and ``conditions`` to the ``excess`` over each limit, each ``margin``, and
        the ``rate``.
    """

    def __init__(self, base: LoweredTask, loop: ClosedLoop) -> None:
        self.limits = state_limits(base.system, base.task, loop.plant)
        if not self.limits:
            return
        unit = np.random.default_rng(0).uniform(-1, 2, (2, _POINTS, len(base.x))).clip(0, 1)
        nominal = [limit.excess for limit in state_limits(base.system, base.task, base.plant)]
        rooms = -base.values(nominal, base.targets.at(unit[0]))
        spread = np.abs(base.values(nominal, base.starts.at(unit[1])) + rooms)
        scales = np.fmax(rooms.mean(axis=0), _LEAST_SCALE * np.fmax.reduce(spread))
        self.scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1.0)
        self.attainable = (rooms >= -ROUNDING * self.scales).all(axis=0)

        pairs = zip(self.limits, self.scales.tolist(), strict=True)
        excess = [limit.excess * (1 / scale) for limit, scale in pairs]
        margins = [MARGIN * apply("max", -rest, 0) for rest in base.at_target(excess)]
        terms = (
            _penalty(self.limits[i], (excess[i] + margins[i]) * (1 / MARGIN), base.x)
            for i in np.flatnonzero(self.attainable)
        )
        self.rate = total(terms) * (1 / base.horizon)
        self.program = Program(
            {"x": base.x, "conditions": [*base.target_input, *loop.parameters]},
            {"excess": excess, "margin": margins, "rate": [self.rate]},
        )

    def __bool__(self) -> bool:
        return bool(self.limits)

    def value(self, index: int, excess: float) -> float:
        """Return the quantity of a limit, from its excess."""
        limit = self.limits[index]
        return float(limit.bound + limit.side * excess * self.scales[index])


def _penalty(limit: StateLimit, depth: Node, x: Sequence[Node]) -> Node:
    """Return √(1 + depth²) − 1 where the depth is positive: smooth at 0, and linear far out."""
    # A quantity such as √(v² + w²) has no slope at rest, which must not spoil the gradient.
    active = apply("less", 0, depth)
    guards = {n: apply("guard", active, n) for n in (*x, *limit.reads) if n.op != "constant"}
    (guarded,) = substitute([depth], guards)
    return (1 + apply("where", active, guarded, 0) ** 2) ** 0.5 - 1


class Excursions:
    """How far each trajectory of a sample goes towards each limit. The accurate solver fills it.

    Attributes
    ----------
    first, peak, time : arrays, shape (batch, limits)
        The excess at the start, the largest one, and when that was reached.
    penalty : array, shape (batch,)
        The integral of the penalty so far.
    """

    def __init__(
        self,
        penalty: LimitPenalty,
        function: Callable[[np.ndarray], np.ndarray],
        sample: Sample,
        starts: np.ndarray,
    ) -> None:
        self.sample, self._function, self._conditions = sample, function, sample.conditions
        self._attainable = penalty.attainable
        self.first, self._margin = np.hsplit(function(np.c_[starts, self._conditions])[:, :-1], 2)
        self.peak, self.time = self.first.copy(), np.zeros_like(self.first)
        self.penalty = np.zeros(len(sample))

    def add(self, rows: np.ndarray, t: np.ndarray, x: np.ndarray, step: np.ndarray) -> None:
        """Take states of shape (points, rows, size), evenly spread over one step of each row."""
        n = self.sample.starts.shape[1]
        table = np.hstack(
            [x[..., :n].reshape(t.size, -1), np.tile(self._conditions[rows], (len(t), 1))]
        )
        values = self._function(table).reshape(*t.shape, -1)
        self.penalty[rows] += step * values[..., -1].mean(axis=0)
        peak, time = self.peak[rows], self.time[rows]
        for now, excess in zip(t, values[..., : peak.shape[1]], strict=True):
            peak, time = np.fmax(peak, excess), np.where(excess > peak, now[:, None], time)
        self.peak[rows], self.time[rows] = peak, time

    @property
    def broken(self) -> np.ndarray:
        """Which trajectory breaks which limit."""
        return self.peak > ROUNDING

    @property
    def lacking(self) -> np.ndarray:
        """How much of its clearance each trajectory lacks at each limit, if that could be mended.

        A start that is nearer to a limit than the margin need only keep a share of its distance.
        """
        allowed = _CLEARANCE * np.maximum(self.first, -self._margin)
        return np.where(self._mendable, np.fmax(self.peak - allowed - ROUNDING, 0), 0)

    @property
    def shortfall(self) -> np.ndarray:
        """The most that each trajectory lacks."""
        return self.lacking.max(axis=1)

    @property
    def depth(self) -> np.ndarray:
        """How far each trajectory moves into a margin. It is not positive if it stays out."""
        entered = self.peak - np.maximum(self.first, -self._margin)
        return np.where(self._mendable, entered, -np.inf).max(axis=1)

    @property
    def _mendable(self) -> np.ndarray:
        return self._attainable & (self.first <= ROUNDING)
