"""What follows from F and g directly: passivity, the annihilator and the inverse of g."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp

from .._algebra.branches import glued
from .._algebra.domain.calculus import JUMPS, restrictions
from .._algebra.domain.space import Space
from .._algebra.domain.straightening import straightening
from .._algebra.linear import null_space, solve_linear
from .._algebra.normal_form.field import Field
from .._algebra.normal_form.tidy import length, tidy
from .._algebra.signs.sign import semidefinite
from .._algebra.zero import is_zero
from .._budget import attempt, time_left
from .._verdict import Verdict
from .ranks import RankBranch, UnknownRank, established, rank_branches, without_kinks

_LONGEST = 120


def annihilator(space: Space, g: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Return g⊥: rows without poles that span, off a thin set, all v with v g = 0.

    On a branch where g has more than its least rank, the last rows are zero. Raises `UnknownRank`.
    """
    parts = established(rank_branches(space, g))
    parts = [part for part in parts if not part.branch.thin]
    rows = max(part.annihilator.rows for part in parts)
    padded = [
        part.annihilator.col_join(sp.zeros(rows - part.annihilator.rows, g.rows)) for part in parts
    ]
    return glued([part.branch for part in parts], padded)


def common_annihilator(space: Space, g: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Return independent rows whose kernel is in the range of g on every branch."""
    parts = established(rank_branches(space, g))
    distinct = list(dict.fromkeys(part.annihilator for part in parts if not part.branch.thin))
    if len(distinct) == 1:
        return distinct[0]
    return null_space(space, null_space(space, sp.ImmutableMatrix.vstack(*distinct)))


def damping(space: Space, F: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Return R = −(F + Fᵀ)/2, with the entries that are proved zero written as zero."""
    R = sp.zeros(F.rows)
    for i, j in {tuple(sorted(place)) for place in F.todok()}:
        entry = -F[i, i] if i == j else -(F[i, j] + F[j, i]) / 2
        # The full normal form does not see what a jump is on its own surface.
        zero = (
            not Field(space, [entry], shallow=True)(entry)
            if entry.has(*JUMPS)
            else is_zero(space, entry)
        )
        R[i, j] = R[j, i] = 0 if zero else entry
    return R.as_immutable()


def passivity(space: Space, F: sp.MatrixBase) -> Verdict:
    """Decide F + Fᵀ ⪯ 0 on the domain."""
    R = damping(space, F)
    if not R.values():
        return Verdict("proved", "lossless: the matrix is skew-symmetric")
    verdict = attempt(min(5, time_left() / 3), lambda: _when_straightened(space, R))
    verdict = verdict or semidefinite(space, R)
    if verdict.verdict == "refuted":
        return replace(verdict, method="a principal minor of the damping matrix is negative")
    return (
        replace(verdict, method=f"the damping is semidefinite, {verdict.method}")
        if verdict
        else verdict
    )


def _when_straightened(space: Space, R: sp.ImmutableMatrix) -> Verdict | None:
    """Try a long matrix in better coordinates. They ignore the domain, so only a proof counts."""
    coupled = [e for (i, j), e in R.todok().items() if i < j and space.varies(e)]
    if R.rows != len(space.states) or sum(map(length, coupled)) < _LONGEST:
        return None
    if (change := straightening(space, R)) is None:
        return None
    return semidefinite(change.space, product(product(change.B, change.forward(R)), change.B.T))


def left_inverse(space: Space, g: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Return a matrix that acts as g⁺ on the range of g, and has no more poles than g⁺.

    It does so on every branch of g, and on the switching surfaces. Raises `UnknownRank`.
    """
    parts = established(rank_branches(space, g))
    return glued([part.branch for part in parts], [_inverse(part, True) for part in parts])


def pseudo_inverse(space: Space, g: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Return g⁺, which has poles only where g loses rank within a branch. Raises `UnknownRank`."""
    parts = established(rank_branches(space, g))
    return glued([part.branch for part in parts], [_inverse(part, False) for part in parts])


def input_for(
    space: Space, g: sp.MatrixBase, v: sp.MatrixBase, in_range: bool = True
) -> sp.ImmutableMatrix:
    """Return g⁺v, the least input u with g u = v if v is in the range of g."""
    if not v.values():
        return sp.ImmutableMatrix.zeros(g.cols, v.cols)
    parts = established(rank_branches(space, g))
    inputs = {part.branch: input_on(part, v, in_range) for part in parts}
    inputs = {b: u for b, u in inputs.items() if not (b.thin and u.has(sp.nan, sp.zoo))}
    return glued(list(inputs), list(inputs.values()))


def input_on(part: RankBranch, v: sp.MatrixBase, in_range: bool = True) -> sp.ImmutableMatrix:
    """Return g⁺v on one branch of g."""
    v = part.branch.piece(sp.ImmutableMatrix(v)) if part.branch.sides else v
    return tidy(part.branch.space, product(_inverse(part, in_range), v))


def _inverse(part: RankBranch, on_range_only: bool) -> sp.ImmutableMatrix:
    space, g, back = without_kinks(part.branch.space, part.matrix)
    if on_range_only and space.varies(g) and part.rank == g.cols:
        inverse = solve_linear(space, g.T, sp.eye(g.cols))
        if inverse is not None and all(map(space.box.never_zero, restrictions(inverse)[1])):
            return inverse.T.xreplace(back)
    # Redundant inputs give gᵀg a kernel. Adding its projector changes nothing on the range of gᵀ.
    idle = null_space(space, g)
    # Solving for gᵀ at once cancels the poles that the kernel's basis alone would bring.
    at_once = space.varies(idle)
    inverse = solve_linear(space, g.T * g + idle.T * idle, g.T if at_once else sp.eye(g.cols))
    if inverse is None:
        raise UnknownRank
    return (inverse if at_once else product(inverse, g.T)).xreplace(back)


def product(A: sp.MatrixBase, B: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Multiply matrices, skipping zeros and leaving the entries as they come."""
    rows = [[(k, a) for k, a in enumerate(row) if a != 0] for row in A.tolist()]
    right = B.tolist()
    entries = [sp.Add(*(a * right[k][j] for k, a in row)) for row in rows for j in range(B.cols)]
    return sp.ImmutableMatrix(A.rows, B.cols, entries)
