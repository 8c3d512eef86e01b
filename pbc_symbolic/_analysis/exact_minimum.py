"""A design's minimum, of which its equilibrium may be a rounding."""

from __future__ import annotations

import sympy as sp

from .._algebra.domain.space import Space
from .._expressions.opaque import Opaque
from .._model.design import Design
from .._model.system import System
from .minima.minimum import locate_minimum
from .minima.rounding import tolerance


def exact_minimum(system: System, design: Design) -> list[sp.Expr] | None:
    """Return the minimum itself of a bound design whose minimum is proved, or None."""
    values = [entry.xreplace(system.values) for entry in design.equilibrium]
    if not any(map(tolerance, values)):
        return values
    space, H_d = Space.of(system), sp.S(design.H_d)
    if H_d.has(Opaque) and (mechanism := system.mechanism):
        # A robot's kinetic energy has no formula, and any other has its minimum at rest too.
        H_d = sp.expand_mul(H_d.xreplace({mechanism.T: sum(p**2 for p in mechanism.momenta)}))
    if H_d.has(Opaque):
        return None
    given = dict(zip(system.states, values, strict=True))
    verdict, point = locate_minimum(space, space.at_values(H_d), given)
    return [point[x] for x in system.states] if verdict else None
