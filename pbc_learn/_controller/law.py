"""The control law u = g⁺(F_d∇H_d − F∇H − source) − K gᵀ∇H_d, with H_d = H_0 + Φ(z)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from pbc_symbolic._interface import ZERO, Node, Program, times, transpose

from .._closed_loop.layout import Layout
from .base_design import BaseDesign
from .damping import build_damping
from .integral_action import integral_action
from .limits import Limits, fitted_damping, slope_limits
from .natural_gains import natural_gains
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
    servo: bool = False  # on the regional route, in place of a linear u_0

    @property
    def modules(self) -> dict[str, torch.nn.Module]:
        """The user's own modules, by the names under which the program calls them."""
        parts = {"potential": self.potential, "damping": self.damping}
        return {name: part for name, part in parts.items() if isinstance(part, torch.nn.Module)}


@dataclass(frozen=True)
class Law:
    """A law of either route, with its initial weights.

    The program takes ``t``, ``x`` and ``target``. It gives ``u``, ``energy`` (H_d, zero at the
    target), and ``F_d`` and ``damping`` (K) by rows. With integrators it also takes ``memory``
    and gives ``memory_rate``.
    """

    form: Form
    program: Program
    initial: dict[str, np.ndarray]
    frozen: frozenset[str]

    @cached_property
    def layout(self) -> Layout:
        return Layout({name: values.shape for name, values in self.initial.items()}, self.frozen)


@dataclass(frozen=True)
class ClosedFormLaw(Law):
    """A closed-form law, with the inner nodes that training looks at.

    Its program also gives ``tuned``, the design's trained parameters, and any ``friction`` that it
    leaves in the loop.
    """

    potential: Potential
    output: list[Node]  # gᵀ∇H_d
    free_damping: list[list[Node]]  # K before it is fitted to input limits
    limits: Limits | None


def build_law(base: BaseDesign, form: Form, seed: int = 0) -> ClosedFormLaw:
    """Return the law of a form. Its initial weights give the natural gains, and no correction."""
    if base.integrated and not base.system.mechanism:  # a network in Φ would spoil the integrand
        form = replace(form, potential=None)
    weights = Weights(seed)
    weights.scalars("tune", np.zeros(len(base.tune)))
    stiffness, damping = natural_gains(base)
    limits = slope_limits(base) if base.limited else None
    potential = build_potential(base, weights, stiffness, form.potential, limits, form.compensate)
    K = free = build_damping(base, weights, damping, form.damping, form.full_damping)

    added = base.pulled_back(potential.slope)
    grad_H_d = [a + b for a, b in zip(base.grad_H_0, added, strict=True)]
    y = base.plant.output() if base.balancing else times(transpose(base.plant.g), grad_H_d)
    shaping = base.input_for(potential.slope)
    action = integral_action(base, weights, grad_H_d, damping) if base.integrated else None
    damped = y if action is None else [a + b for a, b in zip(y, action.output, strict=True)]
    if limits is not None:
        K = fitted_damping(K, damped, shaping, limits, form.full_damping)
    outputs = {
        "u": [a - b for a, b in zip(shaping, times(K, damped), strict=True)],
        "energy": [base.H_0 - base.at_target([base.H_0])[0] + potential.value],
        "F_d": [entry for row in base.F_d for entry in row],
        "damping": [entry for row in K for entry in row],
        "tuned": list(base.tuned.values()),
    }
    if base.g_inverse:
        outputs["g_inverse"] = [entry for row in base.g_inverse for entry in row]
    if any(force is not ZERO for force in base.friction):
        outputs["friction"] = base.friction
    inputs = {"t": [base.t], "x": base.x, "target": base.target_input}
    if action is not None:
        inputs["memory"] = action.memory
        outputs |= action.outputs(times(free, damped), limits)
        outputs["energy"] = [outputs["energy"][0] + action.energy]
    outputs = {name: base.wrapped(nodes) for name, nodes in outputs.items()}
    program = Program(inputs, outputs)
    return ClosedFormLaw(
        form, program, weights.values, frozenset(weights.frozen), potential, y, free, limits
    )
