"""The paper's experiments by its own recipe: its networks, dopri5 and the continuous adjoint.

    python examples/paper_recipe.py [pendulum | pendulum-set-points]
        [--quick] [--out FOLDER] [--iterations N] [--device D]

The preset starts from Xavier weights with a zero last layer, not from the classic controller, and
takes 1,000 batches of 2,048. That is minutes on a CPU, where the defaults of pendulum.py and
set_points.py take seconds. Run it again to go on after an interruption.
"""

import argparse
from pathlib import Path

import pbc_learn as pl
import pbc_symbolic as ps

PAPER = {
    "pendulum": "The paper prints a terminal cost of -5.00 and a running cost of 13.28.",
    "pendulum-set-points": "The paper prints no costs for this task.",
}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("model", nargs="?", choices=PAPER, default="pendulum", help="which experiment")
parser.add_argument("--out", type=Path, help="a run folder (default: runs/paper[-set-points])")
parser.add_argument("--quick", action="store_true", help="take only two small steps")
parser.add_argument("--iterations", type=int, help="in place of the preset's number")
parser.add_argument("--device", default="cpu", help="cpu, cuda, mps or auto")
arguments = parser.parse_args()
name = arguments.model.replace("pendulum", "paper") + "-quick" * arguments.quick
folder = arguments.out or Path("runs", name)
settings = {"iterations": arguments.iterations}
if arguments.quick:
    settings = {"iterations": 2, "batch_size": 8, "tolerance": 1e-2}
    settings |= {"test_starts": 8, "certify_seconds": 0}

model = ps.load(arguments.model)
result = pl.train(
    model.system,
    model.task,
    preset="paper",
    device=arguments.device,
    out=folder,
    resume=True,
    **settings,
)
print(result)
print(PAPER[arguments.model])

result.plot().savefig(folder / "paper_recipe.png", dpi=110)
print(f"See {folder / 'paper_recipe.png'} and {folder / 'report.html'}")
