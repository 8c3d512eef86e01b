"""A ball around an equilibrium, from which every motion tends to it, for a cell of parameters.

Theorem. For each θ of a cell let x = c(θ) + T z. Part z into blocks, and let |z| be the greatest
of their lengths. On the ball |z| ≤ 1 let f be continuous, and M = T⁻¹ (∂f/∂x) T. Let each block b
have M_bb + M_bbᵀ ≺ −2 Σ ‖M_bc‖ I, summed over the other blocks c, on every branch of a kink. Then
any two motions in the ball approach each other, at an exponential rate. If there is an equilibrium
with |z| ≤ η, it is the only one in the ball, it is stable, and each motion from |z| < 1 − 2η stays
in the ball and tends to it. There is one block, or in a stiff loop one for each time scale.

Premises. The equilibrium comes from `equilibria`. The rate does not read t, as after the horizon
(`switches`). The domain and the limits are checked on the whole ball.

Floating point suggests T and an inverse R, and T⁻¹ = (I + E) R for a tiny E that is bounded.
"""

from __future__ import annotations

from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import PI, ROUNDED_UP, Interval, Node, apply, dot, total, variables

from ..._closed_loop.angles import wrapped
from ..bounds.matrices import definite, product
from ..compiled.function import AffineFunction
from ..rest.equilibria import Equilibria, Rest
from ..rest.slopes import pulled_back
from .shapes import Shape, Shapes

_OFF_CENTRE, _ENTRANCE = 0.125, 0.7  # η, and a radius below 1 − 2η that leaves room for E
_INVERSE_ERROR = 1e-6  # the most that the entries of I − R T may add up to
_MOST_STEPS = 48  # by which a ball that is as large as the region is shrunk


class Basin(NamedTuple):
    """A ball on which the theorem holds."""

    rest: Rest
    shape: Shape


class Basins:
    """Checks the theorem's premises on a loop."""

    def __init__(self, equilibria: Equilibria, as_built: bool) -> None:
        """``as_built`` says that the law is proved to have its form, which is periodic."""
        self._as_built = as_built
        self.equilibria, self.problem = equilibria, equilibria.problem
        problem, self._shapes = self.problem, Shapes(equilibria)
        seeds, row = pulled_back(equilibria.rate, problem.setting.x)
        self._row = AffineFunction([*problem.coordinates.variables, *seeds], row, problem.weights)
        self._guards = [guard.excess for guard in (*problem.domain, *problem.limits)]
        #: The guards of the problem, the conditions of the rate, and then the rate.
        self.checks = problem.function([*self._guards, *equilibria.conditions, *equilibria.rate])

    def largest(self, rest: Rest, by_time_scale: bool) -> Shape | None:
        """Return about the largest shape of one kind that holds around an equilibrium, or None."""
        best, n = None, self.equilibria.n
        for shape in (self._shapes.by_time_scale if by_time_scale else self._shapes.at)(
            rest.centre
        ):
            fails, holds = -1, _MOST_STEPS
            if best is not None:  # start from the size that is to be beaten
                holds = int(2 * np.linalg.slogdet(best.R @ shape.T)[1] / (n * np.log(2)) // 1)
                if holds < 0 or not self._contracts(rest, shape.shrunk(holds))[0]:
                    continue
            while holds - fails > 1:
                middle = (fails + holds) // 2
                fits = self._contracts(rest, shape.shrunk(middle))[0]
                fails, holds = (fails, middle) if fits else (middle, holds)
            if self.tried(rest, shape.shrunk(holds))[0]:
                best = shape.shrunk(holds)
        return best

    def tried(self, rest: Rest, shape: Shape) -> tuple[bool, float]:
        """Tell whether the theorem holds, and give a load that is about 1 where it ceases to."""
        off_centre = float(np.linalg.norm(np.abs(shape.R) @ rest.width)) * ROUNDED_UP / _OFF_CENTRE
        contracts, load = self._contracts(rest, shape)
        return contracts and off_centre < 1, load + off_centre

    def entrance(self, basin: Basin, any_turn: bool = False) -> list[Node]:
        """Return functions that are all negative only where a motion tends to the equilibrium.

        The first is for the ball. The others are for the whole turns of the angles that matter,
        and are left out with ``any_turn``.
        """
        problem, (centre, G, _), n = self.problem, basin.rest, self.equilibria.n
        x, target = problem.setting.x, problem.coordinates.target
        held = zip(problem.coordinates.set_points, centre[n:], np.diag(G[n:]), strict=True)
        epsilon = [(node - middle) / radius for node, middle, radius in held]
        rows = zip(wrapped(problem.system, x, x, target), centre, G.tolist(), strict=False)
        offset = [state - middle - dot(epsilon, row) for state, middle, row in rows]
        squares = [dot(offset, row) ** 2 for row in basin.shape.R.tolist()]
        turns = [apply("abs", x[i] - target[i]) - PI for i in self._counted if not any_turn]
        square = reduce(partial(apply, "max"), (total(squares[b]) for b in basin.shape.blocks))
        return [square - _ENTRANCE**2, *turns]

    @cached_property
    def _counted(self) -> list[int]:
        problem = self.problem
        plant = problem.loop.plant.dynamics(variables("input", len(problem.loop.input_names)))
        return problem.counted_angles([*(plant if self._as_built else problem.rate), *self._guards])

    def _contracts(self, rest: Rest, shape: Shape) -> tuple[bool, float]:
        n, (T, R, blocks) = self.equilibria.n, shape
        slow = blocks[0].stop  # the balls of the other blocks are enclosed in boxes
        G = np.hstack([np.eye(len(rest.centre), n) @ T, rest.G])
        checked = self.checks.around(rest.centre, G, ball=slow).range
        error = (np.eye(n) - product(R, Interval(T))).magnitude.sum() * ROUNDED_UP
        if np.isnan(checked.low).any() or not error < _INVERSE_ERROR:
            return False, np.inf
        seeded = np.vstack([G, np.zeros((n, G.shape[1]))])
        rows = [self._row.around(np.r_[rest.centre, row], seeded, ball=slow) for row in R]
        if any(np.isnan(row.range.low).any() for row in rows):
            return False, np.inf
        value, left = np.array([row.value for row in rows]), np.array([row.rest for row in rows])
        slopes = np.array([row.slopes for row in rows])
        # R (∂f/∂x) T is its middle, a term for each generator of the ball or the cell, and a rest.
        middle, terms = value @ T, np.einsum("ijg,jk->ikg", slopes @ seeded, T)
        size = (np.abs(value) + left + (np.abs(slopes) @ np.abs(seeded)).sum(axis=2)) @ np.abs(T)
        left = left @ np.abs(T) + (ROUNDED_UP - 1) * size + 2 * error * size.max(axis=0)
        sizes = np.abs(middle) + _spread(terms, blocks) + left
        radius = (_spread(terms + terms.swapaxes(0, 1), blocks) + left + left.T) * ROUNDED_UP
        decay, holds, loads = -(middle + middle.T), bool((checked.high[:-n] < 0).all()), []
        for own in blocks:
            pull = sum(np.linalg.norm(sizes[own, other]) for other in blocks if other != own)
            doubt = radius[own, own] + 2 * pull * np.eye(own.stop - own.start)
            doubt *= ROUNDED_UP
            holds &= bool(definite((Interval(decay[own, own]) + Interval(-doubt, doubt))[None])[0])
            rates = np.sqrt(np.abs(np.diag(decay[own, own])))
            loads.append((doubt / np.outer(rates, rates)).sum(axis=1).max())
        return holds, float(np.max(loads))


def _spread(terms: np.ndarray, blocks: tuple[slice, ...]) -> np.ndarray:
    """Bound the sum of the terms along the last axis: those of each ball, and then of the cell."""
    on_balls = sum(np.linalg.norm(terms[..., block], axis=2) for block in blocks)
    return np.asarray(on_balls + np.abs(terms[..., blocks[-1].stop :]).sum(axis=2))
