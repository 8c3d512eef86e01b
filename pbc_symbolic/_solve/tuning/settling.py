"""Estimate how a closed loop settles. This ranks designs and proves nothing."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

#: Gives, for states (..., batch, n) and the indices of the batch, x' and the running cost. Both
#: are NaN where the design is singular.
Loop = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_GAMMA = 1 / (2 + np.sqrt(2))
_TOLERANCE = 5e-3


def settle(
    loop: Loop, x: np.ndarray, duration: np.ndarray, most_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each start's cost, and its final distance from 0, which is infinite if it escaped.

    The method is Rosenbrock's of order 2(3), as trial gains can make a loop very stiff, and each
    start has its own step.
    """
    count, n = x.shape
    x, time, total = x.copy(), np.zeros(count), np.zeros(count)
    step, near = 1e-3 * duration, 0.02 * np.linalg.norm(x, axis=1)
    nudges = np.vstack([np.zeros(n), 1e-6 * np.eye(n)])[:, None]

    def linearised(x: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, ...]:
        f, cost = loop(x + nudges, which)
        return f[0], np.nan_to_num((f[1:] - f[0]).transpose(1, 2, 0) / 1e-6), cost[0]

    f, J, cost = linearised(x, np.arange(count))
    lost = ~np.isfinite(f).all(axis=1)
    for _ in range(most_steps):
        distance = np.linalg.norm(x, axis=1)
        lost |= (step < 1e-9 * duration) | (distance > 1e3)
        (i,) = np.nonzero(~lost & (time < duration) & (distance > near))
        if not i.size:
            break
        h = step[i, None]
        inverse = np.linalg.inv(np.eye(n) - _GAMMA * h[..., None] * J[i])
        k1 = np.einsum("bij,bj->bi", inverse, f[i])
        middle = loop(x[i] + h * k1 / 2, i)[0]
        k2 = np.einsum("bij,bj->bi", inverse, middle - k1) + k1
        new = x[i] + h * k2
        f_new, J_new, cost_new = linearised(new, i)
        change = f_new - (6 + np.sqrt(2)) * (k2 - middle) - 2 * (k1 - f[i])
        error = h / 6 * (k1 - 2 * k2 + np.einsum("bij,bj->bi", inverse, change))
        excess = np.linalg.norm(error, axis=1) / (_TOLERANCE * distance[i])
        excess = np.where(np.isfinite(excess), excess, 1e3)
        good = excess <= 1
        j = i[good]
        total[j] += step[j] * (cost[j] + cost_new[good]) / 2
        time[j] += step[j]
        x[j], f[j], J[j], cost[j] = new[good], f_new[good], J_new[good], cost_new[good]
        step[i] = np.minimum(step[i] * np.clip(0.8 / np.cbrt(excess), 0.1, 4), duration[i] / 8)
    return total, np.where(lost, np.inf, np.linalg.norm(x, axis=1))
