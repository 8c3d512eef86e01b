"""Makes feedback of a plan: Riccati gains along it, and cosine series that hold it all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.linalg import expm

from .motion import Motion
from .search import Plan

#: A series has about so many terms for each radian of the plant's frequency, in whole blocks.
_TERMS_PER_RADIAN, _BLOCK, _FEWEST_TERMS, _MOST_TERMS = 4, 32, 64, 512
#: Its period is longer than the swing by this share at both ends, so that its slope is free there.
_PADDING = 0.08
_POINTS_PER_TERM = 4
#: The weight of the fourth power of each term's frequency, and of the two ends, in the fit.
_RIDGE, _END_WEIGHT = 1e-3, 30.0
#: A swing goes on at the target for so many time constants, or radians if that is shorter.
_HOLD, _LONGEST_HOLD = 4.0, 15.0
_DOUBLINGS = 16  # of the time over which the gains at the target settle


def terms_for(motion: Motion, duration: float) -> int:
    """Return how many terms the series of a swing need."""
    blocks = np.ceil(_TERMS_PER_RADIAN * motion.frequency * duration / _BLOCK)
    return int(np.clip(_BLOCK * blocks, _FEWEST_TERMS, _MOST_TERMS))


@dataclass(frozen=True)
class Swing:
    """The weights of a swing, by their last names, and the time at which it ends."""

    weights: dict[str, np.ndarray]
    end: float

    def ending(self, end: float) -> Swing:
        duration, _, lead = self.weights["timing"]
        return Swing(self.weights | {"timing": np.array([duration, end, lead])}, end)


class Tracking:
    """A plan's linearisation, from which swings with any weights are quickly made."""

    def __init__(self, motion: Motion, plan: Plan, terms: int, sizes: np.ndarray) -> None:
        self.motion, self.plan, self.terms, self.sizes = motion, plan, terms, sizes
        nodes = np.linspace(0, plan.duration, len(plan.x))
        self.times = np.linspace(0, plan.duration, _POINTS_PER_TERM * terms)
        self.x = CubicHermiteSpline(nodes, plan.x, motion.slow_rate(plan.x, plan.u))(self.times)
        self.u = np.column_stack([np.interp(self.times, nodes, u) for u in plan.u.T])
        self.z, self.to_tracked = motion.tracked(self.x)
        slopes = np.nan_to_num(motion.slopes(self.x, self.u))
        square = np.concatenate(
            [slopes, np.zeros((len(slopes), motion.m, slopes.shape[2]))], axis=1
        )
        self.steps = expm(self.times[1] * square)[:, : motion.n]

    def swing(self, price: float, care: float) -> Swing:
        """Return the swing that puts a ``price`` on the input, and takes ``care`` of the limits."""
        motion, n = self.motion, self.motion.n
        limits = motion.excess_slopes(self.x)[:, motion.kinds == "state"]
        rows = np.concatenate([self.to_tracked / self.sizes[:, None], care**0.5 * limits], axis=1)
        Q, R = rows.swapaxes(1, 2) @ rows, np.diag(price / motion.input_sizes**2)
        A, B = self.steps[..., :n], self.steps[..., n:]
        P, gains = _stationary(A[-1], B[-1], Q[-1], R), np.empty((len(A), motion.m, n))
        for k in reversed(range(len(A))):
            gains[k] = np.linalg.solve(R + B[k].T @ P @ B[k], B[k].T @ P @ A[k])
            closed = A[k] - B[k] @ gains[k]
            P = Q[k] + gains[k].T @ R @ gains[k] + closed.T @ P @ closed

        slowest = np.abs(np.linalg.eigvals(A[-1] - B[-1] @ gains[-1])).max()
        decay = max(-np.log(slowest) / self.times[1], _HOLD * motion.frequency / _LONGEST_HOLD)
        end, lead = self.plan.duration + _HOLD / decay, _PADDING * self.plan.duration
        tracked = (gains @ np.linalg.inv(self.to_tracked)).reshape(len(gains), -1)
        weights = {
            "timing": np.array([self.plan.duration, end, lead]),
            "frequencies": self._frequencies,
            "series": (self._fit @ np.c_[self.z, self.u, tracked]).T,
            "start": self.z[0],
        }
        return Swing(weights, end)

    @cached_property
    def _frequencies(self) -> np.ndarray:
        return np.pi * np.arange(self.terms) / ((1 + 2 * _PADDING) * self.plan.duration)

    @cached_property
    def _fit(self) -> np.ndarray:
        """The matrix from values at the times to the coefficients of a smooth series."""
        basis = np.cos((self.times[:, None] + _PADDING * self.plan.duration) * self._frequencies)
        weights = np.ones(len(basis))
        weights[[0, -1]] = _END_WEIGHT
        ridge = np.diag((_RIDGE * len(basis)) ** 0.5 * (np.arange(self.terms) / self.terms) ** 2)
        inverse = np.linalg.pinv(np.vstack([weights[:, None] * basis, ridge]))
        return inverse[:, : len(basis)] * weights


def _stationary(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Return the Riccati solution for a long time, by doubling. Conserved modes do not upset it."""
    G = B @ np.linalg.solve(R, B.T)
    for _ in range(_DOUBLINGS):
        W = np.linalg.inv(np.eye(len(A)) + G @ Q)
        A, G, Q = A @ W @ A, G + A @ W @ G @ A.T, Q + A.T @ Q @ W @ A
    return (Q + Q.T) / 2
