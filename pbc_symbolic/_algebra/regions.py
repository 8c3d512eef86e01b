"""The part of a domain on which some functions are positive: a point of it, or that it is empty."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product

import sympy as sp

from .domain.balls import Point, is_nonzero
from .domain.space import Space
from .domain.subdivision import search
from .normal_form.tidy import length
from .signs.cylinders import negative_points
from .signs.prover import Prover, one_period
from .witness import across

_SAMPLES = 32
_CELLS = 20_000  # of the interval search for a point
_LONGEST_TO_EXPAND = 80  # symbols
_MOST_INEQUALITIES = 400  # in Fourier-Motzkin elimination, which can square their number
# How far a sample may stay from the anchor. The last steps reach into the smallest regions.
_PULLS = (sp.S.One, sp.S.Half, sp.Rational(1, 5), *(sp.Rational(1, 10**k) for k in range(1, 30)))


class Region(Space):
    """A space whose states also make each of ``positive`` positive.

    Its box holds the region, so a proof on the box is one on the region. Its samples lie in the
    region if there is an ``anchor``, a point of it. Without one, the region may be empty.
    """

    def __init__(self, space: Space, positive: sp.Expr) -> None:
        super().__init__(space.states, _narrowed(space, positive), space.parameters)
        self.diff = space.diff
        earlier = space.positive if isinstance(space, Region) else ()
        self.positive: tuple[sp.Expr, ...] = (*earlier, positive)
        self.anchor: Point | None = None
        self._inside: dict[int, Point] = {}

    def contains(self, states: Mapping[sp.Symbol, sp.Expr]) -> bool:
        """Tell whether a point is certainly in the region."""
        point = self.point(states)
        inside = all(is_nonzero(ball := point(e)) and ball > 0 for e in self.positive)
        return inside and super().contains(states)

    def samples(self, count: int) -> Iterator[Point]:
        """Yield the samples of the box, each pulled towards the anchor until it is inside."""
        for index, sample in enumerate(super().samples(count)):
            if self.anchor is not None and index not in self._inside:
                centre = self.anchor.states
                nearer = (
                    {x: centre[x] + pull * (sample.states[x] - centre[x]) for x in self.states}
                    for pull in _PULLS
                )
                self._inside[index] = self.point(next(filter(self.contains, nearer), centre))
            yield self._inside.get(index, sample)


def where_positive(space: Space, e: sp.Expr) -> Region | None:
    """Return the part of a space on which e > 0, or None if it is proved to be empty."""
    e = space.at_values(e)
    if space.box.span(e).high <= 0:
        return None
    region = Region(space, e)
    box = region.within({})

    def anchored(points: Iterable[Mapping[sp.Symbol, sp.Expr]]) -> bool:
        states = next(filter(region.contains, points), None)
        region.anchor = None if states is None else region.point(states)
        return states is not None

    if _contradict(box, region.positive):
        return None
    if anchored(point.states for samples in (box, space) for point in samples.samples(_SAMPLES)):
        return region
    # This is negative in every cell that the zeros of the functions cut out.
    cells = negative_points(box, -(sp.Mul(*region.positive) ** 2))
    if cells is not None:
        if not any(all(f.xreplace(cell) > 0 for f in region.positive) for cell in cells):
            return None
        if anchored(cells):
            return region
    least = sp.Min(*region.positive, evaluate=False)
    found = search(one_period(box, least), -least, _CELLS)
    if found.proved:
        return None
    if anchored(found.negative) or anchored(p.states for p in across(box, region.positive)):
        return region
    return None if Prover(steps=30).shows(box, -e) else region


def _narrowed(space: Space, positive: sp.Expr) -> dict[sp.Symbol, tuple[sp.Expr, ...]]:
    """Return the domain, cut off where a linear function of one state is negative."""
    domain = dict(space.domain)
    for x in positive.free_symbols & domain.keys() if len(positive.free_symbols) == 1 else ():
        slope = space.diff(positive, x)
        if positive.is_polynomial(x) and slope.is_number and space.box.never_zero(slope):
            (low, high), root = domain[x], -positive.xreplace({x: sp.S.Zero}) / slope
            root = sp.Min(sp.Max(root, low), high)
            domain[x] = (root, high) if slope > 0 else (low, root)
    return domain


def _contradict(space: Space, positive: Sequence[sp.Expr]) -> bool:
    """Tell whether the functions cannot all be positive, even if their terms vary freely.

    This is Fourier-Motzkin elimination. A row is a sum that is ≥ 0, and whether it is > 0.
    """
    sums = (sp.expand(e) if length(e) < _LONGEST_TO_EXPAND else e for e in positive)
    rows = [(dict(e.as_coefficients_dict()), True) for e in sums]
    terms = list(sp.ordered({term for row, _ in rows for term in row} - {sp.S.One}))
    for term in terms:
        for sign, end in zip((1, -1), space.box.span(term), strict=True):
            if not isinstance(end, float):
                rows.append(({term: sp.S(sign), sp.S.One: -sign * sp.Rational(end)}, False))
    for term in terms:
        above, below = ([r for r in rows if sign * r[0].get(term, 0) > 0] for sign in (1, -1))
        if len(above) * len(below) > _MOST_INEQUALITIES:
            return False
        rows = [r for r in rows if not r[0].get(term)]
        for (a, strict), (b, also_strict) in product(above, below):
            total = {k: a.get(k, 0) / a[term] - b.get(k, 0) / b[term] for k in a.keys() | b.keys()}
            rows.append((total, strict or also_strict))
    constants = ((row.get(sp.S.One, 0), strict) for row, strict in rows)
    return any(c < 0 or (strict and c == 0) for c, strict in constants)
