"""Multiple shooting: many guesses at a motion are improved side by side.

The unknowns of a guess are the states and the inputs at evenly spaced times. A step of the plant
from each must end at the next; what it misses is its defect. The defects and the limits enter an
augmented Lagrangian, which Newton steps with Levenberg's damping minimise. Its Hessian is banded.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs

from .motion import Motion

#: Of the differences that give the Jacobian of a step and the Hessian, in units of the sizes.
_DIFFERENCE = 1e-6
#: A larger second derivative, beside the penalty, is a kink that a difference has straddled.
_KINK = 1e3
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e12
#: The multipliers are updated after so many Newton steps, or once a step gains less than this.
_INNER_STEPS, _STALLED = 8, 1e-3
#: The penalty grows by the first factor if an update left more than this share of the defects.
_GROWTH, _WANTED_FALL, _MOST_PENALTY = 3.0, 0.5, 1e7


@dataclass
class Guesses:
    """Motions from one start, each with the state of its optimisation. The first axis counts them.

    Attributes
    ----------
    nodes : array, shape (count, intervals + 1, n + m)
        States and inputs. The first state, and all of the last node, are fixed.
    multipliers : array, shape (count, intervals, n + limits)
    penalty, scale : array
        The weight of the defects and the limits, and the unit of the cost.
    cost, error : array
        The running cost that the motion is expected to have once it is exact, and its largest
        defect or excess.
    """

    nodes: np.ndarray
    duration: np.ndarray
    multipliers: np.ndarray
    penalty: np.ndarray
    scale: np.ndarray
    damping: np.ndarray
    cost: np.ndarray
    error: np.ndarray
    last_error: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(
        cls, motion: Motion, nodes: np.ndarray, duration: np.ndarray, penalty: np.ndarray | float
    ) -> Guesses:
        count, one = len(nodes), np.ones(len(nodes))
        multipliers = np.zeros((count, nodes.shape[1] - 1, motion.n + len(motion.kinds)))
        cost, error, last_error = np.full((3, count), np.inf)
        scale, damping = np.ones((2, count))
        state = scale, damping, cost, error, last_error, 0 * one
        return cls(nodes, duration, multipliers, penalty * one, *state)

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, rows: np.ndarray | list[int]) -> Guesses:
        return Guesses(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def intervals(self) -> int:
        return self.nodes.shape[1] - 1


class Shooting:
    """Improves guesses in place. Each limit's excess must stay below minus its margin."""

    def __init__(self, motion: Motion, margins: np.ndarray) -> None:
        self.motion, self.margins, self.n = motion, margins, motion.n
        self.units = np.r_[motion.sizes, motion.input_sizes]
        self.width = p = len(self.units)
        #: Where, in two nodes side by side, the arguments of a step are.
        self.read = np.r_[:p, p + self.n : 2 * p]

    def improve(self, guesses: Guesses, iterations: int, tolerance: float = 0.0) -> None:
        """Take so many Newton steps, or fewer if every guess is within the tolerance and stalls."""
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                if (self._iterate(guesses) & (guesses.error < tolerance)).all():
                    break

    def rows(self, nodes: np.ndarray, duration: np.ndarray) -> np.ndarray:
        """Return the arguments of the step of each interval."""
        count = nodes.shape[1] - 1
        h = np.broadcast_to((duration / count)[:, None], (len(nodes), count))
        times = np.stack([h * np.arange(count), h], axis=-1)
        return np.concatenate([nodes[:, :-1], nodes[:, 1:, self.n :], times], axis=-1)

    def costs(self, guesses: Guesses) -> np.ndarray:
        return self.motion.step(self.rows(guesses.nodes, guesses.duration)).cost.sum(axis=1)

    def _per_defect(self, guesses: Guesses) -> np.ndarray:
        """Return the factors that turn a defect into an error of the rate, in natural units."""
        turned = self.motion.frequency * guesses.duration / guesses.intervals
        return 1 / (turned[:, None, None] * self.motion.sizes)

    def _measured(self, guesses: Guesses, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the merit, the cost, the residuals, and the multipliers that they suggest."""
        step = self.motion.step(self.rows(nodes, guesses.duration))
        defects = (step.end - nodes[:, 1:, : self.n]) * self._per_defect(guesses)
        residuals = np.concatenate([defects, step.excess + self.margins], axis=-1)
        pulls = guesses.multipliers + guesses.penalty[:, None, None] * residuals
        pulls[..., self.n :] = np.maximum(pulls[..., self.n :], 0)
        cost = step.cost.sum(axis=1)
        squares = (pulls**2 - guesses.multipliers**2).sum(axis=2).mean(axis=1)
        merit = cost / guesses.scale + squares / (2 * guesses.penalty)
        return np.where(np.isfinite(merit), merit, np.inf), cost, residuals, pulls

    def _derivatives(self, guesses: Guesses, pulls: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each interval's gradient, Hessian and Jacobian of the residuals, in two nodes."""
        n, p, read, per_defect = self.n, self.width, self.read, self._per_defect(guesses)
        per_cost = np.broadcast_to((guesses.intervals / guesses.scale)[:, None], pulls.shape[:2])
        factors = [pulls[..., :n] * per_defect, per_cost[..., None], pulls[..., n:]]
        row = np.concatenate([self.rows(guesses.nodes, guesses.duration), *factors], axis=-1)
        units = np.tile(self.units, 2)[read]
        rows = np.repeat(row[:, :, None], len(read) + 1, axis=2)
        rows[:, :, np.arange(1, len(read) + 1), np.arange(len(read))] += _DIFFERENCE * units
        step = self.motion.step(rows, slope=True)

        def differences(values: np.ndarray) -> np.ndarray:
            return (values[:, :, 1:] - values[:, :, :1]).swapaxes(2, 3) / _DIFFERENCE

        jacobian = np.zeros((*pulls.shape, 2 * p))
        jacobian[:, :, :n, read] = differences(step.end) * per_defect[..., None]
        jacobian[:, :, n:, read] = differences(step.excess) * (pulls[..., n:, None] > 0)
        own = -(per_defect * self.motion.sizes)
        jacobian[:, :, np.arange(n), p + np.arange(n)] = own
        slope = np.zeros((*pulls.shape[:2], 2 * p))
        slope[..., read], slope[..., p : p + n] = step.slope[:, :, 0] * units, own * pulls[..., :n]

        penalty = guesses.penalty[:, None, None, None]
        second = differences(step.slope) * units[:, None]
        second = np.where(np.abs(second) < _KINK * (100 + penalty), second, 0)
        hessian = penalty * (jacobian.swapaxes(2, 3) @ jacobian)
        hessian[:, :, read[:, None], read] += (second + second.swapaxes(2, 3)) / 2
        return slope, hessian, jacobian

    def _gathered(self, parts: np.ndarray) -> np.ndarray:
        """Add the intervals' parts of a gradient up by node, with 0 for what is fixed."""
        whole = np.zeros((len(parts), parts.shape[1] + 1, self.width))
        whole[:, :-1] = parts[..., : self.width]
        whole[:, 1:-1] += parts[:, :-1, self.width :]
        whole[:, 0, : self.n] = 0
        return whole

    def _factored(self, guesses: Guesses, hessian: np.ndarray) -> list[np.ndarray | None]:
        """Return Cholesky factors, with each damping raised until its matrix is definite."""
        p, count = self.width, guesses.intervals
        for k, fixed in ((0, slice(self.n)), (-1, slice(p, None))):
            hessian[:, k, fixed, :] = hessian[:, k, :, fixed] = 0
        bands = np.zeros((len(guesses), count + 1, p, 2 * p))
        for j in range(2 * p):
            bands[:, j // p : j // p + count, j % p, : 2 * p - j] += hessian[:, :, j:, j]
        factors: list[np.ndarray | None] = []
        for i, band in enumerate(bands.reshape(len(guesses), -1, 2 * p)):
            factor, failed = None, 1
            while failed and guesses.damping[i] < _MOST_DAMPING and np.isfinite(band).all():
                damped = band.copy()
                damped[:, 0] += guesses.damping[i]
                factor, failed = dpbtrf(damped.T, lower=1, overwrite_ab=1)
                guesses.damping[i] *= 4 if failed else 1
            factors.append(None if failed else factor)
        return factors

    def _iterate(self, guesses: Guesses) -> np.ndarray:
        """Take one step with each guess, and return which have stalled."""
        merit, cost, residuals, pulls = self._measured(guesses, guesses.nodes)
        slope, hessian, jacobian = self._derivatives(guesses, pulls)
        factors, slope = self._factored(guesses, hessian), self._gathered(slope)

        def solved(right: np.ndarray) -> np.ndarray:
            pairs = zip(factors, right.reshape(len(right), -1), strict=True)
            found = [0 * b if f is None else dpbtrs(f, b, lower=1)[0] for f, b in pairs]
            return -np.reshape(found, right.shape)

        move = solved(slope)
        damped = guesses.damping * (move**2).sum(axis=(1, 2))
        expected = (damped - (move * slope).sum(axis=(1, 2))) / (2 * guesses.intervals)
        first = guesses.nodes + move * self.units
        tried = [(first, *self._measured(guesses, first))]
        # The valley of small defects is curved. A second solve takes off what the first has missed.
        both = np.concatenate([move[:, :-1], move[:, 1:]], axis=-1)
        missed = tried[0][3] - residuals - (jacobian @ both[..., None])[..., 0]
        pushed = guesses.penalty[:, None, None] * (missed[:, :, None] @ jacobian)[:, :, 0]
        bend = solved(self._gathered(np.nan_to_num(pushed)))
        for share in (1.0, 0.3):
            nodes = guesses.nodes + (share * move + share**2 * bend) * self.units
            tried.append((nodes, *self._measured(guesses, nodes)))
        tried.append((guesses.nodes, merit, cost, residuals, pulls))

        merits = np.array([attempt[1] for attempt in tried])
        best, each = merits.argmin(axis=0), np.arange(len(guesses))
        guesses.nodes, after, guesses.cost, residuals, pulls = (
            np.array(values)[best, each] for values in zip(*tried, strict=True)
        )
        ratio = (merit - merits[:2].min(axis=0)) / expected
        change = np.where(ratio > 0.6, 1 / 3, np.where(ratio > 0.1, 1.0, 3.0))
        guesses.damping = np.clip(guesses.damping * change, _LEAST_DAMPING, _MOST_DAMPING)
        residuals[..., self.n :] = np.maximum(residuals[..., self.n :], 0)
        guesses.cost += guesses.scale * (pulls * residuals).sum(axis=2).mean(axis=1)
        guesses.error = np.nan_to_num(np.abs(residuals).max(axis=(1, 2)), nan=np.inf)
        small = _STALLED * np.abs(after)
        stalled = (expected < small) & (merit - after < small)
        self._update(guesses, pulls, stalled)
        return expected < 1e-3 * small

    def _update(self, guesses: Guesses, pulls: np.ndarray, stalled: np.ndarray) -> None:
        guesses.steps += 1
        due = (stalled | (guesses.steps >= _INNER_STEPS)) & np.isfinite(guesses.error)
        slow = due & (guesses.error > np.maximum(_WANTED_FALL * guesses.last_error, 1e-5))
        guesses.multipliers[due] = pulls[due]
        guesses.penalty[slow] = np.minimum(_GROWTH * guesses.penalty[slow], _MOST_PENALTY)
        guesses.last_error[due], guesses.steps[due] = guesses.error[due], 0
