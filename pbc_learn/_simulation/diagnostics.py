"""What a user should be told about a trajectory."""

from __future__ import annotations

import numpy as np

from .._closed_loop.closed_loop import ClosedLoop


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
