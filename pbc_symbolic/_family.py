"""The family of controllers that training searches."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from ._model.system import System


@dataclass(frozen=True)
class Family:
    """H_d = H_0 + Φ(z) matches F_d, and F_d dissipates, for every Φ and every value of ``tune``.

    ``F_d`` and ``H_0`` are None for energy balancing, where they are the plant's F and H. Each
    tuned parameter keeps the sign of its value.
    """

    system: System
    z: tuple[sp.Expr, ...]
    F_d: sp.ImmutableMatrix | None = None
    H_0: sp.Expr | None = None
    tune: tuple[str, ...] = ()
