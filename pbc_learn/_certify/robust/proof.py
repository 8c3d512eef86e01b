"""From an uncertain closed loop to the verdict `robust`.

Theorem. Let θ be the uncertain parameters and the set points. Let their box be covered by cells,
each with a goal: a set from which every motion tends to one stable equilibrium, within the limits
and the domain. Let every start be in the goal of its θ, or be carried there within the limits and
the domain. Then for every θ, every start comes to rest at that equilibrium, and keeps the limits.

Premises. The loop is the true plant under the law, which keeps the nominal parameters and reads
q and q' (`problem`). For any law, a goal is a ball after the horizon (`basin`, `cover`). Under
energy balancing it is a level set of the true energy, at any time (`well`). The equilibria's
distance from the target comes from `resting_error`. The starts are carried by the validated
integration of `arrives`, with θ as further states that do not move.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from pbc_symbolic import DesignError, Verdict
from pbc_symbolic._interface import Interval

from ..._rounding import above
from ..arrival.cells import Cell, Cells
from ..arrival.inside import all_inside
from ..arrival.problem import Problem
from ..arrival.proof import progress_bar
from ..arrival.single_starts import samples
from ..certificate import Certificate
from ..compiled.library import all_cores
from ..rest.equilibria import Equilibria
from ..rest.switches import final_form
from .basin import Basins
from .cover import Cover, NoBasin, Part
from .resting_error import RestingErrors
from .true_energy import true_energy
from .well import Wells
from .witness import Witnesses

#: Shares of the time that is left: for the basins, for the resting error, for single starts, and
#: for one start whose cell goes on failing.
_COVER_SHARE, _ERROR_SHARE, _SAMPLES_SHARE, _SUSPECT_SHARE = 0.6, 0.2, 0.3, 0.1
_WELLS_SHARE = 0.6  # and for the level sets of the true energy
_CORNERS, _DRAWN = 24, 8  # so many single starts are followed, and corners of θ looked at first
_OUT_OF_TIME = "the time ran out; raise --budget of `pbc certify`"
_JUMP = (
    "the plant jumps at the target, so a motion may stop beside it or go on hunting, as with dry "
    "friction; smooth the formula, for example with tanh"
)


class Robustness(NamedTuple):
    """A verdict, with a bound on each resting error if it is proved."""

    verdict: Verdict
    resting_error: dict[str, float] | None = None


def prove_robustness(
    problem: Problem, nominal: Certificate, seconds: float, progress: bool = False
) -> Robustness:
    """Decide `robust` in about this time. The problem has the nominal region's box, if any."""
    deadline = time.monotonic() + seconds
    try:
        with np.errstate(all="ignore"), all_cores() as workers:
            equilibria = Equilibria(problem, final_form(problem, problem.rate))
            middle = equilibria.nominal(problem.coordinates.ranges.middle)
            if equilibria.jumps_at(equilibria.target(middle)):
                return Robustness(Verdict("undecided", _JUMP))
            proof = _Proof(Cover(Basins(equilibria)), nominal, deadline, workers)
            try:
                return proof.result(progress)
            finally:
                proof.witnesses.flow.stop.value = 1  # so that no thread outlasts a Ctrl-C
    except DesignError as error:
        return Robustness(Verdict("undecided", str(error)))


class _Proof:
    def __init__(
        self, cover: Cover, nominal: Certificate, deadline: float, workers: Executor
    ) -> None:
        self.cover, self.problem = cover, cover.basins.problem
        self.deadline, self.workers = deadline, workers
        self.errors = RestingErrors(cover)
        #: The nominal region is proved, and so are the premises on the law's form.
        self.passive = bool(nominal.stable) and self.cover.equilibria.is_global
        region = self.problem.region(nominal.level) if nominal.stable and nominal.level else None
        self.witnesses = Witnesses(cover, self.errors, region)
        self.own = len(self.problem.sides) - cover.sides  # the sides of the starts
        self.objection: Verdict | None = None

    def _after(self, share: float) -> float:
        now = time.monotonic()
        return now + share * (self.deadline - now)

    def result(self, progress: bool) -> Robustness:
        until, lacking = self._after(_COVER_SHARE), []
        for corner in _telling(self.cover.sides)[:-_DRAWN]:
            try:
                if time.monotonic() < until:
                    self.cover.at(corner)
            except NoBasin:
                lacking.append(corner)
        try:
            parts = None if lacking else self.cover.parts(until)
        except NoBasin as error:
            lacking.append(error.point)
        if lacking:
            return Robustness(self._without_basin(lacking))
        if parts is None:
            return Robustness(Verdict("undecided", _OUT_OF_TIME))

        bounds = self.errors.bounds(parts, self._after(_ERROR_SHARE))
        first, inside = self._goals(parts)
        limits = "; the limits hold at all times" * bool(self.problem.limits)
        if inside:
            method = (
                "the loop stays passive for the true energy, and by branch and bound every start "
                "is in a level set of it that holds one equilibrium"
            )
            return Robustness(Verdict("proved", method + limits), bounds)
        until = self._after(_SAMPLES_SHARE)
        self._look(_telling(len(self.problem.sides)), lambda p: self._judged(p, parts, until))
        cells = self._carried(first, parts, progress)
        if self.objection is not None:
            return Robustness(self.objection)
        if not cells.open:
            count = f"{len(cells.proved):,} cell" + "s" * (len(cells.proved) > 1)
            method = (
                f"a validated integration carries the starts, in {count}, into a set from which "
                "every motion tends to one equilibrium"
            )
            return Robustness(Verdict("proved", method + limits), bounds)
        reason = "some cells fail however small they are" if cells.exhausted else _OUT_OF_TIME
        within = ", ".join(f"{name} within {above(size)}" for name, size in bounds.items())
        return Robustness(
            Verdict(
                "undecided",
                f"{reason}. For every value there is a stable equilibrium, with {within} of the "
                f"target, and {int(1000 * cells.share) / 10:g}% of the starts and values are "
                "proved to reach it",
            )
        )

    def _goals(self, parts: list[Part]) -> tuple[list[Cell], bool]:
        """Return a cell with a goal for each part, and whether all starts are in their goals."""
        problem, until = self.problem, self._after(_WELLS_SHARE)
        energy = true_energy(problem) if self.passive else None
        wells = None if energy is None else Wells(self.cover, energy)
        cells, inside = [], True
        for index, part in enumerate(parts):
            low, high = (
                np.r_[np.zeros(self.own), part.cell.low],
                np.r_[np.ones(self.own), part.cell.high],
            )
            now = time.monotonic()
            # A part may take a few times its share, since most need far less.
            goal = wells and wells.goal(
                part, now + (until - now) * min(3 / (len(parts) - index), 1)
            )
            inside = inside and bool(
                goal and all_inside(problem.at_start(goal), until, Interval(low, high))
            )
            scaled = problem.scaled(goal or self.witnesses.goal(part.basin))
            cells.append(Cell(low, high, part.depth, goal=scaled))
        return cells, inside

    def _carried(self, first: list[Cell], parts: list[Part], progress: bool) -> Cells:
        cells = Cells(self.witnesses.flow, self.workers, 0.0, first)

        def suspect(point: np.ndarray) -> None:
            self._look([point], lambda p: self._judged(p, parts, self._after(_SUSPECT_SHARE)))

        with progress_bar("robust", progress) as bar:
            while not cells.exhausted and self.objection is None:
                if time.monotonic() >= self.deadline:
                    break
                cells.advance(self.deadline, suspect)
                bar.update(cells.share - bar.n)
        return cells

    def _judged(self, point: np.ndarray, parts: list[Part], until: float) -> Verdict | None:
        held = point[self.own :]
        basin = next(b for cell, _, b in parts if ((cell.low <= held) & (held <= cell.high)).all())
        return self.witnesses.with_basin(point, basin, until) if time.monotonic() < until else None

    def _without_basin(self, lacking: list[np.ndarray]) -> Verdict:
        until, starts = self._after(_COVER_SHARE), _telling(self.own)
        points = (np.r_[start, held] for start in starts for held in lacking)
        timely = (point for point in points if time.monotonic() < until)
        self._look(timely, lambda point: self.witnesses.without_basin(point, until))
        if self.objection is not None:
            return self.objection
        return Verdict("undecided", self.witnesses.reason(lacking[0]))

    def _look(
        self, points: Iterable[np.ndarray], judge: Callable[[np.ndarray], Verdict | None]
    ) -> None:
        """Keep the first refutation among some points, or else the first doubt."""
        for verdict in map(judge, points):
            if verdict is not None and verdict.verdict == "refuted":
                self.objection = verdict
                return
            if self.objection is None:
                self.objection = verdict


def _telling(sides: int) -> np.ndarray:
    """Return some corners of a unit cube, and then some points that are drawn inside it."""
    points = samples(sides)
    corners = np.random.default_rng(0).permutation(points[(points % 1 == 0).all(axis=1)])
    return np.vstack([corners[:_CORNERS], points[-_DRAWN:]]) if sides else points
