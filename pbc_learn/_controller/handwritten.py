"""The law of a hand-written design, in the same form as a trained one."""

from __future__ import annotations

from pbc_symbolic import Design, ModelError, System
from pbc_symbolic._model.design import bind_design
from pbc_symbolic._program.derivative import gradient
from pbc_symbolic._program.linalg import least_squares, times
from pbc_symbolic._program.node import ZERO, variables
from pbc_symbolic._program.plant import lower_plant
from pbc_symbolic._program.program import Program


def design_law(system: System, design: Design) -> Program:
    """Return u = g⁺(F_d∇H_d − F∇H), with no added damping. The design is not verified here."""
    design = bind_design(system, design)
    if design.H_d is None:
        raise ModelError("design.H_d: it is missing; write it, or let `pbc solve` find it")
    plant = lower_plant(system)
    F_d = plant.F if design.F_d is None else plant.scope.matrix(design.F_d)
    H_d = plant.scope(design.H_d)
    wanted, own = times(F_d, gradient(H_d, plant.x)), times(plant.F, plant.grad_H)
    outputs = {
        "u": least_squares(plant.g, [a - b for a, b in zip(wanted, own, strict=True)]),
        "energy": [H_d],
        "F_d": [entry for row in F_d for entry in row],
        "damping": [ZERO] * len(system.inputs) ** 2,
    }
    inputs = {"t": variables("t", 1), "x": plant.x, "target": variables("target", len(plant.x))}
    return Program(inputs, outputs)
