"""Whether the input can supply what a design asks of it. Verifying and training both ask here.

Theorem. If g⊥v = 0, where the rows of g⊥ span all that annihilates g, then g g⁺v = v. With
v = F_d∇H_d − F∇H − (source − k), the law u = g⁺v gives x' = F_d∇H_d + k, along which H_d changes as
its gradient says. Here k is the friction that stays in the loop and only dissipates (`forces`).

Premises. The rank of g is proved on each of its branches (`ranks`), and H and H_d do not jump
(`continuity`). The thin sets on which g loses rank are left out, and the result names them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import sympy as sp

from .._algebra.branches import on_branch, zero_on_branches
from .._algebra.domain.balls import Point, evident_rank, is_nonzero, to_float
from .._algebra.domain.calculus import restrictions
from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import length
from .._algebra.witness import across
from .._algebra.zero import is_zero
from .._budget import attempt
from .._expressions.opaque import Opaque
from .._expressions.printer import to_text
from .._model.system import System
from .._verdict import Verdict
from .continuity import may_jump
from .forces import cancelled_source, upsets_friction
from .rank_drops import drops_within
from .ranks import RankBranch, UnknownRank, rank_branches
from .structure import product

_SAMPLES = 32  # at which a rank that is not proved is found exactly
_SECONDS = 5.0  # for all of those
_LONGEST = 60  # symbols of a set that is written out in a verdict


@dataclass(frozen=True)
class Match:
    """A verdict that leaves out each of the thin sets in ``exceptions``, given by its equations."""

    verdict: Verdict
    exceptions: tuple[tuple[sp.Expr, ...], ...] = ()


def matching_matrix(
    F: sp.MatrixBase, g: sp.MatrixBase, g_perp: sp.MatrixBase
) -> sp.ImmutableMatrix:
    """Return A = [g⊥Fᵀ; gᵀ]. An added energy H_a is admissible where A ∇H_a = 0."""
    return sp.ImmutableMatrix(sp.Matrix.vstack(sp.Matrix(product(g_perp, F.T)), sp.Matrix(g.T)))


def gap(space: Space, system: System, H_d: sp.Expr, F_d: sp.MatrixBase | None) -> sp.MatrixBase:
    """Return F_d∇H_d − F∇H − (source − kept friction), which the input must supply."""
    source = cancelled_source(system, H_d)
    if F_d is None or F_d == system.F:
        return product(system.F, _gradient(space, system, H_d - system.H)) - source
    wanted = product(F_d, _gradient(space, system, H_d))
    return wanted - product(system.F, _gradient(space, system, system.H)) - source


def matches(
    space: Space,
    system: System,
    H_d: sp.Expr,
    F_d: sp.MatrixBase | None,
    equilibrium: Sequence[sp.Expr] = (),
) -> Match:
    """Decide whether some input gives x' = F_d∇H_d, plus the friction that is kept.

    Without F_d it must also balance energy. The equilibrium is never left out: if no input matches
    there, the design is refuted.
    """
    v = gap(space, system, H_d, F_d)
    found = supplied(space, system, v)
    verdict = found.verdict
    if verdict.verdict != "refuted" and equilibrium and (found.exceptions or not verdict):
        states = dict(zip(system.states, map(space.at_values, equilibrium), strict=True))
        there = supplied_at(space, system.g, v, states)
        if there.verdict == "refuted" and space.contains(states):
            return Match(replace(there, method="no input matches at the equilibrium"))
    if verdict and F_d is None:
        balance = _balances(space, system, H_d - system.H).verdict
        if balance.verdict == "refuted":
            hint = "it is not energy balancing, though it matches as IDA-PBC: give F_d = F"
            return Match(replace(balance, method=hint))
        verdict = verdict if balance else balance
    if not verdict:
        return Match(_blaming_source(space, system, H_d, v, verdict))
    for name, energy in (("H_d", H_d), ("the plant's H", system.H)):
        if may_jump(space, energy):
            doubt = f"it matches piece by piece, but {name} may jump between the pieces"
            return Match(Verdict("undecided", doubt))
    method = verdict.method
    if found.exceptions:
        method += f", except where g loses rank{_written(found.exceptions)}"
    if place := _undefined_at(space, H_d):
        method += f", where H_d is real; it is not at {place}"
    return Match(replace(verdict, method=method), found.exceptions)


def _blaming_source(
    space: Space, system: System, H_d: sp.Expr, v: sp.MatrixBase, verdict: Verdict
) -> Verdict:
    """Add to a refutation that the source alone is at fault, where that is so."""
    if verdict.verdict != "refuted" or system.f is not None:
        return verdict
    cancelled = cancelled_source(system, H_d)
    slips = {
        "F_d∇H_d leaves out a source or force that no input cancels": cancelled,
        "friction stays in the loop by itself, so leave it out of F_d": cancelled - system.source,
    }
    for hint, change in slips.items():
        without = partial(supplied, space, system, v + change)
        if change.values() and attempt(_SECONDS, without, Match(verdict)).verdict:
            return replace(verdict, method=f"{verdict.method}; {hint}")
    return verdict


def shapes(
    space: Space,
    system: System,
    z: sp.Expr,
    F_d: sp.MatrixBase | None,
    H_d: sp.Expr | None = None,
) -> Match:
    """Decide whether any function of z may be added to H_d. Without F_d, by energy balancing."""
    if F_d is None:
        found = _balances(space, system, z)
    else:
        found = supplied(space, system, product(F_d, _gradient(space, system, z)))
    if found.verdict and may_jump(space, z):
        return Match(Verdict("undecided", "it solves the equations piece by piece, but may jump"))
    if found.verdict and upsets_friction(system, H_d, z):
        doubt = "it solves the equations, but holds a momentum, so that friction may raise H_d"
        return Match(Verdict("undecided", doubt))
    return found


def supplied(space: Space, system: System, v: sp.MatrixBase) -> Match:
    """Decide whether a column is in the range of g, on every branch of g."""
    v = sp.ImmutableMatrix(v)
    if not v.values():
        return Match(Verdict("proved", "the terms cancel"))
    parts = rank_branches(space, system.g)
    verdicts = []
    for part in (part for part in parts if not part.branch.thin):
        if (verdict := _supplied_on(part, system, v)).verdict == "refuted":
            return Match(verdict)
        verdicts.append(verdict)
    if not all(verdicts):
        return Match(next(verdict for verdict in verdicts if not verdict))
    exceptions: list[tuple[sp.Expr, ...]] = []
    for part in parts:
        holds = not part.branch.thin or _supplied_on(part, system, v)
        exceptions += drops_within(part) if holds else [part.branch.equations]
    verdict = verdicts[0]
    if len(verdicts) > 1:
        verdict = Verdict(
            "proved", f"exact normal form, on each of the {len(verdicts)} branches of g"
        )
    return Match(verdict, tuple(dict.fromkeys(exceptions)))


def supplied_at(
    space: Space, g: sp.MatrixBase, v: sp.MatrixBase, states: Mapping[sp.Symbol, sp.Expr]
) -> Verdict:
    """Decide whether a column is in the range of g at one exact state, whatever its rank there."""
    point, unknown = space.point(states), Verdict("undecided", "it could not be evaluated exactly")
    if not all(point(e).is_finite() for e in (*g, *v)):
        return unknown
    if evident_rank(dict(enumerate(map(point, row))) for row in g.tolist()) == g.rows:
        return Verdict("proved", "g has full rank there")
    try:
        exact = {**space.values, **states}
        (part,) = rank_branches(space, g.xreplace(exact))
        residuals = product(part.annihilator, v)
        if part.annihilates and (balls := [b for e in residuals if is_nonzero(b := point(e))]):
            method = "g has too low a rank at this state, in exact arithmetic"
            return Verdict("refuted", method, point.witness(), max(map(to_float, balls), key=abs))
        if part.proved and all(is_zero(space, e) for e in residuals.xreplace(exact)):
            return Verdict("proved", "exact arithmetic")
    except (ZeroDivisionError, TypeError, ValueError):  # a formula that is not taken has a pole
        pass
    return unknown


def _supplied_on(part: RankBranch, system: System, v: sp.ImmutableMatrix) -> Verdict:
    branch, space = part.branch, part.branch.space
    piece = branch.piece(v) if branch.sides else v
    if part.annihilator.rows:
        verdict = on_branch(branch, _is_zero(space, system, product(part.annihilator, piece)))
    else:
        verdict = Verdict("proved", "g has full rank in every direction, so every design matches")
    if (verdict.verdict == "refuted" and part.annihilates) or (verdict and part.proved):
        return verdict
    if part.proved and not any(side.chosen and not side.sign for side in branch.sides):
        return verdict

    def counterexample() -> Verdict | None:
        found = (supplied_at(space, system.g, v, p.states) for p in _suspects(part))
        return next((verdict for verdict in found if verdict.verdict == "refuted"), None)

    refuted = None if branch.thin else attempt(_SECONDS, counterexample)
    doubt = verdict if part.proved else Verdict("undecided", str(UnknownRank(branch)))
    return doubt if refuted is None else refuted


def _suspects(part: RankBranch) -> Iterator[Point]:
    """Yield points on either side of where the formulas of g may change unannounced."""
    space = part.branch.space
    places = dict.fromkeys(chain(*restrictions(space.at_values(part.matrix))))
    points = chain(space.samples(_SAMPLES), across(space, list(filter(space.varies, places))))
    return (point for point in points if space.contains(point.states))


def _balances(space: Space, system: System, H_a: sp.Expr) -> Match:
    """Decide A∇H_a = 0: that gᵀ∇H_a is zero, and Fᵀ∇H_a is in the range of g."""
    slope = _gradient(space, system, H_a)
    output = _is_zero(space, system, product(system.g.T, slope))
    if output.verdict == "refuted":
        return Match(output)
    found = supplied(space, system, product(system.F.T, slope))
    return found if output or not found.verdict else Match(output)


def _is_zero(space: Space, system: System, residuals: sp.MatrixBase) -> Verdict:
    verdict = zero_on_branches(space, residuals)
    if verdict.verdict == "undecided" and residuals.has(Opaque):
        from .robot import nonzero_somewhere

        found = nonzero_somewhere(space, system, residuals)
        witness = {x: sp.Rational(found.witness[x.name]) for x in space.states if found.witness}
        return found if not witness or space.contains(witness) else verdict
    return verdict


def _gradient(space: Space, system: System, e: sp.Expr) -> sp.ImmutableMatrix:
    """Return the gradient in the plant's states. The space may also let some gains vary."""
    return sp.ImmutableMatrix([space.diff(e, x) for x in system.states])


def _written(sets: Sequence[tuple[sp.Expr, ...]]) -> str:
    if sum(length(e) for equations in sets for e in equations) > _LONGEST:
        return ", on a thin set"
    return ", at " + " or ".join(" = ".join([*map(to_text, where), "0"]) for where in sets)


def _undefined_at(space: Space, H_d: sp.Expr) -> str | None:
    """Return a state of the domain at which the energy has no real value, if samples show one."""
    if H_d.has(Opaque, sp.Piecewise):
        return None
    for radicand in restrictions(H_d)[0]:
        for point in space.samples(16):
            if point(radicand) < 0 and not point(H_d).is_finite():
                states = (x for x in space.states if radicand.has(x))
                return ", ".join(f"{x} = {float(point(x)):.6g}" for x in states)
    return None
