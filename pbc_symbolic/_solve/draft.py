"""A solution of the matching PDEs whose gains are still symbols."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.linear import solve_linear
from .._algebra.normal_form.tidy import tidy


class PDE(NamedTuple):
    """rows·∇unknown = right."""

    rows: sp.Matrix
    right: sp.Matrix
    unknown: str = "H_d"


@dataclass(frozen=True)
class Gain:
    """The order of magnitude of a free constant, and whether it may be negative."""

    size: float
    signed: bool = False


@dataclass(frozen=True)
class Draft:
    """F_d and H_0 + Φ(z) match for every value of the gains.

    Attributes
    ----------
    finished : bool
        H_0 already has its minimum, so that no Φ is added.
    complete : bool
        Every solution for this F_d is H_0 + Φ(z).
    damp : bool
        Damping may be injected into F_d.
    """

    F_d: sp.Matrix
    H_0: sp.Expr
    z: tuple[sp.Expr, ...]
    gains: dict[sp.Symbol, Gain] = field(default_factory=dict)
    finished: bool = False
    complete: bool = False
    damp: bool = True


class Miss(Exception):
    """A form gives no design. ``pde`` is what remains to be solved."""

    def __init__(self, reason: str, pde: PDE | None = None) -> None:
        super().__init__(reason)
        self.reason, self.pde = reason, pde


def completed(space: Space, rows: sp.Matrix, g_perp: sp.Matrix) -> sp.Matrix:
    """Return an F_d with g⊥F_d = rows that is skew except where the rows themselves dissipate.

    With g⊥G = I and S = rows g⊥ᵀ, its symmetric part is that of G S Gᵀ.
    """
    G = _right_inverse(space, g_perp)
    return G * rows - rows.T * G.T + G * tidy(space, g_perp * rows.T) * G.T


def _right_inverse(space: Space, g_perp: sp.Matrix) -> sp.Matrix:
    count, n = g_perp.shape
    if not count:
        return sp.zeros(n, 0)
    constant = [j for j in range(n) if any(g_perp[:, j]) and not space.varies(g_perp[:, j])]
    for columns in itertools.islice(itertools.combinations(constant, count), 50):
        inverse = solve_linear(space, g_perp[:, list(columns)], sp.eye(count))
        if inverse is not None:
            return sp.eye(n)[:, list(columns)] * inverse
    return tidy(space, g_perp.T * solve_linear(space, g_perp * g_perp.T, sp.eye(count)))
