"""The algebraic route: choose H_d, and divide the closed loop by its gradient to get F_d."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import sympy as sp

from ..._algebra.linear import solve_linear
from ..._algebra.normal_form.field import Field
from ..._algebra.normal_form.tidy import rationalised, tidy
from ..._analysis.shapeable.integrals import first_integrals
from ..._analysis.structure import passivity
from ..draft import Draft, Miss, completed
from ..numeric import least_eigenvalue
from ..problem import Problem


def shifted_energy(problem: Problem) -> Iterator[Callable[[], Draft]]:
    """Tilt H until its minimum lies at the equilibrium, which suits converters and motors."""
    space, H = problem.space, problem.system.H
    hessian = space.hessian(H)
    if least_eigenvalue(problem.value(hessian)) < 1e-9:
        raise Miss("H is not strictly convex at the equilibrium")
    error = problem.x - sp.Matrix(problem.point)
    if space.varies(hessian):
        H_d = H - tidy(space, problem.at(space.gradient(H))).dot(error)
    else:
        entries = tidy(space, hessian).todok().items()
        H_d = sp.Add(*(a * error[i] * error[j] / 2 for (i, j), a in entries))
    yield partial(from_energy, problem, H_d, stiffen=True)


def from_energy(problem: Problem, H_d: sp.Expr, stiffen: bool = False) -> Draft:
    """Return a dissipative F_d for this H_d. With ``stiffen``, a Φ may be added to H_d."""
    space, g_perp = problem.space, problem.g_perp
    slope = space.gradient(H_d)
    chord, verdict = quotient(problem, slope), None
    for base in (problem.system.F, 0 * problem.system.F):
        rest = solve_linear(space, chord.T, quotient(problem, problem.held - base * slope).T)
        if rest is None or not problem.is_regular(g_perp * rest.T):
            continue
        whole = tidy(space, base + rest.T)
        rows = tidy(space, g_perp * whole)
        for F_d in (whole, tidy(space, completed(space, rows, g_perp))):
            if problem.is_regular(F_d) and (verdict := passivity(space, F_d)):
                found = first_integrals(space, rows, seconds=2).functions
                z = tuple(f for f in found if f.is_polynomial(*space.states))
                return Draft(F_d, H_d, z, finished=not stiffen)
    if verdict is None:
        raise Miss("dividing by ∇H_d leaves an F_d that is singular at the equilibrium")
    raise Miss(f"that the F_d which matches it is dissipative is {verdict}")


def quotient(problem: Problem, h: sp.Matrix, errors: sp.Matrix | None = None) -> sp.Matrix:
    """Return A(x) with h(x) − h(x*) = A(x) errors. Each error, by default x − x*, is of one state.

    The actuated states move last, so that they take up the cross terms: their columns of F_d can
    be made skew, whatever they hold.
    """
    x, g = problem.x, problem.system.g
    frozen, A = dict(zip(x, problem.point, strict=True)), sp.zeros(h.rows, len(x))
    for j in sorted(range(len(x)), key=lambda j: any(g[j, :])):
        before, rest = h.xreplace(frozen), frozen.pop(x[j])
        ratios = (h.xreplace(frozen) - before) / (errors[j] if errors else x[j] - rest)
        A[:, j] = ratios.applyfunc(partial(_cancelled, problem))
    return A


def _cancelled(problem: Problem, ratio: sp.Expr) -> sp.Expr:
    """Return a short form of a ratio, but sin/(1 + cos) rather than (1 − cos)/sin."""
    short = tidy(problem.space, ratio)
    if problem.is_regular(sp.Matrix([short])):
        return short
    field = Field(problem.space, [ratio])
    return rationalised(field, field(ratio)).expr()
