"""The involutive closure of a set of vector fields, which counts their first integrals."""

from __future__ import annotations

from itertools import combinations

import sympy as sp

from .._algebra.linear import Elimination, Row
from .._algebra.ring import Element
from .._algebra.space import Space


class Distribution:
    """The span of some rows, read as vector fields, and of all their Lie brackets.

    Attributes
    ----------
    basis : dict of int to Row
        Reduced rows by pivot column. In this form they commute.
    rank : int
        Of the given rows alone.
    count : int
        The number of independent first integrals near a generic point, by Frobenius' theorem.
    """

    def __init__(self, space: Space, rows: sp.MatrixBase) -> None:
        self.space, self.rows = space, sp.ImmutableMatrix(rows)
        self.elimination = Elimination(space, rows)
        self.field = self.elimination.field
        self.basis: dict[int, Row] = {}
        self._extend(self.elimination.rows(rows))
        self.rank = len(self.basis)
        while len(self.basis) < len(space.states) and self._add_a_bracket():
            pass
        self.count = len(space.states) - len(self.basis)

    def along(self, row: Row, f: Element) -> Element:
        """Return the derivative of a function along a row."""
        field, states = self.field, self.space.states
        present = set().union(*(field.generators[k].expr.free_symbols for k in f.used))
        return field.total(
            e * field.diff(f, states[j]) for j, e in row.items() if states[j] in present
        )

    def forms(self) -> dict[int, Row]:
        """Return covectors that span the gradients of the first integrals, by free column."""
        return self.elimination.kernel(self.basis, range(len(self.space.states)))

    def matrix(self) -> sp.ImmutableMatrix:
        """Return the closure as rows without poles."""
        rows = [self.elimination.primitive(self.basis[j]) for j in sorted(self.basis)]
        return self.elimination.matrix(rows, len(self.space.states))

    def _extend(self, rows: list[Row]) -> None:
        n, known = len(self.space.states), [*self.basis.values(), *rows]
        if len(known) >= n and self.elimination.evident_rank(known) == n:
            self.basis = {j: {j: self.field.one} for j in range(n)}
        else:
            self.basis = self.elimination.reduce(rows, self.basis)

    def _add_a_bracket(self) -> bool:
        before, zero = len(self.basis), self.field.zero
        rows = sorted(self.basis.values(), key=lambda row: sum(e.size for e in row.values()))
        for a, b in combinations(rows, 2):
            bracket = {
                j: entry
                for j in sorted((a.keys() | b.keys()) - self.basis.keys())
                if (entry := self.along(a, b.get(j, zero)) - self.along(b, a.get(j, zero)))
            }
            if bracket:
                self._extend([bracket])
                if len(self.basis) > before:
                    return True
        return False
