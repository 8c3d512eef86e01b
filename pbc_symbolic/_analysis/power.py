"""How a source or a force enters the power balance.

Theorem. With R = −(F + Fᵀ)/2 and y = gᵀ∇H, H' = −∇HᵀR∇H + ∇Hᵀsource + yᵀu. So if R ⪰ 0 the plant is
passive with the source as a further port, and with u as its only port if also ∇Hᵀsource ≤ 0. A
mechanism's force is part of the mechanism, and no port: there H' = q'ᵀ(force − D q') + yᵀu, and
the first term must not be positive.

Premises. Each sign is proved on the domain, off the poles of its expression (`nonnegative`). A
momentum in a force is M q', so that a witness is a state of the plant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import length, tidy
from .._algebra.signs.sign import nonnegative
from .._budget import attempt, time_left
from .._expressions.opaque import Opaque
from .._model.plant.mechanism import Mechanism
from .._model.system import System
from .._verdict import OUT_OF_TIME, Verdict
from .continuity import may_jump
from .forces import (
    cancelled_source,
    friction,
    has_force,
    in_states,
    in_velocities,
    kept_friction,
    with_velocities,
)
from .matching import supplied
from .ranks import UnknownRank
from .structure import input_for, product

_LONGEST = 200  # symbols of a power that is worth simplifying


@dataclass(frozen=True)
class Source:
    """What a source, or a mechanism's force, does to the energy.

    Attributes
    ----------
    power : Expr
        ∇Hᵀsource. For a mechanism it is q'ᵀforce, in the velocities.
    dissipates : Verdict
        Whether that is never positive.
    friction : ImmutableMatrix or None
        The part that a law need not cancel, as in `Verification`.
    cancellable : Verdict
        Whether the rest is in the range of g.
    cancelling_input : ImmutableMatrix or None
        The input that cancels the rest, if it is.
    sticking : tuple of Symbol
        The coordinates whose force may jump with their velocity, as dry friction does.
    """

    power: sp.Expr
    dissipates: Verdict = OUT_OF_TIME
    friction: sp.ImmutableMatrix | None = None
    cancellable: Verdict = OUT_OF_TIME
    cancelling_input: sp.ImmutableMatrix | None = None
    sticking: tuple[sp.Symbol, ...] = ()


def power_balance(space: Space, system: System) -> Source:
    """Return the power of the source and its sign, and what kind of friction it holds."""
    mechanism, seconds = system.mechanism, time_left() / 2
    if mechanism is None:
        power = product(space.gradient(system.H).T, system.source)[0]
        power = tidy(space, power) if length(power) < _LONGEST else power
        verdict = attempt(seconds, lambda: _never_positive(space, power), OUT_OF_TIME)
        return Source(power, verdict)
    power = _power(mechanism, mechanism.force)
    kept = kept_friction(system, None)
    verdict = attempt(seconds, lambda: _dissipates(space, system, mechanism.force), OUT_OF_TIME)
    stuck = sticking(space, mechanism, mechanism.force)
    return Source(power, verdict, kept if kept.values() else None, sticking=stuck)


def with_cancellation(space: Space, system: System, source: Source) -> Source:
    """Add whether an input cancels all of the source that is not friction, and which one does."""
    rest = cancelled_source(system, None)
    found = supplied(space, system, rest)
    verdict = found.verdict
    if verdict and rest.values():
        but = ", except where g loses rank" if found.exceptions else ""
        verdict = Verdict("proved", f"it is in the range of g{but}")
    try:
        u = input_for(space, system.g, -rest) if verdict else None
    except UnknownRank:
        u = None
    return replace(source, cancellable=verdict, cancelling_input=u)


def passivity_with(space: Space, system: System, damping: Verdict, dissipates: Verdict) -> Verdict:
    """Return the verdict on the whole plant, given those on F + Fᵀ ⪯ 0 and on the source."""
    mechanism = system.mechanism
    if not damping:
        return damping
    method = damping.method.replace("lossless: the matrix", "F")
    if dissipates:
        what = "source" if mechanism is None else "force"
        return Verdict("proved", f"{method}, and the {what} only dissipates")
    if mechanism is None:
        return Verdict("proved", f"{method}; the source is a further port, which may supply power")
    verdict = dissipates
    if mechanism.D.values():
        viscous = product(mechanism.D, sp.Matrix(mechanism.velocities))
        verdict = _dissipates(space, system, mechanism.force - viscous)
    if verdict:
        return Verdict("proved", f"{method}, and takes out all the power that the force supplies")
    if verdict.verdict == "refuted":
        return replace(verdict, method="the force supplies more power than the damping takes out")
    return verdict


def sticking(space: Space, mechanism: Mechanism, force: sp.MatrixBase) -> tuple[sp.Symbol, ...]:
    """Return the coordinates whose force is not proved to be continuous in their velocity."""
    triples = zip(mechanism.coordinates, mechanism.velocities, force, strict=True)
    moving = ((q, v, in_velocities(mechanism, f)) for q, v, f in triples)
    return tuple(
        q for q, v, f in moving if f.has(v) and may_jump(Space([v], None, space.parameters), f)
    )


def _power(mechanism: Mechanism, force: sp.MatrixBase) -> sp.Expr:
    return sp.Add(*(v * f for v, f in zip(mechanism.velocities, force, strict=True)))


def _dissipates(space: Space, system: System, force: sp.MatrixBase) -> Verdict:
    """Decide q'ᵀforce ≤ 0."""
    mechanism = system.mechanism
    assert mechanism is not None and has_force(system)
    moving = with_velocities(space, mechanism)
    rest = (force - friction(system)).applyfunc(sp.expand_mul)
    if not rest.values():
        return Verdict("proved", "each force opposes the velocity of its coordinate")
    # Friction can only help, and the sign of the rest is often easier to find without it.
    for part in dict.fromkeys(map(sp.ImmutableMatrix, (rest, force))):
        if verdict := _never_positive(moving, in_velocities(mechanism, _power(mechanism, part))):
            return verdict
    if all(space.domain[p] == (-sp.oo, sp.oo) for p in mechanism.momenta):
        return verdict
    # Not every velocity belongs to a state of the domain.
    power = in_states(mechanism, _power(mechanism, force))
    if power.has(Opaque):
        return Verdict("undecided", "the domain bounds momenta, which for a robot have no formula")
    return _never_positive(space, power)


def _never_positive(space: Space, power: sp.Expr) -> Verdict:
    verdict = nonnegative(space, -power)
    if verdict.verdict != "refuted":
        return verdict
    method = "the power is positive, by interval arithmetic"
    return Verdict("refuted", method, verdict.witness, verdict.residual and -verdict.residual)
