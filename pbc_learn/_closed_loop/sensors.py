"""What a controller reads of a plant whose parameters are not the model's.

Sensors give a mechanism's q and q'. The controller forms p with the nominal inertia, so it never
learns the true one. Any other plant's states are read as they are.
"""

from __future__ import annotations

from pbc_symbolic._interface import Node, Plant, times


def momenta_of(read: Plant, moving: Plant) -> list[Node]:
    """Return the state that one plant has at the q and q' of another's state."""
    if read.M is None or read.M == moving.M:
        return list(moving.x)
    n = len(read.M)
    return [*moving.x[:n], *times(read.M, moving.grad_H[n:])]


def readings(nominal: Plant, true: Plant) -> dict[Node, Node]:
    """Return what takes the place of each node through which a law reads the nominal plant."""
    if nominal.M is None or nominal.M == true.M:
        return {}
    n = len(nominal.M)
    # The velocities are given too, which spares a solve with the nominal inertia.
    own = [*nominal.x[n:], *nominal.grad_H[n:]]
    return dict(zip(own, [*momenta_of(nominal, true)[n:], *true.grad_H[n:]], strict=True))
