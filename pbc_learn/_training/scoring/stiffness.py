"""Tells a stiff loop: one whose fastest modes die out long before anything else happens."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pbc_symbolic._interface import variables

from ..._controller.lowered_task import LoweredTask
from .sampling import Sampler

#: RK4 is stable on poles up to about 2.8 per step.
STABLE = 2.5
#: A mode is brief if it decays by so many factors of e in the horizon, at this damping ratio.
#: The accurate solver follows every turn of a mode until it has died out.
_BRIEF_DECAY, _BRIEF_DAMPING = 100, 2e-3
#: An implicit rollout costs as much as about so many steps of RK4 for each state, and at least so
#: many. One of its steps costs several of RK4's.
_STEPS_PER_STATE, _LEAST_STEPS, _DEARER = 250, 1000, 5
#: A controller may make the brief modes so many times faster.
_FASTER = 100
_STARTS = 8
#: The poles of a loop that is not stiff span at most this ratio. Any pole is off by this share of
#: the fastest.
_SPREAD, _ROUNDING = 1e3, 1e-14


@dataclass(frozen=True, order=True)
class BriefModes:
    """How many modes the solver steps over, and the magnitude of the fastest. False if none."""

    count: int = 0
    fastest: float = 0.0

    def __bool__(self) -> bool:
        return self.count > 0

    @classmethod
    def of(cls, poles: np.ndarray, horizon: float) -> BriefModes:
        """Return the brief modes, if an implicit method is the quicker one for these poles."""
        brief, rates = _brief(poles, horizon), np.abs(poles)
        many = max(_STEPS_PER_STATE * len(poles), _LEAST_STEPS)
        if rates.max() > max(many * STABLE / horizon, _DEARER * rates[~brief].max(initial=0)):
            return cls(int(brief.sum()), float(rates.max()))
        return cls()

    def cover(self, other: BriefModes) -> bool:
        """Tell whether a solver that steps over these modes also steps over some others."""
        return other.count <= self.count and other.fastest <= _FASTER * self.fastest

    def among(self, poles: np.ndarray, horizon: float, lags: int = 0) -> np.ndarray:
        """Tell which poles of a loop the solver steps over. Each of its ``lags`` adds one.

        Further fast modes come from high gains. Their price in steps keeps those gains in bounds.
        """
        rates = np.abs(poles)
        brief = _brief(poles, horizon) & (rates <= _FASTER * self.fastest)
        return brief & ((rates[brief] > rates[:, None]).sum(axis=1) < self.count + lags)


def negligible_rate(share: float, fastest: float, slow: float) -> float:
    """Return the rate below which a pole counts as zero: a share of the fastest.

    In a stiff loop that would take in the ``slow`` poles too, so only rounding then counts.
    """
    return min(share * fastest, max(share * _SPREAD * slow, _ROUNDING * fastest))


def plant_modes(base: LoweredTask, sampler: Sampler) -> BriefModes:
    """Return the brief modes of a plant that is stiff at its target, or at most of its starts."""
    u = variables("u", len(base.system.inputs))
    x = np.vstack([base.targets.middle, sampler.draw(_STARTS, sampler.random("stiffness")).starts])
    held = np.tile(base.values(base.holding_input), (len(x), 1))
    slopes = base.slopes(base.plant.dynamics(u), u)(np.c_[x, held])[:, :, : len(base.x)]
    poles = np.linalg.eigvals(np.where(np.isfinite(slopes), slopes, 0))
    at_target, *at_starts = (BriefModes.of(row, base.horizon) for row in poles)
    return at_target or sorted(at_starts)[_STARTS // 2]


def _brief(poles: np.ndarray, horizon: float) -> np.ndarray:
    return -poles.real > np.maximum(_BRIEF_DECAY / horizon, _BRIEF_DAMPING * np.abs(poles))
