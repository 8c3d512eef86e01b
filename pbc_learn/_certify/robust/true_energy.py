"""The energy that does not rise when an energy-balancing law drives a mechanism that it misjudges.

Theorem. Let the nominal loop be x' = (F_d − g K gᵀ)∇H_d + friction, where F_d begins with the rows
[0, I]. Then ∂H_d/∂p = q', so H_d = H + Φ(q). The law reads q and v = q', and so gives the same
input whatever the true inertia and potential are. Let the true plant have the same B(q), and its
forces differ by a constant load and a part that is zero at v = 0. Then E = H_true + Φ − load·q has

    E' = −vᵀB K Bᵀv + vᵀd,

where d is F_d's own damping, the friction, and the change in both. If vᵀd ≤ 0, E does not rise, for
any weights of K. If moreover E' = 0 only at v = 0, a motion that keeps its E is an equilibrium.

Premises. The nominal loop has that form on the domain, with F_d + F_dᵀ ⪯ 0, friction that
dissipates, and K ≻ 0 or K = 0 (`premises`). The others are checked on a box of q, for all v.
"""

from __future__ import annotations

import numpy as np

from pbc_symbolic._interface import (
    ONE,
    ZERO,
    Interval,
    Node,
    Plant,
    Program,
    dependents,
    dot,
    enclose,
    gradient,
    ordered,
    substitute,
    times,
    transpose,
    variables,
)

from ..arrival.problem import Problem
from ..bounds.functions import as_matrices
from ..bounds.matrices import full_rank
from ..bounds.structure import collect, jumps


def true_energy(problem: Problem) -> Node | None:
    """Return E if the theorem holds on the problem's box of q, and else None."""
    loop, setting = problem.loop, problem.setting
    true, nominal = loop.plant, loop.nominal.plant
    if nominal.M is None or loop.regional or loop.memory or true.g != nominal.g:
        return None
    n = len(nominal.M)
    q, p = true.x[:n], true.x[n:]
    if setting.F_d[:n] != [[ONE if j == n + i else ZERO for j in range(2 * n)] for i in range(n)]:
        return None
    if not set(ordered(entry for row in true.g for entry in row)).isdisjoint(p):
        return None
    (added,) = substitute([setting.H_d - nominal.H], dict.fromkeys(p, ZERO))
    added = collect(added, setting.coordinates.variables, problem.weights)
    forces = _Forces(problem)
    moving = dependents(ordered(forces.load), q)
    if not moving.isdisjoint(forces.load) or not forces.damp_every_motion():
        return None
    return true.H + added - dot(forces.load, q)


class _Forces:
    """The forces of the theorem, as functions of q, v and θ."""

    def __init__(self, problem: Problem) -> None:
        self.problem, setting = problem, problem.setting
        true, nominal = problem.loop.plant, problem.loop.nominal.plant
        n = len(true.x) // 2
        self.q, self.v = true.x[:n], variables("velocity", n)
        own, known = (self._in_velocities(plant, _forces(plant)) for plant in (true, nominal))
        change = [self._collected(a - b) for a, b in zip(own, known, strict=True)]
        self.load = substitute(change, dict.fromkeys(self.v, ZERO))
        self.changed = change != self.load

        F = [self._in_velocities(nominal, row[n:]) for row in setting.F_d[n:]]
        self.damping = [
            [self._collected((F[i][j] + F[j][i]) / 2) for j in range(n)] for i in range(n)
        ]
        friction = self._in_velocities(nominal, setting.friction[n:] or [ZERO] * n)
        terms = zip(times(self.damping, self.v), friction, change, self.load, strict=True)
        self.d = [self._collected(a + b + c - load) for a, b, c, load in terms]
        B = [self._in_velocities(nominal, row) for row in nominal.g[n:]]
        self.outputs = transpose(B) if setting.injects_damping else []
        self._used = [*own, *known, *(entry for row in F for entry in row)]

    def damp_every_motion(self) -> bool:
        """Tell whether d is continuous, vᵀd ≤ 0, and E' = 0 only at v = 0."""
        n, ones = len(self.v), np.ones((1, len(self.v)))
        rows = self.damping
        if self.changed:
            slopes = [gradient(d, [v])[0] for d, v in zip(self.d, self.v, strict=True)]
            if not self._opposes(slopes):
                return False
            rows = [[slopes[i] if i == j else ZERO for j in range(n)] for i in range(n)]
        entries = [entry for row in (*self.outputs, *rows) for entry in row]
        rough = jumps([*self.d, *entries[: len(self.outputs) * n]], [*self.q, *self.v])
        found = self._bound([*entries, *self._used, rough], -np.inf * ones, np.inf * ones)
        if np.isnan(found.low).any() or found.high[0, -1]:
            return False
        matrix = as_matrices(found[:, : len(entries)], len(entries) // n)
        # A slope that keeps its sign is as good as a constant, even if it has no bound.
        alone = (matrix.magnitude > 0).sum(axis=2, keepdims=True) == 1
        signed = alone & (abs(matrix).low > 0)
        matrix = Interval(np.where(signed, 1.0, matrix.low), np.where(signed, 1.0, matrix.high))
        bounded = matrix[:, np.isfinite(matrix.magnitude).all(axis=2)[0]]
        return bounded.low.shape[1] >= n and bool(full_rank(bounded, ones[0])[0])

    def _opposes(self, slopes: list[Node]) -> bool:
        """Tell whether each entry of d opposes its own velocity: by its sign, or by its slope."""
        own, endless = np.eye(len(self.v), dtype=bool), np.full((1, len(self.v)), np.inf)
        ahead = self._bound(self.d, np.where(own, 0, -endless), endless)
        back = self._bound(self.d, -endless, np.where(own, 0, endless))
        by_sign = (np.diag(ahead.high) <= 0) & (np.diag(back.low) >= 0)
        still = self._bound(self.d, np.where(own, 0, -endless), np.where(own, 0, endless))
        falling = self._bound(slopes, -endless, endless).high[0] <= 0
        return bool((by_sign | (falling & (np.diag(still.magnitude) == 0))).all())

    def _in_velocities(self, plant: Plant, nodes: list[Node] | tuple[Node, ...]) -> list[Node]:
        assert plant.M is not None
        n = len(self.v)
        old, new = [*plant.x[n:], *plant.grad_H[n:]], [*times(plant.M, self.v), *self.v]
        return substitute(nodes, dict(zip(old, new, strict=True)))

    def _collected(self, node: Node) -> Node:
        coordinates = self.problem.coordinates
        tuned = [part for part in ordered([node]) if part.op == "weight"]
        return collect(node, [*coordinates.variables, *self.v, *tuned], coordinates.weights)

    def _bound(self, nodes: list[Node], low: np.ndarray, high: np.ndarray) -> Interval:
        """Enclose nodes on the box of q and θ, for each row of velocities."""
        problem, coordinates = self.problem, self.problem.coordinates
        program = Program({"q": self.q, "held": coordinates.set_points, "v": self.v}, {"y": nodes})
        box, v = problem.box[: len(self.q)], Interval(*np.broadcast_arrays(low, high))
        return enclose(program, problem.weights, q=box, held=coordinates.ranges, v=v)["y"]


def _forces(plant: Plant) -> list[Node]:
    """Return a mechanism's viscous damping and its further forces."""
    n = len(plant.x) // 2
    viscous = times([row[n:] for row in plant.F[n:]], plant.grad_H[n:])
    return [a + b for a, b in zip(viscous, plant.source[n:], strict=True)]
