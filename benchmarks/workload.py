"""The networks of a built-in task, with weights like trained ones, ready for an engine."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

import pbc_symbolic as ps
from pbc_learn._controller.base_design import BaseDesign
from pbc_learn._controller.law import build_law
from pbc_learn._controller.settings import read_settings
from pbc_learn._engines.problem import Batch, Engine
from pbc_learn._training.scoring.objective import LossSettings, Objective
from pbc_learn._training.scoring.sampling import Sampler
from pbc_symbolic._family import derive_family


class Workload:
    """A problem, its weights, and batches of any size."""

    def __init__(self, name: str, preset: str = "default") -> None:
        model = ps.load(name)
        base = BaseDesign(derive_family(model.system, model.task), model.task)
        settings = read_settings({"preset": preset})
        law = build_law(base, settings.neural_form(len(base.z), len(base.ranged)))
        self.objective, self.sampler = Objective(base, law, {}), Sampler(base, seed=0)
        self.problem = self.objective.problem
        self.loss_settings = LossSettings(running_weight=0.01)
        noise = np.random.default_rng(0).normal(scale=0.02, size=law.layout.size)
        self.weights = law.layout.join(law.initial) + noise * law.layout.trained

    def batch(self, size: int) -> Batch:
        sample = self.sampler.draw(size, self.sampler.random("benchmark"))
        return self.objective.batch(sample, self.loss_settings)

    def gradient(self, engine: Engine, batch: Batch, steps: int) -> np.ndarray:
        return engine.evaluate(self.weights, batch, steps, gradient=True)[1]


def median_seconds(run: Callable[[], object], at_least: float, runs: int = 3) -> float:
    """Time a call after one warm-up: the median of some runs that fill so many seconds."""
    run()
    times: list[float] = []
    while len(times) < runs or sum(times) < at_least:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return float(np.median(times))
