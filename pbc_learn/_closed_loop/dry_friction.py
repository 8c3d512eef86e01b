"""Smooths the `sign` of dry friction, which no solver can step across for ever.

sign(v) becomes tanh(v/ε), where ε is the speed that the friction itself takes away in a short time.
That suits any units, and adds a pole no faster than the inverse of that time. Friction that is
written in cases, with `Piecewise` or `Heaviside`, is multiplied by |tanh(v/ε)|, to the same effect.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pbc_symbolic import System
from pbc_symbolic._interface import (
    ONE,
    ZERO,
    Node,
    Plant,
    Program,
    apply,
    dependents,
    dot,
    evaluate,
    gradient,
    kept_friction,
    ordered,
    substitute,
)

_CREEP = 1e-100  # a momentum at which friction is as good as zero, unless it jumps
_JUMP = 1e-12  # a smaller deceleration is taken for none


def _signs_in(plant: Plant) -> list[Node]:
    """Return the signs of functions of the state in a plant's source."""
    nodes = ordered(plant.source)
    varying = dependents(nodes, plant.x)
    own = set(ordered(plant.grad_H))  # such as the slope of an abs in H
    return [node for node in nodes if node.op == "sign" and node in varying and node not in own]


def smoothed(
    rate: Sequence[Node], plant: Plant, at: Mapping[Node, float], time: float
) -> list[Node]:
    """Return a rate with smooth signs. ``at`` gives the target and the plant's free parameters."""
    smooth = {}
    for sign in _signs_in(plant):
        push = [gradient(force, [sign])[0] for force in plant.source]
        slowing = dot(gradient(sign.args[0], plant.x), push)
        value = _size(slowing, plant, [at])
        # A sign that does not act on its own argument is only crossed, and needs no smoothing.
        if value:
            smooth[sign] = apply("tanh", sign.args[0] / (time * value))
    return substitute(rate, smooth)


def fading(system: System, plant: Plant, at: Mapping[Node, float], time: float) -> dict[int, Node]:
    """Return what to add to each entry of x', so that friction in cases fades out at rest."""
    found = {}
    cases = [i for i, force in enumerate(plant.source) if _has_cases(force)]
    for i in cases if system.mechanism else ():
        friction, v = plant.scope(kept_friction(system, None)[i]), plant.grad_H[i]
        beside = [{**at, plant.x[i]: side} for side in (-_CREEP, _CREEP)]
        slowing = friction * gradient(v, [plant.x[i]])[0]
        if _has_cases(friction) and (value := _size(slowing, plant, beside)):
            share = apply("abs", apply("tanh", v / (time * value)))
            found[i] = friction * (share - ONE)
    return found


def dry_forces(system: System, plant: Plant) -> list[Node]:
    """Return the part of x' that is dry friction: what jumps where a velocity is zero."""
    sliding = substitute(plant.source, dict.fromkeys(_signs_in(plant), ZERO))
    forces = [ZERO if a is b else a - b for a, b in zip(plant.source, sliding, strict=True)]
    for i, force in enumerate(plant.source if system.mechanism else ()):
        if _has_cases(force) and _has_cases(kept := plant.scope(kept_friction(system, None)[i])):
            forces[i] = kept
    return forces


def without_dry_friction(system: System, plant: Plant, rate: Sequence[Node]) -> list[Node]:
    """Return x' of a plant whose dry friction is taken away."""
    return [a - b for a, b in zip(rate, dry_forces(system, plant), strict=True)]


def _size(node: Node, plant: Plant, points: Sequence[Mapping[Node, float]]) -> float:
    """Return a node's largest size at some points, or 0 if it has none.

    A mechanism's friction may vanish at the target alone. It is then taken a unit to either side.
    """
    leaves, coordinates = list(points[0]), plant.x[: len(plant.M or ())]
    program = Program({"at": leaves}, {"y": [node]})
    here = np.array([list(point.values()) for point in points])
    steps = np.array([[leaf is q for leaf in leaves] for q in coordinates]).reshape(-1, len(leaves))
    for at in (here, here[:, None] + np.vstack([steps, -1.0 * steps])):
        sizes = abs(evaluate(program, at=at)["y"]) if at.size else at
        if (size := sizes[np.isfinite(sizes)].max(initial=0)) > _JUMP:
            return float(size)
    return 0.0


def _has_cases(force: Node) -> bool:
    return any(node.op in ("less", "less_equal") for node in ordered([force]))
