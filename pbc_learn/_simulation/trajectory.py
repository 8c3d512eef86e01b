"""The result of `simulate`."""

from __future__ import annotations

import csv
import html
import io
import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pbc_symbolic._interface import printable

from .._storage.files import write_files

if TYPE_CHECKING:
    from .._figures import Picture

_MOST_SPANS = 3  # that are printed


@dataclass(frozen=True, repr=False, eq=False)
class Trajectory:
    """One run of a closed loop.

    Attributes
    ----------
    name : str
        The system's.
    states, inputs : tuple of str
        The names of the columns of ``x`` and ``u``.
    t, energy : ndarray, shape (points,)
        The times, and H_d.
    x, u : ndarray, shapes (points, n) and (points, m)
        ``x`` is the state as the controller reads it, and then its integrators. ``u`` is what
        reaches the plant; with a sample rate, it is held from its row's time on.
    target : ndarray, shape (n,)
        Each of the angles is on the turn on which the motion ends. An integrator's is NaN if the
        plant ends as another than the model's.
    rate, delay : float or None
        The sample rate in Hz, and the time that an input takes to reach the plant.
    energy_rises : bool
        Whether H_d rose where passivity forbids it, which is during ``passive``.
    failure : str or None
        Why the trajectory ends early, if it does.
    warnings : tuple of str
    level : float or None
        A regional controller's proved region is H_d < level. None if no such region is known.
    parameters, steps : dict
        How the plant differs from the model at the start; and by time, what changes later.
    passive : tuple of (start, end)
        When the plant is the model's and the state is in the proved region, if there is a region.
        Passivity is claimed then and only then, for the loop in continuous time.
    clock : ndarray or None
        The time by a sampled swing-up's own clock, which it sets by the state.
    """

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    energy: np.ndarray
    target: np.ndarray
    rate: float | None
    energy_rises: bool
    failure: str | None
    warnings: tuple[str, ...]
    level: float | None = None
    delay: float | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    steps: dict[float, dict[str, float]] = field(default_factory=dict)
    passive: tuple[tuple[float, float], ...] = ()
    clock: np.ndarray | None = None

    def plot(self) -> Picture:
        """Draw the states, the inputs and the energy over time."""
        from .drawing import Marks, draw

        inputs = dict(zip(self.inputs, self.u.T, strict=True))
        states = list(zip(self.states, self.x.T, self.target, strict=True))
        states += [(name, values, math.nan) for name, values in self._clock.items()]
        marks = Marks(tuple(self.steps), self.level, () if self._always_passive else self.passive)
        return draw(self.name, self._timing, self.t, states, inputs, self.energy, self.rate, marks)

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, force: bool = False) -> str:
        """Return the table of t, x, u, H_d and any clock, and write it to ``path`` if given.

        A different file at the path is replaced only with ``force``.
        """
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        names = ("t", *self.states, *self.inputs, "H_d", *self._clock)
        # A spreadsheet would run a name that starts like a formula.
        writer.writerow("'" * name.lstrip().startswith(tuple("=+-@")) + name for name in names)
        columns = [self.t, self.x, self.u, self.energy, *self._clock.values()]
        writer.writerows(np.column_stack(columns).tolist())
        if path is not None:
            write_files({Path(path): text.getvalue().encode()}, force=force)
        return text.getvalue()

    def to_json(self) -> dict[str, Any]:
        """Return every attribute as plain data."""
        return {
            key: np.asarray(value).tolist() if isinstance(value, np.ndarray | tuple) else value
            for key, value in vars(self).items()
        }

    @printable
    def __repr__(self) -> str:
        width = max(map(len, (*self.states, *self.inputs, "H_d")))

        def row(name: str, *cells: float | str) -> str:
            texts = (cell if isinstance(cell, str) else f"{cell:.6g}" for cell in cells)
            return name.ljust(width) + "".join(t.replace("nan", "-").rjust(14) for t in texts)

        states = zip(self.states, self.x.T, self.target, strict=True)
        inputs = zip(self.inputs, self.u.T, strict=True)
        return "\n".join(
            [
                f"{self.name or 'closed loop'}: t = 0 to {self.t[-1]:.6g}{self._timing}",
                *(
                    f"from t = {t:g}: " + ", ".join(f"{k} = {v:g}" for k, v in changes.items())
                    for t, changes in ({0.0: self.parameters} | self.steps).items()
                    if changes
                ),
                row("", "start", "end", "target"),
                *(row(name, x[0], x[-1], target) for name, x, target in states),
                row("H_d", self.energy[0], self.energy[-1]),
                row("", "start", "end", "peak"),
                *(row(name, u[0], u[-1], u[np.abs(u).argmax()]) for name, u in inputs),
                *([] if self._always_passive else [self._guarantee]),
            ]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    @property
    def _timing(self) -> str:
        hold = "" if self.rate is None else f", input held at {self.rate:g} Hz"
        return hold if self.delay is None else f"{hold}, delay {self.delay:g}"

    @property
    def _clock(self) -> dict[str, np.ndarray]:
        return {} if self.clock is None else {"clock": self.clock}

    @property
    def _always_passive(self) -> bool:
        return self.passive == ((0, self.t[-1]),)

    @property
    def _guarantee(self) -> str:
        holds = ["on the model's plant"] * bool(self.parameters or self.steps)
        holds += ["in a proved region"] * (self.level is not None or not self.passive)
        spans = [f"from t = {start:.4g} to {end:.4g}" for start, end in self.passive]
        when = " and ".join(spans[:_MOST_SPANS]) + " and later" * (len(spans) > _MOST_SPANS)
        claim = "Passivity" + ", in continuous time," * bool(self.rate or self.delay)
        return f"{claim} is claimed only {' and '.join(holds)}: here, {when or 'at no time'}."
