"""Interval branch and bound for the sign of an expression, on a box that may be unbounded."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from ..._errors import DesignError
from ..._program.backends.interval_backend import Interval, enclose
from ..._program.derivative import gradient
from ..._program.lower import Scope
from ..._program.node import variables
from ..._program.program import Program
from .calculus import JUMPS
from .space import Space

_BATCH = 4096
_FAR = 1e150  # an infinite cell that starts here is given up


@dataclass
class Search:
    """Whether e ≥ 0 was proved, and points of the domain at which it was found negative."""

    proved: bool = False
    negative: list[dict[sp.Symbol, sp.Expr]] = field(default_factory=list)


def search(space: Space, e: sp.Expr, cells: int) -> Search:
    """Bisect the domain until e ≥ 0 on every cell, or e < 0 at a point, or the cells are spent."""
    e = space.at_values(e)
    states = [x for x in space.states if e.has(x)]
    if not states or len(states) < len(e.free_symbols):
        return Search()
    x = variables("x", len(states))
    try:
        value = Scope({s.name: node for s, node in zip(states, x, strict=True)})(e)
    except DesignError:
        return Search()
    program = Program({"x": x}, {"value": [value], "slope": gradient(value, x)})
    bisection = _Bisection(program, continuous=not e.has(*JUMPS, sp.acot))
    spans = [space.box.span(s) for s in states]
    low = np.array([[_below(span.low) for span in spans]])
    high = np.array([[-_below(-span.high) for span in spans]])
    with np.errstate(all="ignore"):
        proved, point = bisection.run(low, high, cells)
        if not proved and point is None and len(states) > 1:
            # A thin sheet costs many cells, but almost any line through the box crosses it.
            starts = np.array([[float(p.states[s]) for s in states] for p in space.samples(8)])
            starts, free = starts.repeat(len(states), 0), np.tile(np.eye(len(states)), (8, 1)) > 0
            lines = np.where(free, low, starts), np.where(free, high, starts)
            _, point = bisection.run(*lines, cells // 4)
    if point is None:
        return Search(proved)
    found = dict(next(space.samples(1)).states)
    for s, coordinate in zip(states, point, strict=True):
        first, last = space.domain[s]
        found[s] = sp.Min(sp.Max(sp.Rational(float(coordinate)), first), last)
    return Search(False, [found])


class _Bisection:
    def __init__(self, program: Program, continuous: bool) -> None:
        self.program, self.value, self.continuous = program, program.select("value"), continuous

    def run(self, low: np.ndarray, high: np.ndarray, cells: int) -> tuple[bool, np.ndarray | None]:
        scale = np.where(np.isfinite(high - low), high - low, 1).max(axis=0) + 1e-300
        rank, complete = np.zeros(len(low)), True
        while len(low) and cells > 0:
            # The cells with the least values come first: a counterexample is likeliest there.
            order = np.argsort(rank, kind="stable")
            now, later = order[:_BATCH], order[_BATCH:]
            a, b, centre, at_centre, bound, slope = self._bound(low[now], high[now])
            cells -= max(len(now), _BATCH // 32)
            if (at_centre.high < 0).any():
                return False, centre[np.nanargmin(at_centre.high)]
            divisible = (a < centre) & (centre < b) & (abs(centre) < _FAR)
            complete &= bool(((bound >= 0) | divisible.any(axis=1)).all())
            keep = ~(bound >= 0) & divisible.any(axis=1)
            a, b, centre, slope, divisible = (v[keep] for v in (a, b, centre, slope, divisible))
            axis = _axes(a, b, centre, slope, divisible, scale)
            cut = np.arange(a.shape[1]) == axis[:, None]
            low = np.concatenate([low[later], a, np.where(cut, centre, a)])
            high = np.concatenate([high[later], np.where(cut, centre, b), b])
            values = np.nan_to_num(at_centre.high[keep], nan=np.inf)
            rank = np.concatenate([rank[later], values, values])
        return complete and not len(low), None

    def _bound(self, low: np.ndarray, high: np.ndarray) -> tuple:
        over = enclose(self.program, x=Interval(low, high))
        bound, slope = over["value"].low[:, 0], over["slope"]
        usable = (
            self.continuous
            & ~np.isnan(bound)
            & ~np.isnan(slope.low + 0 * np.sign(slope.high)).any(axis=1)
        )
        # Along an axis on which it is monotone, a function is least on one face of the cell.
        rising = usable[:, None] & (slope.low >= 0) & np.isfinite(low)
        falling = usable[:, None] & (slope.high <= 0) & np.isfinite(high) & ~rising
        low, high = np.where(falling, high, low), np.where(rising, low, high)
        centre = _centre(low, high)
        at_centre = enclose(self.value, x=centre)["value"][:, 0]
        mean_value = at_centre + (slope * (Interval(low, high) - Interval(centre))).sum(1)
        on_face = enclose(self.value, x=Interval(low, high))["value"].low[:, 0]
        bound = np.fmax(np.fmax(bound, on_face), np.where(usable, mean_value.low, np.nan))
        return low, high, centre, at_centre, bound, slope.magnitude


def _centre(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return where to cut: the middle, or ever further out along an infinite side."""

    def beyond(end: np.ndarray) -> np.ndarray:
        return np.where(end < 0, 0, np.maximum(1, end * np.clip(end / 64, 4, 1e30)))

    centre = np.where(high == np.inf, beyond(low), np.clip(low / 2 + high / 2, low, high))
    return np.where(low == -np.inf, -beyond(-high), centre)


def _axes(
    low: np.ndarray,
    high: np.ndarray,
    centre: np.ndarray,
    slope: np.ndarray,
    divisible: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """Choose the side that adds most to the enclosure, or else the relatively longest."""
    width = high - low
    relative = np.where(
        np.isfinite(width), width / (scale + abs(centre)), 1 / np.log2(2 + abs(centre))
    )
    effect = slope * width
    score = np.where(np.isfinite(effect).all(axis=1, keepdims=True), effect, relative)
    return np.where(divisible, score, -1).argmax(axis=1)


def _below(end: Any) -> float:
    """Round down to a float."""
    if abs(end) > sys.float_info.max:
        return -np.inf if end < 0 else sys.float_info.max
    return float(end) if Fraction(float(end)) <= end else float(np.nextafter(float(end), -np.inf))
