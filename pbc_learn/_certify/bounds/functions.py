"""Functions of the state, to be bounded on cells and evaluated at points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbc_symbolic._interface import Enclosure, Interval, Node, Program, evaluate

from .matrices import finite
from .structure import Weights, roughness


@dataclass(frozen=True)
class Coordinates:
    """What a proof ranges over: some states, followed by the set points that are not fixed."""

    states: Sequence[Node]
    target: Sequence[Node]  # for each state a constant, or one of the set points
    set_points: Sequence[Node]
    ranges: Interval  # of the set points
    weights: Weights

    @property
    def variables(self) -> list[Node]:
        """The states and the set points."""
        return [*self.states, *self.set_points]

    @cached_property
    def _target(self) -> Function:
        return Function(self, target=self.target)

    @cached_property
    def targets(self) -> Interval:
        """The cell of every target."""
        return self.target_of(self.cell(Interval(np.zeros(len(self.states)))))

    def roughness(self, outputs: Sequence[Node], order: int) -> Node:
        """As `structure.roughness`, in the states; in the set points, ask only for continuity."""
        return roughness(outputs, self.states, order) + roughness(outputs, self.set_points, 0)

    def cell(self, box: Interval) -> Interval:
        """Return a box of states, with every set point, as a batch of one cell."""
        return join(box[None], self.ranges[None])

    def target_of(self, cells: Interval) -> Interval:
        """Return cells with their states replaced by the targets of their set points."""
        return join(self._target.on(cells)["target"], cells[:, len(self.states) :])

    def target_near(self, points: np.ndarray) -> np.ndarray:
        """Return points with their states replaced by their targets, to within rounding."""
        size = len(self.states)
        targets = np.broadcast_to(self.targets.middle[0], points.shape).copy()
        targets[..., size:] = points[..., size:]
        for index, node in enumerate(self.set_points):
            if node in self.target:  # an uncertain parameter is not
                targets[..., self.target.index(node)] = points[..., size + index]
        return targets

    def spanning_target(self, cells: Interval) -> Interval:
        """Return the least cells that hold these and their targets."""
        target = self.target_of(cells)
        return Interval(np.minimum(cells.low, target.low), np.maximum(cells.high, target.high))


class Function:
    """Named groups of nodes, as a function of the coordinates. Arrays have a row per cell."""

    def __init__(self, coordinates: Coordinates, **outputs: Sequence[Node]) -> None:
        self._program = Program({"v": coordinates.variables}, outputs)
        self._weights = coordinates.weights

    @cached_property
    def _enclosure(self) -> Enclosure:
        return Enclosure(self._program, self._weights)

    @cached_property
    def cost(self) -> int:
        """The number of scalar operations, roughly."""
        return sum(node.width or 1 for node in self._program.nodes)

    def on(self, cells: Interval) -> dict[str, Interval]:
        """Enclose the outputs."""
        return self._enclosure(v=cells)

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Evaluate the outputs, with no guarantee."""
        return evaluate(self._program, self._weights, v=points)


def join(left: Interval, right: Interval) -> Interval:
    """Put columns side by side."""
    return Interval(np.hstack([left.low, right.low]), np.hstack([left.high, right.high]))


def as_matrices(entries: Interval, rows: int) -> Interval:
    """Reshape entries that are listed by rows."""
    shape = (len(entries.low), rows, entries.low.shape[1] // rows)
    return Interval(entries.low.reshape(shape), entries.high.reshape(shape))


def as_symmetric(upper: Interval, size: int) -> Interval:
    """Fill symmetric matrices from their upper triangles, listed by rows."""
    place = np.zeros((size, size), dtype=int)
    rows, columns = np.triu_indices(size)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return upper[:, place]


def upper_triangle(matrix: Sequence[Sequence[Node]]) -> list[Node]:
    """List the entries on and above the diagonal, by rows."""
    return [entry for index, row in enumerate(matrix) for entry in row[index:]]


def other_zeros(
    system: Function, coordinates: Coordinates, points: np.ndarray, cell: Interval
) -> np.ndarray:
    """Run Newton's method on outputs ``value`` and ``jacobian``; keep zeros beside the target."""
    size = len(coordinates.states)
    extent = (cell.high - cell.low)[0, :size]
    points = points.copy()
    for _ in range(12):
        found = system.at(points)
        value = found["value"]
        jacobian = found["jacobian"].reshape(*value.shape, -1)[:, :, :size] * extent
        weight = finite(1 / np.abs(jacobian).sum(-1))
        inverse = np.linalg.pinv(finite(jacobian * weight[:, :, None]), 1e-10)
        step = (inverse @ finite(value * weight)[:, :, None])[..., 0]
        settled = (np.abs(value * weight).max(1) < 1e-11) & (weight > 0).any(1)
        if (np.abs(step) < 1e-12).all():
            break
        points[:, :size] -= np.clip(step, -0.25, 0.25) * extent
    offset = (points - coordinates.target_near(points))[:, :size]
    inside = ((cell.low <= points) & (points <= cell.high)).all(1)
    return points[settled & inside & (np.abs(offset / extent).max(1) > 1e-7)]
