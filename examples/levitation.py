"""From the bare model of a levitated ball to a trained controller, with no derivation by hand.

    python examples/levitation.py [--quick] [--out FOLDER]

Energy balancing can shape nothing here. `solve` finds an IDA-PBC design, and training then
learns its free function, its damping and its gains, without ever leaving the exact solutions.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import pbc_learn as pl
import pbc_symbolic as ps

# The coil's flux, the ball's height and its momentum. The input is the coil's voltage.
BALL = ps.System(
    states=["lam", "th", "p"],
    F=[["-R", 0, 0], [0, 0, 1], [0, -1, 0]],
    g=[1, 0, 0],
    H="(1 - th)*lam^2/(2*k) + p^2/(2*m) + m*g0*th",
    parameters={"k": 0.981, "m": 0.05, "g0": 9.81, "R": 2.0},
    domain={"lam": (0.1, 2.0), "th": (-0.5, 0.9), "p": (-0.5, 0.5)},
    name="levitated ball",
)

HOVER = ps.Task(
    horizon=2.0,
    target={"lam": "sqrt(2*k*m*g0)", "th": 0.3, "p": 0},
    initial={"lam": (0.8, 1.2), "th": (0.0, 0.6), "p": (-0.02, 0.02)},
    terminal_cost="100*((th - th_ref)^2 + (p/m)^2)",
    running_cost="10*(th - th_ref)^2 + (u1 - R*(1 - th_ref)*lam_ref/k)^2",
)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/levitation"), help="a run folder")
    parser.add_argument("--quick", action="store_true", help="train only briefly")
    parser.add_argument("--force", action="store_true", help="replace a run in the folder")
    arguments = parser.parse_args(argv)

    solution = ps.solve(BALL, task=HOVER)
    print(solution, end="\n\n")

    brief = {"iterations": 40, "test_starts": 128, "certify_seconds": 0} if arguments.quick else {}
    system, task = solution.model.system, solution.model.task
    try:
        result = pl.train(system, task, out=arguments.out, force=arguments.force, **brief)
    except ps.ModelError as error:
        parser.error(str(error))
    print(result)
    print(f"The report is {arguments.out / 'report.html'}")


if __name__ == "__main__":
    main()
