"""Searches for the equilibria that fit some given quantities, and orders them by distance."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy as sp

from ..._expressions.context import Range
from ..._expressions.names import listed
from ..system import System, context_of
from .equations import RestEquations

_GUESSES = 96
_WORK = 100_000  # guesses times unknowns squared, so that a large plant gets fewer
_FEWEST_GUESSES = 6
_SPREAD = (-1, 3)  # guesses lie from a tenth of the scale to a thousand times it from the starts
_SAME = 1e-6  # two values that differ by this share of their scale are one
_ON_THE_LIMIT = 1e-10  # the same, for a value and its limit
_NUDGE = 1e-3  # from a root, to see whether it comes back
_PROJECTIONS = 2000  # between the limits and the holding inputs, if there are many of those
_TURN = 2 * math.pi


@dataclass(frozen=True)
class Surroundings:
    """What chooses among equilibria, beside the domain. Each maps names to ranges."""

    starts: Mapping[str, Range] = field(default_factory=dict)
    input_limits: Mapping[str, Range] = field(default_factory=dict)
    state_limits: Mapping[str, Range] = field(default_factory=dict)


class Search:
    """The equilibria at which some functions of the state have given values.

    Call its methods under ``numpy.errstate(all="ignore")``: a guess may overflow.
    """

    def __init__(
        self, system: System, formulas: Sequence[sp.Expr], values: np.ndarray, around: Surroundings
    ) -> None:
        self.system, self.around, self.values = system, around, values
        self.equations = equations = RestEquations(system, formulas)
        self.states, self.count = equations.states, len(equations.states)
        unlimited = (-np.inf, np.inf)
        ranges = [system.domain[x] for x in self.states]
        ranges += [around.input_limits.get(u.name, unlimited) for u in system.inputs]
        self.low, self.high = np.array(ranges, dtype=float).T
        bounded = np.isfinite(self.high - self.low)
        # Without starts, the middle of the domain stands for them, or else the origin.
        self.centre = np.where(bounded, (self.low + self.high) / 2, np.clip(0, self.low, self.high))
        self.radius = np.where(bounded, (self.high - self.low) / 2, 0.0)
        for i, x in enumerate(self.states if around.starts else ()):
            low, high = map(float, around.starts[x.name])
            self.centre[i], self.radius[i] = (low + high) / 2, (high - low) / 2
        #: The value of each state that is given itself, by its index.
        self.fixed = {
            self.states.index(f): v
            for f, v in zip(formulas, values, strict=True)
            if f in self.states
        }
        self.guess = self.centre.copy()
        self.guess[list(self.fixed)] = list(self.fixed.values())
        known = np.max(np.abs([self.centre, self.radius, self.guess]), axis=0)
        known[self.count :] = 0  # a limit may be far from what holds the plant
        self.guess[self.count :] = 0
        equations.estimate_scale(self.guess, known, values)
        self.scale = equations.scale

    def roots(self, guesses: np.ndarray) -> np.ndarray:
        """Return the equilibria that the guesses lead to, the nearest to the starts first."""
        z, solved = self.equations.roots(guesses, self.values)
        if not solved.any():
            return z[solved]
        z = self._distinct(z[solved])
        z = self._distinct(np.vstack([z, self._turned(z)]))
        offsets = np.abs(z - self.centre)[:, : self.count]
        # A state that always starts at one value is measured by how far the equilibria lie.
        unit = np.where(self.radius[: self.count] > 0, self.radius[: self.count], offsets.max(0))
        differs = ~self._same(z, z[0]).all(axis=0)
        distance = np.linalg.norm((offsets / unit)[:, differs & (unit > 0)], axis=1)
        distance = np.round(distance / max(distance.min(), 1.0), 7)
        energy = self.equations.evaluate([self._energy()], z)[:, 0]  # on a tie, a joint hangs
        return z[np.lexsort((-z[:, : self.count].sum(axis=1), energy, distance))]

    def free_states(self, z: np.ndarray) -> tuple[list[sp.Symbol], int]:
        """Return the states that vary among the equilibria around one, and their dimension."""
        if not (dimension := self.equations.freedom(z, self.values)):
            return [], 0
        # The equations are singular, but the root may still be isolated, as that of q³ is.
        nudges = _NUDGE * self.scale * np.random.default_rng(0).normal(size=(8, len(z)))
        moved, solved = self.equations.roots(z + nudges, self.values)
        same = self._same(moved[solved], z)
        return [x for i, x in enumerate(self.states) if not same[:, i].all()], dimension

    def moved(self, z: np.ndarray, others: np.ndarray) -> list[sp.Symbol]:
        """Return the states in which some of the other points differ from z."""
        stays = np.abs(others - z) <= _ON_THE_LIMIT * np.maximum(self.scale, np.abs(z))
        return [x for x, same in zip(self.states, stays.all(axis=0), strict=False) if not same]

    def is_same_pose(self, a: np.ndarray, b: np.ndarray) -> bool:
        """Tell whether two points differ only by whole turns of the system's angles."""
        periodic = [x in self.system.angles for x in (*self.states, *self.system.inputs)]
        return bool(self._same(a - periodic * np.round((a - b) / _TURN) * _TURN, b).all())

    def outside_domain(self, z: np.ndarray) -> str | None:
        """Return how a point breaks the domain, if it does."""
        for i, x in enumerate(self.states):
            if words := _beyond(x.name, z[i], self.low[i], self.high[i], self.scale[i]):
                return f"it has {words}; move the target, or widen domain.{x}"
        return None

    def obstacle(self, z: np.ndarray, values: np.ndarray) -> str | None:
        """Return how an equilibrium breaks the domain or a limit, if it does."""
        if problem := self.outside_domain(z):
            return problem
        if limits := self.around.state_limits:
            context = context_of(self.system)
            formulas = [context.convert(context.symbols[name]) for name in limits]
            for name, value in zip(limits, self.equations.evaluate(formulas, z), strict=True):
                low, high = map(float, limits[name])
                if words := _beyond(name, value, low, high, abs(value)):
                    return f"it has {words}; move the target, or widen task.state_limits.{name}"
        u = self._holding_input(z, values)
        for i, name in enumerate(map(str, self.system.inputs), self.count):
            if words := _beyond(name, u[i - self.count], self.low[i], self.high[i], self.scale[i]):
                return (
                    f"holding it takes {words}; move the target, or widen task.input_limits.{name}"
                )
        return None

    def describe(self, z: np.ndarray) -> str:
        """Return a point in words: its states, and the definitions that are given or simple."""
        variables = set(self.system.states)
        named = {
            name: formula
            for name, formula in self.system.definitions.items()
            if formula in self.equations.formulas or len(formula.free_symbols & variables) == 1
        }
        beside = np.outer([1, 1 - _ON_THE_LIMIT, 1 + _ON_THE_LIMIT], z)
        at, below, above = self.equations.evaluate(list(named.values()), beside)
        values = [*z[: self.count], *np.where(below * above < 0, 0.0, at)]  # sin(π) shows as 0
        pairs = zip((*self.states, *named), values, strict=True)
        return listed(f"{name} = {value + 0.0:.6g}" for name, value in pairs)

    def _energy(self) -> sp.Expr:
        return self.system.mechanism.V if self.system.mechanism else self.system.H

    def guesses(self, vary_fixed: bool = False) -> np.ndarray:
        """Return points around the starts, ever further out."""
        size, random = len(self.guess), np.random.default_rng(0)
        count = int(np.clip(_WORK // size**2, _FEWEST_GUESSES, _GUESSES))
        if len(self.fixed) == self.count and not vary_fixed:
            return self.guess[None]  # the equations are linear in the inputs
        spread = 10 ** np.linspace(*_SPREAD, count)[:, None] * self.scale
        spread[1::3, : self.count] = math.pi / 2  # any state may be an angle
        z = self.guess + spread * random.normal(size=(count, size))
        z[0] = self.guess
        # What falls outside the domain is folded back, or spread over it.
        z = np.where(z < self.low, 2 * self.low - z, np.where(z > self.high, 2 * self.high - z, z))
        anywhere = self.low + random.random(z.shape) * (self.high - self.low)
        z = np.where((z < self.low) | (z > self.high), anywhere, z)
        if not vary_fixed:
            z[:, list(self.fixed)] = list(self.fixed.values())
        return z

    def _turned(self, roots: np.ndarray) -> np.ndarray:
        """Return the roots with whole turns towards the starts, where that leaves them roots."""
        z, states = roots.copy(), np.arange(self.count)
        free = [i for i in states if i not in self.fixed]
        for group in (free, *([i] for i in free)):
            trial = z.copy()
            trial[:, group] -= np.round((z - self.centre)[:, group] / _TURN) * _TURN
            if (trial != z).any():
                z = np.where(self.equations.holds(trial, self.values)[:, None], trial, z)
        z, solved = self.equations.roots(z, self.values)
        return z[solved]

    def _same(self, points: np.ndarray, z: np.ndarray) -> np.ndarray:
        same = np.abs(points - z) <= _SAME * np.maximum(self.scale, np.abs(z))
        return same[..., : self.count]

    def _distinct(self, roots: np.ndarray) -> np.ndarray:
        new = [not self._same(roots[:i], z).all(axis=1).any() for i, z in enumerate(roots)]
        return roots[new]

    def _holding_input(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the input that holds a root; of several, one within the limits if there is one."""
        u, low, high = (
            a[self.count :] / self.scale[self.count :] for a in (z, self.low, self.high)
        )
        if self.around.input_limits and len(idle := self.equations.idle_inputs(z, values)):
            for _ in range(_PROJECTIONS):
                step = idle.T @ (idle @ (np.clip(u, low, high) - u))
                if not np.abs(step).max() > _ON_THE_LIMIT**2:
                    break
                u = u + 2 * step  # a reflection gets inside, where a projection only approaches
        return u * self.scale[self.count :]


def _beyond(name: str, value: float, low: float, high: float, scale: float) -> str | None:
    if low - _ON_THE_LIMIT * scale <= value <= high + _ON_THE_LIMIT * scale:
        return None
    return f"{name} = {value:.6g}, outside [{low:.6g}, {high:.6g}]"
