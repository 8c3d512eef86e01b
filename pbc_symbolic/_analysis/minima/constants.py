"""Exact signs of constants, among them roots of equations that have no closed form.

Theorem (Krawczyk). If f is smooth on a box X with centre c, and c − Y f(c) + (I − Y f′(X))(X − c)
lies inside X for some matrix Y, then f has exactly one zero in X. At that zero, every member of the
ideal that the f_i generate vanishes too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import sympy as sp
from flint import arb, arb_mat
from sympy.polys.groebnertools import groebner

from ..._algebra.domain.balls import Point, Root, is_nonzero, precision
from ..._algebra.domain.calculus import branch_cuts, on_side, restrictions, switching_functions
from ..._algebra.domain.space import Space
from ..._algebra.normal_form.field import Field
from ..._algebra.normal_form.ring import Element, Polynomial, rational
from ..._algebra.zero import is_zero
from ..._budget import attempt, time_left
from .finding import States

_NEWTON_STEPS = 12
_ROOT_BITS = 200  # of the enclosure, which leaves a third of the working precision to spare
_IDEAL_SECONDS = 5


def sign_of(e: sp.Expr) -> int | None:
    """Return the exact sign of a constant, or None if it has none or cannot be told."""
    space = Space([])
    point = space.point({})
    if is_nonzero(ball := point(e)):
        return 1 if ball > 0 else -1
    equations = list(dict.fromkeys(f for root in sp.ordered(e.atoms(Root)) for f in root.equations))
    if equations and ball.is_finite():
        seconds = min(_IDEAL_SECONDS, time_left() / 2)
        if e in equations or attempt(seconds, lambda: _follows(space, e, equations)):
            return 0
    if is_zero(space, e):
        return 0
    return (1 if ball > 0 else -1) if is_nonzero(ball := point.sharper()(e)) else None


def value_at(e: sp.Expr, point: States) -> sp.Expr:
    """Return the value at a point. sympy alone cannot tell the branch in which a root lies."""
    for switch in switching_functions(e) if e.has(sp.Piecewise) else ():
        side = sign_of(switch.xreplace(point))
        if side is not None and (piece := on_side(e, switch, side)) != e:
            return value_at(piece, point)
    return e.xreplace(point)


def zero_if_vanishing(element: Element) -> Element:
    """Return a constant, as zero if the equations of its roots make it so. Else series swell."""
    if any(element.ring.generators[k].expr.has(Root) for k in element.used):
        evident = is_nonzero(element.at(Space([]).point({})))
        if not evident and sign_of(element.expr()) == 0:
            return element.ring.zero
    return element


def is_regular(e: sp.Basic, point: States) -> bool:
    """Tell whether a point is proved to lie on no pole and no branch cut of an expression."""
    return all(sign_of(f.xreplace(point)) for f in (*restrictions(e)[1], *branch_cuts(e)))


def root_near(equations: Sequence[sp.Expr], start: States) -> States | None:
    """Return a zero of as many equations as unknowns, if Newton's method leads to a simple one."""
    if (balls := _enclosure(equations, start)) is None:
        return None
    space, exact = Space(list(start)), dict[sp.Symbol, sp.Expr]()
    for f in (*equations, *equations):  # one value may leave another equation linear
        if len(unknowns := (f := f.xreplace(exact)).free_symbols) == 1:
            slope = space.diff(f, x := unknowns.pop())
            if not slope.free_symbols and sign_of(slope):
                exact[x] = sp.expand_mul(-f.xreplace({x: sp.S.Zero}) / slope)
    roots = {x: Root.within(ball) for x, ball in zip(start, balls, strict=True) if x not in exact}
    for root in roots.values():
        root.equations = tuple(f.xreplace(exact | roots) for f in equations)
    return {x: (exact | roots)[x] for x in start}


def _enclosure(equations: Sequence[sp.Expr], start: States) -> list[arb] | None:
    space, n, system = Space(list(start)), len(start), sp.ImmutableMatrix(equations)
    jacobian = sp.ImmutableMatrix([list(space.gradient(f)) for f in equations])

    def at(x: arb_mat) -> Point:
        point = space.point({})
        for symbol, ball in zip(start, x.entries(), strict=True):
            point.assume(symbol, ball)
        return point

    def values(matrix: sp.MatrixBase, x: arb_mat) -> arb_mat:
        return arb_mat(matrix.rows, matrix.cols, list(map(at(x), matrix)))

    with precision():
        x = arb_mat(n, 1, [space.point({})(value) for value in start.values()]).mid()
        try:
            for _ in range(_NEWTON_STEPS):
                inverse = values(jacobian, x).mid().inv().mid()
                x = (x - inverse * values(system, x)).mid()
        except ZeroDivisionError:
            return None
        size = max(abs(e) for e in x.entries()).max(arb(2) ** (-_ROOT_BITS // 2))
        radius = size * arb(2) ** -_ROOT_BITS
        offsets = arb_mat(n, 1, [arb(0, radius.upper())] * n)
        identity = arb_mat(n, n, [int(i == j) for i in range(n) for j in range(n)])
        contraction = identity - inverse * values(jacobian, x + offsets)
        image = contraction * offsets - inverse * values(system, x)
        if not all(abs(e) < radius / 2 for e in image.entries()):
            return None
        edges = (edge for f in equations for edge in (*switching_functions(f), *branch_cuts(f)))
        if not all(map(is_nonzero, map(at(x + offsets), edges))):
            return None
        return list((x + offsets).entries())


def _follows(space: Space, e: sp.Expr, equations: Sequence[sp.Expr]) -> bool:
    """Tell whether e is zero because the equations are, by a Gröbner basis."""
    point = space.point({})
    try:
        field = Field(space, [e, *equations])
    except ZeroDivisionError:
        return False
    if not all(point(generator.expr).is_finite() for generator in field.generators):
        return False
    if not is_nonzero(field.evaluate(field(e).denominator, point)):
        return False
    ring = sp.ring(f"g:{field.size}", sp.QQ, sp.grevlex)[0]

    def converted(p: Polynomial) -> sp.polys.rings.PolyElement:
        terms = field.current(p).terms()
        return ring({tuple(map(int, powers)): rational(c) for powers, c in terms})

    def vanishing_part(f: sp.Expr) -> sp.polys.rings.PolyElement:
        factors = (p for p, _ in field.factors(field(f).numerator)[1])
        kept = (converted(p) for p in factors if not is_nonzero(field.evaluate(p, point)))
        return math.prod(kept, start=ring.one)

    known = [vanishing_part(f) for f in equations if field(f)] + [*map(converted, field.relations)]
    target = converted(field(e).numerator)
    return bool(known) and (not target.rem(known) or not target.rem(groebner(known, ring)))
