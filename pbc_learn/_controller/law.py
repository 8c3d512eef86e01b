"""The control law u = g⁺(F_d∇H_d − F∇H) − K gᵀ∇H_d, with H_d = H_0 + Φ(z)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from pbc_symbolic._program.linalg import times, transpose
from pbc_symbolic._program.node import Node
from pbc_symbolic._program.program import Program

from .._engines.problem import Layout
from .damping import build_damping
from .frame import Frame
from .gains import natural_gains
from .limits import fitted_damping, input_limits, slope_limits
from .networks import Approximator
from .potential import Potential, build_potential
from .weights import Weights


@dataclass(frozen=True)
class Form:
    """What is learned. Without a potential and a damping, the law is the classic controller."""

    potential: Approximator | None = None
    damping: Approximator | None = None
    full_damping: bool = True
    compensate: bool = True

    @property
    def modules(self) -> dict[str, torch.nn.Module]:
        """The user's own modules, by the names under which the program calls them."""
        parts = {"potential": self.potential, "damping": self.damping}
        return {name: part for name, part in parts.items() if isinstance(part, torch.nn.Module)}


@dataclass(frozen=True)
class Law:
    """A law with its initial weights, and the inner nodes that training looks at.

    The program takes ``t``, ``x`` and ``target``. It gives ``u``, ``energy`` (H_d, zero at the
    target), ``F_d`` and ``damping`` (K) by rows, and ``tuned`` (the design's trained parameters).
    """

    form: Form
    program: Program
    initial: dict[str, np.ndarray]
    frozen: frozenset[str]
    potential: Potential
    output: list[Node]  # gᵀ∇H_d
    free_damping: list[list[Node]]  # K before it is fitted to input limits

    @cached_property
    def layout(self) -> Layout:
        return Layout({name: values.shape for name, values in self.initial.items()}, self.frozen)


def build_law(frame: Frame, form: Form, seed: int = 0) -> Law:
    """Return the law of a form. Its initial weights give the natural gains, and no correction."""
    weights = Weights(seed)
    weights.scalars("tune", np.zeros(len(frame.tune)))
    stiffness, damping = natural_gains(frame)
    limits = slope_limits(frame) if frame.task.input_limits else None
    potential = build_potential(frame, weights, stiffness, form.potential, limits, form.compensate)
    K = free = build_damping(frame, weights, damping, form.damping, form.full_damping)

    added = frame.pulled_back(potential.slope)
    grad_H_d = [a + b for a, b in zip(frame.grad_H_0, added, strict=True)]
    y = frame.plant.output() if frame.balancing else times(transpose(frame.plant.g), grad_H_d)
    shaping = frame.input_for(potential.slope)
    if limits is not None:
        K = fitted_damping(K, y, shaping, input_limits(frame), form.full_damping)
    outputs = {
        "u": [a - b for a, b in zip(shaping, times(K, y), strict=True)],
        "energy": [frame.H_0 - frame.at_target([frame.H_0])[0] + potential.value],
        "F_d": [entry for row in frame.F_d for entry in row],
        "damping": [entry for row in K for entry in row],
        "tuned": list(frame.tuned.values()),
    }
    program = Program({"t": [frame.t], "x": frame.x, "target": frame.target_input}, outputs)
    return Law(form, program, weights.values, frozenset(weights.frozen), potential, y, free)
