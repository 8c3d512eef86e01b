"""A penalty on gains that the real loop would not bear, from its linearisation at rest.

Rollouts are continuous and end at the horizon. So they do not tell how near a sampled loop is to
instability, nor whether an integrator finishes its work. The poles do. They are those of the exact
sampled and delayed loop, for the nominal plant and at the corners of the uncertain parameters.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import eig, expm

from pbc_symbolic import Task
from pbc_symbolic._interface import dependents

from ..._closed_loop.closed_loop import ClosedLoop
from ..._closed_loop.layout import Layout
from ..._closed_loop.linearisation import Linearisation, Rest
from ..._closed_loop.starts import Box
from .lag import lag_of

#: With integrators, every mode should decay by e to this power in a horizon: to 0.03%.
WANTED_DECAY = 8.0
#: The loop should stay stable with so many times its gain and its lag at once. For a double
#: integrator that leaves a gain margin above 2.
_STRESS = 1.5
#: Beside a cost of order one: a pole 10% too slow, or one with a damping ratio of −2%, adds 4%.
_SLOW_WEIGHT, _UNSTABLE_WEIGHT = 4.0, 100.0
_ON_THE_AXIS = 1e-6  # a smaller damping ratio is rounding, as that of a conserved quantity
_MOST_CORNERS = 16
#: A longer lag is sampled more coarsely, which keeps the matrices small.
_MOST_SAMPLES = 6
_CONTINUOUS = 1e-7  # the period, as a share of the horizon, that stands for no sampling
_TIMES = (1.0, 0.0, 0.5, 0.95)  # in horizons, for a law that changes with time


def needs_margins(task: Task) -> bool:
    """Tell whether a task has integrators, a rate or a delay."""
    return bool(task.integrate or lag_of(task))


def corner_conditions(loop: ClosedLoop) -> np.ndarray:
    """Return rows of time, target and parameters. The first is the nominal one, at the horizon."""
    assert loop.task is not None
    box = Box.of({**loop.target, **{name: loop.task.uncertain[name] for name in loop.uncertain}})
    values = {symbol.name: float(value) for symbol, value in loop.system.values.items()}
    nominal = np.r_[loop.targets.mean(axis=1), [values[name] for name in loop.uncertain]]
    varying = np.flatnonzero(box.low < box.high)
    if 2 ** len(varying) <= _MOST_CORNERS:
        ends = np.array([*itertools.product((0, 1), repeat=len(varying))])
    else:
        ends = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, len(varying)))
    unit = np.zeros((len(ends), len(nominal)))
    unit[:, varying] = ends
    rows = np.vstack([nominal, box.at(unit)]) if len(varying) else nominal[None]
    timed = dependents(loop.law.nodes, loop.law.inputs["t"]).intersection(loop.law.outputs["u"])
    times = float(loop.task.horizon) * np.array(_TIMES[: len(_TIMES) if timed else 1])
    return np.c_[np.repeat(times, len(rows)), np.tile(rows, (len(times), 1))]


@dataclass(frozen=True)
class _Sampled:
    """(next state − state)/period = (fixed + driven · gains) state, with gains as columns allow.

    The state is the plant's, the memory, and the inputs that are on their way.
    """

    period: float
    fixed: np.ndarray
    driven: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, k: int, period: float, delay: float) -> _Sampled:
        (n, m), late = B.shape, int(np.ceil(delay / period - 1e-9))
        field = np.block([[A, B], [np.zeros((m, n + m))]])
        whole = expm(field * period)[:n]
        # The older of the two inputs that act in a period has the first part of it.
        newer = expm(field * max(late * period - delay, 0))[:n, n:]
        size = n + k + late * m
        # The columns are those of the state, and then of u and memory'.
        step = np.zeros((size, size + m + k))
        inputs = [size, *range(n + k, size, m)]
        step[:n, :n] = whole[:, :n]
        step[:n, inputs[late] : inputs[late] + m] += whole[:, n:] - newer
        step[:n, inputs[late - 1] : inputs[late - 1] + m] += newer
        step[n : n + k, n : n + k], step[n : n + k, size + m :] = np.eye(k), period * np.eye(k)
        for source, row in itertools.pairwise(inputs):
            step[row : row + m, source : source + m] = np.eye(m)
        return cls(period, (step[:, :size] - np.eye(size)) / period, step[:, size:] / period)

    def modes(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the poles in continuous time, and their left and right eigenvectors."""
        matrix = self.fixed.copy()
        matrix[:, : gains.shape[1]] += self.driven @ gains
        values, left, right = eig(matrix, left=True)
        factors = 1 + self.period * values
        tiny = np.finfo(float).eps
        return np.log(np.where(abs(factors) > tiny, factors, tiny)) / self.period, left, right


class Margins:
    """The penalty near some weights, whose rest points it keeps."""

    def __init__(self, linearisation: Linearisation, layout: Layout, weights: np.ndarray) -> None:
        self.linearisation, self.layout = linearisation, layout
        loop, task = linearisation.loop, linearisation.loop.task
        assert task is not None
        self.rest: Rest = linearisation.rest(layout.split(weights), corner_conditions(loop))
        self.horizon, lag = float(task.horizon), lag_of(task)
        self.wanted = WANTED_DECAY / self.horizon if task.integrate else 0.0
        period = 1 / float(task.rate) if task.rate else _CONTINUOUS * self.horizon
        period = max(period, lag / _MOST_SAMPLES)

        def sampled(factor: float) -> list[_Sampled]:
            delay, k = max(factor * lag - period / 2, 0), len(loop.memory)
            pairs = zip(np.nan_to_num(self.rest.A), np.nan_to_num(self.rest.B), strict=True)
            return [_Sampled.of(A, factor * B, k, period, delay) for A, B in pairs]

        self._real, self._stressed = sampled(1.0), sampled(_STRESS) if lag else []

    def poles(self, weights: np.ndarray) -> list[np.ndarray]:
        """Return the poles of the real loop at each rest point."""
        return [loop.modes(J)[0] for loop, J in zip(self._real, self._gains(weights), strict=True)]

    def stable(self, weights: np.ndarray) -> bool:
        """Tell whether no mode of the real loop grows, at any rest point."""
        return all((self._growth(s) < _ON_THE_AXIS).all() for s in self.poles(weights))

    def penalty(self, weights: np.ndarray) -> float:
        """Return the penalty, which is 0 for a loop that is quick and robust enough."""
        return self._with_slope(weights)[0]

    def gradient(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalty and its gradient."""
        value, slope = self._with_slope(weights)
        if not slope.any():
            return value, np.zeros(len(weights))
        with torch.enable_grad():
            tensor = torch.tensor(weights, requires_grad=True)
            gains = self.linearisation.traced_gains(self.layout.split(tensor), self.rest)
            (gradient,) = torch.autograd.grad((gains * torch.tensor(slope)).sum(), tensor)
        return value, np.nan_to_num(gradient.numpy()) * self.layout.trained

    def _gains(self, weights: np.ndarray) -> np.ndarray:
        gains = self.linearisation.gains(self.layout.split(weights), self.rest)
        return np.nan_to_num(gains, posinf=0, neginf=0)

    def _growth(self, poles: np.ndarray) -> np.ndarray:
        """Return about minus the damping ratio of each pole."""
        return poles.real / (abs(poles) + 1 / self.horizon)

    def _with_slope(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalty, and its gradient in the gains."""
        gains = self._gains(weights)
        total, slope = 0.0, np.zeros_like(gains)
        for loops, wanted in ((self._real, self.wanted), (self._stressed, 0.0)):
            for i, loop in enumerate(loops):
                s, left, right = loop.modes(gains[i])
                values, by_pole = self._on_poles(s, wanted)
                total += values.sum()
                if (active := by_pole != 0).any():
                    left, right = left[:, active].conj().T, right[:, active]
                    left = np.linalg.lstsq(left @ right, left, rcond=None)[0]
                    factors = by_pole[active] * np.exp(-loop.period * s[active])
                    slope[i] += (right[: gains.shape[2]] * factors @ left @ loop.driven).real.T
        return float(total) / len(gains), slope / len(gains)

    def _on_poles(self, s: np.ndarray, wanted: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each pole's penalty, and c such that it changes by Re(c ds)."""
        size, growth = abs(s) + 1 / self.horizon, self._growth(s)
        growth = np.where(growth > _ON_THE_AXIS, growth, 0)
        values = _UNSTABLE_WEIGHT * growth**2
        slopes = 2 * _UNSTABLE_WEIGHT * growth * (1 - growth * np.exp(-1j * np.angle(s))) / size
        if wanted:
            lacking = np.maximum(1 + s.real / wanted, 0)
            values += _SLOW_WEIGHT * np.log1p(lacking**2)
            slopes += 2 * _SLOW_WEIGHT * lacking / (1 + lacking**2) / wanted
        return values, slopes
