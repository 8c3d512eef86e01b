"""The matching PDEs, written out for a reader."""

from __future__ import annotations

import sympy as sp

from .._algebra.normal_form.tidy import tidy
from .._analysis.equations import ida_equations, unknown_gradient
from .._analysis.forces import holding_force
from .._expressions.printer import to_text
from .._present.blocks import Name, equals
from .._present.latex import to_latex
from .draft import PDE
from .problem import Problem

Equations = dict[str, tuple[sp.Eq, ...]]

_KINETIC = (
    "(M_d M⁻¹ ∇_q(pᵀM_d⁻¹p) − 2 J_2 M_d⁻¹p)",
    r"\left(M_d M^{-1} \nabla_q (p^{\top} M_d^{-1} p) - 2 J_2 M_d^{-1} p\right)",
)
_POTENTIAL = "M_d M⁻¹ ∇V_d", r"M_d M^{-1} \nabla V_d"


def matching_equations(problem: Problem, F_d: sp.Matrix | None) -> Equations:
    """Return the PDEs for a given F_d or an unknown one; a mechanism's split by degree in p."""
    system, space, g_perp = problem.system, problem.space, problem.g_perp
    if system.mechanism is None:
        return {"matching": ida_equations(space, system, g_perp, F_d)}
    n = len(system.mechanism.coordinates)
    rows = [i for i in range(g_perp.rows) if any(g_perp[i, n:])]
    kinetic = space.gradient(2 * system.mechanism.T)[:n, :]
    slopes = [tidy(space, g_perp[rows, n:] * e) for e in (kinetic, holding_force(space, system))]
    found = {
        name: tuple(
            equals(_row_times(g_perp[i, n:], *form), e) for i, e in zip(rows, slope, strict=True)
        )
        for name, form, slope in zip(
            ("kinetic", "potential"), (_KINETIC, _POTENTIAL), slopes, strict=True
        )
    }
    if F_d is None:
        return found
    return {"matching": ida_equations(space, system, g_perp, F_d, system.H)} | found


def written_out(problem: Problem, pde: PDE) -> tuple[sp.Eq, ...]:
    """Return a linear PDE row by row."""
    left = pde.rows * unknown_gradient(pde.unknown, problem.system.states)
    return tuple(map(equals, left, pde.right))


def _row_times(row: sp.Matrix, text: str, typeset: str) -> Name:
    return Name(f"[{', '.join(map(to_text, row))}] {text}", f"{to_latex(row)} {typeset}")
