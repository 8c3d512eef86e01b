"""A PID controller with gravity compensation, tuned in MuJoCo for an arm's task.

It is the cascade of an industrial drive, which within its caps is a PID:

    v → clip(−λ e, ±cap),   u = clip(g(q) + k (v − q') + k ω ∫(v − q'))

The wanted speed v changes no faster than a ramp, and the integral stops while its input is at a
limit. Each joint has its own λ, k, ω, cap and ramp. They are tuned for the task's cost on the true
arms, under the demands that the trained controller must meet.
"""

from __future__ import annotations

import numpy as np
from real_machine_mujoco import Arm, Law, Trials
from scipy.optimize import minimize

#: λ, k over the joint's inertia and ω, in 1/s; the cap over the speed limit; the ramp over the cap.
FIRST_GUESS = [5, 40, 8, 0.8, 10]
UNLIMITED_SPEED = 10.0  # stands for the limit of a joint that has none
SPEED_MARGIN, ERROR_MARGIN = 0.98, 0.75  # of their limits, since other starts are scored
SPEEDING, MISSING = 30, 0.1  # 2% too fast, or 35% too far off, weighs as 1% of the cost
#: For gains that all joints share, and then for each joint's own: the first step, and the trials.
STAGES = ((0.5, 60), (0.25, 400))


def pid(arm: Arm, gains: np.ndarray, trials: Trials) -> Law:
    """Return the law for gains of shape (5, joints), as in FIRST_GUESS."""
    slope, bandwidth, corner, share, ramp = gains
    stiffness = bandwidth * np.diag(arm.inertia(trials.target[0]))
    cap = share * np.minimum(np.abs(arm.speeds).min(axis=0), UNLIMITED_SPEED)
    gravity, to_inputs = arm.gravity(), np.linalg.inv(arm.B).T
    speed, integral, most = trials.dq.copy(), np.zeros(trials.q.shape), ramp * cap / arm.rate

    def law(t: float, q: np.ndarray, dq: np.ndarray) -> np.ndarray:
        speed[:] += np.clip(np.clip(slope * (trials.target - q), -cap, cap) - speed, -most, most)
        push = (stiffness * (speed - dq)) @ to_inputs
        wanted = gravity(q) + push + integral
        u = np.clip(wanted, *arm.efforts)
        integral[:] += np.where((wanted - u) * push > 0, 0, corner @ (arm.B != 0) * push / arm.rate)
        return u

    return law


def tune(arm: Arm, trials: Trials, tolerance: float) -> np.ndarray:
    """Minimise the mean cost of the trials inside the box; all must keep the demands."""
    joints, seconds = len(arm.dofs), max(arm.settled + 0.25, float(arm.task.horizon))

    def penalised(logarithms: np.ndarray) -> float:
        gains = np.exp(logarithms).reshape(len(FIRST_GUESS), -1) * np.ones(joints)
        outcome = arm.run(pid(arm, gains, trials), trials, seconds, step=1 / arm.rate)
        speeding = np.maximum(outcome.speed / SPEED_MARGIN - 1, 0)
        missing = np.maximum(np.log(outcome.error / (ERROR_MARGIN * tolerance) + 1e-9), 0)
        value = np.log(outcome.cost[~trials.at_corner].mean())
        value += SPEEDING * (speeding**2).sum() + MISSING * (missing**2).sum()
        return float(np.nan_to_num(np.arcsinh(value), nan=10, posinf=10))

    best = np.log(FIRST_GUESS)
    for (radius, budget), copies in zip(STAGES, (1, joints), strict=True):
        options = {"initial_tr_radius": radius, "final_tr_radius": 1e-3, "maxfev": budget}
        best = minimize(penalised, np.repeat(best, copies), method="COBYQA", options=options).x
    return np.exp(best).reshape(-1, joints)
