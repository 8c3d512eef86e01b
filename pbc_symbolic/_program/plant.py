"""A plant as nodes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .._model.system import System
from .derivative import gradient
from .linalg import dot, solve_definite, times, transpose
from .lower import Scope
from .node import Node, substitute, total, variables


@dataclass(frozen=True)
class Plant:
    """x' = F ∇H + g u, in the variables ``x``. Use `substitute` to move it to other nodes."""

    x: list[Node]
    H: Node
    grad_H: list[Node]
    F: list[list[Node]]
    g: list[list[Node]]
    scope: Scope  # lowers any expression of the states and parameters
    M: list[list[Node]] | None = None  # the inertia matrix of a mechanism

    def dynamics(self, u: Sequence[Node]) -> list[Node]:
        """Return x'."""
        return [a + b for a, b in zip(times(self.F, self.grad_H), times(self.g, u), strict=True)]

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
    scope = Scope(parameter_nodes(system, free) | states)
    F, g = scope.matrix(system.F), scope.matrix(system.g)
    mechanism = system.mechanism
    if mechanism is None:
        H = scope(system.H)
        return Plant(x, H, gradient(H, x), F, g, scope)
    n = len(mechanism.coordinates)
    q, p = x[:n], x[n:]
    if mechanism.given == "M_inverse":
        H, W = scope(system.H), scope.matrix(mechanism.M_inverse)
        columns = [solve_definite(W, [int(i == j) for i in range(n)]) for j in range(n)]
        M = [[columns[min(i, j)][max(i, j)] for j in range(n)] for i in range(n)]
        return Plant(x, H, gradient(H, x), F, g, scope, M)

    # With v = M⁻¹p, ∇_p H = v and ∇_q H = ∇V − ∇_q(vᵀM v/2) at fixed v.
    M, V = scope.matrix(mechanism.M), scope(mechanism.V)
    v, held = solve_definite(M, p), variables("velocity", n)
    terms = (M[i][j] * (held[i] * held[j] / (1 + (i == j))) for i in range(n) for j in range(i + 1))
    slopes = substitute(gradient(total(terms), q), dict(zip(held, v, strict=True)))
    grad_q = [a - b for a, b in zip(gradient(V, q), slopes, strict=True)]
    return Plant(x, dot(p, v) / 2 + V, grad_q + v, F, g, scope, M)
