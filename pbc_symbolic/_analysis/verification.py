"""The verification of a design."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import sympy as sp

from .._algebra.domain.space import Space
from .._errors import ModelError
from .._expressions.opaque import Opaque
from .._model.design import Design, bind_design
from .._model.system import System
from .._present.blocks import Section
from .._present.result import Presentable
from .._verdict import OUT_OF_TIME, Verdict
from .analysis import TIMEOUT, budget_of
from .equations import ida_equations
from .forces import has_force, kept_friction
from .law import compact_law
from .matching import gap, matches, shapes
from .minima.minimum import Minimum, strict_minimum
from .power import sticking
from .presentation.data import to_data
from .presentation.sections import verification_sections
from .ranks import UnknownRank, rank_branches
from .records import VerificationRecord
from .structure import annihilator, input_for, left_inverse, passivity, product, pseudo_inverse


class Verification(VerificationRecord, Presentable):
    """What `verify` found. It is true only if every verdict is proved.

    Attributes
    ----------
    design : Design
        The candidate, in the system's symbols.
    matches : Verdict
        Whether g⊥(F_d∇H_d + friction − F∇H − source) = 0 on every branch of g, and neither energy
        jumps.
    dissipative : Verdict
        Whether F_d + F_dᵀ ⪯ 0 on the domain.
    minimum : Verdict
        Whether the equilibrium is a strict local minimum of H_d.
    law : ImmutableMatrix
        The input u = g⁺(F_d∇H_d + friction − F∇H − source), as a column. It is None if the time
        ran out, or the rank of g is not proved.
    friction : ImmutableMatrix or None
        The part of a mechanism's force that stays in the closed loop, where it only dissipates.
        It is a column over the states, in the velocities, and None if there is none.
    sticking : tuple of Symbol
        The coordinates that dry friction may hold at rest away from the equilibrium.
    conditions, equilibrium : tuple, or None
        Inequalities under which the Hessian stays positive definite while each parameter keeps its
        sign, and the equilibrium in terms of the parameters. None if they are long or not found.
    equations : tuple of Eq
        The matching equations for this F_d.
    given : tuple of (Expr, Verdict)
        Each z that you proposed, and whether any function of it may be added to H_d.
    """

    def sections(self) -> list[Section]:
        """Return the result as titled sections of prose and formulas."""
        return verification_sections(self)

    def to_json(self) -> dict[str, Any]:
        """Return plain data. Expressions are strings in the syntax of model files."""
        return to_data(self)


def verify(
    system: System,
    design: Design | None = None,
    *,
    H_d: Any = None,
    equilibrium: Any = None,
    F_d: Any = None,
    timeout: float | None = TIMEOUT,
) -> Verification:
    """Check that a design matches, dissipates and has a strict minimum, and derive its law.

    Parameters
    ----------
    system : System
    design : Design, optional
        Such as ``model.design``, in place of the next three.
    H_d : expression
        The desired energy.
    equilibrium : sequence or mapping
        The state at which it is to be least.
    F_d : matrix, optional
        The desired interconnection and damping. Without it the design is energy balancing.
    timeout : float or None
        Seconds. What is not done by then is undecided, and what is done is kept.
    """
    budget = budget_of(timeout)
    if design is None:
        design = Design(H_d, equilibrium, F_d)
    elif any(part is not None for part in (H_d, equilibrium, F_d)):
        raise ModelError("give either a design, or H_d, equilibrium and F_d, not both")
    design = bind_design(system, design)
    if design.H_d is None:
        raise ModelError("design.H_d: missing; give the desired energy, or let solve find one")
    if design.F_d is None and system.f is not None:
        raise ModelError(
            "design.F_d: missing; a plant given by f has no energy to balance, so give F_d too, "
            "or let solve find one"
        )

    def step(work: Callable[[], Any], otherwise: Any, share: float, **limit: float) -> Any:
        try:
            return budget.run(work, otherwise, share=share, **limit)
        except UnknownRank:
            return otherwise
        except ZeroDivisionError:
            undefined = Verdict("undecided", "a divisor is identically zero")
            return undefined if isinstance(otherwise, Verdict) else otherwise

    space, closed = Space.of(system), system.F if design.F_d is None else design.F_d
    H_d, F_d, g = design.H_d, design.F_d, system.g
    check = partial(matches, space, system, H_d, F_d, design.equilibrium)
    matched = step(lambda: check().verdict, OUT_OF_TIME, 0.6)
    dissipative = step(lambda: passivity(space, closed), OUT_OF_TIME, 0.4)
    minimum = step(lambda: _minimum(space, system, design), Minimum(OUT_OF_TIME), 0.6)
    given = {
        z: step(lambda z=z: shapes(space, system, z, F_d, H_d).verdict, OUT_OF_TIME, 0.5)  # type: ignore[misc]
        for z in design.shapeable
    }
    law, equations = None, ()
    kept, stuck = None, ()
    if (mechanism := system.mechanism) is not None and has_force(system):
        kept = step(lambda: kept_friction(system, H_d), None, 0.3)
        stuck = step(
            lambda: sticking(space, mechanism, mechanism.force), mechanism.coordinates, 0.3
        )
    if kept is None or not kept.values():
        kept = None
    elif dissipative:
        method = f"{dissipative.method}; friction stays in the loop, and only dissipates"
        dissipative = Verdict("proved", method)
    v = step(lambda: gap(space, system, H_d, F_d), None, 0.3)
    inverse = step(partial(left_inverse if matched else pseudo_inverse, space, g), None, 0.5)
    if inverse is not None and v is not None:
        law = product(inverse, v)
        if len(rank_branches(space, g)) > 1:
            shorten = partial(input_for, space, g, v, in_range=bool(matched))
        else:
            shorten = partial(compact_law, space, law, product(inverse, closed), H_d)
        law = step(shorten, law, 0.7, at_most=10)
    if F_d is not None:
        equations = step(
            lambda: ida_equations(space, system, annihilator(space, g), F_d, H_d), (), 1, at_most=3
        )
    return Verification(
        system, design, matched, dissipative, minimum.verdict, law, minimum.conditions,
        minimum.point, equations, tuple(given.items()), kept, stuck,
    )  # fmt: skip


def _minimum(space: Space, system: System, design: Design) -> Minimum:
    assert design.H_d is not None
    if design.H_d.has(Opaque):
        from .robot import robot_minimum

        return robot_minimum(space, system, design.H_d, design.equilibrium)
    return strict_minimum(space, design.H_d, design.equilibrium, _gains(system, design))


def _gains(system: System, design: Design) -> set[sp.Symbol]:
    """Return the parameters of the desired energy that the plant does not have."""
    plant = sp.Tuple(system.H, system.F, system.g, system.source)
    return sp.S(design.H_d).free_symbols - plant.free_symbols
