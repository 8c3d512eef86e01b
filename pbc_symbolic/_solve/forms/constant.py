"""Forms of F_d that are F, or differ from it by constants."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import sympy as sp
from scipy.optimize import differential_evolution

from ..._algebra.linear import null_space, solve_linear
from ..._algebra.normal_form.tidy import tidy
from ..._algebra.zero import is_zero
from ..._analysis.matching import shapes
from ..._analysis.structure import passivity
from ..._errors import DesignError
from ..._family.family import independent
from ..draft import Draft, Gain, Miss, completed
from ..numeric import least_eigenvalue
from ..problem import Problem
from .quadrature import coefficients, general_solution

_MOST_STATES = 8


def given_structure(
    problem: Problem, F_d: sp.Matrix, damp: bool = False, own: Sequence[sp.Expr] = ()
) -> Draft:
    """Return the general solution for a fixed F_d. ``own`` holds the z that the user knows."""
    rows = tidy(problem.space, problem.g_perp * F_d)
    check_curvature(problem, rows)
    H_0, z = general_solution(problem, problem.space, rows, problem.rest, [problem.system.H])
    functions = z.functions
    for f in own:
        if not (verdict := shapes(problem.space, problem.system, f, F_d).verdict):
            raise DesignError(f"design.shapeable: that {f} is shapeable is {verdict}")
    if own:
        functions = independent(problem.space, [*own, *functions])
    plain = [f for f in functions if f.is_polynomial(*problem.system.states)]
    if len(plain) < len(functions) and not own and _has_minimum(problem, H_0):
        functions = tuple(plain)  # the others are not needed, and may have poles
    return Draft(F_d, H_0, functions, complete=len(functions) == z.count, damp=damp)


def _has_minimum(problem: Problem, H: sp.Expr) -> bool:
    space = problem.space
    stationary = all(is_zero(space, e) for e in problem.at(space.gradient(H)))
    return stationary and bool(least_eigenvalue(problem.value(space.hessian(H))) > 1e-9)


def plant_structure(problem: Problem) -> Iterator[Callable[[], Draft]]:
    """Keep F, or as much of it as the matching sees if its actuated part gains energy."""
    F = problem.system.F
    if not passivity(problem.space, F):
        F = tidy(problem.space, completed(problem.space, problem.g_perp * F, problem.g_perp))
    yield partial(given_structure, problem, F, damp=True)


def check_curvature(problem: Problem, rows: sp.Matrix) -> None:
    """Raise if the equations themselves make the equilibrium a saddle.

    At a stationary point they give rows·∇²H_d = ∇rest, which fixes rows·∇²H_d·rowsᵀ.
    """
    fixed = problem.value(problem.jacobian(problem.rest)) @ problem.value(rows).T
    if np.isfinite(fixed).all() and least_eigenvalue(fixed + fixed.T) < -1e-6:
        raise Miss(
            "every solution that is stationary at the equilibrium has a saddle there, "
            "so no Φ gives a minimum",
        )


def constant_structure(problem: Problem) -> Iterator[Callable[[], Draft]]:
    """Add constant interconnection to F at the equilibrium, and then change the damping too.

    With constant rows aᵢ = (g⊥F_d)ᵢ the PDEs aᵢ·∇H_d = bᵢ are solvable exactly when
    aᵢ·∇bⱼ = aⱼ·∇bᵢ, which is linear in F_d. The fewest added gains are tried first.
    """
    space, n = problem.space, len(problem.x)
    if space.varies(problem.g_perp) or n > _MOST_STATES:
        raise Miss(f"it needs a constant g⊥ and at most {_MOST_STATES} states")
    F = tidy(space, problem.at(problem.system.F))
    unit, scale = sp.eye(n), problem.linear.scale
    couplings = {
        (i, j): unit[:, j] * unit[i, :] - unit[:, i] * unit[j, :]
        for i, j in itertools.combinations(range(n), 2)
    }
    losses = {(i, i): -unit[:, i] * unit[i, :] for i in range(n)}
    # An entry of F_d is a rate times two states over an energy.
    hessian = np.nan_to_num(problem.value(space.hessian(problem.system.H)), posinf=0, neginf=0)
    energy = np.abs(hessian * np.outer(scale, scale)).max() or 1.0
    sizes = problem.linear.rate * np.outer(scale, scale) / energy

    for base, moves in ((F, couplings), ((F - F.T) / 2, couplings | losses)):
        moves = {place: move for place, move in moves.items() if any(problem.g_perp * move)}
        solved = _compatible(problem, base, moves)
        if solved is None:
            continue
        base, free = solved
        if not free:
            yield partial(_solve, problem, base, {})
        counts = sorted({1, 2, len(free)} if len(free) <= 6 else {1, len(free)})
        subsets = (c for count in counts for c in itertools.combinations(free, count) if c)
        hopeful = (c for c in subsets if _can_curve(problem, base, [free[k] * sizes[k] for k in c]))
        for places in itertools.islice(hopeful, 2):
            names = problem.names().several("ka", len(places))
            gains = {k: Gain(sizes[p], p[0] != p[1]) for k, p in zip(names, places, strict=True)}
            F_d = sum((k * free[p] for k, p in zip(names, places, strict=True)), base)
            yield partial(_solve, problem, F_d, gains)
    raise Miss("no constant F_d was found that can both match and give a minimum")


def _compatible(
    problem: Problem, base: sp.Matrix, moves: dict[tuple[int, int], sp.Matrix]
) -> tuple[sp.Matrix, dict[tuple[int, int], sp.Matrix]] | None:
    """Return one F_d with solvable PDEs, and the changes that keep them so, by their main entry."""
    space, slopes = problem.space, problem.jacobian(problem.rest)
    pairs = list(itertools.combinations(range(problem.g_perp.rows), 2))
    if not pairs:
        return base, moves

    def defect(F_d: sp.Matrix) -> sp.Matrix:
        product = problem.g_perp * F_d * slopes.T
        return sp.Matrix([product[i, j] - product[j, i] for i, j in pairs])

    def combined(weights: sp.Matrix) -> sp.Matrix:
        return sum((w * move for w, move in zip(weights, moves.values(), strict=True)), 0 * base)

    table = coefficients(space, sp.Matrix.hstack(*map(defect, (*moves.values(), -base))))
    if not table.rows:
        return base, moves
    needed = solve_linear(space, table[:, :-1], table[:, -1])
    if needed is None:
        return None
    kernel, places, free = null_space(space, table[:, :-1]), list(moves), {}
    for i in range(kernel.rows):
        own = [
            j for j in range(kernel.cols) if kernel[i, j] != 0 and len(kernel[:, j].values()) == 1
        ]
        j = max(own, key=lambda j: (places[j][0] == places[j][1], -j))
        free[places[j]] = tidy(space, combined(kernel[i, :] / kernel[i, j]))
    return base + combined(needed), free


def _can_curve(problem: Problem, base: sp.Matrix, moves: list[sp.Matrix]) -> bool:
    """Search for weights with which the PDEs allow a minimum and F_d dissipates."""
    g_perp, slopes = problem.value(problem.g_perp), problem.value(problem.jacobian(problem.rest))
    rows = g_perp @ np.array([problem.value(matrix) for matrix in (base, *moves)])

    def fault(theta: np.ndarray) -> np.ndarray:
        A = rows[0] + np.einsum("kb,kij->bij", np.sinh(theta) / 100, rows[1:])
        curvature, loss = slopes @ A.mT, -A @ g_perp.T
        gain = np.minimum(0, least_eigenvalue(loss + loss.mT) + 1e-9)
        return np.maximum(0, 1e-6 - least_eigenvalue(curvature + curvature.mT)) - gain

    with np.errstate(over="ignore"):  # scipy squares the faults, which may be huge
        result = differential_evolution(
            fault,
            [(-12, 12)] * len(moves),
            maxiter=20 * len(moves),
            popsize=20,
            seed=0,
            callback=lambda intermediate_result: intermediate_result.fun == 0,
            polish=False,
            updating="deferred",
            vectorized=True,
        )
    return bool(result.fun == 0)


def _solve(problem: Problem, F_d: sp.Matrix, gains: dict[sp.Symbol, Gain]) -> Draft:
    space = problem.space
    rows = tidy(space, problem.g_perp * F_d)
    H_0, z = general_solution(problem, space, rows, problem.rest, [problem.system.H])
    if not passivity(space, problem.at(problem.system.F)):
        F_d = completed(space, rows, problem.g_perp)
    return Draft(tidy(space, F_d), H_0, z.functions, gains, complete=z.complete)
