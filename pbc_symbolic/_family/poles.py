"""Tell whether a shapeable function can be used over a task's states."""

from __future__ import annotations

import itertools

import numpy as np
import sympy as sp

from .._model.system import System
from .._model.task import Task
from .._program.backends.interval_backend import Interval, enclose
from .._program.lower import Scope
from .._program.node import variables
from .._program.plant import parameter_nodes
from .._program.program import Program

_CELLS = 4096


def is_defined(system: System, z: sp.Expr, task: Task) -> bool:
    """Return whether z is finite between the starts and the targets.

    A first integral such as atan(x1/x2) jumps at its pole, and H_d would jump with it.
    """
    used = [x for x in system.states if z.has(x)]
    if z.is_polynomial(*used):
        return True
    x = variables("x", len(used))
    scope = Scope(parameter_nodes(system) | {s.name: node for s, node in zip(used, x, strict=True)})
    ends = np.array([[*task.initial[s.name], *task.target[s.name]] for s in used], dtype=float)
    count = int(_CELLS ** (1 / len(used)))
    edges = np.linspace(ends.min(axis=1), ends.max(axis=1), count + 1)
    cells = np.array(list(itertools.product(range(count), repeat=len(used))))
    columns = np.arange(len(used))
    box = Interval(edges[cells, columns], edges[cells + 1, columns])
    bounds = enclose(Program({"x": x}, {"z": [scope(z)]}), x=box)["z"]
    return bool(np.isfinite(bounds.low).all() and np.isfinite(bounds.high).all())
