"""Time the whole of `pbc train`, with a cold cache, against steps of the paper's recipe.

    python benchmarks/training.py [MODEL ...] [--seeds N ...]

Each run is then certified afresh. The paper's step is timed before and after each model, since the
machine's speed drifts.
"""

from __future__ import annotations

import argparse
import math
import statistics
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


def measured(model: str, seed: int) -> tuple[float, str]:
    """Return the seconds of a training, and its figures."""
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/run"
        run, seconds, _ = pbc(folder, "train", model, "--out", out, "--seed", str(seed), "--quiet")
        proof, proving, _ = pbc(folder, "certify", out)
    figures = [
        f"{run['route']} by {run['solver']}",
        *(f"{key} {run[f'{key}_cost']:.5g}" for key in ("terminal", "running", "total")),
        *(f"{key} {run[key]['total_cost']:.5g}" for key in ("classic", "lqr") if run[key]),
        f"settled {run['settled']:.1%}",
        f"certified in {proving:.1f} s",
        *(f"{key} {proof[key]['verdict']}" for key in ("converges", "arrives")),
    ]
    return seconds, ", ".join(figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["pendulum"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    before = paper_step_seconds()
    for model in arguments.models:
        runs = {seed: measured(model, seed) for seed in arguments.seeds}
        after = paper_step_seconds()
        print(f"{model}: a step of the paper's recipe took {before:.2f} s, and then {after:.2f} s")
        for seed, (seconds, figures) in runs.items():
            steps = 2 * seconds / (before + after)
            print(f"  seed {seed}: {seconds:.1f} s = {steps:.1f} steps, {figures}", flush=True)
        before = after


if __name__ == "__main__":
    main()
