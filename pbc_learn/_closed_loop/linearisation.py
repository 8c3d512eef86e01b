"""A loop's rest points for some parameter values, and its linearisation there, in floating point.

Dry friction is left out: a joint that slides has no slope from it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import matrix_balance

from pbc_symbolic._interface import Node, Program, TorchProgram, dot, evaluate, gradient, variables

from .closed_loop import ClosedLoop
from .dry_friction import without_dry_friction

Weights = Mapping[str, np.ndarray]

_NEWTON_STEPS = 12
#: A rate is zero below these shares of the rate at the target, and of the terms that it sums.
_CONVERGED, _ROUNDING = 1e-9, 1e-12


class Slopes:
    """Some nodes with their Jacobian in some of their inputs, at rows of all the inputs."""

    def __init__(self, nodes: Sequence[Node], by: Sequence[Node], others: Sequence[Node]) -> None:
        covector = variables("covector", len(nodes))
        outputs = {"value": nodes, "slope": gradient(dot(covector, nodes), by)}
        self.program = Program({"x": [*by, *others], "covector": covector}, outputs)
        self.unit = np.eye(len(nodes))

    def __call__(self, weights: Weights, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = evaluate(self.program, weights, x=at[:, None], covector=self.unit)
        return found["value"][:, 0], found["slope"]


@dataclass(frozen=True)
class Rest:
    """Rest points, one in each row.

    Attributes
    ----------
    state, conditions : arrays
        The whole state; and the time, the target and the parameters.
    A, B : arrays
        The plant's linearisation there.
    found : array of bool
        Where it is false, the state is the target.
    """

    state: np.ndarray
    conditions: np.ndarray
    A: np.ndarray
    B: np.ndarray
    found: np.ndarray


class Linearisation:
    """The plant and the controller apart, so that a sampler can go between them."""

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, given, law = loop, loop.program.inputs, loop.program.outputs
        others = [*given["t"], *given["target"], *given["parameters"]]
        self.n, self.m = len(loop.target), len(loop.input_names)
        u = variables("u", self.m)
        rate = without_dry_friction(loop.system, loop.plant, loop.plant.dynamics(u))
        self._plant = Slopes(rate, [*loop.plant.x, *u], others)
        outputs = [*law["u"], *law.get("memory_rate", ())]
        if loop.regional and law["u"] == law["u_0_clipped"]:  # a limit would hide the gain
            outputs = [*law["u_0"], *law.get("integrand", ())]
        self._law = Slopes(outputs, loop.state, others)

    def rest(self, weights: Weights, conditions: np.ndarray) -> Rest:
        """Return the rest points that Newton's method finds from the targets."""
        first = self.loop.with_memory(conditions[:, 1 : 1 + self.n])
        with np.errstate(all="ignore"):
            state, (rate, closed, A, B) = first, self._at(weights, first, conditions)
            at_target = A, B
            # Balanced, so that rates of any units can be compared.
            units = matrix_balance(np.nan_to_num(closed[0]), permute=False, separate=True)[1][0]
            terms = (abs(closed) @ abs(first)[..., None])[..., 0]
            allowed = np.nanmax((_CONVERGED * abs(rate) + _ROUNDING * terms) / units, initial=0)
            found = np.ones(len(first), bool)
            for _ in range(_NEWTON_STEPS if self.loop.uncertain else 0):
                if (found := (abs(rate) / units <= allowed).all(axis=1)).all():
                    break
                state = state - np.array([*map(solved, closed, rate)])
                rate, closed, A, B = self._at(weights, state, conditions)
        state = np.where(found[:, None], state, first)
        A, B = (
            np.where(found[:, None, None], *pair) for pair in zip((A, B), at_target, strict=True)
        )
        return Rest(state, conditions, A, B, found)

    def gains(self, weights: Weights, rest: Rest) -> np.ndarray:
        """Return the Jacobian of (u, memory') in the whole state."""
        return self._controller(weights, rest.state, rest.conditions)[1]

    def closed(self, weights: Weights, rest: Rest) -> np.ndarray:
        """Return the Jacobian of the continuous loop."""
        return self._joined(rest.A, rest.B, self.gains(weights, rest))

    def traced_gains(self, weights: Mapping[str, torch.Tensor], rest: Rest) -> torch.Tensor:
        """Return `gains` as a differentiable function of the weights."""
        return self._traced(weights, np.c_[rest.state, rest.conditions])["slope"]

    def _controller(
        self, weights: Weights, state: np.ndarray, conditions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        at = np.c_[state, conditions]
        if not self._law.program.modules:
            return self._law(weights, at)
        found = self._traced({name: torch.tensor(w) for name, w in weights.items()}, at)
        return found["value"][:, 0].detach().numpy(), found["slope"].detach().numpy()

    def _traced(
        self, weights: Mapping[str, torch.Tensor], at: np.ndarray
    ) -> dict[str, torch.Tensor]:
        unit, bind = torch.tensor(self._law.unit), self.loop.bind_modules
        rows = torch.tensor(at)[:, None].expand(-1, len(unit), -1)
        stored = {**weights, **(bind(weights) if bind else {})}
        return self._torch(stored, x=rows, covector=unit.expand(len(at), -1, -1))

    @cached_property
    def _torch(self) -> TorchProgram:
        return TorchProgram(self._law.program)

    def _at(
        self, weights: Weights, state: np.ndarray, conditions: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        n, m = self.n, self.m
        given, gains = self._controller(weights, state, conditions)
        rate, slopes = self._plant({}, np.c_[state[:, :n], given[:, :m], conditions])
        A, B = slopes[..., :n], slopes[..., n:]
        return np.c_[rate, given[:, m:]], self._joined(A, B, gains), A, B

    def _joined(self, A: np.ndarray, B: np.ndarray, gains: np.ndarray) -> np.ndarray:
        closed = np.concatenate([B @ gains[:, : self.m], gains[:, self.m :]], axis=1)
        closed[:, : self.n, : self.n] += A
        return closed


def solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the least-squares solution of a square system in any units, or else NaN."""
    if not (np.isfinite(matrix).all() and np.isfinite(right).all()):
        return np.full(right.shape, np.nan)
    balanced, (scales, _) = matrix_balance(matrix, permute=False, separate=True)
    return (np.linalg.lstsq(balanced, (right.T / scales).T, rcond=None)[0].T * scales).T
