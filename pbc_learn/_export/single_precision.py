"""Measures what single precision loses, since a model's units may not fit it."""

from __future__ import annotations

import numpy as np
import torch

from pbc_symbolic._interface import TorchProgram

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.step import without_memory
from .._simulation.rollouts import scales
from .frozen import freeze

_SAMPLES = 1024
#: Half of the states are drawn up to so many decades nearer to the target, because an input that
#: is clipped shows no rounding.
_DECADES = 6


def single_precision_error(loop: ClosedLoop) -> float:
    """Return the largest error of an input, over its largest value, at states around the target."""
    random, (low, high) = np.random.default_rng(0), loop.targets.T
    targets = random.uniform(low, high, (_SAMPLES, len(low)))
    start = targets[:1] * (1 if loop.task else 1.1)  # a task's own starts set the sizes
    sizes = scales(loop, start, targets[:1]).states
    domain = np.array([loop.system.domain[x] for x in loop.system.states], dtype=float).T
    below, above = np.maximum(domain[0] - targets, -sizes), np.minimum(domain[1] - targets, sizes)
    nearer = 0.1 ** np.maximum(random.uniform(-_DECADES, _DECADES, (_SAMPLES, 1)), 0)
    x = targets + 0.9 * nearer * random.uniform(below, above)
    t = random.uniform(0, float(loop.task.horizon) if loop.task else 1, (_SAMPLES, 1))

    law = TorchProgram(freeze(without_memory(loop.law.select("u")), loop.weights))

    def inputs(dtype: torch.dtype) -> np.ndarray:
        weights = {name: torch.tensor(w, dtype=dtype) for name, w in loop.weights.items()}
        return law(weights, t=t, x=torch.tensor(x, dtype=dtype), target=targets)["u"].numpy()

    exact, rounded = inputs(torch.float64), inputs(torch.float32)
    defined = np.isfinite(exact).all(axis=1)
    errors = np.abs(rounded[defined] - exact[defined]).max(axis=0, initial=0)
    peaks = np.abs(exact[defined]).max(axis=0, initial=1e-300)
    return float(np.nan_to_num(errors / peaks, nan=np.inf, posinf=np.inf).max())
