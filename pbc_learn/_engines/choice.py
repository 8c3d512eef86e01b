"""Chooses the engine and the device, and builds what runs on them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from pbc_symbolic import DesignError, ModelError
from pbc_symbolic._interface import Program, TorchProgram

from .native.compiler import NativeUnavailable, find_compiler
from .native.engine import NativeEngine, NativeFunction
from .problem import Engine, Problem
from .radau import RadauEngine
from .torch_engine import TorchEngine

#: A program in float64, from the flat weights and a table of its inputs to a table of its outputs.
Function = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Backend:
    """Where and how rollouts run. ``tolerance`` is set for the continuous adjoint alone."""

    name: str
    device: torch.device
    dtype: torch.dtype = torch.float32
    tolerance: float | None = None
    implicit: bool = False  # for a stiff loop

    @property
    def solver(self) -> str:
        """The name of the method that training differentiates."""
        return "radau" if self.implicit else "rk4" if self.tolerance is None else "dopri5"

    def engine(self, problem: Problem) -> Engine:
        """Return the engine of a problem."""
        if self.name == "native":
            return NativeEngine(problem, self.dtype, self.implicit, self.tolerance)
        if self.implicit:
            return RadauEngine(problem, self.dtype, self.device)
        if self.tolerance is None:
            return TorchEngine(problem, self.dtype, self.device)
        from .continuous import ContinuousEngine

        return ContinuousEngine(problem, self.dtype, self.device, self.tolerance)

    def function(self, program: Program, problem: Problem) -> Function:
        """Return a program that is run many times."""
        if self.name == "native":
            return NativeFunction(program, problem.layout)
        return torch_function(program, problem)


def torch_function(program: Program, problem: Problem) -> Function:
    """Return a program that runs in torch, on the CPU."""
    compiled = TorchProgram(program)

    @torch.no_grad()
    def function(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        named = problem.layout.split(torch.from_numpy(weights))
        columns = torch.from_numpy(np.ascontiguousarray(rows.T))
        outputs = compiled.columns(
            {**named, **problem.bind_modules(named)}, columns, columns.unbind()
        )
        return torch.stack(
            [c.expand(len(rows)) for group in outputs.values() for c in group], 1
        ).numpy()

    return function


def find_device(name: str | torch.device) -> torch.device:
    """Return a device that works here; "auto" takes CUDA or MPS where there is one."""
    if name == "auto":
        name = (
            "cuda"
            if torch.cuda.is_available()
            else "mps"
            if torch.backends.mps.is_available()
            else "cpu"
        )
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise ModelError(
            f"device: {name!r} is not one; try cpu, cuda, cuda:1, mps or auto"
        ) from None
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise ModelError(f"device: torch cannot use {device} on this machine; try cpu") from None
    return device


def choose_engine(wanted: str, device: torch.device, python: bool) -> tuple[str, str | None]:
    """Return the engine's name, and the reason where "auto" could not take the native one."""
    if wanted not in ("auto", "torch", "native"):
        raise ModelError(f'engine: expected "auto", "torch" or "native", not {wanted!r}')
    if wanted == "torch":
        return "torch", None
    reason = None
    if device.type != "cpu":
        reason = f"the device is {device}"
    elif python:
        reason = "the task calls Python (a cost or a module)"
    else:
        try:
            find_compiler()
        except NativeUnavailable as error:
            reason = str(error)
    if reason and wanted == "native":
        raise DesignError(f"the native engine cannot run: {reason}; use the torch engine")
    return "torch" if reason else "native", reason
