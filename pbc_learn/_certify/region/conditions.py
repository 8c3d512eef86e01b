"""Conditions that must hold at every state of a region."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pbc_symbolic._interface import Interval, Node, gradient, ordered, product, total, transpose

from ..bounds.branch_and_bound import Examine, Findings
from ..bounds.functions import Coordinates, Function, as_matrices, as_symmetric, upper_triangle
from ..bounds.matrices import definite, finite, full_rank
from .setting import ProofSetting

Matrix = Sequence[Sequence[Node]]


class Condition:
    """Some nodes are defined, their roughness is zero, and a matrix of them passes a test."""

    def __init__(
        self,
        coordinates: Coordinates,
        defined: Sequence[Node],
        rough: Node,
        entries: Sequence[Node] = (),
        test: Callable[[Interval], np.ndarray] | None = None,
    ) -> None:
        self._function = Function(coordinates, defined=defined, rough=[rough], entries=entries)
        self._test = test
        used = set(ordered([*defined, rough, *entries]))
        self.involved = np.array([variable in used for variable in coordinates.variables])

    def holds(self, cells: Interval) -> np.ndarray:
        """Tell on which cells it is proved."""
        found = self._function.on(cells)
        holds = ~np.isnan(found["defined"].low).any(1) & (found["rough"].high[:, 0] == 0)
        return holds if self._test is None else holds & self._test(found["entries"])


def failures(
    holds: Callable[[Interval], np.ndarray],
    involved: np.ndarray,
    bound: Callable[[Interval], Findings],
) -> Examine:
    """Return a search for the states where a condition fails; ``bound`` bounds their energy."""

    def examine(cells: Interval, goal: float) -> Findings:
        failing = ~holds(cells)
        bounds = np.full(len(failing), np.inf)
        if failing.any():
            bounds[failing] = bound(cells[failing]).bound
        # Once a cell is known to fail at its centre, only its energy is left to narrow down.
        certain = ~holds(Interval(cells.middle))
        return Findings(bounds, np.where(certain[:, None] | involved, np.nan, 0.0), failing)

    return examine


def law_is_defined(setting: ProofSetting, grad_H: Sequence[Node]) -> Condition:
    """g⁺ and all else that the input is made of are defined, and the closed loop is continuous."""
    plant, coordinates = setting.plant, setting.coordinates
    closed = [entry for row in (*setting.F_d, *setting.g) for entry in row]
    defined = [*closed, *(entry for row in plant.F for entry in row), *grad_H]
    rough = coordinates.roughness(closed, order=0)
    if inverse := setting.loop.law.outputs.get("g_inverse"):
        # Where the rank of g drops, the law matches by continuity.
        parts = [*inverse, *defined]
        return Condition(coordinates, parts, coordinates.roughness(parts, order=0))
    gram = upper_triangle(product(transpose(setting.g), setting.g))
    inputs = len(setting.g[0])
    if not inputs:
        return Condition(coordinates, defined, rough)
    return Condition(coordinates, defined, rough, gram, lambda a: definite(as_symmetric(a, inputs)))


def is_smooth_and_definite(matrix: Matrix, coordinates: Coordinates) -> Condition:
    """A symmetric matrix is differentiable and positive definite."""
    entries, variables = upper_triangle(matrix), coordinates.variables
    return Condition(
        coordinates,
        gradient(total(entries), variables),
        coordinates.roughness(entries, order=1),
        entries,
        lambda upper: definite(as_symmetric(upper, len(matrix))),
    )


def has_full_rank(matrix: Matrix, rough: Node, coordinates: Coordinates) -> Condition:
    """The columns of a matrix are independent."""

    def test(entries: Interval) -> np.ndarray:
        A = as_matrices(entries, len(matrix))
        return full_rank(A, finite(1 / A.magnitude.max(1, keepdims=True), 1.0))

    return Condition(coordinates, [], rough, [entry for row in matrix for entry in row], test)
