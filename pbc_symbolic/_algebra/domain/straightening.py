"""Linear coordinates in which the arguments of functions and powers are single states.

A term such as (x1 - x2 + 2 x3)³ is long once it is multiplied out, and is y³ in such coordinates.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import sympy as sp

from .space import Space

_MOST_STATES = 12


@dataclass(frozen=True)
class Straightening:
    """The change y = B x. The new states keep the old symbols, and range over all the reals."""

    space: Space
    B: sp.ImmutableMatrix

    def forward(self, M: sp.MatrixBase) -> sp.ImmutableMatrix:
        """Write the entries of a matrix in the new states."""
        return self._substituted(M, self.B.inv())

    def back(self, M: sp.MatrixBase) -> sp.ImmutableMatrix:
        """Write the entries of a matrix in the old states."""
        return self._substituted(M, self.B)

    def _substituted(self, M: sp.MatrixBase, change: sp.MatrixBase) -> sp.ImmutableMatrix:
        states = self.space.states
        values = dict(zip(states, change * sp.Matrix(states), strict=True))
        sums = {e: sp.expand(e.xreplace(values)) for e in M.atoms(sp.Add) if _slopes(self.space, e)}
        return sp.ImmutableMatrix(M).xreplace(values | sums)


def straightening(space: Space, M: sp.MatrixBase) -> Straightening | None:
    """Return coordinates that suit a matrix, or None if the present ones do."""
    if len(space.states) > _MOST_STATES:
        return None
    inside = (part.args[0] for part in sp.ordered(M.atoms(sp.Function, sp.Pow)))
    factors = (f for part in sp.ordered(M.atoms(sp.Mul)) for f in part.args if f.is_Add)
    forms = Counter(row for e in (*inside, *factors) if (row := _slopes(space, e)))
    if not forms:
        return None
    n, rows = len(space.states), list[list[sp.Expr]]()
    for row in (*(form for form, _ in forms.most_common()), *sp.eye(n).tolist()):
        if len(rows) < n and sp.Matrix([*rows, list(row)]).rank() > len(rows):
            rows.append(list(row))
    B = sp.ImmutableMatrix(rows)
    if len(B.values()) == n:
        return None
    return Straightening(Space(space.states, None, space.parameters), B)


def _slopes(space: Space, e: sp.Basic) -> tuple[sp.Expr, ...] | None:
    """Return the gradient of a linear function with rational slopes, its first entry made 1."""
    if not isinstance(e, sp.Expr) or not space.varies(e):
        return None
    terms = {f: c for f, c in e.as_coefficients_dict().items() if space.varies(f)}
    if not all(f in space.domain and c.is_Rational for f, c in terms.items()):
        return None
    first = next(terms[x] for x in space.states if x in terms)
    return tuple(terms.get(x, sp.S.Zero) / first for x in space.states)
