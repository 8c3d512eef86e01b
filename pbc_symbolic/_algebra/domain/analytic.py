"""The premise of the identity theorem: a function is analytic on a connected set."""

from __future__ import annotations

import sympy as sp

from .calculus import KINKS, restrictions
from .space import Space

# fmt: off
_MANY_VALUED = (
    sp.log, sp.asin, sp.acos, sp.atan, sp.acot, sp.asec, sp.acsc, sp.asinh, sp.acosh, sp.atanh,
    sp.acoth,
)
# fmt: on


def is_analytic(space: Space, e: sp.Basic) -> bool:
    """Tell whether e is analytic, poles aside, on one connected set that holds its real values."""
    e = space.at_values(e)
    if any(map(space.varies, e.atoms(*KINKS))):
        return False
    roots = (p for p in e.atoms(sp.Pow) if not p.exp.is_Integer and space.varies(p.base))
    radicands, divisors = restrictions(sp.Tuple(*roots, *e.atoms(*_MANY_VALUED)))
    # Linear radicands are positive on a convex set, and a linear divisor may bound it.
    edges = {r for r in radicands if is_linear(space, r)}
    edges |= {d for d in divisors if space.box.sign(d) and is_linear(space, d)}
    return all(
        f in edges or not space.varies(f) or space.box.never_zero(f) for f in radicands + divisors
    )


def is_linear(space: Space, e: sp.Expr) -> bool:
    """Tell whether an expression is a constant plus multiples of the states."""
    return bool(e.is_polynomial(*space.states)) and not space.varies(space.gradient(e))
