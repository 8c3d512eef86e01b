"""H_d falls on a whole ball around the target, by Taylor models.

Theorem. Let v = f + g clip(u_0), and |y|² = Σ λ_i z_i². The Taylor models give, for |z| ≤ r,

    ∇H_dᵀ(v(z) − v(0)) ≤ −zᵀQz + Σ_k c_k rᵏ⁻² |y|² + (the remainders) |y|²,

for one of the matrices Q of `saturation`. If each Q exceeds the rest by κ|y|², the left side is at
most −κ|y|². So there is no hole around the target. `kinks` says how drag and switches enter.

Premises: ∇H_d is zero at the target, and u_0 is strictly inside its limits there, which is checked.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pbc_symbolic._interface import EPS, ROUNDED_UP, Balls, Interval, TaylorModel

from ..bounds.matrices import definite
from .ellipsoid import Ellipsoid
from .field import Expansion, Models, linear_parts
from .forms import is_practical, upper_bound
from .saturation import least_clipping

#: The radii at which remainders are bounded: from 1e-9 to 1, and closest together near 1.
RADII = 1e-9 ** np.linspace(1, 0, 256) ** 2.5
MARGIN = 1 / 1024  # κ, as a share of the slowest decay at the target
_HALVINGS = 13  # of the range of log r, which leaves 0.25% of r
_MATRIX_ROUNDING = 1e-12  # of the terms of a matrix: there is one for each input, and a few more
_Matrices = np.ndarray | float


class BallProof:
    """The bounds from Taylor models of one degree, for a cell of an expansion's parameters."""

    def __init__(
        self, ellipsoid: Ellipsoid, expansion: Expansion, degree: int, parameters: Interval
    ) -> None:
        self.ellipsoid, self.expansion, self.degree = ellipsoid, expansion, degree
        balls = Balls(RADII, ellipsoid.weights, degree)
        found = expansion.models(ellipsoid.T, balls, parameters)
        self.branches = [Branch(ellipsoid, balls, models) for models in found]

    def holds(self, radius: float, margin: float = MARGIN) -> bool:
        """Tell whether the theorem applies on a ball, for this κ."""
        return all(branch.holds(radius, margin) for branch in self.branches)

    @cached_property
    def radius(self) -> float:
        """About the largest radius that is proved, or 0."""
        low, high = RADII[0], 1.0
        if self.holds(high):
            return high
        if not self.holds(low):
            return 0.0
        for _ in range(_HALVINGS):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.holds(middle) else (low, middle)
        return float(low)


class Branch:
    """The terms of the theorem, on one choice of branches."""

    def __init__(self, ellipsoid: Ellipsoid, balls: Balls, models: Models) -> None:
        self.ellipsoid, self._outputs, self._inputs = ellipsoid, models.output, models.u_0
        held, ends = models.held, ellipsoid.field.clip_range
        #: How far each input is from its nearer limit at the target.
        self.room = np.minimum((held - ends.low).low, (ends.high - held).low)
        self._b, self._k = linear_parts(models.output), linear_parts(models.u_0)
        linear = linear_parts(models.slope).T @ linear_parts(models.rate)
        self._decay = -(linear + linear.T) / 2
        self._powers = np.arange(1, balls.degree)
        self._coefficients = _forms(balls, models.slope, models.rate, 2)
        self._remainder = _remainder(balls, models.slope, models.rate)
        for factor, column in models.drag:
            powers = RADII ** np.arange(balls.degree)[:, None]
            rising = _forms(balls, models.slope, column, 1) @ powers
            self._remainder += factor.bound[0] * (rising + _remainder(balls, models.slope, column))
        for gap in models.gaps:
            self._remainder += 0 * gap.bound[0]  # NaN where it may be undefined
        #: The plant may jump at the target, or have no bounded slope there.
        self.jumps = not (models.defined and np.isfinite(self._remainder[0]))
        #: |∇H_dᵀv(0)| ≤ imbalance |y|.
        slopes = np.array([s.bound[1, -1] for s in models.slope])
        self.imbalance = float(slopes @ models.residual.magnitude * ROUNDED_UP)

    def holds(self, radius: float, margin: float) -> bool:
        """Tell whether the theorem applies on a ball, for this κ."""
        if self.jumps or not (radius <= 1 and (self.room > 0).all()):
            return False
        index, weights = int(np.searchsorted(RADII, radius)), self.ellipsoid.weights
        needed = self._coefficients @ radius**self._powers + self._remainder[index]
        needed += margin * self.ellipsoid.rate
        if not (np.isfinite(needed) and self._exceeds(needed)):
            return False
        if not len(clipped := self.clipped(radius)):
            return True
        spare, lengths = self._decay - needed * np.diag(weights), self.room[clipped] / radius
        clipping = least_clipping(spare, self._b[clipped], self._k[clipped], lengths)
        for i, d in zip(clipped, clipping.changes, strict=True):
            y, u = self._outputs[i], self._inputs[i]
            needed += y.nonlinear_bound[1, index] * np.sqrt(d**2 @ (1 / weights))
            needed += y.bound[1, index] * u.nonlinear_bound[1, index]
        return self._exceeds(needed, clipping.forms, clipping.magnitude)

    def looseness(self, radius: float) -> float:
        """Return the share of the decay that the remainders take on a ball."""
        return float(self._remainder[np.searchsorted(RADII, radius)] / self.ellipsoid.rate)

    def clipped(self, radius: float) -> np.ndarray:
        """Return the inputs that may reach a limit on a ball."""
        index = np.searchsorted(RADII, radius)
        rest = np.array([u.nonlinear_bound[0, index] for u in self._inputs])
        swing = (np.linalg.norm(self._k, axis=1) * radius + rest) * ROUNDED_UP
        return np.flatnonzero(~(swing < self.room))

    def _exceeds(self, needed: float, added: _Matrices = 0.0, magnitude: _Matrices = 0.0) -> bool:
        """Tell whether the decay, less each of some forms, exceeds needed |y|²."""
        weights = self.ellipsoid.weights
        scale = np.outer(weights, weights) ** -0.5
        rounding = _MATRIX_ROUNDING * np.linalg.norm((np.abs(self._decay) + magnitude) * scale)
        least = (needed * ROUNDED_UP + rounding) * np.eye(len(scale))
        forms = ((self._decay - added) * scale - least).reshape(-1, *scale.shape)
        return bool(definite(Interval(forms)).all())


def _forms(balls: Balls, slope: list[TaylorModel], v: list[TaylorModel], lowest: int) -> np.ndarray:
    """Return the c_k of slope·v, from each degree of v from the lowest on."""
    L, bounds = linear_parts(slope), []
    for k in range(lowest, balls.degree + 1):
        if not is_practical(len(v), k + 1):  # then each product is bounded by its factors
            norms = [model.norms[1, k - 1] if k <= model.degree else 0 for model in v]
            bounds.append(np.sqrt(L**2 @ (1 / balls.weights)) @ norms)
            continue
        terms = L.T @ np.array([model.part(k) for model in v])
        summed = np.bincount(balls.monomials.table(1, k).ravel(), terms.ravel())
        bounds.append(upper_bound(balls, summed, k + 1))
    return np.array(bounds)


def _remainder(balls: Balls, slope: list[TaylorModel], v: list[TaylorModel]) -> np.ndarray:
    """Bound slope·v less its computed polynomial, as a multiple of |y|²; NaN if it is undefined."""
    rounding = (len(v) + 2) * (balls.degree + 2) * EPS
    terms = [
        s.bound[1] * entry.remainder[1]
        + (s.nonlinear_bound[1] + rounding * s.bound[1]) * entry.polynomial_bound[1]
        + 0 * entry.remainder[0]
        for s, entry in zip(slope, v, strict=True)
    ]
    return np.asarray(np.sum(terms, axis=0))
