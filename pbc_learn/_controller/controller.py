"""A controller as a torch module."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pbc_symbolic import ModelError, System, Task
from pbc_symbolic._interface import Program, TorchProgram, as_floating

from .._closed_loop.closed_loop import ClosedLoop
from .._closed_loop.origin import Origin, fingerprint
from .user_modules import bind_modules

_OUTPUTS = ("u", "memory_rate", "energy", "damping")


class Controller(torch.nn.Module):
    """A controller that is passive, and stationary at its target, whatever its parameters are.

    Get one from `train` or `load`. Every method is batched and differentiable, and follows the
    dtype and the device of ``x``. ``target`` has shape (batch, n) or (n,). It is needed for a
    set-point task, where only the entries that have a range are read, and else ignored.

    A controller with integrators also needs their ``memory``, of shape (batch, `memory_size`). It
    starts as zeros and belongs to the caller, who adds dt times `memory_rate` after each sample.

    Attributes
    ----------
    system : System
    task : Task
    """

    def __init__(
        self,
        system: System,
        task: Task,
        law: Program,
        weights: Mapping[str, np.ndarray],
        frozen: Collection[str] = (),
        modules: Mapping[str, torch.nn.Module] | None = None,
        origin: Origin | None = None,
    ) -> None:
        super().__init__()
        self.system, self.task, self.law, self.frozen = system, task, law, frozenset(frozen)
        self._bind_modules = partial(bind_modules, dict(modules or {}))
        self._attributes = {
            name: f"w{i}_{name.replace('.', '_')}" for i, name in enumerate(sorted(weights))
        }
        for name, attribute in self._attributes.items():
            tensor = torch.tensor(weights[name])
            if name in frozen:
                self.register_buffer(attribute, tensor)
            else:
                self.register_parameter(attribute, torch.nn.Parameter(tensor))
        self._origin = origin or Origin(fingerprint(system, task, law, {}).model)
        # They are made now, since torch.compile cannot trace their making.
        self._programs = {
            name: TorchProgram(law.select(name)) for name in _OUTPUTS if name in law.outputs
        }
        self._set_points = any(low != high for low, high in task.target.values())

    @property
    def memory_size(self) -> int:
        """The number of integrators."""
        return len(self.law.inputs.get("memory", ()))

    def forward(
        self,
        t: float | Tensor,
        x: Tensor,
        target: Tensor | None = None,
        memory: Tensor | None = None,
    ) -> Tensor:
        """Return u, of shape (batch, m), for t of shape () or (batch,) and x of (batch, n)."""
        if self.memory_size and memory is None:
            raise ModelError(
                "this controller has integrators: pass `memory`, which starts as "
                f"torch.zeros({self.memory_size}), and add dt * memory_rate(...) at each sample"
            )
        return self._run("u", t, x, target, memory)

    def memory_rate(
        self,
        t: float | Tensor,
        x: Tensor,
        target: Tensor | None = None,
        memory: Tensor | None = None,
    ) -> Tensor:
        """Return the rate of the integrators, of shape (batch, `memory_size`)."""
        if not self.memory_size:
            return as_floating(x)[..., :0]
        return self._run("memory_rate", t, x, target, memory)

    def energy(
        self, x: Tensor, target: Tensor | None = None, memory: Tensor | None = None
    ) -> Tensor:
        """Return the closed-loop energy H_d, of shape (batch,). It is zero at the target."""
        return self._run("energy", 0.0, x, target, memory)[..., 0]

    def damping(
        self,
        t: float | Tensor,
        x: Tensor,
        target: Tensor | None = None,
        memory: Tensor | None = None,
    ) -> Tensor:
        """Return the injected damping K, of shape (batch, m, m)."""
        rows = self._run("damping", t, x, target, memory)
        return rows.unflatten(-1, (len(self.system.inputs), -1))

    def arrays(self, exact: bool = False) -> dict[str, np.ndarray]:
        """Return a copy of every weight and scale by name: in float64, or ``exact``ly as stored."""
        tensors = {name: w.detach().cpu() for name, w in self._weights().items()}
        return {  # numpy has no bfloat16
            name: np.array((w if exact and w.dtype != torch.bfloat16 else w.double()).numpy())
            for name, w in tensors.items()
        }

    def extra_repr(self) -> str:
        count = sum(parameter.numel() for parameter in self.parameters())
        return f"{self.system.name!r}, {count} parameters"

    def _closed_loop(self) -> ClosedLoop:
        """Return the loop that it closes with the weights that it has now."""
        return ClosedLoop(
            self.system,
            self.law,
            self.task.target,
            self.task,
            self.arrays(),
            origin=self._origin,
            bind_modules=self._bind_modules,
        )

    def _weights(self) -> dict[str, Tensor]:
        return {name: getattr(self, attribute) for name, attribute in self._attributes.items()}

    def _run(
        self, output: str, t: Any, x: Tensor, target: Tensor | None, memory: Tensor | None
    ) -> Tensor:
        x = as_floating(x)
        memory = x.new_zeros(self.memory_size) if memory is None else as_floating(memory).to(x)
        if memory.shape[-1:] != (self.memory_size,):
            raise ModelError(
                f"memory: expected {self.memory_size} numbers, one for each integrator, but its "
                f"shape is {tuple(memory.shape)}"
            )
        own = {"memory": memory} if self.memory_size else {}
        if not self._set_points:
            target = x
        elif target is None:
            raise ModelError("this controller serves a range of set points: pass `target` as well")
        weights = {name: w.to(x.dtype).to(x.device) for name, w in self._weights().items()}
        time = (
            x.new_full((), t) if isinstance(t, int | float) else torch.as_tensor(t, device=x.device)
        )
        if time.dim() and time.dim() == x.dim() and time.shape[-1] == 1:
            time = time[..., 0]
        stored = {**weights, **self._bind_modules(weights)}
        return self._programs[output](stored, t=time[..., None], x=x, target=target, **own)[output]
