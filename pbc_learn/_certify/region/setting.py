"""What a proof about a closed loop ranges over."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from pbc_symbolic._interface import ZERO, Interval, Scope, variables

from ..._closed_loop.angles import near_target
from ..._closed_loop.closed_loop import ClosedLoop, Ranges
from ..._closed_loop.starts import Box, Starts
from ..bounds.energy_bounds import EnergyBounds
from ..bounds.functions import Coordinates, Function
from ..bounds.structure import fixed_values

_SAMPLES, _CORNERS = 8192, 1024
ON_THE_EDGE = "the target is not strictly inside the domain; widen the domain"


class ProofSetting:
    """A closed loop, with the targets and the starts that a proof is about, as intervals.

    Premise, unless the law is regional: the loop is state' = (F_d − g K gᵀ)∇H_d + friction, where
    F_d and the friction dissipate and H_d is stationary at each target.
    A state whose target is a range becomes a set point.
    """

    def __init__(self, loop: ClosedLoop, target: Ranges) -> None:
        self.loop, self.plant, self.names = loop, loop.plant, loop.state_names
        self.x, self.g = loop.state, loop.g
        n, own, zero = len(self.x), len(loop.memory), (sp.S.Zero, sp.S.Zero)
        ranges = [*target.values(), *[zero] * own]
        ranged = [i for i, (low, high) in enumerate(ranges) if low != high]
        set_points = variables("target", n)
        goal = [set_points[i] if i in ranged else Scope({})(ranges[i][0]) for i in range(n)]
        low, high = enclosed_ends([ranges[i] for i in ranged])
        self.coordinates = Coordinates(
            self.x,
            goal,
            [set_points[i] for i in ranged],
            Interval(low.low, high.high),
            loop.weights,
        )
        outputs = loop.program.select("energy", "F_d").inline(target=goal[: n - own])
        (self.H_d,) = outputs["energy"]
        self.F_d = [outputs["F_d"][i * n : (i + 1) * n] for i in range(n)]
        self.friction = loop.law.outputs.get("friction", ())
        #: K is positive definite, rather than zero.
        self.injects_damping = any(k is not ZERO for k in loop.program.outputs["damping"])
        low, high = enclosed_ends([*loop.system.domain.values(), *[(-sp.oo, sp.oo)] * own])
        self.domain = Interval(low.high, high.low)  # rounded inward
        #: A box around the starts, each angle within half a turn of its target.
        self.starts: Interval | None = None
        if loop.task is not None:
            points = np.vstack(self.sampled_starts)[:, :n]
            self.starts = Interval(points.min(axis=0), points.max(axis=0))

    @cached_property
    def energy_bounds(self) -> EnergyBounds:
        """H_d on the whole state. Its derivatives are large for a robot, and seldom needed."""
        return EnergyBounds(self.H_d, self.coordinates)

    @cached_property
    def _energy(self) -> Function:
        return Function(self.coordinates, value=[self.H_d])

    def energy(self, points: np.ndarray) -> np.ndarray:
        """Return H_d at states followed by set points."""
        return self._energy.at(points)["value"][:, 0]

    @property
    def surrounds_target(self) -> bool:
        """Whether every target is strictly inside the domain."""
        targets = self.coordinates.targets[0, : len(self.x)]
        return bool(((self.domain.low < targets.low) & (targets.high < self.domain.high)).all())

    def coverage(self, box: Interval, level: float) -> float | None:
        """Return the share of sampled starts in a region; 1 only if the corners are in it too."""
        if self.starts is None:
            return None
        cell = self.coordinates.cell(box)
        drawn, corners = (
            ((cell.low <= points) & (points <= cell.high)).all(1) & (self.energy(points) < level)
            for points in self.sampled_starts
        )
        return float(drawn.mean() if corners.all() else min(drawn.mean(), 1 - 1 / len(drawn)))

    def named(self, point: np.ndarray) -> dict[str, float]:
        """Return a state by name."""
        return dict(zip(self.names, point.tolist(), strict=False))

    @cached_property
    def sampled_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Starts with their set points: drawn uniformly, and at the corners of their box."""
        loop, coordinates, n = self.loop, self.coordinates, len(self.x)
        if loop.task is None:
            return (np.empty((0, len(coordinates.variables))),) * 2
        shares = np.random.default_rng(0).random((_SAMPLES, len(coordinates.variables)))
        shares = np.vstack([shares, shares[:_CORNERS].round()])
        points, own = np.zeros_like(shares), slice(len(loop.target))
        points[:, n:] = Box(coordinates.ranges.low, coordinates.ranges.high).at(shares[:, n:])
        starts = Starts(loop.system, loop.task).at(shares[:, own])
        points[:, own] = near_target(loop.system, starts, coordinates.target_near(points)[:, own])
        return points[:_SAMPLES], points[_SAMPLES:]


def enclosed_ends(pairs: Sequence[tuple[Any, Any]]) -> tuple[Interval, Interval]:
    """Enclose the lower and the upper ends of exact ranges."""
    ends = np.empty((2, 2, len(pairs)))
    for index, pair in enumerate(pairs):
        for side, end in enumerate(pair):
            exact = (
                Interval([float(end)]) if end.is_infinite else fixed_values([Scope({})(end)], {})
            )
            ends[side, :, index] = exact.low[0], exact.high[0]
    return Interval(*ends[0]), Interval(*ends[1])
