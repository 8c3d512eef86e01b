"""A closed loop, as a certificate sees it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pbc_symbolic._model.system import System
from pbc_symbolic._program.backends.interval import Interval
from pbc_symbolic._program.lower import Scope
from pbc_symbolic._program.node import Node, variables
from pbc_symbolic._program.plant import Plant, lower_plant
from pbc_symbolic._program.program import Program

from .functions import Coordinates, Function
from .structure import Weights, fixed_values
from .surface import Surface

#: For each state, by name, the least and the greatest value, as exact sympy numbers.
Ranges = Mapping[str, tuple[Any, Any]]


@dataclass(frozen=True)
class Loop:
    """x' = (F_d − g K gᵀ) ∇H_d, where F_d dissipates and H_d is stationary at the target."""

    names: list[str]
    plant: Plant
    coordinates: Coordinates
    H_d: Node
    F_d: list[list[Node]]
    injects_damping: bool  # K is positive definite, rather than zero
    domain: Interval  # rounded inward
    starts: Interval | None
    definite_inertia: bool  # the plant's M is known to be positive definite at every q

    @cached_property
    def surface(self) -> Surface:
        """H_d on the whole state. Its derivatives are large for a robot, and seldom needed."""
        return Surface(self.H_d, self.coordinates)

    @cached_property
    def _energy(self) -> Function:
        return Function(self.coordinates, value=[self.H_d])

    def energy(self, points: np.ndarray) -> np.ndarray:
        """Return H_d at states followed by set points."""
        return self._energy.at(points)["value"][:, 0]

    def named(self, point: np.ndarray) -> dict[str, float]:
        """Return a state by name."""
        return dict(zip(self.names, point.tolist(), strict=False))

    @cached_property
    def sampled_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Starts with their set points: drawn uniformly, and at the corners of their box."""
        if self.starts is None:
            return (np.empty((0, len(self.coordinates.variables))),) * 2
        cell = self.coordinates.cell(self.starts)
        shares = np.random.default_rng(0).random((8192, cell.low.shape[1]))
        spread = cell.high - cell.low
        return cell.low + shares * spread, cell.low + shares[:1024].round() * spread


def close_loop(
    system: System, law: Program, weights: Weights, target: Ranges, starts: Ranges | None = None
) -> Loop:
    """Join a system and a law. A state whose target is a range becomes a set point."""
    names = [state.name for state in system.states]
    n, plant = len(names), lower_plant(system)
    ranged = [i for i, name in enumerate(names) if target[name][0] != target[name][1]]
    set_points = variables("target", n)
    goal = [set_points[i] if i in ranged else Scope({})(target[names[i]][0]) for i in range(n)]
    low, high = _ends([target[names[i]] for i in ranged])
    coordinates = Coordinates(
        plant.x, goal, [set_points[i] for i in ranged], Interval(low.low, high.high), weights
    )
    outputs = law.select("energy", "F_d").inline(x=plant.x, target=goal)
    F_d = [outputs["F_d"][i * n : (i + 1) * n] for i in range(n)]
    injects = any(node.op != "constant" or node.data for node in law.outputs["damping"])
    low, high = _ends([system.domain[state] for state in system.states])
    domain = Interval(low.high, high.low)
    box = None
    if starts is not None:
        box = Interval(*(end.middle for end in _ends([starts[name] for name in names])))
    robot = system.mechanism and system.mechanism.robot
    definite = bool(robot and robot.definite)
    return Loop(
        names, plant, coordinates, outputs["energy"][0], F_d, injects, domain, box, definite
    )


def _ends(pairs: Sequence[tuple[Any, Any]]) -> tuple[Interval, Interval]:
    """Enclose the lower and the upper ends of exact ranges."""
    ends = np.empty((2, 2, len(pairs)))
    for index, pair in enumerate(pairs):
        for side, end in enumerate(pair):
            exact = (
                Interval([float(end)]) if end.is_infinite else fixed_values([Scope({})(end)], {})
            )
            ends[side, :, index] = exact.low[0], exact.high[0]
    return Interval(*ends[0]), Interval(*ends[1])
