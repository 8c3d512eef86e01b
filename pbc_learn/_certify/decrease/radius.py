"""The largest ball that Taylor models prove: the choice of their degree, and of the set points."""

from __future__ import annotations

import heapq
import itertools
import math
import time
from collections.abc import Callable, Iterable
from operator import attrgetter

import numpy as np

from pbc_symbolic._interface import Interval

from ..._closed_loop.closed_loop import ClosedLoop
from .ball import BallProof
from .ellipsoid import Ellipsoid, NoRegion, ellipsoid_of
from .field import Field
from .forms import LONGEST_SIDE

_HIGHEST_DEGREE = 8
_MOST_COEFFICIENTS = 130_000  # of a model: a megabyte
#: Work is counted in products of two coefficients. Any operation on models costs about so many.
_OVERHEAD = 1e4
_QUICK_DEGREE, _QUICK_WORK = 5, 4e7  # about a fifth of a second
_QUICK_HALVINGS = 8  # of a range of set points, and more while no ball is proved
_MOST_QUICK_HALVINGS = 64
#: A higher degree only shrinks the remainders, so none is tried once they take this share.
_TIGHT = 0.01
#: A range of set points is halved until it has this share of the radius of its worst member.
_NEAR = 0.95


def quick_level(loop: ClosedLoop) -> float:
    """Return a level of a regional loop that Taylor models prove, or 0. It reads no clock.

    The premises are taken for granted, so this ranks controllers and certifies nothing.
    """
    with np.errstate(all="ignore"):
        field = Field(loop, loop.target)
        try:
            ellipsoid = ellipsoid_of(field)
        except NoRegion:
            return 0.0
        cheap = [
            degree
            for degree in degrees(ellipsoid)[:_QUICK_DEGREE]
            if work(field, degree) < _QUICK_WORK
        ]
        proof, count = _best_of(ellipsoid, [1, max([2, *cheap])]), itertools.count()

        def go_on(radius: float) -> bool:
            return next(count) < (_QUICK_HALVINGS if radius else _MOST_QUICK_HALVINGS)

        return ellipsoid.level(over_set_points(proof, go_on)[0])


def degrees(ellipsoid: Ellipsoid) -> list[int]:
    """Return the degrees whose models fit in memory."""
    n, higher = len(ellipsoid.T), range(2, _HIGHEST_DEGREE + 1)
    return [1, *(degree for degree in higher if math.comb(n + degree, n) <= _MOST_COEFFICIENTS)]


def work(field: Field, degree: int) -> float:
    """Return about how long the proofs of one degree take, in products of two coefficients."""
    n, program = len(field.x), field.expansions[0].program
    side = min(math.comb(n + (degree + 1) // 2 - 1, n - 1), LONGEST_SIDE)
    products = program.products * math.comb(2 * n + degree, degree)
    runs = sum(len(expansion.choices) for expansion in field.expansions)
    return runs * (products + _OVERHEAD * program.length + side**3)


def best_proof(ellipsoid: Ellipsoid, goal: float, deadline: float) -> tuple[BallProof, bool]:
    """Try rising degrees at the middle target. Also tell whether the time cut that short."""
    start, best = time.monotonic(), _best_of(ellipsoid, [1])
    for degree in degrees(ellipsoid)[1:]:
        if best.radius >= goal or not best.radius:  # at the target, every degree shows the same
            break
        if degree > 2 and max(b.looseness(best.radius) for b in best.branches) < _TIGHT:
            break
        now, growth = time.monotonic(), work(ellipsoid.field, degree)
        if now + (now - start) * growth / work(ellipsoid.field, degree - 1) > deadline:
            return best, True
        start, best = now, max(best, _best_of(ellipsoid, [degree]), key=attrgetter("radius"))
    return best, False


def _best_of(ellipsoid: Ellipsoid, tried: Iterable[int]) -> BallProof:
    field = ellipsoid.field
    proofs = (BallProof(ellipsoid, e, d, field.middle) for d in tried for e in field.expansions)
    return max(proofs, key=attrgetter("radius"))


def over_set_points(middle: BallProof, go_on: Callable[[float], bool]) -> tuple[float, bool]:
    """Return a radius that is proved for every set point, and whether halving had to stop early."""
    ellipsoid, ceiling = middle.ellipsoid, middle.radius
    whole, order = ellipsoid.field.coordinates.ranges, itertools.count()
    if not len(whole.low) or not ceiling:
        return ceiling, False

    def radius_on(cell: Interval) -> float:
        return BallProof(ellipsoid, middle.expansion, middle.degree, cell).radius

    cells = [(radius_on(whole), 0, whole)]
    while (radius := cells[0][0]) < _NEAR * ceiling:
        if not go_on(radius):
            return radius, True
        cell = heapq.heappop(cells)[2]
        ceiling = min(ceiling, radius_on(Interval(cell.middle)))
        along = (
            np.arange(len(cell.low)) == ((cell.high - cell.low) / (whole.high - whole.low)).argmax()
        )
        lower = Interval(cell.low, np.where(along, cell.middle, cell.high))
        upper = Interval(np.where(along, cell.middle, cell.low), cell.high)
        for half in (lower, upper):
            heapq.heappush(cells, (max(radius_on(half), radius), next(order) + 1, half))
    return radius, False
