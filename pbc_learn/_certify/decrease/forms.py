"""An upper bound on a homogeneous polynomial, from a matrix that represents it.

Theorem. Let u_β be the coefficients of (Σ t_i)ʲ⁻¹ (Σ λ_i t_i), and m_j the vector of the √u_β z^β.
Then |m_j| = |z|ʲ⁻¹ |y|, where |y|² = Σ λ_i z_i². So if p = m_iᵀ G m_j, then
p ≤ ‖G‖ |z|ⁱ⁺ʲ⁻² |y|², and for i = j the largest eigenvalue of G can stand for its norm.

One such matrix is G_βγ = c_(β+γ) √(u_β u_γ)/w_(β+γ), where the c are the coefficients of p, and w
is the convolution of the two u. The weights λ keep a fast direction, in which both the decay and
the nonlinear terms are large, from being measured against the decay of a slow one.
"""

from __future__ import annotations

import math

import numpy as np

from pbc_symbolic._interface import ROUNDED_UP, Balls, Interval

from ..bounds.matrices import definite

#: A computed eigenvalue is raised by this share of the matrix's norm, and then checked.
_SLACK = 1e-6
#: The matrix is factorised, so its shorter side is limited, and its entries for memory.
LONGEST_SIDE, _MOST_ENTRIES = 500, 1e6


def is_practical(size: int, degree: int) -> bool:
    """Tell whether the matrix of a polynomial in this many variables is small enough."""
    short, long = (math.comb(size + k - 1, k) for k in (degree // 2, degree - degree // 2))
    return short <= LONGEST_SIDE and short * long <= _MOST_ENTRIES


def upper_bound(balls: Balls, coefficients: np.ndarray, degree: int) -> float:
    """Return a c ≥ 0 such that the polynomial is at most c |z|^(degree − 2) |y|²."""
    size = float(np.abs(coefficients).max())
    if not 0 < size < np.inf:
        return size
    left, right = degree // 2, degree - degree // 2
    u, v = balls.multinomials[left - 1], balls.multinomials[right - 1]
    shares = coefficients / size / balls.monomials.convolved(u, left, v, right)
    G = shares[balls.monomials.table(left, right)] * np.sqrt(np.outer(u, v))
    largest = _largest_eigenvalue(G) if left == right else _largest_eigenvalue(G @ G.T) ** 0.5
    rounding = (ROUNDED_UP - 1) * np.linalg.norm(G)
    return float(size * (largest + rounding) * ROUNDED_UP)


def _largest_eigenvalue(A: np.ndarray) -> float:
    """Bound those of a symmetric matrix, and of what rounding may have changed into it."""
    A = (A + A.T) / 2
    slack = _SLACK * np.linalg.norm(A)
    guess = max(np.linalg.eigvalsh(A)[-1], 0.0) + slack
    checked = definite(Interval(guess * np.eye(len(A)) - A)[None])[0]
    return guess + slack if checked else np.inf
