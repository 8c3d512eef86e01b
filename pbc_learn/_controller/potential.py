"""The added potential Φ(z): bounded below, and stationary at the target, for any weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._program.derivative import gradient
from pbc_symbolic._program.linalg import dot, times
from pbc_symbolic._program.node import ZERO, Node, apply, pack, substitute, total, unpack, variables

from .definite import definite, shear_count
from .frame import Frame
from .networks import Approximator, correction
from .weights import Weights

#: With input limits, the share of the room above the holding slope that the network may use.
_NETWORK_SHARE = 0.3


@dataclass(frozen=True)
class Potential:
    """Φ, which is zero at the target, and ∇Φ, as functions of the state.

    ``bowl`` and ``bowl_slope`` are the part that should rise away from the target: the whole
    closed-loop potential where the plant is fully actuated, and else Φ without its linear term.
    """

    value: Node
    slope: list[Node]
    bowl: Node
    bowl_slope: list[Node]
    stiffness: list[list[Node]]


@dataclass(frozen=True)
class _Learned:
    value: Node  # zero at the target
    tilt: list[Node]  # its slope there
    steepest: list[Node]  # a bound on each entry of its slope, everywhere


def build_potential(
    frame: Frame,
    weights: Weights,
    scale: np.ndarray,
    form: Approximator | None,
    slope_limits: np.ndarray | None,
    compensate: bool,
) -> Potential:
    """Return Φ = quadratic + network − c V, with the linear term that holds the target.

    With ``slope_limits``, |∂Φ/∂z_j| stays below each: the quadratic becomes a log-cosh.
    """
    size = len(frame.z)
    if not size:
        return Potential(ZERO, [], ZERO, [], [])
    e = variables("error", size)
    gains = [apply("exp", a) for a in weights.scalars("stiffness.gains", np.zeros(size))]
    if slope_limits is None:
        shears = weights.scalars("stiffness.shears", np.zeros(shear_count(size, full=True)))
        stiffness = definite(scale, gains, shears)
    else:
        stiffness = definite(np.diag(np.diag(scale)), gains, [])
    learned = _learned(frame, weights, form, e, slope_limits)
    tilt = [hold - own for hold, own in zip(frame.hold, learned.tilt, strict=True)]

    if slope_limits is None:
        value = dot(e, times(stiffness, e)) / 2 + dot(tilt, e)
    else:
        reaches = weights.scalars("stiffness.reach", np.full(size, 2.0))
        value = total(
            _log_cosh(
                e[j],
                stiffness[j][j],
                tilt[j],
                frame.hold[j],
                learned.steepest[j],
                limit,
                reaches[j],
            )
            if np.isfinite(limit)
            else (stiffness[j][j] * e[j] / 2 + tilt[j]) * e[j]
            for j, limit in enumerate(slope_limits)
        )
    value = value + learned.value
    value, *slope = substitute([value, *gradient(value, e)], dict(zip(e, frame.error, strict=True)))

    # The plant's own potential with the holding slope added: V(z) − V(z*) − ∇V(z*)·(z − z*).
    natural, natural_slope = ZERO, [ZERO] * size
    if frame.coordinates:
        rest = {x: frame.target[i] for i, x in enumerate(frame.x) if i not in frame.coordinates}
        V, *grad_V = substitute([frame.H_0, *(frame.grad_H_0[i] for i in frame.coordinates)], rest)
        natural = V - frame.at_target([V])[0] + dot(frame.hold, frame.error)
        natural_slope = [a + b for a, b in zip(grad_V, frame.hold, strict=True)]
        if compensate and slope_limits is None:
            share: Node | int = 1
            if form is not None:
                share = apply("min", apply("max", weights.scalars("compensation", [1.0])[0], 0), 1)
            value = value - natural * share
            slope = [a - b * share for a, b in zip(slope, natural_slope, strict=True)]
    bowl = value - dot(frame.hold, frame.error) + natural
    bowl_slope = [a - b + c for a, b, c in zip(slope, frame.hold, natural_slope, strict=True)]
    return Potential(value, slope, bowl, bowl_slope, stiffness)


def _learned(
    frame: Frame,
    weights: Weights,
    form: Approximator | None,
    e: list[Node],
    limits: np.ndarray | None,
) -> _Learned:
    zeros = [ZERO] * len(e)
    if form is None:
        return _Learned(ZERO, zeros, zeros)
    network = correction(weights, "potential", form, len(e) + len(frame.set_point), 1)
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
        excess = (
            steepest[j] / (_NETWORK_SHARE * (limit - apply("abs", frame.hold[j])))
            for j, limit in enumerate(limits)
            if np.isfinite(limit)
        )
        shrink = (1 + total(ratio**2 for ratio in excess)) ** -0.5
        height, steepest = height * shrink, [bound * shrink for bound in steepest]
    features = pack([*(a * b for a, b in zip(e, per_unit, strict=True)), *frame.set_point])
    value = height * unpack(network.function(features))[0]
    offset, *tilt = substitute([value, *gradient(value, e)], dict(zip(e, zeros, strict=True)))
    return _Learned(value - offset, tilt, steepest)


def _log_cosh(
    e: Node, stiffness: Node, tilt: Node, hold: Node, steepest: Node, limit: float, reach: Node
) -> Node:
    """Return the convex function with slope A tanh(e/w + b), which is ``tilt`` at e = 0.

    A lies above |tilt|, so that the function is bounded below, and leaves room under the limit for
    the network's slope.
    """
    least, most = apply("abs", hold) + steepest, limit - steepest
    A = least + (most - least) * (0.05 + 0.95 * apply("sigmoid", reach))
    b, w = apply("atanh", tilt / A), A / stiffness
    return A * w * (apply("softplus", 2 * (e * (1 / w) + b)) - apply("softplus", 2 * b)) - A * e
