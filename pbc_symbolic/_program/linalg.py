"""Small dense linear algebra on lists of nodes. Structural zeros cost nothing."""

from __future__ import annotations

from collections.abc import Sequence

from .node import Node, Operand, constant, total

Vector = Sequence[Operand]
Matrix = Sequence[Sequence[Operand]]


def dot(a: Vector, b: Vector) -> Node:
    """Return aᵀb."""
    return total(constant(x) * y for x, y in zip(a, b, strict=True))


def transpose(A: Matrix) -> list[list[Node]]:
    """Return Aᵀ."""
    return [list(map(constant, column)) for column in zip(*A, strict=True)]


def times(A: Matrix, v: Vector) -> list[Node]:
    """Return A v."""
    return [dot(row, v) for row in A]


def product(A: Matrix, B: Matrix) -> list[list[Node]]:
    """Return A B."""
    columns = transpose(B)
    return [times(columns, row) for row in A]


def solve_definite(A: Matrix, b: Vector) -> list[Node]:
    """Solve A x = b for a symmetric positive definite A, by Cholesky's method without roots."""
    L: list[list[Node]] = []  # A = L diag(pivots) Lᵀ, with the unit diagonal of L left out
    inverse_pivots: list[Node] = []
    for i, row in enumerate(A):
        scaled: list[Node] = []
        for j in range(i):
            scaled.append(row[j] - dot(scaled, L[j]))
        L.append([entry * inverse for entry, inverse in zip(scaled, inverse_pivots, strict=True)])
        inverse_pivots.append(1 / (row[i] - dot(scaled, L[i])))
    x: list[Node] = []
    for i, entry in enumerate(b):
        x.append(entry - dot(L[i], x))
    for i in reversed(range(len(x))):
        x[i] = x[i] * inverse_pivots[i] - total(L[j][i] * x[j] for j in range(i + 1, len(x)))
    return x


def least_squares(A: Matrix, b: Vector) -> list[Node]:
    """Return A⁺b for an A of full column rank."""
    columns = transpose(A)
    return solve_definite(product(columns, A), times(columns, b))
