"""Evaluate a program in float64 with numpy."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import DesignError
from ..expansion import float_program
from ..node import Node
from ..program import Program

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "sqrt", "exp", "log", "abs", "sign", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "tan", "tan2")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sinh", "cosh", "tanh")},
    "neg": np.negative,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "erf": np.vectorize(math.erf, otypes=[float]),
    "sigmoid": lambda a: np.exp(-np.logaddexp(0.0, -a)),
    "softplus": lambda a: np.logaddexp(0.0, a),
    "less": lambda a, b: np.less(a, b).astype(float),
    "less_equal": lambda a, b: np.less_equal(a, b).astype(float),
    "near": lambda a: np.less(a, 1).astype(float),
    "where": lambda condition, a, b: np.where(condition != 0, a, b),
    "guard": lambda condition, a: a,
}


def evaluate(
    program: Program, weights: Mapping[str, np.ndarray] | None = None, /, **inputs: ArrayLike
) -> dict[str, np.ndarray]:
    """Run a program. Inputs and outputs have shape (..., size); batch shapes broadcast.

    An input that no output needs may be left out.
    """
    arrays = {name: np.asarray(value, dtype=float) for name, value in inputs.items()}
    batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays.values()))
    count = math.prod(batch)
    values: dict[Node, Any] = {}
    for name, array in arrays.items():
        group = program.inputs[name]
        columns = np.broadcast_to(array, (*batch, len(group))).reshape(count, len(group)).T
        values.update(zip(group, np.ascontiguousarray(columns), strict=True))
    with np.errstate(all="ignore"):
        for node in program.nodes:
            values[node] = compute(node, [values[arg] for arg in node.args], weights or {})
    results = {}
    for name, group in program.outputs.items():
        result = np.empty((count, len(group)))
        for index, node in enumerate(group):
            result[:, index] = values[node]
        results[name] = result.reshape(*batch, len(group))
    return results


def constant_values(nodes: Sequence[Node]) -> dict[Node, float]:
    """Return the value of each scalar of an ordered list that depends on no input or weight."""
    values: dict[Node, float] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if not node.width and node.op != "variable" and all(a in values for a in node.args):
                values[node] = float(compute(node, [values[arg] for arg in node.args], {}))
    return values


def compute(node: Node, args: list[Any], weights: Mapping[str, np.ndarray]) -> Any:
    """Run one node. Scalars have shape () or (batch,), vectors (width, 1) or (width, batch)."""
    if node.op in _ELEMENTWISE:
        return _ELEMENTWISE[node.op](*args)
    match node.op:
        case "constant":
            try:
                return float(node.data)
            except OverflowError:
                return math.inf if node.data > 0 else -math.inf
        case "pi":
            return math.pi
        case "powi":
            return np.power(args[0], float(node.data))
        case "remainder":
            return evaluate(float_program(node.data), z=np.expand_dims(args[0], -1))["y"][..., 0]
        case "weight":
            return weights[node.data[0]][:, None]
        case "pack":
            return np.stack(np.broadcast_arrays(*map(np.atleast_1d, args)))
        case "spread":
            return np.broadcast_to(args[0], (node.width, np.size(args[0])))
        case "pick":
            return args[0][node.data]
        case "sum":
            return args[0].sum(axis=0)
        case "matvec":
            matrix = weights[node.data[0]]
            return (matrix.T if node.data[3] else matrix) @ args[0]
    raise DesignError("a controller with a torch module of your own runs in torch only")
