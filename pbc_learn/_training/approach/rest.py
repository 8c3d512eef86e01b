"""Where a plant comes to rest away from its target, and the gain that brings it there."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import solve_continuous_are

from ..scoring.lag import lag_of
from .motion import Motion

_GUESSES, _NEWTON_STEPS = 32, 40
#: In natural units: the longest Newton step, a rate that is zero, and a pole that does not grow.
_STRIDE, _ZERO, _NEUTRAL = 0.15, 1e-9, 1e-5
#: In units of the sizes, states that are nearer than this count as the same.
SAME = 0.03
#: The prices of the input in the regulators that are tried, and the gains of the PD controllers on
#: the driven joints, as shares of the input's size for each size of the error.
_PRICES = (1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)
_CARES = (0.0, 0.1, 1.0)  # the weights of those regulators on the state limits
_STIFFNESSES, _DAMPINGS = (0, 0.3, 1, 3, 10), (0.3, 1, 3, 10)
#: Returns are followed for so many radians of the plant's frequency, in steps of so many.
_PATIENCE, _STEP = 250.0, 0.05
_MOST_LAG = 0.5  # radians of a return's fastest pole, that the task's rate and delay may take
_BREACH = 10.0  # passing a limit by its whole room is as bad as taking so many times longer
#: The wait between swings is longer than the slowest return by this factor.
_SPARE = 1.3


@dataclass(frozen=True)
class Rest:
    """An equilibrium: its state and its input."""

    x: np.ndarray
    u: np.ndarray


@dataclass(frozen=True)
class Return:
    """A gain on the tracked quantities, and the time in which it brings motions to rest."""

    gain: np.ndarray
    time: float


def find_rest(motion: Motion) -> Rest | None:
    """Return the equilibrium nearest to the starts that a constant input holds, or None.

    It must not be unstable, and it must not be the target.
    """
    point, n, random = motion.point, motion.n, np.random.default_rng(0)
    moved = random.uniform(-1, 1, (_GUESSES, n)) * (random.random((_GUESSES, n)) < 1 / n)
    guesses = motion.start + motion.sizes * np.vstack([np.zeros(n), moved])
    released = np.clip(0, point.clip_range.low, point.clip_range.high)
    found: list[tuple[float, int, Rest]] = []
    for u in (released, motion.held):
        with np.errstate(all="ignore"):
            states, still = _equilibria(motion, guesses, u)
            allowed = (motion.excess(states, u)[:, motion.kinds != "input"] <= 0).all(axis=1)
        for x in states[still & allowed]:
            x = motion.start + motion.offset(x, motion.start)
            if distance(motion, x, motion.target) > SAME:
                far = round(distance(motion, x, motion.start), 3)
                found.append((far, len(found), Rest(x, u)))
    return min(found)[-1] if found else None


def lifts(motion: Motion, rest: Rest) -> bool:
    """Tell whether inputs within the limits can hold every state on a line to the target."""
    x = motion.target + np.linspace(0, 1, 33)[:, None] * motion.offset(rest.x, motion.target)
    rates = motion.frequency * motion.sizes
    B, rate = motion.slopes(x, motion.held)[..., motion.n :], motion.rate(x, motion.held)
    B, rate = np.nan_to_num(B / rates[:, None]), np.nan_to_num(rate / rates)[..., None]
    change = -np.linalg.pinv(B) @ rate
    excess = motion.excess(x, motion.held + change[..., 0])[:, motion.kinds == "input"]
    return bool((np.abs(rate + B @ change) < _NEUTRAL).all() and (excess <= 0).all())


def distance(motion: Motion, x: np.ndarray, origin: np.ndarray) -> float:
    """Return how far two states are apart, in units of the sizes."""
    return float(np.linalg.norm(motion.offset(x, origin) / motion.sizes))


def _equilibria(motion: Motion, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where Newton's method leads, and which of these states rest and are not unstable."""
    rates = motion.frequency * motion.sizes
    for _ in range(_NEWTON_STEPS):
        A = np.nan_to_num(motion.slopes(x, u)[..., : motion.n]) * motion.sizes / rates[:, None]
        rate = np.nan_to_num(motion.rate(x, u) / rates, nan=1.0)
        move = (np.linalg.pinv(A, _ZERO) @ rate[..., None])[..., 0]
        x = x - motion.sizes * move / np.maximum(1, np.abs(move).max(1, keepdims=True) / _STRIDE)
    calm = np.linalg.eigvals(A).real.max(axis=1) < _NEUTRAL
    return x, calm & (np.abs(rate).max(axis=1) < _ZERO)


def best_return(
    motion: Motion,
    rest: Rest,
    starts: np.ndarray,
    knocked: np.ndarray,
    sizes: np.ndarray,
    near: float,
) -> Return:
    """Return the gain that brings the most states ``near`` the rest, and that soonest.

    Keeping the limits from the ``starts`` comes first. From ``knocked`` states, it only counts.
    """
    gains, states = _gains(motion, rest, sizes), np.vstack([starts, knocked])
    point, origin = motion.point, motion.tracked(rest.x)[0]
    poles = motion.poles(rest.x, rest.u)
    h = min(_STEP / motion.frequency, 1 / max(np.abs(poles).max(), motion.frequency))
    x = np.tile(states, (len(gains), 1, 1))
    z, left = motion.tracked(x)[0], np.zeros(x.shape[:2])
    worst, limits = np.zeros(x.shape[:2]), motion.kinds == "state"
    steps, rows = int(_PATIENCE / _STEP), np.zeros((*x.shape[:2], motion.n + 2 * motion.m + 2))
    with np.errstate(all="ignore"):
        for k in range(1, steps + 1):
            error = motion.offset(z, origin)
            far = ~(((error / sizes) ** 2).sum(axis=2) < near**2)
            left[far] = k
            slow = left.max(axis=1) * (1 + _BREACH * worst.mean(axis=1))
            if (k > _SPARE**2 * slow).any():
                break
            u = rest.u - error @ gains.swapaxes(1, 2)
            u = np.clip(u, point.clip_range.low, point.clip_range.high)
            rows[..., :-2], rows[..., -1] = np.concatenate([x, u, u], axis=2), h
            step = motion.step(rows)
            x, z = step.end, step.tracked
            worst = np.fmax(worst, step.excess[..., limits].max(axis=2, initial=0))
    broken = (worst[:, : len(starts)] > 0).mean(axis=1)
    slow = left.mean(axis=1) * (1 + _BREACH * worst.mean(axis=1))
    best = np.lexsort((slow, far.mean(axis=1), broken))[0]
    times = left[best][~far[best]] if not far[best].all() else np.array([k / _SPARE**2])
    return Return(gains[best], _SPARE * h * float(times.max()))


def _gains(motion: Motion, rest: Rest, sizes: np.ndarray) -> np.ndarray:
    """Return no gain, regulators of the linearisation, and a mechanism's passive PD controllers."""
    n, inputs, slopes = motion.n, motion.input_sizes, motion.slopes(rest.x, rest.u)
    scaled = motion.tracked(rest.x)[1] / sizes[:, None]
    A = scaled @ slopes[:, :n] @ np.linalg.inv(scaled) / motion.frequency
    B = scaled @ slopes[:, n:] * inputs / motion.frequency
    gains = [0 * B.T]
    limits = motion.excess_slopes(rest.x)[motion.kinds == "state"] @ np.linalg.inv(scaled)
    for price, care in product(_PRICES, _CARES if len(limits) else _CARES[:1]):
        Q, R = np.eye(n) + care * limits.T @ limits, price * np.eye(motion.m)
        with suppress(np.linalg.LinAlgError, ValueError):
            gains.append(B.T @ solve_continuous_are(A, B, Q, R) / price)
    if joints := len(motion.point.plant.M or ()):
        driven = slopes[joints:, n:].T * sizes[:joints]
        driven /= np.maximum(np.abs(driven).max(axis=1, keepdims=True), np.finfo(float).tiny)
        moving = driven * sizes[joints:] / sizes[:joints] / motion.frequency
        gains += [np.c_[p * driven, d * moving] for p in _STIFFNESSES for d in _DAMPINGS]
    fastest = np.abs(np.linalg.eigvals(A - B @ np.array(gains))).max(axis=1) * motion.frequency
    turned = fastest * lag_of(motion.point.task)
    calm = turned <= max(_MOST_LAG, turned[0])
    return np.array(gains)[calm] * inputs[:, None] / sizes
