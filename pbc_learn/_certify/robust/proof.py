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
from ..certificate import OUT_OF_BUDGET, Certificate
from ..compiled.function import AffineFunction
from ..compiled.library import all_cores
from ..rest.equilibria import Equilibria
from ..rest.switches import final_form
from .basin import Basins
from .cover import Cover, NoBasin, Part
from .resting_error import RestingErrors
from .true_energy import true_energy
from .well import Wells
from .witness import Witnesses, telling

#: Shares of the time that is left: for the level sets of the true energy, for the basins, for the
#: resting error, for the starts that are in a goal already, for single starts, and for one start
#: whose cell goes on failing.
_WELLS_SHARE, _COVER_SHARE, _ERROR_SHARE = 0.6, 0.6, 0.2
_INSIDE_SHARE, _SAMPLES_SHARE, _SUSPECT_SHARE = 0.5, 0.3, 0.1
_AHEAD = 3  # a part may take so many times its share, since most need far less
_NO_COVER = f"while the equilibria were enclosed, {OUT_OF_BUDGET}"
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
            middle = problem.nominal(problem.coordinates.ranges.middle)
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
        self.cover = Cover(Basins(equilibria, as_built=bool(nominal.stable)))
        region = self.problem.region(nominal.level) if nominal.stable and nominal.level else None
        self.witnesses = Witnesses(self.cover, region)
        self.own = len(self.problem.sides) - self.cover.sides  # the sides of the starts

    def _after(self, share: float) -> float:
        now = time.monotonic()
        return now + share * (self.deadline - now)

    def result(self, workers: Executor, progress: bool) -> Robustness:
        witnesses, wells = self.witnesses, self._wells()
        if wells and self._hold_every_start(wells):
            method = (
                "the loop stays passive for the true energy, and by branch and bound every start "
                "is in a level set of it that holds one equilibrium"
            )
            return self._proved(method, self._bounds(wells))

        def is_hopeless() -> bool:  # a start that is too slow for a ball may yet enter a well
            return witnesses.refuted or not (wells or witnesses.objection is None)

        witnesses.look(telling(len(self.problem.sides)), self._after(_SAMPLES_SHARE))
        if is_hopeless() or (found := wells or self._balls()) is None:
            return Robustness(witnesses.verdict_or(_NO_COVER))
        bounds = self._bounds(found)
        pairs = zip(found.parts, map(self.problem.scaled, found.goals), strict=True)
        cells = Cells(witnesses.flow, workers, 0.0, [self._cell(*pair) for pair in pairs])
        with progress_bar("robust", progress) as bar:
            while not (cells.exhausted or is_hopeless()) and time.monotonic() < self.deadline:
                cells.advance(self.deadline, self._suspect)
                bar.update(cells.share - bar.n)
        if cells.open:
            return Robustness(witnesses.verdict_or(_unfinished(cells, bounds)))
        count = f"{len(cells.proved):,} cell" + "s" * (len(cells.proved) > 1)
        method = (
            f"a validated integration carries the starts, in {count}, into a set from which "
            "every motion tends to one equilibrium"
        )
        return self._proved(method, bounds)

    def _wells(self) -> _Goals | None:
        """Return level sets of the true energy, if the law keeps it from rising."""
        equilibria, until = self.cover.equilibria, self._after(_WELLS_SHARE)
        # `stable` is not proved unless the premises on the law's form are.
        passive = self.nominal.stable and equilibria.is_global
        if not passive or (energy := true_energy(self.problem)) is None:
            return None
        wells, goals = Wells(equilibria, energy), list[list[Node]]()
        try:
            parts = wells.cover.parts(until) or []
        except NoBasin:
            return None
        for part in parts:
            now, share = time.monotonic(), min(_AHEAD / (len(parts) - len(goals)), 1)
            if now > until or (goal := wells.goal(part, now + share * (until - now))) is None:
                return None
            goals.append(goal)
        return _Goals(wells.cover, parts, goals) if parts else None

    def _balls(self) -> _Goals | None:
        """Return the basins after the horizon. If some θ has none, the witnesses say why."""
        try:
            parts = self.cover.parts(self._after(_COVER_SHARE))
        except NoBasin as error:
            points = [np.r_[start, error.point] for start in telling(self.own)]
            self.witnesses.doubt(error.point)
            self.witnesses.look(points, self._after(_SAMPLES_SHARE))
            return None
        goals = [self.witnesses.goal(part.basin) for part in parts or ()]
        return _Goals(self.cover, parts, goals) if parts else None

    def _hold_every_start(self, found: _Goals) -> bool:
        until = self._after(_INSIDE_SHARE)
        cells = (Interval(cell.low, cell.high) for cell in map(self._cell, found.parts))
        pairs = zip(map(self.problem.at_start, found.goals), cells, strict=True)
        return all(all_inside(goal, until, cell) for goal, cell in pairs)

    def _cell(self, part: Part, goal: AffineFunction | None = None) -> Cell:
        """Return the cell of every start, with the θ of a part."""
        low = np.r_[np.zeros(self.own), part.cell.low]
        return Cell(low, np.r_[np.ones(self.own), part.cell.high], part.depth, goal=goal)

    def _suspect(self, point: np.ndarray) -> None:
        self.witnesses.look([point], self._after(_SUSPECT_SHARE))

    def _bounds(self, found: _Goals) -> dict[str, float]:
        # A closed-form loop that is `stable` has ∇H_d = 0 at its target, and so it rests there.
        exact = bool(self.nominal.stable) and not self.problem.loop.regional
        return RestingErrors(found.cover, exact).bounds(found.parts, self._after(_ERROR_SHARE))

    def _proved(self, method: str, bounds: dict[str, float]) -> Robustness:
        for name in (name for name in self.problem.integrated if bounds[name]):
            self.witnesses.look(telling(len(self.problem.sides)), self.deadline)
            reason = (
                f"every start comes to rest within {above(bounds[name])} of the target in {name}, "
                "but that error is integrated, and is not proved to be zero"
            )
            refuted = self.witnesses.objection if self.witnesses.refuted else None
            return Robustness(Verdict("undecided", reason) if refuted is None else refuted)
        given = "starts and limits" if self.problem.limits else "starts"
        method += "; the limits hold at all times" * bool(self.problem.limits)
        method += f"; the {given} are those that the nominal parameters give"
        return Robustness(Verdict("proved", method), bounds)


def _unfinished(cells: Cells, bounds: dict[str, float]) -> str:
    reason = "some cells fail however small they are" if cells.exhausted else OUT_OF_BUDGET
    within = ", ".join(f"{name} within {above(size)}" for name, size in bounds.items())
    return (
        f"{reason}. For every value there is a stable equilibrium, with {within} of the target, "
        f"and {int(1000 * cells.share) / 10:g}% of the starts and values are proved to reach it"
    )
