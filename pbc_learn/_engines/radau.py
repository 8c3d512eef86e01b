"""The training solver for stiff loops: Radau IIA with two stages, here in torch.

The stages y_1 and y_2 solve y_i = x + h Σ a_ij f(t + c_j h, y_j), and the step ends at y_2. The
method has order three. It damps a mode that is too fast for the step, and never evaluates the
running cost at the start of a step, so a brief transient counts briefly.

Newton's iteration solves for the stages. A clipped input can make it jump back and forth, so each
time that it turns back, or leaves the set on which f is defined, it may go only half as far as
before. The gradient is that of the stage equations, by the implicit function theorem.
native/radau.c does the same in C.
"""

from __future__ import annotations

import math
from itertools import pairwise

import torch
from torch import Tensor

from .torch_engine import Field, TorchEngine

_NODES, _SHARES = (1 / 3, 1.0), ((5 / 12, -1 / 12), (3 / 4, 1 / 4))
#: Newton's iteration ends with a change of this relative size, which leaves about its square.
NEWTON_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-6}
#: A trajectory has diverged if Newton still asks for a larger change after so many iterations.
WORST_ERROR, MOST_ITERATIONS = 1e-3, 60
#: The limit on a change grows by this factor while the iteration keeps its direction.
GROWTH = 1.2
TINY = 1e-30  # the size of a state that is zero and stays so


class RadauEngine(TorchEngine):
    """Radau IIA and its exact discrete adjoint. It reads one flag in each Newton iteration."""

    def _solve(self, weights: Tensor, x: Tensor, context: Tensor, steps: int) -> Tensor:
        size = len(x)
        field = self._bind(weights, context.repeat(1, 2))
        probed = self._bind(weights.detach(), context.repeat(1, 2 * size))
        start = x.detach()[:-1].abs().sum(0)
        shares = torch.tensor(_SHARES, dtype=self.dtype).to(self.device)
        nodes = torch.tensor(_NODES, dtype=self.dtype).to(self.device).repeat_interleave(x.shape[1])
        for t, end in pairwise(step_times(self.problem.horizon, steps)):
            step = _Step(probed, t + (end - t) * nodes, (end - t) * shares, x.detach())
            y = step.stages(start)
            if torch.is_grad_enabled() and weights.requires_grad:
                # One more Newton step changes no value, and has the derivative of the solution.
                residual = step.residual(x, y, field(step.times, y))
                y = y + _solved(step.linearised(y)[1], residual - residual.detach())
            x = y.chunk(2, dim=1)[1]
        return x


def step_times(horizon: float, steps: int) -> list[float]:
    """Return the ends of the steps. They are short at first, while the fast modes still move."""
    return [horizon * (k / steps) ** 2 * (2 - k / steps) for k in range(steps + 1)]


class _Step:
    """The stage equations of one step. Both stages lie side by side, in shape (size, 2 batch)."""

    def __init__(self, probed: Field, times: Tensor, shares: Tensor, x: Tensor) -> None:
        self.probed, self.times, self.shares, self.x = probed, times, shares, x

    def residual(self, x: Tensor, y: Tensor, rate: Tensor) -> Tensor:
        return x.repeat(1, 2) - y + (self.shares @ rate.unflatten(1, (2, -1))).flatten(1)

    def linearised(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rates, and the derivative of the equations for each trajectory."""
        size, columns = y.shape
        unit = torch.eye(2 * size, dtype=y.dtype, device=y.device)
        with torch.enable_grad():  # one copy of the batch for each row of the Jacobian
            copies = y.repeat(1, size).requires_grad_()
            rate = self.probed(self.times.repeat(size), copies)
            seeds = unit[:size, :size].repeat_interleave(columns, dim=1)
            (rows,) = torch.autograd.grad(rate, copies, seeds)
        blocks = torch.einsum("lk,jikb->blikj", self.shares, rows.reshape(size, size, 2, -1))
        return rate.detach()[:, :columns], unit - blocks.reshape(-1, 2 * size, 2 * size)

    def stages(self, start: Tensor) -> Tensor:
        """Solve the equations. Where that fails, the stages are NaN."""
        x, tolerance = self.x, NEWTON_TOLERANCE[self.x.dtype]
        y = x.repeat(1, 2)
        last, length, error = torch.zeros_like(y), torch.zeros_like(start), torch.zeros_like(start)
        radius, done = length + math.inf, length > 0

        def inner(a: Tensor, b: Tensor) -> Tensor:  # the running cost has no effect on the stages
            return ((a / sizes) * (b / sizes))[:-1].unflatten(1, (2, -1)).sum((0, 1))

        for iteration in range(MOST_ITERATIONS):
            rate, matrix = self.linearised(y)
            change = _solved(matrix, self.residual(x, y, rate))
            if not iteration:
                least = tolerance * (start + x[:-1].abs().sum(0)) + TINY
                sizes = (x.abs() + change.abs().unflatten(1, (2, -1)).sum(1) + least).repeat(1, 2)
            wanted = inner(change, change).sqrt()
            defined = wanted < math.inf
            radius = torch.where(~defined | (inner(change, last) < 0), length / 2, radius * GROWTH)
            length = torch.where(defined, wanted.minimum(radius), radius)
            share = torch.where(wanted > radius, radius / wanted, 1).repeat(2)
            last = torch.where(defined.repeat(2), share * change, last / 2)
            y = torch.where(done.repeat(2), y, y + torch.where(defined.repeat(2), last, -last))
            error = torch.where(done, error, wanted)
            done = done | (length <= tolerance)
            if done.all():
                break
        return torch.where((error <= WORST_ERROR).repeat(2), y, math.nan)


def _solved(matrix: Tensor, right: Tensor) -> Tensor:
    size = len(right)
    rows = right.reshape(size, 2, -1).permute(2, 1, 0).reshape(-1, 2 * size, 1)
    solution = torch.linalg.solve_ex(matrix, rows).result
    return solution.reshape(-1, 2, size).permute(2, 1, 0).flatten(1)
