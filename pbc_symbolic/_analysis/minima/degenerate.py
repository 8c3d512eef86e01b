"""Minima at which the Hessian is only semidefinite.

Theorem (the splitting lemma). Minimising over the directions in which the Hessian is positive
leaves a function of its kernel, with a strict minimum exactly if the whole has one. That function
has one if the leading part of its series, with each variable weighted by its order, is positive
definite.

Premises. The energy is analytic at the point (`Expansion`), and the series is exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import islice, product
from typing import TypeAlias

import sympy as sp

from ..._algebra.domain.balls import evident_rank
from ..._algebra.domain.space import Space
from ..._algebra.linear import Elimination
from ..._algebra.normal_form.field import Field
from ..._algebra.normal_form.ring import Element
from ..._algebra.normal_form.series import Expansion, NotSmooth, Series
from ..._algebra.signs.sign import nonnegative
from ..._algebra.zero import is_zero
from .constants import sign_of, zero_if_vanishing
from .finding import Finding, States

Vector: TypeAlias = Mapping[sp.Symbol, Element]
_ORDERS = (4, 8, 12, 20)


def beyond_hessian(
    field: Field,
    H: sp.Expr,
    point: States,
    pivots: Sequence[tuple[Vector, Element]],
    kernel: Sequence[Vector],
) -> Finding:
    """Decide a stationary point, given conjugate directions, their curvatures, and the kernel."""
    w = [sp.Dummy(f"w{i}") for i in range(len(kernel))]
    for order in _ORDERS:
        try:
            valley = _valley(field, H, point, pivots, dict(zip(w, kernel, strict=True)), order // 2)
            series = Expansion(field, valley, order, zero_if_vanishing)(H)
        except NotSmooth:
            return Finding("undecided", "the Hessian is singular, and H_d is not analytic there")
        surface = {x: field.total(terms).expr() for x, terms in valley.items()}

        def along(
            path: Sequence[tuple[sp.Expr, int]], surface: States = surface
        ) -> Callable[[sp.Rational], States]:
            return lambda t: {
                x: e.xreplace({v: c * t**k for v, (c, k) in zip(w, path, strict=True)})
                for x, e in surface.items()
            }

        reduced = sp.Poly(field.total(series[1:]).expr(), *w)
        terms = {powers: c for powers, c in reduced.terms() if sign_of(c) != 0}
        if (path := _descent(terms, w, order)) is not None:
            return Finding(
                "refuted", "the Hessian is singular, and H_d falls at a higher order", along(path)
            )
        if _rises(terms, w):
            degree = max(_pure_orders(terms, len(w)))
            return Finding(
                "proved",
                f"the Hessian is singular, and the exact Taylor series rises at order {degree}",
            )
        for i, degree in enumerate(_pure_orders(terms, len(w))):
            curve, time = along([(sp.S(int(i == j)), 1) for j in range(len(w))]), sp.Dummy("t")
            flat = not degree and is_zero(
                Space([time], {time: (0, sp.Rational(1, 1000))}),
                H.xreplace(curve(time)) - H.xreplace(point),
            )
            if flat or (not terms and _has_level_curve(H, point)):
                return Finding(
                    "refuted",
                    "H_d is constant along a curve through the equilibrium",
                    curve,
                    level=True,
                )
    return Finding(
        "undecided",
        f"the Hessian is singular, and the terms up to order {_ORDERS[-1]} do not decide",
    )


def _valley(
    field: Field,
    H: sp.Expr,
    point: States,
    pivots: Sequence[tuple[Vector, Element]],
    kernel: Mapping[sp.Symbol, Vector],
    order: int,
) -> dict[sp.Symbol, Series]:
    """Return the states at which the other slopes vanish, as series along the kernel."""
    curve = {
        x: [field(value), field.total(field(w) * v[x] for w, v in kernel.items() if x in v)]
        for x, value in point.items()
    }
    for k in range(2, order + 1):
        expansion = Expansion(field, curve, k, zero_if_vanishing)
        slope = {x: expansion(field.space.diff(H, x))[k] for x in point}
        steps = [
            (v, field.total(slope[x] * e for x, e in v.items()) / curvature)
            for v, curvature in pivots
        ]
        for x, series in curve.items():
            series.append(
                zero_if_vanishing(-field.total(v[x] * step for v, step in steps if x in v))
            )
    return curve


def _pure_orders(terms: Mapping[tuple[int, ...], sp.Expr], size: int) -> list[int]:
    """Return the least power of each variable that stands alone, or 0."""
    return [min((sum(p) for p in terms if sum(p) == p[i]), default=0) for i in range(size)]


def _leading_form(
    terms: Mapping[tuple[int, ...], sp.Expr], w: Sequence[sp.Symbol]
) -> sp.Expr | None:
    """Return the part that dominates when each variable is scaled by its pure order."""
    orders = _pure_orders(terms, len(w))
    if not all(orders):
        return None
    weights = {p: sum(map(Fraction, p, orders)) for p in terms}
    if min(weights.values()) < 1:
        return None
    return sp.Add(*(c * sp.Mul(*map(sp.Pow, w, p)) for p, c in terms.items() if weights[p] == 1))


def _faces(form: sp.Expr, w: Sequence[sp.Symbol]) -> Iterator[tuple[Space, sp.Expr, States]]:
    for v, side in product(w, (sp.S.One, -sp.S.One)):
        others = [u for u in w if u != v]
        yield Space(others, dict.fromkeys(others, (-1, 1))), form.xreplace({v: side}), {v: side}


def _rises(terms: Mapping[tuple[int, ...], sp.Expr], w: Sequence[sp.Symbol]) -> bool:
    form = _leading_form(terms, w)
    return form is not None and all(
        nonnegative(face, e, strict=True) for face, e, _ in _faces(form, w)
    )


def _descent(
    terms: Mapping[tuple[int, ...], sp.Expr], w: Sequence[sp.Symbol], order: int
) -> list[tuple[sp.Expr, int]] | None:
    """Find a curve w_i = c_i t^k_i along which the first term that is left is negative."""
    size = len(w)
    paths = [
        [(sp.S(side * (i == j)), 1) for j in range(size)] for i in range(size) for side in (1, -1)
    ]
    if (form := _leading_form(terms, w)) is not None:
        orders = _pure_orders(terms, size)
        for face, e, fixed in _faces(form, w):
            if (verdict := nonnegative(face, e)).verdict == "refuted":
                found = {
                    v: sp.Rational((verdict.witness or {})[v.name]) for v in face.states
                } | dict(fixed)
                paths.append(
                    [
                        (found[v], int(sp.ilcm(1, *orders)) // d)
                        for v, d in zip(w, orders, strict=True)
                    ]
                )
    else:
        steps = [
            (sp.S(c), k)
            for k in (1, 2, 3)
            for c in (1, -1, sp.Rational(1, 64), sp.Rational(-1, 64))
        ]
        paths += map(list, islice(product(steps, repeat=size), 500))
    for path in paths:
        by_power: dict[int, sp.Expr] = {}
        for powers, c in terms.items():
            k = sum(p * step for p, (_, step) in zip(powers, path, strict=True))
            by_power[k] = by_power.get(k, 0) + c * sp.Mul(
                *(a**p for p, (a, _) in zip(powers, path, strict=True))
            )
        known = (order + 1) * min(step for _, step in path)
        signs = (sign_of(by_power[k]) for k in sorted(by_power) if k < known)
        if next((sign for sign in signs if sign != 0), 0) == -1:
            return path
    return None


def _has_level_curve(H: sp.Expr, point: States) -> bool:
    """Tell whether H depends on the state only through too few functions, of constant rank."""
    space, inner, parts = Space(list(point)), [], [H]
    while parts:
        part = parts.pop()
        moving = [arg for arg in part.args if arg.free_symbols]
        if len(moving) == 1 or (part is H and part.is_Add):
            parts += moving
        elif part.free_symbols:
            inner.append(part)
    jacobian = sp.Matrix([list(space.gradient(f)) for f in inner])
    here = evident_rank(
        [dict(enumerate(map(space.point(point), row))) for row in jacobian.tolist()]
    )
    if here in (len(point), len(inner)):
        return here < len(point)
    # The rank is no higher beside the point only if every other entry is proved to be zero.
    elimination = Elimination(space, jacobian)
    return len(elimination.reduce(elimination.rows(jacobian))) == here and not elimination.doubts
