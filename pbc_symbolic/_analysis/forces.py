"""Which of a mechanism's forces a law leaves alone, because they only take energy out.

Theorem. If ∇_p H_d = q', a force with q'_i f_i ≤ 0 for each i adds only dissipation to H_d. If it
is continuous too, it vanishes wherever it dissipates nothing, so LaSalle's step may ignore it.
"""

from __future__ import annotations

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.signs.sign import nonnegative
from .._budget import attempt
from .._model.system import System

_SECONDS = 10.0  # for each force


def kept_friction(
    system: System, H_d: sp.Expr | None, space: Space | None = None
) -> sp.ImmutableMatrix:
    """Return the part of the source that stays in the closed loop; the law cancels the rest.

    It is a column over the states, in the states and the velocities. Without H_d it is H.
    """
    kept, mechanism = sp.zeros(len(system.states), 1), system.mechanism
    if mechanism is None or not any(mechanism.force.values()):
        return kept.as_immutable()
    if H_d is not None and sp.expand_mul(H_d - system.H).has(*mechanism.momenta):
        return kept.as_immutable()
    moving = (space or Space.of(system)).within(
        dict.fromkeys(mechanism.velocities, (-sp.oo, sp.oo))
    )

    def dissipates(power: sp.Expr) -> bool:
        return bool(attempt(_SECONDS, lambda: nonnegative(moving, -power)))

    for i, (v, force) in enumerate(zip(mechanism.velocities, mechanism.force, strict=True)):
        terms = [force] if dissipates(v * force) else sp.Add.make_args(force)
        kept[len(mechanism.coordinates) + i] = sp.Add(*(f for f in terms if dissipates(v * f)))
    return kept.as_immutable()
