"""Add to a draft a quadratic Φ(z) that is stationary at the equilibrium, and damping."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from .._algebra.linear import solve_linear
from .._algebra.normal_form.tidy import tidy
from .._algebra.zero import is_zero
from .draft import Draft, Miss
from .problem import Problem


@dataclass(frozen=True)
class Candidate:
    """A design with symbols for its gains: the draft's, one per z in Φ, and one per input."""

    draft: Draft
    F_d: sp.Matrix
    H_d: sp.Expr
    stiffness: list[sp.Symbol]
    damping: list[sp.Symbol]

    @property
    def gains(self) -> list[sp.Symbol]:
        """Every gain, in the order in which numbers are given for them."""
        return [*self.draft.gains, *self.stiffness, *self.damping]


def shape(problem: Problem, draft: Draft) -> Candidate:
    """Return H_d = H_0 + Σ cᵢ(zᵢ − zᵢ*) + kpᵢ(zᵢ − zᵢ*)²/2, and F_d − g diag(kv) gᵀ."""
    names, g = problem.names(), problem.g
    damping = names.several("kv", g.cols if draft.damp else 0)
    F_d = draft.F_d - g * sp.diag(*damping) * g.T if damping else draft.F_d
    if draft.finished:
        return Candidate(draft, F_d, draft.H_0, [], damping)

    space = problem.space
    H_0 = _without_shapeable_terms(problem, draft)
    gradients, slope = problem.at(problem.jacobian(draft.z)), problem.at(space.gradient(H_0))
    if gradients.has(sp.zoo, sp.nan, sp.oo):
        raise Miss("the shapeable functions are singular at the equilibrium")
    weights = solve_linear(space, gradients.T, -slope)
    if weights is None:
        scope = "no solution" if draft.complete else "none of the solutions found"
        raise Miss(f"{scope} is stationary at the equilibrium")
    stiffness = names.several("kp", len(draft.z))
    H_d = H_0
    for z, weight, gain in zip(draft.z, weights, stiffness, strict=True):
        error = displacement(problem, z)
        H_d += weight * error + gain * error**2 / 2
    return Candidate(draft, F_d, H_d, stiffness, damping)


def displacement(problem: Problem, z: sp.Expr) -> sp.Expr:
    """Return z − z*, in terms of x − x* if z is linear."""
    gradient = problem.space.gradient(z)
    if problem.space.varies(gradient):
        return z - tidy(problem.space, problem.at(z))
    return sp.Add(
        *(a * (x - x0) for a, x, x0 in zip(gradient, problem.x, problem.point, strict=True))
    )


def _without_shapeable_terms(problem: Problem, draft: Draft) -> sp.Expr:
    """Cancel what Φ can cancel, such as gravity on an actuated joint, with its other minima."""
    space, rows = problem.space, problem.g_perp * draft.F_d
    known = set().union(*(z.free_symbols for z in draft.z))

    def shapeable(term: sp.Expr) -> bool:
        if not term.free_symbols.intersection(space.states) <= known:
            return False
        return all(is_zero(space, e) for e in rows * space.gradient(term))

    if not draft.complete:
        return draft.H_0
    return sp.Add(*(term for term in sp.Add.make_args(draft.H_0) if not shapeable(term)))
