"""Suggests the axes of a basin's ball, from Lyapunov matrices of the linearisation. Not a proof."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_continuous_lyapunov

from pbc_symbolic._interface import gradient

from ..rest.equilibria import Equilibria

_PROBE = 1e-7  # of each scale: the radius on which the Hessian of H_d is taken
_LEAST_DECAY = 0.01  # of the fastest, where H_d itself does not fall in some direction
#: Modes whose rates are this far apart get a ball each. One ball for both must be longer in the
#: fast ones by the root of that ratio, and so it is tiny in the slow ones.
_GAP = 100.0
_THINNINGS = (1.0, 4.0, 16.0)  # a thick ball of fast modes pulls on the slow ones
_UNDRIVEN = 1e-9  # of the region: slow modes that move a fast one by less do not set its size
_Decay = Callable[[np.ndarray], np.ndarray]


class Shape(NamedTuple):
    """The axes of a ball, about their inverse, and the axes of each time scale, slowest first."""

    T: np.ndarray
    R: np.ndarray
    blocks: tuple[slice, ...]

    def shrunk(self, steps: int) -> Shape:
        """Return the ball with a radius that is halved in every two steps."""
        factor = 2.0 ** (steps / 2)
        return Shape(self.T / factor, self.R * factor, self.blocks)

    def thinner(self) -> list[Shape]:
        """Return this shape, and then some that are ever thinner in their fast modes."""
        if len(self.blocks) == 1:
            return [self]
        speeds = np.repeat(range(len(self.blocks)), [b.stop - b.start for b in self.blocks])
        factors = (thinning**speeds for thinning in _THINNINGS)
        return [Shape(self.T / f, self.R * f[:, None], self.blocks) for f in factors]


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
        if np.linalg.eigvals(A).real.max() < 0:
            for decay in (self._as_H_d, _modal, _even):
                with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                    yield self._unscaled(*_ball(A, decay), (slice(0, len(A)),))

    def by_time_scale(self, point: np.ndarray) -> Iterator[Shape]:
        """Yield products of one ball for each time scale, if the equilibrium has several."""
        poles = np.linalg.eigvals(A := self._A(point))
        rates = np.sort(np.abs(poles))
        ends = np.flatnonzero(rates[1:] > _GAP * rates[:-1]) + 1
        if len(ends) and poles.real.max() < 0:
            cuts = [0, *np.sqrt(rates[ends - 1] * rates[ends]), np.inf]
            blocks = tuple(slice(*pair) for pair in pairwise([0, *ends.tolist(), len(A)]))
            for decay in (_modal, _even):
                with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                    T = _balls(A, cuts, decay)
                    yield self._unscaled(T, np.linalg.inv(T), blocks)

    def _unscaled(self, T: np.ndarray, R: np.ndarray, blocks: tuple[slice, ...]) -> Shape:
        size = np.linalg.norm(T, axis=1).max()
        return Shape(self.scale[:, None] * T / size, R / self.scale * size, blocks)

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


def _ball(A: np.ndarray, decay: _Decay) -> tuple[np.ndarray, np.ndarray]:
    """Return the axes of the ball on which a Lyapunov function is 1, and their inverse."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        P = solve_continuous_lyapunov(A.T, -decay(A))
    R = np.linalg.cholesky((P + P.T) / 2).T
    M = R @ A @ (T := np.linalg.inv(R))
    axes = np.linalg.eigh(M + M.T)[1]
    return T @ axes, axes.T @ R


def _balls(A: np.ndarray, cuts: list[float], decay: _Decay) -> np.ndarray:
    """Return the axes of a ball in the modes between each two rates.

    A fast ball is as wide as the slower ones would push it, if no terms of its rate cancelled. So
    it still holds when those terms change by a fair share.
    """
    bases = [_modes_between(A, *pair) for pair in pairwise(cuts)]
    rows = np.split(np.linalg.inv(np.hstack(bases)), np.cumsum([V.shape[1] for V in bases[:-1]]))
    slower = np.empty((len(A), 0))
    for V, W in zip(bases, rows, strict=True):
        T, R = _ball(block := W @ A @ V, decay)
        M, axes = R @ block @ T, V @ T
        pushed = np.linalg.norm(np.abs(R @ W) @ np.abs(A) @ np.abs(slower))
        radius, unit = 2 * pushed / -np.linalg.eigvalsh(M + M.T)[-1], 1 / np.linalg.norm(axes)
        slower = np.hstack([slower, axes * (radius if radius > _UNDRIVEN * unit else unit)])
    return slower


def _modes_between(A: np.ndarray, low: float, high: float) -> np.ndarray:
    _, vectors, count = schur(
        A, sort=lambda real, imaginary: low < np.hypot(real, imaginary) < high
    )
    return np.asarray(vectors[:, :count])


def _modal(A: np.ndarray) -> np.ndarray:
    """Return the decay of the sum of the squared modes."""
    poles, modes = np.linalg.eig(A)
    inverse = np.linalg.inv(modes)
    return np.asarray((inverse.conj().T * -poles.real @ inverse).real)


def _even(A: np.ndarray) -> np.ndarray:
    return np.eye(len(A))
