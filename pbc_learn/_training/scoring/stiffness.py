"""Tells a stiff loop: one whose fastest modes die out long before anything else happens."""

from __future__ import annotations

import numpy as np

from pbc_symbolic._interface import variables

from ..._controller.lowered_task import LoweredTask
from .sampling import Sampler

#: RK4 is stable on poles up to about 2.8 per step.
STABLE = 2.5
#: A mode is brief if it decays by so many factors of e in the horizon, at this damping ratio.
#: The accurate solver follows every turn of a mode until it has died out.
_BRIEF_DECAY, _BRIEF_DAMPING = 100, 2e-3
#: An implicit rollout costs as much as about so many steps of RK4 for each state, and at least so
#: many. One of its steps costs several of RK4's.
_STEPS_PER_STATE, _LEAST_STEPS, _DEARER = 250, 1000, 5
_STARTS = 8


def lasting(poles: np.ndarray, horizon: float) -> np.ndarray:
    """Return the poles that an implicit method, too, must resolve."""
    return poles[-poles.real <= np.maximum(_BRIEF_DECAY / horizon, _BRIEF_DAMPING * np.abs(poles))]


def are_stiff(poles: np.ndarray, horizon: float) -> bool:
    """Tell whether an implicit method is the quicker one for a loop with these poles."""
    fastest, slow = np.abs(poles).max(), np.abs(lasting(poles, horizon)).max(initial=0)
    many = max(_STEPS_PER_STATE * len(poles), _LEAST_STEPS)
    return bool(fastest * horizon / STABLE > many and fastest > _DEARER * slow)


def is_stiff(base: LoweredTask, sampler: Sampler) -> bool:
    """Tell whether the plant is stiff at its target, or at most of its starts."""
    u = variables("u", len(base.system.inputs))
    x = np.vstack([base.targets.middle, sampler.draw(_STARTS, sampler.random("stiffness")).starts])
    held = np.tile(base.values(base.holding_input), (len(x), 1))
    slopes = base.slopes(base.plant.dynamics(u), u)(np.c_[x, held])[:, :, : len(base.x)]
    poles = np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0))
    at_target, *at_starts = (are_stiff(row, base.horizon) for row in poles)
    return at_target or 2 * sum(at_starts) > _STARTS
