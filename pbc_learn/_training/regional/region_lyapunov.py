"""Solves one Lyapunov equation for many right sides."""

from __future__ import annotations

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dtrsyl

#: α as a share of the slowest mode's decay. With less, the proof near the target is delicate.
_KEPT_DECAY = 0.05


class Lyapunov:
    """P from (A + αI)ᵀP + P(A + αI) = −Q. For any Q ≻ 0, zᵀPz falls along z' = Az."""

    def __init__(self, A: np.ndarray) -> None:
        alpha = -_KEPT_DECAY * np.linalg.eigvals(A).real.max()
        self._A = A + alpha * np.eye(len(A))
        self._T, self._U = schur(self._A)

    def right_side(self, P: np.ndarray) -> np.ndarray:
        """Return the Q of a P."""
        return -(self._A.T @ P + P @ self._A)

    def solve(self, Q: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Return P. The adjoint has Aᵀ for A: it gives Gramians, and gradients in Q."""
        T, U = self._T, self._U
        X, scale, _ = dtrsyl(T, T, -U.T @ Q @ U, *("NT" if adjoint else "TN"))
        X = U @ X @ U.T
        return (X + X.T) / (2 * scale)
