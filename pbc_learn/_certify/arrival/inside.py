"""Branch and bound on the starts that are in the goal already."""

from __future__ import annotations

import time

import numpy as np

from pbc_symbolic._interface import Interval

from ..compiled.function import AffineFunction

_BATCH, _MOST_CELLS = 256, 1 << 17


def worst(function: AffineFunction, cells: Interval) -> np.ndarray:
    """Bound the largest output from above on each cell; infinite where one may be undefined."""
    return np.nan_to_num(function.on(cells).high, nan=np.inf).max(axis=1, initial=-np.inf)


def narrowed(cells: Interval) -> Interval:
    """Return, for each cell and each of its sides in turn, the cell with that side half as long."""
    sides = cells.low.shape[1]
    cut = np.eye(sides) * (cells.high - cells.low)[:, None] / 4
    low, high = cells.low[:, None] + cut, cells.high[:, None] - cut
    return Interval(low.reshape(-1, sides), high.reshape(-1, sides))


def halves(cells: Interval, gains: np.ndarray) -> Interval:
    """Halve each cell along the side that gains most, or else along its longest."""
    rows, widths = np.arange(len(gains)), cells.high - cells.low
    gains = np.where(np.isfinite(gains) & (gains > 0), gains, 0.0)
    # A side that is far longer than the others is halved in the end, whatever it seems to gain.
    floor = 1e-2 * widths * np.where(gains.any(axis=1), gains.max(axis=1), 1.0)[:, None]
    side = (gains + floor / widths.max(axis=1, keepdims=True)).argmax(axis=1)
    lower, upper = cells.high.copy(), cells.low.copy()
    lower[rows, side] = upper[rows, side] = cells.middle[rows, side]
    return Interval(np.vstack([cells.low, upper]), np.vstack([lower, cells.high]))


def all_inside(goal: AffineFunction, deadline: float, cell: Interval | None = None) -> bool:
    """Tell whether every output is proved negative on a cell, by default the unit cube."""
    low, high = np.zeros((1, goal.inputs)), np.ones((1, goal.inputs))
    if cell is not None:
        low, high = cell.low[None], cell.high[None]
    for _ in range(_MOST_CELLS // _BATCH):
        cells, low, high = Interval(low[-_BATCH:], high[-_BATCH:]), low[:-_BATCH], high[:-_BATCH]
        bound = worst(goal, cells)
        if (is_open := bound >= 0).any():
            cells, bound = cells[is_open], bound[is_open]
            if time.monotonic() > deadline or (worst(goal, Interval(cells.middle)) >= 0).any():
                return False
            cells = halves(
                cells, bound[:, None] - worst(goal, narrowed(cells)).reshape(len(bound), -1)
            )
            low, high = np.vstack([low, cells.low]), np.vstack([high, cells.high])
        if not len(low):
            return True
    return False
