"""Quantities that no input changes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.linear import rank
from .._algebra.zero import is_zero
from .._analysis.forces import unforced_directions
from .._analysis.shapeable.integrals import Integrals, first_integrals
from .._budget import attempt, time_left
from .._errors import DesignError
from .._expressions.printer import to_text
from .._model.plant_program import parameter_nodes
from .._model.system import System
from .._model.task import Task, start_states
from .._program.backends.numpy_backend import evaluate
from .._program.derivative import gradient
from .._program.lower import Scope
from .._program.node import Node, substitute, variables
from .._program.program import Program
from .span import kernel, rounding

_SECONDS = 3


def conserved_quantities(system: System, task: Task) -> tuple[sp.Expr, ...]:
    """Return functions of the state that neither the drift nor any input changes.

    Each is verified by its residual, and their gradients are independent at the bound task's
    target. Robots are not searched. Raises `DesignError` if a start differs from the target in one.
    """
    if system.joints is not None:
        return ()
    found: list[sp.Expr] = []
    attempt(_SECONDS, lambda: _first_integrals(system, found))
    x, scope = _lowered(system)
    target = np.array([task.target[s.name] for s in system.states], dtype=float).mean(axis=1)
    slopes = {}
    for function in found:
        node = scope(function)
        at = evaluate(Program({"x": x}, {"y": [node, *gradient(node, x)]}), x=target)["y"]
        if np.isfinite(at).all():  # unlike a²/b, for two states that only decay
            slopes[function] = at[1:]
    _check_starts(system, task, list(slopes))
    kept: list[sp.Expr] = []
    for function in slopes:
        if len(kernel(np.array([slopes[f] for f in (*kept, function)]))[0]) > len(kept):
            kept.append(function)
    return tuple(kept)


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
    _check_starts(system, task, conserved)
    return conserved


def _first_integrals(system: System, found: list[sp.Expr]) -> None:
    """Add each to the list as it is verified, so that it is kept if the time runs out."""
    space = Space.of(system)
    drift = system.F * space.gradient(system.H) + system.source
    integrals = Integrals(space, system.g.row_join(drift).T)
    integrals.search.found = found
    integrals.run(time_left())


def _lowered(system: System) -> tuple[list[Node], Scope]:
    x = variables("x", len(system.states))
    states = {symbol.name: node for symbol, node in zip(system.states, x, strict=True)}
    return x, Scope(parameter_nodes(system) | states)


def _check_starts(system: System, task: Task, conserved: Sequence[sp.Expr]) -> None:
    x, scope = _lowered(system)
    random = np.random.default_rng(0)
    boxes = [list(task.initial.values()), [task.target[s.name] for s in system.states]]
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
