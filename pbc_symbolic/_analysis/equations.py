"""The matching equations, written out as partial differential equations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import length, tidy
from .forces import cancelled_source, has_source
from .structure import product

if TYPE_CHECKING:
    from .._model.system import System

_MOST_WRITTEN_OUT = 6  # states, for the unknown entries of F_d
_LONGEST_DRIFT = 120


def unknown_gradient(name: str, arguments: Sequence[sp.Symbol]) -> sp.ImmutableMatrix:
    """Return the gradient of an unspecified function."""
    function = sp.Function(name)(*arguments)
    return sp.ImmutableMatrix(len(arguments), 1, [sp.Derivative(function, x) for x in arguments])


def homogeneous(rows: sp.MatrixBase, name: str, states: Sequence[sp.Symbol]) -> tuple[sp.Eq, ...]:
    """Return ``rows`` ∇name = 0, leaving out rows of zeros."""
    sides = product(rows, unknown_gradient(name, states))
    sides = (_without_constant(e) for e in sides)
    sides = (-e if e.could_extract_minus_sign() else e for e in sides if e != 0)
    return tuple(sp.Eq(e, 0, evaluate=False) for e in dict.fromkeys(sides))


def ida_equations(
    space: Space,
    system: System,
    g_perp: sp.MatrixBase,
    F_d: sp.MatrixBase | None = None,
    H_d: sp.Expr | None = None,
) -> tuple[sp.Eq, ...]:
    """Return g⊥F_d∇H_d = g⊥(F∇H + source). Without F_d its entries are unknowns, Fd_i_j.

    Given H_d, the source leaves out the friction that stays in that design's loop.
    """
    n, states = len(space.states), space.states
    if F_d is not None:
        left = product(tidy(space, product(g_perp, F_d)), unknown_gradient("H_d", states))
    elif n <= _MOST_WRITTEN_OUT:
        unknown = sp.Matrix(n, n, lambda i, j: fresh(space, f"Fd_{i + 1}_{j + 1}"))
        left = product(product(g_perp, unknown), unknown_gradient("H_d", states))
    else:  # the entries of F_d∇H_d
        left = product(g_perp, sp.Matrix([fresh(space, f"fd_{i + 1}") for i in range(n)]))
    rows = tidy(space, product(g_perp, system.F))
    source = product(g_perp, system.source if H_d is None else cancelled_source(system, H_d))
    right = list(product(rows, unknown_gradient("H", states)) + source)
    if _has_formula(system):
        for i, drift in enumerate(product(rows, space.gradient(system.H)) + source):
            if (
                length(drift) < 10 * _LONGEST_DRIFT
                and length(drift := tidy(space, drift)) < _LONGEST_DRIFT
            ):
                right[i] = drift
    return tuple(sp.Eq(a, b, evaluate=False) for a, b in zip(left, right, strict=True))


def drift_name(system: System) -> str:
    """Return how x' without an input is written, as a factor."""
    if system.f is not None:
        return "f"
    return "(F∇H + source)" if has_source(system) else "F∇H"


def fresh(space: Space, name: str) -> sp.Symbol:
    """Return a symbol whose name the model does not use."""
    taken = {symbol.name for symbol in (*space.states, *space.values)}
    while name in taken:
        name += "_"
    return sp.Symbol(name)


def _without_constant(e: sp.Expr) -> sp.Expr:
    """Drop a reciprocal or a number in front of a lone derivative."""
    return sp.fraction(e)[0].as_coeff_Mul()[1] if e.is_Mul else e


def _has_formula(system: System) -> bool:
    """Tell whether H can be written out without inverting a large inertia matrix."""
    mechanism = system.mechanism
    if mechanism is None or mechanism.given == "M_inverse":
        return True
    return mechanism.robot is None and max(map(len, mechanism.M.connected_components())) <= 3
