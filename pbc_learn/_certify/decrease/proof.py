"""From a regional loop to its certificate.

Theorem. Let H_d be a positive definite quadratic form in x − target, and u = clip(u_0 − K gᵀ∇H_d)
with K diagonal and not negative. Let ∇H_dᵀ(f + g clip(u_0)) < 0 on {H_d < level}, except at the
target. Clipping is monotone, so K only lowers that rate. By Lyapunov's theorem the target is then
stable, and every motion in the region tends to it, for any K.

Premises. The law has that form (`premises`). The region is inside the domain and half a turn of
each angle (`ellipsoid`). The target is an equilibrium (`equilibrium`). The decrease is proved on a
ball around the target (`ball`), and for few states on a shell around that ball (`shell`).

With conserved quantities, the decrease is proved for x' + return. That is x' only where they have
the target's values, so the theorem then holds for those motions alone.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pbc_symbolic import Verdict

from ..._closed_loop.closed_loop import ClosedLoop, Ranges
from ..bounds.branch_and_bound import TOLERANCE
from ..certificate import MOST_COUNTEREXAMPLES, Certificate, without_region
from ..compiled.library import all_cores, compiles
from ..region.boxes import Limit
from .ball import RADII, BallProof
from .ellipsoid import Ellipsoid, NoRegion, ellipsoid_of
from .equilibrium import distance_to_rest, is_exact
from .field import Field
from .radius import best_proof, over_set_points
from .rising import RisingStates
from .shell import Shell

#: With more states and set points than the first, branch and bound needs tens of seconds to add to
#: the ball, and gets only a share of the time. With more than the second it needs minutes.
_FEW_COORDINATES, _MOST_SHELL_COORDINATES, _SLOW_SHELL_SHARE = 6, 8, 0.2
_SYMBOLIC_SHARE, _LEAST_SYMBOLIC_SECONDS = 0.2, 1.0
_BALL_SHARE = 0.3  # of the time, where a shell follows
_RUNS = 12  # of Taylor models, at least, for a range of set points
_NEAR_ENOUGH = 0.99  # of the radius of a rising state: 2% of its level
#: Each layer of the shell ends this many times farther out, or fewer once one was too slow.
_GROWTH, _LEAST_GROWTH = 1.5, 1.02
#: A layer that takes in no further starts gets this share of the time, or at least these seconds.
_SPARE_SHARE, _SPARE_SECONDS = 0.02, 0.5
_PAST_THE_STARTS = 1.02  # times the radius of the farthest sampled start


def prove_decrease(loop: ClosedLoop, targets: Ranges, seconds: float) -> Certificate:
    """Prove as much as can be proved of a regional loop in about this time."""
    deadline = time.monotonic() + seconds
    with np.errstate(all="ignore"):
        try:
            ellipsoid = ellipsoid_of(field := Field(loop, targets))
            exact = is_exact(
                field, targets, max(_SYMBOLIC_SHARE * seconds, _LEAST_SYMBOLIC_SECONDS)
            )
            return _Proof(ellipsoid, deadline).certificate(exact)
        except NoRegion as reason:
            return without_region(Verdict("undecided", str(reason)), has_starts=True)


class _Proof:
    def __init__(self, ellipsoid: Ellipsoid, deadline: float) -> None:
        self.ellipsoid, self.deadline = ellipsoid, deadline
        self.setting, self.rising = ellipsoid.field.setting, RisingStates(ellipsoid)
        self.obstacles = self.rising.search()
        self.hurried = False
        #: The level that takes in every sampled start.
        self.needed = self.setting.energy(np.vstack(self.setting.sampled_starts)).max()

    @property
    def goal(self) -> float:
        """The largest radius that is worth trying."""
        return float((self.rising.radii(self.obstacles) * (1 - TOLERANCE / 2)).min(initial=1.0))

    def certificate(self, exact: bool) -> Certificate:
        ellipsoid, setting = self.ellipsoid, self.setting
        count = len(setting.coordinates.variables)
        few = count <= _FEW_COORDINATES and compiles()
        proof, radius = self._ball(_BALL_SHARE if few else 1.0)
        distance = None if exact else self._distance_to_rest(proof, radius)
        method = "Taylor models"
        if count <= _MOST_SHELL_COORDINATES and radius < _NEAR_ENOUGH * self.goal and compiles():
            wider = self._shell(radius, 1.0 if few else _SLOW_SHELL_SHARE)
            method += " and branch and bound" * (wider > radius)
        else:
            wider = radius
        method = f"{method}; the level is limited by {self._limit(wider)}"
        falls = "H_d falls on the whole region, and every motion tends to the target"
        if distance is not None:  # doubled, so that it stays true when it is rounded
            falls = (
                f"every motion tends to one equilibrium, within {2 * distance / wider:.0e} of the "
                "region's size from the target, and H_d falls everywhere further out"
            )
        level, box = ellipsoid.level(wider), ellipsoid.box(wider)
        stable, converges = Verdict("proved", method), Verdict("proved", falls)
        if "return" in setting.loop.law.outputs:
            stable, converges = _on_leaf(stable), _on_leaf(converges)
        ends = zip(box.low.tolist(), box.high.tolist(), strict=True)
        box_by_name = dict(zip(setting.names, ends, strict=True))
        coverage = setting.coverage(box, level)
        certificate = Certificate(stable, converges, level, box_by_name, coverage)
        if coverage == 1 or self.hurried or "return" in setting.loop.law.outputs:
            return certificate
        n, points = len(setting.names), self.rising.states(np.unique(self.obstacles, axis=0))
        energies = setting.energy(points)
        points = points[
            np.argsort(energies)[: (energies <= self.needed).sum()][:MOST_COUNTEREXAMPLES]
        ]
        targets = setting.coordinates.target_near(points)[:, :n]
        return replace(certificate, counterexamples=points[:, :n], counterexample_targets=targets)

    def _ball(self, share: float) -> tuple[BallProof, float]:
        now, ranged = time.monotonic(), bool(self.setting.coordinates.set_points)
        seconds = share * (self.deadline - now)
        # Each cell of set points takes a run of its own, so one run must be a small part.
        until = now + seconds / (_RUNS if ranged else 1)
        proof, hurried = best_proof(self.ellipsoid, _NEAR_ENOUGH * self.goal, until)
        radius, self.hurried = over_set_points(
            proof, lambda radius: time.monotonic() < (now + seconds if radius else self.deadline)
        )
        self.hurried |= hurried and not ranged
        if not radius:
            raise NoRegion(_why_no_ball(proof, self.hurried))
        return proof, radius

    def _distance_to_rest(self, proof: BallProof, radius: float) -> float:
        if (distance := distance_to_rest(proof, radius, self.goal)) is None:
            raise NoRegion(
                "the target is not proved to be an equilibrium. If it is one only up to its "
                "decimals, write it as an expression, or leave that state out of `target`"
            )
        return distance

    def _shell(self, radius: float, share: float) -> float:
        seconds = share * (self.deadline - time.monotonic())
        deadline = time.monotonic() + seconds
        needed = _PAST_THE_STARTS * float(np.sqrt(self.needed / self.ellipsoid.height))
        spare = max(_SPARE_SHARE * seconds, _SPARE_SECONDS)
        growth, self.hurried = _GROWTH, False
        with all_cores() as workers:
            aim = min(max(radius, needed), _NEAR_ENOUGH * self.goal)
            shell = Shell(self.ellipsoid, workers, radius / _GROWTH, aim)
            while not self.hurried:
                goal, until = self.goal, deadline
                if radius < needed / _PAST_THE_STARTS**0.5:
                    outer = min(growth * radius, needed, goal)
                else:
                    outer, until = min(growth * radius, goal), min(until, time.monotonic() + spare)
                if (layer := shell.clear(radius, outer, until)) is None:
                    growth = (outer / radius) ** 0.5
                    self.hurried = growth < _LEAST_GROWTH or until < deadline
                    continue
                radius = max(radius, layer.radius)
                if layer.obstacle is not None and self.rising.ranks(layer.obstacle[None])[0] <= 1:
                    self.obstacles = np.vstack([layer.obstacle, self.obstacles])
                if layer.obstacle is not None or outer == goal:
                    break
        return radius

    def _limit(self, radius: float) -> str:
        if radius >= _NEAR_ENOUGH * self.goal:
            return self.ellipsoid.limit if self.goal == 1 else Limit.RISING
        limit = Limit.TIME if self.hurried else Limit.BOUNDS
        if self.goal == 1:
            return limit
        return f"{limit}, to {100 * (radius / self.goal) ** 2:.2g}% of the level of {Limit.RISING}"


def _why_no_ball(proof: BallProof, hurried: bool) -> str:
    if not (proof.branches[0].room > 0).all():
        return "the input that holds the target is not strictly inside its limits; widen them"
    if any(branch.jumps for branch in proof.branches):
        return (
            "the plant jumps at the target, or has no bounded slope there, so a motion may stop "
            "beside it, as with dry friction; smooth the formula, for example with tanh"
        )
    if not proof.radius and len(proof.ellipsoid.field.expansions) > 1:
        return "H_d is not proved to fall on every side of a kink at the target"
    if not proof.radius:
        return (
            f"H_d is not proved to fall even within {RADII[0]:.0e} of the largest region; narrow "
            "the domain or the starts, or smooth a kink at the target"
        )
    if hurried:
        return f"no region was proved for every set point, because of {Limit.TIME}"
    return "no region is proved at some of the set points; narrow their range"


def _on_leaf(verdict: Verdict) -> Verdict:
    return Verdict(
        "undecided",
        "it is proved for the motions that have the target's value of the conserved quantities, "
        f"as the task's starts do, and no other motion can reach the target: {verdict.method}",
    )
