"""The involutive closure of a set of vector fields, which counts their first integrals."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import sympy as sp
from flint import arb

from ..._algebra.domain.analytic import is_analytic
from ..._algebra.domain.balls import evident_rank, precision
from ..._algebra.domain.space import Space
from ..._algebra.linear import Elimination, Row
from ..._algebra.normal_form.ring import Element

_MANY_TERMS = 60  # in one row; elimination would multiply them


class Distribution:
    """The span of some rows, read as vector fields, and of all their Lie brackets.

    By Frobenius' theorem, the first integrals near a generic point number the states less the rank
    of this span. Values at a point bound that rank from below, so they bound the count from above.
    Exact elimination settles it, and so does finding that many integrals.

    Attributes
    ----------
    given : list of Row
    spanning : list of Row
        Independent rows of the closure.
    most : int
        There are at most this many first integrals; exactly this many if ``settled``.
    rank : int
        Of the given rows alone.
    """

    def __init__(self, space: Space, rows: sp.MatrixBase, shortcuts: bool = True) -> None:
        self._shortcuts = shortcuts  # whether a rank at one point may replace elimination
        self.space, self.rows = space, sp.ImmutableMatrix(rows)
        self.elimination = Elimination(space, rows)
        self.field = self.elimination.field
        self.given = sorted(self.elimination.rows(rows), key=_terms)
        self.spanning: list[Row] = []
        self.most, self.rank, self.settled = len(space.states), 0, False
        if shortcuts and any(_terms(row) > _MANY_TERMS + 2 * len(row) for row in self.given):
            self._probe()
        else:
            self.settle()

    @property
    def count(self) -> int:
        """The number of independent first integrals."""
        if not self.settled:
            self.settle()
        return self.most

    def holds_almost_everywhere(self) -> bool:
        """Tell whether the count is proved for all of the domain but a thin set."""
        if is_analytic(self.space, self.rows):
            return not self.elimination.doubts
        exact = Distribution(self.space, self.rows, shortcuts=False)
        return exact.count == self.count and exact.elimination.holds_almost_everywhere()

    def settle(self) -> None:
        """Find the count exactly, and reduce the spanning rows."""
        self.spanning = [self.basis[j] for j in sorted(self.basis)]
        self.most, self.settled = len(self.space.states) - len(self.basis), True

    @cached_property
    def basis(self) -> dict[int, Row]:
        """Reduced rows of the closure, by pivot column. In this form they commute."""
        basis = self._extended({}, self.given) if self.most else self._everything()
        self.rank = self.rank or len(basis)
        while len(basis) < len(self.space.states):
            brackets = (
                self._bracket(a, b) for a, b in combinations(sorted(basis.values(), key=_terms), 2)
            )
            larger = (self._extended(basis, [bracket]) for bracket in brackets if bracket)
            if (grown := next((b for b in larger if len(b) > len(basis)), None)) is None:
                break
            basis = grown
        return basis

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
        rows = [self.elimination.primitive(row) for row in self.spanning]
        return self.elimination.matrix(rows, len(self.space.states))

    def _everything(self) -> dict[int, Row]:
        return {j: {j: self.field.one} for j in range(len(self.space.states))}

    def _extended(self, basis: dict[int, Row], rows: list[Row]) -> dict[int, Row]:
        n, known = len(self.space.states), [*basis.values(), *rows]
        if self._shortcuts and len(known) >= n and self.elimination.evident_rank(known) == n:
            return self._everything()
        return self.elimination.reduce(rows, basis)

    def _bracket(self, a: Row, b: Row) -> Row:
        zero = self.field.zero
        moving = [
            j
            for j in sorted(a.keys() | b.keys())
            if not (a.get(j, zero).is_number and b.get(j, zero).is_number)
        ]
        entries = {j: self.along(a, b.get(j, zero)) - self.along(b, a.get(j, zero)) for j in moving}
        return {j: entry for j, entry in entries.items() if entry}

    def _probe(self) -> None:
        """Form only the brackets whose values at a point show them to be new."""
        states, point = self.space.states, next(self.space.samples(1))
        values: list[dict[int, arb]] = []
        slopes: list[dict[int, list[arb]]] = []
        for row in self.given:
            value = {j: e.at(point) for j, e in row.items()}
            if evident_rank([*values, value]) > len(values):
                values.append(value)
                self.spanning.append(row)
        self.rank = len(values)
        for i, row in enumerate(self.spanning):  # which grows meanwhile
            if len(values) < len(states):
                slopes.append(
                    {j: [self.field.diff(e, x).at(point) for x in states] for j, e in row.items()}
                )
            for k in range(i):
                if len(values) == len(states):
                    break
                value = dict.fromkeys(range(len(states)), arb(0))
                with precision():
                    for a, b, sign in ((i, k, 1), (k, i, -1)):
                        for j, slope in slopes[b].items():
                            value[j] += sign * sum(v * slope[m] for m, v in values[a].items())
                if evident_rank([*values, value]) > len(values):
                    values.append(value)
                    if len(values) < len(states):
                        self.spanning.append(self._bracket(row, self.spanning[k]))
        self.most = len(states) - len(values)
        if not self.most:
            self.settle()


def _terms(row: Row) -> int:
    return sum(e.size for e in row.values())
