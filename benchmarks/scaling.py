"""Time and peak memory of one native gradient at ten times the batch and ten times the horizon.

Each row is a process of its own, so the peak includes Python and torch.
"""

from __future__ import annotations

import resource
import subprocess
import sys
from dataclasses import replace


def measure(name: str, size: int, horizons: int) -> None:
    from workload import Workload, median_seconds

    from pbc_learn._engines.native.engine import NativeEngine

    work = Workload(name)
    problem = replace(work.problem, horizon=horizons * work.problem.horizon)
    built, batch = NativeEngine(problem), work.batch(size)
    seconds = median_seconds(lambda: work.gradient(built, batch, 50 * horizons), at_least=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(f"{name:<14}{size:>7}{50 * horizons:>7}{seconds:>10.3f}{peak:>9.0f}")


def main() -> None:
    print(f"{'model':<14}{'batch':>7}{'steps':>7}{'seconds':>10}{'MB':>9}", flush=True)
    sizes = [(2048, 1), (20480, 1), (2048, 10), (20480, 10)]
    rows = [(name, *size) for name in ("pendulum", "two-link-arm") for size in sizes]
    for row in rows:
        subprocess.run([sys.executable, __file__, *map(str, row)], check=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        main()
