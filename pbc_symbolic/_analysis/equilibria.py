"""The states at which some constant input holds the plant at rest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import length, tidy
from .._algebra.zero import is_zero
from .._budget import attempt, time_left
from .forces import drift, holding_force
from .ranks import established, rank_branches
from .structure import annihilator, input_for, input_on, product

if TYPE_CHECKING:
    from .._model.system import System

_LONGEST_SOLUTION = 40
_MOST_BRANCHES = 8


@dataclass(frozen=True)
class Branch:
    """Equilibria: some states in terms of the others, further ``conditions`` = 0, and the input.

    If g is switched, ``where`` holds the relations that select its branch.
    """

    states: Mapping[sp.Symbol, sp.Expr]
    conditions: tuple[sp.Expr, ...]
    holding_input: sp.ImmutableMatrix
    where: tuple[sp.Rel, ...] = ()

    def __str__(self) -> str:
        equations = [f"{x} = {value}" for x, value in self.states.items()]
        equations += [f"{e} = 0" for e in self.conditions]
        return ", ".join([*equations, *map(str, self.where)]) or "every state"


@dataclass(frozen=True)
class Equilibria:
    """The assignable equilibria, g⊥(F∇H + source) = 0, wherever g has the rank of its branch.

    Attributes
    ----------
    conditions : tuple of Expr
        Each is zero at such an equilibrium.
    holding_input : ImmutableMatrix
        The input u = −g⁺(F∇H + source) that holds it.
    branches : tuple of Branch
        The same set in parts, solved as far as that stays short.
    """

    conditions: tuple[sp.Expr, ...]
    holding_input: sp.ImmutableMatrix
    branches: tuple[Branch, ...]

    def __str__(self) -> str:
        return "; or ".join(map(str, self.branches)) or "none on the domain"


def assignable_equilibria(space: Space, system: System) -> Equilibria:
    """Return the equilibria that an input can hold."""
    if (mechanism := system.mechanism) is not None:  # M is invertible, so rest means p = 0
        rest = dict.fromkeys(mechanism.momenta, sp.S.Zero)
        g = mechanism.B.xreplace(rest)
        force = holding_force(space, system)
    else:
        rest, g, force = {}, system.g, -drift(space, system)
    balance = [e for e in tidy(space, product(annihilator(space, g), force)) if e != 0]
    u = input_for(space, g, force)

    parts = established(rank_branches(space, g))
    if len({part.annihilator for part in parts}) == 1:
        return Equilibria((*rest, *balance), u, _solved(space, rest, balance, u, ()))
    found: list[Branch] = []
    for part in parts:
        branch = part.branch
        piece = branch.piece(sp.ImmutableMatrix(force))
        if not piece.has(sp.nan, sp.zoo):
            equations = [*tidy(branch.space, product(part.annihilator, piece))]
            equations += [c.lhs - c.rhs for c in branch.conditions if isinstance(c, sp.Eq)]
            where = tuple(c for c in branch.conditions if not isinstance(c, sp.Eq))
            found += _solved(branch.space, rest, equations, input_on(part, force), where)
    return Equilibria((*rest, *balance), u, tuple(found))


def _solved(
    space: Space,
    rest: dict[sp.Symbol, sp.Expr],
    equations: list[sp.Expr],
    u: sp.ImmutableMatrix,
    where: tuple[sp.Rel, ...],
) -> tuple[Branch, ...]:
    """Return the solutions that may meet the strict inequalities ``where``, as far as is short."""

    def branches() -> tuple[Branch, ...] | None:
        found = list(islice(_solve(space, rest, equations), _MOST_BRANCHES + 1))
        if len(found) > _MOST_BRANCHES:
            return None
        kept: list[Branch] = []
        for states, conditions in sorted(found, key=lambda pair: len(pair[0]) + len(pair[1])):
            margins = (space.box.span((c.gts - c.lts).xreplace(states)).high for c in where)
            if all(margin > 0 for margin in margins) and not any(
                _includes(space, other, states, conditions) for other in kept
            ):
                held = u.xreplace(states)
                held = u if held.has(sp.nan, sp.zoo) else tidy(space, held)
                ordered = {x: states[x] for x in space.states if x in states}
                kept.append(Branch(ordered, conditions, held, where))
        return tuple(kept)

    solved = attempt(min(3, time_left() / 2), branches)
    return (
        (Branch(rest, tuple(e for e in equations if e != 0), u, where),)
        if solved is None
        else solved
    )


def _includes(
    space: Space,
    branch: Branch,
    states: Mapping[sp.Symbol, sp.Expr],
    conditions: tuple[sp.Expr, ...],
) -> bool:
    equations = [*(x - value for x, value in branch.states.items()), *branch.conditions]
    return all(e in conditions or is_zero(space, e.xreplace(states)) for e in equations)


def _solve(
    space: Space, states: dict[sp.Symbol, sp.Expr], equations: list[sp.Expr]
) -> Iterator[tuple[dict[sp.Symbol, sp.Expr], tuple[sp.Expr, ...]]]:
    """Solve for states that occur linearly, and split at products. No solution is lost."""
    factored = []
    for e in equations:
        if e.has(sp.nan, sp.zoo):
            return
        if not is_zero(space, e):
            bases = (f.base if f.is_Pow and f.exp.is_positive else f for f in sp.Mul.make_args(e))
            factored.append([f for f in bases if not space.box.never_zero(f)])
    if not all(factored):
        return
    factored.sort(key=lambda factors: (len(factors), sum(map(length, factors))))
    equations = [sp.Mul(*factors) for factors in factored]
    for index, factors in enumerate(factored):
        others = equations[:index] + equations[index + 1 :]
        if len(factors) > 1:
            for factor in factors:
                yield from _solve(space, states, [factor, *others])
            return
        for x in reversed(space.states):
            slope = space.diff(factors[0], x)
            if (
                slope.has(x)
                or not space.box.never_zero(slope)
                or factors[0].has(sp.sign, sp.Heaviside, sp.Piecewise)
            ):
                continue
            value = tidy(space, x - factors[0] / slope)
            if value.has(x) or length(value) > _LONGEST_SOLUTION:
                continue
            (low, high), span = space.box.span(x), space.box.span(value)
            if span.high >= low and span.low <= high:

                def put(e: sp.Expr, x: sp.Symbol = x, value: sp.Expr = value) -> sp.Expr:
                    return tidy(space, e.xreplace({x: value})) if e.has(x) else e

                known = {y: put(e) for y, e in states.items()} | {x: value}
                yield from _solve(space, known, list(map(put, others)))
            return
    angles = [(type(e), e.args[0]) for e in equations if isinstance(e, sp.sin | sp.cos)]
    if len(set(angles)) == len({angle for _, angle in angles}):  # no angle has sin = cos = 0
        yield states, tuple(dict.fromkeys(equations))
