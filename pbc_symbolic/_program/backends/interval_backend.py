"""Enclose the values of a program on boxes of inputs, with outward rounding."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import DesignError
from ..expansion import closed_program, for_reals
from ..node import Node
from ..program import Program
from ..series import Remainder
from .interval import Interval, matmul
from .interval_functions import ELEMENTWISE, PI, power
from .interval_remainder import enclose_remainder

__all__ = ["Enclosure", "Interval", "enclose"]


def enclose(
    program: Program,
    weights: Mapping[str, np.ndarray] | None = None,
    /,
    **inputs: Interval | ArrayLike,
) -> dict[str, Interval]:
    """Bound every output. Inputs and outputs have shape (..., size); batch shapes broadcast.

    An input is an `Interval`, or an array of points. One that no output needs may be left out.
    Bounds are NaN where the output may be undefined somewhere on the box.
    """
    return Enclosure(program, weights)(**inputs)


class Enclosure:
    """`enclose` for a program that is run often: what depends on no input is bounded once."""

    def __init__(self, program: Program, weights: Mapping[str, np.ndarray] | None = None) -> None:
        program = for_reals(program)
        self.program, self.weights = program, weights or {}
        self._fixed: dict[Node, Interval] = {}
        self._steps: list[Node] = []
        with np.errstate(all="ignore"):
            for node in program.nodes:
                if all(arg in self._fixed for arg in node.args):
                    args = [self._fixed[arg] for arg in node.args]
                    self._fixed[node] = _enclose_node(node, args, self.weights)
                else:
                    self._steps.append(node)
        kept = {node for group in program.outputs.values() for node in group}
        self._last_use = {a: node for node in self._steps for a in node.args if a not in kept}

    def __call__(self, **inputs: Interval | ArrayLike) -> dict[str, Interval]:
        boxes = {name: Interval.of(value) for name, value in inputs.items()}
        shapes = (bound.shape[:-1] for box in boxes.values() for bound in (box.low, box.high))
        batch = np.broadcast_shapes(*shapes)
        count = math.prod(batch)
        values = dict(self._fixed)
        for name, box in boxes.items():
            group = self.program.inputs[name]
            low, high = (
                np.broadcast_to(bound, (*batch, len(group))).reshape(count, len(group)).T.copy()
                for bound in (box.low, box.high)
            )
            columns = Interval(low, high).defined_where(low <= high)
            values.update((node, columns[index]) for index, node in enumerate(group))
        with np.errstate(all="ignore"):
            for node in self._steps:
                values[node] = _enclose_node(node, [values[a] for a in node.args], self.weights)
                for arg in node.args:
                    if self._last_use.get(arg) is node:
                        values.pop(arg, None)
        results = {}
        for name, group in self.program.outputs.items():
            bounds = np.empty((2, count, len(group)))
            for index, node in enumerate(group):
                bounds[0, :, index], bounds[1, :, index] = values[node].low, values[node].high
            results[name] = Interval(*bounds.reshape(2, *batch, len(group)))
        return results


@cache
def _closed_form(remainder: Remainder) -> Enclosure:
    return Enclosure(closed_program(remainder))


def _enclose_node(node: Node, args: list[Interval], weights: Mapping[str, np.ndarray]) -> Interval:
    """Bound one node. Scalars have shape () or (batch,), vectors (width, 1) or (width, batch)."""
    if node.op in ELEMENTWISE:
        return ELEMENTWISE[node.op](*args)
    match node.op:
        case "constant":
            return Interval.of(node.data)
        case "pi":
            return PI
        case "powi":
            return power(args[0], node.data)
        case "remainder":
            closed = _closed_form(node.data)
            return enclose_remainder(
                node.data, args[0], lambda z: closed(z=z[..., None])["y"][..., 0]
            )
        case "weight":
            stored = np.asarray(weights[node.data[0]], dtype=float)[:, None]
            return Interval(stored).defined_where(np.isfinite(stored))
        case "pack" | "spread":
            entries = args if node.op == "pack" else args * node.width
            bounds = np.broadcast_arrays(
                *(np.atleast_1d(b) for a in entries for b in (a.low, a.high))
            )
            return Interval(np.stack(bounds[::2]), np.stack(bounds[1::2]))
        case "pick":
            return args[0][node.data]
        case "sum":
            return args[0].sum()
        case "matvec":
            matrix = np.asarray(weights[node.data[0]], dtype=float)
            return matmul(matrix.T if node.data[3] else matrix, args[0])
    raise DesignError("a torch module of your own cannot be bounded with intervals")
