"""Antiderivatives of what matching PDEs contain, where sympy alone is slow or gives cases."""

from __future__ import annotations

import sympy as sp
from sympy.simplify.fu import TR8

from ..._algebra.domain.space import Space
from ..._algebra.normal_form.tidy import tidy
from ..._analysis.shapeable.quadrature import Unsolved, integrate


def antiderivative(space: Space, e: sp.Expr, s: sp.Symbol) -> sp.Expr | None:
    """Return ∫ e ds in closed form, or None. Constants are taken to be generic."""
    x = space.signed(s)
    groups: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(_spread(space.signed(e), space.signed(s))):
        constant, varying = term.as_independent(x, as_Add=False)
        groups[varying] = groups.get(varying, sp.S.Zero) + constant
    total = sp.S.Zero
    for varying, constant in groups.items():
        try:
            integral = _wave(varying, x) or _by_sine(varying, x)
            integral = integral or space.signed(integrate(space, space.plain(varying), s))
        except Unsolved:
            return None
        factor, shape = integral.as_independent(x, as_Add=False)
        total += tidy(space, space.plain(constant * factor)) * space.plain(shape)
    return total


def _spread(e: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """Return a sum of simple terms: numerators multiplied out, products of waves as sums."""
    if e.is_Add:
        return sp.Add(*(_spread(term, x) for term in e.args))
    constant, varying = e.as_independent(x, as_Add=False)
    above, below = sp.fraction(varying)
    if (
        below == 1
        and above.is_Pow
        and above.base.is_polynomial(x)
        and sp.degree(above.base, x) == 1
    ):
        return e  # a power of x − x* reads best as it is
    waves = {f: sp.Dummy() for f in above.atoms(sp.Function)}
    above = sp.expand(above.xreplace(waves), power_base=False).xreplace(
        {d: f for f, d in waves.items()}
    )
    if below == 1 and above.has(sp.sin, sp.cos):
        above = sp.expand_mul(TR8(above), deep=False)
    return sp.Add(*(constant * term / below for term in sp.Add.make_args(above)))


def _wave(e: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    if isinstance(e, sp.sin | sp.cos):
        inner = e.args[0]
    elif e.is_Pow and e.exp.is_positive:
        inner = e.base
    else:
        return None
    slope = sp.expand(inner.diff(x))
    if slope == 0 or slope.has(x):
        return None
    if e.is_Pow:
        return inner ** (e.exp + 1) / ((e.exp + 1) * slope)
    return (-sp.cos(inner) if isinstance(e, sp.sin) else sp.sin(inner)) / slope


def _by_sine(e: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    """Integrate cos x/(a + b sin²x), which inertia matrices give and sympy takes seconds over."""
    t = sp.Dummy()
    below = (sp.cos(x) / e).subs(sp.cos(x) ** 2, 1 - t**2).subs(sp.sin(x), t)
    if below.has(x) or not below.is_polynomial(t) or sp.degree(below, t) != 2:
        return None
    b, odd, a = sp.Poly(below, t).all_coeffs()
    if odd != 0 or not (ratio := sp.factor(b / a)).is_positive:
        return None
    return sp.atan(sp.sqrt(ratio) * sp.sin(x)) / (sp.factor(a) * sp.sqrt(ratio))
