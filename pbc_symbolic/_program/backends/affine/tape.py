"""A program as a list of scalar instructions, which `forms.c` runs in affine arithmetic.

The C source is the same for every program, so it is compiled once.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import islice
from typing import Any

import numpy as np

from ...._errors import DesignError
from ...node import Node, dependents, ordered, unpack
from ...program import Program
from ..interval_backend import enclose
from .instructions import MOST_TERMS, WEIGHT_ERROR, Instruction, fused
from .primitives import UNKNOWN, with_primitives

# fmt: off
_OPERATIONS = (
    "constant", "sum", "linear", "mul", "max", "positive", "floor", "where", "sin",
    "reciprocal", "sqrt", "exp", "log", "powi", "pow", "tanh", "sigmoid", "softplus", "atan",
    "asin", "erf",
)
# fmt: on
#: As ``Instruction`` in forms.c.
_INSTRUCTION = np.dtype(
    [(name, np.intc) for name in ("operation", "first", "count", "shared")]
    + [(name, float) for name in ("exponent", "low", "high", "rounding")],
    align=True,
)
#: The errors of a layer get symbols if so many units read them. With fewer, little cancels.
_LEAST_SHARING_ROWS = 8


def affine_source() -> str:
    """Return the C source that defines ``Tape``, ``Zonotope`` and ``run``."""
    names = ", ".join(f"OP_{name.upper()}" for name in _OPERATIONS)
    parts = (files(__package__) / name for name in ("rows.c", "curves.c", "forms.c"))
    return "\n".join([f"enum {{ {names} }};", *(part.read_text("utf-8") for part in parts)])


class AffineTape:
    """Instructions that compute scalar outputs. Each fills one slot, after those of the inputs.

    Attributes
    ----------
    code, arguments, weights, results : ndarray
        The instructions; the slots that they read, with a weight for each; the outputs' slots.
    """

    def __init__(
        self, inputs: Sequence[Node], outputs: Sequence[Node], weights: Mapping[str, np.ndarray]
    ) -> None:
        self.inputs, self._stored = len(inputs), weights
        self._code: list[Instruction] = []
        given = [Instruction("input") for _ in inputs]
        self._slots = {node: [slot] for node, slot in zip(inputs, given, strict=True)}
        self._slots[UNKNOWN] = [self._emit("constant", low=-1.0, high=1.0)]

        outputs = with_primitives(outputs, inputs)
        order = ordered(outputs, self._slots)
        varying = dependents(order, self._slots)
        steps = [node for node in order if node in varying and node not in self._slots]
        uses = Counter([*outputs, *(arg for node in steps for arg in node.args)])
        self._constants([node for node in uses if node not in varying])
        for node in steps:
            self._slots[node] = self._lower(node)
            if uses[node] > 1 and not node.width:
                self._slots[node][0].shared = True
            if node.op == "matvec" and node.width >= _LEAST_SHARING_ROWS:
                for unit in self._slots[node.args[0]]:
                    unit.shared = True

        results = [self._slots[node][0] for node in outputs]
        self._pack(given, fused(self._code, results), results)

    def _pack(
        self, given: list[Instruction], code: list[Instruction], results: list[Instruction]
    ) -> None:
        place = {step: index for index, step in enumerate([*given, *code])}
        rows, arguments, weights = [], list[int](), list[float]()
        for step in code:
            head = (_OPERATIONS.index(step.operation), len(arguments), len(step.args), step.shared)
            rows.append((*head, step.exponent, step.low, step.high, step.rounding))
            arguments += (place[arg] for arg in step.args)
            weights += step.weights or [0.0] * len(step.args)
        self.code = np.array(rows, dtype=_INSTRUCTION)
        self.arguments, self.weights = np.array(arguments, dtype=np.intc), np.array(weights)
        self.results = np.array([place[step] for step in results], dtype=np.intc)

    def _constants(self, nodes: list[Node]) -> None:
        entries = [unpack(node) if node.width else [node] for node in nodes]
        program = Program({}, {"y": [entry for group in entries for entry in group]})
        values = enclose(program, self._stored)["y"]
        ends = zip(values.low.tolist(), values.high.tolist(), strict=True)
        for node, group in zip(nodes, entries, strict=True):
            self._slots[node] = [
                self._emit("constant", low=low, high=high) for low, high in islice(ends, len(group))
            ]

    def _lower(self, node: Node) -> list[Instruction]:
        args = [self._slots[arg] for arg in node.args]
        match node.op:
            case "pack":
                return [slot for (slot,) in args]
            case "spread":
                return args[0] * node.width
            case "pick":
                return [args[0][node.data]]
            case "sum":
                return [self._emit("linear", args[0], [1.0] * len(args[0]))]
            case "matvec":
                matrix = np.asarray(self._stored[node.data[0]], dtype=float)
                rows = (matrix.T if node.data[3] else matrix).tolist()
                return [self._emit("linear", args[0], row) for row in rows]
            case "call" | "pullback":
                raise DesignError("a torch module of your own cannot be bounded")
        entries = range(node.width or 1)
        return [self._scalar(node, [arg[i % len(arg)] for arg in args]) for i in entries]

    def _scalar(self, node: Node, args: list[Instruction]) -> Instruction:
        a, b = args[0], args[-1]
        match node.op:
            case "add":
                return self._emit("sum", args, [1.0, 1.0])
            case "sub":
                return self._difference(a, b)
            case "neg":
                return self._emit("sum", args, [-1.0])
            case "mul" if min(_uncertainty(a), _uncertainty(b)) <= WEIGHT_ERROR:
                factor, other = sorted((a, b), key=_uncertainty)
                return self._emit(
                    "linear", [other], [factor.low], weight_error=_uncertainty(factor)
                )
            case "div":  # only 1/b is left
                return self._emit("reciprocal", [b])
            case "abs":
                opposite = self._emit("sum", args, [-1.0])
                return self._emit("max", [a, opposite, self._difference(a, opposite)], low=0.0)
            case "max":
                return self._emit("max", [a, b, self._difference(a, b)])
            case "less":
                return self._emit("positive", [self._difference(b, a)])
            case "where":
                return self._emit("where", [*args, self._difference(args[1], b)])
            case "powi":
                return self._emit("powi", args, exponent=node.data)
            case "pow":
                return self._emit("pow", [a], exponent=float(node.args[1].data))
        return self._emit(node.op, args)

    def _difference(self, a: Instruction, b: Instruction) -> Instruction:
        return self._emit("sum", [a, b], [1.0, -1.0])

    def _emit(self, *fields: Any, **named: Any) -> Instruction:
        self._code.append(step := Instruction(*fields, **named))
        if len(step.args) > MOST_TERMS:
            raise DesignError(f"a layer of more than {MOST_TERMS} units cannot be bounded")
        return step


def _uncertainty(step: Instruction) -> float:
    """Return the relative width of a finite constant, and infinity for anything else."""
    if step.operation != "constant" or not math.isfinite(width := step.high - step.low):
        return math.inf
    return width / abs(step.low) if step.low else math.inf if width else 0.0
