"""Is every target exactly a stationary point of H_d?

Training gives Φ the slope c at the target that makes |∇H_0 + ∇zᵀc| least. So the target is
stationary if ∇H_0 lies in the span of the gradients of z there. That is proved as an identity in
the set points and the tuned parameters. It holds wherever c is defined, and where c is not, H_d has
no value and no region is certified.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.linear import solve_linear
from .._algebra.zero import zero_test
from .._expressions.opaque import Opaque
from .._model.system import System
from .._verdict import Verdict
from .family import Family
from .span import rounding
from .target import shapes_whole_potential
from .tuning import tuning_space

#: A smaller slope is proved not to be zero, but no one could confirm that in floating point.
_NEGLIGIBLE = 1e-12


def stationarity(family: Family, target: Mapping[str, tuple[Any, Any]]) -> Verdict:
    """Decide whether each member of a family is stationary at each target of a range."""
    system = family.system
    if shapes_whole_potential(system, family.H_0, family.z, target):
        return Verdict("proved", "the whole potential is shaped, and the target is at rest")
    ranges = {x: target[x.name] for x in system.states}
    fixed = {x: low for x, (low, high) in ranges.items() if low == high}
    whole = Space.of(system)
    space = whole.within({x: ends for x, ends in ranges.items() if x not in fixed})
    gains = [symbol for symbol in system.parameters if symbol.name in family.tune]
    space, followers = tuning_space(system, space, gains)

    def at_target(function: sp.Expr) -> sp.Matrix:
        return _written_out(system, whole.gradient(function).xreplace(fixed)).xreplace(followers)

    slope = at_target(system.H if family.H_0 is None else family.H_0)
    if family.z:
        G = sp.Matrix.hstack(*map(at_target, family.z))
        inverse = solve_linear(space, G.T * G, sp.eye(G.cols))
        if inverse is None:
            return Verdict("undecided", "the gradients of the shapeable functions are dependent")
        slope = (sp.eye(G.rows) - G * inverse * G.T).applyfunc(sp.together) * slope
    verdict = zero_test(space, slope)
    if verdict.verdict != "refuted":
        return verdict
    if any(map(rounding, fixed.values())):
        reason = "the target is assignable only up to its decimals; write it as an expression"
        return Verdict("undecided", reason)
    witness = {x.name: float(value) for x, value in fixed.items()}
    witness = {**(verdict.witness or {}), **witness}
    if gains or not abs(verdict.residual or 0) > _NEGLIGIBLE:
        reason = "a slope that no Φ removes is not zero at every target, though it may be small"
        return Verdict("undecided", reason)
    return Verdict("refuted", "no Φ removes the slope there", witness, verdict.residual)


def _written_out(system: System, slope: sp.Matrix) -> sp.Matrix:
    """Give the torques of gravity on a robot a formula, which at one pose is short."""
    robot = system.mechanism and system.mechanism.robot
    formulas = {}
    for e in slope.atoms(Opaque):
        if robot and e.quantity == "V" and len(e.by) == 1:
            formulas[e] = sp.S(robot.pose(e.args).potential_slopes(robot.gravity)[e.by[0]])
    return slope.xreplace(formulas)
