"""What every rung of the ladder starts from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.linear import null_space, solve_linear
from .._algebra.normal_form.tidy import tidy
from .._analysis.forces import drift
from .._analysis.structure import common_annihilator
from .._errors import DesignError
from .._family.family import task_space
from .._family.span import kernel
from .._model.system import System
from .._model.task import Task, start_box
from .equilibrium import exact_equilibrium
from .linearisation import linearise
from .names import Names
from .numeric import value_at

_STARTS = 24


class Problem:
    """A plant and an equilibrium. The matching PDEs are g⊥F_d∇H_d = ``rest``.

    Attributes
    ----------
    system : System
        The user's, with the parameters that name the equilibrium.
    point : list of Expr
        The equilibrium, exact; ``centre`` holds its numbers.
    drift, rest, held : Matrix
        F∇H + source, g⊥ times that, and x' under the constant input that holds the equilibrium.
        They leave out friction, which a design keeps or cancels, unless it is to ``absorb`` it
        into F_d.
    g : Matrix
        Columns that span the input directions, each of which gets its own gains.
    starts, samples : ndarray
        States from which the loop should settle, and states spread over the domain.
    """

    def __init__(
        self,
        system: System,
        equilibrium: Sequence[sp.Expr],
        task: Task | None,
        absorb: bool = False,
    ) -> None:
        space = Space.of(system)
        self.task, self.x = task, sp.Matrix(system.states)
        self.g_perp = common_annihilator(space, system.g)
        if self.g_perp.rows == len(self.x):
            raise DesignError(
                "no direction is driven on every branch of g, and a design is only searched for "
                "along those. Narrow the domain to one branch, or give a design to be verified."
            )
        self.absorb = absorb
        whole = system.F * space.gradient(system.H) + system.source
        self.drift = whole if absorb else drift(space, system)
        self.rest = tidy(space, self.g_perp * self.drift)
        names = Names((*system.states, *system.inputs, *system.parameters))
        self.point, stars = exact_equilibrium(system, self.rest, equilibrium, names)
        self.system = system = system.with_parameters(stars) if stars else system
        self.space = space = task_space(system, task) if task else Space.of(system)
        self.centre = np.array([space.at_values(entry) for entry in self.point], dtype=float)

        B = value_at(space, system.g, self.centre)
        rows = kernel(B.T)[0]
        holding = solve_linear(space, self.at(system.g[rows, :]), -self.at(self.drift[rows, :]))
        self.held = self.drift + system.g * (holding if rows else sp.zeros(system.g.cols, 1))
        A = value_at(space, self.jacobian(self.held), self.centre)

        low, high = self._start_box()
        spread = np.maximum(high - self.centre, self.centre - low)
        rate = 6 / float(task.horizon) if task else None
        self.g = self._separate_inputs()
        self.linear = linearise(A, self.value(self.g), spread, self._equal_energies(spread), rate)
        random, n = np.random.default_rng(0), len(self.centre)
        # Half the starts lie on a shrunken box, so that a small region still earns credit.
        corners = np.where(random.random((_STARTS, n)) < 0.5, low, high)
        inner = random.uniform(low, high, (_STARTS, n))
        self.starts = np.where(np.arange(_STARTS)[:, None] % 3 == 0, corners, inner)
        ends = np.array([space.domain[x] for x in system.states], dtype=float).T
        low, high = np.where(np.isfinite(ends), ends, [low, high])
        self.samples = np.clip(
            random.uniform(low - (high - low) / 4, high + (high - low) / 4, (96, n)), low, high
        )

    def names(self) -> Names:
        """Return a source of names that the system does not use."""
        return Names((*self.system.states, *self.system.inputs, *self.system.parameters))

    def at(self, e: Any) -> Any:
        """Return an expression or a matrix at the equilibrium."""
        return e.xreplace(dict(zip(self.system.states, self.point, strict=True)))

    def value(self, e: Any) -> np.ndarray:
        """Return the numbers of a matrix at the equilibrium."""
        return value_at(self.space, sp.Matrix(e), self.centre)

    def is_regular(self, matrix: sp.Matrix) -> bool:
        """Tell whether a matrix without gains is defined at the equilibrium."""
        there = self.at(matrix)
        return not there.has(sp.nan, sp.zoo) and bool(np.isfinite(self.value(there)).all())

    def jacobian(self, column: Any) -> sp.Matrix:
        """Return the gradients of some functions, as rows."""
        return sp.Matrix(
            len(column), len(self.x), lambda i, j: self.space.diff(column[i], self.x[j])
        )

    def _separate_inputs(self) -> sp.Matrix:
        """Return columns that span g, such as thrust and torque in place of two rotors."""
        g = self.system.g
        if g.cols > 1 and self.g_perp.rows:
            columns = null_space(self.space, self.g_perp).T
            there = self.value(columns)
            regular = len(kernel(there.T)[0]) == columns.cols
            if regular and np.count_nonzero(there) < np.count_nonzero(self.value(g)):
                return columns
        return g

    def _start_box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the task's starts, or else half the way to the ends of the domain."""
        states = self.system.states
        if self.task:
            low, high = np.array(list(start_box(self.system, self.task).values()), dtype=float).T
            if np.any(np.maximum(high - self.centre, self.centre - low) > 0):
                return low, high
        ends = np.array([self.system.domain[x] for x in states], dtype=float).T
        waves = sp.Tuple(*self.drift, *self.system.g).atoms(sp.sin, sp.cos)
        angles = {x for wave in waves for x in wave.free_symbols}
        reach = np.array([0.5 if x in angles else 0 for x in states])
        reach = np.where(reach > 0, reach, np.abs(self.centre) / 4)
        if not reach.any() and not np.isfinite(ends).any():
            reach[0] = 1
        low, high = np.where(np.isfinite(ends), (ends - self.centre) / 2, [-reach, reach])
        return self.centre + low, self.centre + high

    def _equal_energies(self, spread: np.ndarray) -> np.ndarray:
        """Return the step in each state that stores as much energy as the known spreads do."""
        second = [self.space.diff(self.space.diff(self.system.H, x), x) for x in self.x]
        stiffness = np.abs(np.nan_to_num(self.value(second)[:, 0], posinf=0, neginf=0))
        energy = (stiffness * spread**2).max() or 1.0
        return np.where(stiffness > 0, np.sqrt(energy / np.where(stiffness > 0, stiffness, 1)), 1)
