"""Is an expression zero on the whole domain? A ball refutes it, and the normal form proves it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import combinations, product

import sympy as sp

from .._budget import TooLarge, attempt, time_left
from .._verdict import Verdict
from .domain.balls import Point, is_nonzero, to_float
from .domain.calculus import KINKS, switching_functions
from .domain.space import Space
from .normal_form.field import Field
from .normal_form.ring import Element
from .witness import across

_MOST_SWITCHES = 8


def is_zero(space: Space, e: sp.Expr) -> bool:
    """Tell whether an expression is proved to be zero, for the given parameter values."""
    e = sp.S(e)
    if e == 0:
        return True
    if any(is_nonzero(point(e)) for point in space.samples(2)):
        return False
    return _is_defined(space, e) and _proof(space, [e]) is not None


def zero_test(space: Space, expressions: Iterable[sp.Expr]) -> Verdict:
    """Decide whether all the expressions are zero, wherever on the domain they are defined."""
    pending = [e for e in map(sp.S, expressions) if e != 0]
    if not pending:
        return Verdict("proved", "the terms cancel")
    if (refuted := _refutation(space, pending, space.samples(8))) is not None:
        return refuted
    if not all(_is_defined(space, e) for e in pending):
        return Verdict("undecided", "the residual has no real value at any point that was tried")
    if method := _proof(space, pending):
        if any(e.has(*KINKS) for e in pending):
            method += ", on each side of the switching surfaces"
        return Verdict("proved", method)
    if (refuted := _refutation(space, pending, unusual_points(space, pending))) is not None:
        return refuted
    evidence = "the residual cannot be told from zero at any of 64 points"
    return Verdict("undecided", f"{evidence}, but its normal form is not zero")


def unusual_points(space: Space, expressions: Sequence[sp.Expr]) -> Iterator[Point]:
    """Yield points that ordinary samples miss: more digits, the edges, both sides of switches."""
    yield from (point.sharper() for point in space.samples(3))
    yield from space.samples(64)
    # A root or an inverse function may leave its branch just inside the domain.
    start = next(space.samples(1)).states
    for x in (x for x in space.states if any(e.has(x) for e in expressions)):
        for end in (end for end in space.domain[x] if end.is_finite):
            yield space.point({**start, x: space.at_values(end + (start[x] - end) / 10**12)})
    switches = dict.fromkeys(
        s for e in expressions for s in switching_functions(space.at_values(e))
    )
    yield from across(space, list(switches))


def _is_defined(space: Space, e: sp.Expr) -> bool:
    return any(point(e).is_finite() for point in space.samples(64))


def _refutation(
    space: Space, expressions: Sequence[sp.Expr], points: Iterable[Point]
) -> Verdict | None:
    """Return the point with the largest residual, which is the easiest to confirm."""
    found = [
        (to_float(ball), point)
        for point in points
        for e in expressions
        if is_nonzero(ball := point(e)) and space.contains(point.states)
    ]
    if not found:
        return None
    residual, point = max(found, key=lambda pair: abs(pair[0]) if abs(pair[0]) < 1e100 else 0)
    method = "the residual is not zero, by interval arithmetic"
    return Verdict("refuted", method, point.witness(), residual)


def _proof(space: Space, expressions: Sequence[sp.Expr]) -> str | None:
    """Return how the expressions were proved zero, as generally in the parameters as can be."""
    for values in (space.definitions, {}) if space.definitions else ({},):
        general = [e.xreplace(values) for e in expressions]
        if attempt(min(10, time_left() / 2), partial(_cancel, space, general)):
            return "exact normal form, symbolic in the parameters"
    if _cancel(space, [space.at_values(e) for e in expressions]):
        return "exact normal form, for the given parameter values"
    return None


def _cancel(space: Space, expressions: Sequence[sp.Expr]) -> bool:
    try:
        field = Field(space, expressions)
        return all(_zero_in_every_region(field, field(e)) for e in expressions)
    except (ZeroDivisionError, TooLarge):
        return False


def _zero_in_every_region(field: Field, element: Element) -> bool:
    """Check each choice of sides of the switches, except those that cannot occur together."""
    switches = field.switches(element)
    if not element or not 1 < len(switches) <= _MOST_SWITCHES:
        return not element
    arguments = [field.space.at_values(field.generators[k].expr.args[0]) for k in switches]
    for sides in product((1, -1), repeat=len(switches)):
        values = {field.slot(k): side for k, side in zip(switches, sides, strict=True)}
        if not element.numerator.subs(values).is_zero():
            positive = [side * a for side, a in zip(sides, arguments, strict=True)]
            if not any(_exclusive(field.space, a, b) for a, b in combinations(positive, 2)):
                return False
    return True


def _exclusive(space: Space, a: sp.Expr, b: sp.Expr) -> bool:
    """Tell whether a > 0 and b > 0 contradict each other, as some a + λ b is never positive."""
    first, second = a.as_coefficients_dict(), b.as_coefficients_dict()
    ratios = {-first[term] / second[term] for term in first.keys() & second.keys() if second[term]}
    return any(ratio > 0 and space.box.span(sp.expand(a + ratio * b)).high <= 0 for ratio in ratios)
