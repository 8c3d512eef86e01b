"""The closed loop's field around its targets, in coordinates that do not depend on the units."""

from __future__ import annotations

import numpy as np

from pbc_symbolic._interface import Program, dot, evaluate, gradient, variables

from ..._closed_loop.angles import periodic_states
from ..._closed_loop.closed_loop import ClosedLoop
from ..._closed_loop.starts import Box
from ..._closed_loop.state_limits import state_limits
from ..._controller.regional.operating_point import OperatingPoint

#: The interpreter keeps every node's values. This many fill 64 MB.
_MOST_VALUES = 8_000_000


class Field:
    """z' = v(z, target), where x = target + basis z.

    Attributes
    ----------
    A : array, shape (n, n)
        ∂v/∂z at the middle target.
    faces : array, shape (count, n)
        Every z with |faces z| < 1 is inside the domain and half a turn, around any target.
        To first order it also keeps the state limits, whose rows alone are ``limit_faces``.
    """

    def __init__(
        self,
        point: OperatingPoint,
        loop: ClosedLoop,
        A: np.ndarray,
        basis: np.ndarray,
        sizes: np.ndarray | None = None,
    ) -> None:
        """Take A in the model's units, and the basis in ``sizes``: by default the point's."""
        sizes, loop = point.sizes[0] if sizes is None else sizes, loop.nominal
        self._with_memory, n = loop.with_memory, len(point.x)
        self.basis, self.inverse = sizes[:, None] * basis, np.linalg.inv(basis) / sizes
        self.A, self.targets = self.inverse @ A @ self.basis, point.targets
        domain = Box.of(point.system.domain)
        room = np.minimum(domain.high - point.targets.high, point.targets.low - domain.low)
        room = np.where(periodic_states(point.system), np.minimum(room, np.pi), room)
        bounded = np.isfinite(room) & (room > 0)
        self.limit_faces = _limit_faces(point) @ self.basis[:n]
        self.faces = np.vstack([self.basis[:n][bounded] / room[bounded, None], self.limit_faces])

        rate = list(loop.rate)
        if "return" in loop.law.outputs:
            rate = [a + b for a, b in zip(rate, loop.law.outputs["return"], strict=True)]
        covector, inputs = variables("covector", len(rate)), dict(loop.program.inputs)
        slope = gradient(dot(covector, rate), loop.state)
        self._weights = loop.weights
        self._rate = Program(inputs, {"rate": rate})
        self._slope = Program(inputs | {"covector": covector}, {"rate": rate, "slope": slope})

    def __call__(self, z: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return v for rows of z. It is not finite where the plant is undefined."""
        return self._run(self._rate, z, target=targets)["rate"] @ self.inverse.T

    def with_slope(
        self, z: np.ndarray, targets: np.ndarray, covectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return v, and the gradient of covectorᵀv in z."""
        found = self._run(self._slope, z, target=targets, covector=covectors @ self.inverse)
        return found["rate"] @ self.inverse.T, found["slope"] @ self.basis

    def root(self, P: np.ndarray) -> np.ndarray:
        """Return the upper triangular root of a P, in the model's units."""
        root = np.linalg.qr(np.linalg.cholesky(P).T @ self.inverse, mode="r")
        return root * np.sign(np.diag(root))[:, None]

    def _run(self, program: Program, z: np.ndarray, **inputs: np.ndarray) -> dict[str, np.ndarray]:
        inputs |= {
            "state": self._with_memory(inputs["target"]) + z @ self.basis.T,
            "t": np.zeros((len(z), 1)),
        }
        count = max(1, _MOST_VALUES // len(program.nodes))
        parts = [
            evaluate(program, self._weights, **{k: a[i : i + count] for k, a in inputs.items()})
            for i in range(0, max(len(z), 1), count)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in program.outputs}


def _limit_faces(point: OperatingPoint) -> np.ndarray:
    """Return each limit's gradient over its room, at each set point that has some room."""
    faces, targets = [np.empty((0, len(point.x)))], point.set_points
    for limit in state_limits(point.system, point.task, point.plant):
        values = point.values([-limit.excess, *gradient(limit.excess, point.x)], targets, targets)
        room, slopes = values[:, :1], values[:, 1:]
        usable = (room[:, 0] > 0) & np.isfinite(values).all(axis=1) & slopes.any(axis=1)
        faces.append(slopes[usable] / room[usable])
    return np.vstack(faces)
