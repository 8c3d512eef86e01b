"""For which parameter values does the minimum persist?

Theorem (Sylvester). The Hessian is positive definite where the pivots of its elimination are.

Premises. The point is stationary for all parameters, and is the given one at their values
(`_in_parameters`). Every radicand there stays positive, and no divisor vanishes.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import islice, product

import sympy as sp

from ..._algebra.domain.balls import is_nonzero
from ..._algebra.domain.calculus import KINKS, restrictions
from ..._algebra.domain.space import Space
from ..._algebra.normal_form.field import Field
from ..._algebra.normal_form.ring import Polynomial
from ..._algebra.normal_form.tidy import compact, length, tidy
from .constants import sign_of
from .finding import States

_LONGEST = 45
_MOST_GUESSES = 300


def minimum_conditions(
    space: Space, H: sp.Expr, point: States, gains: Collection[sp.Symbol] = ()
) -> tuple[tuple[sp.Expr, ...], tuple[sp.Rel, ...]] | None:
    """Return the equilibrium in the parameters, and when the Hessian there is positive definite.

    Each parameter keeps its sign. Return None if the conditions are long, or not found.
    """
    H = H.xreplace(space.definitions)
    point = {x: value.xreplace(space.definitions) for x, value in point.items()}
    if H.has(*KINKS) or (general := _in_parameters(space, H, point)) is None:
        return None
    hessian = space.hessian(H).xreplace(general)
    field = Field(space, hessian.values())
    rows = {i: dict(enumerate(map(field, row))) for i, row in enumerate(hessian.tolist())}
    settled: list[sp.Expr] = []
    conditions = []

    def unsigned(polynomial: Polynomial) -> Iterator[tuple[sp.Expr, int]]:
        """Yield the factors whose sign is still open, each written so that it is positive now."""
        for factor, power in field.factors(polynomial)[1]:
            e = field.expand(factor)
            e *= sign_of(space.at_values(e)) or 1
            if e not in settled and not space.signed(e).is_positive:
                yield e, power

    # Roots must stay real, and were simplified with the signs that their factors have now.
    radicands, divisors = restrictions(sp.Tuple(H, *general.values()))
    for under_root in radicands:
        if not sign_of(space.at_values(radicand := under_root.xreplace(general))):
            return None  # whether H_d is smooth there may turn on an exponent
        for polynomial in (field(radicand).numerator, field(radicand).denominator):
            settled += [e for e, _ in unsigned(polynomial)]
    if any(sign_of(space.at_values(e)) != 1 for e in settled):
        return None
    conditions += [_inequality(space, e, gains) for e in settled]
    # What is only squared or divided by may change its sign, but not vanish.
    squares = [e for d in divisors for e, _ in unsigned(field(d.xreplace(general)).numerator)]
    while rows:
        i = min(rows, key=lambda i: rows[i][i].size)
        pivot = rows.pop(i)
        if sign_of(space.at_values(pivot[i].expr())) != 1:
            return None
        factors = [*unsigned(pivot[i].numerator), *unsigned(pivot[i].denominator)]
        open_factors = [e for e, power in factors if power % 2]
        squares += [e for e, power in factors if not power % 2]
        if len(open_factors) == 1:
            settled += open_factors
            conditions.append(_inequality(space, open_factors[0], gains))
        elif open_factors:
            conditions.append(
                sp.Gt(sp.Mul(*(compact(field, field(e)) for e in open_factors)), 0, evaluate=False)
            )
        for row in rows.values():
            if ratio := row[i] / pivot[i]:
                row |= {j: row[j] - ratio * pivot[j] for j in rows}
    conditions += [sp.Gt(e**2, 0, evaluate=False) for e in squares if e not in settled]
    if any(length(condition) > _LONGEST for condition in conditions):
        return None
    return tuple(general.values()), tuple(dict.fromkeys(conditions))


def _inequality(space: Space, e: sp.Expr, gains: Collection[sp.Symbol]) -> sp.Rel:
    """Write e > 0 as a bound on one parameter, a gain if possible."""
    bounds = []
    for k in sp.ordered(e.free_symbols):
        slope = space.diff(e, k)
        signed = space.signed(slope)
        if not slope.has(k) and (signed.is_positive or signed.is_negative):
            relation = sp.Gt if signed.is_positive else sp.Lt
            bounds.append(relation(k, tidy(space, k - e / slope), evaluate=False))
    plain = sp.Gt(tidy(space, e), 0, evaluate=False)
    return min(bounds, key=lambda bound: (bound.lhs not in gains, length(bound)), default=plain)


def _in_parameters(space: Space, H: sp.Expr, point: States) -> States | None:
    """Find formulas for an equilibrium given in numbers, so that it is one for all parameters."""
    gradient = space.gradient(H)
    numbers = {x: space.at_values(value) for x, value in point.items()}
    here = space.point(numbers)
    # A formula is likely to show where a part of H_d or of its gradient is 0 or 1.
    bases = [p.base for p in sp.ordered(H.atoms(sp.Pow)) if not p.base.is_Symbol]
    parts = [*bases, *sp.ordered(H.atoms(sp.Add)), *(base - 1 for base in bases), *gradient]
    parts = [part for part in parts if length(part) < 80 and here(part).contains(0)]
    options = []
    for x, value in point.items():
        roots = [
            -part.xreplace({x: sp.S.Zero}) / slope
            for part in parts
            if not (slope := space.diff(part, x)).has(x) and is_nonzero(here(slope))
        ]
        formulas = [value] if value.free_symbols or value == 0 else []
        formulas += [root for root in roots if not space.varies(root)]
        formulas += [k for k in sp.ordered(H.free_symbols) if space.values.get(k) == numbers[x]]
        options.append(list(dict.fromkeys([*formulas, *roots, value]))[:12])
    elsewhere = space.moved().point({})
    for guess in _resolved(space, options):
        slopes = gradient.xreplace(guess)
        if all((ball := elsewhere(e)).is_finite() and not is_nonzero(ball) for e in slopes) and all(
            sign_of(space.at_values(guess[x]) - numbers[x]) == 0 for x in guess
        ):
            field = Field(space, slopes.values())
            if not any(map(field, slopes.values())):
                return {x: tidy(space, value) for x, value in guess.items()}
    return None


def _resolved(space: Space, options: list[list[sp.Expr]]) -> Iterator[States]:
    choices = islice(product(*(range(len(formulas)) for formulas in options)), 100 * _MOST_GUESSES)
    for choice in sorted(choices, key=sum)[:_MOST_GUESSES]:
        guess = {
            x: formulas[k] for x, formulas, k in zip(space.states, options, choice, strict=True)
        }
        for _ in guess:
            known = {x: e for x, e in guess.items() if not space.varies(e)}
            if len(known) == len(guess):
                yield guess
                break
            guess = {x: e.xreplace(known) for x, e in guess.items()}
