"""A system as torch functions."""

from __future__ import annotations

from torch import Tensor

from .._errors import ModelError
from .._program.backends.torch_backend import TorchProgram
from .._program.node import variables
from .._program.program import Program
from .plant_program import lower_plant
from .system import System


class TorchPlant:
    """A plant's batched, differentiable functions. They follow the dtype and device of ``x``."""

    def __init__(self, system: System) -> None:
        plant, self._has_energy = lower_plant(system), system.f is None
        x, u = plant.x, variables("u", len(system.inputs))
        self._energy = TorchProgram(Program({"x": x}, {"H": [plant.H]}))
        self._output = TorchProgram(Program({"x": x}, {"y": plant.output()}))
        self._dynamics = TorchProgram(Program({"x": x, "u": u}, {"rate": plant.dynamics(u)}))

    def energy(self, x: Tensor) -> Tensor:
        """Return H, of shape (batch,), for ``x`` of shape (batch, n)."""
        self._require_energy()
        return self._energy({}, x=x)["H"][..., 0]

    def dynamics(self, x: Tensor, u: Tensor) -> Tensor:
        """Return x' = F∇H + source + g u, of shape (batch, n), for ``u`` of shape (batch, m)."""
        return self._dynamics({}, x=x, u=u)["rate"]

    def output(self, x: Tensor) -> Tensor:
        """Return y = gᵀ∇H, of shape (batch, m)."""
        self._require_energy()
        return self._output({}, x=x)["y"]

    def _require_energy(self) -> None:
        if not self._has_energy:
            raise ModelError("a plant that is given by f has no energy; give it H and F instead")


def to_torch(system: System) -> TorchPlant:
    """Compile a system to torch.

    Returns
    -------
    plant
        With ``energy(x)``, ``dynamics(x, u)`` and ``output(x)``.
    """
    if not isinstance(system, System):
        raise ModelError(
            f"to_torch takes a System, such as model.system, not a {type(system).__name__}"
        )
    return TorchPlant(system)
