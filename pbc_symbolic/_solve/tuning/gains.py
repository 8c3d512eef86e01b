"""Choose the gains: on the linearisation first, and then by simulation if some starts fail."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.optimize import differential_evolution

from ..._budget import Budget, time_left
from ..draft import Miss
from ..numeric import rounded
from ..problem import Problem
from ..shaping import Candidate
from .scoring import INFEASIBLE, Scorer

_REACH = 9.0  # each gain may lie about this many e-folds from its natural size
_POPULATION = 40
_GENERATIONS, _SECONDS = 8, 10.0  # of the search by simulation


@dataclass(frozen=True)
class Choice:
    """Short decimals for the gains, with estimates of how well they do."""

    values: dict[sp.Symbol, sp.Rational]
    score: float
    settled: float  # shares of the starts
    escaped: float
    decay: float
    good: bool  # there is no reason to look for another design


def choose_gains(problem: Problem, candidate: Candidate) -> Choice:
    """Return gains that give H_d a strict minimum and a well-damped loop, or raise `Miss`."""
    with np.errstate(all="ignore"):
        scorer = Scorer(problem, candidate)
        theta = _on_linearisation(scorer, len(candidate.gains))
        if scorer.local(scorer.gains(theta[None]))[0] >= INFEASIBLE:
            raise Miss(_no_minimum(candidate))
        if theta.size and problem.linear.stabilisable:
            theta = _by_simulation(scorer, theta)
        gains = scorer.gains(theta[None])
        best = scorer.local(gains)[0]
        for digits in range(2, 16):
            exact = [rounded(value, digits) for value in gains[0]]
            short = np.array(exact, dtype=float)[None]
            if abs(scorer.local(short)[0] - best) < 0.05:
                break
        score, settled, escaped = scorer.simulated(short, most_steps=1000)
        decay = float(scorer.decay(short)[0])
        brisk = settled[0] == 1 and decay > problem.linear.rate / 6
        return Choice(
            dict(zip(candidate.gains, exact, strict=True)),
            float(score[0]),
            float(settled[0]),
            float(escaped[0]),
            decay,
            good=bool(brisk or not problem.linear.stabilisable)
            and not scorer.irregularity(short)[0],
        )


def _on_linearisation(scorer: Scorer, count: int) -> np.ndarray:
    if not count:
        return np.zeros(0)

    def objective(theta: np.ndarray) -> np.ndarray:
        # The small pull settles the gains that the loop does not depend on.
        return scorer.local(scorer.gains(theta.T)) + 2e-3 * (theta**2).sum(axis=0)

    random = np.random.default_rng(0)
    trials = np.clip(random.normal(0, 3, (400, count)), -_REACH, _REACH)
    population = trials[np.argsort(objective(trials.T))[:_POPULATION]]
    result = differential_evolution(
        objective,
        [(-_REACH, _REACH)] * count,
        strategy="randtobest1bin",
        maxiter=30 + 12 * count,
        tol=0,
        atol=5e-3,
        recombination=0.9,
        seed=random,
        polish=False,
        init=population,
        updating="deferred",
        vectorized=True,
    )
    return np.asarray(result.x)


def _by_simulation(scorer: Scorer, theta: np.ndarray) -> np.ndarray:
    """Move the gains until every start settles, by an evolution strategy."""
    random = np.random.default_rng(0)
    (score,), (settled,), _ = scorer.simulated(scorer.gains(theta[None]))
    budget = Budget(min(_SECONDS, time_left() / 3))
    mean, spread = theta, np.full_like(theta, 0.7)
    for _ in range(_GENERATIONS):
        if settled == 1 or not budget.left:
            break
        # The linearisation is cheap, so let it discard the worst trials.
        trials = mean + spread * random.normal(size=(64, len(theta)))
        local = scorer.local(scorer.gains(trials))
        kept = np.argsort(local + random.exponential(2, len(local)))[:20]
        trials = trials[kept[local[kept] < INFEASIBLE]]
        if not len(trials):
            spread = spread / 3
            continue
        scores, shares, _ = scorer.simulated(scorer.gains(trials))
        order = np.argsort(scores)
        if scores[order[0]] < score:
            theta, score, settled = trials[order[0]], scores[order[0]], shares[order[0]]
        elite = np.vstack([theta, trials[order[:4]]])
        spread = (spread + np.sqrt(((elite - mean) ** 2).mean(axis=0))) / 2
        mean = elite.mean(axis=0)
    return theta


def _no_minimum(candidate: Candidate) -> str:
    if not (candidate.draft.finished or candidate.draft.complete):
        return "the shapeable functions that a minimum needs were not found in closed form"
    if candidate.draft.gains:
        return "no gains were found that make the equilibrium a minimum and keep F_d dissipative"
    if candidate.draft.finished:
        return "the equilibrium is not a strict minimum of the solutions found"
    return "no Φ makes the Hessian of H_0 + Φ(z) positive definite at the equilibrium"
