"""Does the desired energy have a strict minimum at the equilibrium?"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from .._algebra.balls import is_nonzero, precision, to_float
from .._algebra.space import Space
from .._budget import attempt, time_left
from .._verdict import Verdict
from .conditions import minimum_conditions
from .rounding import LEAST_DIGITS, exact_neighbours, nearby_minimum, tolerance
from .stationary import Finding, States, examine, sign_of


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
    verdict = _decide(space, space.at_values(H_d), exact)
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


def _decide(space: Space, H: sp.Expr, point: States) -> Verdict:
    witness = space.point(point).witness()
    for x, (low, high) in space.domain.items():
        margins = (gap for gap in (point[x] - low, high - point[x]) if gap.is_finite)
        if any(sign_of(gap + tolerance(point[x])) == -1 for gap in margins):
            return Verdict("refuted", f"the equilibrium has {x} outside the domain", witness)
    if not space.point({})(H.xreplace(point)).is_finite():
        return Verdict("undecided", "H_d has no real value at the equilibrium")
    finding = examine(H, point)
    if finding.verdict != "refuted":
        return Verdict(finding.verdict, finding.method)
    method = finding.method
    if finding.sloped:
        for neighbour in exact_neighbours(point):
            if (other := examine(H, neighbour)).verdict == "proved":
                place = ", ".join(f"{x} = {e}" for x, e in neighbour.items() if e != point[x])
                return Verdict(
                    "proved", f"at {place}, of which the equilibrium is a rounding: {other.method}"
                )
        if (true := attempt(time_left() / 2, lambda: nearby_minimum(H, point))) is not None:
            gaps = {x: abs(sp.N(true[x] - point[x], 70)) for x in point}
            place = ", ".join(f"{x} = {float(true[x]):.15g}" for x in point if gaps[x] > 1e-50)
            if any(map(tolerance, point.values())) and all(
                gaps[x] <= tolerance(point[x]) + 1e-50 for x in point
            ):
                return Verdict(
                    "proved",
                    f"at {place}, of which the equilibrium is a rounding: Krawczyk's interval test",
                )
            if place:
                method += f"; a strict minimum lies at {place}, which you may give exactly"
                method += f" or to {LEAST_DIGITS} digits or more"
    return _with_witness(space, H, point, finding, method)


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
