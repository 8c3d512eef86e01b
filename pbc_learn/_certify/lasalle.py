"""LaSalle's step: only the target can stay where no energy is dissipated.

Write w = ∇H_d and R = −(F_d + F_dᵀ). On a motion that dissipates nothing, R w = 0, also gᵀw = 0 if
damping is injected, and x' = F_d w. The derivatives of these constraints along the motion vanish
too. If together they force w = 0 in the region, the motion is the target. Friction that the law
leaves in the loop is zero on such a motion, if it is continuous.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pbc_symbolic import Verdict
from pbc_symbolic._interface import (
    ZERO,
    Interval,
    Node,
    Program,
    dot,
    enclose,
    gradient,
    jacobian,
    ordered,
    substitute,
    times,
    transpose,
)

from .bounds.branch_and_bound import Findings, Outcome, Search
from .bounds.functions import Function, as_matrices, other_zeros
from .bounds.matrices import centred, excludes_zero, full_rank
from .bounds.structure import collect, roughness
from .region.conditions import failures, has_full_rank
from .region.finder import Region
from .region.reduction import Reduction

# Work is the number of states times the operations in the constraints and their derivatives.
_MOST_WORK = 40_000
_SECONDS_PER_WORK = 1e-3  # about the least that a search takes


class LaSalle:
    """The arguments for convergence in a region that is proved stable."""

    def __init__(self, reduction: Reduction, region: Region, search: Search) -> None:
        self.reduction, self.setting, self.region, self.search = (
            reduction,
            reduction.setting,
            region,
            search,
        )
        self.coordinates = coordinates = self.setting.coordinates
        self.cell = coordinates.cell(region.box)
        self.target = coordinates.target_of(Interval(self.cell.middle))
        self.x = self.setting.x
        #: The entries of w that are known to vanish.
        self.vanishing: set[int] = set()

    @cached_property
    def w(self) -> list[Node]:
        """The gradient of H_d."""
        return gradient(self.setting.H_d, self.x)

    @cached_property
    def constraints(self) -> list[list[Node]]:
        """Rows c with c·w = 0."""
        F_d, n = self.setting.F_d, len(self.x)
        # R is semidefinite, so a zero on its diagonal clears the row and the column.
        damped = [i for i in range(n) if F_d[i][i] is not ZERO]
        rows = [
            [self._collect(F_d[i][j] + F_d[j][i]) if j in damped else ZERO for j in range(n)]
            for i in damped
        ]
        return (transpose(self.setting.g) if self.setting.injects_damping else []) + rows

    def _collect(self, entry: Node) -> Node:
        tuned = [node for node in ordered([entry]) if node.op == "weight"]
        return collect(entry, [*self.coordinates.variables, *tuned], self.coordinates.weights)

    def _motion(self) -> list[Node]:
        """Return x' without the terms that are zero where nothing is dissipated."""
        F_d, indices = self.setting.F_d, range(len(self.x))
        skew = [[self._collect((F_d[i][j] - F_d[j][i]) / 2) for j in indices] for i in indices]
        return times(skew, [ZERO if i in self.vanishing else self.w[i] for i in indices])

    def verdict(self) -> tuple[Verdict, float]:
        """Return a verdict, and the level below which convergence is proved, if it is."""
        if self._may_stick():
            method = (
                "dry friction can hold a joint at rest beside the target, so a motion stays in the "
                "region but need not tend to the target"
            )
            return Verdict("undecided", method), -np.inf
        if not self.constraints and self.setting.friction:
            return Verdict("undecided", "only friction damps; add damping with K_v"), -np.inf
        if not self.constraints:
            method = "nothing is damped, so H_d keeps its value on every motion"
            return Verdict("refuted", method, self.setting.named(self._beside_target())), -np.inf
        if argument := self._by_elimination():
            return Verdict("proved", f"LaSalle's principle: {argument}"), self.region.level
        if not self._linearisation_is_stable():
            method = (
                "the linearisation at the target has an undamped mode, so LaSalle's step is not "
                "established: motions may come to rest elsewhere, or go on for ever"
            )
            return Verdict("undecided", method), -np.inf
        outcome = self._by_derivatives()
        method = (
            "only the linearisation is known to be asymptotically stable, so starts that are near "
            "enough converge; LaSalle's step is not established on the region"
        )
        return Verdict(
            "undecided", method + ("" if outcome.finished else " in time")
        ), outcome.level

    def _may_stick(self) -> bool:
        """Tell whether the friction may jump in the region."""
        if not (friction := self.setting.friction):
            return False
        # Any velocity will do, which spares bounding the inverse of M.
        plant = self.setting.plant
        v = [node for node in plant.grad_H[len(plant.x) // 2 :] if node not in self.x]
        variables = self.coordinates.variables
        rough = roughness(friction, [*variables, *v], order=0)
        program = Program({"cell": variables, "v": v}, {"friction": friction, "rough": [rough]})
        any_speed = Interval(np.full(len(v), -np.inf), np.full(len(v), np.inf))
        found = enclose(program, self.coordinates.weights, cell=self.cell, v=any_speed)
        return bool(np.isnan(found["friction"].low).any() or found["rough"].high.any())

    def _beside_target(self) -> np.ndarray:
        target = self.target.middle
        points = target + 0.5 ** np.arange(1, 50)[:, None] * (self.cell.high - target)
        points[:, len(self.x) :] = target[:, len(self.x) :]
        return points[np.argmax(self.setting.energy(points) < self.region.level)]

    def _by_elimination(self) -> str | None:
        """Show block by block that w vanishes; an entry that does gives a new constraint."""
        n, momenta = len(self.x), set(self.reduction.momenta)
        rows = [(row, ZERO) for row in self.constraints]  # each with the roughness it must not meet
        tried: set[tuple[frozenset[int], int]] = set()
        self._eliminate(rows, tried)
        if len(self.vanishing) == n:
            return "the damping is strict, so H_d falls everywhere but at the target"
        if momenta and momenta <= self.vanishing:
            at_rest = {self.x[i]: ZERO for i in momenta}
            rows += [(substitute(self.setting.F_d[i], at_rest), ZERO) for i in sorted(momenta)]
            self._eliminate(rows, tried)
            if len(self.vanishing) == n:
                return "every momentum is damped, and only the target can stay at rest"
        rough = self.coordinates.roughness([self.setting.H_d], order=2)
        differentiated: set[int] = set()
        while (new := self.vanishing - differentiated) and time.monotonic() < self.search.deadline:
            columns = transpose(self.setting.F_d)
            rows += [(times(columns, gradient(self.w[i], self.x)), rough) for i in sorted(new)]
            differentiated |= new
            self._eliminate(rows, tried)
            if len(self.vanishing) == n:
                return "where nothing is dissipated, the entries of ∇H_d vanish one after another"
        return None

    def _eliminate(
        self, rows: list[tuple[list[Node], Node]], tried: set[tuple[frozenset[int], int]]
    ) -> None:
        while True:
            supports = [
                frozenset(j for j, entry in enumerate(row) if entry is not ZERO) - self.vanishing
                for row, _ in rows
            ]
            for columns in sorted({*supports, frozenset().union(*supports)}, key=len):
                block = [
                    row
                    for row, used in zip(rows, supports, strict=True)
                    if used and used <= columns
                ]
                if not 0 < len(columns) <= len(block) or (columns, len(block)) in tried:
                    continue
                tried.add((columns, len(block)))
                if self._has_full_rank(block, sorted(columns)):
                    self.vanishing |= columns
                    break
            else:
                return

    def _has_full_rank(self, block: list[tuple[list[Node], Node]], columns: list[int]) -> bool:
        rough = next((rough for _, rough in block if rough is not ZERO), ZERO)
        matrix = [[row[j] for j in columns] for row, _ in block]
        condition = has_full_rank(matrix, rough, self.coordinates)
        if not condition.holds(self.target).all():
            return False
        now = time.monotonic()
        search = replace(self.search, deadline=now + (self.search.deadline - now) / 3)
        examine = failures(
            condition.holds, condition.involved, lambda c: self.setting.energy_bounds.bound(c)
        )
        return search.lowest(self.cell, examine, None, self.region.level).level >= self.region.level

    def _linearisation_is_stable(self) -> bool:
        matrices = {
            "F_d": self.setting.F_d,
            "g": self.setting.g,
            "S": jacobian(self.w, self.x),
        }
        groups = {name: [e for row in matrix for e in row] for name, matrix in matrices.items()}
        found = Function(self.coordinates, **groups).at(self.target.middle)
        F_d, g, S = (found[name].reshape(len(self.x), -1) for name in matrices)
        root = np.linalg.cholesky((S + S.T) / 2)  # in these coordinates H_d is |x|² / 2
        A, B = root.T @ F_d @ root, root.T @ g
        if (
            self.setting.injects_damping
        ):  # stability is the same for every K that is positive definite
            A -= np.linalg.norm(A, 2) * B @ np.linalg.pinv(B)
        return bool(np.linalg.eigvals(A).real.max() < -1e-11 * np.linalg.norm(A, 2))

    def _by_derivatives(self) -> Outcome:
        """Search for a state other than the target where the constraints' derivatives vanish."""
        n, motion = len(self.x), self._motion()
        newest = [self.w[i] for i in sorted(self.vanishing)]
        newest += [dot(row, self.w) for row in self.constraints if self._is_open(row)]
        equations: list[Node] = []
        outcome, spare = Outcome(-np.inf), -1
        for _ in range(n + 2):
            equations += newest
            work = n * len(ordered(equations))
            if work > _MOST_WORK:
                break
            if time.monotonic() + work * _SECONDS_PER_WORK > self.search.deadline:
                return replace(outcome, finished=False)
            zeros = _Zeros(self.reduction, equations, self.cell)
            spare += spare >= 0 or bool(zeros.isolated(self.target).all())
            if spare > 0:  # with an equation to spare, stray solutions are rare
                found = self.search.lowest(self.cell, zeros.examine, zeros.probe, self.region.level)
                outcome = replace(found, level=max(found.level, outcome.level))
                if outcome.level >= self.region.level or not found.finished or spare == 2:
                    break
            newest = [dot(gradient(equation, self.x), motion) for equation in newest]
        return outcome

    def _is_open(self, row: list[Node]) -> bool:
        return any(entry is not ZERO and j not in self.vanishing for j, entry in enumerate(row))


class _Zeros:
    """The common zeros of some functions that vanish at the target."""

    def __init__(self, reduction: Reduction, equations: Sequence[Node], cell: Interval) -> None:
        self.setting, self.cell, self.count = reduction.setting, cell, len(equations)
        self.coordinates = coordinates = self.setting.coordinates
        variables = coordinates.variables
        entries = [entry for row in jacobian(equations, variables) for entry in row]
        parts = [
            self.setting.H_d,
            *(entry for row in (*self.setting.F_d, *self.setting.g) for entry in row),
        ]
        rough = coordinates.roughness(parts, order=2)
        self.values = Function(coordinates, value=equations)
        self.slopes = Function(coordinates, value=equations, jacobian=entries, rough=[rough])

    def _enclose(self, cells: Interval) -> tuple[Interval, Interval]:
        found = self.slopes.on(cells)
        smooth = found["rough"].high == 0
        slopes = as_matrices(found["jacobian"].defined_where(smooth), self.count)
        return found["value"].defined_where(smooth), slopes

    def _injective(self, slopes: Interval) -> np.ndarray:
        n = len(self.setting.names)
        return full_rank(slopes[:, :, :n], (self.cell.high - self.cell.low)[0, :n])

    def isolated(self, cells: Interval) -> np.ndarray:
        """Tell which cells hold at most one zero for each set point."""
        return self._injective(self._enclose(cells)[1])

    def examine(self, cells: Interval, goal: float) -> Findings:
        """Bound the energy of the zeros other than the target."""
        bound = self.setting.energy_bounds.bound(cells).bound
        centre, radius = centred(cells)
        values, slopes = self._enclose(cells)
        central = self.values.on(Interval(centre))["value"]
        clear = (abs(values).low > 0).any(1) | excludes_zero(central, slopes, radius)
        spans = self.coordinates.spanning_target(cells)
        near = (spans.high - spans.low <= 8 * radius).all(1) & ~clear & (bound < goal)
        if near.any():
            clear[near] = self.isolated(spans[near])
        # A coordinate matters as much as it moves the equation that it moves most.
        shares = slopes.magnitude / (slopes.magnitude @ radius[:, :, None])
        rough = np.isnan(slopes.low).any((1, 2))
        return Findings(np.where(clear, np.inf, bound), shares.sum(1), rough)

    def probe(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Look for zeros near some points."""
        zeros = other_zeros(self.slopes, self.coordinates, points, self.cell)
        return zeros, self.setting.energy(zeros)
