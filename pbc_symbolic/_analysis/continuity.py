"""Is an energy that is given piece by piece continuous?"""

from __future__ import annotations

import sympy as sp

from .._algebra.domain.calculus import JUMPS, KINKS, branch_cuts, on_side, switching_functions
from .._algebra.domain.space import Space
from .._algebra.zero import is_zero


def may_jump(space: Space, H: sp.Expr) -> bool:
    """Tell whether H may be discontinuous. At a jump it could rise against its gradient."""
    H = space.at_values(H)
    if any(not space.box.never_zero(cut) for cut in branch_cuts(H)):
        return True
    switches = [s for part in sp.ordered(H.atoms(*JUMPS)) for s in switching_functions(part)]
    for switch in switches:
        if switch.has(*KINKS):
            inner = switching_functions(switch)[0]
            pieces = [on_side(H, inner, side) for side in (1, -1)]
            return H in pieces or switch.has(*JUMPS) or any(may_jump(space, p) for p in pieces)
    return not all(_joins(space, H, switch) for switch in dict.fromkeys(switches))


def _joins(space: Space, H: sp.Expr, switch: sp.Expr) -> bool:
    if space.box.never_zero(switch):
        return True
    for x in space.states:
        if not (slope := space.diff(switch, x)).has(x) and space.box.never_zero(slope):
            surface = {x: -switch.xreplace({x: sp.S.Zero}) / slope}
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
                pieces.append(piece.xreplace(surface))
            return all(is_zero(space, piece - pieces[1]) for piece in pieces[::2])
    return False
