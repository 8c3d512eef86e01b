"""Does H_d stay continuous when its angles are taken within half a turn of the target?

Theorem. It does, and the law matches a whole turn further on too, if the plant, H_0 and F_d are
periodic, and each z is periodic or is itself an angle, since training then makes Φ periodic in it.
"""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.zero import is_zero
from .._expressions.printer import to_text
from .._model.system import System
from .._verdict import Verdict
from .family import Family


def periodicity(family: Family) -> Verdict:
    """Decide whether a family's closed loop is the same 2π further on in each angle."""
    system = family.system
    parts: dict[str, list[sp.Expr]] = {}
    if family.H_0 is not None and family.F_d is not None:
        parts |= {"H_d": [family.H_0 - system.H], "F_d": list(family.F_d)}
    parts |= {to_text(z): [z] for z in family.z if z not in system.angles}
    return _with_plant(system, parts, lambda energy: [energy])


def plant_periodicity(system: System) -> Verdict:
    """Decide whether x' is the same 2π further on in each angle. The energy may gain a constant."""
    space = Space(system.states, None, system.parameters)
    return _with_plant(system, {}, lambda energy: list(space.gradient(energy)))


def _with_plant(
    system: System, more: dict[str, list[sp.Expr]], of_energy: Callable[[sp.Expr], list[sp.Expr]]
) -> Verdict:
    mechanism = system.mechanism
    parts: dict[str, list[sp.Expr]] = {"F or g": [*system.F, *system.g]}
    if mechanism and mechanism.robot:
        parts["the force"] = list(mechanism.force)
        if any(
            mechanism.coordinates[body.coordinate] in system.angles
            and (body.slides or body.multiplier % 1)
            for body in mechanism.robot.bodies
        ):
            return Verdict("undecided", "a joint among the angles does not repeat after a turn")
    elif mechanism and mechanism.given == "M":
        parts |= {"M or V": [*mechanism.M, *of_energy(mechanism.V)]}
        parts |= {"the force": list(mechanism.force)}
    else:
        source = "the source" if system.f is None else "f"
        parts |= {"H": of_energy(system.H), source: list(system.source)}
    space = Space(system.states, None, system.parameters)
    for angle in system.angles:
        for name, entries in (parts | more).items():
            turned = (e.xreplace({angle: angle + 2 * sp.pi}) - e for e in entries if e.has(angle))
            if not all(is_zero(space, change) for change in turned):
                return Verdict("undecided", f"{name} is not proved periodic in {angle}")
    return Verdict("proved", "the closed loop is periodic in its angles")
