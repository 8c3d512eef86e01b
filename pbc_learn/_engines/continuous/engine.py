"""The engine, which joins the two solves to autograd."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import dopri
from ..problem import Problem
from ..torch_engine import TorchEngine
from .solver import Solver


class ContinuousEngine(TorchEngine):
    """Dormand-Prince with a step size for each trajectory, and the adjoint equation."""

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
        sizes = x.new_tensor(dopri.state_sizes(x[:-1].T.cpu().numpy()))[:, None]
        solver = Solver(self._bind, context, sizes, self.problem.horizon, steps, self.tolerance)
        return _Adjoint.apply(solver, weights, x, torch.is_grad_enabled() and weights.requires_grad)


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solver: Solver, weights: Tensor, x: Tensor, wanted: bool) -> Tensor:
        ctx.save_for_backward(weights)
        ctx.solver = solver
        final, ctx.path = solver.forwards(weights, x, keep=wanted)
        return final

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, x_bar: Tensor) -> tuple[None, Tensor, None, None]:
        return None, ctx.solver.backwards(ctx.saved_tensors[0], ctx.path, x_bar), None, None
