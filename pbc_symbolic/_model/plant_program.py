"""A plant as nodes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import sympy as sp
from sympy.utilities.iterables import connected_components

from .._expressions.opaque import Opaque
from .._program.derivative import gradient
from .._program.linalg import dot, solve_definite, times, transpose
from .._program.lower import Scope
from .._program.node import ZERO, Node, Operand, apply, constant, substitute, total, variables
from .system import System


@dataclass(frozen=True)
class Plant:
    """x' = F ∇H + source + g u, in the variables ``x``. `substitute` moves it to other nodes."""

    x: list[Node]
    H: Node
    grad_H: list[Node]
    F: list[list[Node]]
    g: list[list[Node]]
    source: list[Node]
    scope: Scope  # lowers any expression of the states, the velocities and the parameters
    M: list[list[Node]] | None = None  # the inertia matrix of a mechanism
    definite: bool = False  # M is proved positive definite at every q, as for most robots

    def drift(self) -> list[Node]:
        """Return x' without an input."""
        return [a + b for a, b in zip(times(self.F, self.grad_H), self.source, strict=True)]

    def gap(self, wanted: Sequence[Node], cancelled: Iterable[sp.Expr]) -> list[Node]:
        """Return what the input must supply for a wanted F_d∇H_d, and a part of the source.

        F∇H is taken off first, so that it drops out exactly where it is the same as F_d∇H_d.
        """
        parts = zip(wanted, times(self.F, self.grad_H), cancelled, strict=True)
        return [w - own - self.scope(source) for w, own, source in parts]

    def dynamics(self, u: Sequence[Node]) -> list[Node]:
        """Return x'."""
        return [a + b for a, b in zip(self.drift(), times(self.g, u), strict=True)]

    def output(self) -> list[Node]:
        """Return y = gᵀ∇H."""
        return times(transpose(self.g), self.grad_H)


def parameter_nodes(system: System, free: Mapping[str, Node] | None = None) -> dict[str, Node]:
    """Return each parameter's node by name: its value, or the node given for it in ``free``.

    A parameter that is defined through a free one follows it.
    """
    scope = Scope(free or {})
    for symbol, definition in system.parameters.items():
        if symbol.name not in scope.symbols:
            scope.symbols[symbol.name] = scope(definition)
    return scope.symbols


def lower_plant(system: System, free: Mapping[str, Node] | None = None) -> Plant:
    """Lower a system; ``free`` is as in `parameter_nodes`."""
    x = variables("x", len(system.states))
    states = {symbol.name: node for symbol, node in zip(system.states, x, strict=True)}
    scope = _PlantScope(parameter_nodes(system, free) | states, x)
    mechanism = system.mechanism
    if mechanism is None or mechanism.given == "M_inverse":
        H, F, g = scope(system.H), scope.matrix(system.F), scope.matrix(system.g)
        M = None if mechanism is None else _inverse(scope.matrix(mechanism.M_inverse))
        return Plant(x, H, gradient(H, x), F, g, [scope(e) for e in system.source], scope, M)

    # With v = M⁻¹p, ∇_p H = v and ∇_q H = ∇V − ∇_q(vᵀM v/2) at fixed v.
    n = len(mechanism.coordinates)
    q, p = x[:n], x[n:]
    if mechanism.robot is None:
        M, V = scope.matrix(mechanism.M), scope(mechanism.V)
        v, grad_V = _solve(M, p), gradient(V, q)
        slopes = _kinetic_slopes(M, q, v)
    else:
        pose = mechanism.robot.pose(q, partial(apply, "cos"), partial(apply, "sin"), scope)
        gravity = [scope(entry) for entry in mechanism.robot.gravity]
        M, V = [_nodes(row) for row in pose.inertia_matrix()], constant(pose.potential(gravity))
        v = _solve(M, p)
        grad_V, slopes = _nodes(pose.potential_slopes(gravity)), _nodes(pose.kinetic_slopes(v))
    T = dot(p, v) / 2
    scope.M, scope.energies = M, {"V": (V, grad_V), "T": (T, [-s for s in slopes] + v)}
    grad_q = [a - b for a, b in zip(grad_V, slopes, strict=True)]
    definite = bool(mechanism.robot and mechanism.robot.definite)
    scope.symbols |= {
        symbol.name: node for symbol, node in zip(mechanism.velocities, v, strict=True)
    }
    F, g = scope.matrix(system.F), scope.matrix(system.g)
    source = [ZERO] * n + [scope(e) for e in mechanism.force]
    return Plant(x, T + V, grad_q + v, F, g, source, scope, M, definite)


def _nodes(values: Iterable[Operand]) -> list[Node]:
    return list(map(constant, values))


def _kinetic_slopes(M: list[list[Node]], q: list[Node], v: list[Node]) -> list[Node]:
    w = variables("held velocity", len(q))
    terms = (M[i][j] * (w[i] * w[j] / (1 + (i == j))) for i in range(len(q)) for j in range(i + 1))
    return substitute(gradient(total(terms), q), dict(zip(w, v, strict=True)))


def _blocks(A: list[list[Node]]) -> Iterator[tuple[list[int], list[list[Node]]]]:
    """Yield the indices and the entries of each block that is not coupled to the others."""
    indices = range(len(A))
    edges = [(i, j) for i in indices for j in range(i) if A[i][j] is not ZERO]
    for block in connected_components((list(indices), edges)):
        # Eliminating from the last coordinate keeps the zeros between the branches of a robot.
        block.sort(reverse=True)
        yield block, [[A[i][j] for j in block] for i in block]


def _solve(A: list[list[Node]], b: list[Node]) -> list[Node]:
    x = [ZERO] * len(b)
    for block, entries in _blocks(A):
        for i, value in zip(block, solve_definite(entries, [b[i] for i in block]), strict=True):
            x[i] = value
    return x


def _inverse(A: list[list[Node]]) -> list[list[Node]]:
    result = [[ZERO] * len(A) for _ in A]
    for block, entries in _blocks(A):
        for j in block:
            column = solve_definite(entries, [int(i == j) for i in block])
            for i, value in zip(block, column, strict=True):
                result[i][j] = result[j][i] = value
    return result


class _PlantScope(Scope):
    """A scope that also knows a robot's opaque functions."""

    def __init__(self, symbols: Mapping[str, Node], x: list[Node]) -> None:
        super().__init__(symbols)
        self.x = x
        self.M: list[list[Node]] = []
        self.energies: dict[str, tuple[Node, list[Node]]] = {}  # each with its gradient

    def _lower(self, e: sp.Basic) -> Node:
        if not isinstance(e, Opaque):
            return super()._lower(e)
        by = list(e.by)
        if e.quantity in self.energies:
            node, slopes = self.energies[e.quantity]
            node = slopes[by.pop()] if by else node
        else:
            matrix, i, j = e.quantity.split("_")
            node = (self.M if matrix == "M" else _inverse(self.M))[int(i) - 1][int(j) - 1]
        for index in by:
            (node,) = gradient(node, [self.x[index]])
        return substitute([node], dict(zip(self.x, map(self, e.args), strict=False)))[0]
