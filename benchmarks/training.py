"""Time the whole of `pbc train`, with a cold cache, against steps of the paper's recipe.

Without arguments it trains the pendulum with five seeds. Else it trains the named models once.
Each run is then certified afresh.
"""

from __future__ import annotations

import math
import statistics
import sys
import tempfile
import time

import torch
from commands import pbc
from torch import nn
from torchdiffeq import odeint_adjoint


class PaperLoop(nn.Module):
    """The pendulum under the paper's networks, in plain torch. The third state is ∫|u|."""

    def __init__(self) -> None:
        super().__init__()
        self.V = nn.Sequential(
            nn.Linear(1, 64), nn.Softplus(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
        )
        self.K = nn.Sequential(nn.Linear(3, 64), nn.Softplus(), nn.Linear(64, 1), nn.Softplus())
        for network in (self.V, self.K):
            *hidden, last = (layer for layer in network if isinstance(layer, nn.Linear))
            for layer in hidden:
                nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(last.weight)
            nn.init.zeros_(last.bias)

    def forward(self, t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        with torch.enable_grad():
            q, p = x[:, :1].requires_grad_(), x[:, 1:2]
            (slope,) = torch.autograd.grad(self.V(q).sum(), q, create_graph=True)
        u = -slope - self.K(torch.cat([t.expand_as(q), q, p], 1)) * p
        return torch.cat([p, -9.81 * q.sin() - 0.5 * q - 0.01 * p + u, u.abs()], 1)


def paper_step_seconds(steps: int = 15) -> float:
    """Return the mean time of its first steps: batch 2,048, dopri5 at 1e-5, the adjoint."""
    torch.manual_seed(0)
    loop, times = PaperLoop(), []
    optimiser = torch.optim.Adam(loop.parameters(), lr=1e-3)
    for _ in range(1 + steps):
        start = time.perf_counter()
        x = torch.cat([(2 * torch.rand(2048, 2) - 1) * 2 * math.pi, torch.zeros(2048, 1)], 1)
        final = odeint_adjoint(loop, x, torch.tensor([0.0, 3.0]), rtol=1e-5, atol=1e-5)[-1]
        optimiser.zero_grad()
        (final[:, :2].square().sum(1) / 2e-3 + 0.01 * final[:, 2]).mean().backward()
        optimiser.step()
        times.append(time.perf_counter() - start)
    return statistics.mean(times[1:])


def main() -> None:
    step = None if sys.argv[1:] else paper_step_seconds()
    if step:
        print(f"one step of the paper's recipe: {step:.2f} s")
    for model, seed in [(name, 0) for name in sys.argv[1:]] or [("pendulum", s) for s in range(5)]:
        with tempfile.TemporaryDirectory() as folder:
            out = f"{folder}/run"
            options = ("--out", out, "--seed", str(seed), "--quiet")
            run, seconds, _ = pbc(folder, "train", model, *options)
            proof, proving, _ = pbc(folder, "certify", out)
        print(
            f"{model}, seed {seed}: {seconds:.1f} s"
            + (f" = {seconds / step:.1f} steps" if step else ""),
            *(f"{key} {run[f'{key}_cost']:.4f}" for key in ("terminal", "running", "total")),
            f"classic {run['classic']['total_cost']:.4f}",
            f"settled {run['settled']:.1%}",
            f"certified in {proving:.1f} s",
            *(f"{key} {proof[key]['verdict']}" for key in ("stable", "converges", "arrives")),
            f"coverage {proof['coverage']:.1%}",
            sep=", ",
            flush=True,
        )


if __name__ == "__main__":
    main()
