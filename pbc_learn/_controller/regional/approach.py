"""The approach term, which brings a motion to the region of a regional law from far away.

    u = u_inside + w (u_outside − u_inside),   and w = 0 exactly where H_d < level.

So on that level set the law is the regional one, for any weights, and all that is proved of it
holds. Outside it nothing is passive, and u_outside mixes three laws without a jump:

- A *swing* follows a planned motion with gains that depend on time. All are cosine series.
- Off a swing, the regional law's u_0 catches what comes near the target,
- and a linear gain brings everything else back to rest, where the next swing starts.

Swings are launched once in a period. The output ``clock`` is a time that a sampled controller may
skip to without changing u: off a swing that has failed, or to a launch once the plant is at rest.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import (
    ONE,
    PI,
    ZERO,
    Node,
    Operand,
    Program,
    apply,
    dot,
    gradient,
    jacobian,
    solve_definite,
    total,
    unpack,
)

from ..._closed_loop.angles import periodic_states
from ..._closed_loop.closed_loop import APPROACH_LEVEL
from ..law import Law
from ..weights import Weights
from .law import clipped
from .operating_point import OperatingPoint

#: The swing that is repeated, and one that may come before it, from starts that are not at rest.
SWINGS = ("approach.swing", "approach.first")
#: The level of H_d below which the regulator catches, and the distance from rest for a launch.
CATCH, READY = "approach.catch", "approach.ready"
SIZES, TIMING = "approach.sizes", "approach.timing"
REST, REST_INPUT, REST_GAIN = "approach.rest", "approach.rest_input", "approach.rest_gain"
#: w rises from 0 to 1, and the catch fades out, while H_d grows by this factor.
BLEND = 3
#: In units of the sizes, a swing is given up between these errors.
_LOST = (0.35, 0.5)
#: Near the target, a motion leaves its swing for the catch once its squared distance from the
#: plan is between these shares of the sum of that and its squared distance from the target.
_AHEAD = (0.5, 0.9)


class Shape(NamedTuple):
    """What decides the program of an approach: how many swings it has, and terms in a series."""

    swings: int
    terms: int

    @classmethod
    def of(cls, law: Program) -> Shape | None:
        """Return that of a law, or None if it has no approach."""
        found = [law.weights[f"{n}.series"][1] for n in SWINGS if f"{n}.series" in law.weights]
        return cls(len(found), found[0]) if found else None


class _Swing(NamedTuple):
    scheduled: Node  # 1 during the swing, and 0 well before and after it
    share: Node  # of its input in u_outside
    u: list[Node]
    start_error: Node


def tracked(point: OperatingPoint) -> list[Node]:
    """Return what a swing follows: the states, with a mechanism's velocities for its momenta."""
    n = len(point.plant.M or ())
    return [*point.x[:n], *point.plant.grad_H[n:]] if n else list(point.x)


def with_approach(law: Law, point: OperatingPoint, shape: Shape) -> Law:
    """Return a regional law with an approach term, whose weights are yet to be planned.

    The program also gives ``approach``, which is w, and ``clock``. With integrators it gives
    ``memory_rate_inside``, their rate where w is zero.
    """
    builder = _Builder(law.program, point, shape)
    program = Program(law.program.inputs, {**law.program.outputs, **builder.outputs()})
    values = law.initial | builder.weights.values
    return replace(law, program=program, initial=values, frozen=frozenset(values))


def without_approach(weights: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return weights under which the regional law acts everywhere."""
    return {**weights, APPROACH_LEVEL: np.full(1, 1e100)}


def turn_heights(law: Program, point: OperatingPoint) -> list[Node]:
    """Return for each angle the c for which H_d ≥ c e²/2, where e is the angle's error."""
    state = [*point.x, *law.inputs.get("memory", ())]
    P = jacobian(gradient(law.outputs["energy"][0], state), state)
    angles = np.flatnonzero(periodic_states(point.system)).tolist()
    return [1 / solve_definite(P, [int(i == j) for j in range(len(P))])[i] for i in angles]


class _Builder:
    def __init__(self, law: Program, point: OperatingPoint, shape: Shape) -> None:
        self.law, self.point, self.shape, self.weights = law, point, shape, Weights()
        self.z, self.periodic = tracked(point), periodic_states(point.system)
        self.n, self.m = len(self.z), len(law.outputs["u"])
        (self.level,), (catch,) = self._stored(APPROACH_LEVEL, 1), self._stored(CATCH, 1)
        self.sizes = self._stored(SIZES, self.n)
        self.launch, self.wait, self.period, self.ramp = self._stored(TIMING, 4)
        self.energy, self.goal = self._energy(), point.at_target(self.z)
        self.caught = 1 - _rising(self.energy / catch, 1, BLEND)

    def outputs(self) -> dict[str, list[Node]]:
        point, law = self.point, self.law.outputs
        since = point.t - self.launch
        phase = since - self.period * apply("max", _floor((since + self.wait) / self.period), 0)
        times = (phase, point.t)[: self.shape.swings]
        swings = [self._swing(name, time) for name, time in zip(SWINGS, times, strict=False)]
        idle = 1 - total(swing.share for swing in swings)

        outside = [
            idle * (self.caught * near + (1 - self.caught) * far)
            + total(swing.share * swing.u[i] for swing in swings)
            for i, (near, far) in enumerate(zip(law["u_0_clipped"], self._return(), strict=True))
        ]
        inside, w = (
            apply("less", self.energy, self.level),
            _rising(self.energy / self.level, 1, BLEND),
        )

        def chosen(within: Sequence[Node], beyond: Sequence[Node]) -> list[Node]:
            return [apply("where", inside, a, b) for a, b in zip(within, beyond, strict=True)]

        mixed = [(1 - w) * a + w * b for a, b in zip(law["u"], outside, strict=True)]
        outputs = {
            "u": chosen(law["u"], clipped(point, mixed)),
            "approach": chosen([ZERO], [w]),
            "clock": [self._clock(swings, w * (1 - idle))],
        }
        if memory := self.law.inputs.get("memory"):
            # Integrators run as far as their law acts, and otherwise forget.
            unused = w * (1 - idle * self.caught)
            pairs = zip(law["memory_rate"], memory, strict=True)
            fading = [(1 - unused) * rate - unused * m / (4 * self.ramp) for rate, m in pairs]
            outputs["memory_rate"] = chosen(law["memory_rate"], fading)
            outputs["memory_rate_inside"] = list(law["memory_rate"])
        return outputs

    def _energy(self) -> Node:
        """Return H_d, as the largest of itself and of smooth functions that lie below it.

        H_d jumps half a turn from the target, where its bounds on a set tell nothing. These do.
        """
        point, angles = self.point, np.flatnonzero(self.periodic).tolist()
        below = [
            height * (1 - apply("cos", point.x[i] - point.target[i]))
            for i, height in zip(angles, turn_heights(self.law, point), strict=True)
        ]
        return reduce(lambda a, b: apply("max", a, b), below, self.law.outputs["energy"][0])

    def _swing(self, name: str, time: Node) -> _Swing:
        point, n, m = self.point, self.n, self.m
        duration, end, lead = self._stored(f"{name}.timing", 3)
        frequencies = self.weights.vector(f"{name}.frequencies", np.ones(self.shape.terms))
        series = self.weights.matrix(f"{name}.series", np.zeros((n + m + m * n, self.shape.terms)))
        start = self._stored(f"{name}.start", n)

        clamped = apply("min", apply("max", time, 0), duration)
        values = unpack(series(apply("cos", frequencies * (clamped + lead))))
        plan, u, gain = values[:n], values[n : n + m], values[n + m :]
        if point.ranged:  # the plan is for the middle target, and drifts over to the one asked for
            drift = _rising(clamped / duration, 0, 1)
            middle = (point.values(nodes).tolist() for nodes in (self.goal, point.holding_input))
            plan, u = (
                [a + drift * (asked - b) for a, asked, b in zip(*parts, strict=True)]
                for parts in zip((plan, u), (self.goal, point.holding_input), middle, strict=True)
            )
        error = self._error(plan)
        off_plan, off_target = self._square(error), self._square(self._error(self.goal))
        ahead = _rising(off_plan / (off_plan + off_target + 1e-12), *_AHEAD)
        scheduled = _rising(time / self.ramp, -1, 0) - _rising((time - end) / self.ramp, 0, 1)
        followed = 1 - _rising(off_plan, _LOST[0] ** 2, _LOST[1] ** 2)
        share = scheduled * followed * (1 - self.caught * ahead)
        return _Swing(
            scheduled, share, self._linear(u, gain, error), self._square(self._error(start))
        )

    def _return(self) -> list[Node]:
        rest, held = self._stored(REST, self.n), self._stored(REST_INPUT, self.m)
        return self._linear(held, self._stored(REST_GAIN, self.m * self.n), self._error(rest))

    def _clock(self, swings: list[_Swing], swinging: Node) -> Node:
        """Return the time to go on from. Each of the two that it skips to gives the same u."""
        relaunch, (near,) = self.launch + self.period, self._stored(READY, 1)
        scheduled = total(swing.scheduled for swing in swings)
        due = apply("less_equal", 1, apply("max", scheduled, self.caught))
        left = due * apply("less_equal", swinging, 0)
        ready = apply("less_equal", scheduled, 0) * apply("less", swings[0].start_error, near**2)
        later = apply("where", ready, relaunch - self.ramp, self.point.t)
        return apply("where", left, relaunch - self.wait + self.ramp / 2, later)

    def _linear(self, u: Sequence[Node], gain: Sequence[Node], error: list[Node]) -> list[Node]:
        n = self.n
        return clipped(self.point, [a - dot(gain[i * n :][:n], error) for i, a in enumerate(u)])

    def _error(self, origin: Sequence[Node]) -> list[Node]:
        """Return how far the tracked quantities are from an origin; an angle, the short way."""
        errors = [z - a for z, a in zip(self.z, origin, strict=True)]
        return [
            e - 2 * PI * _floor(e / (2 * PI) + Fraction(1, 2)) if periodic else e
            for e, periodic in zip(errors, self.periodic, strict=True)
        ]

    def _square(self, error: list[Node]) -> Node:
        return total((e / size) ** 2 for e, size in zip(error, self.sizes, strict=True))

    def _stored(self, name: str, count: int) -> list[Node]:
        return self.weights.scalars(name, np.ones(count))


def _floor(a: Node) -> Node:
    return apply("floor", a)


def _rising(a: Node, low: Operand, high: Operand) -> Node:
    """Return 0 up to ``low``, 1 from ``high`` on, and a cubic without a kink between them."""
    s = apply("min", apply("max", (a - low) / (ZERO + high - low), ZERO), ONE)
    return s**2 * (3 - 2 * s)
