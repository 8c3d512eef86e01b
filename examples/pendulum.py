"""The paper's first experiment: bring a pendulum with an elastic joint to rest with little effort.

    python examples/pendulum.py [--quick] [--out FOLDER]

It writes a run folder with its report, and pendulum.png, which sets the learned controller beside
PD with potential compensation at its best gains.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
import torch
from scipy.integrate import cumulative_trapezoid

import pbc_learn as pl
import pbc_symbolic as ps

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, default=Path("runs/pendulum-example"), help="a run folder")
parser.add_argument("--quick", action="store_true", help="train only briefly")
arguments = parser.parse_args()
brief = {"iterations": 20, "test_starts": 32, "certify_seconds": 0} if arguments.quick else {}

q, p, u, m, r, k, beta, g0 = sp.symbols("q p u m r k beta g0")
system = ps.System(
    states=[q, p],
    inputs=[u],
    H=p**2 / (2 * m * r**2) + m * g0 * r * (1 - sp.cos(q)) + k * q**2 / 2,
    F=[[0, 1], [-1, -beta]],
    g=[0, 1],
    parameters={m: 1, r: 1, k: 0.5, beta: 0.01, g0: 9.81},
    name="pendulum with an elastic joint",
)
variance = 1e-3  # the terminal cost is minus the log of a narrow Gaussian around the target
task = ps.Task(
    horizon=3,
    target={q: 0, p: 0},
    initial={q: (-2 * sp.pi, 2 * sp.pi), p: (-2 * sp.pi, 2 * sp.pi)},
    terminal_cost=sp.log(2 * sp.pi * variance) + (q**2 + p**2) / (2 * variance),
    running_cost=abs(u),
    running_weight=0.01,
)
result = pl.train(system, task, out=arguments.out, force=True, **brief)
print(result)

plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
figure, (portrait, shape, effort) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
sobol = torch.quasirandom.SobolEngine(2, scramble=True, seed=1)
starts = 2 * np.pi * (2 * sobol.draw(1 if arguments.quick else 16).numpy() - 1)
at_rest = torch.stack([torch.linspace(-7, 7, 300), torch.zeros(300)], dim=1)

for controller, name, colour in (
    (result.classic, "tuned PD+", "#9aa1ac"),
    (result.controller, "learned", "#1f63c6"),
):
    paths = [pl.simulate(controller, start, points=301) for start in starts]
    for path in paths:
        portrait.plot(*path.x.T, color=colour, linewidth=1)
    shape.plot(at_rest[:, 0], controller.energy(at_rest).detach(), color=colour, lw=2, label=name)
    spent = [cumulative_trapezoid(np.abs(path.u[:, 0]), path.t, initial=0) for path in paths]
    effort.plot(paths[0].t, np.mean(spent, axis=0), color=colour, lw=2, label=name)

portrait.plot(*starts.T, "k.", markersize=4)
shape.plot(at_rest[:, 0], ps.to_torch(system).energy(at_rest), "--", c="#d98a12", label="natural")
portrait.set(title="Trajectories", xlabel="$q$", ylabel="$p$")
shape.set(title="Closed-loop potential", xlabel="$q$")
effort.set(title=r"Mean effort so far, $\int |u| \, dt$", xlabel="$t$")
shape.legend(frameon=False, loc="upper center", reverse=True)
figure.savefig(arguments.out / "pendulum.png", dpi=125)
print(f"See {arguments.out / 'pendulum.png'} and {arguments.out / 'report.html'}")
