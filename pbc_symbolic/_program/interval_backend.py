"""Enclose the values of a program on boxes of inputs, with outward rounding."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._errors import DesignError
from .interval import Interval, matmul
from .interval_functions import ELEMENTWISE, PI, power
from .node import Node
from .program import Program

__all__ = ["Interval", "enclose", "enclose_node"]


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
    boxes = {name: Interval.of(value) for name, value in inputs.items()}
    shapes = (bound.shape[:-1] for box in boxes.values() for bound in (box.low, box.high))
    batch = np.broadcast_shapes(*shapes)
    count = math.prod(batch)
    values: dict[Node, Interval] = {}
    for name, box in boxes.items():
        group = program.inputs[name]
        low, high = (
            np.ascontiguousarray(
                np.broadcast_to(bound, (*batch, len(group))).reshape(count, len(group)).T
            )
            for bound in (box.low, box.high)
        )
        columns = Interval(low, high).defined_where(low <= high)
        values.update((node, columns[index]) for index, node in enumerate(group))
    with np.errstate(all="ignore"):
        for node in program.nodes:
            values[node] = enclose_node(node, [values[arg] for arg in node.args], weights or {})
    results = {}
    for name, group in program.outputs.items():
        low, high = np.empty((2, count, len(group)))
        for index, node in enumerate(group):
            low[:, index], high[:, index] = values[node].low, values[node].high
        results[name] = Interval(low.reshape(*batch, len(group)), high.reshape(*batch, len(group)))
    return results


def enclose_node(node: Node, args: list[Interval], weights: Mapping[str, np.ndarray]) -> Interval:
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
