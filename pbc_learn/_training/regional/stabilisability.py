"""What the regional route needs of a plant: a held target, and a stabilisable linearisation.

This works in floating point, and only decides whether to try. `certify` proves the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import (
    Node,
    conserved_quantities,
    jacobian,
    listed,
)

from ..._controller.regional.operating_point import OperatingPoint
from ..scoring.margins import WANTED_DECAY
from ..scoring.stiffness import negligible_rate

#: Beside the size of A, a smaller singular value or real part is taken for zero.
_ZERO = 1e-9
#: Rounding scatters a multiple eigenvalue by up to this share of the size of A.
_SCATTER = 1e-5
#: A smaller part of a mode, or of a start in a mode, is rounding.
_ABSENT = 1e-6


@dataclass(frozen=True)
class Mode:
    """An eigenvalue that no input moves, with its left eigenvectors as rows, in balanced units."""

    value: complex
    rows: np.ndarray

    def amplitude(self, offsets: np.ndarray) -> np.ndarray:
        """Return how much of it there is in each of some offsets, which are in balanced units."""
        return np.linalg.norm(offsets @ self.rows.T, axis=-1)


class Unstabilisable(DesignError):
    """No input moves a mode that does not decay."""

    def __init__(self, point: OperatingPoint, mode: Mode) -> None:
        self.mode, s = mode, mode.value
        parts = np.linalg.norm(mode.rows, axis=0)
        states = listed(x for x, p in zip(point.system.states, parts, strict=True) if p > _ABSENT)
        value = f"{s.real:.6g} ± {abs(s.imag):.6g}i" if s.imag else f"{s.real:.6g}"
        super().__init__(
            f"the plant cannot be stabilised at the target: no input moves the mode s = {value}, "
            f"of {states}, and it {'grows' if s.real else 'does not decay'}. Add an input or "
            "damping that acts on it, or move the target"
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return DesignError, (str(self),)  # for the workers of a sweep


@dataclass(frozen=True)
class LinearPlant:
    """A stabilisable pair in balanced units, which is the linearisation wherever the starts can go.

    Its states are the plant's, followed by an integrator for each quantity of `integrate`.

    Attributes
    ----------
    sizes : two arrays
        The unit of each state and each input.
    elsewhere : two arrays
        A and B at each of some targets of the task's range.
    conserved : list of Node
        Quantities that no input changes, in which the starts agree with the target.
    restoring : array, shape (n, len(conserved))
        A holds this matrix times C(target) − C(x), in the model's units.
    provable : bool
        False if A also damps a mode that the starts lack, but which is not proved to be conserved.
    """

    A: np.ndarray
    B: np.ndarray
    elsewhere: tuple[np.ndarray, np.ndarray]
    conserved: list[Node]
    restoring: np.ndarray
    provable: bool
    sizes: tuple[np.ndarray, np.ndarray]


def linear_plant(point: OperatingPoint) -> LinearPlant:
    """Return the pair that gains are designed for, or raise DesignError with what is in the way."""
    _check_limits(point)
    A, B = point.balanced()
    rate, sizes, n = 4 / point.horizon, point.sizes[0], len(A)
    conserved, restoring = list[Node](), np.zeros((n, 0))
    mode = _stuck_mode(A, B, rate)
    if mode is not None and mode.value == 0:
        conserved, slopes = _conserved(point)
        norms = np.linalg.norm(slopes, axis=1, keepdims=True)
        restoring = rate * np.linalg.pinv(slopes / norms) / norms.T
        A = A - restoring @ slopes
        mode = _stuck_mode(A, B, rate)

    provable, starts = mode is None, point.start_offsets / sizes
    for _ in range(n):
        if mode is None:
            break
        excited = mode.amplitude(starts) > _ABSENT * np.linalg.norm(starts, axis=1)
        if mode.value.real or excited.any():
            raise Unstabilisable(point, mode)
        rows = np.vstack([mode.rows.real, mode.rows.imag])
        A = A - rate * np.linalg.pinv(rows, _ABSENT) @ rows
        mode = _stuck_mode(A, B, rate)
    each_A, each_B = point.balanced_elsewhere()
    elsewhere = each_A + A - point.balanced()[0], each_B
    plant = LinearPlant(
        A, B, elsewhere, conserved, sizes[:, None] * restoring, provable, point.sizes
    )
    return _with_integrators(plant, point) if point.integrated else plant


def _with_integrators(plant: LinearPlant, point: OperatingPoint) -> LinearPlant:
    """Add the integrators, in units in which each works at the rate that the horizon asks for."""
    (states, inputs), (k, n) = point.sizes, point.C.shape
    memory = np.linalg.norm(point.C * states, axis=1) * point.horizon / WANTED_DECAY

    def extended(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        leading = [(0, 0)] * (A.ndim - 2)
        A = np.pad(A, [*leading, (0, k), (0, k)])
        A[..., n:, :n] = point.C * states / memory[:, None]
        return A, np.pad(B, [*leading, (0, k), (0, 0)])

    return LinearPlant(
        *extended(plant.A, plant.B),
        extended(*plant.elsewhere),
        plant.conserved,
        np.pad(plant.restoring, [(0, k), (0, 0)]),
        plant.provable,
        (np.r_[states, memory], inputs),
    )


def _stuck_mode(A: np.ndarray, B: np.ndarray, rate: float) -> Mode | None:
    """Return the least stable mode that fails Hautus's test and does not decay."""
    size, norms = max(float(np.linalg.norm(A, 2)), rate), np.linalg.norm(B, axis=0)
    reach = size * B / np.where(norms > 0, norms, 1)
    zero, found = negligible_rate(_ZERO, size, rate), list[Mode]()
    for s in (0.0, *np.linalg.eigvals(A)):
        scattered = (
            bool(found) and found[0].value == 0 and abs(s) < min(_SCATTER * size, rate / 100)
        )
        if s.real < -zero or s.imag < 0 or scattered:
            continue
        left, singular, _ = np.linalg.svd(np.c_[A - s * np.eye(len(A)), reach])
        if (lost := singular < zero).any():
            value = complex(*(part if abs(part) > zero else 0 for part in (s.real, s.imag)))
            found.append(Mode(value, left[:, lost].conj().T))
    return max(found, key=lambda mode: mode.value.real, default=None)


def _conserved(point: OperatingPoint) -> tuple[list[Node], np.ndarray]:
    """Return the conserved quantities that are independent at the target, and their gradients."""
    kept, slopes = list[Node](), np.zeros((0, len(point.x)))
    for quantity in map(point.plant.scope, conserved_quantities(point.system, point.task)):
        wider = np.vstack(
            [slopes, point.clean_values(jacobian([quantity], point.x)) * point.sizes[0]]
        )
        norms = np.linalg.norm(wider, axis=1, keepdims=True)
        if norms.all() and np.linalg.matrix_rank(wider / norms, _ABSENT) == len(wider):
            kept, slopes = [*kept, quantity], wider
    return kept, slopes


def _check_limits(point: OperatingPoint) -> None:
    held = point.values(point.holding_input, point.set_points, point.set_points)
    for i, symbol in enumerate(point.system.inputs):
        least, most = held[:, i].min(), held[:, i].max()
        if least <= point.clip_range.low[i] or most >= point.clip_range.high[i]:
            ends = point.input_ranges.low[i], point.input_ranges.high[i]
            raise DesignError(_too_narrow(symbol.name, ends, least, most))


def _too_narrow(name: str, ends: Sequence[float], least: float, most: float) -> str:
    place, (low, high) = f"task.input_limits.{name}", ends
    if low == -high:
        needed = max(-least, most)
        return f"{place} = {high:.6g} is too low to hold the target: it must exceed {needed:.6g}"
    needs = f"{least:.6g}" if least == most else f"from {least:.6g} to {most:.6g}"
    return (
        f"{place} = [{low:.10g}, {high:.10g}] is too narrow to hold the target: that takes "
        f"{needs}, with room on both sides"
    )
