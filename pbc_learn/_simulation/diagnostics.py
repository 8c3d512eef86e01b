"""What a user should be told about a trajectory."""

from __future__ import annotations

import numpy as np

from .._closed_loop.closed_loop import ClosedLoop

#: A hold lets H_d creep up at every turning point, at any rate. A rise counts once it passes this
#: share of the energy that was left ...
RISE = 1e-3
#: ... and this share of the whole motion's, below which the solver's error decides.
_NOISE = 1e-8


def energy_rise(t: np.ndarray, above_target: np.ndarray, scale: float) -> str | None:
    """Describe the largest rise of H_d over an earlier value, if there is one that counts."""
    lowest = np.fmin.accumulate(above_target)
    rise = np.nan_to_num(above_target - lowest)
    counts = rise > RISE * np.abs(lowest) + _NOISE * scale
    if not counts.any():
        return None
    return (
        f"first at t = {t[counts.argmax()]:.4g}, and by up to {rise[counts].max():.3g} "
        f"(it starts {above_target[0]:.3g} above the target's)"
    )


def outside_domain(loop: ClosedLoop, t: np.ndarray, x: np.ndarray) -> list[str]:
    """Name each state that is at some time outside the model's domain."""
    notes = []
    for state, values in zip(loop.system.states, x.T, strict=False):
        low, high = map(float, loop.system.domain[state])
        outside = (values < low) | (values > high)
        if outside.any():
            notes.append(
                f"{state.name} is outside its domain [{low:.6g}, {high:.6g}] at "
                f"t = {t[outside.argmax()]:.4g}; nothing is guaranteed there"
            )
    return notes


def outside_targets(loop: ClosedLoop, target: np.ndarray) -> list[str]:
    """Name each set point that is outside the range that the controller was made for."""
    return [
        f"the set point {name} = {value:.6g} is outside the task's range [{low:.6g}, {high:.6g}]"
        for name, value, (low, high) in zip(loop.target, target, loop.targets, strict=True)
        if max(low - value, value - high) > 1e-6 * (high - low)
    ]
