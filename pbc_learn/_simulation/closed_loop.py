"""Accurate trajectories of the closed loop."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pbc_symbolic import ModelError
from pbc_symbolic._program.program import Program

from .._engines import adaptive
from .evaluator import Evaluator
from .feedback import Feedback, Subject, open_feedback

_DISTANCES = np.logspace(-30, 30, 121)
_ROWS = 4096  # evaluated at once, which bounds the memory of a long trajectory


@dataclass(frozen=True)
class Rollouts:
    """Trajectories, which are NaN after a failure.

    Attributes
    ----------
    states, inputs : ndarray, shapes (times, batch, n) and (times, batch, m)
    energy : ndarray, shape (times, batch)
        H_d.
    failures : dict
        The time and the cause of each trajectory that ended early, by its index.
    """

    states: np.ndarray
    inputs: np.ndarray
    energy: np.ndarray
    failures: dict[int, tuple[float, str]]


@dataclass(frozen=True)
class Scales:
    """How far each state, and H_d, may stray from its value at the target."""

    states: np.ndarray
    energy: float


def rollouts(
    controller: Subject | Feedback,
    starts: ArrayLike,
    times: ArrayLike,
    targets: ArrayLike | None = None,
    tolerance: float = 1e-7,
    most_steps: int = 50_000,
) -> Rollouts:
    """Solve from ``starts`` (batch, n) at ``times[0]``, and report at each of the rising times.

    ``targets``, of shape (batch, n) or (n,), is needed for a set-point controller.
    """
    feedback = open_feedback(controller)
    starts, times = np.array(starts, dtype=float, ndmin=2), np.asarray(times, dtype=float)
    if targets is None and feedback.ranged.any():
        raise ModelError("this controller serves a range of set points: pass `targets` as well")
    given = np.asarray(0.0 if targets is None else targets, dtype=float)
    goals = np.broadcast_to(np.where(feedback.ranged, given, feedback.targets[:, 0]), starts.shape)

    sizes = scales(feedback, starts, goals).states
    solution = adaptive.solve(
        closed_field(feedback), starts, goals, times, sizes, tolerance, most_steps
    )
    inputs, energy = observe(feedback, times[:, None], solution.states, goals)
    return Rollouts(solution.states, inputs, energy, solution.failures)


def closed_field(feedback: Feedback) -> Evaluator:
    """Return x' as a function of (t, x, target)."""
    rate = feedback.plant.dynamics(feedback.law.outputs["u"])
    return Evaluator(Program(feedback.arguments, {"rate": rate}), feedback)


def observe(
    feedback: Feedback, t: ArrayLike, x: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return u and H_d at states of shape (..., n). The other arguments broadcast."""
    function = Evaluator(feedback.program("u", "energy"), feedback)
    batch, n = x.shape[:-1], x.shape[-1]
    rows = np.column_stack(
        [
            np.broadcast_to(t, batch).ravel(),
            *(np.broadcast_to(a, x.shape).reshape(-1, n) for a in (x, targets)),
        ]
    )
    table = np.concatenate([function(rows[i : i + _ROWS]) for i in range(0, len(rows), _ROWS)])
    table[np.isnan(rows).any(axis=1)] = np.nan
    table = table.reshape(*batch, -1)
    return table[..., :-1], table[..., -1]


def scales(feedback: Feedback, starts: np.ndarray, targets: np.ndarray) -> Scales:
    """Return the sizes of the motion from these starts, so that tolerances follow the units.

    A state that starts at its target, such as a momentum, may still take up all of the energy. Its
    size is the distance at which it would.
    """
    target, n = targets[0], starts.shape[1]
    # The last rows keep the sizes above rounding noise for a start that is all but at the target.
    others = [target * 1.001]
    if feedback.task is not None:
        others += list(np.array(list(feedback.task.initial.values()), dtype=float).T)
    points = np.vstack([starts, others])
    goals = np.vstack([targets, np.tile(target, (len(others), 1))])
    steps = np.multiply.outer(np.outer([1, -1], _DISTANCES), np.eye(n))  # (side, distance, n, n)

    both = observe(feedback, 0.0, np.stack([points, goals]), goals)[1]
    rest = both[1, 0]
    rises = np.nan_to_num(np.abs(both[0] - both[1]), posinf=0.0)
    available = max(rises.max(), 1e-6 * np.nan_to_num(abs(rest)))
    change = np.abs(observe(feedback, 0.0, target + steps, target)[1] - rest)
    beyond = (change > available).any(axis=0)
    reach = np.where(beyond.any(axis=0) & (available > 0), _DISTANCES[beyond.argmax(axis=0)], 0.0)
    sizes = np.maximum(np.nan_to_num(np.abs(points - goals), posinf=0.0).max(axis=0), reach / 3)
    return Scales(np.where(sizes > 0, sizes, 1.0), float(available))
