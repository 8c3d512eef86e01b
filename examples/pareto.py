"""The paper's Pareto front: terminal against running cost, the learned controller beside PD+.

    python examples/pareto.py [--quick] [--out FOLDER] [--seeds N] [--scheduler ADDRESS]

It trains both controllers at each weight and seed, on every core. Run it again to go on after an
interruption, or to add seeds.
"""

import argparse
from pathlib import Path
from statistics import mean

import pbc_learn as pl

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--out", type=Path, help="the sweep's folder (default: sweeps/pareto)")
parser.add_argument("--quick", action="store_true", help="one weight and seed, trained briefly")
parser.add_argument("--seeds", type=int, default=2, help="how many (default: %(default)s)")
parser.add_argument("--scheduler", help="a Dask scheduler, in place of local processes")
arguments = parser.parse_args()
brief = {"iterations": 20, "test_starts": 32} if arguments.quick else {}

weights = [0.1] if arguments.quick else [0.001, 0.01, 0.03, 0.1, 0.3, 1]
sweep = pl.sweep(
    "pendulum",
    out=arguments.out or Path("sweeps", "pareto-quick" if arguments.quick else "pareto"),
    weights=weights,
    seeds=range(1 if arguments.quick else arguments.seeds),
    scheduler=arguments.scheduler,
    certify_seconds=0,
    **brief,
)
print(sweep, end="\n\n")

for weight in weights:
    rows = [row for row in sweep.rows if row["weight"] == weight and row["status"] == "done"]
    neural, classic = (
        mean(row["total_cost"] for row in rows if row["controller"] == name)
        for name in ("neural", "classic")
    )
    print(f"weight {weight:<6g} mean total cost: neural {neural:.4f}, classic {classic:.4f}")
print(f"See {sweep.folder / 'pareto.png'} and {sweep.folder / 'sweep.csv'}")
