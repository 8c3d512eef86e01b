"""From a proved region to the verdict `arrives`.

Theorem. Let the goal be a set {x in box: H_d < c} inside the region, on which the state limits
hold. Let the starts be covered by cells, such that each motion from a cell is in the goal at some
time, and keeps the limits and the domain until then. Then every start tends to the target, and
keeps the limits at all times.

Premises. `converges` is proved on the region, which no motion leaves at any time, whatever K does.
The limits hold on the goal (`kept_level`). A cell is in the goal at once (`inside`), or is carried
there by a validated integration (step.c and carry.c) of the true plant (`problem`). The plant is
the same on each turn of an angle, which `converges` includes.
"""

from __future__ import annotations

import time
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from pbc_symbolic import DesignError, Verdict
from pbc_symbolic._interface import Interval

from ..._closed_loop.closed_loop import ClosedLoop, Ranges
from ..._rounding import below
from ..certificate import OUT_OF_BUDGET, Certificate, Tube
from ..compiled.library import all_cores, library
from .cells import Cell, Cells
from .inside import all_inside
from .kept_level import kept_level
from .native import Run
from .problem import Problem
from .single_starts import follow, judged, samples, worth_following

_QUIET_SECONDS = 2.0  # work that is shorter shows no progress
_BAR = "{desc}: {percentage:4.1f}% of the starts proved |{bar}| {elapsed}{postfix}"
#: Shares of the time that is left: for the limits on the region, for the starts that are in it
#: already, for single starts, and for the cells once some start is seen not to arrive.
_LIMITS_SHARE, _INSIDE_SHARE, _SAMPLES_SHARE, _HOPELESS_SHARE = 0.3, 0.3, 0.5, 0.1
#: After this share of the time, so many starts give a forecast, within a share of what is left.
_BEFORE_FORECAST, _FORECAST_STARTS, _FORECAST_SHARE = 0.1, 12, 0.6
_SAME = 1e-9  # the relative distance within which a design's equilibrium is the task's target
_WITH_FAILURES = 2.0  # the runs that fail take about as many steps as those that arrive


def prove_arrival(
    loop: ClosedLoop,
    targets: Ranges,
    certificate: Certificate,
    seconds: float,
    patient: bool = True,
    progress: bool = False,
) -> Certificate:
    """Return the certificate with its verdict `arrives`, in about this time.

    Unless ``patient``, it ends as soon as some start is seen not to arrive.
    """
    if loop.task is None:
        return replace(certificate, arrives=Verdict("undecided", "the model has no task"))
    if not certificate.converges or certificate.box is None:
        reason = f"it rests on `converges`, which is {certificate.converges.verdict}"
        return replace(certificate, arrives=Verdict("undecided", reason))
    if reason := other_task(loop, targets, certificate):
        return replace(certificate, arrives=Verdict("undecided", reason))
    try:
        library("bounds")  # compiled once for all models, and not on this clock
        deadline = time.monotonic() + seconds
        box = Interval(*np.array(list(certificate.box.values())).T)
        with np.errstate(all="ignore"), all_cores() as workers:
            problem = Problem(loop.nominal, targets, box)
            return _Proof(problem, certificate, deadline, patient).result(workers, progress)
    except DesignError as error:
        return replace(certificate, arrives=Verdict("undecided", str(error)))


def other_task(loop: ClosedLoop, targets: Ranges, certificate: Certificate) -> str:
    """Return why the loop is not the one that its model's task asks about, or else ""."""
    task = loop.task
    assert task is not None
    if (task.rate or task.delay) and not certificate.sampled:
        return "the proof is for continuous time, and `sampled` is not proved"
    if loop.design is None:
        return ""
    wanted = np.array([task.target[name] for name in targets], dtype=float).T
    exact = np.array([low for low, _ in targets.values()], dtype=float)
    gaps = (np.abs(loop.offset(wanted, rest)) / _SAME for rest in (exact, loop.targets[:, 0]))
    if len(other := np.flatnonzero((np.minimum(*gaps) > np.abs(exact)).any(axis=0))):
        where = f"{list(targets)[other[0]]} = {exact[other[0]]:.10g}"
        return f"the design's equilibrium has {where}, and the task asks for another target"
    return ""


def progress_bar(claim: str, shown: bool) -> tqdm:
    """Return a bar for the share of the starts that is proved. It appears if the work is long."""
    pace = {"delay": _QUIET_SECONDS, "mininterval": 1.0, "miniters": 0, "leave": False}
    return tqdm(desc=claim, total=1.0, bar_format=_BAR, disable=not shown, **pace)


def _roughly(seconds: float) -> str:
    return "more than a day" if seconds > 86_400 else f"about {float(f'{seconds:.1g}'):g} s"


class _Proof:
    def __init__(
        self, problem: Problem, certificate: Certificate, deadline: float, patient: bool
    ) -> None:
        assert certificate.level is not None
        self.problem, self.certificate, self.region_level = problem, certificate, certificate.level
        self.deadline, self.patient = deadline, patient
        self.objection: Verdict | None = None
        self._regions = problem.region(certificate.level), problem.goal(certificate.level)
        floor = certificate._floor
        self.level = kept_level(problem, floor, certificate.level, self._after(_LIMITS_SHARE))
        if not self.level > floor:
            raise DesignError("the state limits are not proved on any part of the region")

    def _after(self, share: float) -> float:
        now = time.monotonic()
        return now + share * (self.deadline - now)

    def result(self, workers: Executor, progress: bool) -> Certificate:
        problem, sides = self.problem, len(self.problem.sides)
        goal, points = problem.at_start(problem.goal(self.level)), samples(sides)
        bounds = np.nan_to_num(goal.on(Interval(points)).high, nan=np.inf)
        outside = bounds.max(axis=1) >= 0
        if not outside.any() and all_inside(goal, self._after(_INSIDE_SHARE)):
            whole, none = (
                Cell(np.zeros(sides), np.ones(sides), 0),
                np.empty((0, len(problem.scale))),
            )
            tube = self._tube([whole], np.empty(0), none, none)
            return self._proved("by branch and bound, every start is in the region", 0.0, tube)

        paused = time.monotonic()
        library("motions")  # nor is this on the clock
        self.deadline += time.monotonic() - paused
        self.flow = problem.flow(problem.goal(self.level))
        try:
            return self._integrated(points, bounds[:, 0], outside, workers, progress)
        finally:
            self.flow.stop.value = 1  # so that no thread outlasts a Ctrl-C

    def _integrated(
        self,
        points: np.ndarray,
        energies: np.ndarray,
        outside: np.ndarray,
        workers: Executor,
        progress: bool,
    ) -> Certificate:
        energies = np.where(outside, energies - energies.min(), -1.0)
        cells = Cells(self.flow, workers, self._sample(worth_following(points, energies), workers))
        start, steps = time.monotonic(), None
        with progress_bar("arrives", progress) as bar:
            self._carry(cells, self._after(_BEFORE_FORECAST), bar)
            if not cells.exhausted and self.objection is None:
                paused = time.monotonic()
                steps = self._forecast(cells, points, outside, workers)
                start += time.monotonic() - paused
            self._carry(cells, np.inf, bar)
        tube = self._tube(cells.proved, *cells.tube)
        if not (left := cells.open):
            count = f"{len(cells.proved):,} cell" + "s" * (len(cells.proved) > 1)
            method = f"a validated integration carries the starts into the region, in {count}"
            return self._proved(method, cells.time, tube)
        reason = OUT_OF_BUDGET
        if steps and steps > cells.steps > 0:
            reason += (
                f", which may need {_roughly((time.monotonic() - start) * steps / cells.steps)}"
            )
        if cells.exhausted:
            reason = "some cells of starts fail however small they are"
        low, high = np.min([c.low for c in left], axis=0), np.max([c.high for c in left], axis=0)
        return replace(
            self.certificate,
            arrives=Verdict("undecided", reason) if self.objection is None else self.objection,
            arrived_share=cells.share,
            remaining=self.problem.around(low, high),
            _tube=tube,
            _steps=steps if self.objection is None else None,
        )

    def _carry(self, cells: Cells, until: float, bar: tqdm) -> None:
        while not cells.exhausted and time.monotonic() < min(until, self.deadline):
            cells.advance(self.deadline, self._suspect)
            bar.set_postfix_str(f"{len(cells.proved):,} cells", refresh=False)
            bar.update(cells.share - bar.n)

    def _forecast(
        self, cells: Cells, points: np.ndarray, outside: np.ndarray, workers: Executor
    ) -> float | None:
        """Estimate the steps of the whole proof, from drawn starts that are outside the goal."""
        until, chosen = self._after(_FORECAST_SHARE), points[outside][-_FORECAST_STARTS:]
        found = workers.map(lambda point: cells.steps_needed(point, until), chosen)
        known = [steps for steps in found if steps is not None]
        if 2 * len(known) <= len(chosen):
            return None
        return _WITH_FAILURES * float(outside.mean() * np.mean(known))

    def _sample(self, points: np.ndarray, workers: Executor) -> float:
        """Follow single starts, and return the longest time that one takes to arrive."""
        until, longest = self._after(_SAMPLES_SHARE), 0.0
        runs = [workers.submit(follow, self.flow, point, until) for point in points]
        verdicts, enough = [], np.inf
        for point, future in zip(points, runs, strict=True):
            if time.monotonic() > enough and future.cancel():
                continue
            run = future.result()
            if (verdict := self._judged(point, run)) is None:
                longest = max(longest, run.time)
                continue
            verdicts.append(verdict)
            if verdict.verdict == "refuted" or not self.patient:
                break
            enough = min(enough, self._after(_HOPELESS_SHARE))
        for future in runs:
            future.cancel()
        for verdict in verdicts:
            self._object(verdict)
        return longest

    def _suspect(self, point: np.ndarray) -> None:
        run = follow(self.flow, point, self._after(_HOPELESS_SHARE))
        self._object(self._judged(point, run))

    def _judged(self, point: np.ndarray, run: Run) -> Verdict | None:
        return judged(self.problem, point, run, *self._regions)

    def _object(self, verdict: Verdict | None) -> None:
        """Keep a refutation, or else the first doubt. Either shortens the time that is left."""
        if verdict is None or (self.objection is not None and self.objection.witness is not None):
            return
        if verdict.verdict == "refuted" or not self.patient:
            self.objection, self.deadline = verdict, -np.inf
        elif self.objection is None:
            self.objection, self.deadline = verdict, self._after(_HOPELESS_SHARE)

    def _proved(self, method: str, arrival_time: float, tube: Tube) -> Certificate:
        if self.problem.limits:
            method += "; the limits hold on the way, and "
            if self.level < self.region_level:
                method += (
                    f"where H_d < {below(self.level, self.certificate._floor)}, which it enters"
                )
            else:
                method += "on the whole region"
        if self.problem.task.uncertain:
            method += "; for the nominal parameters"
        return replace(
            self.certificate,
            arrives=Verdict("proved", method),
            arrival_time=arrival_time,
            arrived_share=1.0,
            _tube=tube,
        )

    def _tube(self, cells: list[Cell], times: np.ndarray, *corners: np.ndarray) -> Tube:
        problem, count = self.problem, len(self.problem.coordinates.set_points)
        last = slice(len(problem.sides) - count, None)
        cells = [cell for cell in cells if (cell.high - cell.low)[last].min(initial=1) == 1]
        shape = (len(cells), len(problem.sides))
        n, named = len(problem.setting.x), len(problem.task.initial)
        low, high = (corner[:, :n] * problem.scale[:n] for corner in corners)
        ends = (np.reshape([cell[end] for cell in cells], shape) for end in (0, 1))
        proved_low, proved_high = (problem.named(end)[:, :named] for end in ends)
        return Tube(times, low, high, proved_low, proved_high)
