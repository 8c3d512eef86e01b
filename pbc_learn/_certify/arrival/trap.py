"""Proves that a motion is caught by another equilibrium.

Theorem. Let z = R (x − c), and let z' ∈ M z + w with |w| ≤ push on the ball |z| ≤ r, at every time
from now on. If M + Mᵀ ≺ −2 (push/r) I, then |z| falls on the sphere, and no motion leaves the ball.
If the ball holds the end of a validated run, and is in the domain and apart from the region on
every turn, then the motion from that start never arrives.

Floating point suggests c, R and an inverse T of R. With E = I − T R, x − c = T z + E (x − c).
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from pbc_symbolic._interface import (
    ROUNDED_UP,
    Interval,
    Node,
    Program,
    dependents,
    enclose,
    ordered,
    substitute,
    variables,
)

from ..bounds.matrices import centred, definite, product
from ..compiled.function import AffineFunction
from .native import Run
from .problem import Problem

_NEWTON_STEPS = 8
_DIGITS = 9  # of a scaled state that are shown, so that rounding errors read as 0
_PROBE = 1e-7  # the radius on which a slope is taken, in scaled states
_RADII = (1.5, 10.0, 100.0, 1e4)  # that are tried, as multiples of the least that holds the run


def trap_of(problem: Problem, run: Run, region: list[Node]) -> dict[str, float] | None:
    """Return the equilibrium that is proved to hold a run for ever outside a region, or None."""
    n, scale = len(problem.setting.x), problem.scale
    field, others = _field_after(problem, run)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            centre, R = _suggested(field, run.centre[:n], others)
            T = np.linalg.inv(R)
    except (np.linalg.LinAlgError, ValueError):
        return None
    offset = _times(R, Interval(run.centre[:n]) - centre).magnitude
    least = _norm(offset + _times_matrix(R, run.generators[:n]).magnitude.sum(axis=1))
    gap = (np.eye(n) - _times_matrix(T, R)).magnitude.sum(axis=1).max() * ROUNDED_UP
    if not gap < 0.5:
        return None
    apart = problem.function([*region, *(g.excess for g in problem.domain)])
    for radius in least * np.array(_RADII):
        extent = radius * np.abs(T).sum(axis=1) * ROUNDED_UP
        blur = np.full(n, 2 * gap * extent.max() * ROUNDED_UP)
        if not _is_invariant(field, centre, R, T, radius, blur, others):
            continue
        states = Interval(centre) + Interval(-1.0, 1.0) * ((extent + blur) * ROUNDED_UP)
        low, high = np.r_[states.low, others.low], np.r_[states.high, others.high]
        count = len(scale) - 1
        found = apart.on((Interval(low[:count], high[:count]) * scale[:count])[None])[0]
        edges = apart.outputs - len(problem.domain)
        if (found.low[:edges] > 0).any() and (found.high[edges:] < 0).all():
            return problem.setting.named((centre.round(_DIGITS) + 0.0) * scale[:n])
    return None


def _field_after(problem: Problem, run: Run) -> tuple[AffineFunction, Interval]:
    """Return the scaled rate, and the ranges of its other inputs from the end of a run on.

    Those are the set points, and the functions of time alone that the rate reads.
    """
    moving, n = problem.coordinates.variables, len(problem.setting.x)
    order = ordered(problem.rate)
    varying = dependents(order, moving)
    timed = dependents(order, [problem.t]) - varying
    read = [*problem.rate, *(arg for node in order if node in varying for arg in node.args)]
    clocks: list[Node] = [node for node in dict.fromkeys(read) if node in timed and not node.width]
    program = Program({"t": [problem.t]}, {"y": clocks})
    later = enclose(program, problem.weights, t=Interval([run.time], [np.inf]))["y"]

    scaled, scale = variables("scaled", len(moving) + len(clocks)), problem.scale.tolist()
    new = {x: z * size for x, z, size in zip(moving, scaled, scale, strict=False)}
    new |= dict(zip(clocks, scaled[len(moving) :], strict=True))
    rate = [f / size for f, size in zip(substitute(problem.rate, new), scale, strict=False)]
    radius = np.abs(run.generators[n:-1]).sum(axis=1) * ROUNDED_UP
    set_points = Interval(run.centre[n:-1]) + Interval(-radius, radius)
    others = Interval(np.r_[set_points.low, later.low], np.r_[set_points.high, later.high])
    return AffineFunction(scaled, rate, problem.weights), others


def _suggested(
    field: AffineFunction, centre: np.ndarray, others: Interval
) -> tuple[np.ndarray, np.ndarray]:
    """Return an equilibrium near a state, and the root of a Lyapunov matrix for it."""
    n = len(centre)
    for _ in range(_NEWTON_STEPS):
        found = field.around(np.r_[centre, others.middle], _PROBE * np.eye(field.inputs, n))
        centre = centre - np.linalg.solve(found.slopes[:, :n], found.value)
    P = solve_continuous_lyapunov(found.slopes[:, :n].T, -np.eye(n))
    return centre, np.linalg.cholesky((P + P.T) / 2).T


def _is_invariant(
    field: AffineFunction,
    centre: np.ndarray,
    R: np.ndarray,
    T: np.ndarray,
    radius: float,
    blur: np.ndarray,
    others: Interval,
) -> bool:
    n, (middle, spread) = len(centre), centred(others)
    box = np.r_[blur, spread]
    # A second box covers the rounding of radius × T.
    rounding = (ROUNDED_UP - 1) * radius * np.abs(T).sum(axis=1)
    G = np.hstack([np.eye(field.inputs, n) @ (radius * T), np.diag(np.r_[blur + rounding, spread])])
    found = field.around(np.r_[centre, middle], G, ball=n)
    if np.isnan(found.range.low).any():
        return False
    w = Interval(found.value) + Interval(-found.rest, found.rest)
    push = _norm(_times(R, w + _times(found.slopes, Interval(-box, box))).magnitude)
    M = product(R, _times_matrix(found.slopes[:, :n], T))
    doubled = M + Interval(M.low.T, M.high.T)
    return bool(definite((-doubled - 2 * push / radius * ROUNDED_UP * np.eye(n))[None])[0])


def _times(matrix: np.ndarray, vector: Interval) -> Interval:
    return product(matrix, vector[:, None])[:, 0]


def _times_matrix(left: np.ndarray, right: np.ndarray) -> Interval:
    return product(left, Interval(right))


def _norm(sizes: np.ndarray) -> float:
    return float(np.linalg.norm(sizes)) * ROUNDED_UP
