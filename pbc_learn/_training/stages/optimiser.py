"""Adam, in the eigenbasis of each weight's gradient covariance (the SOAP optimiser).

The units of a small network are strongly correlated, which plain Adam crawls along. The state is a
dictionary of arrays that an update replaces and never changes, so any state is a checkpoint.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._closed_loop.layout import Layout

State = dict[str, np.ndarray]

#: The shares that one step keeps of the mean gradient, of its squares and of its covariances.
_MOMENTUM, _MEMORY, _COVARIANCE_MEMORY = 0.95, 0.98, 0.95
_REFRESH = 10  # steps between two bases; the curvature of these losses turns quickly
_PLAIN = (0.9, 0.99)  # the momentum and the memory of plain Adam
_WIDEST = 128  # a longer side of a weight is not rotated
_CLIP = 3  # times the recent norm of the gradient


class Optimiser:
    """Turns gradients into steps of about unit size. Without ``rotate`` it is plain Adam."""

    def __init__(self, layout: Layout, rotate: bool = True) -> None:
        self.trained = layout.trained
        self._momentum, self._memory = (_MOMENTUM, _MEMORY) if rotate else _PLAIN
        self._blocks = []
        for (name, shape), size in zip(layout.shapes.items(), layout.sizes, strict=True):
            if rotate and name not in layout.frozen and size > 1:
                matrix = (shape[0], size // shape[0])
                sides = [side for side in (0, 1) if 1 < matrix[side] <= _WIDEST]
                start = layout.offsets[name]
                self._blocks.append((name, slice(start, start + size), matrix, sides))

    def start(self) -> State:
        """Return the state before the first step."""
        state: State = {key: np.zeros(len(self.trained)) for key in ("mean", "square")}
        state |= {"count": np.zeros(()), "norm": np.zeros(())}
        for name, _, shape, sides in self._blocks:
            for side in sides:
                state[f"basis{side}.{name}"] = np.eye(shape[side])
                state[f"covariance{side}.{name}"] = np.zeros((shape[side],) * 2)
        return state

    def update(
        self, state: Mapping[str, np.ndarray], gradient: np.ndarray
    ) -> tuple[State, np.ndarray]:
        """Return the next state, and the direction to subtract from the weights."""
        new, count = dict(state), int(state["count"]) + 1
        gradient, momentum, memory = gradient * self.trained, self._momentum, self._memory
        norm, recent = np.sqrt(gradient @ gradient), float(state["norm"])
        if 0 < _CLIP * recent < norm:
            gradient, norm = gradient * (_CLIP * recent / norm), _CLIP * recent
        new["norm"] = np.asarray(0.95 * recent + 0.05 * norm if recent else norm)
        new["count"] = np.asarray(count)
        new["mean"] = momentum * state["mean"] + (1 - momentum) * gradient

        pair = np.stack([gradient, new["mean"]])
        for name, place, shape, sides in self._blocks:
            block = pair[:, place].reshape(2, *shape)
            for side in sides:
                G, key = block[0].T if side else block[0], f"covariance{side}.{name}"
                new[key] = _COVARIANCE_MEMORY * state[key] + G @ G.T
                if count % _REFRESH == 2:
                    new[f"basis{side}.{name}"] = np.linalg.eigh(new[key])[1]
            pair[:, place] = _rotated(new, name, sides, block, back=False).reshape(2, -1)

        new["square"] = memory * state["square"] + (1 - memory) * pair[0] ** 2
        spread = np.sqrt(new["square"] / (1 - memory**count)) + 1e-6 * new["norm"] + 1e-300
        # Just after a basis turns, the squares belong to the old one: no entry may exceed Adam's.
        direction = np.clip(pair[1] / (1 - momentum**count) / spread, -1, 1)
        for name, place, shape, sides in self._blocks:
            direction[place] = _rotated(
                new, name, sides, direction[place].reshape(shape), back=True
            ).ravel()
        return new, direction


def _rotated(
    state: State, name: str, sides: list[int], block: np.ndarray, back: bool
) -> np.ndarray:
    for side in sides:
        Q = state[f"basis{side}.{name}"]
        block = block @ (Q.T if back else Q) if side else (Q if back else Q.T) @ block
    return block
