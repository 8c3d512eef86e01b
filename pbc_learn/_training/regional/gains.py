"""Two ways to tune the gain of u_0: through the weights of an LQR, and entry by entry."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from ..._controller.law import Law
from ..._controller.regional.feedback import GAIN, INPUT_SIZES, TRACKING
from ..._controller.regional.law import RETURN
from ..._controller.regional.operating_point import OperatingPoint
from ..scoring.lag import lag_of
from ..scoring.margins import WANTED_DECAY
from ..scoring.scorer import Scorer
from ..stages.tuning import Gains
from .stabilisability import LinearPlant

RegionalScorer = Scorer[OperatingPoint, Law]

#: A tuned loop may be this much slower than the horizon asks, or than the loop it started from.
_SLOWER = 0.5
#: Where state limits demand it, this decay in a horizon will do. Half of it still settles in 64.
_LEAST_DECAY = 0.3
#: Each state counts at least this share of the largest, so that none goes unweighted or unseen.
_LEAST_SHARE = 1e-4
#: At 1, an integrator at a limit would hold just that limit. At more, it leaves it sooner.
_UNWINDING = 2.0


class LinearGains(Gains):
    """Numbers that give a gain in balanced units."""

    def __init__(self, scorer: RegionalScorer, plant: LinearPlant, count: int) -> None:
        super().__init__(np.ones(count))
        self.scorer, self.plant = scorer, plant
        states, inputs = plant.sizes
        self._units = inputs[:, None] / states

    def gain(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def poles(self, values: np.ndarray) -> np.ndarray:
        """Return the poles of the linearised loop, or NaN if there is no gain."""
        closed = self.plant.A - self.plant.B @ self.gain(values)
        return np.linalg.eigvals(closed) if np.isfinite(closed).all() else np.full(1, np.nan)

    def decay(self, values: np.ndarray) -> float:
        """Return the slowest rate of decay at any of the targets, or NaN if there is no gain."""
        A, B = self.plant.elsewhere
        closed = A - B @ self.gain(values)
        return -np.linalg.eigvals(closed).real.max() if np.isfinite(closed).all() else np.nan

    def weights(self, values: np.ndarray) -> np.ndarray:
        own = {GAIN: self.gain(values) * self._units, RETURN: self.plant.restoring}
        if TRACKING in self.scorer.law.initial:
            own |= {TRACKING: np.array([self._tracking]), INPUT_SIZES: self.plant.sizes[1]}
        return self.scorer.layout.join(self.scorer.law.initial | own)

    @cached_property
    def _tracking(self) -> float:
        """The rate at which integrators unwind: faster than they work, and slower than samples."""
        base = self.scorer.base
        working = np.fmax(self.decay(0 * self.free), WANTED_DECAY / base.horizon)
        return min(_UNWINDING * working, 0.5 / lag if (lag := lag_of(base.task)) else np.inf)

    def gain_in(self, weights: np.ndarray) -> np.ndarray:
        """Return the gain of a law's flat weights."""
        return self.scorer.layout.split(weights)[GAIN].reshape(self._units.shape) / self._units

    def allows(self, values: np.ndarray, slow: bool = False) -> bool:
        # A finite horizon does not mind a slow mode that never settles.
        first, now = self.decay(0 * values), self.decay(values)
        wanted = (_LEAST_DECAY if slow else 2) / self.scorer.base.horizon
        return bool(now >= _SLOWER * min(first, wanted) and now > 0)

    def _by_gain(self, gradient: np.ndarray) -> np.ndarray:
        return self.gain_in(gradient) * self._units**2


class RiccatiGains(LinearGains):
    """The LQR of the weights D W D on (x, u). The numbers are the logarithms of the diagonal D."""

    def __init__(self, scorer: RegionalScorer, plant: LinearPlant, W: np.ndarray) -> None:
        super().__init__(scorer, plant, len(W))
        self.W = W
        self._solved: dict[bytes, np.ndarray] = {}

    def gain(self, values: np.ndarray) -> np.ndarray:
        if (key := values.tobytes()) not in self._solved:
            self._solved[key] = self._solve(values)
        return self._solved[key]

    def _solve(self, values: np.ndarray) -> np.ndarray:
        A, B, W, n = self.plant.A, self.plant.B, self._weighted(values), len(self.plant.A)
        # The unit of time is chosen so that A has size one, which the solver is best at.
        size = max(float(np.linalg.norm(A, 2)), 1 / self.scorer.base.horizon)
        with suppress(np.linalg.LinAlgError, ValueError):
            P = solve_continuous_are(A / size, B / size, W[:n, :n], W[n:, n:], s=W[:n, n:]) / size
            return np.linalg.solve(W[n:, n:], B.T @ P + W[n:, :n])
        return np.full(B.T.shape, np.nan)

    def slope(self, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        # The adjoint of the Riccati equation is one Lyapunov equation.
        A, B, W, n = self.plant.A, self.plant.B, self._weighted(values), len(self.plant.A)
        gain = self.gain(values)
        Z = np.linalg.solve(W[n:, n:], self._by_gain(gradient))
        X = solve_continuous_lyapunov(A - B @ gain, -(B @ Z + Z.T @ B.T) / 2)
        E = np.vstack([np.eye(n), -gain])
        by_weight = (E @ X + np.vstack([np.zeros((n, n)), Z])) @ E.T
        return ((by_weight + by_weight.T) * W).sum(axis=1)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        W = self.W * np.exp(values + values[:, None])
        return W / np.abs(W).max()


class FreeGains(LinearGains):
    """A given gain, plus the numbers times a step that changes each input by a like share."""

    def __init__(
        self, scorer: RegionalScorer, plant: LinearPlant, weights: np.ndarray, visited: np.ndarray
    ) -> None:
        super().__init__(scorer, plant, plant.B.size)
        self._first = self.gain_in(weights)
        moments = visited.T @ visited / len(visited)
        squares = np.diag(moments) + np.finfo(float).eps * (np.trace(moments) or 1)
        moments += _LEAST_SHARE * np.diag(squares)
        self._whitening = np.linalg.inv(np.linalg.cholesky(moments))
        used = np.sqrt(np.einsum("ij,jk,ik->i", self._first, moments, self._first))
        self._inputs = (
            np.maximum(used, _LEAST_SHARE * (used.max() or 1))[:, None] / len(moments) ** 0.5
        )

    def gain(self, values: np.ndarray) -> np.ndarray:
        return self._first + self._inputs * values.reshape(self._first.shape) @ self._whitening

    def slope(self, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return (self._inputs * self._by_gain(gradient) @ self._whitening.T).ravel()
