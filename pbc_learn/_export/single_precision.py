"""Measures what single precision loses, since a model's units may not fit it."""

from __future__ import annotations

import numpy as np
import torch

from pbc_symbolic._interface import TorchProgram

from .._closed_loop.closed_loop import ClosedLoop
from .._simulation.rollouts import scales
from .frozen import freeze

_SAMPLES = 1024
#: Half of the states are drawn up to so many decades nearer to the target, because an input that
#: is clipped shows no rounding.
_DECADES = 6


def single_precision_error(loop: ClosedLoop) -> float:
    """Return the largest error of an input, over its largest value, at states around the target.

    A controller's integrators are among those states.
    """
    random, (low, high) = np.random.default_rng(0), loop.targets.T
    targets = random.uniform(low, high, (_SAMPLES, len(low)))
    start = targets[:1] * (1 if loop.task else 1.1)  # a task's own starts set the sizes
    sizes = scales(loop, loop.with_memory(start), targets[:1]).states
    domain = [loop.system.domain[x] for x in loop.system.states]
    least, most = np.array(domain + [(-np.inf, np.inf)] * len(loop.memory), dtype=float).T
    rests = loop.with_memory(targets)
    below, above = np.maximum(least - rests, -sizes), np.minimum(most - rests, sizes)
    nearer = 0.1 ** np.maximum(random.uniform(-_DECADES, _DECADES, (_SAMPLES, 1)), 0)
    states = rests + 0.9 * nearer * random.uniform(below, above)
    t = random.uniform(0, float(loop.task.horizon) if loop.task else 1, (_SAMPLES, 1))

    law = TorchProgram(freeze(loop.law.select("u"), loop.weights))

    def inputs(dtype: torch.dtype) -> np.ndarray:
        weights = {name: torch.tensor(w, dtype=dtype) for name, w in loop.weights.items()}
        x, memory = torch.tensor(states, dtype=dtype).tensor_split([len(low)], dim=1)
        own = {"memory": memory} if loop.memory else {}
        return law(weights, t=t, x=x, target=targets, **own)["u"].numpy()

    exact, rounded = inputs(torch.float64), inputs(torch.float32)
    defined = np.isfinite(exact).all(axis=1)
    errors = np.abs(rounded[defined] - exact[defined]).max(axis=0, initial=0)
    peaks = np.abs(exact[defined]).max(axis=0, initial=1e-300)
    return float(np.nan_to_num(errors / peaks, nan=np.inf, posinf=np.inf).max())
