"""Periodic states. A law and a cost see each within half a turn of its target: the short way."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from pbc_symbolic import System
from pbc_symbolic._interface import PI, ZERO, Node, apply, dependents, gradient, ordered, substitute

_LINEAR = ("variable", "add", "sub", "neg", "mul")


def periodic_states(system: System) -> np.ndarray:
    """Return which states are angles."""
    return np.array([x in system.angles for x in system.states])


def near_target(system: System, x: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return states, of shape (..., n), with whole turns taken off each angle."""
    if not system.angles:
        return x
    turns = np.floor((x - target) / (2 * np.pi) + 0.5)
    return x - 2 * np.pi * np.where(periodic_states(system), turns, 0)


def wrapped(
    system: System, nodes: Sequence[Node], x: Sequence[Node], target: Sequence[Node]
) -> list[Node]:
    """Return nodes that take the state through `near_target`.

    A sine or a cosine that is periodic already stays as it is. So the law goes on sharing the
    plant's own nodes, which engines compute once and proofs recognise.
    """
    near = {
        x[i]: x[i] - 2 * PI * apply("floor", (x[i] - target[i]) / (2 * PI) + Fraction(1, 2))
        for i in np.flatnonzero(periodic_states(system)).tolist()
    }
    if not near:
        return list(nodes)
    kept = [*near.values()]
    kept += [n for n in ordered(nodes) if n.op in ("sin", "cos") and _turns(n.args[0], list(near))]
    return substitute(nodes, near | {node: node for node in kept})


def _turns(argument: Node, angles: list[Node]) -> bool:
    """Tell whether a turn of any angle moves the argument by whole turns."""
    if any(node.op not in _LINEAR for node in dependents(ordered([argument]), angles)):
        return False
    slopes = gradient(argument, angles)
    return all(s is ZERO or (s.op == "constant" and s.data.denominator == 1) for s in slopes)
