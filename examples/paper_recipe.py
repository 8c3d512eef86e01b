"""The pendulum by the paper's own recipe: its networks, dopri5 and the continuous adjoint.

    python examples/paper_recipe.py [--quick] [--out FOLDER] [--iterations N] [--device D]

The preset starts from Xavier weights with a zero last layer, not from the classic controller, and
takes batches of 2,048. On a CPU it is far slower than the default of pendulum.py. Run it again to
go on after an interruption.
"""

import argparse
from pathlib import Path

import pbc_learn as pl
import pbc_symbolic as ps

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, help="a run folder (default: runs/paper)")
parser.add_argument("--quick", action="store_true", help="take only two small steps")
parser.add_argument("--iterations", type=int, help="in place of the preset's number")
parser.add_argument("--device", default="cpu", help="cpu, cuda, mps or auto")
arguments = parser.parse_args()
folder = arguments.out or Path("runs", "paper-quick" if arguments.quick else "paper")
settings = {"iterations": arguments.iterations}
if arguments.quick:
    settings = {"iterations": 2, "batch_size": 8, "tolerance": 1e-2}
    settings |= {"test_starts": 8, "certify_seconds": 0}

model = ps.load("pendulum")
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
print("The paper prints a terminal cost of -5.00 and a running cost of 13.28.")

result.plot().savefig(folder / "paper_recipe.png", dpi=110)
print(f"See {folder / 'paper_recipe.png'} and {folder / 'report.html'}")
