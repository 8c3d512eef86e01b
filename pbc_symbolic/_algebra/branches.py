"""Cut a domain along the switches of an expression, into branches on which it has one formula.

The branches cover the domain. One is left out only if it is proved to be empty, or if it lies in a
switching surface that is proved to be thin and no surfaces were asked for.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby, islice
from typing import Any, NamedTuple

import sympy as sp

from .._budget import TooLarge, attempt
from .._verdict import Verdict
from .domain.analytic import is_analytic
from .domain.calculus import KINKS, on_side, restrictions, switching_functions
from .domain.space import Space
from .normal_form.tidy import length
from .regions import Region, where_positive
from .thin import has_thin_zeros
from .zero import is_zero, zero_test

_MOST_BRANCHES = 256  # eight independent switches, or five with their surfaces
_LONGEST_RADICAND = 60  # symbols, to be searched for square factors
_RELATIONS = {1: sp.Gt, 0: sp.Eq, -1: sp.Lt}


class Side(NamedTuple):
    """The sign of a switching function, and whether it can have another there."""

    switch: sp.Expr
    sign: int
    chosen: bool


@dataclass(frozen=True)
class Branch:
    """The states at which each switch has a given sign. ``thin`` marks a switching surface."""

    space: Space
    sides: tuple[Side, ...] = ()
    thin: bool = False

    @property
    def conditions(self) -> tuple[sp.Rel, ...]:
        """The relations that set it apart from the other branches."""
        return tuple(_relation(s.switch, _RELATIONS[s.sign]) for s in self.sides if s.chosen)

    @property
    def equations(self) -> tuple[sp.Expr, ...]:
        """Expressions that are all zero just on the branch and its border."""
        chosen = (side for side in self.sides if side.chosen)
        return tuple(sp.Max(0, -sign * switch) if sign else switch for switch, sign, _ in chosen)

    def piece(self, e: Any) -> Any:
        """Return the formula that an expression or a matrix has on this branch."""
        e = _with_open_switches(self.space, e)
        for switch, sign, _ in self.sides:
            e = _on(self.space, e, switch, sign)
        return e

    def __str__(self) -> str:
        words = (f"{c.lhs} {c.rel_op.replace('==', '=')} {c.rhs}" for c in self.conditions)
        return " and ".join(words)


def is_switched(space: Space, e: sp.Basic) -> bool:
    """Tell whether an expression or a matrix has switches, such as that of ``sqrt(x**2)``."""
    return bool(switching_functions(_with_open_switches(space, e)))


def branches(space: Space, e: sp.Basic, surfaces: bool = False) -> list[Branch]:
    """Return the branches of an expression or a matrix. Raise `TooLarge` if they are too many."""
    split = _split(Branch(space), _with_open_switches(space, e), surfaces)
    if len(found := list(islice(split, _MOST_BRANCHES + 1))) > _MOST_BRANCHES:
        raise TooLarge(f"the switches cut the domain into more than {_MOST_BRANCHES} branches")
    return found


def glued(parts: Sequence[Branch], pieces: Sequence[sp.MatrixBase]) -> sp.ImmutableMatrix:
    """Return the matrix that equals each piece on its branch. The branches keep their order."""

    def entry(values: list[tuple[tuple[Side, ...], sp.Expr]]) -> sp.Expr:
        if len({value for _, value in values}) == 1:
            return values[0][1]
        switch = values[0][0][0].switch
        on = {
            sign: entry([(sides[1:], value) for sides, value in group])
            for sign, group in groupby(values, key=lambda pair: pair[0][0].sign)
        }
        if len(on) == 3 and on[0] == on[1]:
            return sp.Piecewise((on[1], _relation(switch, sp.Ge)), (on[-1], True))
        *first, last = sorted(on, key=(1, 0, -1).index)
        cases = [(on[s], _relation(switch, _RELATIONS[s])) for s in first if on[s] != on[last]]
        return sp.Piecewise(*cases, (on[last], True))

    pairs = list(zip(parts, pieces, strict=True))
    return sp.ImmutableMatrix(
        *pieces[0].shape, lambda i, j: entry([(part.sides, M[i, j]) for part, M in pairs])
    )


def zero_on_branches(space: Space, expressions: Iterable[sp.Expr]) -> Verdict:
    """Decide whether all the expressions are zero, on each side of all their switches."""
    expressions = [e for e in map(sp.S, expressions) if e != 0]
    verdict = zero_test(space, expressions)
    together = sp.Tuple(*expressions)
    if verdict.verdict == "refuted" or not is_switched(space, together):
        return verdict
    # The normal form may cancel a divisor that is zero on one side of a switch, and it takes the
    # zeros of a switch for a thin set.
    plain = (s for s in switching_functions(together) if not s.has(*KINKS))
    divides = any(d.has(*KINKS) for d in restrictions(together)[1])
    if verdict and not divides and all(is_analytic(space, switch) for switch in plain):
        return verdict
    verdict = Verdict("proved", "exact normal form, on each side of the switching surfaces")
    for e in expressions:
        for branch in branches(space, e):
            found = on_branch(branch, zero_test(branch.space, [branch.piece(e)]))
            if found.verdict == "refuted":
                return found
            verdict = verdict if found else found
    return verdict


def on_branch(branch: Branch, verdict: Verdict) -> Verdict:
    """Withdraw a refutation of a branch's formula if its witness may lie off the branch."""
    if verdict.verdict == "refuted" and any(s.chosen and not s.sign for s in branch.sides):
        return Verdict("undecided", f"it may fail where {branch}")
    return verdict


def _split(branch: Branch, e: sp.Basic, surfaces: bool) -> Iterator[Branch]:
    space = branch.space
    switch = next((s for s in switching_functions(e) if on_side(e, s, 1) != e), None)
    if switch is None:
        yield branch
        return
    options = _options(branch, switch)
    for sign, (region, thin) in options.items():
        if surfaces or not thin:
            chosen = len(options) > 1 and (not sign or sum(not t for _, t in options.values()) > 1)
            sides = (*branch.sides, Side(switch, sign, chosen))
            part = replace(branch, space=region, sides=sides, thin=branch.thin or thin)
            yield from _split(part, _on(space, e, switch, sign), surfaces)


def _options(branch: Branch, switch: sp.Expr) -> dict[int, tuple[Space, bool]]:
    """Return each sign that a switch may have, with its space and whether it is a thin set."""
    space = branch.space
    for earlier, sign, _ in branch.sides:
        if switch in (earlier, -earlier):
            return {sign if switch == earlier else -sign: (space, False)}
    if (known := space.box.sign(switch)) and space.box.never_zero(switch):
        return {known: (space, False)}
    if is_zero(space, switch):
        return {0: (space, False)}
    regions = {sign: where_positive(space, sign * switch) for sign in (1, -1)}
    options = {sign: (region, False) for sign, region in regions.items() if region is not None}
    surface = _surface(space, space.at_values(switch))
    conditions = space.positive if isinstance(space, Region) else ()
    if space.box.never_zero(switch) or any(
        space.box.span(sp.expand_mul(c.xreplace(surface))).high <= 0 for c in conditions
    ):
        return dict(options)
    return {**options, 0: (space, attempt(2, lambda: has_thin_zeros(space, switch), False))}


def _surface(space: Space, switch: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """Return a substitution that holds where a switch is zero."""
    for x in space.states:
        slope = space.diff(switch, x)
        if switch.is_polynomial(x) and not slope.has(x) and space.box.never_zero(slope):
            return {x: -switch.xreplace({x: sp.S.Zero}) / slope}
    return {switch: sp.S.Zero, -switch: sp.S.Zero}


def _on(space: Space, e: Any, switch: sp.Expr, sign: int) -> Any:
    try:
        e = on_side(e, switch, sign)
        return _with_open_switches(space, e if sign else e.xreplace(_surface(space, switch)))
    except (TypeError, ValueError):  # sympy refuses to compare what has no value there
        return e.applyfunc(lambda _: sp.nan) if isinstance(e, sp.MatrixBase) else sp.nan


def _relation(switch: sp.Expr, kind: type[sp.Rel]) -> sp.Rel:
    """Return ``switch`` in relation to zero, as x < 1 rather than 1 − x > 0."""
    number, rest = switch.as_coeff_Add()
    relation = kind(rest, -number, evaluate=False)
    if rest.could_extract_minus_sign():
        return relation.reversed.func(-rest, number, evaluate=False)
    return relation


def _with_open_switches(space: Space, e: Any) -> Any:
    """Write the root of a square as an absolute value."""
    roots = [p for p in e.atoms(sp.Pow) if not p.exp.is_Integer and space.varies(p.base)]
    changes = {}
    for root in (root for root in roots if not space.box.never_zero(root.base)):
        if split := _square_factor(root.base) or _square_factor(space.at_values(root.base)):
            changes[root] = (
                sp.Abs(split[0], evaluate=False) ** (2 * root.exp) * split[1] ** root.exp
            )
    return e.xreplace(changes) if changes else e


@lru_cache(maxsize=1024)
def _square_factor(e: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """Return a and b with e = a² b, where a is no number."""
    if length(e) > _LONGEST_RADICAND or e.has(*KINKS):
        return None
    try:
        number, factors = sp.sqf_list(e)
    except sp.polys.polyerrors.BasePolynomialError:
        return None
    if not all(sp.S(k).is_Integer for _, k in factors):
        return None
    root = sp.Mul(*(f ** (k // 2) for f, k in factors))
    return None if root.is_number else (root, number * sp.Mul(*(f ** (k % 2) for f, k in factors)))
