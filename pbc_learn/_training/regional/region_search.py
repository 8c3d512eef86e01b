"""Grows an ellipsoid, by turns finding the rays that limit it and reshaping it against them.

What moves is C, where Q = CCᵀ in the Lyapunov equation. So every iterate is valid near the target.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from .region_aims import Aims, energies
from .region_field import Field
from .region_lyapunov import Lyapunov
from .region_rays import Rays, principal_axes, turned_to_least_slack

_ROUNDS = 16  # more add about 1% to the level of the plants of the field
_NEW_RAYS, _KEPT_RAYS = 96, 640  # in each round
_DESCENT_STEPS = 12  # in each round; more would fit the rays, and not the field
#: The weight of a round's squared step, in the first round and the last: it starts bold.
_STEP_WEIGHTS = (0.02, 0.6)
#: The level need not exceed the highest start's energy by more than this factor.
_ENOUGH = 4.0
#: Below this share of the highest start's energy there is no region to speak of.
_NO_REGION = 1e-14
_SOFTNESS = 0.04  # the width, in log level, of the smooth minimum over rays
#: Rays sampled for one level resolve another within this factor, and are otherwise sampled again.
_SAME_SCALE, _MOST_RESCALINGS = 4.0, 6
#: A ray far longer than the region is shortened by this factor, which keeps its failure in sight.
_SHORTENING = 8
#: The weight of the mean log decay rate. Without it Q turns singular, and the search stalls.
_BARRIER = 0.2
_SAME_EIGENVALUE = 1e-7  # below this gap, a derivative stands for a divided difference


class Search:
    """Holds the rays found so far, and judges any P by them.

    ``proved_share`` is how much of the true level a proof is expected to reach.
    """

    def __init__(self, field: Field, aims: Aims, proved_share: float, seed: int) -> None:
        self.field, self.aims, self.lyapunov = field, aims, Lyapunov(field.A)
        self._log_share, self._enough = np.log(proved_share), _ENOUGH / np.sqrt(proved_share)
        self._random, n = np.random.default_rng(seed), len(field.A)
        self._rays = Rays.sample(field, np.empty((0, n)), np.empty((0, len(field.targets.low))))

    def grow(self) -> np.ndarray:
        """Return the best P that is found from Q = I, scaled to a level of 1."""
        C = np.eye(len(self.field.A))
        history = [self.explored(self.lyapunov.solve(C))]
        for weight in np.geomspace(*_STEP_WEIGHTS, _ROUNDS):
            C = self._reshaped(C, weight)
            history.append(self.explored(self.lyapunov.solve(C @ C.T)))
        # Later rays may lower an earlier level. They never raise it: its own rays may be gone.
        history = [P / min(1, self._level(P)) for P in history]
        return min(history, key=lambda P: self.aims.loss(P, self._log_share)[0])

    def explored(self, P: np.ndarray) -> np.ndarray:
        """Add rays that limit P, and return it scaled to a level of 1."""
        for _ in range(_MOST_RESCALINGS):
            level = self._level(P)
            old = self._rays[np.argsort(self._rays.log_levels(P)[0])[:_KEPT_RAYS]]
            points, targets = self._random_rays(P)
            worst = old[:_NEW_RAYS:3]  # a third go on from the worst so far
            points[: len(worst.targets)] = worst.directions
            targets[: len(worst.targets)] = worst.targets
            points *= np.sqrt(level / energies(points, P))[:, None]
            points = turned_to_least_slack(self.field, P, points, targets)
            coarse = energies(old.directions, P) > _SAME_SCALE**2 * level
            points = np.vstack([points, old.directions[coarse] / _SHORTENING])
            targets = np.vstack([targets, old.targets[coarse]])
            self._rays = old[~coarse] + Rays.sample(self.field, points, targets)
            if 1 / _SAME_SCALE < self._level(P) / level < _SAME_SCALE:
                break
        return P / self._level(P)

    def _level(self, P: np.ndarray) -> float:
        least = _NO_REGION * energies(self.aims.starts, P).max()
        return float(max(np.exp(self._bounds(P)[0].min()), least))

    def _bounds(self, P: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return bounds on log level, and rows d and w such that d wᵀ is each one's gradient.

        They come from the rays, the faces of the domain, and the highest start.
        """
        rays, w = self._rays.log_levels(P)
        touching = np.linalg.solve(P, self.field.faces.T).T
        squares = np.einsum("ri,ri->r", touching, self.field.faces)
        starts = energies(self.aims.starts, P)
        highest = self.aims.starts[starts.argmax()] / np.sqrt(2 * starts.max())
        others = np.vstack([touching / np.sqrt(squares)[:, None], highest])
        logs = np.r_[rays, -np.log(2 * squares), np.log(self._enough * starts.max())]
        return logs, np.vstack([self._rays.directions, others]), np.vstack([w, others])

    def _random_rays(self, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return directions, even in H_d or in its linear rate, and targets, most at an end."""
        decays, axes = principal_axes(self.field.A, P)
        y = self._random.standard_normal((_NEW_RAYS, len(P))) @ np.linalg.cholesky(P).T @ axes
        y[::2] /= np.sqrt(decays)
        unit = np.clip(self._random.uniform(-1, 2, y.shape), 0, 1)
        return y @ axes.T, self.field.targets.at(unit[:, : len(self.field.targets.low)])

    def _smooth_loss(self, P: np.ndarray) -> tuple[float, np.ndarray]:
        logs, d, w = self._bounds(P)
        shares = np.exp((logs.min() - logs) / _SOFTNESS)
        log_level = logs.min() - _SOFTNESS * np.log(shares.sum())
        value, slope, by_level = self.aims.loss(P, log_level + self._log_share)
        slope += by_level * (d.T * (shares / shares.sum())) @ w
        return value, (slope + slope.T) / 2

    def _reshaped(self, C: np.ndarray, weight: float) -> np.ndarray:
        """Return C exp(tanh X) of a lower loss, for a symmetric X that the weight keeps small."""
        n = len(C)

        def objective(entries: np.ndarray) -> tuple[float, np.ndarray]:
            values, axes = np.linalg.eigh(entries.reshape(n, n))
            logs = 2 * np.tanh(values)
            factors, turned = np.exp(logs), C @ axes
            P = self.lyapunov.solve(turned * factors @ turned.T)
            value, slope = self._smooth_loss(P)
            value += _BARRIER * (np.linalg.slogdet(P)[1] - logs.sum()) / n
            slope += _BARRIER * np.linalg.inv(P) / n
            # The derivative of a function of a symmetric matrix is its divided differences.
            gaps, by_value = values - values[:, None], 2 - logs**2 / 2
            differences = (factors - factors[:, None]) / gaps
            differences = np.where(abs(gaps) > _SAME_EIGENVALUE, differences, by_value * factors)
            slope = differences * (turned.T @ self.lyapunov.solve(slope, adjoint=True) @ turned)
            slope += np.diag(2 * weight * values - _BARRIER * by_value / n)
            return value + weight * values @ values, (axes @ slope @ axes.T).ravel()

        options = {"maxiter": _DESCENT_STEPS, "maxfun": 2 * _DESCENT_STEPS}
        found = minimize(objective, np.zeros(n * n), jac=True, method="L-BFGS-B", options=options)
        values, axes = np.linalg.eigh(found.x.reshape(n, n))
        return C @ axes * np.exp(np.tanh(values)) @ axes.T
