"""The mechanical structure of a system: H = pᵀM⁻¹(q) p/2 + V(q)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import sympy as sp

from ..._expressions.opaque import opaque
from ..robot.robot import Robot
from .sampling import indefinite_at


class Mechanism:
    """q' = M⁻¹p and p' = −∇_q H − D q' + force + B u.

    Attributes
    ----------
    coordinates, momenta : tuple of Symbol
    M, M_inverse : ImmutableMatrix
        One was given, and the other is worked out on first use, which is slow for a large matrix.
    V : Expr
    D, B : ImmutableMatrix
    velocities : tuple of Symbol
        ``<coordinate>_dot``. A system that was entered by F, g and H has none.
    force : ImmutableMatrix
        A column, in the states and the velocities.
    given : {"M", "M_inverse"}
    robot : Robot or None
        The links, if they come from a URDF. Then M, V and the kinetic energy are opaque.
    """

    robot: Robot | None = None

    def __init__(
        self,
        states: tuple[sp.Symbol, ...],
        V: sp.Expr,
        D: sp.ImmutableMatrix,
        B: sp.ImmutableMatrix,
        *,
        M: sp.ImmutableMatrix | None = None,
        M_inverse: sp.ImmutableMatrix | None = None,
        velocities: tuple[sp.Symbol, ...] = (),
        force: sp.MatrixBase | None = None,
    ) -> None:
        self.coordinates, self.momenta = states[: D.rows], states[D.rows :]
        self.V, self.D, self.B = V, D, B
        self.velocities = velocities
        self.force = sp.ImmutableMatrix(sp.zeros(D.rows, 1) if force is None else force)
        self.given = "M" if M_inverse is None else "M_inverse"
        if M is not None or M_inverse is not None:
            vars(self)[self.given] = M_inverse if M is None else M

    @cached_property
    def M(self) -> sp.ImmutableMatrix:
        """The inertia matrix."""
        return inverse(self.M_inverse)

    @cached_property
    def M_inverse(self) -> sp.ImmutableMatrix:
        """The inverse of the inertia matrix."""
        return inverse(self.M)

    @cached_property
    def T(self) -> sp.Expr:
        """The kinetic energy, as a function of (q, p)."""
        return half_form(self.M_inverse, self.momenta)

    def velocity_formulas(self) -> dict[sp.Symbol, sp.Expr]:
        """Return each velocity in the states."""
        return dict(zip(self.velocities, self.M_inverse * sp.Matrix(self.momenta), strict=False))

    def structure(self) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
        """Return F and g."""
        zero, one = sp.zeros(self.D.rows), sp.eye(self.D.rows)
        F = zero.row_join(one).col_join((-one).row_join(-self.D))
        return F.as_immutable(), sp.zeros(*self.B.shape).col_join(self.B).as_immutable()

    def __repr__(self) -> str:
        return f"Mechanism(coordinates={self.coordinates}, momenta={self.momenta})"


def inverse(A: sp.MatrixBase) -> sp.ImmutableMatrix:
    """Invert a symmetric matrix by cofactors, block by block, leaving its entries unexpanded."""
    result = sp.zeros(A.rows)
    for block in A.connected_components():
        minors: dict[tuple[tuple[int, ...], ...], sp.Expr] = {}
        every = tuple(sorted(block))
        determinant = _minor(A, every, every, minors)
        for i, row in enumerate(every):
            for j, column in enumerate(every[: i + 1]):
                minor = _minor(A, every[:i] + every[i + 1 :], every[:j] + every[j + 1 :], minors)
                result[row, column] = result[column, row] = (-1) ** (i + j) * minor / determinant
    return result.as_immutable()


def _minor(
    A: sp.MatrixBase,
    rows: tuple[int, ...],
    columns: tuple[int, ...],
    known: dict[tuple[tuple[int, ...], ...], sp.Expr],
) -> sp.Expr:
    if not rows:
        return sp.S.One
    if (rows, columns) not in known:
        known[rows, columns] = sp.Add(
            *(
                (-1) ** j
                * A[rows[0], c]
                * _minor(A, rows[1:], columns[:j] + columns[j + 1 :], known)
                for j, c in enumerate(columns)
                if A[rows[0], c] != 0
            )
        )
    return known[rows, columns]


def half_form(A: sp.MatrixBase, v: tuple[sp.Symbol, ...]) -> sp.Expr:
    """Return vᵀA v/2 for a symmetric A."""
    entries = A.todok().items()
    return sp.Add(*(a * v[i] * v[j] / (2 if i == j else 1) for (i, j), a in entries if i <= j))


def recognise(
    states: tuple[sp.Symbol, ...],
    F: sp.ImmutableMatrix,
    g: sp.ImmutableMatrix,
    H: sp.Expr,
    values: Mapping[sp.Symbol, sp.Expr],
    domain: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]],
) -> Mechanism | None:
    """Return the mechanism of a system that was entered by F, g and H, if it has that form."""
    n, odd = divmod(len(states), 2)
    p = states[n:]
    if odd or any(g[:n, :].values()) or any(F[:n, :n].values()):
        return None
    if F[:n, n:] != sp.eye(n) or F[n:, :n] != -sp.eye(n):
        return None
    parts = by_degree(H, p)
    if parts is None or any(len(key) == 1 and c != 0 for key, c in parts.items()):
        return None
    W = sp.zeros(n)
    for key, coefficient in parts.items():
        if len(key) == 2:
            W[key] = W[key[::-1]] = coefficient * (2 if key[0] == key[1] else 1)
    if indefinite_at(W, values, domain) is not None:
        return None
    V = parts.get((), sp.S.Zero)
    return Mechanism(states, V, -F[n:, n:], g[n:, :], M_inverse=W.as_immutable())


def by_degree(e: sp.Expr, p: tuple[sp.Symbol, ...]) -> dict[tuple[int, ...], sp.Expr] | None:
    """Split a quadratic in p into coefficients, keyed by the indices of each monomial."""
    if e in p:
        return {(p.index(e),): sp.S.One}
    if e.free_symbols.isdisjoint(p):
        return {(): e}
    is_square = e.is_Pow and e.exp == 2
    if not (e.is_Add or e.is_Mul or is_square):
        return None
    result: dict[tuple[int, ...], sp.Expr] = {} if e.is_Add else {(): sp.S.One}
    for arg in (e.base, e.base) if is_square else e.args:
        part = by_degree(arg, p)
        if part is None:
            return None
        if e.is_Add:
            terms = list(part.items())
        else:
            terms = [
                (tuple(sorted(i + j)), a * b) for i, a in result.items() for j, b in part.items()
            ]
            result = {}
        for key, coefficient in terms:
            if len(key) > 2:
                return None
            result[key] = result.get(key, sp.S.Zero) + coefficient
    return result


class RobotMechanism(Mechanism):
    """A mechanism whose M, M⁻¹, T and V have no formulas: `lower_plant` computes them."""

    def __init__(
        self,
        states: tuple[sp.Symbol, ...],
        robot: Robot,
        D: sp.MatrixBase,
        B: sp.MatrixBase,
        velocities: tuple[sp.Symbol, ...] = (),
        force: sp.MatrixBase | None = None,
    ) -> None:
        V = opaque("V", states[: len(robot.joints)])
        super().__init__(
            states, V, D.as_immutable(), B.as_immutable(), velocities=velocities, force=force
        )
        self.robot = robot

    def velocity_formulas(self) -> dict[sp.Symbol, sp.Expr]:
        n = len(self.coordinates)
        return {v: self.T.fdiff(n + i + 1) for i, v in enumerate(self.velocities)}

    @cached_property
    def M(self) -> sp.ImmutableMatrix:
        return _symmetric("M", self.coordinates)

    @cached_property
    def M_inverse(self) -> sp.ImmutableMatrix:
        return _symmetric("Minv", self.coordinates)

    @cached_property
    def T(self) -> sp.Expr:
        return opaque("T", self.coordinates + self.momenta)


def _symmetric(name: str, q: tuple[sp.Symbol, ...]) -> sp.ImmutableMatrix:
    n = len(q)
    return sp.ImmutableMatrix(
        n, n, lambda i, j: opaque(f"{name}_{min(i, j) + 1}_{max(i, j) + 1}", q)
    )
