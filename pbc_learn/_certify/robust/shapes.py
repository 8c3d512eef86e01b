"""Suggests the axes of a basin's ball, from Lyapunov matrices of the linearisation. Not a proof."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from pbc_symbolic._interface import gradient

from ..rest.equilibria import Equilibria

_PROBE = 1e-7  # of each scale: the radius on which the Hessian of H_d is taken
_LEAST_DECAY = 0.01  # of the fastest, where H_d itself does not fall in some direction


class Shape(NamedTuple):
    """The axes of a ball, and about their inverse."""

    T: np.ndarray
    R: np.ndarray

    def shrunk(self, steps: int) -> Shape:
        """Return the ball with a radius that is halved in every two steps."""
        factor = 2.0 ** (steps / 2)
        return Shape(self.T / factor, self.R * factor)


class Shapes:
    """Solves AᵀP + PA = −Q in scaled states, for a few Q."""

    def __init__(self, equilibria: Equilibria) -> None:
        self.equilibria, problem, n = equilibria, equilibria.problem, equilibria.n
        self.scale = equilibria.scale[:n]
        target = equilibria.target(problem.nominal(problem.coordinates.ranges.middle))
        slope = problem.function(gradient(problem.setting.H_d, problem.setting.x))
        hessian = slope.around(target, np.diag(_PROBE * equilibria.scale)).slopes[:, :n]
        self._hessian, self._nominal = hessian * np.outer(self.scale, self.scale), self._A(target)

    def at(self, point: np.ndarray) -> Iterator[Shape]:
        """Yield balls as large as the region, whose axes make M + Mᵀ diagonal at an equilibrium."""
        A = self._A(point)
        if not np.linalg.eigvals(A).real.max() < 0:
            return
        decays: list[Callable[[np.ndarray], np.ndarray]] = [self._as_H_d, _modal, _even]
        for decay in decays:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    P = solve_continuous_lyapunov(A.T, -decay(A))
                R = np.linalg.cholesky((P + P.T) / 2).T
                M = R @ A @ (T := np.linalg.inv(R))
                axes = np.linalg.eigh(M + M.T)[1]
            except (np.linalg.LinAlgError, ValueError):
                continue
            size = np.linalg.norm(T, axis=1).max()
            yield Shape(self.scale[:, None] * (T @ axes) / size, axes.T @ R / self.scale * size)

    def _A(self, point: np.ndarray) -> np.ndarray:
        slopes = self.equilibria.slopes(point)[:, : len(self.scale)]
        return np.asarray(slopes * self.scale / self.scale[:, None])

    def _as_H_d(self, A: np.ndarray) -> np.ndarray:
        """Return the decay of H_d in the nominal loop. Its shape suits a large region."""
        root = np.linalg.cholesky((self._hessian + self._hessian.T) / 2).T
        M = root @ self._nominal @ np.linalg.inv(root)
        rates, axes = np.linalg.eigh(-(M + M.T))
        rates = np.where(rates > _PROBE * rates.max(), rates, _LEAST_DECAY * rates.max())
        return np.asarray(root.T @ (axes * rates) @ axes.T @ root)


def _modal(A: np.ndarray) -> np.ndarray:
    """Return the decay of the sum of the squared modes."""
    poles, modes = np.linalg.eig(A)
    inverse = np.linalg.inv(modes)
    return np.asarray((inverse.conj().T * -poles.real @ inverse).real)


def _even(A: np.ndarray) -> np.ndarray:
    return np.eye(len(A))
