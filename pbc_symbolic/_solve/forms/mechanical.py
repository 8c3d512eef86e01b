"""Shape the inertia of a mechanism that lacks one input.

Let w span the kernel of Bᵀ, and λ = M⁻¹M_d w. With J_2 free, the kinetic PDE constrains λ alone,

    λ·∇(wᵀMλ) = λᵀ(w·∇M)λ + 2 (λ·∇w)ᵀMλ,

and the potential PDE is λ·∇V_d = w·(∇V − force at rest). The rest of M_d is free, and J_2 follows
by division.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import sympy as sp

from ..._algebra.domain.space import Space
from ..._algebra.linear import solve_linear
from ..._algebra.normal_form.tidy import tidy
from ..._algebra.zero import is_zero
from ..._analysis.forces import holding_force
from ..._analysis.shapeable.integrals import FirstIntegrals
from ..draft import PDE, Draft, Gain, Miss, completed
from ..numeric import value_at
from ..problem import Problem
from .antiderivative import antiderivative
from .quadrature import general_solution

Gains = dict[sp.Symbol, Gain]


class _Parts:
    """The mechanism, with w and the index u of a coordinate on which w acts."""

    def __init__(self, problem: Problem) -> None:
        mechanism, space = problem.system.mechanism, problem.space
        assert mechanism is not None
        self.problem, self.mechanism, self.n = problem, mechanism, len(mechanism.coordinates)
        forces = [i for i in range(problem.g_perp.rows) if any(problem.g_perp[i, self.n :])]
        if len(forces) != 1:
            raise Miss("it needs exactly one input fewer than coordinates")
        self.q, self.p = mechanism.coordinates, sp.Matrix(mechanism.momenta)
        self.M, self.W = tidy(space, mechanism.M), tidy(space, mechanism.M_inverse)
        self.w, self.B = problem.g_perp[forces[0], self.n :].T, problem.g[self.n :, :]
        self.unactuated_force = sp.Matrix(self.w.T * holding_force(space, problem.system))
        self.scale = problem.linear.scale[: self.n]
        reach = np.abs(problem.value(self.w)[:, 0]) / self.scale
        self.u = max(range(self.n), key=lambda i: (reach[i] > 0, self.M.has(self.q[i]), reach[i]))
        self.others = [i for i in range(self.n) if i != self.u]
        # In this basis the inputs act on the others alone, even if they act between two bodies.
        self.basis = sp.eye(self.n)
        self.basis[:, self.u] = self.w
        self.split = tidy(space, self.basis.T * self.M * self.basis)

    def along(self, direction: sp.Matrix, e: sp.Matrix) -> sp.Matrix:
        """Return the derivative of a matrix along a direction in q."""
        diff = self.problem.space.diff
        pairs = list(zip(direction, self.q, strict=True))
        return e.applyfunc(lambda entry: sp.Add(*(d * diff(entry, x) for d, x in pairs)))

    def solves_kinetic(self, field: sp.Matrix) -> bool:
        """Tell whether λ solves the kinetic PDE."""
        M, w = self.M, self.w
        defect = self.along(field, w.T * M * field) - field.T * self.along(w, M) * field
        return is_zero(self.problem.space, (defect - 2 * self.along(field, w).T * M * field)[0])


def constant_inertia(problem: Problem) -> Iterator[Callable[[], Draft]]:
    """Take a constant M_d, which suits a constant M."""
    parts = _Parts(problem)
    if problem.space.varies(parts.M) or problem.space.varies(parts.w):
        raise Miss("it needs a constant M and B")
    yield from _drafts(parts, _straight(parts))


def varying_inertia(problem: Problem) -> Iterator[Callable[[], Draft]]:
    """Take an M_d(q) from the known solutions of the kinetic PDE."""
    parts = _Parts(problem)
    if not problem.space.varies(parts.M) and not problem.space.varies(parts.w):
        raise Miss("M and B are constant, so it adds nothing")
    for fields in (_straight, _momentum, _root, _balanced):
        yield from _drafts(parts, fields(parts))
    raise Miss("none of the known solutions of the kinetic PDE fits this M")


def _drafts(
    parts: _Parts, fields: Iterator[tuple[sp.Matrix, Gains]]
) -> Iterator[Callable[[], Draft]]:
    for field, gains in fields:
        if parts.solves_kinetic(field):
            yield partial(_draft, parts, field, gains)


def _straight(parts: _Parts) -> Iterator[tuple[sp.Matrix, Gains]]:
    """Keep wᵀM_d w constant, along a fixed direction or one that turns with w."""
    unit, M, w = sp.eye(parts.n), parts.M, parts.w
    options = []
    if parts.problem.space.varies(w):
        size = np.abs(parts.problem.value(parts.W * w)[:, 0] / parts.scale).max()
        k = parts.problem.names().new("ka")
        for i in range(parts.n):
            direction = sp.Matrix(parts.W * w)
            direction[i] = direction[i] + k if parts.problem.space.varies(direction[i]) else k
            options.append((direction, {k: Gain(size * parts.scale[i], True)}))
    else:
        names = dict(
            zip(parts.others, parts.problem.names().several("ka", parts.n - 1), strict=True)
        )
        direction = sum((k * unit[:, i] for i, k in names.items()), unit[:, parts.u])
        ratios = parts.scale / parts.scale[parts.u]
        options.append((direction, {k: Gain(ratios[i], True) for i, k in names.items()}))
    for direction, gains in options:
        yield direction / tidy(parts.problem.space, (w.T * M * direction)[0]), gains


def _momentum(parts: _Parts) -> Iterator[tuple[sp.Matrix, Gains]]:
    """Turn the energy over: the actuated inertia is lowered until the coupling dominates it.

    This holds where M depends on the free coordinate alone, as for a pendulum on a cart.
    """
    problem, M, u, others = parts.problem, parts.split, parts.u, parts.others
    numbers = problem.value(M)
    if np.all(numbers[others, u] == 0):
        return
    names = problem.names().several("ka", len(others))
    lowered = M[others, others] - problem.at(M[others, others]) + sp.diag(*names)
    follow = solve_linear(problem.space, tidy(problem.space, lowered), M[others, u])
    assert follow is not None  # the gains on the diagonal are generic
    sizes = [numbers[i, u] ** 2 / numbers[u, u] / 10 or numbers[i, i] for i in others]
    field = parts.basis * follow.row_insert(u, sp.Matrix([-1]))
    yield field, dict(zip(names, map(Gain, sizes), strict=True))


def _root(parts: _Parts) -> Iterator[tuple[sp.Matrix, Gains]]:
    """Keep λ's actuated entry constant, which suits a constant coupling: a ball on a beam."""
    if parts.n == 2:
        M, u, a = parts.split, parts.u, parts.others[0]
        k = parts.problem.names().new("ka")
        varying = sp.expand(M[a, a]).as_independent(*parts.q, as_Add=True)[1]
        gains = {k: Gain((parts.scale[u] / parts.scale[a]) ** 2)}
        for signs in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            entries = {u: signs[0] * sp.sqrt(k + 2 * varying / M[u, u]), a: signs[1]}
            field = parts.basis * sp.Matrix([entries[0], entries[1]])
            slope = parts.along(field, parts.unactuated_force)
            if parts.problem.value(slope.xreplace({k: sp.Float(gains[k].size)}))[0, 0] > 0:
                yield field, gains


def _balanced(parts: _Parts) -> Iterator[tuple[sp.Matrix, Gains]]:
    """Keep all of λ constant, which is possible if the varying parts of M are proportional."""
    if parts.n == 2:
        space, u, a = parts.problem.space, parts.u, parts.others[0]
        slopes = parts.along(parts.w, parts.split)
        if slopes[a, a] != 0 and not space.varies(
            ratio := tidy(space, slopes[u, a] / slopes[a, a])
        ):
            field = parts.basis[:, u] - ratio * parts.basis[:, a]
            yield field * (1 if parts.problem.value(parts.w.T * parts.M * field) > 0 else -1), {}


def _draft(parts: _Parts, field: sp.Matrix, gains: Gains) -> Draft:
    problem, n, w, B = parts.problem, parts.n, parts.w, parts.B
    positive = {
        k: sp.Rational(f"{1.0371 * gain.size:.4e}") for k, gain in gains.items() if not gain.signed
    }
    space = problem.space.with_values(positive)
    field = tidy(space, field)
    rows = sp.diag(field.T, sp.eye(n))
    right = tidy(space, parts.unactuated_force).col_join(sp.zeros(n, 1))
    try:
        V_0, z = general_solution(problem, space, rows, right, (), _integrals(parts, space, rows))
    except Miss as miss:
        raise Miss(
            f"for the potential PDE {miss.reason}", PDE(rows[0, :], right[0, :], "V_d")
        ) from None

    # With p = Mλ a + B b, the shaped kinetic energy is μ a²/2 + Σ bᵢ²/(2 kmᵢ).
    column, masses = tidy(space, parts.M * field), problem.names().several("km", B.cols)
    mu = tidy(space, (w.T * column)[0])
    momentum = tidy(space, (w.T * parts.p)[0])
    b = solve_linear(space, B, parts.p - column * momentum / mu)
    if b is None:
        raise Miss("the inputs and the free direction do not span the momenta")
    T_d = momentum**2 / (2 * mu) + sp.Add(*(e**2 / (2 * k) for e, k in zip(b, masses, strict=True)))
    ratio = tidy(space, field * column.T / mu) + tidy(space, parts.W * B) * sp.diag(*masses) * B.T
    gyroscopic = _gyroscopic(parts, space, field, column, T_d, momentum / mu, b)
    last = (sp.diag(*masses) * gyroscopic).T * B.T - w.T * parts.mechanism.D * ratio
    corner = tidy(space, completed(space, last, w.T))
    F_d = sp.zeros(n).row_join(ratio).col_join((-ratio.T).row_join(corner))

    probe = problem.space.with_values(
        {k: sp.Rational(f"{1.0371 * gain.size:.4e}") for k, gain in gains.items()}
    )
    numbers = value_at(probe, sp.Matrix([mu]), problem.centre)[:, 0]
    momenta = problem.linear.scale[n:]
    energy = (np.abs(problem.value(w)[:, 0]) @ momenta) ** 2 / abs(numbers[0])
    sizes = 1 / ((problem.value(B) / momenta[:, None]) ** 2).sum(axis=0) / energy
    gains = gains | dict(zip(masses, map(Gain, sizes), strict=True))
    return Draft(F_d, T_d + V_0, z.functions, gains, complete=z.complete)


def _integrals(parts: _Parts, space: Space, rows: sp.Matrix) -> FirstIntegrals | None:
    """Return zᵢ = qᵢ − ∫ λᵢ/λⱼ dqⱼ, if the direction of λ turns with one coordinate qⱼ alone."""
    for j, s in enumerate(parts.q):
        if rows[0, j] == 0:
            continue
        slopes = {x: tidy(space, rows[0, i] / rows[0, j]) for i, x in enumerate(parts.q) if i != j}
        if sp.Tuple(*slopes.values()).free_symbols.intersection(parts.q) == {s}:
            paths = {x: antiderivative(space, slope, s) for x, slope in slopes.items()}
            z = tuple(x - path for x, path in paths.items() if path is not None)
            return FirstIntegrals(len(z), z, rows) if len(z) == len(slopes) else None
    return None


def _gyroscopic(
    parts: _Parts,
    space: Space,
    field: sp.Matrix,
    column: sp.Matrix,
    T_d: sp.Expr,
    a: sp.Expr,
    b: sp.Matrix,
) -> sp.Matrix:
    """Return j with λ·∇T_d − w·∇T = j·b. The kinetic PDE says that b = 0 makes the left side 0."""
    excess = parts.along(field, sp.Matrix([T_d])) - parts.along(
        parts.w, sp.Matrix([parts.mechanism.T])
    )
    slope = sp.Matrix([space.diff(excess[0], p) for p in parts.p])
    # The left side is quadratic, so its slope midway between b and 0 is exact.
    midway = column * a + parts.B * b / 2
    return tidy(space, parts.B.T * slope.xreplace(dict(zip(parts.p, midway, strict=True))))
