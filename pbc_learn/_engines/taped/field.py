"""A problem's field and its vector-Jacobian product, as programs that share a tape."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pbc_symbolic._interface import (
    ZERO,
    FusedProgram,
    Node,
    Program,
    TorchProgram,
    adjoints,
    dependents,
    ordered,
    variables,
)

from ..problem import Problem
from .merging import merge_linear

#: Vectors that cost less to form again than to keep. Every scalar that is needed is kept.
_CHEAP = ("add", "sub", "mul", "neg", "powi", "spread")

#: What one evaluation of the field leaves for its adjoint.
Tape = list[Tensor]


class TapedField:
    """The programs of a field that calls no Python. States have shape (n + 1, batch)."""

    def __init__(self, problem: Problem) -> None:
        t, x, context = (problem.field.inputs[name] for name in ("t", "x", "context"))
        rate = merge_linear(problem.field.outputs["rate"], [*t, *x])
        hoisted = _hoistable(rate, [*t, *x])
        inner = Program({"t": t, "x": x, "hoisted": hoisted}, {"rate": rate}).nodes
        moving = dependents(inner, [*t, *x])
        # Functions of the time alone are found for many stages at once.
        timed = moving - dependents(inner, [*x, *hoisted, *(n for n in inner if n.width)])
        clock = [node for node in ordered([*t, *rate], {*timed, *hoisted}) if node in timed]

        everything = ordered(hoisted + rate)
        weights = [node for node in everything if node.op in ("weight", "matvec")]
        trained = dependents(
            everything, (node for node in weights if node.data[0] not in problem.layout.frozen)
        )
        scalars = [node for node in hoisted if node in trained and not node.width]
        vectors = [node for node in hoisted if node in trained and node.width]
        learned = [*scalars, *vectors]
        layers = [n for n in inner if n.op == "matvec" and n.data[0] not in problem.layout.frozen]
        rate_bar = variables("rate_bar", len(rate))
        seeds = list(zip(rate, rate_bar, strict=True))
        bars = adjoints(seeds, [*x, *learned, *layers], [*x, *hoisted, *clock])
        layers = [node for node in layers if node in bars]

        sums = variables("sum", len(scalars))
        pulled = {
            "x_bar": [bars.get(node, ZERO) for node in x],
            "sums": [total + bars.get(n, ZERO) for total, n in zip(sums, scalars, strict=True)],
            "vectors": [bars.get(node, ZERO) for node in vectors],
            # A matrix's adjoint is the outer product of these two.
            "left": [node.args[0] if node.data[3] else bars[node] for node in layers],
            "right": [bars[node] if node.data[3] else node.args[0] for node in layers],
        }
        wanted = [node for group in pulled.values() for node in group]
        kept = {node for node in moving if not (node.width and node.op in _CHEAP)}
        wanted = merge_linear(wanted, {*kept, *rate_bar, *sums}, hoisted)
        tape = [node for node in ordered(wanted, {*kept, *hoisted}) if node in kept]
        varying = [*tape, *rate_bar, *sums]
        coefficients = _hoistable(wanted, varying, hoisted)

        self.setup = TorchProgram(Program({"context": context}, {"hoisted": hoisted}))
        self.clock = FusedProgram(Program({"t": t}, {"clock": clock}))
        self.forward = FusedProgram(
            Program({"clock": clock, "x": x, "hoisted": hoisted}, {"rate": rate, "tape": tape})
        )
        self.coefficients = FusedProgram(
            Program({"context": context, "hoisted": hoisted}, {"values": coefficients})
        )
        merged = iter(wanted)
        self.backward = FusedProgram(
            Program(
                {"varying": varying, "coefficients": coefficients},
                {name: [next(merged) for _ in group] for name, group in pulled.items()},
            )
        )
        self.learned = [hoisted.index(node) for node in learned]
        self.layers = [node.data[0] for node in layers]
        #: The numbers on one trajectory's tape.
        self.tape_size = len(x) + sum(max(node.width, 1) for node in tape)

    def bind(self, stored: Mapping[str, Any], context: Tensor) -> BoundField:
        """Return the field for named weights and a context of shape (size, batch)."""
        return BoundField(self, stored, context)


class BoundField:
    """A field with its weights.

    Attributes
    ----------
    parameters : list of Tensor
        What the field reads of the trained weights. Autograd takes their gradients on from there.
    """

    def __init__(self, field: TapedField, stored: Mapping[str, Any], context: Tensor) -> None:
        self.programs, self.stored, self.context = field, stored, context
        self.hoisted = field.setup.columns(stored, context, context.unbind())["hoisted"]
        self.matrices = {name: stored[name] for name in field.layers}
        self.parameters = [*(self.hoisted[i] for i in field.learned), *self.matrices.values()]

    def clocks(self, times: Tensor) -> list[Sequence[Tensor]]:
        """Return what the field reads of each row of times, which has shape (stages, 1)."""
        values = self.programs.clock.columns({}, times, [times])["clock"]
        return list(zip(*(value.unbind() for value in values), strict=True))

    def __call__(self, clock: Sequence[Tensor], x: Tensor) -> tuple[Tensor, Tape]:
        """Return x' and the tape."""
        found = self.programs.forward.columns(self.stored, x, [*clock, *x.unbind(), *self.hoisted])
        return stack_rows(found["rate"], x), found["tape"]


class Pullback:
    """Pulls adjoints back through evaluations of a field, and adds up those of its parameters."""

    def __init__(self, field: BoundField) -> None:
        self._field, programs = field, field.programs
        fixed = [*field.context, *field.hoisted]
        self._coefficients = programs.coefficients.columns(field.stored, field.context, fixed)
        zeros = [torch.zeros_like(field.hoisted[i]) for i in programs.learned]
        self._sums = [zero for zero in zeros if zero.ndim == 1]
        self._vectors = zeros[len(self._sums) :]
        self._matrices = {name: torch.zeros_like(m) for name, m in field.matrices.items()}

    def __call__(self, tape: Tape, rate_bar: Tensor) -> Tensor:
        """Return the adjoint of the state at which the tape was made."""
        programs = self._field.programs
        inputs = [*tape, *rate_bar.unbind(), *self._sums, *self._coefficients["values"]]
        found = programs.backward.columns(self._field.stored, rate_bar, inputs)
        self._sums = found["sums"]
        for total, bar in zip(self._vectors, found["vectors"], strict=True):
            total.add_(bar.sum(-1, keepdim=True) if total.shape[1] == 1 else bar)
        for name, left, right in zip(programs.layers, found["left"], found["right"], strict=True):
            if left.shape[1] != right.shape[1]:  # one is the same for every trajectory
                left, right = left.sum(1, keepdim=True), right.sum(1, keepdim=True)
            self._matrices[name].addmm_(left, right.T)
        return stack_rows(found["x_bar"], rate_bar)

    def gradients(self) -> list[Tensor]:
        """Return the adjoint of each of the field's parameters."""
        totals = [*self._sums, *self._vectors, *self._matrices.values()]
        pairs = zip(totals, self._field.parameters, strict=True)
        return [total.sum_to_size(parameter.shape).clone() for total, parameter in pairs]


def stack_rows(rows: Sequence[Tensor], like: Tensor) -> Tensor:
    """Return a program's outputs as one tensor. Some may be the same for the whole batch."""
    size = like.shape[1:]
    return torch.stack([row if row.shape == size else row.expand(size) for row in rows])


def _hoistable(
    outputs: Sequence[Node], varying: Collection[Node], fixed: Collection[Node] = ()
) -> list[Node]:
    """Return the last scalars and vectors on the way to the outputs that do not vary.

    Plain constants are left to the back end.
    """
    given = {*varying, *fixed}
    inner = [node for node in ordered(outputs, given) if node not in given]
    sources = [*fixed, *(node for node in inner if node.op in ("variable", "weight", "matvec"))]
    steady = dependents(inner, sources) - dependents(inner, varying)
    return [node for node in ordered(outputs, {*steady, *varying}) if node in steady]
