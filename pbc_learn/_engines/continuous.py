"""torchdiffeq's continuous adjoint, made safe for damped loops."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torchdiffeq import odeint_adjoint

from pbc_symbolic import DesignError

from .problem import Problem
from .torch_engine import TorchEngine

#: The adjoint solves the state backwards, where damping makes errors grow. It starts afresh from
#: a stored state after this many of the steps on which RK4 is stable, so they grow by e^6 at most.
_STEPS_PER_CHECKPOINT = 2
_MOST_STEPS = 2000  # of the adaptive solver, between two checkpoints


class ContinuousEngine(TorchEngine):
    """Dormand-Prince, differentiated by solving the adjoint equation."""

    def __init__(
        self,
        problem: Problem,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
        tolerance: float = 1e-5,
    ) -> None:
        super().__init__(problem, dtype, device)
        self.tolerance = tolerance

    def _solve(self, weights: Tensor, x: Tensor, context: Tensor, steps: int) -> Tensor:
        # Solving in units of the largest start makes one absolute tolerance fit every state.
        size = x.detach().abs().amax(dim=1, keepdim=True)
        size = torch.where(size > 0, size, size[:-1].amax())
        size[-1] = 1
        latest = [x.new_zeros(()), x]

        def field(t: Tensor, scaled: Tensor) -> Tensor:
            latest[:] = t, scaled
            # The adjoint differentiates each call on its own, so nothing is shared between calls.
            return self._bind(weights, context)(t.reshape(1), scaled * size) / size

        checkpoints = -(-steps // _STEPS_PER_CHECKPOINT)
        times = torch.linspace(
            0, self.problem.horizon, checkpoints + 1, dtype=self.dtype, device=self.device
        )
        options = {"max_num_steps": _MOST_STEPS, "dtype": self.dtype}
        tolerance = self.tolerance
        try:
            path = odeint_adjoint(
                field,
                x / size,
                times,
                method="dopri5",
                rtol=tolerance,
                atol=tolerance,
                options={**options, "norm": _worst},
                adjoint_params=(weights,) if weights.requires_grad else (),
                adjoint_atol=tolerance / x.shape[1],  # the loss is a mean over the batch
                adjoint_options={**options, "norm": _worst_adjoint},
            )
        except AssertionError as error:  # how torchdiffeq reports a step cap or an underflow
            raise _divergence(x, latest[0], latest[1], error) from None
        return path[-1] * size


def _worst(error: Tensor) -> Tensor:
    """A shared mean would let many samples at rest hide the error of one that moves."""
    return error.abs().max()


def _worst_adjoint(errors: Sequence[Tensor]) -> Tensor:
    _, state, adjoint, weights = errors  # the last belongs to no one sample, so a mean will do
    return torch.stack([_worst(state), _worst(adjoint), weights.square().mean().sqrt()]).max()


def _divergence(starts: Tensor, t: Tensor, scaled: Tensor, error: Exception) -> DesignError:
    sample = int(scaled.detach()[:-1].abs().nan_to_num(torch.inf).amax(dim=0).argmax())
    start = ", ".join(f"{value:.6g}" for value in starts[:-1, sample].tolist())
    cause = "too many steps" if "max_num_steps" in str(error) else "the step size vanished"
    return DesignError(f"sample {sample}, from ({start}), diverged at t = {float(t):.6g}: {cause}")
