"""Time an iteration of the paper's preset against a step of the same recipe in plain torch.

With --gradients, time one gradient in each engine instead, and measure its error. The weights are
those at which the preset starts, with a little noise, or those of a --run of paper_recipe.py.
"""

from __future__ import annotations

import argparse
import math
import resource
import time
from functools import partial

import numpy as np
import torch
from training import paper_step_seconds
from workload import Workload, median_seconds

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._engines.continuous import ContinuousEngine
from pbc_learn._engines.native.engine import NativeEngine
from pbc_learn._training.scoring.objective import LossSettings

#: About the classic controller's avoidable cost, by which training scales the loss.
COST_SCALES = {"pendulum": 0.15, "pendulum-set-points": 100}
TOLERANCE, BATCH, ITERATIONS = 1e-5, 2048, 15
STEPS, REFERENCE_STEPS, SMALL_BATCH = 48, 5000, 32


def iteration_seconds(name: str) -> float:
    """Return the mean time of the first iterations. It includes a review after every second one."""
    model, seconds = ps.load(name), []
    for iterations in (0, 0, ITERATIONS):  # the first fills the caches
        start = time.perf_counter()
        quick = {"test_starts": 16, "certify_seconds": 0, "progress": False}
        pl.train(model.system, model.task, preset="paper", iterations=iterations, **quick)
        seconds.append(time.perf_counter() - start)
    return (seconds[2] - seconds[1]) / ITERATIONS


def paper_workload(name: str, run: str | None) -> Workload:
    work = Workload(name, preset="paper")
    layout, weight = work.problem.layout, float(work.objective.base.task.running_weight)
    work.loss_settings = LossSettings(weight, COST_SCALES[name], level=1.0)
    if run:
        work.weights = layout.join(pl.load(run)._closed_loop().weights)
    else:
        layout.split(work.weights)["stiffness.gains"][:] = math.log(1e-3)
    return work


def gradients(work: Workload) -> None:
    small, full = work.batch(SMALL_BATCH), work.batch(BATCH)
    exact = work.gradient(NativeEngine(work.problem, torch.float64), small, REFERENCE_STEPS)
    for make in (NativeEngine, ContinuousEngine):
        engine = make(work.problem, tolerance=TOLERANCE)
        error = np.linalg.norm(work.gradient(engine, small, STEPS) - exact) / np.linalg.norm(exact)
        seconds = median_seconds(partial(work.gradient, engine, full, STEPS), 2, runs=1)
        print(f"{engine.name}: {seconds:.2f} s, error {error:.1e}, {peak()}", flush=True)


def peak() -> str:
    return f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", choices=COST_SCALES, default="pendulum")
    parser.add_argument("--gradients", action="store_true")
    parser.add_argument("--run", help="a run folder")
    arguments = parser.parse_args()
    if arguments.gradients:
        gradients(paper_workload(arguments.model, arguments.run))
        return
    seconds, memory, step = iteration_seconds(arguments.model), peak(), paper_step_seconds()
    print(f"an iteration: {seconds:.2f} s = {seconds / step:.2f} steps of {step:.2f} s, {memory}")


if __name__ == "__main__":
    main()
