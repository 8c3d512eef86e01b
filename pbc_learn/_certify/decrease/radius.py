"""The largest ball that Taylor models prove: the choice of their degree, and of the set points."""

from __future__ import annotations

import heapq
import itertools
import math
import time
from collections.abc import Callable

import numpy as np

from pbc_symbolic._interface import Interval

from ..._closed_loop.closed_loop import ClosedLoop
from .ball import BallProof
from .ellipsoid import Ellipsoid, Field, NoRegion, ellipsoid_of

_HIGHEST_DEGREE = 8
#: The matrix of a form is factorised, so its shorter side is limited, and its entries for memory.
_LONGEST_SIDE, _MOST_ENTRIES = 800, 3e6
#: Work is counted in products of two coefficients. Any operation on models costs about so many.
_OVERHEAD = 1e4
_QUICK_DEGREE, _QUICK_WORK = 5, 4e7  # about a fifth of a second
_QUICK_HALVINGS = 8  # of a range of set points, and more while no ball is proved
_MOST_QUICK_HALVINGS = 64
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
        cheap = [d for d in degrees(ellipsoid)[:_QUICK_DEGREE] if work(ellipsoid, d) < _QUICK_WORK]
        proofs = (BallProof(ellipsoid, d, field.middle) for d in sorted({1, max([2, *cheap])}))
        proof, count = max(proofs, key=BallProof.radius), itertools.count()

        def go_on(radius: float) -> bool:
            return next(count) < (_QUICK_HALVINGS if radius else _MOST_QUICK_HALVINGS)

        return ellipsoid.level(over_set_points(proof, go_on)[0])


def degrees(ellipsoid: Ellipsoid) -> list[int]:
    """Return the degrees whose tables and matrices are of a practical size."""
    n, fitting = len(ellipsoid.T), [1]
    for degree in range(2, _HIGHEST_DEGREE + 1):
        short, long = (math.comb(n + k - 1, k) for k in ((degree + 1) // 2, degree // 2 + 1))
        if short <= _LONGEST_SIDE and short * long <= _MOST_ENTRIES:
            fitting.append(degree)
    return fitting


def work(ellipsoid: Ellipsoid, degree: int) -> float:
    """Return about how long a run of Taylor models takes, in products of two coefficients."""
    n, program = len(ellipsoid.T), ellipsoid.field.program
    side = math.comb(n + (degree + 1) // 2 - 1, n - 1)
    products = program.products * math.comb(2 * n + degree, degree)
    return products + _OVERHEAD * program.length + side**3


def best_proof(ellipsoid: Ellipsoid, goal: float, deadline: float) -> tuple[BallProof, bool]:
    """Try rising degrees at the middle target. Also tell whether the time cut that short."""
    best, radius, seconds_per_work = None, -1.0, 0.0
    for degree in degrees(ellipsoid):
        start = time.monotonic()
        if best is not None and start + seconds_per_work * work(ellipsoid, degree) > deadline:
            return best, True
        proof = BallProof(ellipsoid, degree, ellipsoid.field.middle)
        seconds_per_work = (time.monotonic() - start) / work(ellipsoid, degree)
        if (found := proof.radius()) > radius:
            best, radius = proof, found
        if radius >= goal or not radius:  # at the target itself, every degree shows the same
            break
    assert best is not None
    return best, False


def over_set_points(middle: BallProof, go_on: Callable[[float], bool]) -> tuple[float, bool]:
    """Return a radius that is proved for every set point, and whether halving had to stop early."""
    ellipsoid, ceiling = middle.ellipsoid, middle.radius()
    whole, order = ellipsoid.field.coordinates.ranges, itertools.count()
    if not len(whole.low) or not ceiling:
        return ceiling, False

    def radius_on(cell: Interval) -> float:
        return BallProof(ellipsoid, middle.degree, cell).radius()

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
