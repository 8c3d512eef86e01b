"""The equations of an equilibrium, and Newton's method on them from many guesses at once.

The unknowns z are the states and then the inputs; a mechanism's momenta are 0, and left out. The
equations are drift + g u = 0, and then quantity = value for each quantity that is given. Every
test is relative to the size of an unknown or of an equation's terms, so units do not matter.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from ..._program.backends.interval_backend import enclose
from ..._program.backends.numpy_backend import evaluate
from ..._program.derivative import jacobian
from ..._program.node import ZERO, substitute, variables
from ..._program.program import Program
from ..plant_program import lower_plant
from ..system import System

_ITERATIONS = 60  # a multiple root is approached only linearly
_STEP_LENGTHS = np.array([1, 1 / 2, 1 / 4, 1 / 16, 1 / 128, 1 / 2048])
_DAMPINGS = np.array([1, 1e-1, 1e-2, 1e-3, 1e-4])  # for where the equations are nearly singular
_PROGRESS = 1e-6  # the share by which a step must lower the residual
_ROOT = 1e-11  # a root's residual, relative to its terms
_NOISE = 1e-14  # what a step leaves in an entry that is 0, relative to its length
_NEAR_ZERO = 1e-7  # an entry below this share of its scale is tried at 0
_SINGULAR = 1e-12  # a step ignores singular values below this share of the largest
_DEFICIENT = 1e-7  # and a rank ignores those below this
_LEAST_COLUMN = 1e-8  # a weaker column may be rounding, and is not scaled up any further


class RestEquations:
    """r(z, values) = 0, as a program.

    Attributes
    ----------
    states : tuple of Symbol
        Those among the unknowns.
    scale : ndarray
        The typical size of each unknown. `estimate_scale` sets it.
    """

    def __init__(self, system: System, formulas: Sequence[sp.Expr]) -> None:
        self.system, self.formulas, self.plant = system, formulas, lower_plant(system)
        plant, mechanism = self.plant, system.mechanism
        self.states = mechanism.coordinates if mechanism else system.states
        count, u = len(self.states), variables("u", len(system.inputs))
        values = variables("values", len(formulas))
        given = [plant.scope(formula) - y for formula, y in zip(formulas, values, strict=True)]
        self._at_rest = dict.fromkeys(plant.x[count:], ZERO)
        rows = substitute([*plant.dynamics(u)[-count:], *given], self._at_rest)
        self._z = [*plant.x[:count], *u]
        self.program = Program({"z": self._z, "values": values}, {"r": rows})
        slopes = [entry for row in jacobian(rows, self._z) for entry in row]
        self._with_slopes = Program(self.program.inputs, {"r": rows, "J": slopes})
        self.scale = np.ones(len(self._z))

    def evaluate(self, expressions: Sequence[sp.Expr], z: np.ndarray) -> np.ndarray:
        """Return some functions of the state, at rest."""
        nodes = substitute([self.plant.scope(e) for e in expressions], self._at_rest)
        return evaluate(Program({"z": self._z}, {"e": nodes}), z=z)["e"]

    def linearised(self, z: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return r and its Jacobian, in which a slope that is not finite counts as 0."""
        at = evaluate(self._with_slopes, z=z, values=values)
        J = np.nan_to_num(at["J"], posinf=0, neginf=0)
        return at["r"], J.reshape(*at["r"].shape, len(self._z))

    def estimate_scale(self, centre: np.ndarray, known: np.ndarray, values: np.ndarray) -> None:
        """Set the scale. Where ``known`` is 0, it is what balances the equations' other terms."""
        scale = known.copy()
        shares = np.random.default_rng(0).uniform(0.1, 0.3, len(scale))
        while not scale.all():
            r, J = self.linearised(centre + shares * scale, values)
            terms = np.abs(np.nan_to_num(r, posinf=0, neginf=0)) + np.abs(J) @ scale
            for j in (missing := np.flatnonzero(scale == 0)):
                if (rows := (J[:, j] != 0) & (terms > 0)).any():
                    scale[j] = np.exp(np.median(np.log(terms[rows] / np.abs(J[rows, j]))))
            if not scale[missing].any():
                scale[missing[0]] = 1.0
        self.scale = scale

    def balanced(self, J: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return J with rows and columns of like size, and the factors of its rows and columns."""
        sizes = np.abs(J * self.scale).max(axis=-1)
        rows = 1 / np.where(sizes > 1e-300, sizes, 1.0)
        J = J * rows[..., None]
        sizes = np.abs(J * self.scale).max(axis=-2)
        columns = self.scale / np.where(sizes > 0, np.maximum(sizes, _LEAST_COLUMN), 1.0)
        return np.nan_to_num(J * columns[..., None, :]), rows, columns

    def newton(self, guesses: np.ndarray, values: np.ndarray, plant_only: bool) -> np.ndarray:
        """Improve each guess. With ``plant_only``, any equilibrium will do."""
        z, active = guesses.copy(), np.arange(len(guesses))
        values = np.broadcast_to(values, (len(z), len(self.formulas)))
        weights = np.r_[np.ones(len(self.states)), np.full(len(self.formulas), not plant_only)]
        for _ in range(_ITERATIONS):
            r, J = self.linearised(z[active], values[active])
            A, rows, columns = self.balanced(J)
            r = np.nan_to_num(r * rows * weights, nan=np.inf, posinf=np.inf, neginf=np.inf)
            steps = columns * _steps(A * weights[:, None], r)
            trials = z[active] - steps
            lengths = np.abs(steps / self.scale).max(axis=-1, keepdims=True)
            trials[np.abs(trials) < _NOISE * lengths * self.scale] = 0
            after = evaluate(self.program, z=trials, values=values[active])["r"] * rows * weights
            left = np.nan_to_num(np.linalg.norm(after, axis=-1), nan=np.inf, posinf=np.inf)
            moving = left.min(axis=0) < (1 - _PROGRESS) * np.linalg.norm(r, axis=-1)
            z[active[moving]] = trials[left.argmin(axis=0), np.arange(len(active))][moving]
            if not len(active := active[moving]):
                break
        return z

    def holds(self, z: np.ndarray, values: np.ndarray, plant_only: bool = False) -> np.ndarray:
        """Tell which points solve the equations, as nearly as floating point can tell."""
        r, J = self.linearised(z, values)
        bounds = enclose(self.program, z=z, values=values)["r"]
        rounding = np.nan_to_num(bounds.high - bounds.low, posinf=0)
        allowed = _ROOT * (np.abs(J) @ np.abs(z)[..., None])[..., 0] + np.minimum(
            rounding, _NEAR_ZERO * np.abs(J) @ self.scale
        )
        solved = (np.abs(r) <= allowed) & np.isfinite(r)
        return solved[:, : len(self.states) if plant_only else None].all(axis=1)

    def roots(
        self, guesses: np.ndarray, values: np.ndarray, plant_only: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return where each guess leads, and whether that is a root."""
        z = self.newton(guesses, values, plant_only)
        snapped = np.where(np.abs(z) < _NEAR_ZERO * self.scale, 0.0, z)
        at_zero = self.holds(snapped, values, plant_only)
        return np.where(at_zero[:, None], snapped, z), at_zero | self.holds(z, values, plant_only)

    def freedom(self, z: np.ndarray, values: np.ndarray) -> int:
        """Return in how many directions the state may leave a root, to first order."""
        A, count = self.balanced(self.linearised(z, values)[1])[0], len(self.states)
        of_inputs = np.linalg.matrix_rank(A[:, count:], _DEFICIENT)
        return int(count + of_inputs - np.linalg.matrix_rank(A, _DEFICIENT))

    def idle_inputs(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return orthonormal rows that span the scaled changes of input without an effect at z."""
        count = len(self.states)
        g = self.linearised(z, values)[1][:count, count:] * self.scale[count:]
        sizes = np.abs(g).max(axis=1, keepdims=True)
        _, singular, directions = np.linalg.svd(g / np.where(sizes > 0, sizes, 1.0))
        return directions[np.count_nonzero(singular > _SINGULAR) :]


def _steps(A: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Return Newton's step at several lengths, and Levenberg's at several dampings."""
    U, singular, V = np.linalg.svd(A, full_matrices=False)
    plain = np.where(singular > _SINGULAR * singular[:, :1], 1 / singular, 0.0)
    damped = singular / (singular**2 + _DAMPINGS[:, None, None] ** 2)
    gains = np.concatenate([_STEP_LENGTHS[:, None, None] * plain, damped])
    return np.einsum("tbk,bkj->tbj", gains * np.einsum("bik,bi->bk", U, r), V)
