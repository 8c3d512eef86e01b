"""Looks for parameters and a start that refute `robust`, by validated runs from single points.

A run refutes it if it breaks a limit, if it is held by another equilibrium than the one that
continues the target, or if it comes to rest where an integrated quantity has an error. So does an
equilibrium that continues the target and is proved unstable, if a run then finds no rest either.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pbc_symbolic import Verdict
from pbc_symbolic._interface import ONE, Interval, Node

from ..arrival.native import Flow, Outcome
from ..arrival.single_starts import follow, judged
from ..arrival.trap import trap_of
from ..compiled.function import AffineFunction
from ..rest.equilibria import Rest
from ..rest.slopes import Jacobian
from ..rest.spectrum import exponential, is_stable, spectral_radius
from .basin import Basin
from .cover import Cover
from .resting_error import RestingErrors


class Witnesses:
    """Judges single points of the cube of starts, whose last sides are those of θ."""

    def __init__(self, cover: Cover, region: list[Node] | None) -> None:
        """``region`` is negative in the proved region of the nominal loop, if there is one."""
        self.cover, self.errors, self.region = cover, RestingErrors(cover), region
        self.problem = cover.basins.problem
        #: Its goal is never met.
        self.flow: Flow = self.problem.flow([ONE])

    def with_goal(
        self, point: np.ndarray, goal: AffineFunction, basin: Basin, deadline: float
    ) -> Verdict | None:
        """Return what one start says against the claim, given a goal and a basin for its θ."""
        problem, basins = self.problem, self.cover.basins
        run = follow(replace(self.flow, goal=goal), point, deadline)
        if run.outcome != Outcome.ARRIVED:
            return judged(problem, point, run, basins.entrance(basin, True), basins.entrance(basin))
        if not problem.integrated:
            return None
        rest = self.cover.rest(Interval(self._held(point)), basin.rest)
        ball = problem.function(basins.entrance(basin)[:1])
        if rest is None or not (rest.around(ball).range.high < 0).all():
            return None
        sizes = dict(zip(self.errors.names, abs(self.errors.at(rest)).low.tolist(), strict=True))
        for name in (name for name in problem.integrated if sizes[name] > 0):
            method = (
                f"{name} is integrated, and yet a validated run from the start comes to rest "
                f"{sizes[name]:.3g} from its target; an input may be at its limit there"
            )
            return Verdict("refuted", method, problem.witness(point))
        return None

    def without_basin(self, point: np.ndarray, deadline: float) -> Verdict | None:
        """Return a refutation from one start, for whose θ no basin is proved, or None."""
        problem, run = self.problem, follow(self.flow, point, deadline)
        rest = self.cover.rest(Interval(self._held(point)))
        if run.outcome == Outcome.BROKEN:
            return judged(problem, point, run, [ONE], [ONE])
        if run.outcome == Outcome.INTERRUPTED:
            return None
        unstable = rest is not None and self._is_unstable(rest)
        if run.outcome == Outcome.LATE and self.region and (unstable or self._is_lost(point)):
            verdict = judged(problem, point, run, self.region, self.region)
            if verdict is not None and verdict.verdict == "refuted":
                return verdict
        if unstable and not (run.outcome == Outcome.LATE and trap_of(problem, run, [ONE])):
            assert rest is not None
            method = (
                f"the equilibrium that continues the target, near {self._place(rest.centre)}, is "
                "unstable, and a validated run from the start finds no other rest"
            )
            return Verdict("refuted", method, problem.witness(point))
        return None

    def reason(self, held: np.ndarray) -> str:
        """Say why no basin is proved at a point of the cube of θ."""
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
            "may be barely stable, on a kink or a jump, or at the edge of a limit"
        )

    def _held(self, point: np.ndarray) -> np.ndarray:
        return point[len(point) - self.cover.sides :]

    def _place(self, point: np.ndarray) -> str:
        values = zip(self.problem.loop.target, self.cover.equilibria.shown(point), strict=False)
        return ", ".join(f"{name} = {value:.4g}" for name, value in values)

    def _is_lost(self, point: np.ndarray) -> bool:
        """Tell whether the nominal equilibrium is isolated, but does not continue to a θ."""
        equilibria = self.cover.equilibria
        held = self.cover.held(Interval(self._held(point))).middle
        nominal = equilibria.enclosed(Interval(equilibria.nominal(held)))
        return nominal is not None and equilibria.followed(held) is None

    def _is_unstable(self, rest: Rest) -> bool:
        equilibria, at = self.cover.equilibria, self.problem.coordinates.variables
        A = Jacobian(equilibria.rate, at, equilibria.n, self.problem.weights).on(rest.box[None])[0]
        if not (np.isfinite(A.magnitude).all() and (fastest := spectral_radius(A.middle))):
            return False
        return is_stable(exponential(A / fastest)) is False
