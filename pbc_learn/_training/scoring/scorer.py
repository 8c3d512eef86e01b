"""Scores weights: quickly and with a gradient, or accurately."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic

import numpy as np

from ..._closed_loop.linearisation import Linearisation
from ..._controller.base_design import BaseDesign
from ..._controller.law import ClosedFormLaw
from ..._engines import adaptive
from ..._engines.choice import Backend, Function, torch_function
from ..._engines.native.engine import NativeFunction
from ..._engines.problem import Batch, Engine
from .limit_penalty import Excursions
from .margins import Margins, needs_margins
from .objective import AnyLaw, Base, LossSettings, Objective
from .sampling import Sample
from .stiffness import BriefModes

#: A start has settled when every state is within this share of its size from the target ...
SETTLED = 1e-3
#: ... at one of these multiples of the horizon.
_PATIENCE = (2, 4, 8, 16, 32, 64)
#: An impatient scorer does not wait for a motion that is so many sizes from the target.
_HOPELESS = 0.3


@dataclass(frozen=True)
class Scores:
    """Each trajectory's accurate costs and final state. They are NaN where it diverged."""

    terminal: np.ndarray
    running: np.ndarray
    total: np.ndarray
    floor: np.ndarray  # the terminal cost at the target
    final: np.ndarray  # the whole state of the loop
    failures: dict[int, tuple[float, str]]
    penalty: np.ndarray  # on state limits, weighted and in the units of the cost
    margin_penalty: float = 0.0  # likewise

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.total)

    def mean(self, values: np.ndarray) -> float:
        """Return the mean over the trajectories that did not diverge."""
        return float(values[self.finite].mean()) if self.finite.any() else np.nan

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better: first the number that diverged, then the others' cost and penalty."""
        cost = self.mean(self.total + self.penalty) + self.margin_penalty
        return int((~self.finite).sum()), float(np.nan_to_num(cost, nan=np.inf))


class Scorer(Generic[Base, AnyLaw]):
    """An objective with the engines that run it. Weights are one flat float64 array."""

    def __init__(
        self,
        objective: Objective[Base, AnyLaw],
        backend: Backend,
        pool: ThreadPoolExecutor,
        trains: bool = True,
        brief: BriefModes = BriefModes(),  # noqa: B008 - it is frozen
    ) -> None:
        self.objective, self.backend, self.brief = objective, backend, brief
        self.base, self.law = objective.base, objective.law
        self.layout = self.law.layout
        self._shortest, self._farthest = 0.0, np.inf
        self._poles: dict[bytes, np.ndarray] = {}
        self.running_weight = float(self.base.task.running_weight)
        # Compilers run in the background, side by side.
        self._engine = pool.submit(backend.engine, objective.problem) if trains else None
        self._dynamics = pool.submit(backend.function, objective.dynamics, objective.problem)

    def impatient(self, step: float) -> Scorer[Base, AnyLaw]:
        """Return a scorer for a law that may chatter or tumble for ever. No step is shorter."""
        other = copy(self)
        other._shortest, other._farthest = step, _HOPELESS
        return other

    @property
    def engine(self) -> Engine:
        assert self._engine is not None, "only a law that is trained has an engine"
        return self._engine.result()

    @property
    def dynamics(self) -> Function:
        return self._dynamics.result()

    def costs(self, weights: np.ndarray, batch: Batch, steps: int) -> np.ndarray:
        """Return each trajectory's loss, terminal and running cost by the training solver."""
        return self.engine.evaluate(weights, batch, steps, gradient=False)[0].astype(float)

    def gradient(
        self, weights: np.ndarray, batch: Batch, steps: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the mean loss's gradient, the mean costs, and how many trajectories diverged.

        Those are left out of both means. If all did, the gradient is NaN.
        """
        costs, gradient = self.engine.evaluate(weights, batch, steps, gradient=True)
        kept = np.isfinite(costs).all(axis=1)
        if not kept.any():
            return np.full(len(weights), np.nan), np.full(3, np.nan), len(batch)
        if not kept.all():
            costs, gradient = self.engine.evaluate(weights, batch[kept], steps, gradient=True)
        return np.asarray(gradient, float), costs.mean(axis=0, dtype=float), len(batch) - len(costs)

    def solve(
        self,
        weights: np.ndarray,
        sample: Sample,
        times: np.ndarray,
        sizes: np.ndarray,
        tolerance: float = 1e-7,
        watch: adaptive.Watch | None = None,
        states: np.ndarray | None = None,
    ) -> adaptive.Solution:
        """Solve accurately, from the sample's starts or from whole ``states`` of the loop.

        ``sizes`` holds the size of each of the plant's states and of the running cost. The loop's
        other states are held to the tolerance by their effect on those.
        """
        if states is None:
            states = self.objective.loop.started(sample.starts, sample.parameters)
        starts = np.c_[states, np.zeros(len(sample))]
        sizes = np.r_[sizes[:-1], np.full(len(self.objective.loop.memory), np.inf), sizes[-1]]

        def field(t: np.ndarray, x: np.ndarray, conditions: np.ndarray) -> np.ndarray:
            return dynamics(weights, np.concatenate([t[:, None], x, conditions], axis=1))

        dynamics = self.dynamics
        return adaptive.solve(
            adaptive.CompiledField(dynamics, weights)
            if isinstance(dynamics, NativeFunction)
            else field,
            starts,
            sample.conditions,
            times,
            sizes,
            tolerance,
            watch=watch,
            shortest=self._shortest,
        )

    def score(
        self,
        weights: np.ndarray,
        sample: Sample,
        sizes: np.ndarray,
        tolerance: float = 1e-7,
        loss_settings: LossSettings | None = None,
    ) -> Scores:
        """Return the accurate costs, and the penalty on state limits that some settings give."""
        price = loss_settings.limit_weight * loss_settings.cost_scale if loss_settings else 0.0
        seen = self._excursions(weights, sample) if price else None
        times = np.array([0, self.base.horizon])
        solution = self.solve(weights, sample, times, sizes, tolerance, seen.add if seen else None)
        final, running = solution.states[-1, :, :-1], solution.states[-1, :, -1]
        terminal, floor = self.terminal(weights, final, sample).T
        total = terminal + self.running_weight * running
        unbounded = (self.base.horizon, "its terminal cost is not finite")
        failures = {
            int(i): unbounded for i in np.flatnonzero(~np.isfinite(total))
        } | solution.failures
        penalty = price * seen.penalty if seen else np.zeros(len(sample))
        fragile = 0.0
        if loss_settings and (margins := self.margins(weights)):
            fragile = loss_settings.cost_scale * margins.penalty(weights)
        return Scores(terminal, running, total, floor, final, failures, penalty, fragile)

    def margins(self, weights: np.ndarray) -> Margins | None:
        """Return the penalty on the poles near some weights, if the task needs one."""
        if not needs_margins(self.base.task):
            return None
        return Margins(self.linearisation, self.layout, weights)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.objective.unlagged)

    def excursions(
        self, weights: np.ndarray, sample: Sample, sizes: np.ndarray
    ) -> tuple[Excursions, np.ndarray]:
        """Return how near to the limits each motion comes until it settles, and its last state."""
        seen, times = self._excursions(weights, sample), np.array([0, self.base.horizon])
        solution = self.solve(weights, sample, times, np.r_[sizes[:-1], np.inf], watch=seen.add)
        final = self.settle(weights, sample, solution.states[-1, :, :-1], sizes, seen=seen)
        return seen, final

    def settle(
        self,
        weights: np.ndarray,
        sample: Sample,
        final: np.ndarray,
        sizes: np.ndarray,
        within: float = SETTLED,
        seen: Excursions | None = None,
    ) -> np.ndarray:
        """Go on from the final states until each has settled, or patience ends, and return them."""
        final, now, rows = final.copy(), 1, np.arange(len(final))

        def watch(moved: np.ndarray, *step: np.ndarray) -> None:
            assert seen is not None
            seen.add(rows[moved], *step)

        for later in _PATIENCE:
            distance = self.distance(sample[rows], final[rows], sizes)
            rows = rows[(distance > within) & (distance < self._farthest)]
            if not len(rows):
                break
            before, times = final[rows], self.base.horizon * np.array([now, later])
            watched, unweighted = watch if seen else None, np.r_[sizes[:-1], np.inf]
            solution = self.solve(weights, sample[rows], times, unweighted, 1e-6, watched, before)
            final[rows], now = solution.states[-1, :, :-1], later
            # What has come to rest elsewhere will stay there.
            moved = np.abs(final[rows] - before)[:, : len(self.base.x)]
            rows = rows[np.max(moved / sizes[:-1], axis=1) > 1e-5]
        return final

    def offset(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        """Return states less their targets; an angle, the short way."""
        return self.objective.loop.offset(x, sample.targets)

    def distance(self, sample: Sample, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return how far each state is from its target, in sizes; infinite where it diverged."""
        return np.nan_to_num(
            np.max(np.abs(self.offset(x, sample)) / sizes[:-1], axis=1), nan=np.inf
        )

    def poles(self, weights: np.ndarray) -> np.ndarray:
        """Return the eigenvalues of the nominal classic loop at the target."""
        if (key := weights.tobytes()) not in self._poles:
            rest = self.objective.loop.with_memory(self.base.targets.middle[None])
            jacobian = self._jacobian(rest, self.layout.split(weights))[0]
            self._poles[key] = np.linalg.eigvals(np.nan_to_num(jacobian))
        return self._poles[key]

    def terminal(self, weights: np.ndarray, x: np.ndarray, sample: Sample) -> np.ndarray:
        """Return the terminal cost at x and at the target, side by side."""
        return self._terminal(weights, np.c_[x[:, : len(self.base.x)], sample.conditions])

    def energy(self, weights: np.ndarray, sample: Sample) -> np.ndarray:
        """Return H_d at the starts."""
        memory = np.zeros((len(sample), len(self.objective.unlagged.memory)))
        table = np.c_[np.zeros(len(sample)), sample.starts, sample.targets, memory]
        return self._energy(weights, table)[:, 0]

    def shortfall(
        self, weights: np.ndarray, x: np.ndarray, targets: np.ndarray, loss_settings: LossSettings
    ) -> np.ndarray:
        """Return the shape penalty at each state."""
        row = loss_settings.row(self.objective.shapeable)
        return self._shape(weights, np.hstack([x, targets, np.tile(row, (len(x), 1))]))[:, 0]

    def _excursions(self, weights: np.ndarray, sample: Sample) -> Excursions:
        starts = self.objective.loop.started(sample.starts, sample.parameters)[
            :, : len(self.base.x)
        ]
        return Excursions(self.objective.limits, partial(self._limits, weights), sample, starts)

    @cached_property
    def _limits(self) -> Function:
        return self.backend.function(self.objective.limits.program, self.objective.problem)

    @cached_property
    def _jacobian(self) -> Callable[..., np.ndarray]:
        return self.base.slopes(self.objective.loop.nominal.rate, self.objective.loop.memory)

    @cached_property
    def _terminal(self) -> Function:
        return torch_function(self.objective.terminal, self.objective.problem)

    @cached_property
    def _energy(self) -> Function:
        return torch_function(self.law.program.select("energy"), self.objective.problem)

    @cached_property
    def _shape(self) -> Function:
        return torch_function(self.objective.shape, self.objective.problem)


ClosedFormScorer = Scorer[BaseDesign, ClosedFormLaw]
