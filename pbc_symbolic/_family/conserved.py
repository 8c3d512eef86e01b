"""Quantities that no input changes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.linear import rank
from .._algebra.zero import is_zero
from .._analysis.forces import unforced_directions
from .._analysis.shapeable.integrals import first_integrals
from .._errors import DesignError
from .._expressions.printer import to_text
from .._model.plant_program import parameter_nodes
from .._model.system import System
from .._model.task import Task, start_states
from .._program.backends.numpy_backend import evaluate
from .._program.derivative import gradient
from .._program.lower import Scope
from .._program.node import substitute, variables
from .._program.program import Program
from .span import rounding


def check_conserved(
    system: System, space: Space, z: Sequence[sp.Expr], task: Task
) -> list[sp.Expr]:
    """Return the Casimirs that no input changes, those among z included.

    Raises `DesignError` if one of them differs between a start and the target.
    """
    rows = unforced_directions(system).row_join(system.g).T
    if rank(space, rows) == len(system.states):
        return []
    conserved = [f for f in z if all(is_zero(space, e) for e in rows * space.gradient(f))]
    conserved += first_integrals(space, rows, seconds=5).functions

    x = variables("x", len(system.states))
    states = {symbol.name: node for symbol, node in zip(system.states, x, strict=True)}
    scope = Scope(parameter_nodes(system) | states)
    random = np.random.default_rng(0)
    boxes = [list(task.initial.values()), [task.target[name] for name in states]]
    low, high = np.array(boxes, dtype=float).transpose(2, 0, 1)[:, :, None]
    points = random.uniform(low, high, (2, 32, len(x)))
    slack = np.array([[rounding(a) if a == b else 0.0 for a, b in box] for box in boxes])
    entries, starts = variables("start", len(x)), start_states(system, task)
    for function in conserved:
        at_target = scope(function)
        (at_start,) = substitute([at_target], dict(zip(x, starts, strict=True)))
        sides = [
            evaluate(Program({"x": of}, {"C": [node], "dC": gradient(node, of)}), x=side)
            for node, of, side in zip((at_start, at_target), (entries, x), points, strict=True)
        ]
        at = {key: np.stack([side[key] for side in sides]) for key in ("C", "dC")}
        start, target = at["C"][..., 0]
        allowed = (np.abs(at["dC"]) * (slack[:, None] + 1e-9 * np.abs(points))).sum(axis=(0, 2))
        worst = int(np.argmax(np.abs(start - target) - allowed))
        if abs(start[worst] - target[worst]) > allowed[worst]:
            raise DesignError(
                f"the target cannot be reached: {to_text(function)} is conserved whatever the "
                f"input, and is {start[worst]:.6g} at one of the starts but {target[worst]:.6g} "
                "at the target. Give the starts the target's value of it, or add an input that "
                "changes it."
            )
    return conserved
