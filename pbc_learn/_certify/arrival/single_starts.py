"""Validated runs from single starts. They find a start that does not arrive, and may refute."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pbc_symbolic import Verdict
from pbc_symbolic._interface import Interval, Node

from ..._rounding import above
from .native import Flow, Outcome, Run
from .problem import Problem
from .trap import trap_of

#: A run that proves nothing is repeated with shorter steps.
_TOLERANCES = (1e-4, 1e-6, 1e-8)
_SAME_TIME = 0.01  # a motion escapes if shorter steps take it no further than by this share
_DRAWN, _CORNERS = 1024, 1024
_FOLLOWED = 16  # of the farthest samples, of the other corners, and of the other drawn ones


def samples(sides: int) -> np.ndarray:
    """Return points of the unit cube: corners first, then some that are drawn evenly."""
    points = np.random.default_rng(0).random((_CORNERS + _DRAWN, sides))
    if not sides:
        return points[:1]
    return np.vstack([np.unique(points[:_CORNERS].round(), axis=0), points[_CORNERS:]])


def worth_following(points: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Choose among samples. Those with a negative distance are in the goal."""
    outside = np.flatnonzero(distances >= 0)
    farthest = outside[np.argsort(-distances[outside], kind="stable")]
    corners = np.random.default_rng(0).permutation(outside[(points[outside] % 1 == 0).all(axis=1)])
    chosen = np.r_[farthest[:_FOLLOWED], corners[:_FOLLOWED], outside[-_FOLLOWED:]]
    return points[list(dict.fromkeys(chosen.tolist()))]


def follow(flow: Flow, point: np.ndarray, deadline: float) -> Run:
    """Return the most telling run from one start."""
    patient, reached = replace(flow, patience=flow.until), 0.0
    for tolerance in _TOLERANCES:
        run = patient.carry(point, point, tolerance, deadline - time.monotonic())
        if run.outcome not in (Outcome.WIDE, Outcome.UNSURE):
            break
        if run.outcome == Outcome.UNSURE and run.guard < flow.domain and tolerance < _TOLERANCES[0]:
            break
        if run.outcome == Outcome.WIDE and abs(run.time - reached) < _SAME_TIME * reached:
            break
        reached = run.time
    return run


def judged(
    problem: Problem, point: np.ndarray, run: Run, region: list[Node], goal: list[Node]
) -> Verdict | None:
    """Return what a run from one start says against the claim that it enters a region.

    The region is where its nodes are all negative. The goal is its part on the turns that count.
    """
    if run.outcome in (Outcome.ARRIVED, Outcome.INTERRUPTED):
        return None
    start, when = problem.witness(point), f"t = {run.time:.4g}"
    if run.outcome in (Outcome.BROKEN, Outcome.UNSURE):
        excess, words = [*problem.domain, *problem.limits][run.guard]
        if run.outcome == Outcome.BROKEN:
            by = f"by t = {above(run.time)}" if run.time else "at t = 0"
            return Verdict("refuted", f"{words} {by}, in a validated run from the start", start)
        if run.guard < len(problem.domain):
            reason = f"{words} at about {when}; widen [domain] if the model holds beyond"
        elif np.isnan(problem.at_start([excess]).on(Interval(point[None])).high).any():
            reason = f"the quantity has no value, so nothing tells whether {words}"
        else:
            reason = f"it is too close to call whether {words}"
    elif run.outcome == Outcome.LATE:
        if rest := trap_of(problem, run, region):
            place = ", ".join(f"{name} = {value:.4g}" for name, value in rest.items())
            method = f"another equilibrium, near {place}, holds a validated run from the start"
            return Verdict("refuted", method, start)
        reason = (
            f"the motion is not proved to have arrived by {when}, where it is no longer followed; "
            "if it is only slow, raise the task's horizon"
        )
        if _is_on_another_turn(problem, run, region, goal):
            reason = (
                "the motion settles whole turns from the target, where a limit on the angle is not "
                "proved; give the target on the turn of the starts"
            )
    else:
        reason = (
            f"the motion cannot be followed beyond {when}, where it may escape, balance on a "
            "saddle, chatter, be too stiff, or meet a state at which a formula is undefined"
        )
    place = ", ".join(f"{name} = {value:.6g}" for name, value in start.items())
    return Verdict("undecided", f"from the start {place}, {reason}")


def _is_on_another_turn(problem: Problem, run: Run, region: list[Node], goal: list[Node]) -> bool:
    """Tell whether a run ends in the region, but not on the turn that the limits count."""
    state = Interval((run.centre * problem.scale)[None, :-1])
    inside, counted = (problem.function(part).on(state) for part in (region, goal))
    return bool((inside.high < 0).all() and (counted.low > 0).any())
