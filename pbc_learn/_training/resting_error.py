"""Tells the user of an error that will remain at rest, and of the key that removes it.

These are estimates, from the rest points at the corners of the uncertain parameters and from the
stiffness there. `certify` proves a bound.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pbc_symbolic._interface import ZERO, Program, context_of, evaluate, listed

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.dry_friction import dry_forces, fading, smoothed
from .._closed_loop.linearisation import Linearisation, solved
from .._controller.lowered_task import LoweredTask
from .scoring.margins import corner_conditions

_NEGLIGIBLE = 1e-6  # of the distance from the starts to the target
_CREEP = 1e-9  # a momentum at which friction is dry friction alone


def has_dry_friction(base: LoweredTask) -> bool:
    """Tell whether the plant has friction that jumps at rest."""
    target = dict(zip(base.x, base.targets.middle.tolist(), strict=True))
    plant, source = base.plant, base.plant.source
    in_cases = fading(base.system, plant, target, base.horizon)
    return bool(in_cases) or smoothed(source, plant, target, base.horizon) != source


def resting_notes(base: LoweredTask, loop: ClosedLoop) -> list[str]:
    """Return the notes on a trained loop's resting error."""
    task, system = base.task, base.system
    loop = replace(loop, uncertain=tuple(task.uncertain))
    causes = ["the uncertain parameters"] * bool(task.uncertain)
    causes += ["dry friction"] * has_dry_friction(base)
    if task.integrate or not causes:
        return _misread(base, loop)
    count = len(system.mechanism.coordinates) if system.mechanism else len(base.x)
    hull, names = base.starts.hull, [x.name for x in system.states[:count]]
    sizes = np.maximum(hull.high - base.targets.low, base.targets.high - hull.low)[:count]
    errors = resting_errors(loop)[:count]
    shares = errors / np.where(sizes > 0, sizes, 1)
    shown = [f"{errors[i]:.2g} in {names[i]}" for i in np.flatnonzero(shares > _NEGLIGIBLE)]
    if not (shown or np.isnan(errors).any()):
        return []
    key = "true" if system.mechanism else f'["{names[np.nan_to_num(shares).argmax()]}"]'
    size = f"of up to about {listed(shown)}" if shown else "whose size could not be estimated"
    return [
        f"{listed(causes)} will leave an error at rest {size}; `integrate = {key}` in [task] "
        f"removes {'it' if system.mechanism else 'that of the quantity that it names'}"
    ]


def resting_errors(loop: ClosedLoop) -> np.ndarray:
    """Return how far each of the plant's states may rest from its target, or NaN if unknown."""
    linearisation, n = Linearisation(loop), len(loop.target)
    conditions = corner_conditions(loop)
    rest = linearisation.rest(loop.weights, conditions[conditions[:, 0] == conditions[0, 0]])
    if not rest.found.all():
        return np.full(n, np.nan)
    errors = np.abs(loop.offset(rest.state, rest.conditions[:, 1 : 1 + n]))
    forces = dry_forces(loop.system, loop.plant)
    if any(force is not ZERO for force in forces):
        # A joint sticks wherever the controller's force is below its friction.
        program = Program({"x": loop.plant.x, "parameters": loop.parameters}, {"y": forces})
        sliding = np.diag([float(force is not ZERO) * _CREEP for force in forces])
        x = rest.state[:, None, :n] + np.vstack([sliding, -sliding])
        found = evaluate(program, x=x, parameters=rest.conditions[:, None, 1 + n :])["y"]
        closed = linearisation.closed(loop.weights, rest)[:, :n, :n]
        for error, A, force in zip(errors, closed, np.abs(found).max(axis=1), strict=True):
            error += np.abs(solved(A, np.diag(force))).sum(axis=1)
    return errors.max(axis=0)


def _misread(base: LoweredTask, true: ClosedLoop) -> list[str]:
    """Return a note for each integrated quantity that the controller cannot form rightly."""
    context, notes = context_of(base.system), []
    for name in base.integrated_names:
        quantity = context.convert(context.symbols[name])
        if true.as_sensed([base.plant.scope(quantity)])[0] is not true.plant.scope(quantity):
            notes.append(
                f"{name} depends on an uncertain parameter, and the controller forms it with the "
                "nominal value, so an error remains; write the model with it as a state"
            )
    return notes
