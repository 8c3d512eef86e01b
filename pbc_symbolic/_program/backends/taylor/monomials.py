"""The monomials of some variables, numbered within each degree, and where their products lie."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np


class Monomials:
    """Those of one degree are in lexicographic order. A polynomial lists degree 1, then 2, ..."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._factors = [np.zeros((1, 0), dtype=np.int64)]  # the variables of each, sorted
        self._raised: list[np.ndarray] = []
        self._tables: dict[tuple[int, int], np.ndarray] = {}
        self._places: dict[tuple[int, int], np.ndarray] = {}

    def count(self, degree: int) -> int:
        """Return how many there are of the degrees from 1 to this one."""
        return math.comb(self.size + degree, degree) - 1

    def span(self, degree: int) -> slice:
        """Return where those of one degree lie in a polynomial."""
        return slice(self.count(degree - 1), self.count(degree))

    def factors(self, degree: int) -> np.ndarray:
        """Return the variables of each monomial of a degree, with repeats."""
        while len(self._factors) <= degree:
            lower, n = self._factors[-1], self.size
            rows = np.c_[np.repeat(lower, n, axis=0), np.tile(np.arange(n), len(lower))]
            rows.sort(axis=1)
            keys = rows @ n ** np.arange(rows.shape[1])[::-1]
            _, first, places = np.unique(keys, return_index=True, return_inverse=True)
            self._factors.append(rows[first])
            self._raised.append(places.reshape(-1, n))
        return self._factors[degree]

    def table(self, left: int, right: int) -> np.ndarray:
        """Return the number of the product of each monomial of one degree with each of another."""
        if (left, right) not in self._tables:
            self.factors(left + right)
            table = np.arange(len(self._factors[left]))[:, None]
            for step, variable in enumerate(self._factors[right].T):
                table = self._raised[left + step][table, variable]
            self._tables[left, right] = table
        return self._tables[left, right]

    def places(self, left: int, right: int) -> np.ndarray:
        """Return where a polynomial holds the products of one degree with all up to another."""
        if (left, right) not in self._places:
            parts = [self.table(left, k) + self.count(left + k - 1) for k in range(1, right + 1)]
            self._places[left, right] = np.hstack(parts).ravel()
        return self._places[left, right]

    def convolved(self, a: np.ndarray, left: int, b: np.ndarray, right: int) -> np.ndarray:
        """Return the product of two homogeneous polynomials of these degrees."""
        return np.bincount(self.table(left, right).ravel(), np.outer(a, b).ravel())


@lru_cache(maxsize=2)
def monomials_of(size: int) -> Monomials:
    """Return the monomials of this many variables, with the tables that were built before."""
    return Monomials(size)
