"""The added potential Φ(z): bounded below, and stationary at the target, for any weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import (
    ZERO,
    Node,
    apply,
    dot,
    gradient,
    pack,
    substitute,
    times,
    total,
    unpack,
    variables,
)

from .base_design import BaseDesign
from .definite import definite, shear_count
from .limits import Limits
from .networks import Approximator, correction
from .weights import Weights

#: With input limits, the share of the room above the holding slope that the network may use.
_NETWORK_SHARE = 0.3
#: The log-cosh keeps this share of its room however it is trained, so that its slope far away
#: stays clear of the holding slope, and atanh clear of its pole.
_LEAST_REACH = 0.05


@dataclass(frozen=True)
class Potential:
    """Φ, which is zero at the target, and ∇Φ, as functions of the state.

    ``rising`` and ``rising_slope`` are the part that should rise away from the target: the whole
    closed-loop potential where the plant is fully actuated, and else Φ without its linear term.
    """

    value: Node
    slope: list[Node]
    rising: Node
    rising_slope: list[Node]
    stiffness: list[list[Node]]


@dataclass(frozen=True)
class _Learned:
    value: Node  # zero at the target
    slope_at_target: list[Node]
    steepest: list[Node]  # a bound on each entry of its slope, everywhere


def build_potential(
    base: BaseDesign,
    weights: Weights,
    scale: np.ndarray,
    form: Approximator | None,
    limits: Limits | None,
    compensate: bool,
) -> Potential:
    """Return Φ = quadratic + network − c V, with the linear term that holds the target.

    With ``limits``, ∇Φ stays inside them: the quadratic becomes a log-cosh. In an angle, Φ has the
    same value half a turn to either side of the target, so it is continuous once that is wrapped.
    """
    size = len(base.z)
    if not size:
        return Potential(ZERO, [], ZERO, [], [])
    e = variables("error", size)
    gains = [apply("exp", a) for a in weights.scalars("stiffness.gains", np.zeros(size))]
    if limits is None:
        shears = weights.scalars("stiffness.shears", np.zeros(shear_count(size, full=True)))
        stiffness = definite(scale, gains, shears)
    else:
        stiffness = definite(np.diag(np.diag(scale)), gains, [])
    learned, s = _learned(base, weights, form, e, limits), base.smoothed(e)
    linear = [hold - own for hold, own in zip(base.hold, learned.slope_at_target, strict=True)]

    def quadratic(j: int) -> Node:
        if base.periodic[j]:
            return stiffness[j][j] * e[j] ** 2 / 2 + linear[j] * s[j]
        return (stiffness[j][j] * e[j] / 2 + linear[j]) * e[j]

    if limits is None:
        # An angle's own term is its square all the way round, so that it pulls from afar too.
        squares = (stiffness[j][j] * (e[j] ** 2 - s[j] ** 2) / 2 for j in range(size))
        value = dot(s, times(stiffness, s)) / 2 + dot(linear, s) + total(squares)
    else:
        reaches = weights.scalars("stiffness.reach", np.full(size, 2.0))

        def bounded(j: int) -> Node:
            centre, steepest = limits.slope[j], learned.steepest[j]
            least = apply("abs", base.hold[j] - centre) + steepest
            share = _LEAST_REACH + (1 - _LEAST_REACH) * apply("sigmoid", reaches[j])
            room = (limits.slope_reach[j] - steepest - least) * share
            if base.periodic[j]:
                return linear[j] * s[j] + _log_cosh(e[j], stiffness[j][j], ZERO, room)
            return centre * e[j] + _log_cosh(
                e[j], stiffness[j][j], linear[j] - centre, least + room
            )

        value = total(
            bounded(j) if np.isfinite(limits.slope_reach[j]) else quadratic(j) for j in range(size)
        )
    value = value + learned.value
    value, *slope = substitute([value, *gradient(value, e)], dict(zip(e, base.error, strict=True)))

    # The plant's own potential with the holding slope added: V(z) − V(z*) − ∇V(z*)·(z − z*).
    natural, natural_slope = ZERO, [ZERO] * size
    held = [
        hold * apply("cos", error) if angle else hold
        for hold, error, angle in zip(base.hold, base.error, base.periodic, strict=True)
    ]
    if base.coordinates:
        rest = {x: base.target[i] for i, x in enumerate(base.x) if i not in base.coordinates}
        V, *grad_V = substitute([base.H_0, *(base.grad_H_0[i] for i in base.coordinates)], rest)
        natural = V - base.at_target([V])[0] + dot(base.hold, base.smooth_error)
        natural_slope = [a + b for a, b in zip(grad_V, held, strict=True)]
        if compensate and limits is None:
            share: Node | int = 1
            if form is not None:
                share = apply("min", apply("max", weights.scalars("compensation", [1.0])[0], 0), 1)
            value = value - natural * share
            slope = [a - b * share for a, b in zip(slope, natural_slope, strict=True)]
    rising = value - dot(base.hold, base.smooth_error) + natural
    rising_slope = [a - b + c for a, b, c in zip(slope, held, natural_slope, strict=True)]
    return Potential(value, slope, rising, rising_slope, stiffness)


def _learned(
    base: BaseDesign,
    weights: Weights,
    form: Approximator | None,
    e: list[Node],
    limits: Limits | None,
) -> _Learned:
    zeros = [ZERO] * len(e)
    if form is None:
        return _Learned(ZERO, zeros, zeros)
    # An angle enters by its sine and its cosine.
    angles = np.flatnonzero(base.periodic).tolist()
    others = [*(apply("cos", e[j]) for j in angles), *base.set_point]
    network = correction(weights, "potential", form, len(e) + len(others), 1)
    per_unit = weights.scalars("potential.input_scale", np.ones(len(e)), frozen=True)
    (height,) = weights.scalars("potential.output_scale", [1.0], frozen=True)
    steepest = zeros
    if limits is not None:
        if network.slope is None:
            raise DesignError(
                "input limits need a potential whose slope has a known bound: "
                "give it one hidden layer, or a basis"
            )
        steepest = [height * per_unit[j] * network.slope(j) for j in range(len(e))]
        for index, j in enumerate(angles):
            steepest[j] += height * network.slope(len(e) + index)
        excess = (
            steepest[j] / (_NETWORK_SHARE * (limit - apply("abs", base.hold[j] - limits.slope[j])))
            for j, limit in enumerate(limits.slope_reach)
            if np.isfinite(limit)
        )
        shrink = (1 + total(ratio**2 for ratio in excess)) ** -0.5
        height, steepest = height * shrink, [bound * shrink for bound in steepest]
    features = pack([*(a * b for a, b in zip(base.smoothed(e), per_unit, strict=True)), *others])
    value = height * unpack(network.function(features))[0]
    offset, *slope = substitute([value, *gradient(value, e)], dict(zip(e, zeros, strict=True)))
    return _Learned(value - offset, slope, steepest)


def _log_cosh(e: Node, stiffness: Node, slope: Node, A: Node) -> Node:
    """Return the convex function with slope A tanh(e/w + b), which is ``slope`` at e = 0.

    A lies above |slope|, so that the function is bounded below.
    """
    b, w = apply("atanh", slope / A), A / stiffness
    return A * w * (apply("softplus", 2 * (e * (1 / w) + b)) - apply("softplus", 2 * b)) - A * e
