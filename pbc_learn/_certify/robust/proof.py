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
from pbc_symbolic._interface import Interval, Node

from ..._rounding import above
from ..arrival.cells import Cell, Cells
from ..arrival.inside import all_inside
from ..arrival.problem import Problem
from ..arrival.proof import progress_bar
from ..arrival.single_starts import samples
from ..certificate import Certificate
from ..compiled.library import all_cores
from ..rest.equilibria import Equilibria
from ..rest.switches import final_form, settling_time
from .basin import Basins
from .cover import Cover, NoBasin, Part
from .resting_error import RestingErrors
from .true_energy import true_energy
from .well import Wells
from .witness import Witnesses

#: Shares of the time that is left: for the level sets of the true energy, for the basins, for the
#: resting error, for the starts that are in a goal already, for single starts, and for one start
#: whose cell goes on failing.
_WELLS_SHARE, _COVER_SHARE, _ERROR_SHARE = 0.6, 0.6, 0.2
_INSIDE_SHARE, _SAMPLES_SHARE, _SUSPECT_SHARE = 0.5, 0.3, 0.1
_AHEAD = 3  # a part may take so many times its share, since most need far less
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
        with np.errstate(all="ignore"):
            equilibria = Equilibria(problem, final_form(problem, problem.rate))
            middle = equilibria.nominal(problem.coordinates.ranges.middle)
            if equilibria.jumps_at(equilibria.target(middle)):
                return Robustness(Verdict("undecided", _JUMP))
            proof = _Proof(equilibria, nominal, deadline)
            with all_cores() as workers:
                try:
                    return proof.result(workers, progress)
                finally:
                    proof.witnesses.flow.stop.value = 1  # so that no thread outlasts a Ctrl-C
    except DesignError as error:
        return Robustness(Verdict("undecided", str(error)))


class _Goals(NamedTuple):
    """The parts of a cover, each with functions that are all negative only in its goal."""

    cover: Cover
    parts: list[Part]
    goals: list[list[Node]]


class _Proof:
    def __init__(self, equilibria: Equilibria, nominal: Certificate, deadline: float) -> None:
        self.problem, self.nominal, self.deadline = equilibria.problem, nominal, deadline
        self.cover = Cover(Basins(equilibria))
        region = self.problem.region(nominal.level) if nominal.stable and nominal.level else None
        self.witnesses = Witnesses(self.cover, region)
        self.own = len(self.problem.sides) - self.cover.sides  # the sides of the starts
        self.objection: Verdict | None = None

    def _after(self, share: float) -> float:
        now = time.monotonic()
        return now + share * (self.deadline - now)

    def result(self, workers: Executor, progress: bool) -> Robustness:
        problem, wells = self.problem, self._wells()
        if isinstance(found := wells or self._balls(), Verdict):
            return Robustness(found)
        bounds = RestingErrors(found.cover).bounds(found.parts, self._after(_ERROR_SHARE))
        first = [self._cell(*pair) for pair in zip(found.parts, found.goals, strict=True)]
        limits, until = (
            "; the limits hold at all times" * bool(problem.limits),
            self._after(_INSIDE_SHARE),
        )
        if wells and all(
            all_inside(problem.at_start(goal), until, Interval(cell.low, cell.high))
            for cell, goal in zip(first, wells.goals, strict=True)
        ):
            method = (
                "the loop stays passive for the true energy, and by branch and bound every start "
                "is in a level set of it that holds one equilibrium"
            )
            return Robustness(Verdict("proved", method + limits), bounds)

        def judged(point: np.ndarray, until: float) -> Verdict | None:
            held, timely = point[self.own :], time.monotonic() < until
            holds = (((c.low <= held) & (held <= c.high)).all() for c, *_ in found.parts)
            index = next(index for index, is_there in enumerate(holds) if is_there)
            goal, basin = first[index].goal, found.parts[index].basin
            return self.witnesses.with_goal(point, goal, basin, until) if goal and timely else None

        def suspect(point: np.ndarray) -> None:
            self._look([point], lambda point: judged(point, self._after(_SUSPECT_SHARE)))

        until = self._after(_SAMPLES_SHARE)
        self._look(_telling(len(problem.sides)), lambda point: judged(point, until))
        cells = Cells(self.witnesses.flow, workers, 0.0, first)
        with progress_bar("robust", progress) as bar:
            while (
                not cells.exhausted and self.objection is None and time.monotonic() < self.deadline
            ):
                cells.advance(self.deadline, suspect)
                bar.update(cells.share - bar.n)
        if self.objection is not None:
            return Robustness(self.objection)
        if cells.open:
            return Robustness(_unfinished(cells, bounds))
        count = f"{len(cells.proved):,} cell" + "s" * (len(cells.proved) > 1)
        method = (
            f"a validated integration carries the starts, in {count}, into a set from which "
            "every motion tends to one equilibrium"
        )
        return Robustness(Verdict("proved", method + limits), bounds)

    def _wells(self) -> _Goals | None:
        """Return level sets of the true energy, if the law keeps it from rising."""
        equilibria, until = self.cover.equilibria, self._after(_WELLS_SHARE)
        # `stable` is not proved unless the premises on the law's form are.
        passive = self.nominal.stable and equilibria.is_global
        if not passive or (energy := true_energy(self.problem)) is None:
            return None
        wells, goals = Wells(equilibria, energy), list[list[Node]]()
        try:
            parts = wells.cover.parts(until)
        except NoBasin:
            return None
        for part in parts or ():
            now, share = time.monotonic(), min(_AHEAD / (len(parts or ()) - len(goals)), 1)
            if (goal := wells.goal(part, now + share * (until - now))) is None:
                return None
            goals.append(goal)
        return _Goals(wells.cover, parts, goals) if parts else None

    def _balls(self) -> _Goals | Verdict:
        """Return the basins after the horizon, or the verdict if some θ has none."""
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
            return self._without_basin(lacking)
        if parts is None:
            return Verdict("undecided", _OUT_OF_TIME)
        late = settling_time(self.problem)
        after = [late - self.problem.t] * bool(late)
        goals = [[*self.cover.basins.entrance(part.basin), *after] for part in parts]
        return _Goals(self.cover, parts, goals)

    def _cell(self, part: Part, goal: list[Node]) -> Cell:
        low, high = (
            np.r_[np.zeros(self.own), part.cell.low],
            np.r_[np.ones(self.own), part.cell.high],
        )
        return Cell(low, high, part.depth, goal=self.problem.scaled(goal))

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


def _unfinished(cells: Cells, bounds: dict[str, float]) -> Verdict:
    reason = "some cells fail however small they are" if cells.exhausted else _OUT_OF_TIME
    within = ", ".join(f"{name} within {above(size)}" for name, size in bounds.items())
    return Verdict(
        "undecided",
        f"{reason}. For every value there is a stable equilibrium, with {within} of the target, "
        f"and {int(1000 * cells.share) / 10:g}% of the starts and values are proved to reach it",
    )
