"""A program as an ONNX graph with a dynamic batch."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from pbc_symbolic._interface import UNARY, Node, Program, constant_values, dependents, for_floats

from .elementary import DOUBLE, SINGLE
from .frozen import rewritten

# Old enough for any runtime of recent years; newer ones add nothing that is needed.
_OPSET, _IR_VERSION = 13, 7
_DIRECT = {op: op.capitalize() for op in (*UNARY, "add", "sub", "mul", "div", "pow", "min", "max")}
_COMPARISONS = {"less": "Less", "less_equal": "LessOrEqual"}
#: These groups have one entry, and no axis for it.
_FLAT = ("t", "dt", "energy")


def to_model(program: Program, weights: Mapping[str, np.ndarray], single: bool) -> onnx.ModelProto:
    """Return the model of a frozen program. A group has shape (batch, size), or else (batch,)."""
    program = for_floats(program, single)
    graph = _Graph(rewritten(program, SINGLE if single else DOUBLE), weights, single)
    inputs, outputs = (
        [
            helper.make_tensor_value_info(
                name, graph.type, ["batch"] if name in _FLAT else ["batch", len(group)]
            )
            for name, group in groups.items()
        ]
        for groups in (program.inputs, program.outputs)
    )
    return helper.make_model(
        helper.make_graph(graph.nodes, "controller", inputs, outputs, [*graph.constants.values()]),
        producer_name="pbc-toolkit",
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
    )


class _Graph:
    """Every value has shape (batch, width), or (1, width) if it is the same for all samples."""

    def __init__(self, program: Program, weights: Mapping[str, np.ndarray], single: bool) -> None:
        self.type = TensorProto.FLOAT if single else TensorProto.DOUBLE
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[Any, TensorProto] = {}
        self._dtype, self._weights = np.float32 if single else np.float64, weights
        self._names: dict[Node, str] = {}

        for name, group in program.inputs.items():
            table = self._add("Unsqueeze", name, self._indices(1)) if name in _FLAT else name
            for index, node in enumerate(group):
                self._names[node] = self._add("Gather", table, self._indices(index), axis=1)
        self._column = self._add("Shape", next(iter(self._names.values())))
        self._batched = dependents(program.nodes, self._names)
        self._fixed = constant_values(program.nodes)
        for node in program.nodes:
            if node not in self._fixed:
                self._names[node] = self._compute(node, [self._name(arg) for arg in node.args])
        for name, group in program.outputs.items():
            table = self._join(group, batched=True)
            if name in _FLAT:
                self._add("Squeeze", table, self._indices(1))
            self.nodes[-1].output[0] = name

    def _compute(self, node: Node, args: list[str]) -> str:
        if node.op == "atan" and self.type == TensorProto.DOUBLE:
            rough = self._add("Atan", self._add("Cast", *args, to=TensorProto.FLOAT))
            return self._add("Cast", rough, to=self.type)
        if node.op in _DIRECT:
            return self._add(_DIRECT[node.op], *args)
        if node.op in _COMPARISONS:
            return self._add("Cast", self._add(_COMPARISONS[node.op], *args), to=self.type)
        match node.op:
            case "powi":
                return self._add("Pow", *args, self._constant([[node.data]]))
            case "where":
                return self._add(
                    "Where", self._add("Cast", args[0], to=TensorProto.BOOL), *args[1:]
                )
            case "weight":
                return self._constant(self._weights[node.data[0]][None])
            case "pack":
                return self._join(node.args, node in self._batched)
            case "pick":
                return self._add("Gather", *args, self._indices(node.data), axis=1)
            case "sum":
                return self._add("ReduceSum", *args, self._indices(1))
            case "spread":
                return self._add("Expand", *args, self._indices(1, node.width))
            case "matvec":
                matrix = self._constant(self._weights[node.data[0]])
                return self._add("Gemm", *args, matrix, transB=int(not node.data[3]))
        raise NotImplementedError(f"ONNX has no form of the operation {node.op}")

    def _join(self, scalars: Sequence[Node], batched: bool) -> str:
        columns = [
            self._add("Expand", self._name(node), self._column)
            if batched and node not in self._batched
            else self._name(node)
            for node in scalars
        ]
        return self._add("Concat", *columns, axis=1)

    def _name(self, node: Node) -> str:
        return self._constant([[self._fixed[node]]]) if node in self._fixed else self._names[node]

    def _add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"v{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], **attributes))
        return name

    def _indices(self, *values: int) -> str:
        return self._constant(values, np.int64)

    def _constant(self, values: Any, dtype: Any = None) -> str:
        with np.errstate(over="ignore"):
            array = np.asarray(values, dtype or self._dtype)
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, f"c{len(self.constants)}")
        return str(self.constants[key].name)
