"""Leaves a plant's dry friction out of its linearisation, and nothing else.

Dry friction is a term c sign(s) of the source, where s is zero at the target, and c slows s down
there. Its jump is left out. If c changes with s, as in (1 + |v|) sign(v), that slope stays, with
either sign. Any other jump stays too, and then the loop has no linearisation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import ZERO, Interval, Node, dot, gradient, ordered, substitute

from ..arrival.problem import Problem
from ..bounds.functions import Function
from ..bounds.structure import jumping_signs


class Frictionless(NamedTuple):
    """A plant's rate without its dry friction, and with the slopes that this may have."""

    rate: list[Node]
    with_slopes: list[Node]
    had_friction: bool


def frictionless(problem: Problem, rate: list[Node], held: np.ndarray) -> Frictionless:
    """Return a plant's rate without the jumps of dry friction at the target, for rows of θ."""
    plant, coordinates = problem.loop.plant, problem.coordinates
    at_target = dict(zip(plant.x, coordinates.target, strict=False))
    cells = Interval(np.c_[np.zeros((len(held), len(coordinates.states))), held])
    own = set(ordered([*plant.grad_H, *(entry for row in plant.g for entry in row)]))
    signs = [sign for sign in jumping_signs(plant.source, plant.x) if sign not in own]
    dropped, slopes = list[Node](), [ZERO] * len(rate)
    for sign in signs:
        c = [gradient(force, [sign])[0] for force in plant.source]
        gap, *normal = substitute([sign.args[0], *gradient(sign.args[0], plant.x)], at_target)
        if gap is not ZERO or not set(ordered(c)).isdisjoint(signs):
            continue
        at_rest = substitute(c, at_target)
        slowing = Function(coordinates, y=[dot(normal, at_rest)]).on(cells)["y"]
        if (slowing.high < 0).any() and (slowing.high <= 0).all():
            dropped.append(sign)
            others = {x: at_target[x] for x, n in zip(plant.x, normal, strict=True) if n is ZERO}
            terms = zip(slopes, substitute(c, others), at_rest, strict=True)
            slopes = [slope + sign * (moving - still) for slope, moving, still in terms]
    smooth = substitute(rate, dict.fromkeys(dropped, ZERO))
    return Frictionless(smooth, [a + b for a, b in zip(smooth, slopes, strict=True)], bool(dropped))
