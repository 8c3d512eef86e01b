"""The paper's second experiment: one controller for every set point of a pendulum.

    python examples/set_points.py [--quick] [--out FOLDER]

A range in the task's target makes the set point an argument of the controller. H_d is stationary
at each one by construction, so the pendulum comes to rest exactly there.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch

import pbc_learn as pl
import pbc_symbolic as ps

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, default=Path("runs/set-points"), help="a run folder")
parser.add_argument("--quick", action="store_true", help="train only briefly")
arguments = parser.parse_args()
brief = {"iterations": 20, "test_starts": 32, "certify_seconds": 0} if arguments.quick else {}

model = ps.load("pendulum-set-points")
result = pl.train(model.system, model.task, out=arguments.out, force=True, **brief)
controller = result.controller
print(result)

line = torch.linspace(-2 * np.pi, 2 * np.pi, 101, dtype=torch.float64)
targets = torch.stack([line, 0 * line], dim=1)
x = targets.clone().requires_grad_()
(slopes,) = torch.autograd.grad(controller.energy(x, targets).sum(), x)
print(f"The largest slope of H_d at {len(line)} set points is {slopes.abs().max():.1e}")

figure, (top, bottom) = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
starts = np.random.default_rng(0).uniform(-2 * np.pi, 2 * np.pi, (1 if arguments.quick else 10, 2))
for goal, colour in ((-1, "#1f63c6"), (1, "#d98a12")):
    for start in starts:
        path = pl.simulate(controller, start, target={"q": goal}, duration=3, points=301)
        top[0].plot(*path.x.T, color=colour, linewidth=1)
    top[0].plot(goal, 0, "*", color=colour, markeredgecolor="k", markersize=13)
top[0].plot(*starts.T, "k.")
top[0].set(title="The same starts, to $q^* = -1$ and $1$", xlabel="$q$", ylabel="$p$")


def paint(axes, values, title, ylabel):
    """Draw values over the square, with q across."""
    picture = axes.contourf(line, line, values.detach().reshape(len(line), -1), levels=20)
    figure.colorbar(picture)
    axes.set(title=title, xlabel="$q$", ylabel=ylabel)


other, q = torch.cartesian_prod(line, line).T
at_rest, goals = torch.stack([q, 0 * q], dim=1), torch.stack([other, 0 * q], dim=1)
paint(top[1], controller.energy(at_rest, goals), "Closed-loop potential", "$q^*$")
paint(top[2], controller(0.0, at_rest, goals), "Shaping input", "$q^*$")
top[1].plot(line, line, "w--", linewidth=1)
for axes, goal in zip(bottom, (-3.0, 0.0, 3.0), strict=True):
    K = controller.damping(0.5, torch.stack([q, other], dim=1), torch.tensor([goal, 0.0]))
    paint(axes, K, f"Damping at $t = 0.5$, for $q^* = {goal:g}$", "$p$")
figure.savefig(arguments.out / "set_points.png", dpi=110)
print(f"See {arguments.out / 'set_points.png'} and {arguments.out / 'report.html'}")
