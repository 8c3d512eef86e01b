"""The rank of a matrix such as g, and what annihilates it, on the whole domain.

Theorem. Let row reduction of Mᵀ take r pivots, and prove every other entry zero. Then the kernel
that it gives annihilates M, and M has the rank r wherever no pivot is zero.

Premises. M has one formula, so it is reduced on each branch of its switches, unless its pivots stay
away from zero whatever the switches do. No pivot is zero on an open set.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from .._algebra.branches import Branch, branches, is_switched
from .._algebra.domain.calculus import KINKS
from .._algebra.domain.space import Space
from .._algebra.linear import Elimination
from .._errors import DesignError


class UnknownRank(DesignError):
    """The rank of g could not be proved."""

    def __init__(self, branch: Branch | None = None) -> None:
        place = f"where {branch}" if branch and branch.conditions else "on the whole domain"
        super().__init__(
            f"the rank of g could not be proved {place}, as an entry or a minor may be zero on an "
            "open set. Write each switch in g with Piecewise, abs, min or max, or narrow the domain"
        )


@dataclass(frozen=True)
class RankBranch:
    """A matrix on one branch.

    Attributes
    ----------
    matrix, annihilator : ImmutableMatrix
        Its formula there, and independent rows without poles whose product with it is zero.
    pivots : tuple of Expr
        The rank is kept where none of them is zero. Those that have no zero are left out.
    annihilates : bool
        Whether that product is proved to be zero, so that the rank is at most ``rank``.
    proved : bool
        Whether also the rank is no less, off a thin set.
    """

    branch: Branch
    matrix: sp.ImmutableMatrix
    annihilator: sp.ImmutableMatrix
    pivots: tuple[sp.Expr, ...]
    annihilates: bool
    proved: bool

    @property
    def rank(self) -> int:
        """The rank on this branch."""
        return int(self.matrix.rows - self.annihilator.rows)


def rank_branches(space: Space, M: sp.MatrixBase) -> tuple[RankBranch, ...]:
    """Return a matrix on each of its branches, and on the surfaces where it has a value."""
    return _rank_branches(space, sp.ImmutableMatrix(M))


def established(parts: Sequence[RankBranch]) -> list[RankBranch]:
    """Return the branches with a proved rank. Raise `UnknownRank` unless the others are thin."""
    for part in parts:
        if not part.proved and not part.branch.thin:
            raise UnknownRank(part.branch)
    return [part for part in parts if part.proved]


def without_kinks(
    space: Space, M: sp.ImmutableMatrix
) -> tuple[Space, sp.ImmutableMatrix, dict[sp.Symbol, sp.Expr]]:
    """Let each kink be a new state, free within its bounds. Also return the way back."""
    kinks = sp.ordered(kink for kink in M.atoms(*KINKS) if space.varies(kink))
    names = {kink: sp.Symbol(f" kink{k}") for k, kink in enumerate(kinks)}  # no name of a user's
    if not names:
        return space, M, {}
    ranges = {name: tuple(map(sp.sympify, space.box.span(kink))) for kink, name in names.items()}
    return space.within(ranges), M.xreplace(names), {name: kink for kink, name in names.items()}


@lru_cache(maxsize=32)
def _rank_branches(space: Space, M: sp.ImmutableMatrix) -> tuple[RankBranch, ...]:
    if not is_switched(space, M):
        return (_reduced(Branch(space), M),)
    relaxed, smooth, back = without_kinks(space, M)
    if back and not is_switched(relaxed, smooth):
        whole = _reduced(Branch(relaxed), smooth)
        if whole.proved and not whole.pivots:
            return (RankBranch(Branch(space), M, whole.annihilator.xreplace(back), (), True, True),)
    pieces = ((branch, branch.piece(M)) for branch in branches(space, M, surfaces=True))
    return tuple(
        _reduced(branch, piece)
        for branch, piece in pieces
        if not (branch.thin and space.at_values(piece).has(sp.nan, sp.zoo))
    )


def _reduced(branch: Branch, M: sp.ImmutableMatrix) -> RankBranch:
    elimination = Elimination(branch.space, M)
    kernel = elimination.kernel(elimination.reduce(elimination.rows(M.T)), range(M.rows))
    rows = elimination.matrix([elimination.primitive(row) for row in kernel.values()], M.rows)
    risky = (pivot for pivot in elimination.pivots if elimination.risk(pivot) > 1)
    pivots = tuple(dict.fromkeys(elimination.field.expand(pivot.numerator) for pivot in risky))
    return RankBranch(
        branch, M, rows, pivots, not elimination.doubts, elimination.holds_almost_everywhere()
    )
