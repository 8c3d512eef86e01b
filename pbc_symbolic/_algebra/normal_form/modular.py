"""Random points modulo a prime, at which the relations of a field hold.

Linear algebra at such points is fast and free of rounding. It only guides exact work.
"""

from __future__ import annotations

import random
from collections.abc import Iterator, Sequence
from functools import cache

import sympy as sp
from flint import fmpz, nmod_mat

from .field import Field
from .ring import Element, Polynomial


class NoPoints(ZeroDivisionError):
    """The relations had no solution modulo any prime that was tried."""


class Residues:
    """Values of the generators. The constants keep theirs, and `move` draws the others anew."""

    def __init__(self, field: Field) -> None:
        self.field, self._rng = field, random.Random(0)
        self._moving = sorted(field.moving())
        self.values = [0] * len(field.generators)
        constants = [k for k in range(len(self.values)) if k not in self._moving]
        for self.prime in _safe_primes(64):
            if self._draw(constants, tries=4):
                return
        raise NoPoints

    def move(self) -> None:
        """Go to another point."""
        if not self._draw(self._moving, tries=2000):
            raise NoPoints

    def random(self) -> int:
        """Return a residue that is not zero."""
        return self._rng.randrange(1, self.prime)

    def __call__(self, element: Element) -> int:
        below = self._polynomial(element.denominator)
        if not below:
            raise NoPoints
        return self._polynomial(element.numerator) * pow(below, -1, self.prime) % self.prime

    def null_space(self, rows: Sequence[Sequence[int]]) -> list[list[int]]:
        """Return where each vector of a reduced basis of the kernel is not zero, shortest first."""
        kernel, nullity = nmod_mat(rows, self.prime).nullspace()
        size = len(rows[0])
        return sorted(
            ([i for i in range(size) if kernel[i, j] != 0] for j in range(nullity)), key=max
        )

    def independent(self, rows: Sequence[Sequence[int]]) -> list[int]:
        """Return the numbers of the rows that do not depend on earlier ones."""
        reduced, rank = nmod_mat(rows, self.prime).transpose().rref()
        found = [-1]
        for i in range(rank):
            found.append(next(j for j in range(found[-1] + 1, len(rows)) if reduced[i, j] != 0))
        return found[1:]

    def _polynomial(self, polynomial: Polynomial) -> int:
        if polynomial.is_constant():
            value = polynomial.leading_coefficient()
        else:
            padding = [0] * (self.field.size - len(self.values))
            value = polynomial(*padding, *self.values[::-1])
        return int(value.p) * pow(int(value.q), -1, self.prime) % self.prime

    def _draw(self, generators: Sequence[int], tries: int) -> bool:
        return any(all(map(self._draw_one, generators)) for _ in range(tries))

    def _draw_one(self, k: int) -> bool:
        generator, p = self.field.generators[k], self.prime
        if not generator.order or generator.power is None:
            self.values[k] = self.random()
            return True
        for _ in range(40):
            # The squares form a group of prime order, in which every root exists.
            power = self(generator.power)
            root = pow(power, pow(generator.order, -1, p // 2), p)
            roots = [r for r in (root, p - root) if pow(r, generator.order, p) == power]
            if roots:
                self.values[k] = self._rng.choice(roots)
                return True
            if not isinstance(generator.expr, sp.sin | sp.sinh) or generator.power.used != [k - 1]:
                break
            self.values[k - 1] = self.random()  # another cosine
        return False


def _safe_primes(count: int) -> Iterator[int]:
    """Yield primes 2q + 1 for which q is prime too."""
    half = 2**60 + 1
    for _ in range(count):
        half = _next_sophie_germain(half)
        yield 2 * half + 1


@cache
def _next_sophie_germain(q: int) -> int:
    q += 2
    while not (fmpz(q).is_probable_prime() and fmpz(2 * q + 1).is_probable_prime()):
        q += 2
    return q
