"""Time one step of exported C controllers, from C, built with ``$CC -std=c99 -O2``.

    python benchmarks/export.py [RUN | MODEL ...]

By default it times the UR5 of examples/ur5_reach.py, the pendulum and a hand-written design. They
are trained only briefly, since the time of a call depends mainly on the size of the networks.
"""

from __future__ import annotations

import ctypes
import os
import re
import runpy
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import pbc_learn as pl
import pbc_symbolic as ps

EXAMPLE = Path(__file__).parents[1] / "examples" / "ur5_reach.py"
BRIEF = {"iterations": 20, "test_starts": 16, "certify_seconds": 0, "progress": False}

# Prints the CPU time of a call in each of many rounds. The controller is compiled apart from this,
# so that no call is optimised away.
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include "controller.h"

enum { CALLS = 2000, ROUNDS = 51 };
static REAL x[CALLS][CONTROLLER_STATES];

int main(void)
{
    REAL u[CONTROLLER_INPUTS];
    for (int k = 0; k < CALLS; k++)
        for (int i = 0; i < CONTROLLER_STATES; i++) x[k][i] = 0.1 + rand() / (double)RAND_MAX;
    for (int round = 0; round < ROUNDS; round++) {
        REAL memory[CONTROLLER_MEMORY + 1] = {0};
        clock_t start = clock();
        for (int k = 0; k < CALLS; k++)
#ifdef CONTROLLER_COORDINATES
            controller_step_from_velocity(memory, 1e-3, k * 1e-3, x[k],
                                          x[k] + CONTROLLER_COORDINATES, x[0], u);
#else
            controller_step(memory, 1e-3, k * 1e-3, x[k], x[0], u);
#endif
        printf("%g\\n", 1e6 * (clock() - start) / CLOCKS_PER_SEC / CALLS);
    }
    return 0;
}
"""


class CompiledStep:
    """The exported step, built in a folder. ``memory`` is the number of entries that it needs."""

    def __init__(self, subject: object, folder: Path) -> None:
        header, source = pl.export(subject, folder, force=True)
        sizes = dict(re.findall(r"#define CONTROLLER_(\w+) (\d+)\n", header.read_text()))
        self.memory, self._inputs = int(sizes["MEMORY"]), int(sizes["INPUTS"])
        build(folder, "-shared", "-fPIC", source.name, "-o", "controller.so")
        self._library = ctypes.CDLL(str(folder.resolve() / "controller.so"))

    def __call__(self, memory: np.ndarray, dt: float, t: float, *arrays: np.ndarray) -> np.ndarray:
        """Take x and the target, or q, dq and the target. Advance the memory, and return u."""
        name = "controller_step" + "_from_velocity" * (len(arrays) == 3)
        u, numbers = np.empty(self._inputs), map(ctypes.c_double, (dt, t))
        given = (np.asarray(array, float).tobytes() for array in arrays)
        getattr(self._library, name)(memory.ctypes, *numbers, *given, u.ctypes)
        return u


def build(folder: Path | str, *arguments: str) -> None:
    compiler = shlex.split(os.environ.get("CC", "cc"))
    subprocess.run([*compiler, "-std=c99", "-O2", *arguments, "-lm"], cwd=folder, check=True)


def microseconds(subject: object, precision: str) -> float:
    """Return the median time of a step: of the (q, q') entry point where there is one."""
    with tempfile.TemporaryDirectory() as folder:
        pl.export(subject, folder, precision=precision)
        Path(folder, "main.c").write_text(DRIVER)
        real = "-DREAL=float" if precision == "single" else "-DREAL=double"
        build(folder, real, "main.c", "controller.c", "-o", "main")
        rounds = subprocess.check_output(Path(folder, "main")).split()
    return float(np.median([float(value) for value in rounds]))


def defaults() -> dict[str, object]:
    example = runpy.run_path(str(EXAMPLE))
    robot, pendulum = ps.System.from_urdf(example["find_urdf"]()), ps.load("pendulum")
    arm = pl.train(robot, example["reaching_task"](robot), **BRIEF)
    return {
        "UR5, neural": arm.controller,
        "UR5, classic": arm.classic,
        "pendulum, neural": pl.train(pendulum.system, pendulum.task, **BRIEF),
        "ball and beam, hand-written": "ball-and-beam",
    }


def main(names: list[str]) -> None:
    subjects = {name: name for name in names} or defaults()
    print("| controller | double, µs | single, µs |\n|---|---|---|")
    for name, subject in subjects.items():
        times = (microseconds(subject, precision) for precision in ("double", "single"))
        print(f"| {name} | {' | '.join(f'{time:.2f}' for time in times)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
