"""The regional law u = clip(u_0 − K gᵀ∇H_d), with u_0 = u* − gain e and H_d = |root e|²/2.

Here e = x − target, and K is diagonal and not negative. Clipping is monotone, so K can only lower
the rate of H_d. Wherever H_d falls under clip(u_0), it therefore falls for any weights of K.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbc_symbolic._interface import ZERO, Node, Program, apply, dot, times, total, transpose

from ..damping import added_gains
from ..law import Form, Law
from ..weights import Weights
from .operating_point import OperatingPoint

GAIN, ROOT, RETURN = "regional.gain", "regional.root", "regional.return"
_HUGE = 2.0**120  # near the end of float32


@dataclass(frozen=True)
class Regulator:
    """The part of a regional law that its region is proved for.

    Attributes
    ----------
    gain : array, shape (m, n)
    root : array, shape (n, n)
        Upper triangular. H_d = eᵀPe/2 with P = rootᵀ root.
    """

    gain: np.ndarray
    root: np.ndarray

    @property
    def weights(self) -> dict[str, np.ndarray]:
        return {GAIN: self.gain.ravel(), ROOT: self.root[np.triu_indices(len(self.root))]}


def build_regional_law(
    point: OperatingPoint, form: Form, seed: int = 0, conserved: Sequence[Node] = ()
) -> Law:
    """Return the law, with a gain of zero. Without a network for K, that gain is what is trained.

    Beside the outputs of every law it gives ``u_0`` and ``u_0_clipped``. With ``conserved``
    quantities C it gives ``return``, which is a matrix times C(target) − C(x). That is zero on
    every motion that can reach the target, and added to x' it makes the linearisation stable.
    """
    weights, (n, m) = Weights(seed), point.B.shape
    e = [x - target for x, target in zip(point.x, point.target, strict=True)]
    gain = weights.scalars(GAIN, np.zeros(m * n), frozen=form.damping is not None)
    entries = iter(weights.scalars(ROOT, np.eye(n)[np.triu_indices(n)], frozen=True))
    root = [[next(entries) if j >= i else ZERO for j in range(n)] for i in range(n)]

    w = times(root, e)
    slope = times(transpose(root), w)
    u_0 = [held - dot(gain[i * n : (i + 1) * n], e) for i, held in enumerate(point.holding_input)]
    y = times(transpose(point.plant.g), slope)
    K = [ZERO] * m if form.damping is None else added_gains(point, weights, form.damping)
    # Where g has no value K is left out, so that the input has one, inside its limits.
    pushes = [k * output for k, output in zip(K, y, strict=True)]
    pushes = [apply("where", apply("less", apply("abs", a), _HUGE), a, ZERO) for a in pushes]
    outputs = {
        "u": _clipped(point, [u - push for u, push in zip(u_0, pushes, strict=True)]),
        "energy": [dot(w, w) / 2],
        "F_d": _structure(point.plant.dynamics(_clipped(point, u_0)), slope),
        "damping": [K[i] if i == j else ZERO for i in range(m) for j in range(m)],
        "u_0": u_0,
        "u_0_clipped": _clipped(point, u_0),
    }
    if count := len(conserved):
        gaps = [a - b for a, b in zip(point.at_target(conserved), conserved, strict=True)]
        matrix = weights.scalars(RETURN, np.zeros(n * count), frozen=True)
        outputs["return"] = [dot(matrix[i * count : (i + 1) * count], gaps) for i in range(n)]
    outputs = {name: point.wrapped(nodes) for name, nodes in outputs.items()}
    program = Program({"t": [point.t], "x": point.x, "target": point.target_input}, outputs)
    return Law(form, program, weights.values, frozenset(weights.frozen))


def _clipped(point: OperatingPoint, inputs: Sequence[Node]) -> list[Node]:
    clipped = []
    for u, low, high in zip(inputs, point.clip_range.low, point.clip_range.high, strict=True):
        above = apply("max", u, low) if np.isfinite(low) else u
        clipped.append(apply("min", above, high) if np.isfinite(high) else above)
    return clipped


def _structure(v: Sequence[Node], s: Sequence[Node]) -> list[Node]:
    """Return F_d = (v sᵀ − s vᵀ + (sᵀv) I)/|s|² by rows, so that F_d s = v. It is 0 at s = 0."""
    square, indices = total(entry**2 for entry in s), range(len(s))
    factor, power = apply("where", apply("less", 0, square), 1 / square, 0), dot(s, v)
    return [
        factor * (power if i == j else v[i] * s[j] - s[i] * v[j]) for i in indices for j in indices
    ]
