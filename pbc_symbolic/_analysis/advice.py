"""Why energy balancing can shape so little, and what to try, in a control engineer's words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import length
from .._expressions.names import listed
from .forces import unforced_directions
from .matching import matching_matrix
from .shapeable.integrals import Integrals
from .structure import damping, product

if TYPE_CHECKING:
    from .._model.system import System

_TRY_IDA = "Try IDA-PBC, which may also change the interconnection and damping: see pbc solve."


def explain(
    system: System,
    g_perp: sp.MatrixBase,
    integrals: Integrals,
) -> list[str]:
    """Return a paragraph for each thing that limits energy balancing here."""
    space, F, g = integrals.space, system.F, system.g
    distribution = next(iter(integrals.distributions.values()))
    n, count = len(space.states), distribution.count
    inputs = n - g_perp.rows
    found = []
    invariants = Integrals(space, unforced_directions(system).row_join(g).T)
    if conserved := (invariants.count() or 0) if count else 0:
        invariants.search.glance()
        known = len(invariants.found) == conserved
        names = listed(list(map(str, invariants.found))) if known else "part of the state"
        found.append(
            f"The plant keeps {names} conserved whatever the input. Adding a function of that "
            "gives the law u = 0 and moves nothing, and only equilibria with the same value as "
            "the start can be reached."
        )
    mechanism = system.mechanism
    if mechanism is not None and inputs < n // 2:
        found.append(
            f"Underactuation: {inputs} of {n // 2} degrees of freedom are driven. Energy balancing "
            "adds potential only along the actuated directions, so it can stabilise a pose only "
            "if the plant's own potential already curves upwards along the others. Otherwise the "
            f"kinetic energy must be shaped too. {_TRY_IDA}"
        )
    if n - distribution.rank > count:
        found.append(
            f"Non-integrability: at each state the matching equations leave {n - distribution.rank}"
            " direction(s) for the gradient, but these twist from state to state, so that "
            f"{f'only {count} function(s)' if count else 'no function'} can follow them (Frobenius'"
            f" theorem). This happens when a force turns with the body it acts on. {_TRY_IDA}"
        )
    if count > inputs + conserved:
        found.append(
            f"There are {count} shapeable functions for {inputs} input(s), as in a nonholonomic "
            "system. A strict minimum of H_d is then stable, but the motion may come to rest "
            "elsewhere; no smooth static feedback may be able to prevent that."
        )
    useful = count - conserved
    if useful < inputs and (obstacle := _dissipation(space, F, g, g_perp, count)):
        found.append(obstacle)
    if useful <= 0 and not found:
        found.append(
            "Damping is not the cause: no function of the state changes at a rate that is set by "
            "the passive output alone, so the supplied energy cannot be written as a function of "
            f"the state. {_TRY_IDA}"
        )
    if useful < inputs and not g_perp.rows:
        found.append("Since g is square, every pair (F_d, H_d) matches: choose any that you like.")
    return found


def _dissipation(
    space: Space, F: sp.MatrixBase, g: sp.MatrixBase, g_perp: sp.MatrixBase, count: int
) -> str | None:
    """Name the damping that acts on functions which could otherwise be shaped."""
    R = damping(space, F)
    if not R.values():
        return None
    same_structure = Integrals(space, product(g_perp, F))
    for freer in (Integrals(space, matching_matrix(F + R, g, g_perp)), same_structure):
        touched = {j for d in freer.distributions.values() for f in d.forms().values() for j in f}
        culprits = [j for j in sorted(touched) if R[j, j] != 0]
        if (freer.count() or 0) > count and culprits:
            break
    else:
        return None
    names = [
        f"{R[j, j]} on {space.states[j]}" if length(R[j, j]) < 30 else f"on {space.states[j]}"
        for j in culprits
    ]
    text = (
        f"Dissipation obstacle: the damping {listed(names)} acts on what would have to be shaped. "
        "Energy balancing can draw only a finite energy from the input, so it cannot hold a state "
        "at which this damping keeps consuming power. "
    )
    search = same_structure.search
    search.glance()
    if len(search.found) > count and sum(map(length, search.found)) < 60:
        text += "Try IDA-PBC with F_d = F, which lets you add any function of "
        return f"{text}{listed(list(map(str, search.found)))}: see pbc solve."
    return text + _TRY_IDA
