"""Backstepping, for a plant that a change of coordinates turns into chains of integrators.

From an output y of a chain, e₁ = y − y* and eⱼ₊₁ = eⱼ' + (kⱼ₋₁/kⱼ) eⱼ₋₁. Then H_d = Σ kⱼeⱼ²/2 is
conserved along the chain by a skew F_d, for any positive gains, and damping enters at its end.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import sympy as sp

from ..._algebra.linear import rank, solve_linear
from ..._algebra.normal_form.tidy import tidy
from ..._analysis.shapeable.integrals import first_integrals
from ..._family.span import kernel
from ..draft import Draft, Gain, Miss
from ..problem import Problem
from ..shaping import displacement

_MOST_STATES = 8


def backstepping(problem: Problem) -> Iterator[Callable[[], Draft]]:
    """Take H_d quadratic in the coordinates that linearise the plant."""
    if problem.linear.stuck.size or len(problem.x) > _MOST_STATES:
        raise Miss(f"it needs a controllable linearisation and at most {_MOST_STATES} states")
    yield partial(_draft, problem, _chains(problem))


def _chains(problem: Problem) -> list[list[sp.Expr]]:
    """Return outputs, each with the derivatives that the input does not reach, n in all."""
    space, n, f = problem.space, len(problem.x), problem.drift
    layers, newest, slope = [sp.zeros(0, n)], problem.system.g.T, problem.jacobian(f)
    while rank(space, layers[-1].col_join(newest)) < n:
        layers.append(layers[-1].col_join(newest))
        if (
            len(layers) > n
            or first_integrals(space, layers[-1], seconds=3).count + rank(space, layers[-1]) < n
        ):
            raise Miss("the plant is not feedback linearisable")
        fields = (newest[i, :].T for i in range(newest.rows))
        brackets = (problem.jacobian(v) * f - slope * v for v in fields)
        newest = tidy(space, sp.Matrix.hstack(*brackets).T)

    chains: list[list[sp.Expr]] = []
    for depth in reversed(range(len(layers))):
        outputs = first_integrals(space, layers[depth], seconds=3).functions if depth else problem.x
        for output in outputs:
            chain = [output]
            for _ in range(depth):
                chain.append(_rate(problem, chain[-1]))
            together = [e for known in (*chains, chain) for e in known]
            gradients = np.nan_to_num(problem.value(problem.jacobian(together)), posinf=0, neginf=0)
            if len(kernel(gradients)[0]) == len(together):
                chains.append(chain)
    if sum(map(len, chains)) < n:
        raise Miss("no linearising outputs were found in closed form")
    return chains


def _rate(problem: Problem, e: sp.Expr) -> sp.Expr:
    return tidy(problem.space, problem.space.gradient(e).dot(problem.drift))


def _draft(problem: Problem, chains: list[list[sp.Expr]]) -> Draft:
    space, linear, n = problem.space, problem.linear, len(problem.x)
    k = problem.names().several("kp", n)
    errors: list[sp.Expr] = []
    gains, z, F_e = {}, [], sp.zeros(n)
    for chain in chains:
        first = len(errors)
        size = np.linalg.norm(problem.value(space.gradient(chain[0]))[:, 0] * linear.scale)
        # Each e is a combination of the chain, so that differentiating it shifts its weights.
        terms = sp.Matrix([displacement(problem, chain[0]), *chain[1:]])
        weights: list[sp.Matrix] = []
        shapeable, share = sp.S.Zero, sp.S.One
        for j in range(len(chain)):
            i = first + j
            weight = sp.eye(len(chain))[:, 0] if j == 0 else sp.Matrix([0, *weights[-1][:-1]])
            if j >= 2:
                weight += k[i - 2] / k[i - 1] * weights[-2]
            if j >= 1:
                F_e[i - 1, i], F_e[i, i - 1] = 1 / k[i], -1 / k[i]
            weights.append(weight)
            errors.append(weight.dot(terms))
            gains[k[i]] = Gain(1 / (size * linear.rate**j) ** 2)
            if j % 2 == 0:
                share *= k[i] / k[i - 1] if j else 1
                shapeable += share * errors[-1]
        z.append(shapeable)
    inverse = solve_linear(space, problem.jacobian(errors), sp.eye(n))
    if inverse is None:
        raise Miss("the linearising coordinates are not independent")
    H_d = sp.Add(*(gain * e**2 / 2 for gain, e in zip(k, errors, strict=True)))
    return Draft(tidy(space, inverse * F_e * inverse.T), H_d, tuple(z), gains, finished=True)
