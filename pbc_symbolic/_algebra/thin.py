"""Proofs that a function is zero only on a thin set: one that holds no open set.

Identity theorem: a function that is analytic on a connected set, poles aside, and is not zero at
one point, is zero only on a thin set. A value at one point says nothing without that premise:
``x + sqrt(x**2)`` and ``x - asin(sin(x))`` are each zero on an interval.
"""

from __future__ import annotations

import sympy as sp

from .domain.analytic import is_analytic
from .domain.balls import is_nonzero
from .domain.space import Space
from .normal_form.field import Field

_MOST_TERMS = 150  # of a resultant's operand, since a call to FLINT cannot be interrupted
_MOST_ORDER = 4  # of a root, for the same reason


def has_thin_zeros(space: Space, e: sp.Expr, depth: int = 2) -> bool:
    """Tell whether e is proved to be zero on no open set, for the given values."""
    e = space.at_values(e)
    if space.box.never_zero(e):
        return True
    if not any(is_nonzero(point(e)) for point in space.samples(12)):
        return False
    if is_analytic(space, e):
        return True
    if e.is_Mul or e.is_Pow or isinstance(e, sp.Abs):
        return all(has_thin_zeros(space, f, depth) for f in (e.args if e.is_Mul else e.args[:1]))
    if not depth:
        return False
    # Each of these is zero on any open set on which e is.
    others = [_norm(space, e), *(space.diff(e, x) for x in space.states if e.has(x))]
    return any(f != e and has_thin_zeros(space, f, depth - 1) for f in others)


def _norm(space: Space, e: sp.Expr) -> sp.Expr:
    """Return the product of e's numerator over every choice of its roots, which has no roots."""
    try:
        field = Field(space, [e])
    except ZeroDivisionError:
        return sp.S.Zero
    polynomial = field(e).numerator
    for k, generator in reversed(list(enumerate(field.generators))):
        if generator.order and generator.expr.is_Pow and k in field.used(polynomial):
            assert generator.power is not None
            if len(polynomial) > _MOST_TERMS or generator.order > _MOST_ORDER:
                return sp.S.Zero
            relation = field.variable(k) ** generator.order - generator.power.numerator
            polynomial = field.reduce(polynomial.resultant(relation, field.slot(k)))
    return field.expand(polynomial)
