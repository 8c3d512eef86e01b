"""The result of `simulate`."""

from __future__ import annotations

import csv
import html
import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._storage.files import write_files

if TYPE_CHECKING:
    from .._figures import Picture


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
        With a sample rate, a row of ``u`` is the input that is held from its time on.
    target : ndarray, shape (n,)
        Each of the angles is on the turn on which the motion ends.
    rate : float or None
        The sample rate in Hz.
    energy_rises : bool
        Whether H_d rose where passivity forbids it: for a regional controller, in its region.
    failure : str or None
        Why the trajectory ends early, if it does.
    warnings : tuple of str
    level : float or None
        A regional controller's proved region is H_d < level. None if no such region is known.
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

    def plot(self) -> Picture:
        """Draw the states, the inputs and the energy over time."""
        from .drawing import draw

        states = list(zip(self.states, self.x.T, self.target, strict=True))
        inputs = list(zip(self.inputs, self.u.T, strict=True))
        return draw(self.name, self.t, states, inputs, self.energy, self.rate, self.level)

    def to_csv(self, path: str | os.PathLike[str] | None = None, *, force: bool = False) -> str:
        """Return the table of t, x, u and H_d, and write it to ``path`` if one is given.

        A different file at the path is replaced only with ``force``.
        """
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        names = ("t", *self.states, *self.inputs, "H_d")
        # A spreadsheet would run a name that starts like a formula.
        writer.writerow("'" * name.lstrip().startswith(tuple("=+-@")) + name for name in names)
        writer.writerows(np.column_stack([self.t, self.x, self.u, self.energy]).tolist())
        if path is not None:
            write_files({Path(path): text.getvalue().encode()}, force=force)
        return text.getvalue()

    def to_json(self) -> dict[str, Any]:
        """Return every attribute as plain data."""
        return {
            key: np.asarray(value).tolist() if isinstance(value, np.ndarray | tuple) else value
            for key, value in vars(self).items()
        }

    def __repr__(self) -> str:
        hold = "" if self.rate is None else f", input held at {self.rate:g} Hz"
        width = max(map(len, (*self.states, *self.inputs, "H_d")))

        def row(name: str, *cells: float | str) -> str:
            texts = (cell if isinstance(cell, str) else f"{cell:.6g}" for cell in cells)
            return name.ljust(width) + "".join(text.rjust(14) for text in texts)

        states = zip(self.states, self.x.T, self.target, strict=True)
        inputs = zip(self.inputs, self.u.T, strict=True)
        return "\n".join(
            [
                f"{self.name or 'closed loop'}: t = 0 to {self.t[-1]:.6g}{hold}",
                row("", "start", "end", "target"),
                *(row(name, x[0], x[-1], target) for name, x, target in states),
                row("H_d", self.energy[0], self.energy[-1]),
                row("", "start", "end", "peak"),
                *(row(name, u[0], u[-1], u[np.abs(u).argmax()]) for name, u in inputs),
            ]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
