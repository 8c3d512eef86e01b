"""First integrals by undetermined coefficients."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import sympy as sp
from flint import nmod_mat

from .._algebra.linear import Row
from .._algebra.ring import Element, Monomial, Polynomial
from .._algebra.tidy import compact
from .distribution import Distribution

_PRIME = 2**61 - 1


def linear_integrals(distribution: Distribution) -> Iterator[sp.Expr]:
    """Yield the first integrals that are states, and then those that are linear in them."""
    elimination, states = distribution.elimination, distribution.space.states
    rows = distribution.basis.values()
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
        idle = {states[j] for j, row in distribution.basis.items() if len(row) == 1}
        self.rows = [row for row in distribution.basis.values() if len(row) > 1]
        self.entries = [e for row in self.rows for e in row.values()]
        used = {k for x in states if x not in idle for k in field(x).used}
        used |= {k for e in self.entries for k in e.used}
        for _ in range(2):  # the derivative of a sine brings in the cosine
            used |= {j for k in used for x in states for j in field.slope(k, x).used}
        moving = field.moving()
        self.atoms = [k for k in sorted(used) if k in moving or field.generators[k].order]
        rng = random.Random(0)
        self._residues = [rng.randrange(1, _PRIME) for _ in range(field.size + 200)]

    def size(self, degree: int) -> int:
        """Return about how many terms there are up to a degree."""
        return math.comb(len(self.atoms) + degree, degree)

    def integrals(
        self, degree: int, over: Element | None = None, logarithms: Sequence[Element] = ()
    ) -> Iterator[sp.Expr]:
        """Yield first integrals of the form (polynomial / over) or (polynomial + Σ c log f)."""
        field, along = self.field, self.distribution.along
        monomials = [m for d in range(over is None, degree + 1) for m in self._monomials(d)]
        images: list[list[Polynomial]] = []  # by row and term: derivatives, times a denominator
        for row in self.rows:
            slopes = [along(row, field.generator(k)) for k in self.atoms]
            slopes += [along(row, f) / f for f in (*logarithms, over or field.one)]
            cleared = [
                e.numerator
                for e in self.distribution.elimination.cleared(dict(enumerate(slopes))).values()
            ]
            image = cleared[len(self.atoms) : -1]
            for monomial in monomials:
                term = field.from_terms([(monomial, 1)])
                parts = (
                    term.derivative(field.slot(k)) * cleared[self.atoms.index(k)]
                    for k, _ in monomial
                )
                image.append(field.reduce(sum(parts, -term * cleared[-1])))
            images.append(image)

        terms = [sp.log(f.expr(), evaluate=False) for f in logarithms]
        terms += [field.product(m) / (over or field.one).expr() for m in monomials]
        leading: set[sp.Expr] = set()
        for support in self._supports(images):
            last = terms[support[-1]]
            is_product = over is None and any(last / earlier in leading for earlier in leading)
            leading.add(last)
            if not is_product:  # else it is a function of those before it
                yield from self._exactly(images, support, terms)

    def _monomials(self, degree: int) -> Iterator[Monomial]:
        for chosen in combinations_with_replacement(self.atoms, degree):
            monomial = tuple((k, chosen.count(k)) for k in sorted(set(chosen)))
            if all(power < (self.field.generators[k].order or math.inf) for k, power in monomial):
                yield monomial

    def _supports(self, images: list[list[Polynomial]]) -> Iterator[list[int]]:
        """Yield the terms of each solution modulo the prime, for random parameters."""
        field, columns = self.field, len(images[0])
        height, rng = columns + 30, random.Random(1)
        constants = {
            field.slot(k): self._residues[k] % 2**30
            for k, generator in enumerate(field.generators)
            if k not in self.atoms and not field.space.varies(generator.expr)
        }
        # There are far more equations than unknowns, so each is added into a few random rows.
        entries = [0] * (height * columns)
        for image in images:
            places: dict[tuple[int, ...], list[tuple[int, int]]] = {}
            for j, polynomial in enumerate(image):
                for powers, c in polynomial.subs(constants).terms():
                    if (place := places.get(powers)) is None:
                        place = places[powers] = [
                            (rng.randrange(height) * columns, rng.getrandbits(60)) for _ in range(8)
                        ]
                    residue = int(c.p) * pow(int(c.q), -1, _PRIME) % _PRIME
                    for start, weight in place:
                        entries[start + j] += weight * residue
        kernel, nullity = nmod_mat(
            height, columns, [e % _PRIME for e in entries], _PRIME
        ).nullspace()
        supports = ([i for i in range(columns) if kernel[i, j] != 0] for j in range(nullity))
        yield from sorted(supports, key=max)

    def _exactly(
        self, images: list[list[Polynomial]], support: list[int], terms: list[sp.Expr]
    ) -> Iterator[sp.Expr]:
        elimination = self.distribution.elimination
        rows = (
            {j: self.field.whole(image[j]) for j in support if not image[j].is_zero()}
            for image in images
        )
        equations = [equation for row in rows for equation in by_monomial(self.distribution, row)]
        for vector in elimination.kernel(elimination.reduce(equations), support).values():
            yield _combination(self.distribution, vector, terms)


def _combination(distribution: Distribution, vector: Row, terms: Sequence[sp.Expr]) -> sp.Expr:
    vector = distribution.elimination.primitive(vector)
    return sp.Add(*(compact(distribution.field, c) * terms[j] for j, c in vector.items()))
