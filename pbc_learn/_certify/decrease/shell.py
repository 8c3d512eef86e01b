"""H_d falls on a shell around a ball that is proved already, by branch and bound on cells of z.

Theorem. Let W = −H_d'. On a cell with the centre c, W ≥ W(c) + ∇W(c)·d + dᵀ A d/2 for a member A of
the enclosure of its Hessian. If that is positive, H_d falls on the cell. Otherwise, for any μ ≥ 0,
the same bound on |z|² + μW lies below |z|² at every state where it does not fall.

A switch, such as the clip, takes one of its branches at each state. So W is bounded for each choice
of branches that is possible on the cell, and each of those is smooth.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pbc_symbolic._interface import (
    Enclosure,
    Interval,
    Node,
    Program,
    dependents,
    dot,
    gradient,
    jacobian,
    ordered,
    power,
    real_form,
    substitute,
    times,
    variables,
)

from ..bounds.branch_and_bound import Findings, Outcome, Search
from ..bounds.functions import as_symmetric, join, upper_triangle
from ..bounds.matrices import centred, finite, least_quadratic
from ..bounds.structure import degrees, roughness
from .ellipsoid import Ellipsoid
from .kinks import SWITCHES, gap_of, on_branches
from .rising import RisingStates

_MOST_BRANCHES = 27  # of one cell; with more it is halved first


class Shell:
    """The cells are of z and the set points, and their energy is |z|²."""

    def __init__(self, ellipsoid: Ellipsoid, inner: float) -> None:
        self.ellipsoid, self.inner, self.size = ellipsoid, inner, len(ellipsoid.T)
        field, z = ellipsoid.field, variables("z", self.size)
        v = [*z, *field.coordinates.set_points]
        W = _in_coordinates(ellipsoid, z)
        varying = dependents(order := ordered([W]), v)
        self._switches = [node for node in order if node.op in SWITCHES and node in varying]
        sides = variables("side", len(self._switches))
        gaps = [gap_of(switch) for switch in self._switches]
        whole = W
        (W,) = on_branches([W], dict(zip(self._switches, sides, strict=True)))
        slope = gradient(W, v)

        def enclosure(**outputs: Sequence[Node]) -> Enclosure:
            return Enclosure(Program({"v": v, "sides": sides}, outputs), field.weights)

        self._plain = enclosure(value=[whole], gaps=gaps)
        self._central = enclosure(value=[W], slope=slope)
        hessian, rough = upper_triangle(jacobian(slope, v)), [roughness([W], v, order=1)]
        self._whole = enclosure(value=[W], hessian=hessian, rough=rough)

    def search(self, search: Search, outer: float) -> Outcome:
        """Raise |z|² from that of the inner ball, up to that of the outer."""
        rising = RisingStates(self.ellipsoid)

        def probe(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ranks = rising.ranks(points)
            found = (self.inner < ranks) & (ranks <= 1)
            return points[found], ranks[found] ** 2

        corner = np.full((1, self.size), outer)
        cell = join(Interval(-corner, corner), self.ellipsoid.field.coordinates.ranges[None])
        return search.lowest(cell, self._examine, probe, float(np.nextafter(outer**2, 0)))

    def _examine(self, cells: Interval, goal: float) -> Findings:
        squares = power(cells[:, : self.size], 2).sum(1)
        inside = np.nextafter(self.inner**2, 0)
        plain = self._plain(v=cells)
        clear = (squares.high < inside) | (plain["value"].low[:, 0] > 0)
        bound = np.where(clear, np.inf, np.maximum(squares.low, inside))
        sensitivity, rough = np.ones_like(cells.low), np.zeros(len(bound), dtype=bool)
        rows, sides = self._branches(plain["gaps"], np.flatnonzero(bound < goal))
        if len(rows):
            found = self._on_branch(cells[rows], sides)
            least = np.full(len(bound), np.inf)
            np.minimum.at(least, rows, found.bound)
            np.logical_or.at(rough, rows, found.rough)
            bound[rows], sensitivity[rows] = np.maximum(bound, least)[rows], found.sensitivity
        return Findings(bound, sensitivity, rough)

    def _branches(self, gaps: Interval, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Repeat rows once for each choice of sides, or leave them out if those are too many."""
        sides = np.empty((len(rows), 0))
        for index, switch in enumerate(self._switches):
            gap = gaps[rows, index]
            possible = {-1.0: ~(gap.low > 0), 1.0: ~(gap.high < 0)}
            if switch.op == "sign":
                possible[0.0] = possible[-1.0] & possible[1.0]
            side, source = np.nonzero(list(possible.values()))
            rows, sides = rows[source], np.c_[sides[source], np.array(list(possible))[side]]
            few = np.bincount(rows)[rows] <= _MOST_BRANCHES
            rows, sides = rows[few], sides[few]
        defined = ~np.isnan(gaps.low).any(1)[rows]
        return rows[defined], sides[defined]

    def _on_branch(self, cells: Interval, sides: np.ndarray) -> Findings:
        centre, radius = centred(cells)
        whole, central = self._whole(v=cells, sides=sides), self._central(v=centre, sides=sides)
        smooth = (whole["rough"].high == 0) & ~np.isnan(whole["value"].low)
        hessian = as_symmetric(whole["hessian"].defined_where(smooth), centre.shape[1])
        value, slope = central["value"][:, 0], central["slope"]
        falls = (value + least_quadratic(slope, hessian, radius)).low > 0
        falls |= whole["value"].low[:, 0] > 0

        bound, rest = np.full(len(falls), np.inf), np.flatnonzero(~falls)
        if len(rest):
            expansion = value[rest], slope[rest], hessian[rest]
            bound[rest] = self._least_rising(centre[rest], radius[rest], *expansion)
        doubt = ((hessian.high - hessian.low) @ radius[:, :, None])[..., 0]
        return Findings(bound, np.sqrt(doubt / radius), np.isnan(doubt).any(1))

    def _least_rising(
        self, centre: np.ndarray, radius: np.ndarray, W: Interval, slope: Interval, A: Interval
    ) -> np.ndarray:
        """Bound |z|² + μW from below, with the μ that leaves it the least slope."""
        is_z = np.arange(centre.shape[1]) < self.size
        z = centre * is_z
        mu = np.maximum(finite(-2 * (z * slope.middle).sum(1) / (slope.middle**2).sum(1)), 0)
        bend = A * mu[:, None, None] + np.diag(2.0 * is_z)
        least = least_quadratic(slope * mu[:, None] + 2 * z, bend, radius)
        return np.asarray(np.fmax((power(Interval(z), 2).sum(1) + W * mu + least).low, -np.inf))


def _in_coordinates(ellipsoid: Ellipsoid, z: list[Node]) -> Node:
    """Return W in z. Each affine node is written in z directly, so that its interval is tight."""
    field = ellipsoid.field
    (W,), x, T = real_form([field.decrease]), field.x, ellipsoid.T.T.tolist()
    affine = {node for node, found in degrees([W], x).items() if max(found) == 1}
    users = (node for node in ordered([W]) if node not in affine)
    last = list(dict.fromkeys(arg for node in users for arg in node.args if arg in affine))
    centres = substitute(last, dict(zip(x, field.coordinates.target, strict=True)))
    lines = (c + dot(times(T, gradient(a, x)), z) for a, c in zip(last, centres, strict=True))
    return substitute([W], dict(zip(last, lines, strict=True)))[0]
