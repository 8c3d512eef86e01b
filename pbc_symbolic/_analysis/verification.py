"""The verification of a design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import sympy as sp

from .._algebra.domain.calculus import restrictions
from .._algebra.domain.space import Space
from .._algebra.zero import zero_test
from .._errors import ModelError
from .._expressions.opaque import Opaque
from .._model.design import Design, bind_design
from .._model.system import System
from .._present.blocks import Section
from .._present.result import Presentable
from .._verdict import OUT_OF_TIME, Verdict
from .advice import matching_matrix
from .analysis import TIMEOUT, budget_of
from .continuity import may_jump
from .equations import ida_equations
from .law import compact_law
from .minima.minimum import Minimum, strict_minimum
from .presentation.data import to_data
from .presentation.sections import verification_sections
from .records import VerificationRecord
from .structure import annihilator, left_inverse, passivity, product, pseudo_inverse


class Verification(VerificationRecord, Presentable):
    """What `verify` found. It is true only if every verdict is proved.

    Attributes
    ----------
    design : Design
        The candidate, in the system's symbols.
    matches : Verdict
        Whether g⊥(F∇H − F_d∇H_d) = 0 on the domain.
    dissipative : Verdict
        Whether F_d + F_dᵀ ⪯ 0 on the domain.
    minimum : Verdict
        Whether the equilibrium is a strict local minimum of H_d.
    law : ImmutableMatrix
        The input u = g⁺(F_d∇H_d − F∇H), as a column. It is None if the time ran out.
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

    def step(work: Callable[[], Any], otherwise: Any, share: float, **limit: float) -> Any:
        try:
            return budget.run(work, otherwise, share=share, **limit)
        except ZeroDivisionError:
            undefined = Verdict("undecided", "a divisor is identically zero")
            return undefined if isinstance(otherwise, Verdict) else otherwise

    space, closed = Space.of(system), system.F if design.F_d is None else design.F_d
    g_perp = step(lambda: annihilator(space, system.g), None, 0.3)
    gap = step(lambda: _gap(space, system, design), None, 0.3)
    matches, law = OUT_OF_TIME, None
    if g_perp is not None and gap is not None:
        matches = step(lambda: _matches(space, system, design, g_perp, gap), OUT_OF_TIME, 0.5)
    dissipative = step(lambda: passivity(space, closed), OUT_OF_TIME, 0.4)
    minimum = step(lambda: _minimum(space, system, design), Minimum(OUT_OF_TIME), 0.6)
    given = dict.fromkeys(design.shapeable, OUT_OF_TIME)
    inverse = step(partial(left_inverse if matches else pseudo_inverse, space, system.g), None, 0.5)
    equations = ()
    if g_perp is not None:
        rows = (
            matching_matrix(system.F, system.g, g_perp)
            if design.F_d is None
            else product(g_perp, closed)
        )
        for z in given:
            residuals = product(rows, space.gradient(z))
            given[z] = step(partial(zero_test, space, residuals), OUT_OF_TIME, 0.5)
    if inverse is not None and gap is not None:
        law, gain = product(inverse, gap), product(inverse, closed)
        shorten = partial(compact_law, space, law, gain, design.H_d)
        law = step(shorten, law, 0.7, at_most=10)
    if g_perp is not None and design.F_d is not None:
        equations = step(lambda: ida_equations(space, system, g_perp, closed), (), 1, at_most=3)
    return Verification(
        system, design, matches, dissipative, minimum.verdict, law, minimum.conditions,
        minimum.point, equations, tuple(given.items()),
    )  # fmt: skip


def _gap(space: Space, system: System, design: Design) -> sp.ImmutableMatrix:
    """Return F_d∇H_d − F∇H, which the input must supply."""
    if design.F_d is None or design.F_d == system.F:
        return product(system.F, space.gradient(design.H_d - system.H))
    wanted = product(design.F_d, space.gradient(design.H_d))
    return wanted - product(system.F, space.gradient(system.H))


def _matches(
    space: Space, system: System, design: Design, g_perp: sp.MatrixBase, gap: sp.MatrixBase
) -> Verdict:
    def test(residuals: sp.MatrixBase) -> Verdict:
        verdict = zero_test(space, residuals)
        if verdict.verdict == "undecided" and residuals.has(Opaque):
            from .robot import nonzero_somewhere

            return nonzero_somewhere(space, system, residuals)
        return verdict

    verdict = (
        test(product(g_perp, gap))
        if g_perp.rows
        else Verdict("proved", "g is square, so every design matches")
    )
    if verdict and design.F_d is None:
        balance = test(
            product(
                matching_matrix(system.F, system.g, g_perp), space.gradient(design.H_d - system.H)
            )
        )
        if balance.verdict == "refuted":
            return replace(
                balance,
                method="it is not energy balancing, though it matches as IDA-PBC: give F_d = F",
            )
        verdict = balance
    if verdict and may_jump(space, design.H_d):
        return Verdict(
            "undecided", "it matches piece by piece, but H_d may jump between the pieces"
        )
    if verdict and (place := _undefined_at(space, sp.S(design.H_d))):
        return replace(verdict, method=f"{verdict.method}, where H_d is real; it is not at {place}")
    return verdict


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


def _minimum(space: Space, system: System, design: Design) -> Minimum:
    assert design.H_d is not None
    if design.H_d.has(Opaque):
        from .robot import robot_minimum

        return robot_minimum(space, system, design.H_d, design.equilibrium)
    return strict_minimum(space, design.H_d, design.equilibrium, _gains(system, design))


def _gains(system: System, design: Design) -> set[sp.Symbol]:
    """Return the parameters of the desired energy that the plant does not have."""
    return sp.S(design.H_d).free_symbols - sp.Tuple(system.H, system.F, system.g).free_symbols
