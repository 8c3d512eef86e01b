"""Looks for parameters and a start that refute `robust`, by validated runs from single points.

A run refutes it if it breaks a limit, if it is held by another equilibrium than the one that
continues the target, or if it comes to rest where an integrated quantity has an error. So does an
equilibrium that continues the target and is proved unstable, if a run then finds no rest near it.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pbc_symbolic import Verdict
from pbc_symbolic._interface import ONE, Interval, Node

from ..arrival.native import Flow, Outcome
from ..arrival.single_starts import follow, judged, samples
from ..arrival.trap import trap_of
from ..rest.equilibria import Rest
from ..rest.slopes import Jacobian
from ..rest.spectrum import exponential, is_stable, spectral_radius
from ..rest.switches import settling_time
from .basin import Basin
from .cover import Cover, NoBasin
from .resting_error import RestingErrors

_CORNERS, _DRAWN = 24, 8  # so many single starts are followed


def telling(sides: int) -> np.ndarray:
    """Return some corners of a unit cube, and then some points that are drawn inside it."""
    points = samples(sides)
    corners = np.random.default_rng(0).permutation(points[(points % 1 == 0).all(axis=1)])
    return np.vstack([corners[:_CORNERS], points[-_DRAWN:]]) if sides else points


class Witnesses:
    """Judges single points of the cube of starts, whose last sides are those of θ."""

    def __init__(self, cover: Cover, region: list[Node] | None) -> None:
        """``region`` is negative in the proved region of the nominal loop, if there is one."""
        self.cover, self.errors, self.region = cover, RestingErrors(cover), region
        self.problem = cover.basins.problem
        #: Its goal is never met.
        self.flow: Flow = self.problem.flow([ONE])
        #: A refutation, or else the first doubt.
        self.objection: Verdict | None = None

    @property
    def refuted(self) -> bool:
        return self.objection is not None and self.objection.verdict == "refuted"

    def verdict_or(self, reason: str) -> Verdict:
        """Return the objection, or else an undecided verdict with this reason."""
        return Verdict("undecided", reason) if self.objection is None else self.objection

    def goal(self, basin: Basin) -> list[Node]:
        """Return functions that are all negative once a motion is sure to rest in a basin."""
        late = settling_time(self.problem)
        return [*self.cover.basins.entrance(basin), *[late - self.problem.t] * bool(late)]

    def look(self, points: Iterable[np.ndarray], deadline: float) -> None:
        """Follow some points, until one refutes the claim."""
        for point in points:
            if self.refuted or time.monotonic() > deadline:
                return
            try:
                verdict = self._with_basin(point, self.cover.at(self._held(point)), deadline)
            except NoBasin:
                self.doubt(self._held(point))
                verdict = self._without_basin(point, deadline)
            if verdict is not None and (self.objection is None or verdict.verdict == "refuted"):
                self.objection = verdict

    def doubt(self, held: np.ndarray) -> None:
        """Note that no basin is proved at a point of the cube of θ."""
        self.objection = self.verdict_or(self._reason(held))

    def _with_basin(self, point: np.ndarray, basin: Basin, deadline: float) -> Verdict | None:
        problem, basins = self.problem, self.cover.basins
        run = follow(replace(self.flow, goal=problem.scaled(self.goal(basin))), point, deadline)
        if run.outcome != Outcome.ARRIVED:
            return judged(problem, point, run, basins.entrance(basin, True), basins.entrance(basin))
        sizes = dict(zip(self.errors.names, abs(self.errors.at(basin.rest)).low, strict=True))
        for name in (name for name in problem.integrated if sizes[name] > 0):
            method = (
                f"{name} is integrated, and yet a validated run from the start comes to rest "
                f"{sizes[name]:.3g} from its target; the law has no integrator for it, reads it "
                "with a nominal parameter, or has an input at its limit"
            )
            return Verdict("refuted", method, problem.witness(point))
        return None

    def _without_basin(self, point: np.ndarray, deadline: float) -> Verdict | None:
        """Return a refutation from one start, for whose θ no basin is proved, or None."""
        problem, run = self.problem, follow(self.flow, point, deadline)
        rest = self.cover.rest(Interval(self._held(point)))
        if run.outcome == Outcome.BROKEN:
            return judged(problem, point, run, [ONE], [ONE])
        if run.outcome == Outcome.INTERRUPTED or rest is None or not self._is_unstable(rest):
            return None
        method = f"the equilibrium that continues the target, near {self._place(rest.centre)}, is "
        if run.outcome != Outcome.LATE or not trap_of(problem, run, [ONE]):
            method += "unstable, and a validated run from the start finds no other rest"
        elif self.region and trap_of(problem, run, self.region):
            method += (
                "unstable, and a validated run from the start comes to rest outside the region"
            )
        else:
            return None
        return Verdict("refuted", method, problem.witness(point))

    def _reason(self, held: np.ndarray) -> str:
        problem, equilibria = self.problem, self.cover.equilibria
        values = self.cover.held(Interval(held)).middle
        at = ", ".join(f"{k} = {v:.6g}" for k, v in zip(problem.held, values, strict=True))
        at = f"with {at}, " if at else ""
        if (point := equilibria.followed(values)) is None:
            return (
                f"{at}no single equilibrium is found that continues the target; an input may be "
                "too weak to hold it, or a quantity may be conserved"
            )
        place = self._place(point)
        if not np.linalg.eigvals(equilibria.slopes(point)[:, : equilibria.n]).real.max() < 0:
            return f"{at}the equilibrium near {place} does not seem asymptotically stable"
        guards = [*problem.domain, *problem.limits]
        excess = self.cover.basins.checks.on(Interval(point[None])).high[0, : len(guards)]
        if not (excess < 0).all():
            return f"{at}{guards[np.argmin(excess < 0)].words} at the equilibrium near {place}"
        return (
            f"{at}motions are not proved to contract around the equilibrium near {place}, which "
            "may be barely stable, about to vanish, on a kink or a jump, or at a limit"
        )

    def _held(self, point: np.ndarray) -> np.ndarray:
        return point[len(point) - self.cover.sides :]

    def _place(self, point: np.ndarray) -> str:
        values = zip(self.problem.loop.target, self.cover.equilibria.shown(point), strict=False)
        return ", ".join(f"{name} = {value:.4g}" for name, value in values)

    def _is_unstable(self, rest: Rest) -> bool:
        equilibria, at = self.cover.equilibria, self.problem.coordinates.variables
        A = Jacobian(equilibria.rate, at, equilibria.n, self.problem.weights).on(rest.box[None])[0]
        if not (np.isfinite(A.magnitude).all() and (fastest := spectral_radius(A.middle))):
            return False
        return is_stable(exponential(A / fastest)) is False
