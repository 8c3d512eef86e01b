"""The regional law u = clip(u_0 − K gᵀ∇H_d), with u_0 = u* − gain e and H_d = |root e|²/2.

Here e = x − target, and K is diagonal and not negative. Clipping is monotone, so K can only lower
the rate of H_d. Wherever H_d falls under clip(u_0), it therefore falls for any weights of K.
Integrators are further entries of e, whose rate is free of K. With them u_0 may be a `servo`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbc_symbolic._interface import ZERO, Node, Program, apply, dot, times, total, transpose

from ..._closed_loop.closed_loop import ClosedLoop
from ..._closed_loop.linearisation import Slopes
from ..damping import added_gains
from ..law import Form, Law
from ..weights import Weights
from .feedback import GAIN, linear_feedback
from .operating_point import OperatingPoint
from .servo import servo_feedback

ROOT, RETURN = "regional.root", "regional.return"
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
        return {GAIN: self.gain.ravel(), **root_weights(self.root)}


def root_weights(root: np.ndarray) -> dict[str, np.ndarray]:
    """Return the weights that hold H_d."""
    return {ROOT: root[np.triu_indices(len(root))]}


def slopes_at_target(loop: ClosedLoop, output: str) -> np.ndarray:
    """Return the Jacobian of one of a law's outputs in the whole state, at the middle target."""
    target = loop.targets.mean(axis=1)
    slopes = Slopes(loop.law.outputs[output], loop.state, loop.law.inputs["target"])
    return slopes(loop.weights, np.r_[loop.with_memory(target), target][None])[1][0]


def build_regional_law(
    point: OperatingPoint, form: Form, seed: int = 0, conserved: Sequence[Node] = ()
) -> Law:
    """Return the law, with a gain of zero. Without a network for K, that gain is what is trained.

    Beside the outputs of every law it gives ``u_0`` and ``u_0_clipped``. With ``conserved``
    quantities C it gives ``return``, which is a matrix times C(target) − C(x). That is zero on
    every motion that can reach the target, and added to x' it makes the linearisation stable.
    With integrators it gives the ``integrand`` and, by rows, the ``unwinding`` of its `Feedback`.
    """
    weights, m = Weights(seed), point.B.shape[1]
    if form.servo:
        feedback = servo_feedback(point, weights)
    else:
        feedback = linear_feedback(point, weights, frozen=form.damping is not None)
    e = [*(x - target for x, target in zip(point.x, point.target, strict=True)), *feedback.memory]
    n, u_0 = len(e), feedback.u_0
    entries = iter(weights.scalars(ROOT, np.eye(n)[np.triu_indices(n)], frozen=True))
    root = [[next(entries) if j >= i else ZERO for j in range(n)] for i in range(n)]

    w = times(root, e)
    slope = times(transpose(root), w)
    y = times(transpose(point.plant.g), slope[: len(point.x)])
    cut = [ZERO if a is b else a - b for a, b in zip(clipped(point, u_0), u_0, strict=True)]
    unwound = times(feedback.unwinding, cut)
    memory_rate = [a + b for a, b in zip(feedback.integrand, unwound, strict=True)]
    K = [ZERO] * m if form.damping is None else added_gains(point, weights, form.damping)
    # Where g has no value K is left out, so that the input has one, inside its limits.
    pushes = [k * output for k, output in zip(K, y, strict=True)]
    pushes = [apply("where", apply("less", apply("abs", a), _HUGE), a, ZERO) for a in pushes]
    outputs = {
        "u": clipped(point, [u - push for u, push in zip(u_0, pushes, strict=True)]),
        "energy": [dot(w, w) / 2],
        "F_d": _structure([*point.plant.dynamics(clipped(point, u_0)), *memory_rate], slope),
        "damping": [K[i] if i == j else ZERO for i in range(m) for j in range(m)],
        "u_0": u_0,
        "u_0_clipped": clipped(point, u_0),
    }
    inputs = {"t": [point.t], "x": point.x, "target": point.target_input}
    if feedback.memory:
        inputs["memory"] = feedback.memory
        outputs["memory_rate"], outputs["integrand"] = memory_rate, feedback.integrand
        outputs["unwinding"] = [entry for row in feedback.unwinding for entry in row]
    if count := len(conserved):
        gaps = [a - b for a, b in zip(point.at_target(conserved), conserved, strict=True)]
        matrix = weights.scalars(RETURN, np.zeros(n * count), frozen=True)
        outputs["return"] = [dot(matrix[i * count : (i + 1) * count], gaps) for i in range(n)]
    outputs = {name: point.wrapped(nodes) for name, nodes in outputs.items()}
    program = Program(inputs, outputs)
    return Law(form, program, weights.values, frozenset(weights.frozen))


def clipped(point: OperatingPoint, inputs: Sequence[Node]) -> list[Node]:
    """Return inputs that are cut off at their limits."""
    limited = []
    for u, low, high in zip(inputs, point.clip_range.low, point.clip_range.high, strict=True):
        above = apply("max", u, low) if np.isfinite(low) else u
        limited.append(apply("min", above, high) if np.isfinite(high) else above)
    return limited


def _structure(v: Sequence[Node], s: Sequence[Node]) -> list[Node]:
    """Return F_d = (v sᵀ − s vᵀ + (sᵀv) I)/|s|² by rows, so that F_d s = v. It is 0 at s = 0."""
    square, indices = total(entry**2 for entry in s), range(len(s))
    factor, power = apply("where", apply("less", 0, square), 1 / square, 0), dot(s, v)
    return [
        factor * (power if i == j else v[i] * s[j] - s[i] * v[j]) for i in indices for j in indices
    ]
