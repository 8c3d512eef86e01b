"""A regional loop without K, as nodes, and as Taylor models around its target."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import (
    ZERO,
    Balls,
    Interval,
    Node,
    Program,
    TaylorModel,
    TaylorProgram,
    dependents,
    dot,
    enclose,
    gradient,
    ordered,
    real_form,
    substitute,
    times,
    transpose,
)

from ..._closed_loop.closed_loop import ClosedLoop, Ranges
from ..region.setting import ProofSetting
from .kinks import NO_BRANCHES, Branches, Drag, branches_of, drag_of, gap_of, on_branches


class Field:
    """The nodes of H_d and of x' = f + g u_0, within half a turn of each angle's target."""

    def __init__(self, loop: ClosedLoop, targets: Ranges) -> None:
        loop = loop.nominal
        self.setting = setting = ProofSetting(loop, targets)
        self.x, self.coordinates, self.weights = setting.x, setting.coordinates, loop.weights
        wanted = ("energy", "u_0", "u_0_clipped", "return", "integrand", "unwinding", "memory_rate")
        # On a region an approach term is zero, and the integrators run as they do without one.
        outputs = {name: nodes for name, nodes in loop.law.outputs.items() if name in wanted}
        if loop.memory and loop.approach_level is not None:
            outputs["memory_rate"] = loop.law.outputs["memory_rate_inside"]
        target = self.coordinates.target[: len(loop.target)]
        law = Program(loop.law.inputs, outputs).inline(target=target)
        varying = dependents(ordered(law["energy"]), self.x)
        turns = {node: ZERO for node in varying if node.op == "floor"}
        law = {name: substitute(nodes, turns) for name, nodes in law.items()}
        (self.H_d,), self.u_0 = law["energy"], law["u_0"]
        self.slope = gradient(self.H_d, self.x)
        # Clipping acts on the plant through g, and on the integrators through their unwinding.
        m, unwinding = len(self.u_0), law.get("unwinding", [])
        g = [*loop.plant.g, *(unwinding[i : i + m] for i in range(0, len(unwinding), m))]
        self.output = real_form(times(transpose(g), self.slope))
        added = law.get("return", [ZERO] * len(self.x))
        self.rate, self.clipped_rate = (
            real_form(
                [
                    a + b
                    for a, b in zip(
                        [*loop.plant.dynamics(law[u]), *law.get(own, ())], added, strict=True
                    )
                ]
            )
            for u, own in (("u_0", "integrand"), ("u_0_clipped", "memory_rate"))
        )
        #: −H_d', under the clipped input.
        self.decrease = -dot(self.slope, self.clipped_rate)
        clip = Program({"u": self.u_0}, {"y": law["u_0_clipped"]})
        endless = np.full(len(self.u_0), np.inf)
        self.clip_range = enclose(clip, u=Interval(-endless, endless))["y"]

        drag = drag_of(self.rate, self.at_target)
        point, set_points = self.coordinates.target, self.coordinates.set_points
        #: The first has one branch. A second follows each branch of the switches on the target.
        self.expansions = [Expansion(self, point, set_points, drag)]
        if (branches := branches_of(drag.rest, self.at_target)).sides:
            self.expansions.append(Expansion(self, point, set_points, drag, branches))

    def at_target(self, nodes: Sequence[Node]) -> list[Node]:
        """Return nodes with the target in place of the state."""
        return substitute(nodes, dict(zip(self.x, self.coordinates.target, strict=True)))

    @property
    def middle(self) -> Interval:
        """The set points in the middle of their ranges."""
        return Interval(self.coordinates.ranges.middle)


class Models(NamedTuple):
    """The Taylor models of a loop on one choice of branches, and some values at z = 0."""

    slope: list[TaylorModel]  # ∇H_d
    rate: list[TaylorModel]  # x' without its drag
    output: list[TaylorModel]  # gᵀ∇H_d
    u_0: list[TaylorModel]
    drag: list[tuple[TaylorModel, list[TaylorModel]]]  # each factor, with its column
    gaps: list[TaylorModel]  # of the switches, which must be defined although branches drop them
    residual: Interval  # x'
    held: Interval  # u_0
    defined: bool


class Expansion:
    """The program that gives `Models` around a point."""

    def __init__(
        self,
        field: Field,
        point: Sequence[Node],
        parameters: Sequence[Node],
        drag: Drag | None = None,
        branches: Branches = NO_BRANCHES,
    ) -> None:
        drag = drag or Drag(field.rate, [], [])
        self._sizes = len(field.x), len(field.u_0), len(drag.factors)
        self.choices = branches.choices
        plant, gaps = [*drag.rest, *field.output], [*dict.fromkeys(map(gap_of, branches.sides))]
        if branches.sides:
            plant, gaps = (on_branches(nodes, branches.sides) for nodes in (plant, gaps))
        outputs = [*field.slope, *plant, *field.u_0, *drag.factors, *drag.columns, *gaps]
        parameters = [*parameters, *branches.variables]
        self.program = TaylorProgram(outputs, field.x, point, parameters, field.weights)

    def models(self, T: np.ndarray, balls: Balls, parameters: Interval) -> Iterator[Models]:
        """Yield the models for each choice of branches."""
        n, m, k = self._sizes
        for choice in self.choices:
            given = Interval(np.r_[parameters.low, choice], np.r_[parameters.high, choice])
            centres, found = self.program(T, balls, given)
            rest = iter(found)
            slope, rate, output, u_0, factors = ([*islice(rest, c)] for c in (n, n, m, m, k))
            drag = [(factor, [*islice(rest, n)]) for factor in factors]
            residual, held = centres[n : 2 * n], centres[2 * n + m : 2 * (n + m)]
            defined = bool(np.isfinite(centres.magnitude).all())
            yield Models(slope, rate, output, u_0, drag, [*rest], residual, held, defined)


def linear_parts(models: Sequence[TaylorModel]) -> np.ndarray:
    """Return the Jacobian in z."""
    return np.array([model.part(1) for model in models])
