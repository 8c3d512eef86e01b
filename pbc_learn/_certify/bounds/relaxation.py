"""Planes below a tanh layer, and below its slope along the ray from the target.

A Taylor form grows without bound with the cell, although a tanh unit does not. A line below each
unit stays close on cells of any size, which is what many coordinates need.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import ELEMENTWISE, Interval, power

from .layers import PEAK, Layer
from .matrices import centred, least_quadratic, product, raised

_GRID = np.linspace(-1, 1, 9)[:, None, None]
_MOST_MOMENT = 0.4478  # just above the most of |z tanh'(z)|
_ROUNDING = 1e-12  # far more than the relative error of the few operations on a grid point


class Quadratic(NamedTuple):
    """A function's value and gradient at the centres of cells, and its Hessian on them."""

    value: Interval
    gradient: Interval
    hessian: Interval


class Relaxation:
    """A layer Σ a_j tanh(z_j) plus a rest, on cells centre + d. Arrays have a row per unit."""

    def __init__(self, layer: Layer, rest: Quadratic, centre: np.ndarray, radius: np.ndarray):
        self.layer, self.rest, self.centre, self.radius = layer, rest, centre, radius
        self.middle, self.blur = centred(layer.inputs(Interval(centre)))
        self.reach = raised(layer.W.magnitude @ radius.T + self.blur, radius.shape[1] + 1)
        self.z = Interval(-self.reach, self.reach) + self.middle
        self.tanh = ELEMENTWISE["tanh"](self.z)
        self.slope = 1 - power(self.tanh, 2)
        self.grid = self.middle + self.reach * _GRID
        self.on_grid = np.tanh(self.grid)

    def least_value(self) -> np.ndarray:
        """Bound the function from below."""
        bend = np.minimum(PEAK, 2 * self.slope.high)
        offset, slope = self._below(self.on_grid, bend, self.tanh, 1 + self.z.magnitude)
        value, gradient, hessian = self.rest
        return (value + offset + least_quadratic(gradient + slope, hessian, self.radius)).low

    def least_radial_slope(self, target: Interval) -> np.ndarray:
        """Bound (x − target)·∇ of the function from below."""
        # The layer gives Σ a_j (z_j − z*_j) tanh'(z_j).
        held = self.layer.inputs(target)
        star, doubt = centred(held)
        away = (self.z - held).magnitude
        # |tanh''| is at most 2 tanh' and the peak; |tanh'''| is at most 4 tanh' and 2.
        bend = np.minimum(2 * PEAK + 2 * away, 4 * (1 + away) * self.slope.high)
        moment = (self.z * self.slope).clip(-_MOST_MOMENT, _MOST_MOMENT)
        samples = (self.grid - star) * (1 - self.on_grid**2)
        size = (1 + away) * (1 + self.z.magnitude) + 2 * doubt / _ROUNDING
        offset, slope = self._below(samples, bend, moment - held * self.slope, size)
        # The rest gives (e + d)·(gradient + hessian d).
        (_, gradient, hessian), e = self.rest, self.centre - target
        linear = gradient + (hessian * e[:, :, None]).sum(1) + slope
        least = least_quadratic(linear, 2 * hessian, self.radius)
        return ((e * gradient).sum(1) + offset + least).low

    def _below(
        self, samples: np.ndarray, bend: np.ndarray, values: Interval, size: np.ndarray
    ) -> tuple[Interval, Interval]:
        """Return offset + slope·d below Σ a_j f(z_j), from f's samples, most |f''| and range."""
        factor, doubt = centred(self.layer.factor)
        samples = factor * samples
        rise = (samples[-1] - samples[0]) / 2
        # Between grid points that are h apart, f is within h² max|f''| / 8 of its chord.
        gap = bend * (2 * self.reach / (len(_GRID) - 1)) ** 2 / 8
        loss = np.abs(factor) * (gap + _ROUNDING * (size + gap)) + 2 * doubt * values.magnitude
        slope = rise / self.reach
        offset = (samples - rise * _GRID).min(0) - loss - 2 * np.abs(slope) * self.blur
        level = (self.layer.factor * values).low
        sloped = offset > level
        offset, slope = np.where(sloped, offset, level), np.where(sloped, slope, 0.0)
        return Interval(offset).sum(0), product(slope.T, self.layer.W)
