"""Solve rows·∇W = right: the first integrals z of the rows, and one solution W."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import sympy as sp

from ..._algebra.domain.space import Space
from ..._algebra.linear import rank, solve_linear
from ..._algebra.normal_form.field import Field
from ..._algebra.normal_form.tidy import tidy
from ..._algebra.zero import is_zero
from ..._analysis.shapeable.integrals import FirstIntegrals, first_integrals
from ..._budget import attempt
from ..draft import PDE, Miss
from ..problem import Problem
from .antiderivative import antiderivative

_SECONDS = 10.0  # for one choice of coordinates
_MOST_UNKNOWNS = 250


def general_solution(
    problem: Problem,
    space: Space,
    rows: sp.Matrix,
    right: sp.Matrix,
    guesses: Sequence[sp.Expr] = (),
    integrals: FirstIntegrals | None = None,
) -> tuple[sp.Expr, FirstIntegrals]:
    """Return a solution that is smooth at the equilibrium, and the first integrals of the rows."""
    integrals = integrals or first_integrals(space, rows, seconds=12)

    def solves(W: sp.Expr | None) -> bool:
        if W is None or problem.at(space.gradient(W)).has(sp.zoo, sp.nan, sp.oo, sp.I):
            return False
        return all(is_zero(space, e) for e in rows * space.gradient(W) - right)

    for W in (sp.S.Zero, *guesses):
        if solves(W):
            return W, integrals
    fields, rates = _closure(space, rows, right, len(space.states) - integrals.count)
    methods = [
        partial(_along_fields, space, fields, rates, pivots, integrals.functions)
        for pivots in _pivot_choices(space, fields, rates)
    ]
    # The characteristics of polynomial rows tend to spiral, though a solution may be a polynomial.
    polynomial = space.varies(rows) and all(e.is_polynomial(*space.states) for e in (*rows, *right))
    ansatz = partial(_undetermined_coefficients, space, rows, right, guesses)
    methods.insert(0 if polynomial else len(methods), ansatz)
    for method in methods:
        if solves(W := attempt(_SECONDS, method)):
            return W, integrals
    _closure(space, fields, rates, len(space.states) + 1)
    raise Miss("no solution in closed form was found", PDE(rows, right))


def _closure(
    space: Space, rows: sp.Matrix, right: sp.Matrix, wanted: int
) -> tuple[sp.Matrix, sp.Matrix]:
    """Add what follows from equal mixed derivatives, until there are ``wanted`` equations.

    X W = a and Y W = b imply [X, Y] W = X b − Y a. Raises `Miss` on a contradiction.
    """
    n = len(space.states)
    kept = sp.zeros(0, n + 1)

    def add(row: sp.Matrix) -> None:
        nonlocal kept
        if rank(space, kept.col_join(row)[:, :n]) > kept.rows:
            kept = kept.col_join(tidy(space, row))
        elif rank(space, kept.col_join(row)) > kept.rows:
            raise Miss(
                "the matching PDEs contradict each other, so no H_d exists", PDE(rows, right)
            )

    def along(field: sp.Matrix, row: sp.Matrix) -> sp.Matrix:
        return row.applyfunc(lambda e: (field[:, :n] * space.gradient(e))[0])

    for i in range(rows.rows):
        add(sp.Matrix(rows[i, :]).row_join(sp.Matrix(right[i, :])))
    i = 1
    while i < kept.rows < wanted:
        for j in range(i):
            add(along(kept[i, :], kept[j, :]) - along(kept[j, :], kept[i, :]))
        i += 1
    return kept[:, :n], kept[:, n:]


def _pivot_choices(space: Space, fields: sp.Matrix, rates: sp.Matrix) -> Iterator[list[int]]:
    """Yield coordinates to integrate over, first those on which the right side depends."""
    used = [j for j in range(fields.cols) if any(fields[:, j])]
    used.sort(key=lambda j: not rates.has(space.states[j]))
    choices = map(list, itertools.islice(itertools.combinations(used, fields.rows), 200))
    regular = [c for c in choices if rank(space, fields[:, c]) == fields.rows]
    # Dividing by a function of the state would leave poles, so constant pivots come first.
    regular.sort(key=lambda c: sum(space.varies(fields[:, j]) for j in c))
    yield from regular[:6]


def _along_fields(
    space: Space, fields: sp.Matrix, rates: sp.Matrix, pivots: list[int], z: Sequence[sp.Expr]
) -> sp.Expr | None:
    """Integrate along each pivot coordinate in turn, with z held constant."""
    reduced = solve_linear(space, fields[:, pivots], fields.row_join(rates))
    if reduced is None:
        return None
    x, W = space.states, sp.S.Zero
    for i in sorted(range(len(pivots)), key=lambda i: len(reduced[i, :-1].values())):
        field, s = reduced[i, :-1], x[pivots[i]]
        slope = tidy(space, reduced[i, -1] - (field * space.gradient(W))[0])
        moving = [y for y, entry in zip(x, field, strict=True) if entry != 0 and y != s]
        if slope == 0:
            continue
        if slope.has(*moving):
            step = _on_characteristics(space, slope, s, moving, z)
        else:
            step = antiderivative(space, slope, s)
        if step is None:
            return None
        W += step
    return W


def _on_characteristics(
    space: Space, slope: sp.Expr, s: sp.Symbol, moving: list[sp.Symbol], z: Sequence[sp.Expr]
) -> sp.Expr | None:
    """Integrate over s while the moving coordinates follow so as to keep z constant."""
    levels = {sp.Dummy(real=True): function for function in z if function.has(*moving)}
    equations = [space.signed(function) - level for level, function in levels.items()]
    try:
        branches = sp.solve(equations, [space.signed(y) for y in moving], dict=True, check=False)
    except (NotImplementedError, sp.PolynomialError):
        return None
    for branch in branches[:2]:
        integrand = space.plain(space.signed(slope).xreplace(branch))
        if not integrand.has(*moving) and (step := antiderivative(space, integrand, s)) is not None:
            return tidy(space, step.xreplace(levels))
    return None


def _undetermined_coefficients(
    space: Space, rows: sp.Matrix, right: sp.Matrix, guesses: Sequence[sp.Expr]
) -> sp.Expr | None:
    """Try polynomials, times the other functions that the equations contain."""
    x = space.states
    atoms = {a for e in (*rows, *right, *guesses) for a in e.atoms(sp.Function, sp.Pow)}
    factors = {sp.S.One}
    for atom in filter(space.varies, atoms):
        if isinstance(atom, sp.sin | sp.cos):
            factors |= {sp.sin(*atom.args), sp.cos(*atom.args)}
        elif not atom.is_Pow:
            factors.add(atom)
        elif not atom.exp.is_Integer:
            factors |= {atom, 1 / atom, atom**-2}
        elif atom.exp < 0:
            factors.add(atom)
    for degree in (2, 3, 4):
        monomials = sp.itermonomials(x, degree)
        basis = sp.ordered({m * f for m, f in itertools.product(monomials, factors)} - {1})
        terms = list(basis)
        if len(terms) > _MOST_UNKNOWNS:
            break
        columns = [rows * space.gradient(term) for term in terms]
        table = coefficients(space, sp.Matrix.hstack(*columns, right))
        weights = solve_linear(space, table[:, :-1], table[:, -1])
        if weights is not None:
            return sp.Add(*(weight * term for weight, term in zip(weights, terms, strict=True)))
    return None


def coefficients(space: Space, matrix: sp.Matrix) -> sp.Matrix:
    """Return a constant matrix whose kernel holds the constant vectors that this one annihilates.

    Each row is split by the functions of the state that multiply its entries.
    """
    field = Field(space, list(matrix.values()))
    moving = field.moving()
    table: dict[tuple[int, object], dict[int, sp.Expr]] = {}
    for i in range(matrix.rows):
        row = [field(e) for e in matrix[i, :]]
        common = field.context.constant(1)
        for element in row:
            common = common * element.denominator / common.gcd(element.denominator)
        for j, element in enumerate(row):
            whole = field.reduce(element.numerator * (common / element.denominator))
            for monomial, coefficient in field.collect(whole, moving).items():
                table.setdefault((i, monomial), {})[j] = field.expand(coefficient)
    lines = list(table.values())
    return sp.Matrix(len(lines), matrix.cols, lambda i, j: lines[i].get(j, 0))
