"""Evaluate a program with torch: batched, differentiable, in the input's dtype and device."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._errors import ModelError
from ..expansion import for_floats
from ..node import UNARY, Node
from ..program import Program
from .numpy_backend import constant_values

#: A function from (batch, inputs) to (batch, outputs), standing for a ``call`` node.
Module = Callable[[Tensor], Tensor]
Step = tuple[Callable[..., Any], Sequence[Any]]
#: A step that takes its arguments from the registers.
Call = Callable[[list[Any]], Any]

# Scalars have shape (batch,) and vectors (width, batch), so that they broadcast against each
# other. What is the same for every sample has a batch of 1.
_OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **{op: getattr(torch, op) for op in UNARY if op != "softplus"},
    **{op: getattr(torch, op) for op in ("add", "sub", "mul", "div", "pow", "atan2")},
    "softplus": lambda a: torch.nn.functional.softplus(a, threshold=40),
    # As in the program's own derivative, a tie goes to the first argument.
    "min": lambda a, b: torch.where(a > b, b, a),
    "max": lambda a, b: torch.where(a < b, b, a),
    "less": lambda a, b: (a < b).to(a.dtype),
    "less_equal": lambda a, b: (a <= b).to(a.dtype),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
    "guard": lambda condition, a: torch.where(condition != 0, a, a.detach()),
    "pack": lambda *scalars: torch.stack(torch.broadcast_tensors(*scalars)),
    "sum": lambda a: a.sum(0),
}


def _pullback(module: Module, a: Tensor, bar: Tensor) -> Tensor:
    batch = max(a.shape[1], bar.shape[1])
    # Differentiation is switched off in inference mode, whose tensors it cannot record either.
    with torch.inference_mode(False):
        a, bar = (v.expand(-1, batch).T.clone() for v in (a, bar))
        return torch.func.vjp(module, a)[1](bar)[0].T


class TorchProgram:
    """A program scheduled as a list of torch calls on numbered registers."""

    def __init__(self, program: Program) -> None:
        self.program = program
        program = for_floats(program)
        self._constants = constant_values(program.nodes)
        # A run reads plain data alone, since torch.compile cannot trace the nodes.
        self._values = [float(value) for value in self._constants.values()]
        self._sizes = {name: len(group) for name, group in program.inputs.items()}
        self._stored = [*program.weights, *program.modules]
        self._tensors: dict[tuple[torch.dtype, torch.device], list[Tensor]] = {}
        outputs = [node for group in program.outputs.values() for node in group]
        uses = Counter([*outputs, *(arg for node in program.nodes for arg in node.args)])
        steps: dict[Any, Step] = {}
        for node in program.nodes:
            if node not in self._constants:
                steps[node] = self._step(node, steps, uses)
        steps = self._tidied(steps, outputs)
        inputs = [node for group in program.inputs.values() for node in group]
        stored = [("stored", name) for name in self._stored]
        slot, self._steps = _allocated([*self._constants, *inputs, *stored], steps, outputs)
        self._outputs = {name: [slot[n] for n in group] for name, group in program.outputs.items()}
        self._spare = [None] * (max(slot.values(), default=0) + 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.program,)

    def _step(self, node: Node, steps: dict[Any, Step], uses: Mapping[Node, int]) -> Step:
        """Return the call that gives a node. ``steps`` holds those of the nodes before it."""
        args, data = node.args, node.data
        if node.op == "add":  # fuse a product that nothing else needs
            for product, other in (args, args[::-1]):
                if product.op in ("mul", "matvec") and product in steps and uses[product] == 1:
                    if product.op == "mul":
                        return torch.addcmul, [other, *product.args]
                    return _add_matvec, [other, *steps[product][1]]
        step: Step
        match node.op:
            case "weight":
                step = (lambda w: w[:, None], [("stored", data[0])])
            case "matvec":
                matrix: Any = ("stored", data[0])
                if data[3]:
                    steps.setdefault(("transposed", data[0]), (torch.t, [matrix]))
                    matrix = ("transposed", data[0])
                step = (torch.mm, [matrix, *args])
            case "pick":
                steps.setdefault(("rows", args[0]), (torch.unbind, args))
                step = (lambda rows: rows[data], [("rows", args[0])])
            case "powi":
                step = (lambda a: a**data, args)
            case "spread":
                step = (lambda a: a.expand(data, -1), args)
            case "call":
                step = (lambda module, a: module(a.T).T, [("stored", data[0]), *args])
            case "pullback":
                step = (_pullback, [("stored", data[0]), *args])
            case _:
                step = (_OPERATIONS[node.op], args)
        return step

    def _tidied(self, steps: dict[Any, Step], outputs: Sequence[Node]) -> dict[Any, Step]:
        """Leave out the steps that were fused into others."""
        needed = set(outputs)
        for key in reversed(steps):
            if key in needed:
                needed.update(steps[key][1])
        return {key: step for key, step in steps.items() if key in needed}

    def _constants_like(self, like: Tensor) -> list[Tensor]:
        def made() -> list[Tensor]:
            table = torch.tensor(self._values, dtype=torch.float64, device="cpu")
            return list(table.to(like.dtype).to(like.device)[:, None].unbind())

        if torch.compiler.is_compiling():  # its tensors hold no numbers, so none may be kept
            return made()
        key = (like.dtype, like.device)
        if key not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[key] = made()
        return self._tensors[key]

    def columns(
        self, stored: Mapping[str, Any], like: Tensor, inputs: Sequence[Tensor]
    ) -> dict[str, list[Tensor]]:
        """Run on one tensor per input scalar, of shape (batch,) or (1,), without any checks."""
        registers: list[Any] = [*self._constants_like(like), *inputs]
        registers += [stored[name] for name in self._stored]
        registers += self._spare
        for call, result in self._steps:
            registers[result] = call(registers)
        return {name: [registers[i] for i in slots] for name, slots in self._outputs.items()}

    def __call__(self, stored: Mapping[str, Any], /, **inputs: Any) -> dict[str, Tensor]:
        """Run on inputs of shape (..., size). The input ``x`` sets the dtype and the device."""
        x = as_floating(inputs["x"])
        tensors = []
        for name, size in self._sizes.items():
            tensor = torch.as_tensor(inputs[name], dtype=x.dtype, device=x.device)
            if tensor.shape[-1:] != (size,):
                raise ModelError(
                    f"{name} has shape {tuple(tensor.shape)}; give it shape (batch, {size})"
                )
            tensors.append(tensor)
        shapes = [tuple(tensor.shape[:-1]) for tensor in tensors]
        try:
            batch = torch.broadcast_tensors(*(tensor[..., :1] for tensor in tensors))[0].shape[:-1]
        except RuntimeError:
            sizes = ", ".join(f"{n}: {s}" for n, s in zip(self._sizes, shapes, strict=True))
            raise ModelError(f"the batch shapes differ ({sizes}); give each the same") from None
        count = math.prod(batch)
        columns: list[Tensor] = []
        for tensor in tensors:
            size = tensor.shape[-1]
            shared = tensor.numel() == size
            rows = tensor.reshape(1, size) if shared else tensor.expand(*batch, size)
            columns += rows.reshape(-1, size).unbind(1)
        return {
            name: torch.stack([column.expand(count) for column in group], 1).reshape(
                *batch, len(group)
            )
            for name, group in self.columns(stored, x, columns).items()
        }


def _allocated(
    given: Sequence[Any], steps: Mapping[Any, Step], outputs: Sequence[Node]
) -> tuple[dict[Any, int], list[tuple[Call, int]]]:
    """Return each value's register, and each step's call with the register of its result.

    A result takes the place of the value that was last finished with, which frees its memory.
    """
    slot = {key: i for i, key in enumerate(given)}
    last_use = {key: node for node, (_, keys) in steps.items() for key in keys}
    last_use |= dict.fromkeys(outputs)
    unused, finished, calls = itertools.count(len(given)), list[int](), []
    for node, (function, keys) in steps.items():
        places = [slot[key] for key in keys]
        finished += [slot[key] for key in dict.fromkeys(keys) if last_use[key] is node]
        slot[node] = finished.pop() if finished else next(unused)
        calls.append((_on_registers(function, places), slot[node]))
    return slot, calls


def _on_registers(function: Callable[..., Any], places: Sequence[int]) -> Call:
    match places:  # gathering the arguments in a list is slow beside a small operation
        case [a]:
            return lambda r: function(r[a])
        case [a, b]:
            return lambda r: function(r[a], r[b])
        case [a, b, c]:
            return lambda r: function(r[a], r[b], r[c])
    return lambda r: function(*[r[i] for i in places])


def _add_matvec(offset: Tensor, matrix: Tensor, vector: Tensor) -> Tensor:
    fits = offset.shape[-1] <= vector.shape[-1]
    return torch.addmm(offset, matrix, vector) if fits else offset + matrix @ vector


def as_floating(x: Any) -> Tensor:
    """Return a tensor; integers become torch's default floating type."""
    tensor = x if isinstance(x, Tensor) else torch.as_tensor(x)  # which heeds the default device
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())
