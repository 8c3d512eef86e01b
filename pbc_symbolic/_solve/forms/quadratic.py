"""The last resort: a quadratic H_d, whose F_d dissipates on a domain that is small enough.

With errors e(x), E = ∂e/∂x and x' = A(x) e, the energy eᵀQ⁻¹e/2 has g⊥F_d = g⊥A Q E⁻¹. That this
dissipates at a state is a linear matrix inequality in Q, so the best Q over a box is a convex
problem.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import sympy as sp
from scipy.optimize import minimize

from ..._algebra.normal_form.tidy import tidy
from ..draft import Draft, Miss, completed
from ..numeric import rounded, value_at
from ..problem import Problem
from .algebraic import quotient

_MOST_STATES = 12


def quadratic_energy(problem: Problem) -> Iterator[Callable[[], Draft]]:
    """Take H_d quadratic in x − x*, or in its sine where x is an angle."""
    if not problem.linear.stabilisable or len(problem.x) > _MOST_STATES:
        raise Miss(f"it needs a stabilisable linearisation and at most {_MOST_STATES} states")
    yield partial(_draft, problem)


def _draft(problem: Problem) -> Draft:
    space, g_perp, scale = problem.space, problem.g_perp, problem.linear.scale
    waves = problem.rest.atoms(sp.sin, sp.cos)
    steps = zip(problem.x, problem.x - sp.Matrix(problem.point), strict=True)
    errors = sp.Matrix([sp.sin(e) if any(f.has(x) for f in waves) else e for x, e in steps])
    if space.varies(g_perp):
        A = tidy(space, g_perp * quotient(problem, problem.held, errors))
    else:
        A = quotient(problem, problem.rest, errors)
    if not problem.is_regular(A):
        raise Miss("dividing by ∇H_d leaves an F_d that is singular at the equilibrium")
    inverse = sp.diag(*(1 / space.diff(e, x) for e, x in zip(errors, problem.x, strict=True)))
    outer = g_perp * inverse
    used = [j for j, x in enumerate(problem.x) if A.has(x) or outer.has(x)]
    ends = np.array([space.domain[x] for x in problem.x], dtype=float).T - problem.centre
    # An unbounded state is tried far out; the verifier decides whether that was far enough.
    box = np.where(np.isfinite(ends), ends, np.sign(ends) * 1e3 * scale)

    # The regulator's Q passes at the equilibrium, so coordinates in which it is I are well scaled.
    T = scale[:, None] * np.linalg.cholesky(np.linalg.inv(problem.linear.regulator()))

    def best(box: np.ndarray) -> np.ndarray | None:
        states = problem.centre + _cover(box, used)
        left, right = (value_at(space, matrix, states) for matrix in (A, outer))
        Q = _widest_margin(left @ T, right @ T)
        return None if Q is None else T @ Q @ T.T

    Q = best(box)
    if Q is None:
        box = np.clip(box, -2 * scale, 2 * scale)
        shrunk = next((box / 2**k for k in range(8) if best(box / 2**k) is not None), None)
        if shrunk is None:
            raise Miss("no Q was found for which F_d dissipates")
        low, high = problem.centre + shrunk
        ranges = ", ".join(f"{problem.x[j]} = [{low[j]:.3g}, {high[j]:.3g}]" for j in used)
        raise Miss(f"F_d does not dissipate on the whole domain; it should on the domain {ranges}")

    # Q⁻¹ = Lᵀ D L in short decimals, so that H_d is visibly a sum of squares.
    factor = np.linalg.cholesky(np.linalg.inv(Q / np.outer(scale, scale))).T / scale
    pivots = np.diag(factor)
    L = sp.Matrix(factor / pivots[:, None]).applyfunc(lambda entry: rounded(float(entry), 5))
    D = [rounded(pivot**2, 5) for pivot in pivots]
    H_d = sp.Add(*(d * e**2 / 2 for d, e in zip(D, L * errors, strict=True)))
    rows = A * (L.inv() * sp.diag(*D).inv() * L.inv().T) * inverse
    return Draft(completed(space, rows, g_perp), H_d, (), finished=True)


def _cover(box: np.ndarray, used: list[int]) -> np.ndarray:
    """Return the centre, a grid that includes the corners, and nothing along unused states."""
    count = max(2, min(15, int(300 ** (1 / max(len(used), 1)))))
    lines = (np.linspace(box[0, j], box[1, j], count) for j in used)
    grid = np.array(list(itertools.islice(itertools.product(*lines), 1024)))
    points = np.zeros((len(grid) + 1, box.shape[1]))
    points[1:, used] = grid
    return points


def _widest_margin(left: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """Return Q ≻ 0 of unit trace that makes every left·Q·rightᵀ negative definite, if one does."""
    if not (np.isfinite(left).all() and np.isfinite(right).all()):
        return None
    n = left.shape[2]
    rows = np.linalg.inv(np.linalg.cholesky(right[0] @ right[0].T))
    left, right = rows @ left, rows @ right
    left = left / (
        np.abs(np.linalg.eigvalsh(left[0] @ right[0].T + right[0] @ left[0].T)).mean() or 1
    )

    def unpack(entries: np.ndarray) -> np.ndarray:
        Q = entries.reshape(n, n)
        return np.asarray((Q + Q.T) / 2 + (1 - np.trace(Q)) * np.eye(n) / n)

    def spectra(Q: np.ndarray) -> tuple[np.ndarray, ...]:
        S = left @ Q @ right.mT
        return *np.linalg.eigh((S + S.mT) / 2), *np.linalg.eigh(-Q / 4)

    def soft_maximum(entries: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        gains, V, lacks, W = spectra(unpack(entries))
        top = max(gains.max(), lacks.max())
        a, b = np.exp(sharpness * (gains - top)), np.exp(sharpness * (lacks - top))
        total = a.sum() + b.sum()
        slope = (left.mT @ (V * a[:, None]) @ V.mT @ right).sum(axis=0) - (W * b) @ W.T / 4
        slope = (slope + slope.T) / 2 - np.trace(slope) * np.eye(n) / n
        return top + np.log(total) / sharpness, slope.ravel() / total

    entries = np.zeros(n * n)
    for sharpness in np.geomspace(1e1, 1e6, 6):
        options = {"maxiter": 150, "gtol": 1e-9}
        entries = minimize(soft_maximum, entries, (sharpness,), "BFGS", True, options=options).x
        gains, _, lacks, _ = spectra(unpack(entries))
        margin = -max(gains.max(), lacks.max())
        blur = np.log(gains.size + n) / sharpness  # the most by which it can still improve
        if margin > blur:
            return unpack(entries)
        if margin < -2 * blur:
            break
    return None
