"""The plants and the scores of RealAIGym's swing-up leaderboards, in numpy alone.

RealAIGym is a benchmark of the DFKI Robotics Innovation Center. The plants are written out here
from its parameters, with true Coulomb friction, and share no code with the toolkit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

SECONDS, GRAVITY = 10.0, 9.81
#: From the time and each start's q and q' to each start's torque.
Policy = Callable[[float, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Plant:
    """``driven`` is the joint with the motor, and ``best`` the highest score that is listed."""

    joints: int
    driven: int
    limit: float
    dt: float
    best: float
    acceleration: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    at_goal: Callable[[np.ndarray, np.ndarray], np.ndarray]
    score: Callable[[dict[str, float]], float]


def _pendulum(q: np.ndarray, v: np.ndarray, torque: np.ndarray) -> np.ndarray:
    mass, length = 0.57288, 0.5
    losses = 0.1 * v + 0.093 * np.sign(v)
    return (torque - losses - mass * GRAVITY * length * np.sin(q)) / (mass * length**2)


def _double_pendulum(q: np.ndarray, v: np.ndarray, torque: np.ndarray) -> np.ndarray:
    m1, m2, l1, r1, r2, I1, I2 = 0.52346, 0.625568, 0.2, 0.2, 0.255693, 0.0318872, 0.0508698
    (q1, q2), (v1, v2), coupling = q.T, v.T, m2 * l1 * r2
    M11, M12 = I1 + I2 + m2 * l1**2 + 2 * coupling * np.cos(q2), I2 + coupling * np.cos(q2)
    outer, spin = m2 * GRAVITY * r2 * np.sin(q1 + q2), coupling * np.sin(q2)
    inner = (m1 * r1 + m2 * l1) * GRAVITY * np.sin(q1)
    f1 = torque[:, 0] + spin * v2 * (2 * v1 + v2) - inner - outer
    f2 = torque[:, 1] - spin * v1**2 - outer
    return np.c_[I2 * f1 - M12 * f2, M11 * f2 - M12 * f1] / (M11 * I2 - M12**2)[:, None]


def _upright(q: np.ndarray, v: np.ndarray) -> np.ndarray:
    return (np.abs(q[..., 0] % (2 * np.pi) - np.pi) < 0.02) & (np.abs(v[..., 0]) < 0.2)


def _tip_is_high(q: np.ndarray, v: np.ndarray) -> np.ndarray:
    return -0.2 * np.cos(q[..., 0]) - 0.3 * np.cos(q.sum(axis=-1)) > 0.45


def _linear_score(parts: dict[str, float]) -> float:
    units = {"T": 50, "max|u|": 20, "W": 1000, "∫|u|": 200, "∫u²": 400, "S": 20, "∫v²": 500}
    return 1 - sum(parts[name] / unit for name, unit in units.items())


def _tanh_score(parts: dict[str, float]) -> float:
    units = {"T": 20, "W": 60, "∫u²": 20, "S": 0.1, "∫v²": 400}
    return 1 - float(np.mean([np.tanh(np.pi * parts[name] / unit) for name, unit in units.items()]))


_double = partial(
    Plant,
    2,
    limit=6,
    dt=0.002,
    acceleration=_double_pendulum,
    at_goal=_tip_is_high,
    score=_tanh_score,
)
PLANTS = {
    "pendulum": Plant(1, 0, 2, 0.01, 0.701, _pendulum, _upright, _linear_score),
    "pendubot": _double(driven=0, best=0.682),
    "acrobot": _double(driven=1, best=0.655),
}


def simulate(
    plant: Plant, policy: Policy, q: np.ndarray, v: np.ndarray, seconds: float = SECONDS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return q, q' and the torque at each sample, from starts of shape (count, joints)."""
    dt, path, x = plant.dt, [], np.array([q, v], dtype=float)
    for k in range(round(seconds / dt)):
        torque = np.zeros_like(x[0])
        torque[:, plant.driven] = np.clip(policy(k * dt, *x), -plant.limit, plant.limit)
        path.append((*x, torque[:, plant.driven]))
        rates = [np.zeros_like(x)]
        for share in (0, 0.5, 0.5, 1):
            inner = x + share * dt * rates[-1]
            rates.append(np.array([inner[1], plant.acceleration(*inner, torque)]))
        x = x + dt / 6 * (rates[1] + 2 * rates[2] + 2 * rates[3] + rates[4])
    q, v, u = map(np.array, zip(*path, strict=True))
    return q, v, u


def arrival_times(plant: Plant, q: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return for each start the time from which the goal is kept, or infinity."""
    kept = np.logical_and.accumulate(plant.at_goal(q, v)[::-1], axis=0).sum(axis=0)
    return np.where(kept > 0, (len(q) - kept) * plant.dt, np.inf)


def score_parts(plant: Plant, q: np.ndarray, v: np.ndarray, u: np.ndarray) -> dict[str, float]:
    """Return what the score of the first start is made of."""
    time, v, u = arrival_times(plant, q, v)[0], v[:, 0], u[:, 0]
    parts = {
        "T": time,
        "max|u|": np.abs(u).max(),
        "W": np.abs(u * v[:, plant.driven]).sum() * plant.dt,
        "∫|u|": np.abs(u).sum() * plant.dt,
        "∫u²": (u**2).sum() * plant.dt,
        "S": np.diff(u).std(),
        "∫v²": (v**2).sum() * plant.dt,
    }
    return {name: float(value) for name, value in parts.items()}
