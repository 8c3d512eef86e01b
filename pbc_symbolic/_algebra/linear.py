"""Linear algebra over functions of the state, for the given values.

A rank here is that near the sample points. `Elimination.holds_almost_everywhere` proves it for the
rest of the domain, and a matrix with switches must first be cut into `branches`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Sequence
from functools import cache
from typing import TypeAlias

import sympy as sp

from .domain.analytic import is_analytic
from .domain.balls import evident_rank, is_nonzero
from .domain.calculus import KINKS
from .domain.space import Space
from .normal_form.field import Field
from .normal_form.ring import Element
from .normal_form.tidy import compact, rationalised
from .thin import has_thin_zeros
from .zero import is_zero, unusual_points

Row: TypeAlias = dict[int, Element]  # the entries that are not zero, by column


class Elimination:
    """Row reduction in a field. An entry becomes a pivot only if it is seen not to be zero.

    Attributes
    ----------
    coincidences : list of Expr
        Entries that are zero only because of the parameters' values.
    doubts : list of Expr
        Entries that were neither proved to be zero nor seen not to be.
    pivots : list of Element
        The entries that rows were divided by.
    """

    def __init__(self, space: Space, *matrices: sp.MatrixBase) -> None:
        self.space = space
        self.field = Field(space, [e for matrix in matrices for e in matrix.values()])
        self.coincidences: list[sp.Expr] = []
        self.doubts: list[sp.Expr] = []
        self.pivots: list[Element] = []
        self._entries = sp.Tuple(*(e for matrix in matrices for e in matrix.values()))

    def holds_almost_everywhere(self) -> bool:
        """Tell whether the reductions so far are proved to be valid off a thin set."""
        if self.doubts:
            return False
        pivots = (self.field.expand(pivot.numerator) for pivot in self.pivots)
        return is_analytic(self.space, self._entries) or all(
            has_thin_zeros(self.space, pivot) for pivot in pivots
        )

    def rows(self, matrix: sp.MatrixBase) -> list[Row]:
        """Return the rows of a matrix."""
        return [
            {j: element for j, e in enumerate(row) if e != 0 and (element := self.field(e))}
            for row in matrix.tolist()
        ]

    def matrix(self, rows: Sequence[Row], columns: int) -> sp.ImmutableMatrix:
        """Undo `rows`, in compact form."""
        entries = [
            compact(self.field, row[j]) if j in row else 0 for row in rows for j in range(columns)
        ]
        return sp.ImmutableMatrix(len(rows), columns, entries)

    def vanishes(self, element: Element) -> bool:
        """Tell whether an element is zero on the domain, for the given values."""
        if element.is_number:
            return not element
        defined = False
        for point in self.space.samples(12):
            ball = self.field.evaluate(element.numerator, point)
            if is_nonzero(ball):
                return False
            defined |= ball.is_finite()
        e = self.field.expand(element.numerator)
        if is_zero(self.space, e):
            if is_nonzero(next(self.space.moved().samples(1))(e)):
                self.coincidences.append(e)
            return True
        if defined and any(is_nonzero(point(e)) for point in unusual_points(self.space, [e])):
            return False
        self.doubts.append(e)
        return defined

    def reduce(
        self, rows: Iterable[Row], basis: dict[int, Row] | None = None, avoid: Container[int] = ()
    ) -> dict[int, Row]:
        """Return rows of the same span by pivot column, each pivot 1 and alone in its column.

        Pivots that never vanish come first, so that no needless pole appears. ``basis`` is an
        earlier result to extend. A column in ``avoid`` becomes a pivot only if no other can.
        """
        basis = {j: dict(row) for j, row in (basis or {}).items()}
        pending = [dict(row) for row in rows]
        for j, pivot in basis.items():
            self.eliminate(pending, j, pivot)
        costs: dict[Element, tuple[int, int]] = {}

        def cost(row: Row, j: int) -> tuple[int, ...]:
            if row[j] not in costs:
                costs[row[j]] = (self.risk(row[j]), row[j].size)
            return j in avoid, *costs[row[j]], len(row), -j

        while pending := [row for row in pending if row]:
            places = ((i, j) for i, row in enumerate(pending) for j in row)
            i, j = min(places, key=lambda place: cost(pending[place[0]], place[1]))
            if self.vanishes(pending[i][j]):
                del pending[i][j]
                continue
            row = pending.pop(i)
            self.pivots.append(row[j])
            pivot = {k: e / row[j] for k, e in row.items()} | {j: self.field.one}
            self.eliminate([*pending, *basis.values()], j, pivot)
            basis[j] = pivot
        return basis

    def risk(self, element: Element) -> int:
        """Return 0 for a constant, 1 for a function seen to have no zero, and 2 otherwise."""
        if not self.field.varies(element):
            return 0
        simple = len(element.numerator) <= 12
        return (
            1 if simple and self.space.box.never_zero(self.field.expand(element.numerator)) else 2
        )

    def eliminate(self, rows: Iterable[Row], j: int, pivot: Row) -> None:
        """Clear a column of the rows, in place, with a row that has 1 there."""
        for row in rows:
            if (factor := row.pop(j, None)) is not None:
                for k in pivot.keys() - {j}:
                    row[k] = row.get(k, self.field.zero) - factor * pivot[k]
                    if not row[k]:
                        del row[k]

    def kernel(self, basis: dict[int, Row], columns: Iterable[int]) -> dict[int, Row]:
        """Return a basis of the vectors that reduced rows annihilate, by their free column."""
        return {
            j: {j: self.field.one} | {i: -row[j] for i, row in basis.items() if j in row}
            for j in columns
            if j not in basis
        }

    def cleared(self, row: Row) -> Row:
        """Scale a row so that its entries are polynomials."""
        for j in row:
            scale = self.field.whole(row[j].denominator)
            if not scale.is_number:
                row = {
                    k: e * scale if k != j else self.field.whole(e.numerator)
                    for k, e in row.items()
                }
        return row

    def primitive(self, row: Row) -> Row:
        """Scale a row so that it has no pole and its entries have no common factor."""
        field, row = self.field, self.cleared(row)
        common = field.context.constant(0)
        for e in row.values():
            common = common.gcd(e.numerator)
        row = {k: e / field.whole(common) for k, e in row.items()}
        # The relations can hide a common factor, as sin x is hidden in 1 - cos² x.
        for _ in range(4):
            least = min(row.values(), key=lambda e: e.size)
            bound = [
                k
                for k in field.used(*(e.numerator for e in row.values()))
                if field.generators[k].order == 2
            ]
            divisors = [
                field.generator(k) for k in bound if not field.generators[k].expr.has(*KINKS)
            ]
            divisors += (
                [field.whole(f) for f, _ in field.factors(least.numerator)[1]] if divisors else []
            )
            for divisor in divisors:
                smaller = {k: rationalised(field, e / divisor) for k, e in row.items()}
                if all(e.denominator.is_one() for e in smaller.values()):
                    break
            else:
                break
            row = smaller
        numbers = [c for e in row.values() for c in e.numerator.coeffs()]
        scale = field.number(math.lcm(*(int(c.q) for c in numbers))) / field.number(
            math.gcd(*(int(c.p) for c in numbers))
        )
        scale = scale if row[min(row)].numerator.leading_coefficient() > 0 else -scale
        return {k: e * scale for k, e in row.items()}

    def evident_rank(self, rows: Sequence[Row]) -> int:
        """Return a cheap lower bound on the rank, from one point. It is nearly always exact."""
        point = next(self.space.samples(1))
        return evident_rank([{j: e.at(point) for j, e in row.items()} for row in rows])


def determinants(
    field: Field, rows: Sequence[Row]
) -> Callable[[tuple[int, ...], tuple[int, ...]], Element]:
    """Return a function from chosen rows and columns to their minor. It never divides."""

    @cache
    def determinant(chosen: tuple[int, ...], columns: tuple[int, ...]) -> Element:
        total = field.zero if chosen else field.one
        for k, j in enumerate(columns):
            if entry := rows[chosen[0]].get(j):
                term = entry * determinant(chosen[1:], columns[:k] + columns[k + 1 :])
                total = total - term if k % 2 else total + term
        return total

    return determinant


def rank(space: Space, M: sp.MatrixBase) -> int:
    """Return the rank near the sample points."""
    elimination = Elimination(space, M)
    rows = elimination.rows(M)
    if elimination.evident_rank(rows) == min(M.shape):
        return min(M.shape)
    return len(elimination.reduce(rows))


def null_space(space: Space, M: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Return rows v, without poles, that span the solutions of M vᵀ = 0."""
    elimination = Elimination(space, M)
    kernel = elimination.kernel(elimination.reduce(elimination.rows(M)), range(M.cols))
    return elimination.matrix([elimination.primitive(row) for row in kernel.values()], M.cols)


def solve_linear(space: Space, M: sp.MatrixBase, b: sp.MatrixBase) -> sp.ImmutableMatrix | None:
    """Return a solution of M y = b with its free unknowns zero, or None if there is none."""
    augmented = sp.Matrix.hstack(sp.Matrix(M), sp.Matrix(b))
    elimination = Elimination(space, augmented)
    right = range(M.cols, augmented.cols)
    basis = elimination.reduce(elimination.rows(augmented), avoid=right)
    if any(j in right for j in basis):
        return None
    rows = [
        {k - M.cols: e for k, e in basis.get(j, {}).items() if k in right} for j in range(M.cols)
    ]
    return elimination.matrix(rows, len(right))
