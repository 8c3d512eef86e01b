"""Train the boost converter with the defaults, and run the exported C at every load and supply.

    python benchmarks/real_machine_boost.py [TASK.toml] [--run FOLDER]

The converter is written out here, and only its numbers are read from the task file. Under a held
duty it is linear, so each sample is a matrix exponential. The exit status is 1 if the voltage does
not come within 0.1% of its target, or the duty leaves [0, 1].
"""

from __future__ import annotations

import argparse
import itertools
import sys
import tempfile
import tomllib
from collections import deque
from pathlib import Path

import numpy as np
from commands import trained
from export import CompiledStep, microseconds
from scipy.linalg import expm

TASK = Path(__file__).parents[1] / "tests" / "data" / "tasks" / "boost-unknown-load.toml"
HORIZONS = 4  # the length of a trial
TOLERANCE = 1e-3  # of the target


def follow(step: CompiledStep, task: dict, starts: np.ndarray, E, L, C, R, r) -> np.ndarray:
    """Return the current, the voltage and the duty, of shape (3, samples, starts).

    L i' = E − r i − (1 − duty) v and C v' = (1 − duty) i − v/R. The first duty is 0.
    """
    dt, count = 1 / task["rate"], len(starts)
    closed = np.array([[-r / L, 0, E / L], [0, -1 / (R * C), 0], [0, 0, 0]])
    opened = np.array([[0, -1 / L, 0], [1 / C, 0, 0], [0, 0, 0]])
    state, memories = np.c_[starts, np.ones(count)], np.zeros((count, step.memory))
    waiting, samples = deque([np.zeros(count)] * round(task["delay"] / dt)), []
    for k in range(round(HORIZONS * task["horizon"] / dt) + 1):
        rows = zip(memories, state[:, :2] * [L, C], strict=True)
        waiting.append(np.array([step(memory, dt, k * dt, x, x)[0] for memory, x in rows]))
        duty = waiting.popleft()
        samples.append([*state.T[:2], waiting[-1] if waiting else duty])
        state = np.einsum(
            "kij,kj->ki", expm(dt * (closed + np.multiply.outer(1 - duty, opened))), state
        )
    return np.array(samples).swapaxes(0, 1)


def main(folder: Path) -> bool:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", nargs="?", type=Path, default=TASK)
    parser.add_argument("--run", type=Path, help="a run of the task; trained if it is not there")
    arguments = parser.parse_args()
    run = trained(arguments.task, arguments.run, folder)
    print(f"A step takes {microseconds(run, 'double'):.2f} µs.")

    model = tomllib.loads(arguments.task.read_text("utf-8"))
    step, task, nominal = CompiledStep(run, folder), model["task"], model["parameters"]
    starts = np.array(list(itertools.product(*(np.linspace(*task["initial"][k], 3) for k in "iv"))))
    corners = itertools.product(*task["uncertain"].values())
    cases = [{}, *(dict(zip(task["uncertain"], corner, strict=True)) for corner in corners)]
    horizon, passed = round(task["horizon"] * task["rate"]), True
    columns = ("R", "E", "within 0.1% from", "error from the horizon on", "at the end", "duty")
    columns += ("peak current", "peak voltage")
    print(f"\n| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    for case in cases:
        values = nominal | case
        current, voltage, duty = follow(step, task, starts, **values)
        error = np.abs(voltage / task["target"]["v"] - 1).max(axis=1)
        outside = np.flatnonzero(~(error <= TOLERANCE)).max(initial=-1) + 1
        passed &= outside <= horizon * (HORIZONS - 1) and 0 <= duty.min() <= duty.max() <= 1
        cells = (
            *(f"{values[name]:g}" for name in "RE"),
            f"{1e3 * outside / task['rate']:.1f} ms" if outside < len(error) else "never",
            *(f"{100 * worst:.1g}%" for worst in (error[horizon:].max(), error[-1])),
            f"{duty.min():.3f} to {duty.max():.3f}",
            f"{current.max():.1f} A",
            f"{voltage.max():.1f} V",
        )
        print(f"| {' | '.join(cells)} |", flush=True)
    return bool(passed)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if main(Path(scratch)) else 1)
