"""The curvature of a network's layer, bounded unit by unit.

A layer Σ a_j σ(w_j·x + b_j) has the Hessian Σ a_j σ''(z_j) w_j w_jᵀ. The least value of each
coefficient on a cell gives a lower bound in the order of symmetric matrices. That is much tighter
than bounds on the entries, and often shows that a large cell is convex.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pbc_symbolic._interface import (
    ELEMENTWISE,
    ONE,
    ZERO,
    Interval,
    Node,
    Program,
    adjoints,
    apply,
    enclose,
    matmul,
    ordered,
    power,
    substitute,
    unpack,
)

from .matrices import centred, raised
from .structure import Weights, degrees, fixed_values

PEAK = 0.7698003589196  # just above 4 / sqrt(27), the most of |tanh''|
_PEAK_AT = (0.5773502691896, 0.5773502691897)  # around 1 / sqrt(3), the value of tanh there


def _tanh_curvature(z: Interval) -> Interval:
    y = ELEMENTWISE["tanh"](z)
    ends = [2 * end * (end * end - 1) for end in (y.low, y.high)]
    low, high = np.minimum(*ends) - 1e-15, np.maximum(*ends) + 1e-15
    return Interval(
        np.where((y.low <= _PEAK_AT[1]) & (y.high >= _PEAK_AT[0]), -PEAK, low),
        np.where((y.low <= -_PEAK_AT[0]) & (y.high >= -_PEAK_AT[1]), PEAK, high),
    )


def _softplus_curvature(z: Interval) -> Interval:
    return (1 - power(ELEMENTWISE["tanh"](z * 0.5), 2)) * 0.25


_CURVATURES = {
    "tanh": _tanh_curvature,
    "softplus": _softplus_curvature,
    "sin": lambda z: -ELEMENTWISE["sin"](z),
    "cos": lambda z: -ELEMENTWISE["cos"](z),
}


class Layer:
    """One layer, with a fixed factor for each unit and inputs that are affine in the variables."""

    def __init__(self, layer: Node, factor: Node, variables: Sequence[Node], weights: Weights):
        self.activation = layer.op
        self.factor = fixed_values(unpack(factor), weights)[:, None]
        size = len(variables)
        inputs = Program({"v": variables}, {"z": unpack(layer.args[0])})
        z = enclose(inputs, weights, v=np.eye(size + 1, size))["z"]
        self._offset, W = z[size][:, None], z[:size] - z[size]
        self.W = Interval(W.low.T, W.high.T)
        self._upper = np.triu_indices(size)
        self._outer = W[self._upper[0]] * W[self._upper[1]]

    def inputs(self, cells: Interval) -> Interval:
        """Enclose z, with a row per unit and a column per cell."""
        return _times(self.W, Interval(cells.low.T, cells.high.T)) + self._offset

    def hessian(self, cells: Interval) -> tuple[Interval, Interval]:
        """Return the upper triangles of the Hessian's enclosure, and of a matrix below it."""
        coefficient = _CURVATURES[self.activation](self.inputs(cells)) * self.factor
        entries = _times(self._outer, coefficient)
        below = _times(self._outer, Interval(coefficient.low))
        return Interval(entries.low.T, entries.high.T), Interval(below.low.T, below.high.T)


def _times(A: Interval, vectors: Interval) -> Interval:
    middle, radius = centred(A)
    error = raised(radius @ vectors.magnitude, len(vectors.low))
    return matmul(middle, vectors) + Interval(-error, error)


def split_layers(
    energy: Node, variables: Sequence[Node], weights: Weights
) -> tuple[list[Layer], Node]:
    """Write a function as a sum of layers and a rest."""
    layers = []
    degree = degrees([energy], variables)
    for layer in ordered([energy]):
        if not layer.width or layer.op not in _CURVATURES:
            continue
        if max(degree.get(layer.args[0], {2})) != 1:
            continue
        if max(degrees([energy], [layer]).get(energy, {2})) != 1:
            continue
        factor = adjoints([(energy, ONE)], [layer]).get(layer, ZERO)
        if factor.width and not set(variables) & set(ordered([factor])):
            layers.append(Layer(layer, factor, variables, weights))
            (energy,) = substitute([energy], {layer: apply("spread", ZERO, data=layer.width)})
    return layers, energy
