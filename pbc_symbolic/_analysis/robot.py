"""Designs for a robot, whose energies have a program but no formula."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from .._algebra.domain.space import Space
from .._expressions.opaque import Opaque
from .._model.plant_program import lower_plant
from .._model.system import System
from .._program.backends.interval_backend import Interval, enclose
from .._program.program import Program
from .._verdict import Verdict
from .continuity import may_jump
from .minima.minimum import Minimum, strict_minimum
from .minima.rounding import tolerance


def nonzero_somewhere(space: Space, system: System, residuals: sp.MatrixBase) -> Verdict:
    """Refute that residuals are zero, by intervals around sample points."""
    points = [point.witness() for point in space.samples(8)]
    return _refutation(
        system, residuals, points, "the residual is not zero, by interval arithmetic"
    )


def robot_minimum(space: Space, system: System, H_d: sp.Expr, point: Sequence[sp.Expr]) -> Minimum:
    """Decide a minimum of c T + V_d(q), where the robot's own potential has been cancelled."""
    mechanism = system.mechanism
    assert mechanism is not None and mechanism.robot is not None
    scale, V_d = sp.expand_mul(H_d).coeff(mechanism.T), H_d.xreplace({mechanism.T: sp.S.Zero})
    separate = sp.expand_mul(H_d - scale * mechanism.T - V_d) == 0
    V_d = sp.expand_mul(V_d) if V_d.has(Opaque) else V_d
    if separate and not space.varies(scale) and not V_d.has(Opaque, *mechanism.momenta):
        if not (definite := mechanism.robot.definite):
            return Minimum(Verdict("undecided", f"the inertia may be singular: {definite.method}"))
        # Any positive definite kinetic energy has its minimum where this one has.
        found = strict_minimum(
            space, scale * sp.Add(*(p**2 for p in mechanism.momenta)) + V_d, point
        )
        return replace(found, verdict=replace(found.verdict, residual=None))
    here = space.point(dict(zip(space.states, point, strict=True))).witness()
    if may_jump(space, H_d):
        return Minimum(Verdict("undecided", "H_d may jump, and a robot's energy has no formula"))
    # A rounded equilibrium is refuted only with every point that rounds to it.
    radii = [float(tolerance(space.at_values(value))) for value in point]
    slopes = space.gradient(H_d)
    return Minimum(_refutation(system, slopes, [here], "the gradient is not zero", radii))


def _refutation(
    system: System,
    expressions: sp.MatrixBase,
    points: list[dict[str, float]],
    method: str,
    radii: Sequence[float] | float = 0.0,
) -> Verdict:
    unknown = Verdict(
        "undecided", "a robot's own energy has no formula; cancel it, as in H - V + ..."
    )
    if any(len(f.by) > 1 for f in expressions.atoms(Opaque)):
        return unknown
    plant = lower_plant(system)
    program = Program({"x": plant.x}, {"values": [plant.scope(e) for e in expressions]})
    x = np.array([list(point.values()) for point in points])
    reach = np.asarray(radii) + 2 * np.spacing(abs(x))
    values = enclose(program, x=Interval(x - reach, x + reach))["values"]
    size = np.nan_to_num(np.maximum(values.low, -values.high))
    i, j = np.unravel_index(size.argmax(), size.shape)
    return (
        Verdict("refuted", method, points[i], float(values.middle[i, j]))
        if size[i, j] > 0
        else unknown
    )
