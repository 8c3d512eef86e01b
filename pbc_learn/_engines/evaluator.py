"""Runs a program many times in float64, by the quickest means at hand."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from pbc_symbolic import ModelError
from pbc_symbolic._interface import Program, TorchProgram

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.layout import Layout
from .adaptive import CompiledField, Field
from .native.compiler import NativeUnavailable
from .native.engine import NativeFunction

#: Interpreting this many operations takes about as long as compiling does.
_WORTH_COMPILING = 100_000


class Evaluator:
    """A function from a table of a program's inputs, side by side, to a table of its outputs.

    It starts in torch, and moves to compiled code, if it can, once it has been used enough.
    """

    def __init__(self, program: Program, loop: ClosedLoop | None = None) -> None:
        self._program, self._weights = program, loop.weights if loop else {}
        tensors = {name: torch.tensor(w) for name, w in self._weights.items()}
        self._stored: dict[str, Any] = dict(tensors)
        if loop and loop.bind_modules:
            self._stored |= loop.bind_modules(tensors)
        elif program.modules:
            raise ModelError(
                "the run was trained with a torch module of your own, whose code is not saved; "
                f"open it in Python with pbc_learn.load(folder, {program.modules[0]}=YourModule())"
            )
        self._interpreter = TorchProgram(program)
        self._calls_left = _WORTH_COMPILING // (len(program.nodes) + 20)

    def __call__(self, *inputs: np.ndarray) -> np.ndarray:
        """Take one array of shape (batch, size) for each input, or (batch,) for a scalar."""
        self._calls_left -= 1
        if self._calls_left < 0 and self._compiled:
            return self._compiled.function(self._compiled.weights, np.column_stack(inputs))
        return self._interpret(np.column_stack(inputs))

    def field(self) -> Field:
        """Return a program of t, x and a context for the accurate solver, compiled if it can be."""
        return self._compiled or self

    @cached_property
    def _compiled(self) -> CompiledField | None:
        layout = Layout(self._program.weights)
        with suppress(NativeUnavailable):
            if not self._program.modules:
                function = NativeFunction(self._program, layout)
                return CompiledField(function, layout.join(self._weights))
        return None

    def at(self, *inputs: ArrayLike) -> np.ndarray:
        """Take one vector or number for each input, and return one vector."""
        return self(np.concatenate(inputs, axis=None)[None])[0]

    @torch.no_grad()
    def _interpret(self, rows: np.ndarray) -> np.ndarray:
        columns = torch.from_numpy(np.ascontiguousarray(rows.T, dtype=float))
        outputs = self._interpreter.columns(self._stored, columns, columns.unbind())
        results = [column.expand(len(rows)) for group in outputs.values() for column in group]
        return torch.stack(results, 1).numpy()
