"""The design that training adds to, as nodes and numbers: all that a law is built from."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pbc_symbolic import DesignError, Task
from pbc_symbolic._interface import (
    Family,
    Node,
    Scope,
    apply,
    cancelled_source,
    gradient,
    jacobian,
    least_squares,
    parameter_nodes,
    switched_inverse,
    task_space,
    times,
    transpose,
    unpack,
    weight,
)

from .lowered_task import LoweredTask


class BaseDesign(LoweredTask):
    """The closed loop x' = F_d ∇H_0 that the learned terms are added to, around its target."""

    def __init__(self, family: Family, task: Task) -> None:
        super().__init__(family.system, task)
        self.family, system = family, family.system
        # A bound on the input holds for given gains only, so limits keep the design as it is.
        self.limited = bool(task.input_limits)
        self.tune = () if self.limited else family.tune
        factors = unpack(weight("tune", len(self.tune))) if self.tune else []
        nominal = self.plant.scope.symbols
        self.tuned = {
            n: nominal[n] * apply("exp", f) for n, f in zip(self.tune, factors, strict=True)
        }
        states = {symbol.name: node for symbol, node in zip(system.states, self.x, strict=True)}
        scope = Scope(parameter_nodes(system, self.tuned) | states)

        self.balancing = family.F_d is None and family.H_0 is None
        self.F_d = self.plant.F if family.F_d is None else scope.matrix(family.F_d)
        self.H_0 = self.plant.H if family.H_0 is None else scope(family.H_0)
        self.grad_H_0 = self.plant.grad_H if family.H_0 is None else gradient(self.H_0, self.x)
        self.z = [scope(z) for z in family.z]
        #: Which z are angles.
        self.periodic = [z in system.angles for z in family.z]
        kept = [0] * len(self.x) if family.friction is None else family.friction
        #: The part of the source that stays in the closed loop. The law cancels the rest.
        self.friction = [self.plant.scope(force) for force in kept]
        cancelled = cancelled_source(system, family.H_0)
        self._gap = self.plant.gap(times(self.F_d, self.grad_H_0), cancelled)
        self.grad_z = jacobian(self.z, self.x)
        self._require_rank(
            self.plant.g, "the columns of g are dependent at the target", "drop an input"
        )
        if self.z:
            self._require_rank(
                transpose(self.grad_z),
                "the gradients of the shapeable functions are dependent at the target",
                "give others as `shapeable` in [design]",
            )

    @cached_property
    def error(self) -> list[Node]:
        """z − z(target)."""
        return [z - held for z, held in zip(self.z, self.at_target(self.z), strict=True)]

    @cached_property
    def smooth_error(self) -> list[Node]:
        """The error, or its sine for an angle: the same near the target, but without a jump."""
        return self.smoothed(self.error)

    def smoothed(self, error: Sequence[Node]) -> list[Node]:
        """Return an error in z with the sine of each angle."""
        return [
            apply("sin", e) if angle else e for e, angle in zip(error, self.periodic, strict=True)
        ]

    @cached_property
    def hold(self) -> list[Node]:
        """The slope ∇Φ that makes the target stationary: ∇H_0 + ∇zᵀ∇Φ = 0 there."""
        if not self.z:
            return []
        columns = transpose([self.at_target(row) for row in self.grad_z])
        return least_squares(columns, [-slope for slope in self.at_target(self.grad_H_0)])

    @cached_property
    def coordinates(self) -> list[int]:
        """Where z stands in the state if the plant is fully actuated, and else nothing."""
        inputs = len(self.system.inputs)
        full = self.balancing and len(self.z) == inputs and len(self.x) == 2 * inputs
        return [self.x.index(z) for z in self.z] if full and set(self.z) <= set(self.x) else []

    @cached_property
    def g_inverse(self) -> list[list[Node]]:
        """g⁺ if some input is idle or redundant on a branch of g, and else nothing."""
        inverse = switched_inverse(task_space(self.system, self.task), self.system.g)
        return [] if inverse is None else self.plant.scope.matrix(inverse)

    def input_for(self, slope: Sequence[Node]) -> list[Node]:
        """Return g⁺(F_d∇H_d − F∇H − source), where H_d = H_0 + Φ(z) and ∇Φ is given."""
        added = times(self.F_d, self.pulled_back(slope))
        gap = [a + b for a, b in zip(added, self._gap, strict=True)]
        return times(self.g_inverse, gap) if self.g_inverse else least_squares(self.plant.g, gap)

    def pulled_back(self, slope: Sequence[Node]) -> list[Node]:
        """Return the gradient of Φ(z(x)) in the state."""
        return times([[row[i] for row in self.grad_z] for i in range(len(self.x))], slope)

    @property
    def untuned(self) -> dict[str, np.ndarray]:
        """The weights that leave the design as it is written."""
        return {"tune": np.zeros(len(self.tune))}

    def _require_rank(self, matrix: Sequence[Sequence[Node]], problem: str, fix: str) -> None:
        values = self.matrix_values(matrix)
        for axis in (0, 1):  # units must not decide the rank
            values = values / np.maximum(np.abs(values).max(axis, keepdims=True), 1e-300)
        if not np.isfinite(values).all() or np.linalg.matrix_rank(values, 1e-10) < values.shape[1]:
            raise DesignError(f"{problem}; move the target, or {fix}")
