"""An equilibrium that was written in rounded decimals, and the points that it may stand for.

These are only candidates. Each is an exact point, and is examined like one that the user gave.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import combinations, islice, product

import sympy as sp

from ..._algebra.domain.balls import Point, evident_rank, precision
from ..._algebra.domain.calculus import KINKS, on_side, switching_functions
from ..._algebra.domain.space import Space
from ..._algebra.normal_form.field import Field
from ..._budget import TooLarge
from .constants import root_near, sign_of
from .finding import States

#: A decimal with fewer significant digits is taken to be meant exactly.
LEAST_DIGITS = 6
_MOST_GUESSES = 8
_MOST_SYSTEMS = 16
_MOST_CHOICES = 500  # of equations, among which those systems are sought


def tolerance(value: sp.Expr) -> sp.Rational:
    """Return a unit of the last place of a long decimal, and zero for any other number."""
    if not value.is_Rational or 10**400 % value.q:
        return sp.S.Zero
    places = next(k for k in range(401) if 10**k % value.q == 0)
    if not places or abs(value) * 10**places < 10 ** (LEAST_DIGITS - 1):
        return sp.S.Zero
    return max(sp.Rational(1, 10**places), abs(value) / 10**15)


def rounding_box(point: States) -> Space:
    """Return the space of the rounded coordinates, each within its tolerance."""
    ranges = {x: (v - tolerance(v), v + tolerance(v)) for x, v in point.items() if tolerance(v)}
    return Space(list(ranges), ranges)


def candidates(H: sp.Expr, point: States) -> Iterator[States]:
    """Yield points that round to this one, and at which H may have a minimum."""
    box = rounding_box(point)
    if not box.states:
        return
    yield from _plain_neighbours(point)
    start = {x: point[x] for x in box.states}
    H = H.xreplace({x: value for x, value in point.items() if x not in start})
    for equations in islice(_systems(box, H), _MOST_SYSTEMS):
        root = root_near(equations, start)
        if root is not None and all(
            sign_of(root[x] - low) == sign_of(high - root[x]) == 1
            for x, (low, high) in box.domain.items()
        ):
            yield {**point, **root}


def _plain_neighbours(point: States) -> Iterator[States]:
    """Yield points of simple fractions, roots, logarithms and multiples of π."""

    def fraction(x: float, most: int) -> sp.Rational:
        return sp.Rational(Fraction(x).limit_denominator(most))

    options = []
    for value in point.values():
        simple = []
        if tolerance(value) and abs(x := float(value)) < 1e6:
            simple = [
                fraction(x / math.pi, 24) * sp.pi,
                fraction(x, 1000),
                sp.sign(value) * sp.sqrt(fraction(x * x, 100)),
            ]
            simple += (
                [sp.sign(value) * sp.log(fraction(math.exp(abs(x)), 10))] if abs(x) < 5 else []
            )
        options.append([*(e for e in simple if abs(e - value) < tolerance(value)), value])
    for values in islice(product(*options), _MOST_GUESSES):
        if (neighbour := dict(zip(point, values, strict=True))) != point:
            yield neighbour


def _systems(box: Space, H: sp.Expr) -> Iterator[Sequence[sp.Expr]]:
    """Yield equations, one for each coordinate, whose Jacobian is regular on the box."""
    yield list(box.gradient(H))  # all that a smooth minimum with a regular Hessian needs
    everywhere = _whole(box)
    rows = {
        f: dict(enumerate(map(everywhere, box.gradient(f))))
        for f in dict.fromkeys(_equations(box, H))
        if box.varies(f) and not f.has(*KINKS) and not box.box.never_zero(f)
    }
    usable = [f for f, row in rows.items() if evident_rank([row])]

    def completed(chosen: list[sp.Expr], rest: list[sp.Expr]) -> Iterator[list[sp.Expr]]:
        yield chosen
        for k, f in enumerate(rest if len(chosen) < len(box.states) else ()):
            if evident_rank(rows[e] for e in (*chosen, f)) > len(chosen):
                yield from completed([*chosen, f], rest[k + 1 :])

    choices = islice(completed([], usable), _MOST_CHOICES)
    yield from (chosen for chosen in choices if len(chosen) == len(box.states))


def _equations(box: Space, H: sp.Expr) -> Iterator[sp.Expr]:
    """Yield what may have a simple zero at a minimum that is flat or lies on a kink."""
    switches = [s for s in switching_functions(H) if not box.box.never_zero(s)]
    yield from switches
    yield from (power.base for power in sp.ordered(H.atoms(sp.Pow)))
    for side in (0, 1, -1) if switches else (0,):
        piece = piece_on(box, H)
        for switch in switches:
            piece = on_side(piece, switch, side)
        gradient = box.gradient(piece)
        yield from gradient
        for normal in map(box.gradient, switches):  # the slopes along the kink
            for i, j in combinations(range(len(gradient)), 2):
                yield gradient[i] * normal[j] - gradient[j] * normal[i]
        for slope in gradient:
            with contextlib.suppress(TooLarge, ZeroDivisionError):
                field = Field(box, [slope])
                yield from (field.expand(f) for f, _ in field.factors(field(slope).numerator)[1])
    yield from sp.ordered(H.atoms(sp.Add))


def piece_on(box: Space, H: sp.Expr) -> sp.Expr:
    """Return H without the switches that keep to one side on a box."""
    for switch in switching_functions(H):
        side = box.box.sign(switch) if box.box.never_zero(switch) else None
        if side and (piece := on_side(H, switch, side)) != H:
            return piece_on(box, piece)
    return H


def _whole(box: Space) -> Point:
    """Return the box as one point, of wide balls."""
    point = box.point({})
    with precision():
        for x, (low, high) in box.domain.items():
            point.assume(x, point(low).union(point(high)))
    return point
