"""The quadratic part of H_d' under clipped inputs.

Theorem (Hu and Lin). Let an input differ from its value at the target by k·z before it is clipped,
and let h·z stay within the limits on a ball. Then the clipped difference lies between k·z and h·z.
H_d' is affine in each input, so it is negative if it is so for every choice of k or h in each.

Choosing h adds (b·z)(d·z) to H_d', where b·z is the linear part of gᵀ∇H_d and d = h − k. For any
a > 0 that is at most ((a b + d/a)·z)²/4, which is not negative. So where the choices are too many,
the sum of these squares stands for them all.

Any short enough h and any a will do. Good ones are sought in floating point.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import EPS, ROUNDED_UP

from ..bounds.matrices import finite

_MOST_CORNERS = 5  # inputs whose choices are all tried; each doubles their number
#: The candidates for h, by the two multipliers of its optimality condition.
_PUSHES = np.r_[0, np.geomspace(0.01, 2, 15)][:, None, None]
_PENALTIES = 32
#: So often, the metric moves by this share towards the directions in which H_d' is highest.
_ROUNDS, _SHARE, _FOCUS = 8, 0.35, 8
_HOPELESS = 2.0  # times the decay: a first attempt that adds more is not improved


class Clipping(NamedTuple):
    """At each z, clipping adds no more to the quadratic part than the largest of some forms."""

    changes: np.ndarray  # each d
    forms: np.ndarray
    magnitude: np.ndarray  # the sum of the sizes of the terms of each entry, for its rounding


def least_clipping(
    decay: np.ndarray, b: np.ndarray, k: np.ndarray, lengths: np.ndarray
) -> Clipping:
    """Choose each h no longer than its length, so that clipping takes little of zᵀ decay z > 0."""
    rates, axes = np.linalg.eigh(decay)
    whiten = axes / np.sqrt(np.maximum(rates, EPS * rates[-1]))
    focus, attempts = np.eye(len(decay)) / len(decay), []
    for _ in range(_ROUNDS):
        metric = whiten @ focus @ whiten.T
        clipping = _clipping(metric, b, _best_gains(metric, b, k, lengths) - k)
        shares, directions = np.linalg.eigh(finite(whiten.T @ clipping.forms @ whiten))
        attempts.append((worst := shares.max(), clipping))
        if len(b) == 1 or not 1 <= worst < _HOPELESS:
            break
        weighted = directions * (np.maximum(shares, 0) / worst)[:, None] ** _FOCUS
        highest = (weighted @ directions.swapaxes(1, 2)).sum(0)
        focus += _SHARE * (highest / np.trace(highest) - focus)
    return min(attempts, key=lambda attempt: attempt[0])[1]


def _best_gains(
    metric: np.ndarray, b: np.ndarray, k: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Return for each row the h that makes b·d + |b||d| least, in a metric."""
    W, axes = np.linalg.eigh(metric)
    W = np.maximum(W, EPS * W[-1])
    penalties = np.geomspace(W[0] / 30, W[-1] * 30, _PENALTIES)[:, None]
    best = []
    for b_i, k_i, length in zip(b @ axes, k @ axes, lengths, strict=True):
        b_size, k_size = np.sqrt(W @ b_i**2), np.sqrt(W @ k_i**2)
        wanted = k_i - _PUSHES * b_i * (k_size / b_size if b_size else 0)
        h = np.vstack([k_i, (wanted * W / (W + penalties)).reshape(-1, len(W))])
        h *= length / np.linalg.norm(h, axis=1, keepdims=True)
        worst = (h - k_i) @ (W * b_i) + b_size * np.sqrt((h - k_i) ** 2 @ W)
        best.append(h[np.argmin(finite(worst, np.inf))])
    h = finite(np.array(best) @ axes.T)
    return h * np.minimum(1, lengths / (np.linalg.norm(h, axis=1) * ROUNDED_UP))[:, None]


def _clipping(metric: np.ndarray, b: np.ndarray, d: np.ndarray) -> Clipping:
    if len(b) > _MOST_CORNERS:
        a = (((d @ metric) * d).sum(1) / ((b @ metric) * b).sum(1))[:, None] ** 0.25
        a = np.where(np.isfinite(a) & (a > 0), a, 1.0)
        halves, sizes = (a * b + d / a) / 2, np.abs(a * b) + np.abs(d / a)
        return Clipping(d, (halves.T @ halves)[None], sizes.T @ sizes)
    choices = np.array([*itertools.product((0.0, 1.0), repeat=len(b))])
    forms = (choices[:, None, :] * b.T) @ d
    return Clipping(d, (forms + forms.swapaxes(1, 2)) / 2, np.abs(b.T) @ np.abs(d))
