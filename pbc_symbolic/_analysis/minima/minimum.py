"""Does the desired energy have a strict minimum at the equilibrium?"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ..._algebra.domain.balls import is_nonzero, precision, to_float
from ..._algebra.domain.calculus import restrictions
from ..._algebra.domain.space import Space
from ..._algebra.signs.sign import nonnegative
from ..._budget import attempt, time_left
from ..._verdict import Verdict
from .conditions import minimum_conditions
from .rounding import LEAST_DIGITS, exact_neighbours, nearby_minimum, tolerance
from .stationary import Finding, States, examine, sign_of

_ALMOST = 1 - sp.Rational(1, 10**20)  # a whole unit of the last place is no rounding


@dataclass(frozen=True)
class Minimum:
    """The verdict; and, if short, the conditions on the parameters and the point in them."""

    verdict: Verdict
    conditions: tuple[sp.Rel, ...] | None = None
    point: tuple[sp.Expr, ...] | None = None


def strict_minimum(
    space: Space,
    H_d: sp.Expr,
    point: Sequence[Any] | Mapping[sp.Symbol, Any],
    gains: Collection[sp.Symbol] = (),
) -> Minimum:
    """Decide whether a point is a strict local minimum, for the given values."""
    values = [point[x] for x in space.states] if isinstance(point, Mapping) else point
    given = dict(zip(space.states, map(sp.S, values), strict=True))
    exact = {x: space.at_values(value) for x, value in given.items()}
    verdict, _ = locate_minimum(space, space.at_values(H_d), exact)
    if verdict and H_d.free_symbols & space.values.keys():
        try:
            found = attempt(
                min(4, time_left() / 2), lambda: minimum_conditions(space, H_d, given, gains)
            )
        except ZeroDivisionError:
            found = None
        if found is not None:
            return Minimum(verdict, found[1], found[0])
    return Minimum(verdict)


def locate_minimum(space: Space, H: sp.Expr, point: States) -> tuple[Verdict, States]:
    """Return the verdict and the point it is about: the given one, or the one that it rounds."""
    verdict, point = _decide(space, H, point)
    for radicand in restrictions(H)[0] if verdict and not H.has(sp.Piecewise) else ():
        if sign_of(radicand.xreplace(point)) == 0 and not nonnegative(space, radicand):
            reason = f"H_d may have no real value beside the equilibrium, where {radicand} < 0"
            return Verdict("undecided", reason), point
    return verdict, point


def _decide(space: Space, H: sp.Expr, point: States) -> tuple[Verdict, States]:
    witness = space.point(point).witness()
    for x, (low, high) in space.domain.items():
        margins = (gap for gap in (point[x] - low, high - point[x]) if gap.is_finite)
        if any(sign_of(gap + tolerance(point[x])) == -1 for gap in margins):
            return Verdict("refuted", f"the equilibrium has {x} outside the domain", witness), point
    if not space.point({})(H.xreplace(point)).is_finite():
        return Verdict("undecided", "H_d has no real value at the equilibrium"), point
    finding = examine(H, point)
    if finding.verdict != "refuted":
        return Verdict(finding.verdict, finding.method), point
    method = finding.method
    if finding.sloped:
        for neighbour in exact_neighbours(point):
            if (other := examine(H, neighbour)).verdict == "proved":
                place = ", ".join(f"{x} = {e}" for x, e in neighbour.items() if e != point[x])
                return _rounded(place, other.method), neighbour
        if (true := attempt(time_left() / 2, lambda: nearby_minimum(H, point))) is not None:
            gaps = {x: abs(sp.N(true[x] - point[x], 70)) for x in point}
            place = ", ".join(f"{x} = {float(true[x]):.15g}" for x in point if gaps[x] > 1e-50)
            if any(map(tolerance, point.values())) and all(
                gaps[x] <= max(tolerance(point[x]) * _ALMOST, 1e-50) for x in point
            ):
                unmoved = {x: point[x] for x in point if gaps[x] <= 1e-50}
                return _rounded(place, "Krawczyk's interval test"), true | unmoved
            if place:
                method += f"; a strict minimum lies at {place}, which you may give exactly"
                method += f" or to {LEAST_DIGITS} digits or more"
    return _with_witness(space, H, point, finding, method), point


def _rounded(place: str, method: str) -> Verdict:
    return Verdict("proved", f"at {place}, of which the equilibrium is a rounding: {method}")


def _with_witness(
    space: Space, H: sp.Expr, point: States, finding: Finding, method: str
) -> Verdict:
    """Follow the curve to a state, in the domain if possible, at which H_d is no higher."""
    assert finding.curve is not None
    drop, outside = H - H.xreplace(point), None
    for exponent in (*range(1, 20), *range(20, 400, 10)):
        states = finding.curve(sp.Rational(1, 10**exponent))
        near = space.point(states)
        ball = (near if exponent < 20 else near.sharper())(drop)
        with precision():
            falls = is_nonzero(ball) and ball < 0
            level = finding.level and abs(ball) < 1e-40  # the curve may be a truncated series
        if falls or level:
            verdict = Verdict(
                "refuted", method, near.witness(), 0.0 if finding.level else to_float(ball)
            )
            if space.contains(states):
                return verdict
            outside = verdict if outside is None else outside
    if outside is None:
        return Verdict("undecided", f"{method}, but no lower state was found to confirm it")
    return outside
