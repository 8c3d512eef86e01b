"""The pendulum with a basis expansion, or with torch modules of your own, in place of the networks.

    python examples/basis_and_module.py [--quick] [--out FOLDER]

A basis is bounded, so it keeps every guarantee, and trains on the compiled engine. With a module
the law still matches, dissipates and is stationary at the target, and K is still positive
definite. But a module is opaque: it trains in torch, and for a potential neither a lower bound on
H_d nor a region of attraction can be proved.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import pbc_learn as pl
import pbc_symbolic as ps

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, default=Path("runs/basis-and-module"), help="a folder")
parser.add_argument("--quick", action="store_true", help="train only briefly")
arguments = parser.parse_args()
brief = {"iterations": 2, "test_starts": 8, "certify_seconds": 0} if arguments.quick else {}


def network(inputs, outputs):
    """Return a small network that starts at zero, so that training starts from the classic law."""
    last = nn.Linear(16, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), last)


torch.manual_seed(0)
forms = {
    "Fourier basis": {"potential": "fourier"},
    "radial basis": {"potential": "radial"},
    # The potential maps the scaled error in z = q to one number. The damping maps the time and
    # the scaled errors in (q, p) to the m(m + 1)/2 entries that K is built from.
    "own modules": {"potential": network(1, 1), "damping": network(3, 1), "iterations": 300},
}
if arguments.quick:
    del forms["radial basis"]

model = ps.load("pendulum")
figure, (shape, learning) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
at_rest = torch.stack([torch.linspace(-7, 7, 300), torch.zeros(300)], dim=1)
for name, form in forms.items():
    result = pl.train(model.system, model.task, **form | brief)
    print(f"\n{name}\n{result}")
    shape.plot(at_rest[:, 0], result.controller.energy(at_rest).detach(), label=name)
    learning.plot(range(1, len(result.history) + 1), result.history, linewidth=0.8)

classic = result.metrics["classic"]["total_cost"]
shape.plot(at_rest[:, 0], result.classic.energy(at_rest).detach(), "k--", label="classic")
learning.axhline(classic, color="k", linestyle="--")
shape.set(title="Closed-loop potential", xlabel="$q$")
learning.set(title="Total cost of the batches", xlabel="iteration", xscale="log")
learning.set_ylim(classic - 0.07, classic + 0.03)
shape.legend(frameon=False)
arguments.out.mkdir(parents=True, exist_ok=True)
figure.savefig(arguments.out / "basis_and_module.png", dpi=110)
print(f"See {arguments.out / 'basis_and_module.png'}")
