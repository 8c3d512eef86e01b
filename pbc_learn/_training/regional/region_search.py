"""Grows an ellipsoid, by turns finding the rays that limit it and reshaping it against them."""

from __future__ import annotations

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dtrsyl
from scipy.optimize import minimize

from .region_field import Field
from .region_rays import Rays, principal_axes, turned_to_least_slack

#: H_d keeps this share of the slowest mode's decay, or the proof near the target would be delicate.
_KEPT_DECAY = 0.05
#: The level need not exceed the highest start's energy by more than this factor.
_ENOUGH = 4.0
#: The width, in log level, of the smooth minimum over rays.
_SOFTNESS = 0.04
_NEW_RAYS, _KEPT_RAYS = 96, 640  # in each round
#: Rays sampled for one level resolve another within this factor, and are otherwise sampled again.
_SAME_SCALE, _MOST_RESCALINGS = 4.0, 6
_DESCENT_STEPS = 12  # in each round; more would fit the rays, and not the field
_VISITED = 0.2  # the weight of the visited states, beside 1 for the starts
#: Below this share of the starts' energy there is no region to speak of.
_NO_REGION = 1e-14
#: The weight of the mean log decay rate. Without it Q turns singular, and the search stalls.
_BARRIER = 0.2


class Lyapunov:
    """P from (A + αI)ᵀP + P(A + αI) = −CCᵀ. For any C, H_d falls near the middle target."""

    def __init__(self, A: np.ndarray) -> None:
        self.A = A - _KEPT_DECAY * np.linalg.eigvals(A).real.max() * np.eye(len(A))
        self._T, self._U = schur(self.A)

    def solve(self, Q: np.ndarray, adjoint: bool = False) -> np.ndarray:
        T, U = self._T, self._U
        X, scale, _ = dtrsyl(T, T, -U.T @ Q @ U, *("NT" if adjoint else "TN"))
        X = U @ X @ U.T
        return (X + X.T) / (2 * scale)

    def factor(self, P: np.ndarray) -> np.ndarray:
        """Return C for a P, or for one near it if H_d falls too slowly."""
        decays, axes = principal_axes(self.A, P)
        least = -_KEPT_DECAY * np.linalg.eigvals(self.A).real.max()
        inverse = P @ axes
        return np.linalg.cholesky(inverse * 2 * np.maximum(decays, least) @ inverse.T)


class Search:
    """Holds the rays found so far, and judges any P by them."""

    def __init__(
        self, field: Field, starts: np.ndarray, visited: np.ndarray, margin: float, seed: int
    ) -> None:
        self.field, self.starts, self.margin = field, starts, margin
        self.lyapunov, self._random = Lyapunov(field.A), np.random.default_rng(seed)
        self._moments = visited.T @ visited / len(visited)
        self._moments += 0.1 * np.trace(self._moments) / len(field.A) * np.eye(len(field.A))
        self._rays: Rays | None = None

    def grow(self, P: np.ndarray, rounds: int) -> np.ndarray:
        """Return the best P of these rounds, scaled to a level of 1."""
        C, history = self.lyapunov.factor(P), []
        for done in range(rounds + 1):
            if done:
                C = self._reshaped(C, stiffness=0.02 * 30 ** (done / rounds))
            P = self.lyapunov.solve(C @ C.T)
            self.explore(P)
            history.append(P / self.level(P))
        # Later rays may lower an earlier level. They never raise it: its own rays may be gone.
        history = [P / min(1, self.level(P)) for P in history]
        return min(history, key=lambda P: self._shortfall(P, 0)[0])

    def energies(self, P: np.ndarray) -> np.ndarray:
        """Return H_d of each start."""
        return _energies(self.starts, P)

    def level(self, P: np.ndarray) -> float:
        """Return the highest level of use that the rays and the domain allow."""
        highest = self.energies(P).max()
        logs = np.r_[self._face_levels(P)[0], np.log(_ENOUGH * highest)]
        if self._rays is not None:
            logs = np.r_[logs, self._rays.log_levels(P, self.margin)[0]]
        return max(float(np.exp(logs.min())), _NO_REGION * highest)

    def explore(self, P: np.ndarray) -> None:
        """Add rays that limit P: the worst so far and random ones, each turned to be worse."""
        for _ in range(_MOST_RESCALINGS):
            level = self.level(P)
            points, targets = self._random_rays(P)
            if (old := self._rays) is not None:
                old = old[np.argsort(old.log_levels(P, self.margin)[0])[:_KEPT_RAYS]]
                worst = old[np.arange(0, _NEW_RAYS, 3)]
                points[: len(worst.targets)] = worst.directions
                targets[: len(worst.targets)] = worst.targets
                old = old[_energies(old.directions, P) < _SAME_SCALE**2 * level]
            points *= np.sqrt(level / _energies(points, P))[:, None]
            points = turned_to_least_slack(self.field, P, points, targets)
            found = Rays.sample(self.field, points, targets)
            self._rays = found if old is None else old + found
            if 1 / _SAME_SCALE < self.level(P) / level < _SAME_SCALE:
                break

    def _random_rays(self, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return directions, even in H_d or in its linear rate, and targets, most at corners."""
        decays, axes = principal_axes(self.field.A, P)
        y = self._random.standard_normal((_NEW_RAYS, len(P))) @ np.linalg.cholesky(P).T @ axes
        y[::2] /= np.sqrt(decays)
        unit = np.clip(self._random.uniform(-1, 2, y.shape), 0, 1)
        return y @ axes.T, self.field.targets.at(unit)

    def _face_levels(self, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log H_d where the ellipsoid meets each face, and d with the gradient d dᵀ."""
        touching = np.linalg.solve(P, self.field.faces.T).T
        squares = np.einsum("ri,ri->r", touching, self.field.faces)
        return -np.log(2 * squares), touching / np.sqrt(squares)[:, None]

    def _shortfall(self, P: np.ndarray, log_level: float) -> tuple[float, np.ndarray, float]:
        """Return how far the region is from its aims, and the gradients in P and log level."""
        energies = self.energies(P)
        ratios = energies / np.exp(log_level)
        by_start = ratios / (1 + ratios**2) / np.exp(log_level) / len(ratios)
        visited = np.vdot(P, self._moments)
        value = np.log1p(ratios**2).mean() / 2 + _VISITED * (np.log(visited) - log_level)
        slope = (self.starts.T * by_start) @ self.starts / 2 + _VISITED * self._moments / visited
        return value, slope, -(by_start @ energies + _VISITED)

    def _smooth_loss(self, P: np.ndarray) -> tuple[float, np.ndarray]:
        assert self._rays is not None
        (logs, w), (faces, touching) = self._rays.log_levels(P, self.margin), self._face_levels(P)
        energies = self.energies(P)
        highest = self.starts[energies.argmax()] / np.sqrt(2 * energies.max())
        logs = np.r_[logs, faces, np.log(_ENOUGH * energies.max())]
        shares = np.exp((logs.min() - logs) / _SOFTNESS)
        value, slope, by_level = self._shortfall(P, logs.min() - _SOFTNESS * np.log(shares.sum()))
        left, right = (np.vstack([a, touching, highest]) for a in (self._rays.directions, w))
        slope += by_level * (left.T * (shares / shares.sum())) @ right
        return value, (slope + slope.T) / 2

    def _reshaped(self, C: np.ndarray, stiffness: float) -> np.ndarray:
        """Return C exp(tanh X) of a lower loss, for a symmetric X kept small by the stiffness."""
        n = len(C)

        def objective(entries: np.ndarray) -> tuple[float, np.ndarray]:
            values, axes = np.linalg.eigh(entries.reshape(n, n))
            logs = np.tanh(values)
            factors, turned = np.exp(logs), C @ axes
            P = self.lyapunov.solve(turned * factors**2 @ turned.T)
            value, slope = self._smooth_loss(P)
            value += _BARRIER * (np.linalg.slogdet(P)[1] - 2 * logs.sum()) / n
            slope += _BARRIER * np.linalg.inv(P) / n
            # The derivative of a function of a symmetric matrix is its divided differences.
            gaps, by_value = values - values[:, None], 2 * (1 - logs**2)
            differences = (factors**2 - factors[:, None] ** 2) / gaps
            differences = np.where(np.abs(gaps) > 1e-7, differences, by_value * factors**2)
            slope = differences * (turned.T @ self.lyapunov.solve(slope, adjoint=True) @ turned)
            slope += np.diag(2 * stiffness * values - _BARRIER * by_value / n)
            return value + stiffness * values @ values, (axes @ slope @ axes.T).ravel()

        options = {"maxiter": _DESCENT_STEPS, "maxfun": 2 * _DESCENT_STEPS}
        found = minimize(objective, np.zeros(n * n), jac=True, method="L-BFGS-B", options=options)
        values, axes = np.linalg.eigh(found.x.reshape(n, n))
        return C @ axes * np.exp(np.tanh(values)) @ axes.T


def _energies(points: np.ndarray, P: np.ndarray) -> np.ndarray:
    return np.einsum("ri,ri->r", points @ P, points) / 2
