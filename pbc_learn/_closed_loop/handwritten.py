"""The closed loop of a hand-written design, in the same form as a trained one."""

from __future__ import annotations

from pbc_symbolic import Design, Model, ModelError, System, Task
from pbc_symbolic._interface import (
    ZERO,
    Program,
    bind_design,
    bind_task,
    cancelled_source,
    gradient,
    kept_friction,
    least_squares,
    lower_plant,
    sharing_matrix,
    task_space,
    times,
    variables,
)

from .angles import wrapped
from .closed_loop import ClosedLoop


def close_design(model: Model) -> ClosedLoop:
    """Return the closed loop of a model's design. The design is not verified here."""
    system = model.system
    given = model.design or (model.task and model.task.design)
    if not given or (design := bind_design(system, given)).H_d is None:
        raise ModelError(
            "the model has no controller: write a [design] with an H_d, find one with "
            "'pbc solve', or name a run folder of 'pbc train'"
        )
    values = (entry.xreplace(system.values) for entry in design.equilibrium)
    target = {x.name: (value, value) for x, value in zip(system.states, values, strict=True)}
    task = None if model.task is None else bind_task(system, model.task)
    return ClosedLoop(system, _law(system, design, task), target, task, design=design)


def _law(system: System, design: Design, task: Task | None) -> Program:
    """Return u = g⁺(F_d∇H_d − F∇H − source), with no added damping."""
    plant = lower_plant(system)
    F_d = plant.F if design.F_d is None else plant.scope.matrix(design.F_d)
    H_d = plant.scope(design.H_d)
    friction = [plant.scope(force) for force in kept_friction(system, design.H_d)]
    gap = plant.gap(times(F_d, gradient(H_d, plant.x)), cancelled_source(system, design.H_d))
    sharing = sharing_matrix(system, task_space(system, task) if task else None)
    g_inverse = [] if sharing is None else plant.scope.matrix(sharing)
    outputs = {
        "u": times(g_inverse, gap) if g_inverse else least_squares(plant.g, gap),
        "g_inverse": [entry for row in g_inverse for entry in row],
        "energy": [H_d],
        "F_d": [entry for row in F_d for entry in row],
        "damping": [ZERO] * len(system.inputs) ** 2,
    }
    if any(force is not ZERO for force in friction):
        outputs["friction"] = friction
    equilibrium = [plant.scope(entry) for entry in design.equilibrium]
    outputs = {
        name: wrapped(system, nodes, plant.x, equilibrium) for name, nodes in outputs.items()
    }
    inputs = {"t": variables("t", 1), "x": plant.x, "target": variables("target", len(plant.x))}
    return Program(inputs, outputs)
