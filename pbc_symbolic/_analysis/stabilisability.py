"""Is the linearisation stabilisable, at one equilibrium or at all of them?

Theorem (Kalman; Popov, Belevitch and Hautus). Let the rows of W span all that annihilates
[B, AB, A²B, ...]. Then W A = U W, the eigenvalues of U are the modes that no input moves, and
(A, B) is stabilisable exactly if each has a negative real part. By Routh's criterion that is so
exactly if the first column of the Routh array of U is positive.

Premises. A and B are exact (`linearisation`). A rank comes from balls, or from exact elimination
whose pivots are proved to have no zero. Floating point only names the mode of a refutation.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp
from flint import arb_mat

from .._algebra.domain.balls import evident_rank, precision
from .._algebra.domain.space import Space
from .._algebra.linear import Elimination, Row
from .._algebra.normal_form.field import Field
from .._algebra.normal_form.ring import Element
from .._algebra.normal_form.tidy import length, tidy
from .._algebra.signs.sign import has_no_zero
from .._budget import attempt, time_left
from .._expressions.opaque import Opaque
from .._expressions.printer import to_text
from .._model.system import System
from .._verdict import OUT_OF_TIME, Verdict
from .equilibria import Branch, Equilibria
from .linearisation import States, continuous_at, held_equilibrium, jacobian_at, strict_sign
from .minima.constants import zero_if_vanishing
from .structure import product

_SAMPLES = 4  # of a set of equilibria, at which a refutation is sought
_LONGEST = 40  # symbols of a condition that is written out in a verdict
_NEGLIGIBLE = 1e-9  # relative size of what is rounding in the description of a mode
_CONTROLLABLE = "it is controllable"
_NOT_SMOOTH = Verdict("undecided", "the plant is not proved to be differentiable there")
_NO_FORMULA = Verdict("undecided", "a robot's energy has no formula to linearise exactly")


def stabilisable_at(space: Space, system: System, point: Sequence[sp.Expr]) -> Verdict:
    """Decide it at one equilibrium, which may be rounded, under the least input that holds it."""
    f, g = _field(space, system)
    if f.has(Opaque):
        return _NO_FORMULA
    given = dict(zip(system.states, map(space.at_values, point), strict=True))
    if (held := held_equilibrium(space, f, g, given)) is None:
        return Verdict("undecided", "no input is proved to hold the plant at rest there")
    states, u = held
    verdict = _linearised(space, system, states, u)
    if verdict.verdict == "refuted":
        return replace(verdict, witness=space.point(states).witness())
    return verdict


def stabilisable_along(space: Space, system: System, equilibria: Equilibria) -> Verdict:
    """Decide it at every assignable equilibrium."""
    verdicts = []
    for branch in equilibria.branches:
        verdict = attempt(time_left() / 2, partial(_on_branch, space, system, branch), OUT_OF_TIME)
        for point in () if verdict else _points(space, branch):
            if (there := stabilisable_at(space, system, point)).verdict == "refuted":
                return there
        if not verdict:  # the branch may be empty, so only one of its points refutes
            advice = "give a target or an equilibrium to have it decided there"
            verdict = Verdict("undecided", f"{verdict.method}; {advice}")
        verdicts.append(verdict)
    if not verdicts:
        return Verdict("undecided", "there is no equilibrium to linearise at")
    return min(verdicts, key=lambda verdict: (bool(verdict), verdict.method == _CONTROLLABLE))


def _field(space: Space, system: System) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix]:
    f = product(system.F, space.gradient(system.H)) + system.source
    return space.at_values(f), space.at_values(system.g)


def _on_branch(space: Space, system: System, branch: Branch) -> Verdict:
    states = {x: space.at_values(value) for x, value in branch.states.items()}
    if branch.holding_input.has(*states):  # it has no value on the branch
        return Verdict("undecided", "g loses rank at some of them")
    return _linearised(space, system, states, space.at_values(branch.holding_input))


def _points(space: Space, branch: Branch) -> Iterator[list[sp.Expr]]:
    """Yield states of the domain that may lie on a branch, the plainest first."""
    origin = dict.fromkeys(space.states, sp.S.Zero)
    for free in (origin, *(point.states for point in space.samples(_SAMPLES))):
        point = {x: space.at_values(branch.states.get(x, x)).xreplace(free) for x in space.states}
        if all(space.point({})(e).is_finite() for e in point.values()) and space.contains(point):
            yield list(point.values())


def _linearised(space: Space, system: System, states: States, u: sp.MatrixBase) -> Verdict:
    f, g = _field(space, system)
    inputs = [sp.Dummy(real=True) for _ in system.inputs]
    at = {**states, **dict(zip(inputs, u, strict=True))}
    A = jacobian_at(space, system, f + product(g, sp.Matrix(inputs)), at)
    # Only if g is continuous is the field differentiable in the states and the inputs together.
    if A is None or (B := continuous_at(space, g, states)) is None:
        return _NOT_SMOOTH
    if not space.varies(sp.Tuple(A, B)) and _evidently_controllable(space, A, B):
        return Verdict("proved", _CONTROLLABLE)
    return _by_elimination(space, A, B)


def _evidently_controllable(space: Space, A: sp.MatrixBase, B: sp.MatrixBase) -> bool:
    point = space.point({})
    with precision():
        step, block = (arb_mat(M.rows, M.cols, list(map(point, M))) for M in (A.T, B.T))
        rows = []
        for _ in range(A.rows):
            rows += [dict(enumerate(row)) for row in block.tolist()]
            block *= step
    return evident_rank(rows) == A.rows


def _by_elimination(space: Space, A: sp.MatrixBase, B: sp.MatrixBase) -> Verdict:
    elimination = Elimination(space, A, B)
    field, rows, columns = elimination.field, elimination.rows(A), elimination.rows(A.T)
    reached: dict[int, Row] = {}
    newest = elimination.rows(B.T)
    while len(wider := elimination.reduce(newest, reached)) > len(reached):
        reached, newest = wider, [_combined(field, v, columns) for v in newest]
    if elimination.doubts:
        return Verdict("undecided", "the rank of the controllability matrix is not proved")
    for pivot in (pivot.expr() for pivot in elimination.pivots if field.varies(pivot)):
        if not has_no_zero(space, pivot):
            where = sp.fraction(tidy(space, pivot))[0]
            place = f"where {to_text(where)} = 0" if length(where) < _LONGEST else "somewhere"
            return Verdict("undecided", f"an input may lose its hold on a mode {place}")
    if len(reached) == A.rows:
        return Verdict("proved", _CONTROLLABLE)

    # Each row of W is 1 in its own free column and 0 in the others, so those columns of W A are U.
    W = elimination.kernel(reached, range(A.rows))
    moved = [_combined(field, w, rows) for w in W.values()]
    U = [{k: row[j] for k, j in enumerate(W) if j in row} for row in moved]
    for entry in _routh_column(field, _characteristic(field, U)):
        if (sign := strict_sign(space, entry.expr())) is None:
            return Verdict("undecided", "a mode that no input moves is not proved to decay")
        if sign <= 0:
            matrices = elimination.matrix(U, len(W)), elimination.matrix([*W.values()], A.rows)
            return _refutation(space, *matrices)
    return Verdict("proved", f"the {len(W)} mode(s) that no input moves decay, by Routh's test")


def _combined(field: Field, weights: Row, rows: Sequence[Row]) -> Row:
    """Return a row vector times a matrix."""
    total: Row = {}
    for i, weight in weights.items():
        for j, e in rows[i].items():
            total[j] = total.get(j, field.zero) + weight * e
    return {j: e for j, e in total.items() if e and (field.varies(e) or zero_if_vanishing(e))}


def _characteristic(field: Field, U: Sequence[Row]) -> list[Element]:
    """Return the coefficients of det(s I − U), from the highest power, by Faddeev and LeVerrier."""
    coefficients, power = [field.one], list[Row]({} for _ in U)
    for k in range(1, len(U) + 1):
        shifted = [r | {i: r.get(i, field.zero) + coefficients[-1]} for i, r in enumerate(power)]
        power = [_combined(field, row, U) for row in shifted]
        trace = field.total(row.get(i, field.zero) for i, row in enumerate(power))
        coefficients.append(-trace / field.number(k))
    return coefficients


def _routh_column(field: Field, coefficients: Sequence[Element]) -> Iterator[Element]:
    """Yield the first column of the Routh array. Stop at an entry that is not positive."""
    above, row = list(coefficients[::2]), list(coefficients[1::2])
    while row:
        yield row[0]
        ratio = above[0] / row[0]
        pairs = zip(above[1:], (*row[1:], field.zero), strict=False)
        above, row = row, [a - ratio * b for a, b in pairs]


def _refutation(space: Space, U: sp.MatrixBase, W: sp.MatrixBase) -> Verdict:
    """Name the least stable of the modes that no input moves, and the states that it shows in."""
    if space.varies(sp.Tuple(U, W)):
        return Verdict("undecided", "a mode that no input moves does not seem to decay")
    point = space.point({})
    block, rows = (np.array([[float(point(e)) for e in r] for r in M.tolist()]) for M in (U, W))
    modes, left = np.linalg.eig(block.T)
    worst = int(np.argmax(modes.real))
    weights, floor = np.abs(left[:, worst] @ rows), _NEGLIGIBLE * np.abs(block).max()
    rate, frequency = (x if abs(x) > floor else 0.0 for x in (modes[worst].real, modes[worst].imag))
    names = [
        x.name for x, w in zip(space.states, weights, strict=True) if w > _NEGLIGIBLE * max(weights)
    ]
    mode = f"{rate:.6g} ± {abs(frequency):.6g}i" if frequency else f"{rate:.6g}"
    method = f"no input moves the mode s = {mode}, of {', '.join(names)}, and it does not decay"
    return Verdict("refuted", method, None, float(rate))
