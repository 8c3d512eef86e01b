"""The starts, the true closed loop, the goal and the limits, as functions in affine arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pbc_symbolic._interface import (
    ONE,
    PI,
    ZERO,
    Interval,
    Node,
    Program,
    Scope,
    apply,
    ends_of,
    evaluate,
    kept_limits,
    ordered,
    start_states,
    substitute,
    variables,
)

from ..._closed_loop.angles import periodic_states, wrapped
from ..._closed_loop.closed_loop import ClosedLoop, Ranges
from ..bounds.functions import join
from ..bounds.structure import fixed_values
from ..compiled.function import AffineFunction
from ..compiled.multiples import with_shared_products
from ..region.setting import ProofSetting, enclosed_ends
from .native import Flow

#: A motion is followed for so many horizons, and a cell that has come near for this share of one.
_HORIZONS, _PATIENCE = 10.0, 0.1
_WHOLE_TURN = 2 * np.pi * (1 - 1e-12)  # a domain of [−π, π] is rounded inward
_WIDEST = 3.0  # a cell may grow to so many times the size of the region, or of the starts
_NARROWEST = 1e-6  # the least scale of a set point or a parameter, as a share of its value


class Guard(NamedTuple):
    """A function that must stay negative, and the words for a motion on which it does not."""

    excess: Node
    words: str


class Problem:
    """What `arrives` claims about a loop that has a task, and `robust` about an uncertain one.

    A start is a point of the unit cube, which has a side for each range of the task's ``initial``
    and for each set point. The map from the cube is exact, so halving it loses no start. The loop's
    uncertain parameters count as further set points: states that do not move.
    """

    def __init__(self, loop: ClosedLoop, targets: Ranges, box: Interval) -> None:
        self.loop, self.targets, self.box = loop, targets, box
        self.setting = setting = ProofSetting(loop.nominal, targets)
        self.weights = loop.weights
        assert self.loop.task is not None
        self.system, self.task = self.loop.system, self.loop.task
        self.integrated = cast("tuple[str, ...]", self.task.integrate)  # as a bound task has it
        self.horizon = float(self.task.horizon)
        (self.t,) = self.loop.law.inputs["t"]

        own = setting.coordinates
        low, high = enclosed_ends([self.task.uncertain[name] for name in loop.uncertain])
        self.coordinates = replace(
            own,
            set_points=[*own.set_points, *loop.parameters],
            ranges=join(own.ranges, Interval(low.low, high.high)),
        )

        exact = Scope({})
        ranges = [(exact(low), exact(high)) for low, high in self.task.initial.values()]
        ends = self.coordinates.ranges
        ranges += [(ZERO + a, ZERO + b) for a, b in zip(ends.low, ends.high, strict=True)]
        self.sides = variables("side", sum(low is not high for low, high in ranges))
        sides = iter(self.sides)
        self._named = [a if a is b else a + (b - a) * next(sides) for a, b in ranges]
        n = len(self.task.initial)
        named = dict(zip(variables("start", n), self._named, strict=False))
        sensed = [*substitute(start_states(self.system, self.task), named), *self._named[n:]]
        given = dict(zip([*loop.plant.x, *self.coordinates.set_points], sensed, strict=True))
        states = substitute(loop.true_start, given)
        #: The states and the set points, as functions of the sides.
        self.start = [*states, *[ZERO] * len(self.loop.memory), *self._named[n:]]

        goals = zip(self.setting.names, self.coordinates.target, strict=True)
        references = [f"{k}_ref" for k, node in goals if node in own.set_points]
        #: The names of the set points, and then of the uncertain parameters.
        self.held = [*references, *loop.uncertain]
        self.names = [*map(str, self.task.initial), *self.held]

    @cached_property
    def limits(self) -> list[Guard]:
        """The state limits, and the input limits of a design, whose law does not know them."""
        guards, scope, kept = [], self.loop.plant.scope, kept_limits(self.system, self.task)
        limits = [(name, scope(value), low, high) for name, (value, low, high) in kept.items()]
        if self.loop.design is not None:
            inputs = zip(self.loop.input_names, self.commands, strict=False)
            limits += ((name, u, *ends_of(self.task.input_limits.get(name))) for name, u in inputs)
        for name, node, low, high in limits:
            if low.is_finite:
                guards.append(Guard(scope(low) - node, f"{name} falls below {float(low):.6g}"))
            if high.is_finite:
                guards.append(Guard(node - scope(high), f"{name} exceeds {float(high):.6g}"))
        return guards

    @cached_property
    def domain(self) -> list[Guard]:
        """The edges of the domain. An angle's are the same on each turn."""
        guards, edges, periodic = [], self.setting.domain, periodic_states(self.system)
        for i, x in enumerate(self.setting.x[: len(periodic)]):
            low, high = float(edges.low[i]), float(edges.high[i])
            words = f"{self.setting.names[i]} reaches the edge of the domain"
            if not periodic[i]:
                guards += [Guard(low - x, words)] if low > -np.inf else []
                guards += [Guard(x - high, words)] if high < np.inf else []
            elif high - low < _WHOLE_TURN:
                half, middle = (ZERO + high - low) / 2, (ZERO + high + low) / 2
                guards.append(Guard(apply("cos", half) - apply("cos", x - middle), words))
        return guards

    @cached_property
    def commands(self) -> list[Node]:
        """The law's u, and then the rate of its memory, as functions of the true state."""
        law = self.loop.law
        given = Program(law.inputs, {"y": [*law.outputs["u"], *law.outputs.get("memory_rate", ())]})
        target = self.coordinates.target[: len(self.loop.target)]
        return self.loop.as_sensed(given.inline(target=target)["y"])

    @cached_property
    def rate(self) -> list[Node]:
        """The plant as the model gives it, with no smoothing, under the law."""
        m = len(self.loop.input_names)
        return [*self.loop.plant.dynamics(self.commands[:m]), *self.commands[m:]]

    def region(self, level: float, counted: Sequence[int] = ()) -> list[Node]:
        """Return functions that are all negative only in {x in box: H_d < level}.

        An angle may be on any turn, unless it is among the ``counted`` states.
        """
        x, target = self.setting.x, self.coordinates.target
        near = wrapped(self.system, x, x, target)
        outside = [self.setting.H_d - level]
        for i, (low, high) in enumerate(zip(self.box.low, self.box.high, strict=True)):
            outside += [float(low) - near[i]] if low > -np.inf else []
            outside += [near[i] - float(high)] if high < np.inf else []
        return outside + [apply("abs", x[i] - target[i]) - PI for i in counted]

    def goal(self, level: float) -> list[Node]:
        """Return the `region`, on the target's turn of each angle whose turns a limit counts."""
        return self.region(level, self.counted_angles([guard.excess for guard in self.limits]))

    def counted_angles(self, nodes: Sequence[Node]) -> list[int]:
        """Return the angles that are read by those nodes whose form is not periodic."""
        x, target = self.setting.x, self.coordinates.target
        pairs = zip(nodes, wrapped(self.system, nodes, x, target), strict=True)
        read = set(ordered(node for node, periodic in pairs if node is not periodic))
        return [i for i in np.flatnonzero(periodic_states(self.system)).tolist() if x[i] in read]

    def nominal(self, held: np.ndarray) -> np.ndarray:
        """Return set points and parameters, with the nominal parameters in place of those."""
        values = {symbol.name: float(value) for symbol, value in self.system.values.items()}
        known = [values[name] for name in self.loop.uncertain]
        return np.r_[held[: len(held) - len(known)], known]

    def function(self, outputs: Sequence[Node]) -> AffineFunction:
        """Return a function of the states and the set points."""
        return AffineFunction(self.coordinates.variables, outputs, self.weights)

    def at_start(self, outputs: Sequence[Node]) -> AffineFunction:
        """Return a function of the states and the set points as one of the sides."""
        start = dict(zip(self.coordinates.variables, self.start, strict=True))
        return AffineFunction(self.sides, substitute(outputs, start), self.weights)

    @cached_property
    def scale(self) -> np.ndarray:
        """A power of two near the size of the region in each state, each set point and the time."""
        cell = self.coordinates.cell(self.box)
        sizes = np.maximum((cell.high - cell.low) / 2, _NARROWEST * cell.magnitude)[0]
        sizes = np.r_[sizes, self.horizon]
        return 2.0 ** np.round(np.log2(np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)))

    def scaled(self, outputs: Sequence[Node]) -> AffineFunction:
        """Return a function of the states, the set points and the time, each over its `scale`."""
        scale, unscaled = self.scale.tolist(), [*self.coordinates.variables, self.t]
        scaled = variables("scaled", len(scale))
        states = {x: z * size for x, z, size in zip(unscaled, scaled, scale, strict=True)}
        return AffineFunction(scaled, substitute(outputs, states), self.weights)

    def flow(self, goal: Sequence[Node]) -> Flow:
        """Return the loop in scaled states. The set points and the time are states too."""

        def shrunk(nodes: Sequence[Node]) -> list[Node]:
            return [node / size for node, size in zip(nodes, self.scale.tolist(), strict=True)]

        starts, n = self.setting.starts, len(self.setting.x)
        assert starts is not None
        offsets = (starts - self.coordinates.targets[0, :n]).magnitude / self.scale[:n]
        rate = with_shared_products(self.rate)
        return Flow(
            start=AffineFunction(self.sides, shrunk([*self.start, ZERO]), self.weights),
            field=self.scaled(shrunk([*rate, *[ZERO] * len(self.held), ONE])),
            goal=self.scaled(goal),
            guards=self.scaled([guard.excess for guard in (*self.domain, *self.limits)]),
            domain=len(self.domain),
            until=_HORIZONS * self.horizon,
            patience=_PATIENCE * self.horizon,
            widest=_WIDEST * float(np.nanmax([1.0, *offsets])),
        )

    def named(self, points: np.ndarray) -> np.ndarray:
        """Return points of the cube in the coordinates that `names` lists, to within rounding."""
        return evaluate(Program({"side": self.sides}, {"y": self._named}), side=points)["y"]

    def around(self, low: np.ndarray, high: np.ndarray) -> dict[str, tuple[float, float]]:
        """Return a box of the cube in the coordinates that `names` lists, rounded outward."""
        corners = (dict(zip(self.sides, end.tolist(), strict=True)) for end in (low, high))
        first, last = (fixed_values(substitute(self._named, corner), {}) for corner in corners)
        ends = zip(first.low.tolist(), last.high.tolist(), strict=True)
        return dict(zip(self.names, ends, strict=True))

    def witness(self, point: np.ndarray) -> dict[str, float]:
        """Return the states and the set points of a point of the cube."""
        values = evaluate(Program({"side": self.sides}, {"y": self.start}), side=point)["y"]
        return dict(zip([*self.setting.names, *self.held], values.tolist(), strict=True))
