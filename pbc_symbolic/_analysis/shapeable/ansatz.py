"""First integrals by undetermined coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import sympy as sp

from ..._algebra.linear import Row
from ..._algebra.normal_form.modular import Residues
from ..._algebra.normal_form.ring import Element, Monomial
from ..._algebra.normal_form.tidy import compact
from .distribution import Distribution


def linear_integrals(distribution: Distribution) -> Iterator[sp.Expr]:
    """Yield the first integrals that are states, and then those that are linear in them."""
    elimination, states, rows = (
        distribution.elimination,
        distribution.space.states,
        distribution.spanning,
    )
    touched = {j for row in rows for j, e in row.items() if not elimination.vanishes(e)}
    yield from (x for j, x in enumerate(states) if j not in touched)
    equations = [equation for row in rows for equation in by_monomial(distribution, row)]
    for vector in elimination.kernel(elimination.reduce(equations), sorted(touched)).values():
        yield _combination(distribution, vector, states)


def by_monomial(distribution: Distribution, row: Row) -> list[Row]:
    """Return the equations on constants c under which Σ c_j row_j is zero at every state."""
    field = distribution.field
    moving = field.moving()
    equations: dict[Monomial, Row] = {}
    for j, e in distribution.elimination.cleared(row).items():
        for monomial, coefficient in field.collect(e.numerator, moving).items():
            equations.setdefault(monomial, {})[j] = field.whole(coefficient)
    return list(equations.values())


def divisors(distribution: Distribution, elements: Sequence[Element]) -> list[Element]:
    """Return the short factors of some elements that depend on the state."""
    field, found = distribution.field, {}
    for e in elements:
        for polynomial in (e.numerator, e.denominator):
            for factor, _ in field.factors(polynomial)[1]:
                if len(factor) <= 8 and field.varies(element := field.whole(factor)):
                    found[element.expr()] = element
    return sorted(found.values(), key=lambda e: e.size)[:12]


class Ansatz:
    """Seeks polynomials in the states and in the functions of them that the rows contain.

    The search runs modulo a prime, where it is fast. That only proposes which terms take part;
    their coefficients are then found exactly, and symbolically in the parameters.
    """

    def __init__(self, distribution: Distribution) -> None:
        self.distribution, self.field = distribution, distribution.field
        field, states = self.field, distribution.space.states
        idle = {states[j] for row in distribution.spanning if len(row) == 1 for j in row}
        self.rows = [row for row in distribution.spanning if len(row) > 1]
        self.entries = [e for row in self.rows for e in row.values()]
        used = {k for x in states if x not in idle for k in field(x).used}
        used |= {k for e in self.entries for k in e.used}
        # Elimination can cancel an angle that the integrals still need.
        given = {k for row in distribution.given for e in row.values() for k in e.used}
        used |= {k for k in given if isinstance(field.generators[k].expr, sp.sin | sp.cos)}
        for _ in range(2):  # the derivative of a sine brings in the cosine
            used |= {j for k in used for x in states for j in field.slope(k, x).used}
        self.atoms = sorted(
            k for k in used & field.moving() if not field.generators[k].expr.has(*idle)
        )

    def size(self, degree: int) -> int:
        """Return about how many terms there are up to a degree."""
        return math.comb(len(self.atoms) + degree, degree)

    def integrals(
        self, degree: int, over: Element | None = None, logarithms: Sequence[Element] = ()
    ) -> Iterator[sp.Expr]:
        """Yield first integrals of the form (polynomial / over) or (polynomial + Σ c log f).

        Other functions whose slopes have an f as their divisor take part beside the logarithms.
        """
        field, states = self.field, self.distribution.space.states
        monomials = [m for d in range(over is None, degree + 1) for m in self._monomials(d)]
        if not monomials or not self.rows:
            return
        # Every term is a product of powers of these, or the logarithm of one.
        bases = [*map(field.generator, self.atoms), *logarithms, over or field.one]
        rates = [{j: e / f for j, x in enumerate(states) if (e := field.diff(f, x))} for f in bases]
        powers = [[(len(self.atoms) + i, 1)] for i in range(len(logarithms))]
        powers += [[*((self.atoms.index(k), n) for k, n in m), (-1, -1)] for m in monomials]
        others = dict(pair for f in logarithms for pair in self._with_divisor(f))
        powers[:0] = [[(len(bases) - 1 + i, 1)] for i in range(len(others))]
        rates[-1:-1] = others.values()
        factors = [()] * (len(others) + len(logarithms)) + monomials

        residues = Residues(field)
        p, equations = residues.prime, list[list[int]]()
        for _ in range(len(powers) + 6):
            residues.move()
            direction: dict[int, int] = {}  # a random combination of the rows
            for row in self.rows:
                weight = residues.random()
                direction |= {j: direction.get(j, 0) + weight * residues(e) for j, e in row.items()}
            along = [
                sum(residues(e) * direction.get(j, 0) for j, e in rate.items()) % p
                for rate in rates
            ]
            values: dict[Monomial, int] = {(): 1}
            for m in monomials:  # each is an earlier one times a generator
                if m:
                    values[m] = values[_lowered(m)] * residues.values[m[-1][0]] % p
            equations.append(
                [
                    values[m] * sum([n * along[i] for i, n in term]) % p
                    for m, term in zip(factors, powers, strict=True)
                ]
            )

        terms = [*others, *(sp.log(f.expr(), evaluate=False) for f in logarithms)]
        terms += [field.product(m) / (over or field.one).expr() for m in monomials]
        leading: set[sp.Expr] = set()
        for support in residues.null_space(equations):
            last = terms[support[-1]]
            is_product = over is None and any(last / earlier in leading for earlier in leading)
            leading.add(last)
            if not is_product:  # else it is a function of those before it
                gradients = {
                    t: (field.whole(field.from_terms([(factors[t], 1)])), powers[t])
                    for t in support
                }
                yield from self._exactly(residues, rates, gradients, terms)

    def _with_divisor(self, f: Element) -> Iterator[tuple[sp.Expr, Row]]:
        """Yield functions with their gradients: atan for f like 1 + x², tanh for f like cosh x."""
        field, space, e = self.field, self.distribution.space, f.expr()
        (j, x), *others = ((j, x) for j, x in enumerate(space.states) if e.has(x))
        if others:
            return
        if not e.is_polynomial(x):
            if slope := field.diff(ratio := field.diff(f, x) / f, x):
                yield ratio.expr(), {j: slope}
        elif sp.degree(e, x) == 2:
            a, b, c = sp.Poly(e, x).all_coeffs()
            if space.box.span(square := 4 * a * c - b**2).low > 0:
                root = space.plain(sp.sqrt(space.signed(sp.factor(square))))
                yield 2 * sp.atan((2 * a * x + b) / root) / root, {j: field.one / f}

    def _monomials(self, degree: int) -> Iterator[Monomial]:
        for chosen in combinations_with_replacement(self.atoms, degree):
            monomial = tuple((k, chosen.count(k)) for k in sorted(set(chosen)))
            if all(power < (self.field.generators[k].order or math.inf) for k, power in monomial):
                yield monomial

    def _exactly(
        self,
        residues: Residues,
        rates: list[Row],
        chosen: dict[int, tuple[Element, list[tuple[int, int]]]],
        terms: list[sp.Expr],
    ) -> Iterator[sp.Expr]:
        """Solve for the coefficients of some terms, each given by its size and its powers."""
        field, elimination = self.field, self.distribution.elimination
        needed = {i for _, powers in chosen.values() for i, _ in powers}
        equations: list[Row] = []
        for row in self.rows:
            along = {
                i: field.total(e * row[j] for j, e in rates[i].items() if j in row) for i in needed
            }
            image = {
                t: size * field.total(field.number(n) * along[i] for i, n in powers)
                for t, (size, powers) in chosen.items()
            }
            equations += by_monomial(self.distribution, {t: e for t, e in image.items() if e})
            # Of the many equations, a few short ones imply the rest.
            equations.sort(key=lambda equation: sum(e.size for e in equation.values()))
            values = [[residues(e[t]) if t in e else 0 for t in chosen] for e in equations]
            equations = [equations[i] for i in residues.independent(values)] if values else []
            if len(equations) == len(chosen) - 1:
                break
        for vector in elimination.kernel(elimination.reduce(equations), chosen).values():
            yield _combination(self.distribution, vector, terms)


def _lowered(monomial: Monomial) -> Monomial:
    *rest, (k, power) = monomial
    return (*rest, (k, power - 1)) if power > 1 else tuple(rest)


def _combination(distribution: Distribution, vector: Row, terms: Sequence[sp.Expr]) -> sp.Expr:
    vector = distribution.elimination.primitive(vector)
    return sp.Add(*(compact(distribution.field, c) * terms[j] for j, c in vector.items()))
