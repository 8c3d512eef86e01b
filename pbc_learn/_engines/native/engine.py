"""Run the compiled code on several threads, behind the same interface as the torch engine."""

from __future__ import annotations

import ctypes
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbc_symbolic._interface import Program, group_size

from ..._closed_loop.layout import Layout
from .. import dopri
from ..problem import Batch, Problem, Rollout
from .compiler import load_library
from .source import batch_source, rollout_source

#: The steps that one tape holds. Longer horizons are run again from checkpoints, piece by piece.
_SEGMENT = 256
#: Up to this many operations (a fraction of a second), the calling thread computes as well.
_BRIEF = 1e9


class _Job(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("w", "starts", "context", "costs", "gradients")),
        *((name, ctypes.c_int64) for name in ("count", "chunk", "steps", "segment")),
        ("horizon", ctypes.c_double),
        ("tolerance", ctypes.c_double),
        ("sizes", ctypes.c_void_p),
        ("next", ctypes.c_int64),
        ("done", ctypes.c_int64),
        ("stop", ctypes.c_int64),
    )


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "pbc-native")  # one per process: fork drops threads


@contextmanager
def in_background(
    calls: Sequence[Callable[[], None]], stop: Callable[[], None]
) -> Iterator[list[Future[None]]]:
    """Start C calls on other threads, and end them if the block is interrupted."""
    futures: list[Future[None]] = []
    try:
        futures.extend(_pool(os.getpid()).submit(call) for call in calls)
        yield futures
    except BaseException:
        stop()
        wait(futures)  # they write to arrays that are about to be freed
        raise


class NativeEngine:
    """RK4, or if ``implicit`` Radau IIA, and its exact discrete adjoint, in compiled code.

    With a ``tolerance`` it is Dormand-Prince and the continuous adjoint.
    """

    name = "native"
    device = torch.device("cpu")

    def __init__(
        self,
        problem: Problem,
        dtype: torch.dtype = torch.float32,
        implicit: bool = False,
        tolerance: float | None = None,
    ) -> None:
        self.problem, self.dtype, self.tolerance = problem, dtype, tolerance
        solver = "radau" if implicit else "rk4" if tolerance is None else "dopri5"
        self._real = np.float64 if dtype == torch.float64 else np.float32
        self._library = load_library(rollout_source(problem, dtype == torch.float64, solver))
        self._library.pbc_scratch.restype = ctypes.c_int64
        self._library.pbc_rollout.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64]
        self._library.pbc_rollout.restype = None
        self._scratch = threading.local()
        # Newton's iteration forms a Jacobian, row by row.
        self._work = problem.operations * (len(problem.field.inputs["x"]) if implicit else 1)

    def __call__(self, weights: Tensor, batch: Batch, steps: int) -> Rollout:
        wanted = torch.is_grad_enabled() and weights.requires_grad
        costs, gradient = self.evaluate(weights.detach().numpy(), batch, steps, wanted)
        table = torch.from_numpy(costs)
        loss = table[:, 0].mean()
        if gradient is not None:
            loss = _KnownGradient.apply(weights, loss, torch.from_numpy(gradient))
        return Rollout(loss, table)

    def evaluate(
        self, weights: np.ndarray, batch: Batch, steps: int, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        count, size = len(batch), self.problem.layout.size
        self.problem.check(weights.shape, batch)
        # Chunks depend on the batch alone and are added in order, so threads never change a result.
        chunk = 16 * -(-count // 2048)
        chunks = -(-count // chunk)
        arrays = [
            np.ascontiguousarray(a, self._real) for a in (weights, batch.starts, batch.context)
        ]
        costs = np.empty((count, 3), self._real)
        gradients = np.empty((chunks, size), self._real)
        pointers = [array.ctypes.data for array in (*arrays, costs)]
        job = _Job(*pointers, gradients.ctypes.data if gradient else None, count, chunk, steps)
        job.segment, job.horizon = min(steps, _SEGMENT), self.problem.horizon
        if self.tolerance is not None:
            sizes = dopri.state_sizes(batch.starts).astype(self._real)
            job.sizes, job.tolerance = sizes.ctypes.data, self.tolerance
            job.segment = steps = dopri.most_attempts(steps, self.tolerance)  # it may take them all

        def work(until: int = 0) -> None:
            needed = self._library.pbc_scratch(ctypes.byref(job))
            if len(getattr(self._scratch, "bytes", ())) < needed:
                self._scratch.bytes = np.empty(needed, np.uint8)
            self._library.pbc_rollout(ctypes.byref(job), self._scratch.bytes.ctypes.data, until)

        # Python sees Ctrl-C only outside C, so this thread takes part in brief jobs alone.
        brief = count * steps * self._work < _BRIEF
        others = min(torch.get_num_threads(), chunks) - brief
        with in_background([work] * others, partial(setattr, job, "stop", 1)) as futures:
            if brief:
                work(until=chunks)
            else:
                for future in futures:
                    future.result()
        with np.errstate(all="ignore"):
            return costs, gradients.sum(axis=0) / count if gradient else None


class _KnownGradient(torch.autograd.Function):
    """Joins a loss to the gradient that the kernel computed along with it."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, loss: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return loss.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * ctx.saved_tensors[0], None, None


class NativeFunction:
    """A compiled program, from a table with its inputs side by side to one with its outputs."""

    def __init__(self, program: Program, layout: Layout, double: bool = True) -> None:
        self._real = np.float64 if double else np.float32
        self._sizes = [sum(map(group_size, g.values())) for g in (program.inputs, program.outputs)]
        self._weights = layout.size
        self._function = load_library(batch_source(program, layout, double)).pbc_batch
        self._function.argtypes = [*[ctypes.c_void_p] * 3, ctypes.c_int64]
        self._function.restype = None
        self.address = ctypes.cast(self._function, ctypes.c_void_p).value

    def __call__(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        weights, rows = (np.ascontiguousarray(a, self._real) for a in (weights, rows))
        if weights.shape != (self._weights,) or rows.shape[1:] != (self._sizes[0],):
            raise ValueError(f"shapes {weights.shape} and {rows.shape} do not fit the program")
        results = np.empty((len(rows), self._sizes[1]), self._real)
        threads = max(1, min(torch.get_num_threads(), len(rows) // 512))
        if threads == 1:  # sharing out a few rows would cost more than they do
            self._function(weights.ctypes.data, rows.ctypes.data, results.ctypes.data, len(rows))
            return results
        calls = [
            partial(
                self._function, weights.ctypes.data, part.ctypes.data, out.ctypes.data, len(part)
            )
            for part, out in zip(
                np.array_split(rows, threads), np.array_split(results, threads), strict=True
            )
        ]
        with in_background(calls[1:], stop=lambda: None) as futures:
            calls[0]()
            for future in futures:
                future.result()
        return results
