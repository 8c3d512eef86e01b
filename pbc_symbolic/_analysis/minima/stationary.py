"""Is a point a strict local minimum? Exact tests by the gradient, the Hessian and beyond.

The functions here take an energy in which the parameters have their values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import sympy as sp

from ..._algebra.domain.balls import is_nonzero
from ..._algebra.domain.calculus import JUMPS, branch_cuts, on_side, switching_functions
from ..._algebra.domain.space import Space
from ..._algebra.normal_form.field import Field
from ..._algebra.normal_form.ring import Element
from ..._algebra.zero import is_zero

States: TypeAlias = Mapping[sp.Symbol, sp.Expr]
_MOST_KINKS = 5


@dataclass(frozen=True)
class Finding:
    """A verdict. If refuted, the energy does not rise along ``curve(t)`` for small t > 0."""

    verdict: Literal["proved", "refuted", "undecided"]
    method: str
    curve: Callable[[sp.Rational], States] | None = None
    level: bool = False  # the energy stays constant along the curve
    sloped: bool = False  # the gradient is not zero


def sign_of(e: sp.Expr) -> int | None:
    """Return the exact sign of a constant, or None if it has none or cannot be told."""
    space = Space([])
    point = space.point({})
    if is_nonzero(ball := point(e)):
        return 1 if ball > 0 else -1
    if is_zero(space, e):
        return 0
    return (1 if ball > 0 else -1) if is_nonzero(ball := point.sharper()(e)) else None


def line(point: States, direction: States) -> Callable[[sp.Rational], States]:
    """Return the straight curve from a point."""
    return lambda t: {x: value + t * direction.get(x, 0) for x, value in point.items()}


def examine(H: sp.Expr, point: States, kinks: int = 0) -> Finding:
    """Decide whether a point is a strict local minimum."""
    while switches := switching_functions(H):
        switch = switches[0]
        side = sign_of(switch.xreplace(point))
        if side == 0 and kinks < _MOST_KINKS:
            return _at_kink(H, point, switch, kinks)
        if not side or (piece := on_side(H, switch, side)) == H:
            return Finding("undecided", "the equilibrium lies on too many switching surfaces")
        H = piece
    return _smooth(H, point)


def _smooth(H: sp.Expr, point: States) -> Finding:
    space = Space(list(point))
    if not all(sign_of(cut.xreplace(point)) for cut in branch_cuts(H)):
        return Finding("undecided", "H_d may jump at the equilibrium")
    gradient = space.gradient(H).xreplace(point)
    signs = [sign_of(e) for e in gradient]
    if None in signs:
        return Finding("undecided", "the gradient of H_d at the equilibrium could not be evaluated")
    for x, sign, slope in zip(point, signs, gradient, strict=True):
        if sign:
            method = (
                f"the gradient is not zero: dH_d/d{x.name} = {float(space.point({})(slope)):.3g}"
            )
            return Finding("refuted", method, line(point, {x: -sign}), sloped=True)
    hessian = space.hessian(H).xreplace(point)
    if not all(space.point({})(e).is_finite() for e in hessian.values()):
        return Finding("undecided", "H_d has no second derivative at the equilibrium")

    # Congruence to a diagonal matrix, keeping the vector that belongs to each row.
    field = Field(space, hessian.values())
    rows = {
        x: dict(zip(point, map(field, row), strict=True))
        for x, row in zip(point, hessian.tolist(), strict=True)
    }
    vectors = {x: {x: field.one} for x in point}
    pivots = []

    def falling(vector: dict[sp.Symbol, Element]) -> Finding:
        direction = {x: e.expr() for x, e in vector.items()}
        return Finding("refuted", "the Hessian has a negative direction", line(point, direction))

    for x in point:
        if (sign := sign_of(rows[x][x].expr())) is None:
            return Finding("undecided", "the sign of a pivot of the Hessian could not be told")
        if sign < 0:
            return falling(vectors[x])
        if sign == 0:
            for y in (y for y in rows if y != x and sign_of(rows[x][y].expr()) != 0):
                if sign_of(rows[x][y].expr()) is None:
                    return Finding(
                        "undecided", "an entry of the Hessian could not be told from zero"
                    )
                # With a = rows[x][y] and b = rows[y][y], the vector y - (b + 1)/(2a) x gives -1.
                return falling(
                    _minus(
                        vectors[y], (rows[y][y] + field.one) / (rows[x][y] + rows[x][y]), vectors[x]
                    )
                )
            continue
        pivot = rows.pop(x)
        pivots.append((vectors[x], pivot[x]))
        for y in rows:
            if ratio := rows[y][x] / pivot[x]:
                rows[y], vectors[y] = (
                    _minus(rows[y], ratio, pivot),
                    _minus(vectors[y], ratio, vectors[x]),
                )
    if not rows:
        return Finding("proved", "zero gradient and positive definite Hessian, in exact arithmetic")
    from .degenerate import beyond_hessian

    return beyond_hessian(field, H, point, pivots, [vectors[x] for x in rows])


def _minus(
    a: dict[sp.Symbol, Element], ratio: Element, b: dict[sp.Symbol, Element]
) -> dict[sp.Symbol, Element]:
    return a | {x: a.get(x, e.ring.zero) - ratio * e for x, e in b.items()}


def _at_kink(H: sp.Expr, point: States, switch: sp.Expr, kinks: int) -> Finding:
    """Examine each side of a switching surface through the point."""
    space = Space(list(point))
    pieces = {side: on_side(H, switch, side) for side in (1, -1)}
    solvable = [
        (x, slope)
        for x in point
        if not isinstance(x, sp.Dummy)
        and not (slope := space.diff(switch, x)).free_symbols
        and sign_of(slope)
        and not sp.expand(switch - slope * x).has(x)
    ]
    if not solvable:
        if not H.has(*JUMPS) and all(
            examine(piece, point, kinks + 1).verdict == "proved" for piece in pieces.values()
        ):
            return Finding("proved", "each piece of H_d that meets there has a strict minimum")
        return Finding("undecided", "the equilibrium lies on a curved kink or jump of H_d")
    x, slope = solvable[0]
    surface = sp.expand(x - switch / slope)
    on_surface = on_side(H, switch, 0).xreplace({x: surface})
    if H.has(*JUMPS) and not all(
        is_zero(space, piece.xreplace({x: surface}) - on_surface) for piece in pieces.values()
    ):
        return Finding("undecided", "H_d may jump at the equilibrium")
    # With switch = ±s^even, one side becomes a whole neighbourhood, and roots become powers.
    roots = [
        power.exp.q for power in H.atoms(sp.Pow) if power.exp.is_Rational and power.base.has(x)
    ]
    s = sp.Dummy(x.name, positive=True)
    moved = {y: value for y, value in point.items() if y != x} | {s: sp.S.Zero}
    for side, piece in pieces.items():
        value = surface + side * s ** (2 * math.lcm(*roots)) / slope
        finding = examine(piece.xreplace({x: value}), moved, kinks + 1)
        if (curve := finding.curve) is not None:

            def back(
                t: sp.Rational, curve: Callable[..., States] = curve, value: sp.Expr = value
            ) -> States:
                return {y: (value if y == x else y).xreplace(curve(t)) for y in point}

            return Finding(
                "refuted", "H_d does not rise on one side of its kink", back, finding.level
            )
        if finding.verdict != "proved":
            return finding
    return Finding("proved", "H_d rises on every side of its kink there, by exact Taylor series")
