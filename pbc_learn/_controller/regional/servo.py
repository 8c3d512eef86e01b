"""u_0 for a fully actuated mechanism whose coordinates are all integrated.

    q'_wanted  = −speed tanh(approach e / speed)
    s          = q'_wanted − q'
    a          = M(q) acceleration tanh(tracking s / acceleration) + D s
    B u_0      = ∇V(q) + D q' + a − observer (p − memory)
    memory'    = a + B (clip(u_0) − u_0)

Each named gain is diagonal, and so is D, the plant's own damping. The two terms in D sum to one
without q', so no damping is cancelled. The memory is the momentum that there would be if the model
were right, so the last term of u_0 cancels whatever the model lacks: a load, or friction. This is
the integrator of Ferguson, Donaire and Middleton (arXiv 1703.07934), with a bounded force. It
sees the input that is really applied, so it cannot wind up. At rest a = 0, and so e = 0.
"""

from __future__ import annotations

import numpy as np

from pbc_symbolic._interface import ZERO, Node, apply, least_squares, substitute, times, variables

from ..._closed_loop.state_limits import state_limits
from ..weights import Weights
from .feedback import Feedback
from .operating_point import OperatingPoint

#: The logarithms of these gains are weights, but for a speed that has a limit: that is a logit.
GAINS = APPROACH, TRACKING, OBSERVER, SPEED, ACCELERATION = tuple(
    f"servo.{name}" for name in ("approach", "tracking", "observer", "speed", "acceleration")
)
_TOP_SPEED = 0.96  # of a limit; the rest is for the error in following it


def has_servo(point: OperatingPoint) -> bool:
    """Tell whether the servo applies."""
    mechanism, (n, m) = point.system.mechanism, point.B.shape
    if mechanism is None or set(point.integrated_names) != {q.name for q in mechanism.coordinates}:
        return False
    at_rest = not point.targets.middle[m:].any()
    return n == 2 * m and len(point.driven_rows) == m and at_rest


def speed_limits(point: OperatingPoint) -> np.ndarray:
    """Return the least limit on each coordinate's speed, which is infinite if it has none."""
    limits = state_limits(point.system, point.task, point.plant)
    velocities = point.plant.grad_H[len(point.x) // 2 :]
    rooms = ([e.side * e.bound for e in limits if e.quantity is v] for v in velocities)
    return np.array([min((room for room in found if room > 0), default=np.inf) for found in rooms])


def servo_feedback(point: OperatingPoint, weights: Weights) -> Feedback:
    """Return the servo, with every gain at 1."""
    plant, n = point.plant, len(point.x) // 2
    assert plant.M is not None
    q, p, velocity, B = plant.x[:n], plant.x[n:], plant.grad_H[n:], plant.g[n:]
    memory = variables("memory", n)
    stored = {name: weights.scalars(name, np.zeros(n)) for name in GAINS}
    gains = {name: [apply("exp", w) for w in entries] for name, entries in stored.items()}

    viscous = point.at_target([-plant.F[n + i][n + i] for i in range(n)])
    accelerations, dragging = [], []
    for i, limit in enumerate(speed_limits(point).tolist()):
        top = gains[SPEED][i]
        if np.isfinite(limit):
            top = _TOP_SPEED * limit * apply("sigmoid", stored[SPEED][i])
        wanted = _bounded(gains[APPROACH][i] * (point.target[i] - q[i]), top)
        change = gains[TRACKING][i] * (wanted - velocity[i])
        accelerations.append(_bounded(change, gains[ACCELERATION][i]))
        dragging.append(viscous[i] * wanted)
    push = [a + b for a, b in zip(times(plant.M, accelerations), dragging, strict=True)]
    weight = substitute(plant.drift()[n:], dict.fromkeys([*p, *velocity], ZERO))
    forces = [push[i] - weight[i] - gains[OBSERVER][i] * (p[i] - memory[i]) for i in range(n)]
    integrand = [push[i] - viscous[i] * velocity[i] for i in range(n)]
    return Feedback(memory, least_squares(B, forces), integrand, B)


def _bounded(value: Node, bound: Node) -> Node:
    return bound * apply("tanh", value * (1 / bound))
