"""Smooths the `sign` of dry friction, which no solver can step across for ever.

sign(v) becomes tanh(v/ε), where ε is the speed that the friction itself takes away in a short time.
That suits any units, and adds a pole no faster than the inverse of that time.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pbc_symbolic._interface import (
    Node,
    Plant,
    Program,
    apply,
    dependents,
    dot,
    evaluate,
    gradient,
    ordered,
    substitute,
)


def signs_in(plant: Plant) -> list[Node]:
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
    for sign in signs_in(plant):
        push = [gradient(force, [sign])[0] for force in plant.source]
        slowing = dot(gradient(sign.args[0], plant.x), push)
        (value,) = evaluate(Program({"at": list(at)}, {"y": [slowing]}), at=list(at.values()))["y"]
        # A sign that does not act on its own argument is only crossed, and needs no smoothing.
        if np.isfinite(value) and value:
            smooth[sign] = apply("tanh", sign.args[0] / (time * abs(value)))
    return substitute(rate, smooth)
