"""The function whose shape is proved: H_d, or only the potential where H_d is that of a mechanism.

Let H_d = pᵀM⁻¹(q) p / 2 + V_d(q), with M positive definite on the box. Its stationary points are
those of V_d with p = 0, it is at least V_d, and where |p_i| = P it is at least V_d + P² / (2 M_ii).
So the proof needs only the coordinates q.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pbc_symbolic._interface import (
    ZERO,
    Interval,
    Node,
    gradient,
    jacobian,
    solve_definite,
    substitute,
)

from ..bounds.energy_bounds import EnergyBounds
from ..bounds.functions import Function
from ..bounds.structure import collect, degrees
from .conditions import Condition, is_smooth_and_definite, law_is_defined
from .setting import ProofSetting


@dataclass(frozen=True)
class Reduction:
    """H_d at zero momenta. Without momenta it is H_d itself."""

    setting: ProofSetting
    positions: list[int]
    momenta: list[int]
    potential: Node
    energy_bounds: EnergyBounds
    law: Condition  # of the whole state
    inertia: Condition | None  # None where there is nothing to prove
    masses: list[Node]  # the diagonal of M

    @property
    def columns(self) -> list[int]:
        """Where its coordinates stand among those of the loop."""
        return [
            *self.positions,
            *range(len(self.setting.names), len(self.setting.coordinates.variables)),
        ]

    def at_rest(self, points: np.ndarray) -> np.ndarray:
        """Complete points with zero momenta."""
        states = np.zeros((len(points), len(self.setting.coordinates.variables)))
        states[:, self.columns] = points
        return states

    def with_any_momenta(self, cells: Interval) -> Interval:
        """Complete cells with every momentum of the domain."""
        low, high = self.at_rest(cells.low), self.at_rest(cells.high)
        low[:, self.momenta] = self.setting.domain.low[self.momenta]
        high[:, self.momenta] = self.setting.domain.high[self.momenta]
        return Interval(low, high)

    @cached_property
    def floor(self) -> Interval:
        """Bounds on H_d at every target."""
        coordinates = self.energy_bounds.coordinates
        at_target = dict(zip(coordinates.states, coordinates.target, strict=True))
        function = Function(coordinates, value=substitute([self.potential], at_target))
        cells = _grid(coordinates.targets, 12 if coordinates.set_points else 0)
        values = function.on(cells)["value"]
        return Interval(values.low.min(), values.high.max())

    def momentum_bounds(self, cell: Interval, level: float) -> np.ndarray:
        """Bound each |p_i| below the level, given that V_d is least at the target."""
        masses = Function(self.energy_bounds.coordinates, M=self.masses)
        for halvings in (8, 12, 15):
            squares = (2 * (level - self.floor) * masses.on(_grid(cell, halvings))["M"]).high.max(0)
            if np.isfinite(squares).all():
                break
        return np.sqrt(squares) * 1.001

    def at_momentum(self, index: int, size: float) -> EnergyBounds:
        """Return the least H_d among the states with this size of one momentum."""
        kinetic = size / self.masses[index] * size / 2
        return EnergyBounds(self.potential + kinetic, self.energy_bounds.coordinates)


def reduce_energy(setting: ProofSetting) -> Reduction:
    """Find the fewest coordinates that a proof needs."""
    for momenta in _possible_momenta(setting):
        reduction = _without(setting, momenta)
        targets = reduction.energy_bounds.coordinates.targets
        centre = reduction.energy_bounds.coordinates.target_of(Interval(targets.middle))
        if reduction.law.holds(reduction.with_any_momenta(centre)).all() and (
            reduction.inertia is None or reduction.inertia.holds(centre).all()
        ):
            return reduction
    law = law_is_defined(setting, setting.plant.grad_H)
    return Reduction(
        setting,
        list(range(len(setting.names))),
        [],
        setting.H_d,
        setting.energy_bounds,
        law,
        None,
        [],
    )


def _possible_momenta(setting: ProofSetting) -> Iterator[list[int]]:
    """Yield sets of states, zero at the target, of which H_d is a quadratic form plus a rest."""
    n, x = len(setting.names), setting.x
    choices = [] if n % 2 else [list(range(n // 2, n)), list(range(1, n, 2))]
    if n > 4:  # such as a mechanism with a circuit
        choices += [list(range(first, n)) for first in range(n // 2 + 1, n)]
    for momenta in choices:
        if all(setting.coordinates.target[i] is ZERO for i in momenta):
            found = degrees([setting.H_d], [x[i] for i in momenta]).get(setting.H_d)
            if found in ({0, 2}, {2}):
                yield momenta


def _without(setting: ProofSetting, momenta: list[int]) -> Reduction:
    plant, whole = setting.plant, setting.coordinates
    positions = [i for i in range(len(setting.x)) if i not in momenta]
    q, p = [setting.x[i] for i in positions], [setting.x[i] for i in momenta]
    coordinates = replace(whole, states=q, target=[whole.target[i] for i in positions])
    potential, V = substitute([setting.H_d, plant.H], dict.fromkeys(p, ZERO))
    added = collect(setting.H_d - plant.H, whole.variables, whole.weights)
    if plant.M and p == setting.x[len(plant.M) :] and degrees([added], p).get(added) == {0}:
        # The plant's own M is far easier to bound than its inverse.
        inertia = None if plant.definite else is_smooth_and_definite(plant.M, coordinates)
        masses = [row[i] for i, row in enumerate(plant.M)]
        grad_H = gradient(V, q)
    else:
        inverse = jacobian(gradient(setting.H_d, p), p)
        inverse = [substitute(row, dict.fromkeys(p, ZERO)) for row in inverse]
        inertia = is_smooth_and_definite(inverse, coordinates)
        units = np.eye(len(p)).tolist()
        masses = [solve_definite(inverse, unit)[i] for i, unit in enumerate(units)]
        grad_H = plant.grad_H
    energy_bounds, law = EnergyBounds(potential, coordinates), law_is_defined(setting, grad_H)
    return Reduction(setting, positions, momenta, potential, energy_bounds, law, inertia, masses)


def _grid(cell: Interval, halvings: int) -> Interval:
    for count in range(halvings):
        axis = count % cell.low.shape[1]
        low, high = cell.low.copy(), cell.high.copy()
        low[:, axis] = high[:, axis] = cell.middle[:, axis]
        cell = Interval(np.vstack([cell.low, low]), np.vstack([high, cell.high]))
    return cell
