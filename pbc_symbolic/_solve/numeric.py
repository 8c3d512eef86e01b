"""Numbers from expressions, for many states and gains at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from .._algebra.domain.space import Space
from .._program.backends.numpy_backend import evaluate
from .._program.lower import Scope
from .._program.node import Node, variables
from .._program.program import Program


class Compiler:
    """Lowers expressions to nodes of the inputs ``x`` and ``gains``."""

    def __init__(self, space: Space, gains: Sequence[sp.Symbol] = ()) -> None:
        self.x, self.gains = variables("x", len(space.states)), variables("gains", len(gains))
        pairs = zip((*space.states, *gains), (*self.x, *self.gains), strict=True)
        self.scope = Scope({symbol.name: node for symbol, node in pairs})
        for symbol, definition in space.parameters.items():
            if symbol not in gains:
                self.scope.symbols[symbol.name] = self.scope(definition)

    def nodes(self, expressions: Any) -> list[Node]:
        """Return the nodes of a list, or of a matrix by rows."""
        return [self.scope(e) for e in expressions]

    def program(self, **outputs: Sequence[Node]) -> Program:
        """Return the program with these outputs."""
        return Program({"x": self.x, "gains": self.gains}, outputs)


def value_at(space: Space, matrix: sp.MatrixBase, x: Any) -> np.ndarray:
    """Return a matrix without gains at one state, or at each of several."""
    compiler, x = Compiler(space), np.asarray(x, dtype=float)
    values = evaluate(compiler.program(value=compiler.nodes(matrix)), x=x)["value"]
    return values.reshape(*x.shape[:-1], *matrix.shape)


def least_eigenvalue(S: np.ndarray) -> np.ndarray:
    """Return that of each symmetric matrix, scaled to a unit diagonal so that units drop out."""
    if not S.shape[-1]:
        return np.ones(S.shape[:-2])
    size = np.sqrt(np.abs(np.einsum("...ii->...i", S)))
    size = np.where(size > 0, size, 1e-9 * size.max(axis=-1, keepdims=True) + 1e-150)
    scaled = S / (size[..., :, None] * size[..., None, :])
    finite = np.isfinite(scaled).all(axis=(-1, -2))
    scaled = np.where(finite[..., None, None], scaled, 0)
    return np.where(finite, np.linalg.eigvalsh(scaled)[..., 0], -1e30)


def rounded(value: float, digits: int) -> sp.Rational:
    """Return the exact decimal with this many significant digits."""
    return sp.Rational(f"{value:.{digits - 1}e}")
