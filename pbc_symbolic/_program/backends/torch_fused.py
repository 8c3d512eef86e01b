"""Evaluate a program with as few torch calls as can be, where autograd does not record them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..node import ONE, Node
from .torch_backend import Step, TorchProgram

#: A larger or smaller multiplier is not passed as a number, which must fit single precision.
_LARGEST = 1e30
_MINUS_ONE = torch.tensor(-1.0, device="cpu")
_TANH_SLOPE, _SIGMOID_SLOPE = torch.ops.aten.tanh_backward, torch.ops.aten.sigmoid_backward


def _tanh_(a: Tensor) -> Tensor:
    """Overwrite a layer with its tanh, to within a few roundings of 1.

    On some CPUs torch's tanh takes eight times as long as its sigmoid.
    """
    if not a.is_cpu:
        return a.tanh_()
    a.add_(a).sigmoid_()
    return torch.add(_MINUS_ONE, a, alpha=2, out=a)


#: Calls that can write their result over their first argument.
_IN_PLACE: dict[Callable[..., Tensor], Callable[..., Tensor]] = {
    torch.tanh: _tanh_,
    torch.sigmoid: torch.sigmoid_,
    torch.mul: Tensor.mul_,
    torch.add: Tensor.add_,
    _TANH_SLOPE.default: lambda a, y: _TANH_SLOPE.grad_input(a, y, grad_input=a),
    _SIGMOID_SLOPE.default: lambda a, y: _SIGMOID_SLOPE.grad_input(a, y, grad_input=a),
}
#: Operations whose result has memory of its own.
_FRESH = ("add", "sub", "mul", "matvec")


class FusedProgram(TorchProgram):
    """A program whose results are not differentiated. Some of its calls would slow autograd."""

    def _step(self, node: Node, steps: dict[Any, Step], uses: Mapping[Node, int]) -> Step:
        fused = None
        if node.op in ("add", "sub"):
            fused = self._sum(node, steps, uses)
        elif node.op == "mul":
            fused = _times_slope(node, steps)
        elif node.op == "guard":
            fused = (lambda a: a, node.args[1:])
        elif node.op == "powi" and node.data == 2:
            fused = (torch.mul, node.args * 2)
        return fused or super()._step(node, steps, uses)

    def _tidied(self, steps: dict[Any, Step], outputs: Sequence[Node]) -> dict[Any, Step]:
        """Also write over each vector that one step alone reads, while it is still in the cache."""
        steps = super()._tidied(steps, outputs)
        reads = Counter([*outputs, *(key for _, keys in steps.values() for key in keys)])
        vectors = (key for key in steps if isinstance(key, Node) and key.width)
        spare = {node for node in vectors if node.op in _FRESH and reads[node] == 1}
        return {key: _overwriting(step, spare) for key, step in steps.items()}

    def _sum(self, node: Node, steps: dict[Any, Step], uses: Mapping[Node, int]) -> Step | None:
        """Return a + c*x*y or a + c*x as one call, for a constant c."""
        sign = 1.0 if node.op == "add" else -1.0
        for other, term in (node.args, node.args[::-1]) if node.op == "add" else (node.args,):
            multiplier, core = self._scaling(term, steps)
            # Forming a scalar again costs nothing, and may leave it with no other reader.
            free = not core.width or uses[term] == uses[core] == 1
            if free and core in steps and steps[core][0] is torch.mul:
                value = sign * multiplier  # a keyword takes time to parse
                function = torch.addcmul if value == 1 else partial(torch.addcmul, value=value)
                return function, [other, *steps[core][1]]
            if core is not term:
                return partial(torch.add, alpha=sign * multiplier), [other, core]
        return None

    def _scaling(self, node: Node, steps: dict[Any, Step]) -> tuple[float, Node]:
        if node in steps and node.op == "neg":
            multiplier, core = self._scaling(node.args[0], steps)
            return -multiplier, core
        if node in steps and node.op == "mul":
            for factor, core in (node.args, node.args[::-1]):
                if 1 / _LARGEST < abs(self._constants.get(factor, 0)) < _LARGEST:
                    return float(self._constants[factor]), core
        return 1.0, node


def _times_slope(node: Node, steps: dict[Any, Step]) -> Step | None:
    """Return a*(1 - y²) or a*y*(1 - y) as one call. These are the slopes of tanh and sigmoid."""
    for other, slope in (node.args, node.args[::-1]):
        if slope not in steps or not slope.width:
            continue
        if slope.op == "sub" and slope.args[0] is ONE and (square := slope.args[1]) in steps:
            if square.op == "powi" and square.data == 2:
                return _TANH_SLOPE.default, [other, square.args[0]]
        elif slope.op == "mul":
            for y, rest in (slope.args, slope.args[::-1]):
                if rest.op == "sub" and rest.args == (ONE, y):
                    return _SIGMOID_SLOPE.default, [other, y]
    return None


def _overwriting(step: Step, spare: set[Node]) -> Step:
    function, args = step
    if function in _IN_PLACE:
        for order in (args, args[::-1]) if function in (torch.mul, torch.add) else (args,):
            if order[0] in spare:
                return partial(_in_place, function, _IN_PLACE[function]), order
    return step


def _in_place(
    function: Callable[..., Tensor], overwrite: Callable[..., Tensor], a: Tensor, *others: Tensor
) -> Tensor:
    fits = not others or others[0].shape[-1] <= a.shape[-1]
    return (overwrite if fits else function)(a, *others)
