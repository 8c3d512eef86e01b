"""What the linearised plant says: whether to try at all, and on which scales."""

from __future__ import annotations

import contextlib
import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._errors import DesignError


@dataclass(frozen=True)
class Linearisation:
    """x' = A x + B u at the equilibrium, with each state divided by its scale.

    Attributes
    ----------
    scale : ndarray
        How far each state moves in a typical transient.
    rate : float
        The decay rate to aim for.
    A, B : ndarray
        Each input is scaled to move the scaled state by 1 at that rate.
    stuck : ndarray
        The eigenvalues that no input moves.
    """

    scale: np.ndarray
    rate: float
    A: np.ndarray
    B: np.ndarray
    stuck: np.ndarray

    @property
    def stabilisable(self) -> bool:
        """Whether every mode that no input moves decays by itself."""
        return bool(np.all(self.stuck.real < -1e-9 * np.abs(self.A).max()))

    def regulator(self) -> np.ndarray:
        """Return P, where xᵀPx is the least ∫ |x|² + |u|²/2 dt."""
        n, m = self.B.shape
        return scipy.linalg.solve_continuous_are(
            self.A / self.rate, self.B / self.rate, np.eye(n), np.eye(m) / 2
        )


def linearise(
    A: np.ndarray, B: np.ndarray, spread: np.ndarray, guess: np.ndarray, rate: float | None
) -> Linearisation:
    """Scale a linearisation, or raise `DesignError` if it rules out every design.

    ``spread`` is that of the starts, and ``guess`` stands in where it is zero.
    """
    if not (np.isfinite(A).all() and np.isfinite(B).all()):
        raise DesignError("the plant is not differentiable at the equilibrium")
    scale = np.where(spread > 0, spread, guess)
    rate = rate or _natural_rate(A * scale / scale[:, None])
    scaled = _scaled(A, B, scale, rate)
    peaks = _excursions(*scaled, spread / scale, rate)
    scale = scale * np.where(peaks > 1e-6, peaks, 1)
    A, B = _scaled(A, B, scale, rate)
    return Linearisation(scale, rate, A, B, _stuck_modes(A, B, rate))


def _natural_rate(A: np.ndarray) -> float:
    """Return the plant's slowest rate; a chain of integrators has one only through the scales."""
    speeds, entries = np.abs(np.linalg.eigvals(A)), np.abs(A[A != 0])
    speeds = speeds[speeds > 1e-6 * speeds.max()]
    if speeds.size and np.abs(np.linalg.matrix_power(A / speeds.max(), len(A))).max() > 1e-9:
        return float(np.sqrt(speeds.min() * min(speeds.max(), 10 * speeds.min())))
    return float(np.exp(np.log(entries).mean())) if entries.size else 1.0


def _scaled(
    A: np.ndarray, B: np.ndarray, scale: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    A, B = A * scale / scale[:, None], B / scale[:, None]
    reach = np.linalg.norm(np.linalg.solve(rate * (0.6 + 0.8j) * np.eye(len(A)) - A, B), axis=0)
    return A, B / np.where(reach > 0, reach, 1)


def _excursions(A: np.ndarray, B: np.ndarray, spread: np.ndarray, rate: float) -> np.ndarray:
    """Return how far each state swings under the gentlest feedback that decays at the rate."""
    n, m = B.shape
    peaks = spread
    with contextlib.suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shifted = A / rate + np.eye(n) / 2
        P = scipy.linalg.solve_continuous_are(shifted, B / rate, 1e-4 * np.eye(n), np.eye(m))
        loop = (A - B @ B.T @ P / rate) / rate
        for time in np.geomspace(1e-3, 4, 40):
            peaks = np.fmax(peaks, np.linalg.norm(scipy.linalg.expm(time * loop) * spread, axis=1))
    return peaks


def _stuck_modes(A: np.ndarray, B: np.ndarray, rate: float) -> np.ndarray:
    size = max(np.abs(A).max(), rate)
    reached, fresh = np.zeros((len(A), 0)), B / max(np.abs(B).max(), 1e-300)
    while fresh.size:
        for _ in range(2):  # once more, against rounding
            fresh = fresh - reached @ (reached.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, strengths > 1e-11]
        reached, fresh = np.hstack([reached, directions]), A @ directions / size
    rest = scipy.linalg.null_space(reached.T) if reached.size else np.eye(len(A))
    block = rest.T @ A @ rest
    modes = np.linalg.eigvals(block)
    if np.any(modes.real > 1e-6 * size):
        raise DesignError(
            "no smooth feedback stabilises this equilibrium: the linearisation has a mode that "
            f"grows at the rate {modes.real.max():.4g} and that no input moves"
        )
    # F_d times a positive definite Hessian has no Jordan block on the imaginary axis.
    for mode in modes[np.abs(modes.real) <= 1e-7 * size]:
        copies = np.sum(np.abs(modes - mode) <= 1e-7 * size)
        rank = np.linalg.matrix_rank(block - mode * np.eye(len(block)), 1e-6 * size)
        if len(block) - rank < copies:
            raise DesignError(
                "no H_d with a positive definite Hessian stabilises this equilibrium: the "
                "linearisation has a chain of integrators that drifts and that no input moves"
            )
    return modes
