"""Keep a task away from the thin sets on which a family has no law."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import sympy as sp

from .._algebra.domain.calculus import JUMPS
from .._algebra.domain.space import Space
from .._algebra.signs.sign import has_no_zero
from .._algebra.zero import is_zero
from .._analysis.forces import drift
from .._analysis.matching import Match, supplied_at
from .._errors import DesignError
from .._expressions.printer import to_text
from .._model.plant_program import parameter_nodes
from .._model.system import System
from .._model.task import Task, start_box
from .._program.backends.interval_backend import Interval, enclose
from .._program.lower import Scope
from .._program.node import variables
from .._program.program import Program

_CELLS = 4096


def check_held(system: System, space: Space, proofs: Sequence[Match], task: Task) -> None:
    """Raise unless an input holds each target at which g may lose rank.

    The proofs leave those states out. At any other target the matching equations hold, so a
    stationary point of H_d is an equilibrium.
    """
    ranges = {x: task.target[x.name] for x in system.states}
    fixed = {x: low for x, (low, high) in ranges.items() if low == high}
    targets = space.within(ranges)

    def is_missed(where: tuple[sp.Expr, ...]) -> bool:
        options = (*where, sp.Add(*(e**2 for e in where)))
        return any(has_no_zero(targets, e.xreplace(fixed)) for e in options)

    suspects = [where for proof in proofs for where in proof.exceptions if not is_missed(where)]
    if not suspects:
        return
    unforced = drift(space, system)
    if all(is_zero(targets, e) for e in unforced.xreplace(fixed)) and not unforced.has(*JUMPS):
        return
    place = f"where {' = '.join(map(to_text, suspects[0]))} = 0"
    if len(fixed) < len(ranges):
        raise DesignError(
            f"g may lose rank among the set points, {place}, and it could not be proved that an "
            "input holds the plant there. Narrow the range of task.target."
        )
    if not (held := supplied_at(space, system.g, unforced, fixed)):
        claim = "no input holds" if held.verdict == "refuted" else "no input was proved to hold"
        raise DesignError(
            f"the target is not assignable: g loses rank {place}, and {claim} the plant there. "
            "Move the target."
        )


def is_defined(system: System, z: sp.Expr, task: Task) -> bool:
    """Return whether z is finite between the starts and the targets.

    A pole further away is allowed. H_d has no value there, so no certified region reaches it.
    """
    used = [x for x in system.states if z.has(x)]
    if z.is_polynomial(*used):
        return True
    x = variables("x", len(used))
    scope = Scope(parameter_nodes(system) | {s.name: node for s, node in zip(used, x, strict=True)})
    starts = start_box(system, task)
    ends = np.array([[*starts[s.name], *task.target[s.name]] for s in used], dtype=float)
    count = int(_CELLS ** (1 / len(used)))
    edges = np.linspace(ends.min(axis=1), ends.max(axis=1), count + 1)
    cells = np.array(list(itertools.product(range(count), repeat=len(used))))
    columns = np.arange(len(used))
    box = Interval(edges[cells, columns], edges[cells + 1, columns])
    bounds = enclose(Program({"x": x}, {"z": [scope(z)]}), x=box)["z"]
    return bool(np.isfinite(bounds.low).all() and np.isfinite(bounds.high).all())
