"""The first integrals of a set of rows: how many there are, and their closed forms.

Frobenius' theorem: where the rows and their Lie brackets have the constant rank r, there are n − r
independent first integrals near each point, and every other is a function of them.

Premises. The rank is proved on every branch of the rows, off a thin set, and is the same on all.
Each closed form is continuous and verified by its residual, and they are independent throughout.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from ..._algebra.branches import Branch, branches, is_switched
from ..._algebra.domain.analytic import is_analytic
from ..._algebra.domain.space import Space
from ..._budget import Budget, TooLarge
from ..._verdict import OUT_OF_TIME, Verdict
from ..ranks import rank_branches
from .closed_forms import Search
from .distribution import Distribution

_MOST_NAMED = 4  # branches in a sentence


@dataclass(frozen=True)
class FirstIntegrals:
    """The functions z with ``rows`` ∇z = 0.

    Attributes
    ----------
    count : int
        How many independent ones there are near the sample points, on the branch that has most.
    functions : tuple of Expr
        Those found in closed form, each verified by its residual.
    remaining : ImmutableMatrix
        The involutive closure of the rows, whose integrals they all are.
    """

    count: int
    functions: tuple[sp.Expr, ...]
    remaining: sp.ImmutableMatrix

    @property
    def complete(self) -> bool:
        """Whether every one has a closed form."""
        return len(self.functions) == self.count


def first_integrals(space: Space, rows: sp.MatrixBase, *, seconds: float = 10) -> FirstIntegrals:
    """Count the first integrals, and spend at most about ``seconds`` on their closed forms."""
    integrals = Integrals(space, rows)
    integrals.run(seconds)
    count = max(distribution.count for distribution in integrals.distributions.values())
    return FirstIntegrals(count, tuple(integrals.found), integrals.search.distribution.matrix())


class Integrals:
    """The first integrals of some rows, counted on each of their branches.

    ``written`` holds the expressions that the rows came from, whose form may suggest coordinates.
    """

    def __init__(
        self, space: Space, rows: sp.MatrixBase, written: sp.MatrixBase | None = None
    ) -> None:
        self.space, self.rows, parts = space, sp.ImmutableMatrix(rows), [Branch(space)]
        if is_switched(space, self.rows):
            self.rows = _without_fixed_states(space, self.rows)
            # Then the rows are searched as they stand, and their count is not proved.
            with contextlib.suppress(TooLarge):
                parts = branches(space, self.rows)
        pieces = {part: part.piece(self.rows) if part.sides else self.rows for part in parts}
        if len(set(pieces.values())) == 1:
            pieces = {Branch(space): pieces[parts[0]]}
        self.distributions = {part: Distribution(part.space, M) for part, M in pieces.items()}
        common = next(iter(self.distributions.values()))
        if len(pieces) > 1:  # an integral with one formula solves the rows of every branch
            distinct = dict.fromkeys(tuple(row) for M in pieces.values() for row in M.tolist())
            common = Distribution(space, sp.Matrix(list(distinct)))
        self.search = Search(common, written)

    @property
    def found(self) -> list[sp.Expr]:
        """The closed forms so far."""
        return self.search.found

    def run(self, seconds: float, given: Sequence[sp.Expr] = ()) -> None:
        """Search for closed forms. ``given`` holds integrals that are verified already."""
        budget = Budget(seconds)
        self.search.run(seconds / min(2, len(self.distributions)), given)
        if len(self.distributions) > 1 and len(self.found) < min(self._counts()):
            with contextlib.suppress(ZeroDivisionError):  # those that have kinks themselves
                kinked = Search(Distribution(self.space, self.rows))
                kinked.found = self.found
                kinked.run(budget.left)

    def count(self) -> int | None:
        """Return their number, if it is proved and the same on every branch."""
        proved = all(d.holds_almost_everywhere() for d in self.distributions.values())
        return self._counts()[0] if proved and len(set(self._counts())) == 1 else None

    def unsettled(self) -> Verdict | None:
        """Return what is known of their number, if the search ended before it was settled."""
        if len(self.distributions) > 1 or self.search.distribution.settled:
            return None
        bounds = f"at least {len(self.found)} and at most {self.search.distribution.most}"
        return Verdict("undecided", f"there are {bounds}; {OUT_OF_TIME.method}")

    def completeness(self, count: int | None) -> Verdict:
        """Decide whether all have been found, given the result of `count`."""
        if len(set(self._counts())) > 1:
            pairs = sorted(self.distributions.items(), key=lambda pair: -pair[1].count)
            pairs = pairs if len(pairs) <= _MOST_NAMED else [pairs[0], pairs[-1]]
            numbers = "; ".join(f"{d.count} where {part}" for part, d in pairs)
            return Verdict("undecided", f"it differs from branch to branch: {numbers}")
        if count is None:
            number = f"there are {self._counts()[0]} near the sample points"
            return Verdict("undecided", f"{number}, which is not proved for the whole domain")
        if len(self.found) < count:
            found = f"{len(self.found)} of the {count} shapeable functions"
            return Verdict("undecided", f"closed forms were found for {found}")
        gradients = sp.ImmutableMatrix([list(self.space.gradient(z)) for z in self.found])
        if not is_analytic(self.space, gradients) and not all(
            part.branch.thin or (part.proved and part.rank == count)
            for part in rank_branches(self.space, gradients)
        ):
            return Verdict("undecided", "those found may be dependent on part of the domain")
        return Verdict("proved", "counted by Frobenius' theorem, and each verified by its residual")

    def _counts(self) -> list[int]:
        return [distribution.count for distribution in self.distributions.values()]


def _without_fixed_states(space: Space, rows: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
    """Clear each column in which some row has its only entry, and with it the switches there."""
    M, cleared = sp.Matrix(rows), set[int]()
    for _ in range(M.cols):
        before = len(cleared)
        for i in range(M.rows):
            used = [j for j in range(M.cols) if M[i, j] != 0]
            if len(used) == 1 and used[0] not in cleared and space.box.never_zero(M[i, used[0]]):
                M[:, used[0]] = sp.eye(M.rows)[:, i]
                cleared.add(used[0])
        if len(cleared) == before:
            break
    return M.as_immutable()
