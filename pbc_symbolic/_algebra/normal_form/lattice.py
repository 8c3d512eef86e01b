"""Units in which all the angles, or all the exponents, of a problem are whole combinations.

sin(a + b) has to be expanded if sin a and sin b occur too. If they do not, expanding it would only
make every polynomial longer.
"""

from __future__ import annotations

from fractions import Fraction

import sympy as sp
from flint import fmpq, fmpq_mat

Sum = dict[sp.Expr, Fraction]  # rational multiples of independent terms
MOST_MULTIPLE = 24


class Lattice:
    """Independent units. ``refined`` is set when one had to be divided, as x is by x/2."""

    def __init__(self) -> None:
        self.units: list[Sum] = []
        self.refined = False

    def split(self, total: Sum) -> list[tuple[sp.Expr, int]]:
        """Return a sum as units and their multiples, adding a unit if need be."""
        multiples = self._solve(total)
        if multiples is not None and all(
            max(abs(m.numerator), m.denominator) <= MOST_MULTIPLE for m in multiples
        ):
            for unit, m in zip(self.units, multiples, strict=True):
                unit.update({term: c / m.denominator for term, c in unit.items()})
                self.refined |= m.denominator > 1
            pairs = zip(self.units, multiples, strict=True)
            return [(_expression(unit), m.numerator) for unit, m in pairs if m]
        sign = -1 if _expression(total).could_extract_minus_sign() else 1
        unit = {term: sign * c for term, c in total.items()}
        self.units += [unit] if multiples is None else []  # else it is left unrelated to the others
        return [(_expression(unit), sign)]

    def _solve(self, total: Sum) -> list[Fraction] | None:
        terms = list(dict.fromkeys(term for unit in self.units for term in unit))
        if not total.keys() <= set(terms):
            return None
        columns = [*self.units, total]
        entries = (column.get(term, Fraction(0)) for term in terms for column in columns)
        matrix = fmpq_mat(len(terms), len(columns), [fmpq(*c.as_integer_ratio()) for c in entries])
        reduced, rank = matrix.rref()
        if rank > len(self.units):
            return None
        return [Fraction(int((c := reduced[i, rank]).p), int(c.q)) for i in range(rank)]


def _expression(total: Sum) -> sp.Expr:
    return sp.Add(*(sp.Rational(c) * term for term, c in total.items()))
