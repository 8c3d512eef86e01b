"""Accurate trajectories of the closed loop."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from pbc_symbolic import ModelError
from pbc_symbolic._interface import Program, evaluate

from .._closed_loop.angles import periodic_states
from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.layout import Layout
from .._closed_loop.starts import Starts
from .._engines import adaptive
from .._engines.evaluator import Evaluator
from .._engines.native.compiler import build_ahead
from .._engines.native.source import batch_source
from .._storage.subject import Subject, closed_loop_of

_DISTANCES = np.logspace(-30, 30, 121)
_ROWS = 4096  # evaluated at once, which bounds the memory of a long trajectory
#: Kept as long as their loop is, so that its next solve starts with compiled code.
_EVALUATORS: WeakKeyDictionary[ClosedLoop, dict[tuple[str, ...], Evaluator]] = WeakKeyDictionary()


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
    controller: Subject,
    starts: ArrayLike,
    times: ArrayLike,
    targets: ArrayLike | None = None,
    tolerance: float = 1e-7,
    most_steps: int = 50_000,
    parameters: Mapping[str, float] | None = None,
) -> Rollouts:
    """Solve from ``starts`` (batch, n) at ``times[0]``, and report at each of the rising times.

    ``targets``, of shape (batch, n) or (n,), is needed for a set-point controller. With other
    ``parameters`` for the plant, the states are still those that the controller reads.
    """
    loop = closed_loop_of(controller)
    starts, times = np.array(starts, dtype=float, ndmin=2), np.asarray(times, dtype=float)
    if targets is None and loop.ranged.any():
        raise ModelError("this controller serves a range of set points: pass `targets` as well")
    given = np.asarray(0.0 if targets is None else targets, dtype=float)
    goals = np.broadcast_to(np.where(loop.ranged, given, loop.targets[:, 0]), starts.shape)

    sizes = scales(loop, loop.with_memory(starts), goals).states
    true = replace(loop, uncertain=tuple(parameters)) if parameters else loop
    values = np.tile(list((parameters or {}).values()), (len(starts), 1))
    problem = (closed_field(true).field(), true.started(starts, values), np.hstack([goals, values]))
    solution = adaptive.solve(*problem, times, sizes, tolerance, most_steps)
    states = solution.states
    if parameters:
        inputs = {"state": true.state, "parameters": true.parameters}
        sensors = Program(inputs, {"state": [*true.sensed, *true.memory]})
        states = evaluate(sensors, state=states, parameters=values)["state"]
    return Rollouts(states, *observe(loop, times[:, None], states, goals), solution.failures)


def closed_field(loop: ClosedLoop) -> Evaluator:
    """Return the rate as a function of (t, state, target), and any uncertain parameters."""
    return _evaluator(loop, "rate")


def compile_ahead(loop: ClosedLoop) -> None:
    """Start to compile what `rollouts` needs of a loop, on another core."""
    if not loop.law.modules:
        program = loop.program.select("rate")
        build_ahead(batch_source(program, Layout(program.weights), double=True))


def _evaluator(loop: ClosedLoop, *outputs: str) -> Evaluator:
    known = _EVALUATORS.setdefault(loop, {})
    if outputs not in known:
        known[outputs] = Evaluator(loop.program.select(*outputs), loop)
    return known[outputs]


def observe(
    loop: ClosedLoop, t: ArrayLike, x: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return u and H_d at states of shape (..., n). The other arguments broadcast."""
    function = _evaluator(loop, "u", "energy")
    batch = x.shape[:-1]
    rows = np.column_stack(
        [
            np.broadcast_to(t, batch).ravel(),
            *(
                np.broadcast_to(a, (*batch, a.shape[-1])).reshape(-1, a.shape[-1])
                for a in (x, targets)
            ),
        ]
    )
    table = np.concatenate([function(rows[i : i + _ROWS]) for i in range(0, len(rows), _ROWS)])
    table[np.isnan(rows).any(axis=1)] = np.nan
    table = table.reshape(*batch, -1)
    return table[..., :-1], table[..., -1]


def scales(loop: ClosedLoop, starts: np.ndarray, targets: np.ndarray) -> Scales:
    """Return the sizes of the motion from these starts, so that tolerances follow the units.

    A state that starts at its target, such as a momentum, may still take up all of the energy. Its
    size is the distance at which it would.
    """
    target, n = targets[0], starts.shape[1]
    # The last rows keep the sizes above rounding noise for a start that is all but at the target.
    others = [target * 1.001]
    if loop.task is not None:
        others += list(Starts(loop.system, loop.task).at(np.outer([0, 1], np.ones(len(target)))))
    points = np.vstack([starts, loop.with_memory(np.array(others))])
    goals = np.vstack([targets, np.tile(target, (len(others), 1))])
    rests = loop.with_memory(goals)
    steps = np.multiply.outer(np.outer([1, -1], _DISTANCES), np.eye(n))  # (side, distance, n, n)

    both = observe(loop, 0.0, np.stack([points, rests]), goals)[1]
    rest = both[1, 0]
    rises = np.nan_to_num(np.abs(both[0] - both[1]), posinf=0.0)
    available = max(rises.max(), 1e-6 * np.nan_to_num(abs(rest)))
    change = np.abs(observe(loop, 0.0, rests[0] + steps, target)[1] - rest)
    beyond = (change > available).any(axis=0)
    reach = np.where(beyond.any(axis=0) & (available > 0), _DISTANCES[beyond.argmax(axis=0)], 0.0)
    sizes = np.maximum(np.nan_to_num(np.abs(points - rests), posinf=0.0).max(axis=0), reach / 3)
    angles = np.flatnonzero(periodic_states(loop.system))
    sizes[angles] = np.minimum(sizes[angles], np.pi)  # no angle is farther from its target
    return Scales(np.where(sizes > 0, sizes, 1.0), float(available))
