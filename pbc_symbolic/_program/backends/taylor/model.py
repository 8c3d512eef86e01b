"""The arithmetic of Taylor models on the balls |z| ≤ r, for many radii r ≤ 1 at once.

A model stands for a function δ(z) = a(z) − a(0), as a polynomial p without a constant term and a
bound on δ − p. A *bound* on a function f is an array of shape (2, radii), with the rows E and s:
on each ball f is defined, |f| ≤ E, and |f| ≤ s |y|. Here |y|² = Σ λ_i z_i², for given λ_i ≥ 1.
The second bound vanishes at 0, which is what lets a proof leave no hole there. It is infinite if
f jumps at 0. NaN, like infinity, bounds nothing.

Theorem. Let p = Σ c_α z^α have the one degree k, and let u_α be the coefficients of
(Σ t_i)ᵏ⁻¹ (Σ λ_i t_i). Then |p| ≤ (Σ c_α²/u_α)^½ |z|ᵏ⁻¹ |y|, by the Cauchy–Schwarz inequality.
With every λ_i = 1 this is Bombieri's norm, which gives E. Neither norm depends on the signs of the
c_α, so they also bound what rounding does to sums and products of polynomials.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..interval import EPS
from .monomials import monomials_of

#: A computed bound is raised by this factor: it is made of under a million positive terms.
ROUNDED_UP = 1 + 2.0**-30
#: And by this much, which is more than underflow loses, even in the squares of a norm.
_UNDERFLOW = 1e-150


class Centre(NamedTuple):
    """A value a(0) that is within ``error`` of ``value``."""

    value: float
    error: float


ORIGIN = Centre(0.0, 0.0)


class Balls:
    """The radii, the weights λ and the degree that some models share."""

    def __init__(self, radii: np.ndarray, weights: np.ndarray, degree: int) -> None:
        self.radii, self.weights, self.degree = radii, weights, degree
        self.monomials = monomials = monomials_of(len(weights))
        #: The relative error of a coefficient of a product: a monomial has at most 2ᵏ divisors.
        self.rounding = (2**degree + 8) * EPS
        ones = np.ones(len(weights))
        plain, weighted = [ones], [weights]
        for k in range(1, degree):
            weighted.append(monomials.convolved(plain[-1], k, weights, 1))
            plain.append(monomials.convolved(plain[-1], k, ones, 1))
        #: The u_α of each degree, from 1 on.
        self.multinomials = weighted
        self.reciprocals = 1 / np.array([np.concatenate(plain), np.concatenate(weighted)])
        self.starts = np.array([monomials.count(k) for k in range(degree + 1)])
        powers = radii ** np.arange(2 * degree + 1)[:, None]
        self._powers = np.array([powers[1:], powers[:-1]])
        self.zero = TaylorModel(self, 0, np.zeros(0), np.zeros((2, len(radii))))

    def bound(self, norms: np.ndarray, lowest: int = 1) -> np.ndarray:
        """Bound a polynomial, from the two norms of each degree from the lowest on."""
        powers = self._powers[:, lowest - 1 : lowest - 1 + norms.shape[1]]
        return (norms[:, None] @ powers)[:, 0]

    def linear(self, coefficients: np.ndarray) -> TaylorModel:
        """Return the model of a linear function."""
        return TaylorModel(self, 1, coefficients, self.zero.remainder)


class TaylorModel:
    """A polynomial of a degree, and a bound on the remainder."""

    def __init__(
        self, balls: Balls, degree: int, coefficients: np.ndarray, remainder: np.ndarray
    ) -> None:
        self.balls, self.degree = balls, degree
        self.coefficients, self.remainder = coefficients, remainder

    @cached_property
    def norms(self) -> np.ndarray:
        """The two norms of each degree."""
        if not self.degree:
            return np.zeros((2, 0))
        squares = self.coefficients**2 * self.balls.reciprocals[:, : len(self.coefficients)]
        sums = np.add.reduceat(squares, self.balls.starts[: self.degree], axis=1)
        return np.sqrt(sums) * ROUNDED_UP + _UNDERFLOW

    @cached_property
    def polynomial_bound(self) -> np.ndarray:
        """A bound on the polynomial alone."""
        return self.balls.bound(self.norms)

    @cached_property
    def bound(self) -> np.ndarray:
        """A bound on the whole function."""
        return (self.polynomial_bound + self.remainder) * ROUNDED_UP

    @cached_property
    def nonlinear_bound(self) -> np.ndarray:
        """A bound on the function less its linear terms."""
        return (self.balls.bound(self.norms[:, 1:], 2) + self.remainder) * ROUNDED_UP

    def part(self, degree: int) -> np.ndarray:
        """Return the coefficients of one degree."""
        span = self.balls.monomials.span(degree)
        return (
            self.coefficients[span] if degree <= self.degree else np.zeros(span.stop - span.start)
        )

    def with_remainder(self, remainder: np.ndarray) -> TaylorModel:
        """Return this polynomial with another remainder, as computed in floating point."""
        raised = remainder * ROUNDED_UP + _UNDERFLOW
        model = TaylorModel(self.balls, self.degree, self.coefficients, raised)
        vars(model).update(norms=self.norms, polynomial_bound=self.polynomial_bound)
        return model

    def __neg__(self) -> TaylorModel:
        return TaylorModel(self.balls, self.degree, -self.coefficients, self.remainder)

    def __add__(self, other: TaylorModel) -> TaylorModel:
        low, high = (self, other) if self.degree <= other.degree else (other, self)
        if self is self.balls.zero or other is self.balls.zero:
            return other if self is self.balls.zero else self
        coefficients = high.coefficients.copy()
        coefficients[: len(low.coefficients)] += low.coefficients
        total = TaylorModel(self.balls, high.degree, coefficients, low.remainder + high.remainder)
        return total.with_remainder(total.remainder + EPS * total.polynomial_bound)

    def scaled(self, factor: Centre) -> TaylorModel:
        """Return the function times a number."""
        if self is self.balls.zero or (factor == ORIGIN and np.isfinite(self.remainder[0]).all()):
            return self.balls.zero
        if factor == ORIGIN:  # zero, where the function is defined
            return self.balls.zero.with_remainder(0 * self.remainder[[0, 0]])
        size = abs(factor.value)
        remainder = (size + factor.error) * self.remainder
        remainder += (factor.error + EPS * size) * self.polynomial_bound
        coefficients = factor.value * self.coefficients
        return TaylorModel(
            self.balls, self.degree, coefficients, remainder * ROUNDED_UP + _UNDERFLOW
        )

    def __mul__(self, other: TaylorModel) -> TaylorModel:
        balls = self.balls
        if self is balls.zero or other is balls.zero:
            return (other if self is balls.zero else self).scaled(ORIGIN)
        degree = min(self.degree + other.degree, balls.degree)
        coefficients = np.zeros(balls.starts[degree])
        for left in range(1, min(self.degree, degree - 1) + 1):
            if not (right := min(other.degree, degree - left)):
                break
            terms = self.part(left)[:, None] * other.coefficients[: balls.starts[right]]
            places = balls.monomials.places(left, right)
            coefficients += np.bincount(places, terms.ravel(), len(coefficients))
        remainder = bound_of_product(self.remainder, other.bound)
        rounded = other.remainder + balls.rounding * other.polynomial_bound
        remainder += bound_of_product(self.polynomial_bound, rounded)
        if self.degree + other.degree > degree:
            remainder += self._dropped(other, degree)
        return TaylorModel(balls, degree, coefficients, remainder * ROUNDED_UP + _UNDERFLOW)

    def _dropped(self, other: TaylorModel, degree: int) -> np.ndarray:
        """Bound the terms of a product that are above a degree."""
        (a, a_weighted), (b, b_weighted) = self.norms[:, :, None], other.norms
        degrees = (np.arange(self.degree)[:, None] + np.arange(other.degree) + 2).ravel()
        terms = a * b, np.minimum(a * b_weighted, a_weighted * b)
        norms = np.array([np.bincount(degrees, term.ravel())[degree + 1 :] for term in terms])
        return self.balls.bound(norms, degree + 1)


def bound_of_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Bound a product of two bounded functions. It vanishes at 0 if either does."""
    product = a[0] * b
    product[1] = np.fmin(product[1], a[1] * b[0])
    return product


def product(a_0: Centre, a: TaylorModel, b_0: Centre, b: TaylorModel) -> TaylorModel:
    """Return the model of (a_0 + a)(b_0 + b), less its value at 0."""
    return a.scaled(b_0) + b.scaled(a_0) + a * b
