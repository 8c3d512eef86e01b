"""The quadratic part of H_d' under clipped inputs.

Theorem (Hu and Lin). Let an input differ from its value at the target by k·z before it is clipped,
and let h·z stay within the limits on a ball. Then the clipped difference lies between k·z and h·z.
H_d' is affine in each input, so it is negative if it is so for every choice of k or h in each.

Any short enough h will do. The best one is found in floating point, for each input alone.
"""

from __future__ import annotations

import itertools

import numpy as np

from pbc_symbolic._interface import ROUNDED_UP

MOST_CLIPPED = 8  # inputs at once, since each doubles the number of choices
#: The candidates for h, by the two multipliers of its optimality condition.
_PUSHES = np.r_[0, np.geomspace(0.01, 2, 15)][:, None, None]
_PENALTIES = 48


def shortened(gains: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return gains, scaled down where they are longer than allowed."""
    norms = np.linalg.norm(gains, axis=-1) * ROUNDED_UP
    return gains * np.minimum(1, lengths / norms)[..., None]


def best_gains(decay: np.ndarray, b: np.ndarray, k: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return for each row the h that makes (b·z)((h − k)·z) least, against zᵀ decay z > 0."""
    rates, axes = np.linalg.eigh(decay)
    W = 1 / np.maximum(rates, np.finfo(float).eps * rates[-1])
    penalties = np.geomspace(W[-1] / 100, W[0] * 100, _PENALTIES)[:, None]
    best = []
    for b_i, k_i, length in zip(b @ axes, k @ axes, lengths, strict=True):
        b_size, k_size = np.sqrt(W @ b_i**2), np.sqrt(W @ k_i**2)
        wanted = k_i - _PUSHES * b_i * (k_size / b_size if b_size else 0)
        h = np.vstack([k_i, *(wanted * W / (W + penalties))])
        h *= length / np.linalg.norm(h, axis=1, keepdims=True)
        worst = (h - k_i) @ (W * b_i) + b_size * np.sqrt((h - k_i) ** 2 @ W)
        best.append(h[np.argmin(np.nan_to_num(worst, nan=np.inf))])
    return shortened(np.array(best) @ axes.T, lengths)


def corner_forms(b: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix of Σ (b_i·z)(change_i·z), for each set of the rows."""
    choices = np.array([*itertools.product((0.0, 1.0), repeat=len(b))])
    forms = (choices[:, None, :] * b.T) @ change
    return (forms + forms.swapaxes(1, 2)) / 2
