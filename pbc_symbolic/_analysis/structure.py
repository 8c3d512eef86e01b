"""What follows from F and g directly: passivity, the annihilator, and where ranks drop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import combinations

import sympy as sp

from .._algebra.domain.calculus import JUMPS, restrictions
from .._algebra.domain.space import Space
from .._algebra.domain.straightening import straightening
from .._algebra.linear import Elimination, determinants, null_space, solve_linear
from .._algebra.normal_form.field import Field
from .._algebra.normal_form.ring import Element
from .._algebra.normal_form.tidy import compact, length, tidy
from .._algebra.signs.sign import has_no_zero, semidefinite
from .._algebra.zero import is_zero
from .._budget import attempt, time_left
from .._verdict import Verdict

_MOST_MINORS = 300
_LONGEST = 120


def annihilator(space: Space, g: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Return g⊥: independent rows without poles, as many as there can be, with g⊥ g = 0."""
    return null_space(space, g.T)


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
    """Return a matrix that acts as g⁺ on the range of g, and has no more poles than g⁺."""
    if space.varies(g) and (inverse := solve_linear(space, g.T, sp.eye(g.cols))) is not None:
        divisors = (d for e in inverse.values() for d in restrictions(e)[1])
        if all(map(space.box.never_zero, divisors)):
            return inverse.T
    return pseudo_inverse(space, g)


def pseudo_inverse(space: Space, g: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Return g⁺, which has poles only where g loses rank."""
    # Redundant inputs give gᵀg a kernel. Adding its projector changes nothing on the range of gᵀ.
    idle = null_space(space, g)
    inverse = solve_linear(space, g.T * g + idle.T * idle, sp.eye(g.cols))
    assert inverse is not None
    return product(inverse, g.T)


def input_for(space: Space, g: sp.MatrixBase, v: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Return the least input u with g u = v, for v in the range of g."""
    if not v.values():
        return sp.ImmutableMatrix.zeros(g.cols, v.cols)
    return tidy(space, product(left_inverse(space, g), v))


def product(A: sp.MatrixBase, B: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Multiply matrices, skipping zeros and leaving the entries as they come."""
    rows = [[(k, a) for k, a in enumerate(row) if a != 0] for row in A.tolist()]
    right = B.tolist()
    entries = [sp.Add(*(a * right[k][j] for k, a in row)) for row in rows for j in range(B.cols)]
    return sp.ImmutableMatrix(A.rows, B.cols, entries)


@dataclass(frozen=True)
class RankDrop:
    """A matrix has less than its usual rank where all of ``where`` are zero.

    ``outside`` is true if that set is proved to miss the domain.
    """

    matrix: str
    where: tuple[sp.Expr, ...]
    outside: bool


def rank_drops(space: Space, name: str, M: sp.MatrixBase) -> list[RankDrop] | None:
    """Return the parts of the set on which the rank drops, or None if they are too many to list."""
    if not space.varies(M):
        return []
    everywhere = Space(space.states, None, space.parameters)
    elimination = Elimination(space, M)
    field = elimination.field
    rows = [row for row in elimination.rows(M) if row]
    rank = elimination.evident_rank(rows)
    if rank < min(len(rows), M.cols):
        rank = len(elimination.reduce(rows))
    # A constant pivot takes one from the rank at every point, which leaves few minors to form.
    while place := next(
        (
            (i, j)
            for i, row in enumerate(rows)
            for j, e in row.items()
            if not field.varies(e) and not elimination.vanishes(e)
        ),
        None,
    ):
        row = rows.pop(place[0])
        elimination.eliminate(rows, place[1], {k: e / row[place[1]] for k, e in row.items()})
        rows, rank = [row for row in rows if row], rank - 1
    columns = sorted({j for row in rows for j in row})
    if math.comb(len(rows), rank) * math.comb(len(columns), rank) > _MOST_MINORS:
        return None
    determinant = determinants(field, rows)
    minors = [
        _without_root_poles(field, minor).numerator
        for chosen in combinations(range(len(rows)), rank)
        for among in combinations(columns, rank)
        if not elimination.vanishes(minor := determinant(chosen, among))
    ]
    if any(minor.is_constant() for minor in minors):
        return []
    if sum(map(len, minors)) > 4 * _LONGEST:
        return None
    common = field.context.constant(0)
    for minor in minors:
        common = common.gcd(field.current(minor))

    def roots(polynomial: object) -> list[sp.Expr]:
        factors = (compact(field, field.whole(f)) for f, _ in field.factors(polynomial)[1])
        found = [f for f in factors if space.varies(f) and not everywhere.box.never_zero(f)]
        for f in found:  # the normal form writes sin² as (1 - cos)(1 + cos)
            for cosine in f.atoms(sp.cos):
                pair = [e for e in found if e in (cosine - 1, 1 - cosine, cosine + 1)]
                if len(pair) == 2:
                    found = [e for e in found if e not in pair] + [sp.sin(cosine.args[0])]
        return list(dict.fromkeys(found))

    parts = [(f,) for f in roots(common)]
    rest = tuple(
        dict.fromkeys(
            sp.Mul(*roots(field.current(minor) / field.current(common))) for minor in minors
        )
    )
    parts += [] if 1 in rest or not rest else [rest]

    if sum(length(e) for part in parts for e in part) > _LONGEST:
        return None

    def misses(region: Space, part: tuple[sp.Expr, ...]) -> bool:
        total = part[0] if len(part) == 1 else tidy(space, sp.Add(*(e**2 for e in part)))
        return any(map(region.box.never_zero, part)) or attempt(
            0.5, lambda: has_no_zero(region, total, cells=0), False
        )

    return [
        RankDrop(name, part, misses(space, part)) for part in parts if not misses(everywhere, part)
    ]


def _without_root_poles(field: Field, minor: Element) -> Element:
    """The normal form writes 1/√P as √P/P, which is a pole and no zero."""
    for k in field.used(minor.numerator):
        if (power := field.generators[k].power) is not None and field.generators[k].expr.is_Pow:
            while not power.is_number and (minor.denominator % power.numerator).is_zero():
                smaller = minor / field.generator(k)
                if smaller.numerator.total_degree() >= minor.numerator.total_degree():
                    break
                minor = smaller
    return minor
