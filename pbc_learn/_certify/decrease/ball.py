"""H_d falls on a whole ball around the target, by Taylor models.

Theorem. Let v = f + g clip(u_0), and |y|² = Σ λ_i z_i². The Taylor models give, for |z| ≤ r,

    ∇H_dᵀ(v(z) − v(0)) ≤ −zᵀQz + Σ_k c_k rᵏ⁻² |y|² + (the remainders) |y|²,

for one of the matrices Q of `saturation`. If each Q exceeds the rest by κ|y|², the left side is at
most −κ|y|². So there is no hole around the target.

Premises: ∇H_d is zero at the target, and u_0 is strictly inside its limits there, which is checked.
"""

from __future__ import annotations

import numpy as np

from pbc_symbolic._interface import EPS, ROUNDED_UP, Balls, Interval, TaylorModel, TaylorProgram

from ..bounds.matrices import definite
from .ellipsoid import Ellipsoid
from .forms import upper_bound
from .saturation import MOST_CLIPPED, best_gains, corner_forms, shortened

#: The radii at which remainders are bounded: from 1e-9 to 1, and closest together near 1.
RADII = 1e-9 ** np.linspace(1, 0, 256) ** 2.5
MARGIN = 1 / 256  # κ, as a share of the slowest decay at the target
_HALVINGS = 13  # of the range of log r, which leaves 0.25% of r
_MATRIX_ROUNDING = 1e-13  # of the norms of the few terms that a matrix is made of


class BallProof:
    """The bounds of one run of Taylor models, for a cell of set points."""

    def __init__(
        self,
        ellipsoid: Ellipsoid,
        degree: int,
        parameters: Interval,
        program: TaylorProgram | None = None,
    ) -> None:
        field, n = ellipsoid.field, len(ellipsoid.T)
        self.ellipsoid, self.degree = ellipsoid, degree
        balls = Balls(RADII, ellipsoid.weights, degree)
        centres, models = (program or field.program)(ellipsoid.T, balls, parameters)
        m = len(field.u_0)
        slope, rate = models[:n], models[n : 2 * n]
        self._outputs, self._inputs = models[2 * n : 2 * n + m], models[2 * n + m :]
        held, ends = centres[2 * n + m :], field.clip_range
        #: How far each input is from its nearer limit at the target.
        self.room = np.minimum((held - ends.low).low, (ends.high - held).low)
        self._defined = bool(np.isfinite(centres.magnitude).all())
        self._b, self._k = _linear_parts(self._outputs), _linear_parts(self._inputs)

        L, self._coefficients = _linear_parts(slope), np.zeros(degree - 1)
        for k in range(2, degree + 1):
            terms = L.T @ np.array([model.part(k) for model in rate])
            summed = np.bincount(balls.monomials.table(1, k).ravel(), terms.ravel())
            self._coefficients[k - 2] = upper_bound(balls, summed, k + 1)
        linear = L.T @ _linear_parts(rate)
        self._decay = -(linear + linear.T) / 2
        rounding = (n + 2) * (degree + 2) * EPS
        self._remainder = np.sum(
            [
                s.bound[1] * v.remainder[1]
                + (s.nonlinear_bound[1] + rounding * s.bound[1]) * v.polynomial_bound[1]
                + 0 * v.remainder[0]  # NaN where v is undefined
                for s, v in zip(slope, rate, strict=True)
            ],
            axis=0,
        )
        #: |∇H_dᵀv(0)| ≤ imbalance |y|.
        slopes = np.array([s.bound[1, -1] for s in slope])
        self.imbalance = float(slopes @ centres[n : 2 * n].magnitude * ROUNDED_UP)

    @property
    def jumps(self) -> bool:
        """Whether the plant may jump at the target, or have no bounded slope there."""
        return not (self._defined and np.isfinite(self._remainder[0]))

    def radius(self) -> float:
        """Return about the largest radius that is proved, or 0."""
        low, high = RADII[0], 1.0
        if self.holds(high):
            return high
        if not self.holds(low):
            return 0.0
        for _ in range(_HALVINGS):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.holds(middle) else (low, middle)
        return float(low)

    def holds(self, radius: float, margin: float = MARGIN) -> bool:
        """Tell whether the theorem applies on a ball, for this κ."""
        if not (self._defined and radius <= 1 and (self.room > 0).all()):
            return False
        index, weights = int(np.searchsorted(RADII, radius)), self.ellipsoid.weights
        needed = self._coefficients @ radius ** np.arange(1, self.degree) + self._remainder[index]
        needed += margin * self.ellipsoid.rate
        clipped = self.clipped(radius)
        if not np.isfinite(needed) or len(clipped) > MOST_CLIPPED:
            return False
        k, lengths = self._k[clipped], self.room[clipped] / radius
        if not self._dominates(needed, index, clipped[:0], k[:0]):
            return False
        if self._dominates(needed, index, clipped, shortened(k, lengths) - k):
            return True
        h = best_gains(self._decay - needed * np.diag(weights), self._b[clipped], k, lengths)
        return self._dominates(needed, index, clipped, h - k)

    def clipped(self, radius: float) -> np.ndarray:
        """Return the inputs that may reach a limit on a ball."""
        index = np.searchsorted(RADII, radius)
        rest = np.array([u.nonlinear_bound[0, index] for u in self._inputs])
        swing = (np.linalg.norm(self._k, axis=1) * radius + rest) * ROUNDED_UP
        return np.flatnonzero(~(swing < self.room))

    def _dominates(self, needed: float, index: int, rows: np.ndarray, change: np.ndarray) -> bool:
        """Tell whether the decay exceeds needed |y|², with each input changed or not."""
        scale = self.ellipsoid.weights**-0.5
        decay = self._decay * np.outer(scale, scale)
        b, change = self._b[rows] * scale, change * scale
        size = np.linalg.norm(decay)
        for i, b_i, d_i in zip(rows, *np.linalg.norm([b, change], axis=2), strict=True):
            y, u = self._outputs[i], self._inputs[i]
            needed += y.nonlinear_bound[1, index] * d_i
            needed += y.bound[1, index] * u.nonlinear_bound[1, index]
            size += b_i * d_i
        needed = needed * ROUNDED_UP + _MATRIX_ROUNDING * size
        forms = decay - corner_forms(b, change) - needed * np.eye(len(scale))
        return bool(definite(Interval(forms)).all())


def _linear_parts(models: list[TaylorModel]) -> np.ndarray:
    return np.array([model.part(1) for model in models])
