"""Encloses a Jacobian on boxes, with every branch of a kink that a box meets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pbc_symbolic._interface import ZERO, Enclosure, Interval, Node, Program, adjoints, variables


def pulled_back(outputs: Sequence[Node], by: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """Return new variables s, and the row sᵀ ∂outputs/∂by. It is far shorter than the Jacobian."""
    seeds = variables("seed", len(outputs))
    found = adjoints(list(zip(outputs, seeds, strict=True)), by)
    return seeds, [found.get(node, ZERO) for node in by]


class Jacobian:
    """The slopes of some outputs in the first ``count`` of their inputs."""

    def __init__(
        self,
        outputs: Sequence[Node],
        inputs: Sequence[Node],
        count: int,
        weights: Mapping[str, np.ndarray],
    ) -> None:
        seeds, row = pulled_back(outputs, inputs[:count])
        self._units = np.eye(len(seeds))
        self._row = Enclosure(Program({"at": inputs, "seeds": seeds}, {"row": row}), weights)

    def on(self, boxes: Interval) -> Interval:
        """Return a matrix for each row of boxes."""
        return self._row(at=boxes[:, None], seeds=self._units)["row"]

    def combined(self, box: Interval, R: np.ndarray) -> Interval:
        """Return R times the matrix on one box. Terms that cancel in a row of it leave no width."""
        return self._row(at=box[None], seeds=R)["row"]
