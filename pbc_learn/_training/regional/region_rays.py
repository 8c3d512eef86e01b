"""Estimates the level up to which H_d = zᵀPz/2 falls, from the field along rays out of the target.

The slack at z is zᵀP v(z) / zᵀPAz − margin: the share of its linear rate that H_d keeps, less a
margin for the proof. It is 1 − margin at the middle target, and a ray fails where it reaches 0.
Nothing here is a proof.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from .region_field import Field

#: H_d must keep this share of its linear rate. More raises no proved level of the field's plants.
_MARGIN = 0.05
#: Where a ray is sampled, in radii of the current region: densely around its edge.
_RADII = np.array([1 / 64, 1 / 16, 1 / 6, 0.33, 0.5, 0.66, 0.8, 0.92, 1.05, 1.2, 1.4, 1.7, 2.2, 3])
_LOG_ENERGIES = 2 * np.log(_RADII)
#: A point with slack s bounds log level by log H_d + this times s. So the level falls smoothly
#: as a dip in the slack nears 0, and does not jump when it gets there.
_STEEPNESS = 50.0
#: The steps that turn a ray towards less slack, and the first one's length in radians.
_TURNS, _FIRST_TURN = 8, 0.4
_LONGER, _SHORTER = 1.3, 0.35  # the next step, after one that lowered the slack or did not


@dataclass(frozen=True)
class Rays:
    """The field at `_RADII` times each direction, divided by that radius. It serves for any P."""

    directions: np.ndarray  # (count, n)
    targets: np.ndarray  # (count, n)
    rates: np.ndarray  # (count, radii, n), with 0 where undefined
    defined: np.ndarray  # (count, radii)
    linear_rates: np.ndarray  # (count, n)

    @classmethod
    def sample(cls, field: Field, directions: np.ndarray, targets: np.ndarray) -> Rays:
        count, n = directions.shape
        points = (directions[:, None] * _RADII[:, None]).reshape(-1, n)
        rates = field(points, np.repeat(targets, len(_RADII), axis=0)).reshape(
            count, len(_RADII), n
        )
        defined = np.isfinite(rates).all(axis=2)
        rates = np.where(defined[..., None], rates, 0) / _RADII[:, None]
        return cls(directions, targets, rates, defined, directions @ field.A.T)

    def __add__(self, other: Rays) -> Rays:
        return Rays(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __getitem__(self, chosen: np.ndarray | slice) -> Rays:
        return Rays(*(array[chosen] for array in vars(self).values()))

    def log_levels(self, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log H_d where each ray fails, and w, with direction wᵀ its gradient in P."""
        each, slopes = np.arange(len(self.directions)), self.directions @ P
        square = np.einsum("ri,ri->r", slopes, self.directions)
        linear = np.einsum("ri,ri->r", slopes, self.linear_rates)
        shares = (self.rates @ slopes[..., None])[..., 0] / linear[:, None]
        slack = shares - _MARGIN
        failed = np.logical_or.accumulate((slack <= 0) | ~self.defined, axis=1)

        # Between the last radius that holds and the first that fails, the slack is interpolated.
        after = failed.argmax(axis=1)
        before = np.maximum(after - 1, 0)
        bracketed = (after > 0) & self.defined[each, after]
        high, low = slack[each, before], slack[each, after]
        drop = np.where(bracketed, high - low, np.inf)
        width = _LOG_ENERGIES[after] - _LOG_ENERGIES[before]
        crossing = np.where(failed[:, -1], _LOG_ENERGIES[before] + width * high / drop, np.inf)
        by_high, by_low = -width * low / drop**2, width * high / drop**2

        # A ray that fails at once goes by how badly, so that there is a gradient to follow.
        bounds = np.where(failed, np.inf, _LOG_ENERGIES + _STEEPNESS * slack)
        bounds[:, 0] = _LOG_ENERGIES[0] + np.arcsinh(_STEEPNESS * np.minimum(slack[:, 0], 0))
        bounds[:, 0] += _STEEPNESS * np.maximum(slack[:, 0], 0)
        dip = bounds.argmin(axis=1)
        dips = bounds[each, dip] < crossing
        steepness = _STEEPNESS / np.hypot(1, _STEEPNESS * np.minimum(slack[each, dip], 0))
        before = np.where(dips, dip, before)
        by_high, by_low = np.where(dips, steepness, by_high), np.where(dips, 0, by_low)

        w = self.directions / square[:, None]
        for radius, factor in ((before, by_high), (after, by_low)):
            change = self.rates[each, radius] - shares[each, radius, None] * self.linear_rates
            w += (factor / linear)[:, None] * change
        return np.log(square / 2) + np.minimum(bounds[each, dip], crossing), w


def principal_axes(A: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return decay rates and axes as columns, in which P = I and −(AᵀP + PA)/2 is diagonal."""
    decays, axes = eigh(-(A.T @ P + P @ A) / 2, P)
    return np.maximum(decays, np.finfo(float).eps * decays[-1]), axes


def turned_to_least_slack(
    field: Field, P: np.ndarray, points: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Move each point downhill in slack, on its own level set of H_d.

    Steps are measured by both H_d and its linear rate, since a stiff loop fails in thin cones.
    """
    decays, axes = principal_axes(field.A, P)
    inverse = P @ axes

    def share_and_slope(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, slope = field.with_slope(y @ axes.T, targets, y @ inverse.T)
        v, linear = v @ inverse, -_inner(y, decays * y)
        share = _inner(y, v) / linear
        slope = (v + slope @ axes + 2 * share * decays * y) / linear
        return np.where(np.isfinite(share), share, -np.inf), np.where(np.isfinite(slope), slope, 0)

    y = points @ inverse
    square, lengths = _inner(y, y), np.full((len(y), 1), _FIRST_TURN)
    share, slope = share_and_slope(y)
    for _ in range(_TURNS):
        metric = 1 / square + decays / _inner(y, decays * y)
        step = (y * _inner(y, slope / metric) / _inner(y, y / metric) - slope) / metric
        size = np.sqrt(_inner(step, metric * step))
        trial = y + lengths * step / np.where(size > 0, size, 1)
        trial *= np.sqrt(square / _inner(trial, trial))
        trial_share, trial_slope = share_and_slope(trial)
        lower = trial_share < share
        y, slope = np.where(lower, trial, y), np.where(lower, trial_slope, slope)
        share, lengths = (
            np.minimum(trial_share, share),
            lengths * np.where(lower, _LONGER, _SHORTER),
        )
    return y @ axes.T


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ri,ri->r", a, b)[:, None]
