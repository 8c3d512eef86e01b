"""The injected damping K(t, x, target): positive definite and bounded for any weights."""

from __future__ import annotations

import numpy as np

from pbc_symbolic._interface import ONE, Node, apply, pack, unpack

from .base_design import BaseDesign
from .definite import definite, shear_count
from .lowered_task import LoweredTask
from .networks import Approximator, Network, correction
from .weights import Weights

#: K ⪰ FLOOR times the natural damping.
FLOOR = 1e-3
#: How the names of the weights begin that make K's network steep.
STEEPNESS = ("damping.matrix", "damping.output")
#: Over this last share of the horizon the network hands over to the classic constant K. No cost
#: shapes K afterwards, and a last hard brake, frozen for ever, would make the loop creep.
_HANDOVER = 0.02
#: A regional K starts at the sigmoid of this, 0.7% of its ceiling: nearly the regulator alone.
_FAINT = -5


def build_damping(
    base: BaseDesign, weights: Weights, scale: np.ndarray, form: Approximator | None, full: bool
) -> list[list[Node]]:
    """Return K. It does not depend on t after the horizon."""
    size = len(scale)
    shears = shear_count(size, full)
    scale = scale if full else np.diag(1 / np.diag(np.linalg.inv(scale)))

    if isinstance(form, Network) and form.xavier:  # the paper's: softplus of a network, in SI units
        features = pack([_progress(base) * base.horizon, *_offset(base), *base.set_point])
        entries = _entries(weights, form, features, size + shears)
        gains = [apply("softplus", a) + FLOOR * scale[i, i] for i, a in enumerate(entries[:size])]
        return definite(np.eye(size), gains, entries[size:])

    entries = weights.scalars("damping.constant", np.zeros(size + shears), frozen=form is not None)
    if form is not None:
        share, learned = _learned(base, weights, form, size + shears)
        entries = [
            constant + share * change for constant, change in zip(entries, learned, strict=True)
        ]
    # Each gain is exp(entry) while that is small, and levels off at the ceiling, which keeps the
    # training solver stable.
    (ceiling,) = weights.scalars("damping.ceiling", [1e6], frozen=True)
    gains = [ceiling * apply("sigmoid", a - apply("log", ceiling)) for a in entries[:size]]
    return definite(scale, gains, entries[size:], FLOOR)


def added_gains(base: LoweredTask, weights: Weights, form: Approximator) -> list[Node]:
    """Return the diagonal of a regional law's K: from 0 to a ceiling, and 0 after the horizon."""
    size = len(base.system.inputs)
    share, learned = _learned(base, weights, form, size)
    ceilings = weights.scalars("damping.ceiling", np.ones(size), frozen=True)
    return [
        share * ceiling * apply("sigmoid", entry + _FAINT)
        for ceiling, entry in zip(ceilings, learned, strict=True)
    ]


def _learned(
    base: LoweredTask, weights: Weights, form: Approximator, count: int
) -> tuple[Node, list[Node]]:
    """Return the share of K that the network has at time t, and the network's outputs."""
    per_unit = weights.scalars("damping.input_scale", np.ones(len(base.x)), frozen=True)
    scaled = (a * b for a, b in zip(_offset(base), per_unit, strict=True))
    features = pack([2 * _progress(base) - 1, *scaled, *base.set_point])
    share = apply("min", apply("max", base.horizon - base.t, 0) / (_HANDOVER * base.horizon), ONE)
    return ONE if base.integrated else share, _entries(weights, form, features, count)


def _progress(base: LoweredTask) -> Node:
    if base.integrated:  # K then carries a load at rest, so any change in it would move the plant
        return ONE
    return apply("min", apply("max", base.t / base.horizon, 0), 1)


def _offset(base: LoweredTask) -> list[Node]:
    return [x - target for x, target in zip(base.x, base.target, strict=True)]


def _entries(weights: Weights, form: Approximator, features: Node, count: int) -> list[Node]:
    network = correction(weights, "damping", form, features.width, count)
    return unpack(network.function(features) + weights.vector("damping.offset", np.zeros(count)))
