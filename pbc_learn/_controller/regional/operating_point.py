"""A plant at its target: the input that holds it, its linearisation, and the sizes of things."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from pbc_symbolic import DesignError
from pbc_symbolic._interface import (
    ZERO,
    Node,
    Program,
    dot,
    enclose,
    jacobian,
    least_squares,
    listed,
    product,
    solve_definite,
    substitute,
    times,
    transpose,
    variables,
)

from ..._closed_loop.angles import near_target
from ..._closed_loop.starts import Box
from ..lowered_task import LoweredTask
from ..scaling import equilibrated

#: In balanced units, a smaller pivot of g belongs to an input that the others can replace.
_DEPENDENT = 1e-7
#: Each limit is drawn in by this share of its value, so that rounding in float32 cannot cross it.
_MARGIN = 1e-6
_SET_POINTS = 32  # that stand for a range
_STARTS = 256  # that measure how far each state is from its target


class OperatingPoint(LoweredTask):
    """All that the regional law is built from. Matrices are taken at the middle target."""

    @cached_property
    def clip_range(self) -> Box:
        """The ends at which the law clips each input."""
        low, high = self.input_ranges.low, self.input_ranges.high
        return Box(low * (1 + _MARGIN * np.sign(low)), high * (1 - _MARGIN * np.sign(high)))

    @cached_property
    def B(self) -> np.ndarray:
        """g at the target."""
        return self.clean_values(self.plant.g)

    @cached_property
    def A(self) -> np.ndarray:
        """∂(f + g u)/∂x at the target, under the holding input."""
        return self.clean_values(self._jacobian)

    @cached_property
    def C(self) -> np.ndarray:
        """The gradient of each integrated quantity at the target."""
        rows = jacobian(self.integrated, self.x)
        return self.clean_values(rows) if rows else np.zeros((0, len(self.x)))

    @cached_property
    def _jacobian(self) -> list[list[Node]]:
        u = variables("u", len(self.system.inputs))
        held = dict(zip(u, self.holding_input, strict=True))
        slopes = [entry for row in jacobian(self.plant.dynamics(u), self.x) for entry in row]
        entries = iter(substitute(slopes, held))
        return [[next(entries) for _ in self.x] for _ in self.x]

    @cached_property
    def driven_rows(self) -> list[int]:
        """States whose rows of g are independent at the target, and span the others."""
        B = self.B * equilibrated(self.B)[1]
        norms = np.linalg.norm(B, axis=1)
        triangle, order = qr(
            (B / np.where(norms > 0, norms, 1)[:, None]).T, mode="r", pivoting=True
        )
        return sorted(order[: (np.abs(np.diag(triangle)) > _DEPENDENT).sum()].tolist())

    @cached_property
    def holding_input(self) -> list[Node]:
        """The input that holds the target. Redundant inputs share the work, within their limits."""
        rows, drift = self.driven_rows, self.at_target(self.plant.drift())
        G = [self.at_target(self.plant.g[i]) for i in rows]
        wanted = [-drift[i] for i in rows]
        if len(rows) == self.B.shape[1]:
            scales = np.exp2(np.round(np.log2(equilibrated(self.B[rows])[0]))).tolist()
            scaled = [
                [scale * entry for entry in row] for scale, row in zip(scales, G, strict=True)
            ]
            return least_squares(scaled, [a * b for a, b in zip(scales, wanted, strict=True)])
        if not rows:
            return [ZERO] * self.B.shape[1]
        bias = self._bias(self.values(wanted)).tolist()
        rest = [w - dot(row, bias) for w, row in zip(wanted, G, strict=True)]
        shares = times(transpose(G), solve_definite(product(G, transpose(G)), rest))
        return [share + b for share, b in zip(shares, bias, strict=True)]

    @property
    def rests(self) -> bool:
        """Whether the holding input holds the middle target, as far as floating point can tell."""
        return not self.clean_values(
            [[rate] for rate in self.plant.dynamics(self.holding_input)]
        ).any()

    @cached_property
    def start_offsets(self) -> np.ndarray:
        """Starts less their targets, the same on every call."""
        unit = np.random.default_rng(0).random((2, _STARTS, len(self.x)))
        targets = self.targets.at(unit[1])
        return near_target(self.system, self.starts.at(unit[0]), targets) - targets

    @cached_property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """A size for each state and each input, such that A and B have entries of like size.

        Their logarithms fit each coupling to one rate, and each state to its starts, by least
        squares. They follow any change of units, so that nothing else depends on the units.
        """
        n, m = self.B.shape
        couplings, unit = np.abs(np.c_[self.A, self.B]), np.eye(n + m)
        rates = np.maximum(np.diag(couplings), 4 / self.horizon)
        i, j = np.nonzero(couplings * (1 - unit[:n]))
        spread = np.abs(self.start_offsets).max(axis=0)
        moving = np.flatnonzero(spread > 1e-12 * np.abs(self.targets.middle))
        matrix = np.vstack([unit[i] - unit[j], unit[moving]])
        logs = np.log(np.r_[couplings[i, j] / rates[i], spread[moving]])
        sizes = np.exp(np.linalg.lstsq(matrix, logs, rcond=None)[0])
        return sizes[:n], sizes[n:]

    def balanced(self, A: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return A and B in units of `sizes`."""
        return self._in_sizes(self.A if A is None else A, self.B)

    @cached_property
    def set_points(self) -> np.ndarray:
        """Targets that are spread over their range, corners included; or the one target."""
        unit = np.random.default_rng(0).random((_SET_POINTS, len(self.x)))
        return np.unique(self.targets.at(np.vstack([unit, unit.round()])), axis=0)

    def balanced_elsewhere(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A and B at each of the `set_points`, in units of `sizes`."""
        targets, matrices = self.set_points, (self._jacobian, self.plant.g)
        flat = (self.values([e for row in M for e in row], targets, targets) for M in matrices)
        A, B = (np.nan_to_num(values).reshape(len(targets), len(self.x), -1) for values in flat)
        return self._in_sizes(A, B)

    def _in_sizes(self, A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        states, inputs = self.sizes
        return A * states / states[:, None], B * inputs / states[:, None]

    def clean_values(self, matrix: Sequence[Sequence[Node]]) -> np.ndarray:
        """Return a matrix at the target, with 0 for what is only rounding, such as sin(π)."""
        entries = self.at_target([entry for row in matrix for entry in row])
        program = Program({"target": self.target_input}, {"y": entries})
        bounds = enclose(program, target=self.targets.middle)["y"]
        values = np.where((bounds.low <= 0) & (bounds.high >= 0), 0, self.values(entries))
        values = values.reshape(len(matrix), -1)
        if not np.isfinite(values).all():
            rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
            raise DesignError(
                f"the rate of {listed(self.system.states[i] for i in rows)} has no derivative at "
                "the target; move the target, or smooth the formula there"
            )
        return values

    def _bias(self, wanted: np.ndarray) -> np.ndarray:
        """Return 0 if the least holding input is inside the limits, and else one far from them."""
        from scipy.optimize import linprog  # slow to import

        G, low, high = self.B[self.driven_rows], self.clip_range.low, self.clip_range.high
        rows = equilibrated(G)[0]
        G, wanted, m = G * rows[:, None], wanted * rows, len(low)
        least = np.linalg.pinv(G) @ wanted
        if ((low < least) & (least < high)).all():
            return np.zeros(m)
        # Each input keeps the same share of its range clear at both ends, as large as can be.
        ends = np.r_[high, -low]
        size = np.abs(np.r_[least, ends[np.isfinite(ends)]]).max() or 1.0
        widths = np.tile(np.where(np.isfinite(high - low), high - low, size), 2)
        sides = np.c_[np.vstack([np.eye(m), -np.eye(m)]), widths][np.isfinite(ends)]
        found = linprog(
            -np.eye(m + 1)[m],
            sides,
            ends[np.isfinite(ends)],
            np.c_[G, np.zeros(len(G))],
            wanted,
            bounds=[(None, None)] * m + [(None, 0.5)],
        )
        # Few digits, so that every machine builds the same law.
        return np.array([float(f"{u:.3g}") for u in found.x[:m]]) if found.success else np.zeros(m)
