"""The sign of an expression or a symmetric matrix on the whole domain, for the given values.

Theorem. A symmetric matrix is positive semidefinite if all its principal minors are ≥ 0, if it is
diagonally dominant, or if it is a sum of such matrices. Its leading minors suffice on the set where
none of them is zero, and by continuity wherever that set is dense.

Premises. The entries are real on the domain (`_where_real`); their poles are left out. The set on
which a leading minor vanishes has no interior (`_leading_minors`).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import sympy as sp

from ..._budget import attempt, time_left
from ..._verdict import Verdict
from ..domain.balls import Point, is_nonzero, to_float
from ..domain.calculus import KINKS, radicands_in_use, restrictions, switching_functions
from ..domain.space import Space
from ..linear import determinants
from ..normal_form.field import Field
from ..witness import across, plainest
from .cylinders import negative_points
from .monotone import with_mean_slopes
from .prover import Prover, odd_factors, one_period, sampled_sign

_STRUCTURE = "by structure, in exact arithmetic"
_INTERVALS = "by interval branch and bound, rounded outwards"
_CYLINDERS = "by cylindrical decomposition, in exact arithmetic"
_UNSETTLED = "neither structure nor interval branch and bound settled the sign"
_CELLS = 400_000
_MOST_FOR_ALL_MINORS = 7


def nonnegative(space: Space, e: sp.Expr, strict: bool = False) -> Verdict:
    """Decide e ≥ 0, or e > 0, on the domain. Isolated poles are left out."""
    e = space.at_values(sp.S(e))
    verdict = _where_real(space, [e], _scalar(space, e))
    if not (strict and verdict) or has_no_zero(space, e):
        return verdict
    for point in (*space.samples(1), space.point(dict.fromkeys(space.states, 0))):
        if point(e).is_zero() and space.contains(point.states):
            return Verdict("refuted", "it is zero", point.witness(), 0.0)
    return Verdict("undecided", "it is never negative, but it may be zero")


def has_no_zero(space: Space, e: sp.Expr, cells: int = _CELLS // 20) -> bool:
    """Tell whether an expression is proved not to vanish on the domain."""
    e = space.at_values(e)
    if space.box.never_zero(e):
        return True
    if e.is_Mul or (e.is_Pow and e.exp.is_Rational):
        return all(has_no_zero(space, part, cells) for part in (e.args if e.is_Mul else [e.base]))
    if not (sign := sampled_sign(space, e)):
        return False
    sizes = [abs(float(ball)) for point in space.samples(8) if is_nonzero(ball := point(e))]
    margin = sp.Rational(f"{max(min(*sizes, 1e300) * 1e-9, 1e-300):.0e}")
    return bool(_scalar(space, sign * e - margin, cells))


def semidefinite(space: Space, S: sp.MatrixBase) -> Verdict:
    """Decide whether a symmetric matrix is positive semidefinite on the domain."""
    S = sp.ImmutableMatrix(S)
    verdicts = []
    for block in S.connected_components():
        verdicts.append(verdict := _block(space, S.extract(block, block)))
        if verdict.verdict == "refuted":
            return verdict
    return _where_real(space, [space.at_values(e) for e in S.values()], _together(verdicts))


def _together(verdicts: Sequence[Verdict]) -> Verdict:
    """Return the first refutation, else the first doubt, else the most laborious proof."""
    order = {"refuted": 0, "undecided": 1, "proved": 2}
    default = Verdict("proved", _STRUCTURE)
    return min(verdicts, key=lambda v: (order[v.verdict], v.method == _STRUCTURE), default=default)


def _where_real(space: Space, entries: Iterable[sp.Expr], verdict: Verdict) -> Verdict:
    """Withdraw a proof about something that has no real value on part of the domain."""
    for e in dict.fromkeys(entries) if verdict else ():
        signs = {r: _scalar(space, r, _CELLS // 20) for r in radicands_in_use(e)}
        doubts = [sign.witness for sign in signs.values() if sign.witness]
        points = [space.point({x: w[x.name] for x in space.states}) for w in doubts]
        for point in (*points, *space.samples(4)):
            if not point(e).is_finite():
                place = ", ".join(f"{x} = {float(point(x)):.6g}" for x in space.states if e.has(x))
                reason = f"{e} has no real value at {place}; narrow the domain"
                return Verdict("undecided", reason if place else "an entry has no real value")
        for radicand in (radicand for radicand, sign in signs.items() if not sign):
            reason = (
                f"{e} is real only where {radicand} ≥ 0, which is not proved; narrow the domain"
            )
            return Verdict("undecided", reason)
    return verdict


def _scalar(space: Space, e: sp.Expr, cells: int = _CELLS) -> Verdict:
    if space.box.span(e).low >= 0:
        return Verdict("proved", _STRUCTURE)
    if (refuted := _negative(space, e, space.samples(16))) is not None:
        return refuted
    if attempt(time_left() / 3, lambda: Prover(steps=150).shows(space, e)):
        return Verdict("proved", _STRUCTURE)
    if not cells or not space.varies(e):
        refuted = _negative(space, e, [next(space.samples(1)).sharper()])
        return Verdict("undecided", _UNSETTLED) if refuted is None else refuted
    from ..domain.subdivision import search

    space = one_period(space, e)
    found = search(space, e, cells // 10)
    if not found.proved and not found.negative:
        if (cells_below := attempt(time_left() / 3, lambda: negative_points(space, e))) == []:
            return Verdict("proved", _CYLINDERS)
        inside = map(space.point, filter(space.contains, cells_below or ()))
        if (refuted := _negative(space, e, inside)) is not None:
            return refuted
        factors = attempt(time_left() / 3, lambda: odd_factors(space, e)[1], [])
        if (
            refuted := _negative(space, e, across(space, factors + switching_functions(e)))
        ) is not None:
            return refuted
        if attempt(time_left() / 2, lambda: Prover(cells // 5000, cells // 20).shows(space, e)):
            return Verdict("proved", _INTERVALS)
        found = search(space, e, cells)
    if found.proved:
        return Verdict("proved", _INTERVALS)
    refuted = _negative(space, e, map(space.point, found.negative))
    return Verdict("undecided", _UNSETTLED) if refuted is None else refuted


def _negative(space: Space, e: sp.Expr, points: Iterable[Point]) -> Verdict | None:
    if not e.free_symbols <= space.domain.keys():
        return None  # a sample says nothing of a symbol that has no value
    found = [point for point in points if is_nonzero(ball := point(e)) and ball < 0]
    if not found:
        return None
    point = plainest(space, e, min(found[:8], key=lambda point: float(point(e))).states)
    return Verdict(
        "refuted", "negative, by interval arithmetic", point.witness(), to_float(point(e))
    )


def _block(space: Space, symbolic: sp.ImmutableMatrix) -> Verdict:
    S = space.at_values(symbolic)
    if S.has(sp.nan, sp.zoo):
        return Verdict("undecided", "an entry has no value")
    if S.rows == 1:
        return _scalar(space, S[0])
    for e in S.diagonal():
        if (refuted := _negative(space, e, space.samples(16))) is not None:
            return refuted
    if _is_dominant(space, S):
        return Verdict("proved", _STRUCTURE)
    if space.varies(S) and attempt(time_left() / 3, lambda: _is_sum_of_dampers(space, symbolic)):
        return Verdict("proved", _STRUCTURE)
    if attempt(time_left() / 3, lambda: _by_mean_slopes(space, S)):
        return Verdict("proved", _STRUCTURE)
    minors = _leading_minors(space, S)
    if minors is None and S.rows > _MOST_FOR_ALL_MINORS:
        return Verdict("undecided", "the matrix is too large to examine piece by piece")
    minors = list(_all_minors(space, S)) if minors is None else minors
    for minor in minors:
        if (refuted := _negative(space, minor, space.samples(16))) is not None:
            return refuted
    verdicts = []
    for minor in minors:
        verdicts.append(verdict := _scalar(space, minor))
        if verdict.verdict == "refuted":
            break
    return _together(verdicts)


def _is_dominant(space: Space, S: sp.ImmutableMatrix) -> bool:
    """Gershgorin's test, which settles networks of dampers and resistors of any size."""
    for i in range(S.rows):
        others = [e for j, e in enumerate(S.row(i)) if j != i and e != 0]
        signs = [space.box.sign(e) or sampled_sign(space, e) for e in others]
        if not all(signs):
            return False
        sizes = [sign * e for sign, e in zip(signs, others, strict=True)]
        claims = [S[i, i] - sp.Add(*sizes), *sizes]
        if not all(Prover(steps=20).shows(space, claim, 2) for claim in claims):
            return False
    return True


def _is_sum_of_dampers(space: Space, S: sp.ImmutableMatrix) -> bool:
    """Split off the part that each damping coefficient multiplies, which has a low rank."""
    rest, parts = S, []
    for k in sp.ordered(S.free_symbols & space.values.keys()):
        part = rest.applyfunc(lambda e, k=k: space.diff(e, k))
        if not part.has(k) and not any(f.has(k) for f in rest.atoms(sp.Function)):
            parts.append(k * part)
            rest = rest.xreplace({k: sp.S.Zero})
    parts = [part for part in map(space.at_values, (*parts, rest)) if any(e != 0 for e in part)]
    if len(parts) < 2 or any(part.has(sp.nan, sp.zoo) for part in parts):
        return False
    return all(
        (minors := _leading_minors(space, part)) is not None
        and all(Prover(steps=50).shows(space, minor) for minor in minors)
        for part in parts
    )


def _by_mean_slopes(space: Space, S: sp.ImmutableMatrix) -> bool:
    """Replace differences of a function before the normal form of a minor takes them apart."""
    calls = [f.func for f in S.atoms(sp.Function) if not isinstance(f, sp.sin | sp.cos)]
    if len(calls) == len(set(calls)):
        return False
    prover = Prover(steps=50)
    for region, relaxed in with_mean_slopes(space, S, prover.fresh):
        minors = _leading_minors(region, relaxed)
        if minors is None and S.rows <= _MOST_FOR_ALL_MINORS:
            minors = list(_all_minors(region, relaxed))
        if minors is not None and all(prover.shows(region, minor) for minor in minors):
            return True
    return False


def _is_analytic(space: Space, f: sp.Expr) -> bool:
    """Tell whether a function is analytic inside the box, given that it is real on it."""
    radicands, divisors = restrictions(f)
    # What is linear and never negative can be zero only on the boundary.
    return all(
        space.box.never_zero(e)
        or (not space.varies(space.gradient(e)) and (e in radicands or space.box.sign(e)))
        for e in (*radicands, *divisors)
    )


def _leading_minors(space: Space, S: sp.ImmutableMatrix) -> list[sp.Expr] | None:
    """Return principal minors that are all ≥ 0 exactly if S ⪰ 0, by symmetric elimination.

    Each pivot must have no zero, or be a quotient of analytic functions that is not zero at a
    point, and so vanish only on a thin set. Else it returns None.
    """
    field = Field(space, S.values())
    if any(generator.expr.has(*KINKS) for generator in field.generators) or S.has(*KINKS):
        return None
    rows = {i: {j: e for j in range(S.rows) if (e := field(S[i, j]))} for i in range(S.rows)}
    minors: list[sp.Expr] = []
    minor = field.one
    analytic = all(_is_analytic(space, generator.expr) for generator in field.generators)
    while candidates := [i for i, row in rows.items() if i in row]:
        i = min(candidates, key=lambda i: (field.varies(rows[i][i]), rows[i][i].size, len(rows[i])))
        pivot = rows.pop(i)
        balls = [ball for point in space.samples(4) if (ball := pivot[i].at(point)).is_finite()]
        if not balls or not all(map(is_nonzero, balls)):
            return None
        if not analytic and not space.box.never_zero(pivot[i].expr()):
            return None
        minor *= pivot[i]
        minors.append(minor.expr() if minors else S[i, i])  # as written, squares still show
        for row in rows.values():
            if ratio := row.pop(i, field.zero) / pivot[i]:
                for j in pivot.keys() - {i}:
                    row[j] = row.get(j, field.zero) - ratio * pivot[j]
                    if not row[j]:
                        del row[j]
    return minors + [(-minor * e**2).expr() for row in rows.values() for e in row.values()]


def _all_minors(space: Space, S: sp.ImmutableMatrix) -> Iterator[sp.Expr]:
    field = Field(space, S.values(), shallow=True)
    determinant = determinants(field, [dict(enumerate(map(field, row))) for row in S.tolist()])
    yield from S.diagonal()
    for size in range(2, S.rows + 1):
        for chosen in combinations(range(S.rows), size):
            yield determinant(chosen, chosen).expr()
