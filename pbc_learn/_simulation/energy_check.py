"""Whether H_d rises along a trajectory where passivity forbids that, and what is to blame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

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
    nominal : ndarray of bool
        Whether the plant is the model's, from each time to the next. Only then is it judged.
    scale : float
        The energy of the whole motion.
    regional : bool
        Whether the law is passive on a region alone. That is H_d < ``level``, if it is known.
    swings : bool
        Whether it is a swing-up, which is made to start outside its region.
    rate, delay : float or None
    """

    t: np.ndarray
    energy: np.ndarray
    nominal: np.ndarray
    scale: float
    regional: bool
    level: float | None
    swings: bool
    rate: float | None
    delay: float | None

    @cached_property
    def _stretches(self) -> list[tuple[int, int | None, int]]:
        """For each stretch of the nominal plant: its first row, its entry if any, and its last."""
        edges = np.flatnonzero(np.diff(np.r_[False, self.nominal[:-1], False])).tolist()
        stretches = []
        for first, last in zip(edges[::2], edges[1::2], strict=True):
            inside = self.energy[first : last + 1] < (np.inf if self.level is None else self.level)
            stretches.append((first, first + int(inside.argmax()) if inside.any() else None, last))
        return stretches

    @property
    def passive(self) -> list[tuple[float, float]]:
        """The spans of time over which the guarantee of passivity applies."""
        spans = []
        for _, entry, last in [] if self.regional and self.level is None else self._stretches:
            if entry is not None:  # only a loop that acts late can leave the region again
                inside = self.energy[entry : last + 1] < (self.level or np.inf)
                ends = entry + np.flatnonzero(np.diff(np.r_[False, inside, False])).reshape(-1, 2)
                spans += [(float(self.t[a]), float(self.t[b - 1])) for a, b in ends]
        return spans

    @property
    def rise(self) -> str | None:
        """The largest rise over an earlier value, from an entry on, if it counts."""
        rises = np.zeros(len(self.t))
        for _, entry, last in self._stretches:
            if entry is not None:
                lowest = np.fmin.accumulate(energy := self.energy[entry : last + 1])
                rise = np.nan_to_num(energy - lowest)
                counts = rise > RISE * np.abs(lowest) + _NOISE * self.scale
                rises[entry : last + 1] = rise * counts
        if not rises.any():
            return None
        return (
            f"first at t = {self.t[rises.nonzero()[0][0]]:.4g}, and by up to {rises.max():.3g} "
            f"(it starts {self.energy[0]:.3g} above the target's)"
        )

    def findings(self, ideal: Callable[[], EnergyCheck]) -> tuple[bool, list[str]]:
        """Return whether H_d rises where it should not, and the warnings.

        ``ideal`` gives the check of the same loop with no hold and no delay.
        """
        notes = self._outside(ideal)
        if (rise := self.rise) is None:
            return False, notes
        unproved = self.regional and self.level is None
        # A swing-up's approach raises H_d on purpose, and its clock differs from the ideal loop's.
        if self._lag and not (unproved and self.swings) and not ideal().rise:
            when = [f"at {self.rate:g} Hz"] if self.rate else []
            when += [f"with a delay of {self.delay:g}"] if self.delay else []
            fixes = ["sample faster"] * bool(self.rate) + ["shorten the delay"] * bool(self.delay)
            blame = f"{' and '.join(when)} the energy H_d rises, {rise}; {' or '.join(fixes)}"
            return True, [*notes, blame]
        rises = f"the energy H_d rises{f' even without {self._lag}' * bool(self._lag)}, {rise}"
        if unproved:
            return False, [
                f"{rises}: a regional controller allows that outside its region, and none is on "
                "record for this model, these weights and this target; see 'pbc certify'"
            ]
        fault = f"{rises}: the design does not match or dissipate here; see 'pbc check'"
        return True, [*notes, fault]

    @property
    def _lag(self) -> str:
        return " or ".join(["a hold"] * bool(self.rate) + ["a delay"] * bool(self.delay))

    def _outside(self, ideal: Callable[[], EnergyCheck]) -> list[str]:
        """Tell of a motion that ends outside the region, or starts there and is no swing-up."""
        notes = []
        for first, entry, last in self._stretches if self.level is not None else ():
            assert self.level is not None
            where = f"at t = {self.t[first]:.4g} the state" if first else "the start"
            outside = (
                f"{where} is outside the proved region (H_d = {self.energy[first]:.6g}, and the "
                f"level is {below(self.level)}), where H_d may rise"
            )
            if entry is None and last == len(self.t) - 1:
                never = f"the motion has not entered it by t = {self.t[-1]:.4g}"
                notes.append(f"{outside}; {never}{self._why_outside(ideal)}")
            elif entry and not first and not self.swings:
                notes.append(f"{outside}; the motion is inside it at t = {self.t[entry]:.4g}")
        return notes

    def _why_outside(self, ideal: Callable[[], EnergyCheck]) -> str:
        if self.swings and not self.rate:
            return ". The next swing waits for its time; with a rate, it starts as soon as it can"
        spans = ideal().passive if self._lag else []
        if spans and spans[-1][1] >= self.t[-1]:
            return f", though without {self._lag} it does by t = {spans[-1][0]:.4g}"
        return ""
