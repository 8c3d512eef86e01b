"""Is a point a strict local minimum? Exact tests by the gradient, the Hessian and beyond.

Theorem. A function that is twice continuously differentiable near a point has a strict minimum
there if its gradient is zero and its Hessian positive definite. A function in pieces has one if
each piece has one on its own side, with the same value. So has a function that lies above one that
has, and touches it there.

Premises. The point lies on no pole or branch cut of a piece or of its derivatives (`is_regular`).
The caller shows that the energy is real near the point, and gives the parameters their values.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import sympy as sp

from ..._algebra.domain.balls import evidently_definite
from ..._algebra.domain.calculus import JUMPS, KINKS, on_side, switching_functions
from ..._algebra.domain.space import Space
from ..._algebra.normal_form.field import Field
from ..._algebra.normal_form.ring import Element
from ..._algebra.zero import is_zero
from .constants import is_regular, sign_of, value_at, zero_if_vanishing
from .degenerate import beyond_hessian
from .finding import Finding, States, line

_MOST_KINKS = 5
_MOST_ROOT = 100  # a higher root at a kink leaves nothing in a Taylor series of any usable order
_STEEP = 10**6  # any number will do, and a large one outweighs more of the other terms
_DEFINITE = Finding("proved", "zero gradient and positive definite Hessian, in exact arithmetic")
_MAY_JUMP = Finding("undecided", "H_d may jump at the equilibrium")


def examine(H: sp.Expr, point: States, kinks: int = 0) -> Finding:
    """Decide whether a point is a strict local minimum."""
    if not Space([]).point({})(value_at(H, point)).is_finite():
        return Finding("undecided", "H_d has no real value at the equilibrium")
    while switches := switching_functions(H):
        switch = switches[0]
        if not is_regular(switch, point):
            return _MAY_JUMP
        side = sign_of(switch.xreplace(point))
        if side == 0 and kinks < _MOST_KINKS:
            finding = _at_kink(H, point, switch, kinks)
            if finding.verdict == "undecided" and _has_smoother_bound(H, point, kinks):
                return Finding("proved", "H_d lies above a smooth function with that minimum")
            return finding
        if not side or (piece := on_side(H, switch, side)) == H:
            return Finding("undecided", "the equilibrium lies on too many switching surfaces")
        H = piece
    return _smooth(H, point)


def _smooth(H: sp.Expr, point: States) -> Finding:
    space = Space(list(point))
    if not is_regular(H, point):
        return _MAY_JUMP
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
    hessian = (curvature := space.hessian(H)).xreplace(point)
    balls = [list(map(space.point({}), row)) for row in hessian.tolist()]
    if not all(ball.is_finite() for row in balls for ball in row) or not is_regular(
        curvature, point
    ):
        return Finding("undecided", "H_d has no second derivative at the equilibrium")
    if evidently_definite(balls):
        return _DEFINITE

    # Congruence to a diagonal matrix, keeping the vector that belongs to each row.
    field = Field(space, hessian.values())
    rows = {
        x: {y: zero_if_vanishing(field(e)) for y, e in zip(point, row, strict=True)}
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
        return _DEFINITE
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
        return _at_curved_kink(H, point, switch, kinks)
    x, slope = solvable[0]
    surface = sp.expand(x - switch / slope)
    others = {y: value for y, value in point.items() if y != x}
    if H.has(*JUMPS):
        on_surface = on_side(H, switch, 0).xreplace({x: surface})
        gaps = [piece.xreplace({x: surface}) - on_surface for piece in pieces.values()]
        if not all(is_zero(space, gap) and sign_of(value_at(gap, point)) == 0 for gap in gaps):
            return _MAY_JUMP
        # Where two surfaces cross, H may have values that it has on no side of either.
        if (
            others
            and any(gap.has(*JUMPS) for gap in gaps)
            and examine(on_surface, others, kinks + 1).verdict != "proved"
        ):
            return _MAY_JUMP
    # With switch = ±s^even, one side becomes a whole neighbourhood, and roots become powers.
    roots = [
        power.exp.q
        for power in H.atoms(sp.Pow)
        if power.exp.is_Rational and power.base.has(x) and not sign_of(power.base.xreplace(point))
    ]
    if math.lcm(*roots) > _MOST_ROOT:
        return Finding("undecided", "H_d has a root of too high an index at its kink")
    s = sp.Dummy(x.name, positive=True)
    moved = others | {s: sp.S.Zero}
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


def _at_curved_kink(H: sp.Expr, point: States, switch: sp.Expr, kinks: int) -> Finding:
    """Try two conditions that suffice, where the surface cannot be solved for a state."""
    pieces = dict.fromkeys(on_side(H, switch, side) for side in (1, -1, 0)[: 2 + H.has(*JUMPS)])
    if all(
        (not H.has(*JUMPS) or sign_of(value_at(piece, point) - value_at(H, point)) == 0)
        and examine(piece, point, kinks + 1).verdict == "proved"
        for piece in pieces
    ):
        return Finding("proved", "each piece of H_d that meets there has a strict minimum")
    # With the switch as a state t of its own the kink is flat. H is this function where t = switch.
    t = sp.Symbol(f" switch {kinks}")
    lifted = H.xreplace({switch: t, -switch: -t}) + _STEEP * (t - switch) ** 2
    if switch not in switching_functions(lifted):
        finding = examine(lifted, {**point, t: sp.S.Zero}, kinks + 1)
        if finding.verdict == "proved":
            return finding
    return Finding("undecided", "the equilibrium lies on a curved kink or jump of H_d")


def _has_smoother_bound(H: sp.Expr, point: States, kinks: int) -> bool:
    """Replace a term |s|^a, in which H increases, by something that is less near s = 0.

    That is K s^(2n) with 2n > a. For a = 1, a term θ s with |θ| < 1 takes up the slope across.
    """
    H = H.replace(
        lambda e: isinstance(e, sp.Max | sp.Min) and len(e.args) == 2,
        lambda e: (
            (sum(e.args) + (1 if e.func is sp.Max else -1) * sp.Abs(e.args[0] - e.args[1])) / 2
        ),
    )
    space, t = Space(list(point)), sp.Dummy("t")
    for term in (*sp.ordered(H.atoms(sp.Pow)), *sp.ordered(H.atoms(sp.Abs))):
        base, a = term.as_base_exp()
        if not (isinstance(base, sp.Abs) and a.is_Rational and a > 0):
            continue
        s, named = base.args[0], H.xreplace({term: t})
        weight, here = space.diff(named, t), {**point, t: sp.S.Zero}
        if s.has(*KINKS) or named.has(*JUMPS) or weight.has(*JUMPS):
            continue
        if (
            sign_of(s.xreplace(point)) == 0
            and is_regular(sp.Tuple(s, named, weight), here)
            and sign_of(weight.xreplace(here)) == 1
        ):
            bound = _STEEP * s ** (2 * (a // 2 + 1))
            normal = space.gradient(s).xreplace(point)
            if a == 1 and sign_of(normal.dot(normal)):
                across = space.gradient(named).xreplace(here).dot(normal) / normal.dot(normal)
                theta = -across / weight.xreplace(here)
                bound += theta * s if sign_of(1 - theta**2) == 1 else 0
            return examine(named.xreplace({t: bound}), point, kinks + 1).verdict == "proved"
    return False
