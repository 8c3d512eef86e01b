"""Writes dry friction with ``sign``, so that it has a value at rest."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp


def with_signs(force: sp.Expr, velocities: Sequence[sp.Symbol]) -> sp.Expr:
    """Return a force that is the same wherever it is defined, with sign(a) in place of a/|a|.

    sympy's friction along a pathway reads x sign(x' |x|/x)/|x|, which is 0/0 at x = 0. The two
    directions in it cancel, and leave sign(x').
    """

    def split(sign: sp.Expr) -> sp.Expr:
        powers = [factor.as_base_exp() for factor in sp.Mul.make_args(sign.args[0])]
        has_size = any(isinstance(base, sp.Abs) for base, _ in powers)
        if not has_size or not any(power.is_negative for _, power in powers):
            return sign
        signed = (base for base, power in powers if not power.is_even)
        return sp.Mul(*(sp.sign(base) for base in signed if not isinstance(base, sp.Abs)))

    def merge(product: sp.Expr) -> sp.Expr:
        for size in product.atoms(sp.Abs):
            (inner,), powers = size.args, product.as_powers_dict()
            if {powers.get(size), powers.get(inner)} == {1, -1}:
                product = product / size ** powers[size] / inner ** powers[inner]
                sign = sp.sign(inner)
                twice = powers.get(sign) == 1 and not inner.has(*velocities)
                product = product / sign if twice else product * sign
        return product

    def is_direction(e: sp.Basic) -> bool:
        """Tell whether it is the sign of a first power of a velocity, times other factors."""
        factors = sp.Mul.make_args(e.args[0]) if isinstance(e, sp.sign) else ()
        return bool(factors) and not any(
            f.has(*velocities) and (f.is_Pow or isinstance(f, sp.Abs)) for f in factors
        )

    def is_size(e: sp.Basic) -> bool:
        """Tell whether it is 1/√(v²)."""
        return bool(e.is_Pow and e.exp == -sp.S.Half and e.base in [v**2 for v in velocities])

    force = force.replace(is_size, lambda e: 1 / sp.Abs(e.base.base))
    if not force.has(sp.Abs):
        return force
    force = force.replace(is_direction, split)
    return force.replace(lambda e: e.is_Mul and e.has(*velocities), merge)
