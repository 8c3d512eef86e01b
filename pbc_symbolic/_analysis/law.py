"""The control law of a design, in a form that shows where its terms come from."""

from __future__ import annotations

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.normal_form.poles import is_defined_with
from .._algebra.normal_form.tidy import length, tidy
from .structure import product


def compact_law(
    space: Space, law: sp.MatrixBase, gain: sp.MatrixBase, H_d: sp.Expr
) -> sp.ImmutableMatrix:
    """Shorten ``law``, which depends on the desired energy through ``gain`` ∇H_d.

    Multiplying everything out scatters a term such as k (z − z*)² of H_d over many others. So
    each such term is also tried whole, as a multiple of its derivative by z.
    """
    rest, shaped = sp.Matrix(law), sp.zeros(law.rows, 1)
    for term in sp.Add.make_args(H_d):
        z, outer = _inner_function(space, term)
        if z is not term:
            rest -= product(gain, space.gradient(term))
            shaped += tidy(space, product(gain, space.gradient(z))) * outer
    whole = tidy(space, law)
    if all(e == 0 for e in shaped):
        return whole
    split = shaped + tidy(space, rest)
    return sp.ImmutableMatrix(
        [
            a if length(a) <= length(b) or not is_defined_with(space, b, a) else b
            for a, b in zip(whole, split, strict=True)
        ]
    )


def _inner_function(space: Space, term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Write a term as Φ(z), and return z and Φ'(z)."""
    stand_in = sp.Dummy("z")
    for z in sorted(term.atoms(sp.Add) - {term}, key=lambda z: (length(z), sp.default_sort_key(z))):
        if space.varies(z) and not space.varies(outer := term.xreplace({z: stand_in})):
            return z, space.diff(outer, stand_in).xreplace({stand_in: z})
    return term, sp.S.One
