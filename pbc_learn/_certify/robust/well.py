"""A level set of the true energy, from which every motion tends to one equilibrium.

Theorem. Let E be as in `true_energy`, and let a ball hold one equilibrium for each θ of a cell. Let
each q of the box with E(q, 0) < level be off the box's faces, have a smooth and positive definite
inertia, and be no equilibrium unless it is in the ball. Take the states with such a q and with
E < level, and let the domain and the limits hold there. No motion leaves that bounded set, at any
time. After the horizon the loop does not read t, so by LaSalle's principle each motion in the set
tends to that equilibrium. It is the minimum of E, and so it is stable.

The ball is a `basin` of q' = force at rest, p' = −p, which has the loop's equilibria. So neither K
nor friction enters, however steep they are. Only q and θ are searched, unless there are limits.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pbc_symbolic._interface import (
    ROUNDED_UP,
    ZERO,
    Interval,
    Node,
    jacobian,
    solve_definite,
    substitute,
)

from ..._closed_loop.angles import wrapped
from ..arrival.inside import narrowed
from ..arrival.kept_level import lowest_breach
from ..bounds.branch_and_bound import TOLERANCE, Findings, Search
from ..bounds.functions import Function, join, other_zeros
from ..bounds.structure import roughness
from ..compiled.function import AffineFunction
from ..rest.equilibria import Equilibria
from ..rest.switches import Resolved
from .basin import Basin, Basins
from .cover import Cover, Part

_BATCH = 256
#: Of the nominal region's box. A smaller one may leave out a well that other parameters open.
_BOX_SHARES = (1.0, 0.7, 0.5, 0.35, 0.25, 0.12, 0.06)
_SAMPLES = 1024  # of the starts, and as many of their corners
_PAST_THE_STARTS = 1.25  # times the highest energy of a sampled start, above that of the rest


class Wells:
    """Finds, for each part of its `cover`, a level up to which the theorem holds."""

    def __init__(self, equilibria: Equilibria, energy: Node) -> None:
        self.problem = equilibria.problem
        problem, x, whole = self.problem, self.problem.setting.x, self.problem.coordinates
        M = problem.loop.plant.M
        assert M is not None
        self.n = n = len(M)
        #: It is zero at the target for each θ, so that one level suits them all.
        self.energy = energy - substitute([energy], dict(zip(x, whole.target, strict=True)))[0]
        self.coordinates = replace(whole, states=x[:n], target=whole.target[:n])
        self._still = dict.fromkeys(x[n:], ZERO)
        potential, *force = substitute([self.energy, *equilibria.rate[n:]], self._still)
        descent = Equilibria(problem, Resolved([*force, *(-p for p in x[n:])], []))
        self.cover = Cover(Basins(descent, as_built=True))
        entries = [entry for row in M for entry in row]
        rough = roughness(force, x[:n], 0) + roughness([potential], x[:n], 0)
        rough += roughness(entries, x[:n], 2)
        # The last entry of a leading block's inverse has the sign of that block's last pivot.
        pivots = [
            solve_definite([row[:k] for row in M[:k]], np.eye(k)[-1])[-1] for k in range(1, n + 1)
        ]
        self._potential = potential
        self._values = self._function([potential, *force])
        self._regular = self._function([rough - 0.5, *(-pivot for pivot in pivots)])
        self._masses = self._function([M[i][i] for i in range(n)])
        slopes = [entry for row in jacobian(force, x[:n]) for entry in row]
        self._newton = Function(self.coordinates, value=force, jacobian=slopes)
        self._at_start = problem.at_start([self.energy])

    def goal(self, part: Part, deadline: float) -> list[Node] | None:
        """Return functions that are all negative only in such a set, or None if it is too small."""
        problem, n = self.problem, self.n
        at_rest = part.basin.rest.around(problem.function([self.energy])).range
        floor, top = float(at_rest.low[0]), float(at_rest.high[0])
        useful = 2 * top - floor
        aim = max(
            floor + _PAST_THE_STARTS * (self._highest_start(part) - floor), 2 * useful - floor
        )
        box, held = problem.box[:n], self.cover.held(part.cell)
        level, cell, centre = -np.inf, join(box, held)[None], part.basin.rest.centre[:n]
        for share in _BOX_SHARES:
            smaller = (centre + (box - centre) * share).clip(box.low, box.high)
            tried = join(smaller, held)[None]
            found = self._below_obstacles(tried, part.basin, Search(floor, deadline, _BATCH), aim)
            if level > useful and found < level - 2 * TOLERANCE * (level - floor):
                break
            if found > level:
                level, cell = found, tried
            if level >= aim or time.monotonic() > deadline:
                break
        if level > useful and (guards := self._guards()):
            level = self._within(guards, cell, floor, level, deadline)
        if not level > useful:
            return None
        x, target = problem.setting.x, problem.coordinates.target
        energy, potential, *near = wrapped(
            problem.system, [self.energy, self._potential, *x[:n]], x, target
        )
        inside = [float(low) - q for q, low in zip(near, cell.low[0], strict=False)]
        inside += [q - float(high) for q, high in zip(near, cell.high[0], strict=False)]
        return [
            energy - level,
            potential - level,
            *inside,
            *self.cover.basins.entrance(part.basin)[1:],
        ]

    def _function(self, outputs: list[Node]) -> AffineFunction:
        return AffineFunction(self.coordinates.variables, outputs, self.problem.weights)

    def _highest_start(self, part: Part) -> float:
        points = np.random.default_rng(0).random((2 * _SAMPLES, self._at_start.inputs))
        points[:_SAMPLES] = points[:_SAMPLES].round()
        held = points[:, points.shape[1] - self.cover.sides :]
        held[:] = part.cell.low + held * (part.cell.high - part.cell.low)
        return float(np.nan_to_num(self._at_start.on(Interval(points)).high).max())

    def _below_obstacles(self, cell: Interval, basin: Basin, search: Search, aim: float) -> float:
        """Bound from below the potential of each q on a face, irregular, or at another rest."""
        n = self.n
        ball = self._function(substitute(self.cover.basins.entrance(basin), self._still))

        def examine(cells: Interval, goal: float) -> Findings:
            found = self._values.on(cells)
            regular = (self._regular.on(cells).high < 0).all(1) & ~np.isnan(found.low).any(1)
            inner = ((cell.low < cells.low) & (cells.high < cell.high))[:, :n].all(1)
            moving = (abs(found[:, 1:]).low > 0).any(1) | (ball.on(cells).high < 0).all(1)
            lowest = np.nan_to_num(found.low[:, 0], nan=-np.inf, neginf=-np.inf)
            bound = np.where(regular & inner & moving, np.inf, lowest)
            sensitivity, is_open = np.full(cells.low.shape, np.nan), bound < goal
            if is_open.any():
                sensitivity[is_open] = self._sensitivity(cells[is_open], found[is_open])
            sensitivity[~(inner & regular), :n] = np.inf
            return Findings(bound, sensitivity, ~regular)

        def probe(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rests = other_zeros(self._newton, self.coordinates, points, cell)
            rests = rests[(ball.on(Interval(rests)).high >= 0).any(1)]
            shares = (points[:, :n] - cell.low[:, :n]) / (cell.high - cell.low)[:, :n]
            rows, side = np.arange(len(points)), np.abs(shares - 0.5).argmax(1)
            faces = points.copy()
            faces[rows, side] = np.where(
                shares[rows, side] < 0.5, cell.low[0, side], cell.high[0, side]
            )
            found = np.vstack([rests, faces])
            return found, np.nan_to_num(self._values.on(Interval(found)).low[:, 0], nan=np.inf)

        return search.lowest(cell, examine, probe, aim).level

    def _sensitivity(self, cells: Interval, found: Interval) -> np.ndarray:
        smaller = self._values.on(narrowed(cells))
        widths = (smaller.high - smaller.low).reshape(*cells.low.shape, -1)
        gains = (1 - widths / (found.high - found.low)[:, None]).clip(0, 1).sum(axis=2)
        lengths = cells.high - cells.low
        return np.where(lengths > 0, (gains + 1e-9) / lengths, 0.0)

    def _guards(self) -> list[Node]:
        """Return the limits, and the domain both as it is and as the law reads it."""
        problem = self.problem
        domain = [guard.excess for guard in problem.domain]
        limits = [guard.excess for guard in problem.limits]
        return list(dict.fromkeys([*domain, *problem.loop.as_sensed(domain), *limits]))

    def _within(
        self, guards: list[Node], cell: Interval, floor: float, level: float, deadline: float
    ) -> float:
        """Lower a level until the guards hold. Below it, p_i² is at most 2 M_ii (level − floor)."""
        problem, n = self.problem, self.n
        sizes = np.sqrt(2 * (level - floor) * self._masses.on(cell).high) * ROUNDED_UP
        if not np.isfinite(sizes).all():
            return floor
        whole = join(join(cell[:, :n], Interval(-sizes, sizes)), cell[:, n:])
        functions = problem.function(guards), problem.function([self.energy])
        return lowest_breach(*functions, whole, floor, level, deadline)
