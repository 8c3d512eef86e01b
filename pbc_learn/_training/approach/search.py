"""Finds motions from a start to the target, with no hint: many guesses, of which few go on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from .motion import Motion
from .shooting import Guesses, Shooting

#: Each round keeps this share of the guesses, and takes so many Newton steps with them.
_ROUNDS = ((1.0, 35), (0.4, 35), (0.15, 50))
_GUESSES, _FEWEST_GUESSES = 96, 4
#: The operations of one Newton step of all guesses, which take about 0.1 s; and those that the
#: linear algebra adds to each evaluation of the plant.
_WORK, _OVERHEAD = 2e8, 1500
_NO_LIMIT = 1e9  # a margin, in rooms, that lifts a limit
#: A first search lasts up to so many radians of the plant's frequency, or else the horizon. Its
#: shortest guess is so many times shorter. Each further one is longer by that factor.
_LONGEST, _SPAN, _SEARCHES = 50.0, 3.5, 3
#: A step covers at most so many radians of that frequency, and so many time constants of any mode.
_STEP, _STABLE_STEP = 0.55, 2.0
_FEWEST_INTERVALS, _MOST_INTERVALS = 48, 1000
#: A guess with errors up to the first may yet become exact. One below the second is.
_PROMISING, _EXACT = 0.05, 1e-4
#: The range of the first penalties. Low ones find the cheap swings, high ones keep guesses apart.
_PENALTIES = (100.0, 3000.0)
#: A guess has no input, and may cost nothing. A swing costs at least as much as so many radians.
_LEAST_COST = 2.0
_WAVES = 0.25  # the amplitude of a guess's first wave, as a share of each state's size
#: Of the cost, what a motion's duration is worth for each factor of e. It breaks ties.
_BREVITY = 2e-3
_PLANS, _DISTINCT = 2, 2e-3  # so many plans are kept, whose costs differ by this share
_FINER, _REFINING_STEPS = 3, 150


@dataclass(frozen=True)
class Plan:
    """An exact motion: its states and inputs at evenly spaced times, and its cost."""

    x: np.ndarray
    u: np.ndarray
    duration: float
    cost: float


def search(
    motion: Motion,
    start: np.ndarray,
    margins: np.ndarray,
    random: np.random.Generator,
    tick: Callable[[], object],
) -> list[Plan]:
    """Return the best plans, which are of different cost. There are none if no guess worked."""
    longest = min(motion.point.horizon, _LONGEST / motion.frequency)
    # A proof needs the motion inside the domain, but a plan that leaves it is better than none.
    loose = np.where(motion.kinds == "domain", -_NO_LIMIT, margins)
    attempts = [(longest, margins)] * ("domain" in motion.kinds)
    attempts += [(longest * _SPAN**index, loose) for index in range(_SEARCHES)]
    for longest, margins in attempts:
        guesses = _guesses(motion, start, margins, longest, random)
        if guesses is None:
            break
        shooting, count = Shooting(motion, margins), len(guesses)
        for share, steps in _ROUNDS:
            guesses = guesses[_ranked(guesses)[: max(int(share * count), 2 * _PLANS)]]
            shooting.improve(guesses, steps, _EXACT)
            tick()
        guesses = guesses[np.flatnonzero(guesses.error < _PROMISING)]
        if len(guesses) and (plans := _exact(shooting, _finer(motion, _distinct(guesses)))):
            return plans
    return []


def _guesses(
    motion: Motion,
    start: np.ndarray,
    margins: np.ndarray,
    longest: float,
    random: np.random.Generator,
) -> Guesses | None:
    """Return random smooth paths, or None if they would need too many steps."""
    fastest = np.abs(motion.poles(np.array([start, motion.target]), motion.held)).max()
    intervals = max(
        longest * max(motion.frequency / _STEP, fastest / _STABLE_STEP), _FEWEST_INTERVALS
    )
    affordable = _WORK / (
        (motion.operations + _OVERHEAD) * intervals * (motion.n + 2 * motion.m + 1)
    )
    if intervals > _MOST_INTERVALS or affordable < _FEWEST_GUESSES:
        return None
    count, s = int(min(_GUESSES, affordable)), np.linspace(0, 1, int(intervals) + 1)
    duration = longest / _SPAN ** random.random(count)

    ends = _ends(motion, start, margins, count, random)
    x = start + (s**2 * (3 - 2 * s))[:, None] * (ends - start)[:, None]
    waves = np.arange(1, 2 + int(motion.frequency * longest / np.pi))
    heard = waves <= 1 + motion.frequency * duration[:, None] / np.pi
    heights = random.normal(size=(count, len(waves), motion.n)) * (heard / waves**0.5)[..., None]
    x += _WAVES * motion.sizes * (np.sin(np.pi * s[:, None] * waves) @ heights)
    nodes = np.concatenate([x, np.tile(motion.held, (count, len(s), 1))], axis=-1)

    penalties = _PENALTIES[0] * (_PENALTIES[1] / _PENALTIES[0]) ** random.random(count)
    guesses = Guesses.of(motion, nodes, duration, penalties)
    with np.errstate(all="ignore"):
        costs = np.abs(Shooting(motion, margins).costs(guesses))
    guesses.scale[:] = max(
        np.median(np.nan_to_num(costs, posinf=0)), _LEAST_COST / motion.frequency
    )
    return guesses


def _ends(
    motion: Motion, start: np.ndarray, margins: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    """Return the target on some turns of each angle: mostly the nearest, if the limits allow."""
    way = -motion.offset(start, motion.target)
    turns = np.floor(random.normal(0.5, 0.33, (count, motion.n)) - way / (2 * np.pi))
    ends = start + way + 2 * np.pi * turns * motion.periodic
    allowed = (motion.excess(ends, motion.held) + margins <= _EXACT).all(axis=1)
    return np.where(allowed[:, None], ends, motion.target)


def _ranked(guesses: Guesses) -> np.ndarray:
    """Order the promising guesses by their cost, and after them the others by their error."""
    cost = guesses.cost + _BREVITY * np.abs(guesses.cost) * np.log(guesses.duration)
    return np.lexsort((cost, np.maximum(guesses.error, _PROMISING)))


def _distinct(guesses: Guesses) -> Guesses:
    kept: list[int] = []
    for i in _ranked(guesses).tolist():
        if all(abs(guesses.cost[i] - cost) > _DISTINCT * abs(cost) for cost in guesses.cost[kept]):
            kept.append(i)
    return guesses[kept[: 2 * _PLANS]]


def _finer(motion: Motion, guesses: Guesses) -> Guesses:
    """Return the same motions on shorter steps."""
    coarse, fine = (np.linspace(0, 1, k * guesses.intervals + 1) for k in (1, _FINER))
    nodes = CubicSpline(coarse, np.nan_to_num(guesses.nodes), axis=1)(fine)
    finer = Guesses.of(motion, nodes, guesses.duration, np.minimum(guesses.penalty, 1e4))
    multipliers = np.repeat(np.nan_to_num(guesses.multipliers), _FINER, axis=1)
    return replace(finer, scale=guesses.scale, multipliers=multipliers)


def _exact(shooting: Shooting, guesses: Guesses) -> list[Plan]:
    shooting.improve(guesses, _REFINING_STEPS, _EXACT)
    n, order = shooting.n, [i for i in _ranked(guesses) if guesses.error[i] < 10 * _EXACT]
    x, u = guesses.nodes[..., :n], guesses.nodes[..., n:]
    return [Plan(x[i], u[i], guesses.duration[i], guesses.cost[i]) for i in order[:_PLANS]]
