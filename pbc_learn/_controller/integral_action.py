"""Integrators that keep a closed-form loop port-Hamiltonian.

Take any constant matrix A, and let w = A (x − target) − memory. With

    memory' = A F_d ∇H_d,   W = H_d + wᵀ K_i w/2,   u = shaping − K gᵀ∇W,

the loop is state' = (TᵀF_d T − g K gᵀ)∇W for T = [I, Aᵀ], so W never rises. This is the integral
action of Ferguson, Donaire and Middleton (arXiv 1703.07934). A decides what vanishes at rest:

- For a mechanism A = g⁺. The memory then integrates the force of the shaped potential.
- Otherwise A = C J⁻¹, for the Jacobians C of the quantities and J of F_d∇H_d at the target. The
  memory then integrates their errors to first order, and it is checked that it does so exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import (
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    dot,
    jacobian,
    least_squares,
    listed,
    product,
    times,
    transpose,
    variables,
)

from .._closed_loop.dry_friction import dry_forces
from .base_design import BaseDesign
from .definite import definite, shear_count
from .limits import Limits
from .scaling import equilibrated
from .weights import Weights

Matrix = list[list[Node]]

#: Once the damping asks for so many halves of an input's range, the memory is drawn back ...
_SATURATED = 3.0
#: ... at up to this multiple of the rate at which it naturally works.
_UNWINDING = 8.0
_SAMPLES, _PROJECTIONS, _NEARBY = 16, 8, 0.1  # the last as a share of the way to the starts
_EXACT = 1e-7  # the memory's rate where the errors vanish, as a share of that elsewhere


class IntegratorsNotServed(DesignError):
    """A valid design has no port-Hamiltonian integrator for the quantities that are asked for."""

    def __init__(self, base: BaseDesign, why: str) -> None:
        super().__init__(
            f"it has no passive integrator for {listed(base.integrated_names)}: {why}. Use "
            "`--route regional`, which integrates any quantity"
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return DesignError, (str(self),)  # for the workers of a sweep


@dataclass(frozen=True)
class IntegralAction:
    """The memory, and its share of the energy.

    Attributes
    ----------
    force : list of Node
        K_i w.
    output : list of Node
        What it adds to gᵀ∇H_d.
    integrand : list of Node
        A F_d∇H_d.
    damping : array
        The natural K as w sees it.
    """

    base: BaseDesign
    memory: list[Node]
    A: Matrix
    energy: Node
    force: list[Node]
    output: list[Node]
    integrand: list[Node]
    damping: np.ndarray

    def outputs(self, pushes: Sequence[Node], limits: Limits | None) -> dict[str, list[Node]]:
        """Return the law's outputs for the whole state.

        ``pushes`` are what the damping asks of each input. What draws the memory back at a limit
        is dissipation in it. Dry friction is left to the integrators, as a load.
        """
        base, n, excess = self.base, len(self.base.x), ZERO
        for push, reach in zip(pushes, limits.reach if limits else (), strict=False):
            if np.isfinite(reach):
                asked = apply("max", apply("abs", push) * (1 / reach), 1)
                excess = apply("max", excess, 1 - _SATURATED / asked)
        leak = [[_UNWINDING * entry * excess for entry in row] for row in self.damping.tolist()]
        T = [
            [*(ONE if i == j else ZERO for j in range(n)), *column]
            for i, column in enumerate(transpose(self.A))
        ]
        F = product(transpose(T), product(base.F_d, T))
        for i, j in np.ndindex(self.damping.shape):
            F[n + i][n + j] -= leak[i][j]
        dry = dry_forces(base.system, base.plant)
        known = times(
            self.A, [f if d is ZERO else ZERO for f, d in zip(base.friction, dry, strict=True)]
        )
        parts = zip(self.integrand, known, times(leak, self.force), strict=True)
        outputs = {
            "memory_rate": [a + b + c for a, b, c in parts],
            "F_d": [e for row in F for e in row],
        }
        if any(force is not ZERO for force in base.friction):
            outputs["friction"] = [*base.friction, *known]
        return outputs


def integral_action(
    base: BaseDesign, weights: Weights, grad_H_d: Sequence[Node], damping: np.ndarray
) -> IntegralAction:
    """Return the integrators of a law. With the natural ``damping``, they start at its rate."""
    rate = times(base.F_d, grad_H_d)
    A = _inverse_of_g(base) if base.system.mechanism else _forwarding(base, weights, rate)
    integrand, k = times(A, rate), len(A)
    G = product(A, base.plant.g)
    seen = base.values([entry for row in G for entry in row], weights=weights.values).reshape(k, -1)
    seen = seen @ damping @ seen.T
    if not (np.isfinite(seen).all() and (np.linalg.eigvalsh(seen) > 0).all()):
        raise IntegratorsNotServed(base, "the damping has no hold on one")
    if not base.system.mechanism:
        _require_exact(base, weights, integrand)

    gains = [apply("exp", a) for a in weights.scalars("integral.gains", np.zeros(k))]
    shears = weights.scalars("integral.shears", np.zeros(shear_count(k, full=True)))
    K_i = definite(4 / base.horizon * np.linalg.inv(seen), gains, shears)
    memory, e = variables("memory", k), [a - b for a, b in zip(base.x, base.target, strict=True)]
    w = [a - b for a, b in zip(times(A, e), memory, strict=True)]
    force = times(K_i, w)
    output = times(transpose(G), force)
    return IntegralAction(base, memory, A, dot(w, force) / 2, force, output, integrand, seen)


def _inverse_of_g(base: BaseDesign) -> Matrix:
    g = [base.at_target(row) for row in base.plant.g]
    return transpose([least_squares(g, unit) for unit in np.eye(len(g), dtype=int).tolist()])


def _forwarding(base: BaseDesign, weights: Weights, rate: Sequence[Node]) -> Matrix:
    if base.system.angles:
        raise IntegratorsNotServed(base, "the plant has angles, and is not a mechanism")
    columns = [base.at_target(row) for row in transpose(jacobian(rate, base.x))]
    values = base.values([entry for row in columns for entry in row], weights=weights.values)
    scales = np.exp2(np.round(np.log2(equilibrated(values.reshape(len(rate), -1))[0]))).tolist()

    def scaled(row: Sequence[Node]) -> list[Node]:
        return [constant(scale) * entry for scale, entry in zip(scales, row, strict=True)]

    system = transpose([scaled(column) for column in transpose(columns)])
    return [
        least_squares(system, scaled(base.at_target(c))) for c in jacobian(base.integrated, base.x)
    ]


def _require_exact(base: BaseDesign, weights: Weights, integrand: Sequence[Node]) -> None:
    """Check on samples, with gains at random, that the integrand vanishes with the errors."""
    random, target = np.random.default_rng(0), base.targets.middle
    tried = {
        name: w if name in weights.frozen else w + random.uniform(-0.1, 0.1, w.shape)
        for name, w in weights.values.items()
    }
    hull = base.starts.hull
    sizes = np.maximum(hull.high - target, target - hull.low)
    sizes = _NEARBY * np.where(sizes > 0, sizes, np.where(target != 0, abs(target), 1))
    x, slopes = (
        target + sizes * random.uniform(-1, 1, (_SAMPLES, len(target))),
        jacobian(base.integrated, base.x),
    )
    with np.errstate(all="ignore"):
        elsewhere = np.fmax.reduce(abs(base.values(integrand, x, weights=tried)))
        for _ in range(_PROJECTIONS):
            inverse = np.linalg.pinv(np.nan_to_num(base.matrix_values(slopes, x)) * sizes)
            x = x - sizes * (inverse @ base.values(base.integrated, x)[..., None])[..., 0]
        left = np.fmax.reduce(abs(base.values(integrand, x, weights=tried)))
    if not (left <= _EXACT * elsewhere).all():
        raise IntegratorsNotServed(base, "under this H_d, one would leave an error at rest")
