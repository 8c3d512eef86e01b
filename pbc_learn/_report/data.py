"""The numbers behind the pictures: a few trajectories, and slices through the target."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch

from pbc_symbolic._interface import Program, evaluate, kept_limits, lower_plant

from .._certify.certificate import Certificate, Tube
from .._closed_loop.angles import near_target
from .._closed_loop.starts import Box, Starts
from .._controller.controller import Controller
from .._controller.regional.feedback import GAIN
from .._figures import span
from .._simulation.rollouts import Rollouts, rollouts
from .._storage.subject import closed_loop_of

_TRAJECTORIES = 18
_SHOWN = 1.2  # horizons
_MOST_STEPS = 2000
_AROUND = 256  # starts, around which a box is drawn


class Training(Protocol):
    """What a report reads of a `TrainingResult`."""

    @property
    def controller(self) -> Controller: ...
    @property
    def classic(self) -> Controller: ...
    @property
    def history(self) -> tuple[float, ...]: ...
    @property
    def metrics(self) -> Mapping[str, Any]: ...
    @property
    def certificate(self) -> Certificate: ...
    @property
    def settings(self) -> Mapping[str, Any]: ...


@dataclass(frozen=True)
class Motions:
    """A controller with its name and its trajectories."""

    name: str
    controller: Controller
    paths: Rollouts

    @property
    def sound(self) -> np.ndarray:
        """Which trajectories were solved to the end."""
        return np.isfinite(self.paths.states[-1]).all(axis=1)


class ReportData:
    """What the panels of one run share. Each part is worked out on first use."""

    def __init__(self, result: Training) -> None:
        self.result, self.metrics = result, result.metrics
        self.system, self.task = result.controller.system, result.controller.task
        self.states = [x.name for x in self.system.states]
        self.inputs = [u.name for u in self.system.inputs]
        self.loop = closed_loop_of(result.controller)
        self.memory = list(self.loop.state_names[len(self.states) :])
        assert not isinstance(self.task.integrate, bool)  # a bound task holds names
        self.integrated = list(self.task.integrate)
        #: Whether the law has an approach term, which acts outside its region and is not passive.
        self.swings = "approach" in self.loop.law.outputs
        #: Whether the law is passive on a region alone, with a quadratic H_d and a K that may be 0.
        self.regional = self.metrics["route"] == "regional"
        self.servo = self.regional and GAIN not in self.loop.weights
        self.horizon = float(self.task.horizon)
        self._starts = Starts(self.system, self.task)
        self.start_box, self.target_box = self._starts.hull, Box.of(self.task.target)
        if self.system.angles:
            starts = self.draw(_AROUND)[0]
            self.start_box = Box(starts.min(axis=0), starts.max(axis=0))
        self.domain = Box.of(self.system.domain)
        self.target = self.target_box.middle
        self.set_points = bool((self.target_box.low < self.target_box.high).any())
        shares = [-0.35, 0, 0.35] if self.set_points else [0]
        self.targets = self.target + np.outer(shares, self.target_box.high - self.target_box.low)
        self.goals = np.resize(self.targets, (_TRAJECTORIES, len(self.states)))
        self.mechanical = self.system.mechanism is not None
        #: The states along which energies are cut: a mechanism's coordinates, or else all.
        self.positions = range(len(self.states) // (1 + self.mechanical))
        # The first moments and the last before the horizon are the fastest.
        even = np.linspace(0, _SHOWN, 289 if self.swings else 97)  # a swing is fast throughout
        close = np.geomspace(0.0005, 0.02, 8)
        early = np.linspace(0, 0.2, 49)  # where a loop that settles soon does all its moving
        self.times = self.horizon * np.unique(np.r_[even, early, close, 1 - close].round(9))

    @cached_property
    def level(self) -> float | None:
        """The level of the certified region, if one is proved."""
        certificate = self.result.certificate
        return certificate.level if certificate.stable and certificate.box else None

    @cached_property
    def state_limits(self) -> dict[str, list[float]]:
        """The finite ends of each limited quantity, by name."""
        limits = kept_limits(self.system, self.task).items()
        return {name: [float(end) for end in ends if end.is_finite] for name, (_, *ends) in limits}

    def tube_of(self, *states: int) -> Tube | None:
        """Return the proof's enclosure of the motions, if it can be drawn for these states.

        It cannot where an angle's trajectories are drawn on another turn than they start on.
        """
        tube, hull = self.result.certificate._tube, self._starts.hull
        starts = np.array([hull.low, hull.high])[:, None]
        targets = np.array([self.target_box.low, self.target_box.high])
        moved = (self._as_drawn(starts, targets) != starts)[..., list(states)].any()
        return tube if tube is not None and len(tube.times) and not moved else None

    def unit_samples(self, count: int) -> np.ndarray:
        """Return evenly spread points of the unit cube: a start's entries, and then a target's."""
        sobol = torch.quasirandom.SobolEngine(2 * len(self.states), scramble=True, seed=1)
        return sobol.draw(count, dtype=torch.float64).numpy()

    def draw(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return evenly spread starts and targets, the same on every call.

        An angle is drawn on the turn on which its target lies, but for a swing-up's.
        """
        n, unit = len(self.states), self.unit_samples(count)
        targets = self.target_box.at(unit[:, n:])
        return self._as_drawn(self._starts.at(unit[:, :n]), targets), targets

    def _as_drawn(self, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
        # A swing-up starts half a turn away, where whole turns would split its starts in two.
        return starts if self.swings else near_target(self.system, starts, targets)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where the trajectories begin. Some that diverged or broke a limit are among them."""
        starts = self.draw(_TRAJECTORIES)[0]
        failures = self.metrics["divergences"][:2] + self.metrics.get("breaches", [])[:2]
        for row, failure in enumerate(failures):
            starts[-1 - row] = [failure["start"][name] for name in self.states]
        return self._as_drawn(starts, self.goals)

    @cached_property
    def controllers(self) -> list[Motions]:
        """The baseline, if there is one to draw, and then the run's own."""
        named = {"classic": self.result.classic, self.metrics["controller"]: self.result.controller}
        if self.swings:  # its baseline cannot swing up, and would only fill the pictures
            del named["classic"]
        solved = (self.starts, self.times, self.goals, 1e-5, _MOST_STEPS)
        return [
            Motions(name, c, rollouts(self.loop if c is self.result.controller else c, *solved))
            for name, c in named.items()
        ]

    @cached_property
    def worst(self) -> Motions | None:
        """The run's own controller on the worst of the plants that training tried, if any."""
        if not (corners := self.metrics.get("uncertain", {}).get("corners")):
            return None
        plant, own = worst_of(corners)["parameters"], self.controllers[-1]
        paths = rollouts(self.loop, self.starts, self.times, self.goals, 1e-5, _MOST_STEPS, plant)
        return Motions(own.name, own.controller, paths)

    @cached_property
    def reached(self) -> np.ndarray:
        """The target of each trajectory, with each angle on the turn on which it ends."""
        own = self.controllers[-1]
        ends = np.where(own.sound[:, None], own.paths.states[-1, :, : len(self.states)], self.goals)
        return near_target(self.system, self.goals, ends)

    def targets_of(self, state: int) -> np.ndarray:
        """Return the different values to which the trajectories take a state."""
        return np.unique(self.reached[:, state])

    def extent(self, pick: Callable[[Rollouts], np.ndarray], *more: Any) -> tuple[float, float]:
        """Return axis limits for a quantity of shape (times, batch). A runaway sets none."""
        parts = [pick(motions.paths)[:, motions.sound] for motions in self.controllers]
        return span(*parts, *(pick(motions.paths)[0] for motions in self.controllers), *more)

    def window(self, state: int) -> tuple[float, float]:
        """Return the range of a state that the task and the trajectories cover."""
        boxes = [self.start_box] if self.swings else [self.start_box, self.target_box]
        ends = [*self.targets_of(state), *(end[state] for b in boxes for end in (b.low, b.high))]
        return self.extent(lambda paths: paths.states[..., state], ends)

    def line(self, state: int, count: int, ends: Sequence[float] | None = None) -> np.ndarray:
        """Return values of a state across its window, or between ``ends``, in the domain."""
        low, high = np.clip(
            ends or self.window(state), self.domain.low[state], self.domain.high[state]
        )
        return np.linspace(low, high, count)

    def through(self, target: np.ndarray, values: dict[int, np.ndarray]) -> np.ndarray:
        """Return the grid of states that differ from the target in the given entries alone."""
        grids = np.meshgrid(*values.values())
        x = np.tile(target, (*grids[0].shape, 1))
        x[..., list(values)] = np.stack(grids, axis=-1)
        return x

    @cached_property
    def planes(self) -> list[tuple[int, int]]:
        """Pairs of states that drive each other, such as a position and its momentum."""
        F, f, x = self.system.F, self.system.f, self.system.states
        left, pairs = list(range(len(self.states))), []
        while len(left) > 1:
            i = left.pop(0)
            j = next((j for j in left if (F[i, j] != 0 if f is None else f[i].has(x[j]))), left[0])
            left.remove(j)
            pairs.append((i, j))
        return pairs + [(pairs[0][0], i) for i in left if pairs]

    def plane_of(self, input: int) -> tuple[int, int]:
        """Return a plane in which an input acts."""
        acted = (p for p in self.planes if any(self.system.g[i, input] != 0 for i in p))
        return next(acted, self.planes[0])

    def natural_energy(self, x: np.ndarray) -> np.ndarray:
        """Return the plant's H, less its value at the middle target."""
        return (evaluate(self._H, x=x)["H"] - evaluate(self._H, x=self.target)["H"])[..., 0]

    @cached_property
    def _H(self) -> Program:
        plant = lower_plant(self.system)
        return Program({"x": plant.x}, {"H": [plant.H]})


def worst_of(plants: Sequence[Mapping[str, Any]]) -> Mapping[str, Any]:
    """Return the plant on which most starts diverge, or else the one with the highest cost."""
    return max(plants, key=lambda plant: (plant["diverged"], np.nan_to_num(plant["total_cost"])))


@torch.no_grad()
def energy(controller: Controller, x: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return H_d at states of shape (..., n)."""
    values = controller.energy(_rows(x, x.shape), _rows(target, x.shape))
    return values.numpy().reshape(x.shape[:-1])


@torch.no_grad()
def control(controller: Controller, x: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return u at the start of time and with no memory yet, of shape (..., m)."""
    memory = torch.zeros(controller.memory_size)
    u = controller(0.0, _rows(x, x.shape), _rows(target, x.shape), memory)
    return u.numpy().reshape(*x.shape[:-1], -1)


@torch.no_grad()
def gains(controller: Controller, t: Any, x: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the diagonal of K, of shape (..., m). ``t`` broadcasts against the batch.

    The states may be followed by the integrators, which are otherwise zero.
    """
    x, own = np.split(x, [target.shape[-1]], axis=-1)
    memory = _rows(own, own.shape) if own.size else None
    times = torch.tensor(np.broadcast_to(t, x.shape[:-1]).ravel())
    K = controller.damping(times, _rows(x, x.shape), _rows(target, x.shape), memory)
    return K.diagonal(dim1=-2, dim2=-1).numpy().reshape(*x.shape[:-1], -1)


def _rows(array: np.ndarray, shape: tuple[int, ...]) -> torch.Tensor:
    return torch.tensor(np.broadcast_to(array, shape).reshape(-1, shape[-1]))
