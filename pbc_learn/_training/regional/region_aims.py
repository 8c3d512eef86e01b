"""What a region should hold: the starts, and the motions from them."""

from __future__ import annotations

import numpy as np

_VISITED = 0.2  # the weight of the motions, beside 1 for the starts
#: Every direction is given this share of the motions' spread, so that no region is thin.
_ALL_AROUND = 0.1
#: A motion that diverges counts only up to so many times the distance of the farthest start.
_FARTHEST = 3.0


def energies(points: np.ndarray, P: np.ndarray) -> np.ndarray:
    """Return H_d = zᵀPz/2 of each row."""
    return np.einsum("ri,ri->r", points @ P, points) / 2


class Aims:
    """Starts and visited states, in coordinates in which the linear motions spread evenly."""

    def __init__(self, starts: np.ndarray, visited: np.ndarray) -> None:
        self.starts, n = starts, starts.shape[1]
        visited = np.vstack([starts, visited])
        distances = np.linalg.norm(visited, axis=1)
        visited = visited[distances <= _FARTHEST * distances[: len(starts)].max()]
        #: The second moments of the motions.
        self.moments = visited.T @ visited / len(visited)
        self.moments += _ALL_AROUND * np.trace(self.moments) / n * np.eye(n)

    def loss(self, P: np.ndarray, log_level: float) -> tuple[float, np.ndarray, float]:
        """Return how far a region falls short, and the gradients of that in P and in log level.

        A start adds about log(H_d/level) while it is far outside, and nothing once well inside.
        """
        ratios = energies(self.starts, P) / np.exp(log_level)
        by_ratio = ratios / (1 + ratios**2) / len(ratios)
        visited = np.vdot(P, self.moments)
        value = np.log1p(ratios**2).mean() / 2 + _VISITED * (np.log(visited) - log_level)
        slope = (self.starts.T * by_ratio) @ self.starts / (2 * np.exp(log_level))
        return value, slope + _VISITED * self.moments / visited, -(by_ratio @ ratios + _VISITED)
