"""Coordinates in which the level sets of a regional H_d are balls.

The coordinates are x = target + T z. Floating point only suggests T. What is checked is how near
H_d then is to a multiple of |z|², and that the unit ball is inside the domain and half a turn.
The level of the unit ball is below that at which an approach term begins.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pbc_symbolic._interface import (
    ROUNDED_UP,
    Balls,
    Interval,
    TaylorProgram,
)

from ..._closed_loop.angles import periodic_states
from ..region.boxes import Limit
from ..region.setting import ON_THE_EDGE
from .field import Field, linear_parts

_PAST_THE_STARTS = 3.0  # the unit ball reaches so many times as far as the farthest start
_WITHOUT_STARTS = 10.0  # or so many times max(1, |target|), if the starts are at the target
_INSIDE = 1 - 1e-6  # of the distance to an edge, which leaves room for rounding
_ROUNDNESS = 0.01  # H_d may differ from a multiple of |z|² by this share
_UNIT = np.ones(1)


class NoRegion(Exception):
    """No region can be proved, for the reason that is given."""


@dataclass(frozen=True)
class Ellipsoid:
    """Coordinates in which H_d ≥ height |z|², and H_d' is about −rate Σ weights_i z_i²."""

    field: Field
    T: np.ndarray
    height: float
    rate: float
    weights: np.ndarray  # the least is 1
    limit: Limit  # what the unit ball stops at
    task_radius: float  # of a ball that reaches well past the starts

    def level(self, radius: float) -> float:
        """Return a level below which every state is inside a ball."""
        return float(self.height * radius**2 / ROUNDED_UP)

    def extent(self, radius: float) -> np.ndarray:
        """Return how far each state is from its target at most, on a ball."""
        return radius * np.linalg.norm(self.T, axis=1) * ROUNDED_UP

    def box(self, radius: float) -> Interval:
        """Return a box around the ball of every target."""
        extent, domain = self.extent(radius), self.field.setting.domain
        targets = self.field.coordinates.targets[0, : len(extent)]
        return (targets + Interval(-extent, extent)).clip(domain.low, domain.high)


def ellipsoid_of(field: Field) -> Ellipsoid:
    """Return the coordinates, or raise `NoRegion`."""
    if not field.setting.surrounds_target:
        raise NoRegion(ON_THE_EDGE)
    n, target, set_points = len(field.x), field.coordinates.target, field.coordinates.set_points
    energy = TaylorProgram([field.H_d], field.x, target, set_points, field.weights)
    singular = NoRegion("the Hessian of H_d is singular at the target, or nearly so")
    try:
        root = np.linalg.cholesky(_quadratic_form(energy, np.eye(n), field.middle)[0]).T
        T = solve_triangular(root, np.eye(n))
    except (np.linalg.LinAlgError, ValueError):
        raise singular from None
    (models,) = field.expansions[0].models(T, Balls(_UNIT, np.ones(n), 1), field.middle)
    slope, rate = linear_parts(models.slope), linear_parts(models.rate)
    if not np.isfinite(linear := slope.T @ rate).all():
        raise NoRegion("the plant has no derivative at the target")
    rates, axes = np.linalg.eigh(-(linear + linear.T) / 2)
    if not rates[0] > 0:
        raise NoRegion("H_d does not fall in every direction around the target")
    T = T @ axes
    reach, limit = _reach(field, T, far := _past_the_starts(field, T))
    form, error = _quadratic_form(energy, T := reach * T, field.coordinates.ranges)
    square = reach**2
    error = (error + np.linalg.norm(form - square * np.eye(n))) * ROUNDED_UP
    if not error < _ROUNDNESS * square:
        raise singular
    height, weights = square - error, rates / rates[0]
    return Ellipsoid(field, T, height, rates[0] * square, weights, limit, far / reach)


def _quadratic_form(
    energy: TaylorProgram, T: np.ndarray, set_points: Interval
) -> tuple[np.ndarray, float]:
    """Return Q, and a bound on H_d − zᵀQz over the unit ball."""
    balls = Balls(_UNIT, np.ones(len(T)), 2)
    (model,) = energy(T, balls, set_points)[1]
    form = model.part(2)[balls.monomials.table(1, 1)] * (1 + np.eye(len(T))) / 2
    return form, float(model.remainder[0, 0] + np.abs(model.part(1)).sum())


def _past_the_starts(field: Field, T: np.ndarray) -> float:
    """Return a |z| well past the starts, where H_d is about |z|²."""
    setting, sizes = field.setting, field.coordinates.targets[0, : len(T)].magnitude
    far = _PAST_THE_STARTS * math.sqrt(np.nanmax(setting.energy(np.vstack(setting.sampled_starts))))
    if 0 < far < np.inf:
        return far
    return float((_WITHOUT_STARTS * np.maximum(1, sizes) / np.linalg.norm(T, axis=1)).min())


def _reach(field: Field, T: np.ndarray, far: float) -> tuple[float, Limit]:
    """Return the largest |z| that a proof may try, where H_d is about |z|²."""
    setting, widths = field.setting, np.linalg.norm(T, axis=1)
    targets = field.coordinates.targets[0, : len(T)]
    room = np.minimum((targets - setting.domain.low).low, (setting.domain.high - targets).low)
    turn = np.where(setting.loop.with_memory(periodic_states(setting.loop.system)), math.pi, np.inf)
    edges = {Limit.DOMAIN: (room / widths).min(), Limit.TURN: (turn / widths).min()}
    if not np.isfinite(np.minimum(setting.domain.magnitude, turn)).all():
        edges[Limit.FAR] = far
    if (level := setting.loop.approach_level) is not None:
        if not level > 0:
            raise NoRegion("the approach acts at the target itself; restore its level")
        edges[Limit.APPROACH] = math.sqrt(level)
    limit = min(edges, key=lambda key: edges[key])
    return float(edges[limit] * _INSIDE), limit
