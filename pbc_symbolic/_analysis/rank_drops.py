"""Where a matrix has less than its usual rank."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import sympy as sp

from .._algebra.branches import is_switched
from .._algebra.domain.space import Space
from .._algebra.linear import Elimination, determinants
from .._algebra.normal_form.field import Field
from .._algebra.normal_form.ring import Element
from .._algebra.normal_form.tidy import compact, length, tidy
from .._algebra.signs.sign import has_no_zero
from .._budget import attempt
from .ranks import RankBranch, rank_branches

_MOST_MINORS = 300
_LONGEST = 120
_SECONDS = 3.0  # for the minors; the zeros of the pivots then stand in, which hold theirs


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
    if not is_switched(space, M):
        return _smooth_drops(space, name, M)
    parts = rank_branches(space, M)
    ranks = [part.rank for part in parts if not part.branch.thin]
    found = []
    for part in parts:
        if part.rank < (min(ranks) if part.branch.thin else max(ranks)):
            found.append(part.branch.equations)
        elif not part.branch.thin:
            found += drops_within(part)
    return [RankDrop(name, where, False) for where in dict.fromkeys(found)]


@lru_cache(maxsize=256)
def drops_within(part: RankBranch) -> tuple[tuple[sp.Expr, ...], ...]:
    """Return sets of equations. The rank on a branch is kept except where one set of them holds."""
    if not part.pivots:
        return ()
    space = part.branch.space
    drops = attempt(_SECONDS, lambda: _smooth_drops(space, "", part.matrix))
    sets = [(pivot,) for pivot in part.pivots]
    if drops is not None:
        sets = [drop.where for drop in drops if not drop.outside]
    return tuple((*where, *part.branch.equations) for where in sets)


def _smooth_drops(space: Space, name: str, M: sp.MatrixBase) -> list[RankDrop] | None:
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
