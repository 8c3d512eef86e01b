"""The explicit method in C, for the trajectories that need nothing else."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass
from functools import cache, partial
from importlib.resources import files

import numpy as np
import torch

from ..native.compiler import load_library
from ..native.engine import NativeFunction, in_background
from .dormand_prince import tableau

_ARRAYS = ("w", "starts", "context", "times", "sizes", "nodes", "stages", "errors", "states")


class _Job(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("field", *_ARRAYS)),
        *((name, ctypes.c_int64) for name in ("count", "n", "contexts", "moments", "most_steps")),
        *((name, ctypes.c_double) for name in ("tolerance", "first_step", "escape")),
        *((name, ctypes.c_int64) for name in ("next", "stop")),
    )


def solver_source() -> str:
    """Return the solver, which is compiled once for all fields."""
    return (files(__package__) / "dormand_prince.c").read_text("utf-8")


@cache
def _library() -> ctypes.CDLL:
    return load_library(solver_source())


@dataclass(frozen=True)
class CompiledField:
    """A field in float64, whose function takes t, x and the context side by side."""

    function: NativeFunction
    weights: np.ndarray

    def __call__(self, t: np.ndarray, x: np.ndarray, context: np.ndarray) -> np.ndarray:
        return self.function(self.weights, np.concatenate([t[:, None], x, context], axis=1))

    def solve(
        self,
        starts: np.ndarray,
        context: np.ndarray,
        times: np.ndarray,
        sizes: np.ndarray,
        most_steps: int,
        *accuracy: float,
    ) -> np.ndarray:
        """Return the states at the times. Those of a trajectory that is given up end in NaN.

        ``accuracy`` is the tolerance, the first step, and the multiple of a size that is too far.
        """
        count, n = starts.shape
        rates = self(times[:1], starts[:1], context[:1])
        if rates.shape != (1, n) or len(context) != count or len(times) < 2:
            raise ValueError("the starts, the context or the times do not fit the field")
        states = np.full((len(times), count, n), np.nan)
        states[0] = starts
        given = (self.weights, starts, context, times, np.broadcast_to(sizes, n), *tableau())
        arrays = [*(np.ascontiguousarray(array, float) for array in given), states]
        counts = (count, n, context.shape[1], len(times), most_steps)
        job = _Job(self.function.address, *(a.ctypes.data for a in arrays), *counts, *accuracy)
        # Python sees Ctrl-C only outside C, so this thread waits.
        calls = [partial(_library().pbc_solve, ctypes.byref(job))] * torch.get_num_threads()
        with in_background(calls, partial(setattr, job, "stop", 1)) as futures:
            for future in futures:
                future.result()
        return states
