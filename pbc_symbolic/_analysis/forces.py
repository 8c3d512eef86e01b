"""Which part of the source a law leaves alone, because it is friction, and which it cancels.

Theorem. Let x' = F_d∇H_d + (0, k), where ∇_p H_d = q' and q'_i k_i ≤ 0 for each i. Then
H_d' = ∇H_dᵀF_d∇H_d + q'ᵀk, so k adds only dissipation. If k is continuous too, k_i vanishes
wherever q'_i k_i does, so k is zero at rest and LaSalle's step may ignore it. If k jumps, as dry
friction does, H_d still never rises, but a joint may stick away from the equilibrium.

Premises. Each sign is proved for the given parameter values, on the domain of the coordinates and
for all velocities (`friction`), and ∇_p(H_d − H) = 0 by a normal form (`keeps_inertia`).

The split fixes the control law, so it must come out the same in every run. The search for it is
therefore limited by a count of steps, and never by a clock.
"""

from __future__ import annotations

import math
from weakref import WeakKeyDictionary

import sympy as sp

from .._algebra.domain.calculus import radicands_in_use
from .._algebra.domain.space import Space
from .._algebra.signs.prover import Prover
from .._algebra.signs.sign import nonnegative
from .._algebra.zero import is_zero
from .._budget import attempt
from .._model.plant.mechanism import Mechanism
from .._model.system import System
from .._verdict import Verdict
from .structure import product

_STEPS = 150  # of the prover, for each sign
_CELLS = 4000  # for each of its few steps that end in intervals
_STEPS_WITH_CELLS = 20

_friction: WeakKeyDictionary[System, sp.ImmutableMatrix] = WeakKeyDictionary()


def kept_friction(system: System, H_d: sp.Expr | None) -> sp.ImmutableMatrix:
    """Return the part of the source that stays in the closed loop; the law cancels the rest.

    It is a column over the states, in the states and the velocities. Without H_d it is H.
    """
    mechanism = system.mechanism
    if mechanism is None or not has_force(system):
        return sp.ImmutableMatrix.zeros(len(system.states), 1)
    kept = friction(system)
    if kept.values() and H_d is not None and not keeps_inertia(Space.of(system), system, H_d):
        kept = 0 * kept
    return (0 * kept).col_join(kept)


def cancelled_source(system: System, H_d: sp.Expr | None) -> sp.ImmutableMatrix:
    """Return the source without the friction that is kept, in the states."""
    mechanism = system.mechanism
    if mechanism is None or not (kept := kept_friction(system, H_d)).values():
        return system.source
    rest = (0 * mechanism.force).col_join(mechanism.force) - kept
    rest = rest.applyfunc(lambda e: e if sp.expand_mul(e) != 0 else sp.S.Zero)
    return in_states(mechanism, rest)


def drift(space: Space, system: System) -> sp.ImmutableMatrix:
    """Return x' without an input and without friction, which holds no state off its rest."""
    return product(system.F, space.gradient(system.H)) + cancelled_source(system, None)


def unforced_directions(system: System) -> sp.ImmutableMatrix:
    """Return columns whose span holds x' without an input, whatever H is."""
    if system.mechanism is not None or not has_source(system):  # a mechanism's F is invertible
        return system.F
    return system.F.row_join(system.source)


def holding_force(space: Space, system: System) -> sp.ImmutableMatrix:
    """Return the B u that holds a mechanism at rest: ∇V − force. Friction has no part in it."""
    mechanism = system.mechanism
    assert mechanism is not None
    rest = dict.fromkeys((*mechanism.momenta, *mechanism.velocities), sp.S.Zero)
    load = (mechanism.force - friction(system)).applyfunc(sp.expand_mul).xreplace(rest)
    return sp.ImmutableMatrix([space.diff(mechanism.V, q) for q in mechanism.coordinates]) - load


def has_force(system: System) -> bool:
    """Tell whether the plant is a mechanism with a force."""
    return system.mechanism is not None and bool(system.mechanism.force.values())


def has_source(system: System) -> bool:
    """Tell whether anything is added to F∇H, without writing a force in the states."""
    return has_force(system) if system.mechanism else bool(system.source.values())


def friction(system: System) -> sp.ImmutableMatrix:
    """Return the terms of each force that are proved to oppose the motion of their coordinate."""
    mechanism = system.mechanism
    assert mechanism is not None
    if not has_force(system):
        return mechanism.force
    if system not in _friction:
        space = with_velocities(Space.of(system), mechanism)
        pairs = zip(mechanism.velocities, mechanism.force, strict=True)
        _friction[system] = sp.ImmutableMatrix([_opposing(space, mechanism, *p) for p in pairs])
    return _friction[system]


def friction_dissipates(space: Space, system: System) -> Verdict:
    """Decide whether `friction` opposes the motion on another space than the domain too."""
    mechanism = system.mechanism
    assert mechanism is not None
    moving = with_velocities(space, mechanism)
    if moving.domain != with_velocities(Space.of(system), mechanism).domain:
        for v, force in zip(mechanism.velocities, friction(system), strict=True):
            loss = -v * in_velocities(mechanism, force)
            if not _shows(moving, loss) and not (verdict := nonnegative(moving, loss)):
                return verdict
    return Verdict("proved", "each term opposes the motion of its coordinate")


def keeps_inertia(space: Space, system: System, H_d: sp.Expr) -> bool:
    """Tell whether ∇_p H_d = q' is proved."""
    assert system.mechanism is not None
    added = space.at_values(H_d - system.H)
    slopes = (sp.expand_mul(space.diff(added, p), deep=False) for p in system.mechanism.momenta)
    return all(attempt(math.inf, lambda e=e: is_zero(space, e)) for e in slopes)  # type: ignore[misc]


def upsets_friction(system: System, H_d: sp.Expr | None, z: sp.Expr) -> bool:
    """Tell whether adding a function of z to H_d could let the kept friction raise it."""
    mechanism = system.mechanism
    return bool(mechanism and z.has(*mechanism.momenta) and kept_friction(system, H_d).values())


def with_velocities(space: Space, mechanism: Mechanism) -> Space:
    """Return the space of the coordinates, and of velocities that take any value."""
    states = (*mechanism.coordinates, *mechanism.velocities)
    return Space(states, {q: space.domain[q] for q in mechanism.coordinates}, space.parameters)


def in_velocities(mechanism: Mechanism, e: sp.Expr) -> sp.Expr:
    """Write each momentum as its entry of M q'."""
    if not e.has(*mechanism.momenta):
        return e
    momenta = product(mechanism.M, sp.Matrix(mechanism.velocities))
    return e.xreplace(dict(zip(mechanism.momenta, momenta, strict=True)))


def in_states(mechanism: Mechanism, e: sp.Basic) -> sp.Basic:
    """Write each velocity as its entry of M⁻¹p."""
    return e.xreplace(mechanism.velocity_formulas()) if e.has(*mechanism.velocities) else e


def _opposing(space: Space, mechanism: Mechanism, v: sp.Symbol, force: sp.Expr) -> sp.Expr:
    """Return all of a force if v·force ≤ 0, or else those of its terms for which that holds.

    A load is taken out first, even if dry friction outweighs it: the target would otherwise be
    held by sticking, and not at all once a simulation smooths the friction.
    """
    motion = (*mechanism.velocities, *mechanism.momenta)
    terms = sp.Add.make_args(force if force.is_Add else sp.expand_mul(force, deep=False))
    moving = [term for term in terms if term.has(*motion)]
    at_rest = force.xreplace(dict.fromkeys(motion, sp.S.Zero))
    if not moving:
        return sp.S.Zero
    if len(moving) < len(terms) and at_rest != 0:
        return _opposing(space, mechanism, v, sp.Add(*moving))
    if not at_rest.has(sp.zoo) and _shows(space, -v * in_velocities(mechanism, force)):
        return force
    return sp.Add(*(_opposing(space, mechanism, v, term) for term in moving if term != force))


def _shows(space: Space, e: sp.Expr) -> bool:
    """Tell whether e is proved to be real and never negative, within a count of steps."""

    def proved(claim: sp.Expr) -> bool:
        provers = Prover(_STEPS), Prover(_STEPS_WITH_CELLS, _CELLS)
        return any(prover.shows(space, claim) for prover in provers)

    e = space.at_values(e)
    return bool(attempt(math.inf, lambda: all(map(proved, (e, *radicands_in_use(e))))))
