"""The nominal plant with its input free: one step of it, with its cost and its limits, compiled."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import (
    ZERO,
    Node,
    Program,
    dot,
    evaluate,
    gradient,
    jacobian,
    substitute,
    variables,
)

from ..._closed_loop.angles import near_target, periodic_states
from ..._closed_loop.starts import Box
from ..._closed_loop.state_limits import state_limits
from ..._controller.regional.approach import tracked
from ..._engines.choice import Function, torch_function
from ..regional.gains import RegionalScorer
from .slow_motion import slow_motion

#: The weights of the four stages of a Runge-Kutta step, and the times at which they are taken.
_STAGES = ((1 / 6, 0.0), (1 / 3, 0.5), (1 / 3, 0.5), (1 / 6, 1.0))
#: These shares of the cost's size go on the input and on its rate, so that a plan is smooth and
#: unique under any cost.
_EFFORT, _SMOOTHNESS = 1e-3, 1e-3
#: Without angles, the sizes rest on states whose starts are this far out, beside the farthest.
_TRAVELS = 0.3


class Step(NamedTuple):
    """What a step gives. ``excess`` and ``tracked`` are taken at its start."""

    end: np.ndarray
    cost: np.ndarray
    excess: np.ndarray
    tracked: np.ndarray
    slope: np.ndarray


class Motion:
    """Steps of the plant under an input that changes linearly, towards the middle target.

    Attributes
    ----------
    start, target, held : array
        The middle of the starts, the target, and the input that holds it.
    frequency : float
        How fast the plant moves by itself, in radians per unit of time.
    sizes, input_sizes : array
        How large the states and the inputs are in a motion from the start to the target.
    kinds : array of str
        For each limit, whether it is on an "input", on a "state", or the edge of the "domain".
    """

    def __init__(self, scorer: RegionalScorer) -> None:
        self.scorer, self.point = scorer, (point := scorer.base)
        self.n, self.m = len(point.x), len(point.system.inputs)
        self.periodic, self.target = periodic_states(point.system), point.targets.middle
        self.start = point.starts.at(np.full(self.n, 0.5))
        self.held, self.u = point.values(point.holding_input), variables("u", self.m)
        values = {symbol.name: float(value) for symbol, value in point.system.values.items()}
        self._parameters = [values[name] for name in point.task.uncertain]
        self._rate = self._open_loop()
        self._jacobian = self._slopes_of(self._rate, [*point.x, *self.u])
        self._calm, self._slow = slow_motion(
            self._rate, point.x, point.A, scorer.brief, point.horizon
        )
        self.frequency, self.sizes, self.input_sizes = self._scales()
        self._excess, self.kinds = self._limits()

    def rate(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return x' for rows of states and inputs."""
        return self._values(self._rate, x, u)

    def slow_rate(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return x' without the brief modes of a stiff plant."""
        return self._values(self._slow, x, u)

    def poles(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the poles that a step must resolve, at any of some states."""
        slopes = np.nan_to_num(self.slopes(np.atleast_2d(x), u))[..., : self.n]
        brief, horizon = self.scorer.brief, self.point.horizon
        rows = (np.where(brief.among(p, horizon), 0, p) for p in np.linalg.eigvals(slopes))
        return np.concatenate(list(rows))

    def slopes(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return the Jacobian of x' in x and u, side by side."""
        return self._values(self._jacobian, x, u).reshape(*x.shape[:-1], self.n, -1)

    def tracked(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the quantities that a swing follows, and their Jacobian."""
        z = tracked(self.point)
        slopes = self._values(self._slopes_of(z, self.point.x), x, self.held)
        return self._values(z, x, self.held), slopes.reshape(*x.shape, self.n)

    def offset(self, x: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Return states less an origin; an angle, the short way."""
        return near_target(self.point.system, x, origin) - origin

    def excess(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return how far each limit is passed. It is −1 at the target, unless that is on it."""
        return self._values(self._excess, x, u)

    def excess_slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the Jacobian of the excess in x."""
        slopes = self._values(self._slopes_of(self._excess, self.point.x), x, self.held)
        return np.nan_to_num(slopes).reshape(*x.shape[:-1], len(self.kinds), self.n)

    def margins(self, start: np.ndarray, inputs: float, states: float) -> np.ndarray:
        """Return shares of the room at each limit. The start may have less than the target."""
        room = -self.excess(np.array([start, self.target]), self.held).max(axis=0)
        return np.where(self.kinds == "input", inputs, states) * np.maximum(room, 0)

    def step(self, rows: np.ndarray, slope: bool = False) -> Step:
        """Take a step from each row: x, the input at both ends, the time and the step's length.

        For a ``slope``, a row goes on with factors for the end, the cost and the excess. It is the
        gradient of their sum in x and both inputs.
        """
        function, count = self._functions[slope], len(self.kinds)
        table = function(self._weights, rows.reshape(-1, rows.shape[-1]))
        ends = np.cumsum([self.n, 1, count, self.n])
        end, cost, *others = np.split(table.reshape(*rows.shape[:-1], -1), ends, axis=-1)
        return Step(end, cost[..., 0], *others)

    @cached_property
    def operations(self) -> int:
        """The size of the program that gives a step with its slope."""
        return len(self._programs[1].nodes)

    @cached_property
    def _weights(self) -> np.ndarray:
        return np.zeros(self.scorer.layout.size)

    @cached_property
    def _functions(self) -> list[Function]:
        build = partial(self.scorer.backend.function, problem=self.scorer.objective.problem)
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(build, self._programs))

    @cached_property
    def _programs(self) -> tuple[Program, Program]:
        point, x, first = self.point, self.point.x, self.u
        last, (h,) = variables("last u", self.m), variables("step", 1)
        change = [b - a for a, b in zip(first, last, strict=True)]
        running = self._running()
        end, cost, rate = list(x), ZERO, [ZERO] * self.n
        for weight, share in _STAGES:
            inner = [a + share * h * f for a, f in zip(x, rate, strict=True)]
            u = [a + share * c for a, c in zip(first, change, strict=True)]
            stage = dict(zip([*x, *first], [*inner, *u], strict=True))
            rate, inner = substitute(self._slow, stage), substitute(self._calm, stage)
            end = [a + weight * h * f for a, f in zip(end, rate, strict=True)]
            at = {"t": [point.t + share * h], "x": inner, "u": u, "u_dot": [c / h for c in change]}
            cost += weight * h * running.inline(**at)["cost"][0]

        end = substitute(self._calm, dict(zip([*x, *first], [*end, *last], strict=True)))
        results = [*end, cost, *self._excess]
        factors = variables("factor", len(results))
        inputs = {"row": [*x, *first, *last, point.t, h]}
        outputs = {"results": [*results, *tracked(point)]}
        slope = gradient(dot(factors, results), [*x, *first, *last])
        return Program(inputs, outputs), Program(
            inputs | {"factors": factors}, outputs | {"slope": slope}
        )

    @cached_property
    def cost_unit(self) -> float:
        """The size of the task's running cost on the way, in which a step's cost is given."""
        unit = np.random.default_rng(0).random((64, 1 + self.n + self.m))
        x = self.target + self.sizes * (unit[:, 1 : 1 + self.n] - 0.5)
        u = self.held + self.input_sizes * (unit[:, 1 + self.n :] - 0.5)
        function = torch_function(self._task_cost, self.scorer.objective.problem)
        costs = np.abs(function(self._weights, np.c_[self.point.horizon * unit[:, 0], x, u, 0 * u]))
        return float(np.median(np.nan_to_num(costs))) or 1.0

    @cached_property
    def _task_cost(self) -> Program:
        """The task's weighted running cost, beyond that at the target."""
        given = self.scorer.objective.open_loop_cost()
        at = partial(given.inline, conditions=[*self.target.tolist(), *self._parameters])
        resting = at(x=self.target.tolist(), u=self.held.tolist(), u_dot=[ZERO] * self.m)
        cost = (at()["cost"][0] - resting["cost"][0]) * self.scorer.running_weight
        inputs = {name: given.inputs[name] for name in ("t", "x", "u", "u_dot")}
        return Program(inputs, {"cost": [cost]})

    def _running(self) -> Program:
        """Return the running cost of a plan."""
        inputs, cost = (
            self._task_cost.inputs,
            self._task_cost.outputs["cost"][0] * (1 / self.cost_unit),
        )
        for u, rate, held, size in zip(
            inputs["u"], inputs["u_dot"], self.held.tolist(), self.input_sizes.tolist(), strict=True
        ):
            cost += _EFFORT * ((u - held) / size) ** 2
            cost += _SMOOTHNESS * (rate / (size * self.frequency)) ** 2
        return Program(inputs, {"cost": [cost]})

    def _open_loop(self) -> list[Node]:
        """Return x' of x and u, with dry friction smoothed as it is in training."""
        loop = self.scorer.objective.unlagged.nominal
        memory = [ZERO] * len(loop.memory)
        given = loop.held[1].inline(state=[*self.point.x, *memory], held=[*self.u, *memory])
        return given["rate"][: self.n]

    def _scales(self) -> tuple[float, np.ndarray, np.ndarray]:
        """Fit the logarithms of the sizes so that every coupling has the plant's own frequency."""
        point, n, unit = self.point, self.n, np.eye(self.n + self.m)
        poles = self.poles(np.array([self.target, self.start]), self.held)
        frequency = max(poles.real.max(), np.abs(poles.imag).max(), 4 / point.horizon)

        couplings = np.abs(np.c_[point.A, point.B])
        i, j = np.nonzero(couplings * (1 - unit[:n]))
        rates = np.maximum(np.diag(couplings), frequency)
        spread = np.abs(point.start_offsets).max(axis=0)
        far = spread / point.sizes[0]
        distances = np.where(self.periodic, np.pi, spread)
        anchors = (far >= _TRAVELS * far.max()) & (spread > 0)
        travels = np.flatnonzero(self.periodic if self.periodic.any() else anchors)
        matrix = np.vstack([unit[i] - unit[j], unit[travels]])
        logs = np.log(np.r_[couplings[i, j] / rates[i], distances[travels]])
        sizes = np.exp(np.linalg.lstsq(matrix, logs, rcond=None)[0])
        room = np.maximum(point.clip_range.high - self.held, self.held - point.clip_range.low)
        sizes[travels] = distances[travels]
        return float(frequency), sizes[:n], np.minimum(sizes[n:], room)

    def _limits(self) -> tuple[list[Node], np.ndarray]:
        point, system = self.point, self.point.system
        domain = Box.of(system.domain)
        free = ~self.periodic
        domain = Box(np.where(free, domain.low, -np.inf), np.where(free, domain.high, np.inf))
        limits = [
            (limit.excess, "state") for limit in state_limits(system, point.task, point.plant)
        ]
        for nodes, box, kind in ((self.u, point.clip_range, "input"), (point.x, domain, "domain")):
            for node, low, high in zip(nodes, box.low.tolist(), box.high.tolist(), strict=True):
                limits += [(low - node, kind)] if low > -np.inf else []
                limits += [(node - high, kind)] if high < np.inf else []
        rooms = -self._values([excess for excess, _ in limits], self.target, self.held)
        kept = [
            (excess * (1 / room if room else 1), kind)
            for (excess, kind), room in zip(limits, rooms.tolist(), strict=True)
            if room >= 0
        ]
        return [excess for excess, _ in kept], np.array([kind for _, kind in kept], dtype=str)

    def _values(self, nodes: Sequence[Node], x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if not nodes:
            return x[..., :0]
        program = Program({"x": self.point.x, "u": self.u}, {"y": nodes})
        return evaluate(program, x=x, u=np.broadcast_to(u, (*x.shape[:-1], self.m)))["y"]

    @staticmethod
    def _slopes_of(nodes: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
        return [entry for row in jacobian(nodes, inputs) for entry in row]
