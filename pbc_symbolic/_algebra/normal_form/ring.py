"""Rational functions in generators that are bound by polynomial relations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy as sp
from flint import arb, fmpq, fmpq_mpoly_ctx

from ..._budget import TooLarge
from ..._expressions.powers import MOST_BITS, MOST_BITS_TO_FACTOR, MOST_DEGREE
from ..domain.balls import Point, precision

Polynomial: TypeAlias = Any  # a flint fmpq_mpoly
Monomial: TypeAlias = tuple[tuple[int, int], ...]  # pairs of a generator's number and its power

# A call to FLINT cannot be interrupted, so its operands are kept small enough for seconds.
_MOST_PRODUCTS = 20_000_000
_MOST_TERMS = 200_000
_MOST_TO_FACTOR = 3000
MOST_COEFFICIENT_BITS = 2**15
_FEW_PRODUCTS = 1000  # these are quick whatever the coefficients, which then go unread


@dataclass(frozen=True)
class Generator:
    """An indeterminate, with the real function that it stands for.

    With an ``order``, that power of it equals ``power``, a polynomial in earlier generators.
    """

    expr: sp.Expr
    order: int = 0
    power: Element | None = None


class Ring:
    """Holds the generators, which may be added at any time."""

    def __init__(self) -> None:
        self.generators: list[Generator] = []
        self._resize(8)
        self.zero, self.one = self.number(0), self.number(1)

    def _resize(self, size: int) -> None:
        # Later generators come first in the order of terms, so that a remainder eliminates them.
        self.size = size
        self.context = fmpq_mpoly_ctx.get(tuple(f"g{k}" for k in reversed(range(size))), "lex")
        self.relations = [
            self._relation(k) for k, generator in enumerate(self.generators) if generator.order
        ]

    def _relation(self, k: int) -> Polynomial:
        generator = self.generators[k]
        assert generator.power is not None
        return self.variable(k) ** generator.order - generator.power.numerator

    def add(self, generator: Generator) -> Element:
        """Adjoin a generator."""
        if len(self.generators) == self.size:
            self._resize(self.size + max(8, self.size // 2))
        self.generators.append(generator)
        k = len(self.generators) - 1
        if generator.order:
            self.relations.append(self._relation(k))
        return self.generator(k)

    def slot(self, k: int) -> int:
        """Return the position that FLINT gives to a generator."""
        return self.size - 1 - k

    def variable(self, k: int) -> Polynomial:
        """Return a generator as a polynomial."""
        return self.context.gen(self.slot(k))

    def generator(self, k: int) -> Element:
        """Return a generator as an element."""
        return Element(self, self.variable(k), self.context.constant(1))

    def number(self, value: Any) -> Element:
        """Return a rational number."""
        exact = fmpq(int(value.numerator), int(value.denominator))
        return Element(self, self.context.constant(exact), self.context.constant(1))

    def whole(self, polynomial: Polynomial) -> Element:
        """Return a polynomial as an element."""
        return Element(self, self.reduce(self.current(polynomial)), self.context.constant(1))

    def current(self, polynomial: Polynomial) -> Polynomial:
        """Bring along a polynomial that was made before generators were added."""
        if polynomial.context() is self.context:
            return polynomial
        return polynomial.project_to_context(self.context)

    def reduce(self, polynomial: Polynomial) -> Polynomial:
        """Return the remainder by the relations."""
        if not polynomial.is_constant():
            for relation in reversed(self.relations):
                polynomial %= relation
        if len(polynomial) > _MOST_TERMS or polynomial.total_degree() > MOST_DEGREE:
            raise TooLarge("an expression is too large to bring to normal form")
        return polynomial

    def fraction(self, numerator: Polynomial, denominator: Polynomial) -> Element:
        """Return a quotient in lowest terms."""
        numerator, denominator = self.reduce(numerator), self.reduce(denominator)
        if denominator.is_zero():
            raise ZeroDivisionError("a divisor is identically zero")
        if not denominator.is_constant():
            common = numerator.gcd(denominator)
            numerator, denominator = numerator / common, denominator / common
        scale = denominator.leading_coefficient()
        return Element(self, numerator / scale, denominator / scale)

    def used(self, *polynomials: Polynomial) -> list[int]:
        """Return the generators that occur, in order."""
        return sorted(
            {k for p in polynomials if not p.is_constant() for k, _ in _monomial(p.degrees())}
        )

    def terms(self, polynomial: Polynomial) -> list[tuple[Monomial, fmpq]]:
        """Return the monomials with their coefficients."""
        last = polynomial.context().nvars() - 1
        used = [(k, last - k) for k in self.used(polynomial)]
        return [
            (tuple((k, int(powers[slot])) for k, slot in used if powers[slot]), coefficient)
            for powers, coefficient in polynomial.terms()
        ]

    def from_terms(self, terms: Iterable[tuple[Monomial, Any]]) -> Polynomial:
        """Undo `terms`."""
        entries = {}
        for monomial, coefficient in terms:
            powers = [0] * self.size
            for k, power in monomial:
                powers[self.slot(k)] = power
            entries[tuple(powers)] = coefficient
        return self.context.from_dict(entries)

    def collect(self, polynomial: Polynomial, among: set[int]) -> dict[Monomial, Polynomial]:
        """Return the coefficient of each monomial in some of the generators."""
        groups: dict[Monomial, list[tuple[Monomial, Any]]] = {}
        for monomial, coefficient in self.terms(polynomial):
            rest = tuple(pair for pair in monomial if pair[0] not in among)
            key = tuple(pair for pair in monomial if pair[0] in among)
            groups.setdefault(key, []).append((rest, coefficient))
        return {key: self.from_terms(terms) for key, terms in groups.items()}

    def factors(self, polynomial: Polynomial) -> tuple[fmpq, list[tuple[Polynomial, int]]]:
        """Return a number and powers of factors, irreducible unless the polynomial is huge."""
        if (
            len(polynomial) > _MOST_TO_FACTOR
            or polynomial.total_degree() > 200
            or _height(polynomial) > MOST_BITS_TO_FACTOR
        ):
            return fmpq(1), [(polynomial, 1)]
        number, factors = polynomial.factor()
        return number, [(factor, int(power)) for factor, power in factors]

    def expand(self, polynomial: Polynomial) -> sp.Expr:
        """Return a polynomial as a sum of products."""
        terms = self.terms(polynomial)
        return sp.Add(*(sp.Mul(rational(c), self.product(monomial)) for monomial, c in terms))

    def product(self, monomial: Monomial) -> sp.Expr:
        """Return a monomial as an expression."""
        return sp.Mul(*(self.generators[k].expr ** power for k, power in monomial))

    def evaluate(self, polynomial: Polynomial, point: Point) -> arb:
        """Enclose the value of a polynomial."""
        balls = {k: point(self.generators[k].expr) for k in self.used(polynomial)}
        with precision(point.bits):
            total = arb(0)
            for monomial, coefficient in self.terms(polynomial):
                term = arb(coefficient)
                for k, power in monomial:
                    term *= balls[k] if power == 1 else balls[k] ** power
                total += term
        return total


class Element:
    """A quotient of reduced polynomials. It is false exactly when its normal form is zero."""

    __slots__ = ("_denominator", "_numerator", "ring")

    def __init__(self, ring: Ring, numerator: Polynomial, denominator: Polynomial) -> None:
        self.ring, self._numerator, self._denominator = ring, numerator, denominator

    @property
    def numerator(self) -> Polynomial:
        self._numerator = self.ring.current(self._numerator)
        return self._numerator

    @property
    def denominator(self) -> Polynomial:
        self._denominator = self.ring.current(self._denominator)
        return self._denominator

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self._numerator) + len(self._denominator)

    @property
    def used(self) -> list[int]:
        """The generators that occur."""
        return self.ring.used(self._numerator, self._denominator)

    @property
    def is_number(self) -> bool:
        """Whether it is a rational number."""
        return bool(self._numerator.is_constant() and self._denominator.is_constant())

    def expr(self) -> sp.Expr:
        """Return it as a quotient of expanded polynomials."""
        return self.ring.expand(self._numerator) / self.ring.expand(self._denominator)

    def at(self, point: Point) -> arb:
        """Enclose its value."""
        above, below = (self.ring.evaluate(p, point) for p in (self._numerator, self._denominator))
        with precision(point.bits):
            return above / below

    def __bool__(self) -> bool:
        return not self._numerator.is_zero()

    def __neg__(self) -> Element:
        return Element(self.ring, -self._numerator, self._denominator)

    def __add__(self, other: Element) -> Element:
        if not self or not other:
            return self or other
        b, d = self.denominator, other.denominator
        if b == d:
            return self.ring.fraction(self.numerator + other.numerator, b)
        common = b.gcd(d)
        above = _times(self.numerator, d / common) + _times(other.numerator, b / common)
        return self.ring.fraction(above, _times(b, d / common))

    def __sub__(self, other: Element) -> Element:
        return self + -other

    def __mul__(self, other: Element) -> Element:
        if not self or not other:
            return self.ring.zero
        a, d = _cancel(self.numerator, other.denominator)
        c, b = _cancel(other.numerator, self.denominator)
        return self.ring.fraction(_times(a, c), _times(b, d))

    def __truediv__(self, other: Element) -> Element:
        if not other:
            raise ZeroDivisionError("a divisor is identically zero")
        return self * Element(self.ring, other.denominator, other.numerator)

    def __pow__(self, power: int) -> Element:
        if power <= 0:
            return (self.ring.one / self) ** -power if power else self.ring.one
        if power > MOST_DEGREE or (
            power > 2 and power * _height(self._numerator, self._denominator) > MOST_BITS
        ):
            raise TooLarge("a power is too large to bring to normal form")
        half = self ** (power // 2)
        return half * half * self if power % 2 else half * half

    def __repr__(self) -> str:
        return f"<{self.expr()}>"


def rational(number: fmpq) -> sp.Rational:
    """Return FLINT's rational as sympy's."""
    return sp.Rational(int(number.p), int(number.q))


def _monomial(powers: tuple[int, ...]) -> Monomial:
    return tuple((k, int(power)) for k, power in enumerate(reversed(powers)) if power)


def _cancel(a: Polynomial, b: Polynomial) -> tuple[Polynomial, Polynomial]:
    if a.is_constant() or b.is_constant():
        return a, b
    common = a.gcd(b)
    return a / common, b / common


def _height(*polynomials: Polynomial) -> int:
    """Return the bits of the longest coefficient."""
    return max((int(c.height_bits()) for p in polynomials for c in p.coeffs()), default=0)


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    products = len(a) * len(b)
    if products > _MOST_PRODUCTS or (
        products > _FEW_PRODUCTS and _height(a) + _height(b) > MOST_COEFFICIENT_BITS
    ):
        raise TooLarge("an expression is too large to bring to normal form")
    return a * b
