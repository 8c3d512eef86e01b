"""Time and peak memory of one gradient at ten times the batch and ten times the horizon.

Each row is a process of its own, so the peak includes Python and torch.
"""

from __future__ import annotations

import resource
import subprocess
import sys
from dataclasses import replace


def measure(name: str, engine: str, size: int, horizons: int) -> None:
    import torch
    from workload import Workload, median_seconds

    from pbc_learn._engines.choice import Backend

    work = Workload(name)
    problem = replace(work.problem, horizon=horizons * work.problem.horizon)
    built, batch = Backend(engine, torch.device("cpu")).engine(problem), work.batch(size)
    seconds = median_seconds(lambda: work.gradient(built, batch, 50 * horizons), at_least=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(f"{name:<14}{engine:<8}{size:>7}{50 * horizons:>7}{seconds:>10.3f}{peak:>9.0f}")


def main() -> None:
    print(f"{'model':<14}{'engine':<8}{'batch':>7}{'steps':>7}{'seconds':>10}{'MB':>9}", flush=True)
    sizes = [(2048, 1), (20480, 1), (2048, 10), (20480, 10)]
    rows = [(name, "native", *size) for name in ("pendulum", "two-link-arm") for size in sizes]
    for row in [*rows, *(("pendulum", "torch", *size) for size in sizes[:3])]:
        subprocess.run([sys.executable, __file__, *map(str, row)], check=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(*sys.argv[1:3], *map(int, sys.argv[3:]))
    else:
        main()
