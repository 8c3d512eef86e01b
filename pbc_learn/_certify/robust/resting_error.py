"""Bounds how far from its target the loop comes to rest, over all parameters and set points.

Theorem. The ball of a `basin` holds one equilibrium for each θ of its cell. So an enclosure of
equilibria for a part of that cell, which lies in the ball, holds that one, and bounds its error.

The cell with the loosest bound is halved, until each bound is near an error that does occur.
"""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import Interval

from ..arrival.inside import halves, narrowed
from ..compiled.function import AffineFunction
from ..rest.equilibria import Rest
from .cover import Cover, Part
from .vanishing import quantities, vanishing, zeros_at_target

_TIGHT = 1.01  # a bound may be so many times the worst error
_NEGLIGIBLE = 1e-7  # or this share of what the quantity ranges over in the region
_MOST_HALVINGS = 512


class _Piece(NamedTuple):
    cell: Interval
    rest: Rest
    ball: AffineFunction  # negative only in the ball of its basin
    bound: np.ndarray


class RestingErrors:
    """The errors of the plant's states and of the integrated quantities."""

    def __init__(self, cover: Cover, exact: bool = False) -> None:
        """``exact`` says that each target is proved to be an equilibrium of the nominal loop."""
        self._zeros = zeros_at_target(cover.equilibria) if exact else set()
        self.cover, problem = cover, cover.basins.problem
        pairs = quantities(problem)
        self.names = list(pairs)
        self._function = problem.function([node - wanted for node, wanted in pairs.values()])
        self._reached = np.zeros(len(pairs))  # about the largest errors that occur

    def at(self, rest: Rest) -> Interval:
        """Enclose the errors on a set of equilibria."""
        return rest.around(self._function).range

    def bounds(self, parts: list[Part], deadline: float) -> dict[str, float]:
        """Return a bound on the size of each error, which holds whenever the time runs out."""
        cover, problem = self.cover, self.cover.basins.problem
        slopes = parts[0].basin.rest.around(self._function).slopes
        self._floor = _NEGLIGIBLE * np.abs(slopes) @ cover.equilibria.scale
        unknown, done, waiting = np.full(len(self.names), np.inf), [], []
        for cell, _, basin in parts:
            ball = problem.function(cover.basins.entrance(basin)[:1])
            waiting.append(self._bounded(_Piece(cell, basin.rest, ball, unknown)))
        for _ in range(_MOST_HALVINGS * bool(cover.sides)):
            excess = [self._excess(piece.bound) for piece in waiting]
            if not max(excess, default=0) > 1 or time.monotonic() > deadline:
                break
            piece = waiting.pop(int(np.argmax(excess)))
            smaller = self._halved(piece)
            waiting += smaller
            done += [] if smaller else [piece]
        worst = np.max([piece.bound for piece in (*done, *waiting)], axis=0)
        return dict(zip(self.names, worst.tolist(), strict=True))

    def _excess(self, bound: np.ndarray) -> float:
        return float(np.nan_to_num(bound / (_TIGHT * self._reached + self._floor)).max())

    def _bounded(self, piece: _Piece) -> _Piece:
        rest, found = piece.rest, piece.rest.around(self._function)
        bound = np.fmin(piece.bound, found.range.magnitude)
        doubt = found.rest + np.abs(found.slopes[:, : len(rest.width)]) @ rest.width
        reached = np.abs(found.value) + np.abs(found.slopes @ rest.G).sum(axis=1) - doubt
        self._reached = np.fmax(self._reached, reached)
        if ((bound > 0) & ~(self._reached > 0)).any():
            zero = vanishing(self.cover.equilibria, rest, self._zeros)
            bound = np.where([name in zero for name in self.names], 0.0, bound)
        return piece._replace(bound=bound)

    def _halved(self, piece: _Piece) -> list[_Piece]:
        def width(rest: Rest | None) -> float:
            return np.inf if rest is None else float((rest.width / piece.rest.width).sum())

        cover, smaller = self.cover, narrowed(piece.cell[None])
        widths = [width(cover.rest(smaller[i], piece.rest)) for i in range(cover.sides)]
        cells, found = halves(piece.cell[None], width(piece.rest) - np.array([widths])), []
        for cell in (cells[0], cells[1]):
            rest = cover.rest(cell, piece.rest)
            if rest is None or not (rest.around(piece.ball).range.high < 0).all():
                return []
            found.append(self._bounded(piece._replace(cell=cell, rest=rest)))
        return found
