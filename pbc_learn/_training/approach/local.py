"""The regulator that a swing hands over to: the regional route's, for starts near the target."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_continuous_are

from ..._controller.regional.operating_point import OperatingPoint
from ..._storage.checkpoint import Checkpoint
from ..regional.route import RegionalRoute
from ..scoring.sampling import Sample, Sampler
from ..stages.descent import Session
from .motion import Motion

#: The starts lie within this share of the sizes, and where a regulator needs at most this share
#: of each input.
_NEAR, _INPUT_SHARE = 0.05, 0.7
_TEST_STARTS = 256


class _NearPoint(OperatingPoint):
    """An operating point whose starts are in a box around each target."""

    def __init__(self, point: OperatingPoint, box: np.ndarray) -> None:
        super().__init__(point.system, point.task)
        self.box = box

    @property
    def rests(self) -> bool:
        return True  # a rounded target has been moved already

    @cached_property
    def start_offsets(self) -> np.ndarray:
        return self.box * np.random.default_rng(0).uniform(-1, 1, (_TEST_STARTS, len(self.box)))


class _NearSampler(Sampler):
    def __init__(self, point: _NearPoint, seed: int) -> None:
        super().__init__(point, seed)
        self._near = point.box
        self._varying = np.union1d(self._varying, np.arange(self.states))

    def _at(self, unit: np.ndarray) -> Sample:
        sample = super()._at(unit)
        offsets = self._near * (2 * unit[:, : self.states] - 1)
        return replace(sample, starts=self.inside(sample.targets + offsets, sample.targets))


def local_route(route: RegionalRoute, motion: Motion) -> RegionalRoute:
    """Return the route that tunes a constant gain, with its H_d, for the cost near the target."""
    request, point = route.request, _NearPoint(route.point, _box(route, motion))
    settings = replace(request.settings, certify_seconds=0, test_starts=_TEST_STARTS)
    session = Session(_NearSampler(point, request.seed), Checkpoint(), progress=False)
    request = replace(request, settings=settings, controller="classic")
    return RegionalRoute(request, session, point, linear=True)


def _box(route: RegionalRoute, motion: Motion) -> np.ndarray:
    point, n, (states, inputs) = route.point, motion.n, route.point.sizes
    states, inputs = states / motion.sizes, inputs / motion.input_sizes
    A = route.plant.A[:n, :n] * states[:, None] / states / motion.frequency
    B = route.plant.B[:n] * states[:, None] / inputs / motion.frequency
    gain = B.T @ solve_continuous_are(A, B, np.eye(n), np.eye(motion.m))
    room = np.minimum(point.clip_range.high - motion.held, motion.held - point.clip_range.low)
    limits = np.abs(motion.excess_slopes(motion.target) * motion.sizes).sum(axis=1)
    needs = np.r_[np.abs(gain).sum(axis=1) * motion.input_sizes / room / _INPUT_SHARE, 4 * limits]
    return motion.sizes / max(needs.max(), 1 / _NEAR)
