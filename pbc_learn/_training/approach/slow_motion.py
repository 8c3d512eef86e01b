"""A stiff plant as a plan sees it: with its brief modes over at once.

Let the columns of V and W span the right and the left eigenvectors of those modes of A, the
Jacobian at the target. Then x − V (WᴴA V)⁻¹ Wᴴ f(x, u) is where they come to rest, exactly so if
they are linear, as a winding's current is. The other modes move with the rate at that state.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eig

from pbc_symbolic._interface import Node, substitute, times

from ..scoring.stiffness import BriefModes


def slow_motion(
    rate: Sequence[Node], x: Sequence[Node], A: np.ndarray, brief: BriefModes, horizon: float
) -> tuple[list[Node], list[Node]]:
    """Return the state once the brief modes are over, and the rate of the other modes there."""
    poles, left, right = eig(A, left=True)
    over = brief.among(poles, horizon)
    if not over.any():
        return list(x), list(rate)
    V, W = right[:, over], left[:, over].conj().T
    newton = (V @ np.linalg.solve(W @ A @ V, W)).real
    others = np.eye(len(A)) - (V @ np.linalg.solve(W @ V, W)).real
    calm = [a - b for a, b in zip(x, times(newton.tolist(), rate), strict=True)]
    return calm, times(others.tolist(), substitute(rate, dict(zip(x, calm, strict=True))))
