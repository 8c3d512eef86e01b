"""Does the desired energy have a strict minimum at the equilibrium?

A proof is about one exact point: the given one, or one that rounds to it. `examine` shows that it
is a strict minimum, and `_doubt` that it lies in the domain and the energy is real around it. A
refutation covers every point that rounds to the given one (`has_no_minimum_near`).
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from ..._algebra.domain.balls import Root, is_nonzero, precision, to_float
from ..._algebra.domain.bounds import exact_ends
from ..._algebra.domain.calculus import JUMPS, radicands_in_use
from ..._algebra.domain.space import Space
from ..._algebra.signs.sign import nonnegative
from ..._budget import attempt, time_left
from ..._verdict import Verdict
from .conditions import minimum_conditions
from .constants import root_near, sign_of
from .exclusion import has_no_minimum_near
from .finding import Finding, States
from .rounding import LEAST_DIGITS, candidates, tolerance
from .stationary import examine

_NEARBY = sp.Rational(1, 10**12)  # the energy must be real this far around; any distance will do
_DIGITS = 60  # of a coordinate that has no closed form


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
    for x, gap in _margins(space, point):
        if sign_of(gap + tolerance(point[x])) == -1:
            reason = f"the equilibrium has {x} outside the domain"
            return Verdict("refuted", reason, space.point(point).witness()), point
    finding, found = examine(H, point), point
    rounded = any(map(tolerance, point.values()))
    if finding.verdict != "proved" and rounded:
        finding, found = attempt(time_left() / 2, lambda: _unrounded(H, point)) or (finding, point)
    if finding.verdict == "proved":
        doubt = _doubt(space, H, found)
        verdict = Verdict("undecided", doubt) if doubt else Verdict("proved", finding.method)
        return verdict, {x: _in_numbers(value) for x, value in found.items()}
    if finding.verdict == "undecided":
        return Verdict("undecided", finding.method), point
    hint = attempt(time_left() / 2, lambda: _hint(H, point), "") if finding.sloped else ""
    if rounded and not attempt(time_left() / 2, lambda: has_no_minimum_near(H, point)):
        reason = (
            f"as the equilibrium is written, {finding.method}, but it may be the rounding of a "
            "minimum; give it exactly"
        )
        return Verdict("undecided", reason), point
    return _with_witness(space, H, point, finding, finding.method + hint), point


def _margins(space: Space, point: States) -> list[tuple[sp.Symbol, sp.Expr]]:
    """Return how far each coordinate is inside each finite end of its range."""
    return [
        (x, side * (point[x] - space.at_values(end)))
        for x, ends in space.domain.items()
        for side, end in zip((1, -1), ends, strict=True)
        if not end.is_infinite
    ]


def _doubt(space: Space, H: sp.Expr, point: States) -> str | None:
    """Return why a minimum of the formula may be none of the energy on the domain."""
    for x, gap in _margins(space, point):
        if sign_of(gap) not in (0, 1):
            return f"the minimum has {_place({x: point[x]})}, which is not within the domain"
    ranges = {}
    for x, (low, high) in space.domain.items():
        first, last = exact_ends(space.box.span(point[x]))
        ranges[x] = sp.Max(low, first - _NEARBY), sp.Min(high, last + _NEARBY)
    for radicand in radicands_in_use(H):
        positive = not radicand.has(*JUMPS) and sign_of(radicand.xreplace(point)) == 1
        if not positive and not nonnegative(space.within(ranges), radicand):
            return f"H_d may have no real value beside the equilibrium, where {radicand} < 0"
    return None


def _unrounded(H: sp.Expr, point: States) -> tuple[Finding, States] | None:
    """Return a strict minimum of which the point is a rounding."""
    for candidate in candidates(H, point):
        if (finding := examine(H, candidate)).verdict == "proved":
            moved = {x: value for x, value in candidate.items() if value != point[x]}
            method = f"at {_place(moved)}, of which the equilibrium is a rounding: {finding.method}"
            if any(value.has(Root) for value in moved.values()):
                method += "; Krawczyk's interval test encloses that point"
            return Finding("proved", method), candidate
    return None


def _hint(H: sp.Expr, point: States) -> str:
    """Name the minimum to which Newton's method leads, if there is one."""
    root = root_near(list(Space(list(point)).gradient(H)), point)
    if root is None or examine(H, root).verdict != "proved":
        return ""
    here = Space([]).point({})
    moved = {x: value for x, value in root.items() if is_nonzero(here(value - point[x]))}
    return (
        f"; a strict minimum lies at {_place(moved)}, which you may give exactly or to "
        f"{LEAST_DIGITS} digits or more"
    )


def _place(states: States) -> str:
    shown = {x: f"{float(_in_numbers(e)):.15g}" if e.has(Root) else e for x, e in states.items()}
    return ", ".join(f"{x} = {value}" for x, value in shown.items())


def _in_numbers(value: sp.Expr) -> sp.Expr:
    """Return a decimal for a root that has no closed form."""
    if not isinstance(value, Root):
        return value
    return (
        sp.Rational(value.ball.mid().str(_DIGITS, radius=False))
        if is_nonzero(value.ball)
        else sp.S.Zero
    )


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
