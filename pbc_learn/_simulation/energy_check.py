"""Whether H_d rises along a trajectory, and what is to blame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._rounding import below

#: A hold lets H_d creep up at every turning point, at any rate. A rise counts once it passes this
#: share of the energy that was left ...
RISE = 1e-3
#: ... and this share of the whole motion's, below which the solver's error decides.
_NOISE = 1e-8


@dataclass(frozen=True)
class EnergyCheck:
    """H_d along one trajectory.

    Attributes
    ----------
    energy : ndarray
        H_d above its value at the target, at the times ``t``.
    scale : float
        The energy of the whole motion.
    regional : bool
        Whether the law is passive on a region alone. That is H_d < ``level``, if it is known.
    """

    t: np.ndarray
    energy: np.ndarray
    scale: float
    regional: bool
    level: float | None

    @property
    def entry(self) -> int | None:
        """The first point in the region, or None if the motion stays out. Without one it is 0."""
        if self.level is None:
            return 0
        inside = self.energy < self.level
        return int(inside.argmax()) if inside.any() else None

    @property
    def rise(self) -> str | None:
        """The largest rise over an earlier value, from the entry on, if it counts."""
        if (entry := self.entry) is None:
            return None
        t, energy = self.t[entry:], self.energy[entry:]
        lowest = np.fmin.accumulate(energy)
        rise = np.nan_to_num(energy - lowest)
        counts = rise > RISE * np.abs(lowest) + _NOISE * self.scale
        if not counts.any():
            return None
        return (
            f"first at t = {t[counts.argmax()]:.4g}, and by up to {rise[counts].max():.3g} "
            f"(it starts {self.energy[0]:.3g} above the target's)"
        )

    def findings(
        self, rate: float | None, without_hold: Callable[[], EnergyCheck]
    ) -> tuple[bool, list[str]]:
        """Return whether H_d rises where it should not, and the warnings."""
        notes = [] if self.entry == 0 else [self._outside(rate, without_hold)]
        if (rise := self.rise) is None:
            return False, notes
        if rate is not None and not without_hold().rise:
            return True, [*notes, f"at {rate:g} Hz the energy H_d rises, {rise}; sample faster"]
        rises = f"the energy H_d rises{' even without a hold' * (rate is not None)}, {rise}"
        if self.regional and self.level is None:
            return False, [
                f"{rises}: a regional controller allows that outside its region, and none is on "
                "record for this model, these weights and this target; see 'pbc certify'"
            ]
        fault = f"{rises}: the design does not match or dissipate here; see 'pbc check'"
        return True, [*notes, fault]

    def _outside(self, rate: float | None, without_hold: Callable[[], EnergyCheck]) -> str:
        assert self.level is not None
        start = (
            f"the start is outside the proved region (H_d = {self.energy[0]:.6g}, and the level "
            f"is {below(self.level)}), where H_d may rise"
        )
        if self.entry is not None:
            return f"{start}; the motion is inside it at t = {self.t[self.entry]:.4g}"
        never = f"{start}; the motion has not entered it by t = {self.t[-1]:.4g}"
        if rate is not None and (smooth := without_hold()).entry is not None:
            return f"{never}, though without a hold it does by t = {smooth.t[smooth.entry]:.4g}"
        return never
