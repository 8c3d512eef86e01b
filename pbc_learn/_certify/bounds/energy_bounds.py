"""An energy on cells: a lower bound, and whether it may have another stationary point."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import Interval, Node, gradient, jacobian

from .branch_and_bound import Findings
from .functions import Coordinates, Function, as_symmetric, other_zeros, upper_triangle
from .layers import split_layers
from .matrices import centred, definite, excludes_zero, least_quadratic
from .relaxation import Quadratic, Relaxation
from .structure import collect, roughness


class Curvature(NamedTuple):
    """The Hessian on cells; NaN where the function may not be smooth."""

    entries: Interval
    below: Interval  # at each state, the Hessian is ⪰ a member of this


class _Expansion(NamedTuple):
    findings: Findings
    gradient: Interval  # on the cell
    central_gradient: Interval
    curvature: Curvature
    radius: np.ndarray
    rising: np.ndarray  # along the ray from the target, as far as a relaxation shows


class EnergyBounds:
    """A scalar function of the coordinates, with the derivatives that bound it."""

    def __init__(self, energy: Node, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self.size = len(coordinates.states)
        variables = coordinates.variables
        energy = collect(energy, variables, coordinates.weights)
        slope = gradient(energy, variables)
        self._layers, rest = split_layers(energy, variables, coordinates.weights)
        self.value = Function(coordinates, value=[energy])
        self.first_order = Function(coordinates, value=[energy], gradient=slope)
        self._second_order = Function(
            coordinates,
            hessian=upper_triangle(jacobian(gradient(rest, variables), variables)),
            rough=[coordinates.roughness([energy], order=1)],
            creased=[roughness([energy], variables, order=1)],  # across set points too
            value=[energy],
            gradient=slope,
        )
        # Relaxations pay for their cost from about three coordinates on.
        self._relaxed = len(variables) > 2 and [r.activation for r in self._layers] == ["tanh"]
        parts = (
            {"rest": [rest], "rest_gradient": gradient(rest, variables)} if self._relaxed else {}
        )
        self._central = Function(coordinates, value=[energy], gradient=slope, **parts)
        stationary = slope[: self.size]
        entries = [entry for row in jacobian(stationary, variables) for entry in row]
        self._newton = Function(coordinates, value=stationary, jacobian=entries)

    @property
    def batch(self) -> int:
        """How many cells can be examined in a fraction of a second."""
        cost = self._second_order.cost + len(self.coordinates.variables) ** 3
        return int(np.clip(8e6 / cost, 32, 2048))

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the values at points, with no guarantee."""
        return self.value.at(points)["value"][:, 0]

    def curvature(self, cells: Interval) -> Curvature:
        """Enclose the Hessian in every coordinate."""
        return self._curvature(cells, self._second_order.on(cells))

    def bound(self, cells: Interval, goal: float = np.inf) -> Findings:
        """Bound the value from below."""
        return self._expand(cells).findings

    def stationary(self, cells: Interval, goal: float) -> Findings:
        """Bound the value at the stationary points other than the target."""
        found, slope, central_slope, curvature, radius, rising = self._expand(cells, rays=True)
        states = slice(self.size)
        clear = ~found.rough & (
            rising
            | (abs(slope[:, states]).low > 0).any(1)
            | excludes_zero(central_slope[:, states], curvature.entries[:, states], radius)
        )
        # A function that is strictly convex on a cell with the target has no other there.
        hopeful = ~clear & (found.bound < goal) & definite(curvature.below[:, states, states])
        if hopeful.any():
            spans = self.coordinates.spanning_target(cells[hopeful])
            clear[hopeful] = definite(self.curvature(spans).below[:, states, states])
        return found._replace(bound=np.where(clear, np.inf, found.bound))

    def stationary_near(self, points: np.ndarray, cell: Interval) -> tuple[np.ndarray, np.ndarray]:
        """Return stationary points in the cell other than the target, and their values."""
        zeros = other_zeros(self._newton, self.coordinates, points, cell)
        return zeros, self.at(zeros)

    def _curvature(self, cells: Interval, found: dict[str, Interval]) -> Curvature:
        smooth = (found["rough"].high == 0) & ~np.isnan(found["value"].low)
        entries = below = found["hessian"].defined_where(smooth)
        for layer in self._layers:
            more_entries, more_below = layer.hessian(cells)
            entries, below = entries + more_entries, below + more_below
        size = cells.low.shape[1]
        return Curvature(as_symmetric(entries, size), as_symmetric(below, size))

    def _expand(self, cells: Interval, rays: bool = False) -> _Expansion:
        centre, radius = centred(cells)
        whole, central = self._second_order.on(cells), self._central.on(Interval(centre))
        curvature = self._curvature(cells, whole)
        rough = np.isnan(curvature.entries.low).any((1, 2))
        value = central["value"][:, 0]
        mean_value = value + (whole["gradient"] * Interval(-radius, radius)).sum(1)
        taylor = value + least_quadratic(central["gradient"], curvature.below, radius)
        taylor = taylor.defined_where(whole["creased"].high[:, 0] == 0)
        expanded, rising = np.fmax(mean_value.low, taylor.low), np.zeros_like(rough)
        if self._relaxed:
            smooth = whole["creased"].high == 0
            hessian = as_symmetric(whole["hessian"].defined_where(smooth), centre.shape[1])
            rest = Quadratic(central["rest"][:, 0], central["rest_gradient"], hessian)
            relaxation = Relaxation(self._layers[0], rest, centre, radius)
            expanded = np.fmax(expanded, relaxation.least_value())
            if rays and not self.coordinates.set_points:
                rising = relaxation.least_radial_slope(self.coordinates.targets) > 0
        expanded = np.where(rough, np.nan, expanded)
        bound = np.fmax(np.fmax(whole["value"].low[:, 0], expanded), -np.inf)
        sensitivity = np.sqrt(np.diagonal(curvature.entries.magnitude, axis1=1, axis2=2))
        findings = Findings(bound, sensitivity, rough)
        return _Expansion(
            findings, whole["gradient"], central["gradient"], curvature, radius, rising
        )
