"""The exact linearisation of x' = f + g u at an equilibrium, or along a set of them.

Theorem. A function that near a point always equals one of finitely many smooth formulas is
differentiable there if they all have the same value and the same derivative at that point.

Premises. The point is an equilibrium exactly: by a normal form, or as the one zero in a ball
(`root_near`). No formula has a pole, a branch cut or the end of a root there (`_is_smooth`).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice

import sympy as sp

from .._algebra.domain.balls import evident_rank
from .._algebra.domain.calculus import (
    KINKS,
    branch_cuts,
    on_side,
    restrictions,
    switching_functions,
)
from .._algebra.domain.space import Space
from .._algebra.signs.sign import has_no_zero, nonnegative
from .._algebra.zero import is_zero
from .._model.system import System
from .minima.constants import root_near, sign_of, value_at
from .minima.rounding import tolerance
from .structure import annihilator, input_for, product

States = Mapping[sp.Symbol, sp.Expr]

_MOST_FORMULAS = 81  # the three sides of each of four switches
_SOLVER_ERROR = sp.Rational(1, 10**9)  # relative, of a target that was found in floating point


def held_equilibrium(
    space: Space, f: sp.ImmutableMatrix, g: sp.ImmutableMatrix, given: States
) -> tuple[States, sp.ImmutableMatrix] | None:
    """Return the equilibrium that a point is or rounds to, and the least input that holds it."""
    rounded = sorted((x for x in given if tolerance(given[x])), key=lambda x: _digits(given[x]))
    for free in dict.fromkeys([(), tuple(reversed(rounded))]):
        fixed = {x: value for x, value in given.items() if x not in free}
        f_there, g_there = (M.applyfunc(partial(value_at, point=fixed)) for M in (f, g))
        if sp.Tuple(f_there, g_there).has(sp.nan, sp.zoo):
            continue
        g_perp = annihilator(space, g_there)
        equations = [e for e in product(g_perp, f_there) if not is_zero(space, e)]
        states = _solved_near(space, equations, free, given)
        # With these ranks g⊥ is the annihilator at this very point.
        if states and _rank(space, g, states) + _rank(space, g_perp, states) == len(given):
            return states, input_for(space, g_there, -f_there).xreplace(states)
    return None


def jacobian_at(
    space: Space, system: System, field: sp.ImmutableMatrix, at: States
) -> sp.ImmutableMatrix | None:
    """Return ∂field/∂x, where ``at`` gives inputs and states, or None if it may not exist."""

    def with_slopes(v: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix([[*(space.diff(e, x) for x in system.states), e] for e in v])

    found = continuous_at(space, field, at, with_slopes)
    return None if found is None else found[:, :-1]


def continuous_at(
    space: Space,
    M: sp.ImmutableMatrix,
    at: States,
    derived: Callable[[sp.ImmutableMatrix], sp.ImmutableMatrix] = lambda M: M,
) -> sp.ImmutableMatrix | None:
    """Return a matrix at some states, or what is derived from it, if all its formulas agree."""
    formulas = list(islice(_formulas(space, M, at), _MOST_FORMULAS + 1))
    if len(formulas) > _MOST_FORMULAS or not all(_is_smooth(space, e, at) for e in formulas):
        return None
    first, *others = (derived(formula).xreplace(at) for formula in formulas)
    return first if all(is_zero(space, e) for other in others for e in other - first) else None


def strict_sign(space: Space, e: sp.Expr) -> int | None:
    """Return 1, 0 or −1 if an expression is proved to have that sign on the whole domain."""
    if e.has(sp.nan, sp.zoo):
        return None
    if not space.varies(e):
        return sign_of(e)
    if is_zero(space, e):
        return 0
    signs = (1, -1) if has_no_zero(space, e) else ()
    return next((sign for sign in signs if nonnegative(space, sign * e)), None)


def _solved_near(
    space: Space, equations: list[sp.Expr], free: Sequence[sp.Symbol], given: States
) -> States | None:
    """Return a zero that rounds to a point. It moves the first of ``free`` that determine one."""
    if not equations:
        return given
    unknowns: list[sp.Symbol] = []
    for x in free:
        slopes = sp.Matrix([[space.diff(e, y) for e in equations] for y in (*unknowns, x)])
        unknowns += [x] if _rank(space, slopes, given) > len(unknowns) else []
    if len(unknowns) < len(equations):
        return None
    others = {x: value for x, value in given.items() if x not in unknowns}
    root = root_near([e.xreplace(others) for e in equations], {x: given[x] for x in unknowns})
    if root is None or not all(_rounds_to(root[x], given[x]) for x in root):
        return None
    return {x: root.get(x, value) for x, value in given.items()}


def _rank(space: Space, M: sp.MatrixBase, states: States) -> int:
    point = space.point(states)
    return evident_rank(dict(enumerate(map(point, row))) for row in M.tolist())


def _digits(rounded: sp.Expr) -> sp.Expr:
    return abs(rounded) / tolerance(rounded)


def _rounds_to(exact: sp.Expr, given: sp.Expr) -> bool:
    slack = max(tolerance(given), _SOLVER_ERROR * abs(given))
    return sign_of(exact - given + slack) == sign_of(given + slack - exact) == 1


def _formulas(space: Space, v: sp.ImmutableMatrix, at: States) -> Iterator[sp.ImmutableMatrix]:
    """Yield each formula that a matrix may take near the states ``at``."""
    for switch in switching_functions(v)[:1]:
        sign = strict_sign(space, switch.xreplace(at))
        pieces = [on_side(v, switch, side) for side in ((sign,) if sign else (1, 0, -1))]
        if v not in pieces and _is_smooth(space, switch, at):
            for piece in dict.fromkeys(pieces):
                yield from _formulas(space, piece, at)
            return
    yield v


def _is_smooth(space: Space, e: sp.Basic, at: States) -> bool:
    if e.has(*(kind for kind in KINKS if kind is not sp.atan2), sp.nan, sp.zoo):
        return False
    radicands, divisors = restrictions(e)
    return all(strict_sign(space, r.xreplace(at)) == 1 for r in radicands) and all(
        strict_sign(space, d.xreplace(at)) for d in (*divisors, *branch_cuts(e))
    )
