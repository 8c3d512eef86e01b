"""Time certificates: of the built-in designs, and of controllers trained with the defaults.

    python benchmarks/certify.py [MODEL | RUN ...]

A model with a task is trained first; only the certification is timed.
"""

from __future__ import annotations

import sys
import time
from pathlib import Path

import pbc_learn as pl
import pbc_symbolic as ps

BUDGET = 60.0
MODELS = (
    "series-rlc",
    "magnetic-levitation",
    "boost-converter",
    "ball-and-beam",
    "pendulum",
    "pendulum-limited",
    "pendulum-set-points",
    "two-link-arm",
    "inertia-wheel",
)


def main(names: list[str]) -> None:
    print(
        "| model | stable | converges | arrives | coverage | seconds |\n|---|---|---|---|---|---|"
    )
    for name in names:
        if Path(name).is_dir():
            subject = pl.load(name)
        else:
            model = ps.load(name)
            subject = model if model.task is None else pl.train(model.system, model.task).controller
        start = time.perf_counter()
        certificate = pl.certify(subject, budget=BUDGET)
        seconds = time.perf_counter() - start
        coverage = "" if certificate.coverage is None else f"{certificate.coverage:.1%}"
        verdicts = f"{certificate.stable.verdict} | {certificate.converges.verdict}"
        verdicts += f" | {certificate.arrives.verdict}"
        print(f"| {name} | {verdicts} | {coverage} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(MODELS))
