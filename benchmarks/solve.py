"""Time `solve`: on published designs with H_d or F_d taken out, and on bare plants.

python benchmarks/solve.py [MODEL ...]
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pbc_symbolic as ps

DATA = Path(__file__).parent.parent / "tests" / "data"
PUBLISHED = (
    "inertia-wheel-pendulum",
    "magnetic-levitation",
    "parallel-rlc",
    "mems-microactuator",
    "ball-and-beam",
    "boost-converter",
    "pmsm-isotropic-unloaded",
    "planar-vtol",
)


def problems(names: list[str]) -> Iterator[tuple[str, ps.Model]]:
    for name in () if names else PUBLISHED:
        model = ps.load(DATA / "cases" / f"{name}.toml")
        yield f"{name}, given F_d", replace(model, design=replace(model.design, H_d=None))
        yield name, replace(model, design=ps.Design(equilibrium=model.design.equilibrium))
    for path in names or sorted((DATA / "plants").glob("*.toml")):
        yield Path(path).stem, ps.load(path)


def main(names: list[str]) -> int:
    print("| model | found with | seconds | CPU seconds |\n|---|---|---|---|")
    failures = 0
    for name, model in problems(names):
        wall, cpu = time.perf_counter(), time.process_time()
        solution = ps.solve(model)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        method = solution.method if solution else "nothing"
        print(f"| {name} | {method} | {wall:.1f} | {cpu:.1f} |", flush=True)
        failures += not solution
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
