"""Whether an energy may jump. At a jump it could rise against its gradient.

An expression does not jump if, at each point of the domain, it is continuous or tends to infinity.
In the second case it is undefined there, and a verdict leaves that pole out. There are three ways
to jump, and each is excluded: an angle crosses its branch cut, the formulas on the two sides of a
switch do not meet, or a pole is made finite (`finite_poles`).
"""

from __future__ import annotations

import sympy as sp

from .._algebra.domain.calculus import JUMPS, KINKS, branch_cuts, on_side, switching_functions
from .._algebra.domain.space import Space
from .._algebra.normal_form.field import Field
from .._algebra.signs.sign import has_no_zero
from .._algebra.zero import is_zero
from .finite_poles import may_jump_at_pole


def may_jump(space: Space, H: sp.Expr) -> bool:
    """Tell whether H is not proved to be free of jumps on the domain."""
    H = space.at_values(H)
    if any(not space.box.never_zero(cut) for cut in branch_cuts(H)):
        return True
    return may_jump_at_pole(space, H) or _may_jump_at_switch(space, H)


def _may_jump_at_switch(space: Space, H: sp.Expr) -> bool:
    switches = dict.fromkeys(s for part in sp.ordered(H.atoms(*JUMPS)) for s in _own_switches(part))
    if not all(_joins(space, H, switch) for switch in switches if not switch.has(*KINKS)):
        return True
    for switch in (switch for switch in switches if switch.has(*KINKS)):
        if switch.has(*JUMPS):
            return True
        inner = switching_functions(switch)[0]
        pieces = [on_side(H, inner, side) for side in (1, -1)]
        return H in pieces or any(_may_jump_at_switch(space, piece) for piece in pieces)
    return False


def _own_switches(part: sp.Expr) -> list[sp.Expr]:
    """Return the functions at whose zeros a function itself may jump, whatever its arguments do."""
    if isinstance(part, sp.Piecewise):
        relations = sp.Tuple(*(c for _, c in part.args)).atoms(sp.core.relational.Relational)
        return [r.lhs - r.rhs for r in sp.ordered(relations)]
    return [] if isinstance(part, sp.atan2) else [part.args[0]]


def _joins(space: Space, H: sp.Expr, switch: sp.Expr) -> bool:
    """Tell whether the formulas on both sides of a switch, and on it, agree where it is zero."""
    if has_no_zero(space, switch, cells=0):
        return True
    factors = [switch]
    if switch.is_polynomial(*space.states):
        factors = [f for f, _ in sp.factor_list(switch)[1] if not space.box.never_zero(f)]
    return all(_joins_at(space, H, factor, switch) for factor in factors)


def _joins_at(space: Space, H: sp.Expr, factor: sp.Expr, switch: sp.Expr) -> bool:
    # Other conditions may switch on the same surface, and must change sides with this one.
    alike = {
        other: sp.sign(ratio)
        for other in switching_functions(H)
        if (ratio := sp.cancel(other / switch)).is_number
    }
    pieces = []
    for side in (1, 0, -1):
        piece = H
        for other, sign in alike.items():
            piece = on_side(piece, other, int(side * sign))
        pieces.append(piece)
    # A further switch that is zero all over this surface would be evaluated on it, not beside it.
    further = switching_functions(sp.Tuple(*(part for p in pieces for part in p.atoms(*JUMPS))))
    if any(_vanishes_with(space, other, factor) for other in further):
        return False
    return all(_vanishes_with(space, piece - pieces[1], factor) for piece in pieces[::2])


def _vanishes_with(space: Space, e: sp.Expr, factor: sp.Expr) -> bool:
    """Tell whether e is proved to be zero wherever the factor is."""
    for x in space.states:
        if not (slope := space.diff(factor, x)).has(x) and space.box.never_zero(slope):
            try:
                return is_zero(space, e.xreplace({x: -factor.xreplace({x: sp.S.Zero}) / slope}))
            except (TypeError, ValueError):  # a condition has a pole there
                return False
    field = Field(space, [e, factor], shallow=True)
    divisor = field(factor).numerator
    above, below = field(e).numerator, field.expand(field(e).denominator)
    return bool((above % divisor).is_zero()) and space.box.never_zero(below)
