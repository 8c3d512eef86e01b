"""The benchmark's own plants and scores, against the built-in models and the published ones."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

import pbc_learn as pl
import pbc_symbolic as ps


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


def test_the_score_is_the_one_that_the_acrobots_leaderboard_lists(benchmark_module):
    parts = {"T": 1.39, "W": 8.32, "∫u²": 1.52, "S": 0.008, "∫v²": 117.96}  # of AR-EAPO
    score = benchmark_module("realaigym").PLANTS["acrobot"].score(parts)
    assert score == pytest.approx(0.633, abs=1e-3)


@pytest.mark.parametrize("name", ["pendulum", "pendubot", "acrobot"])
def test_a_built_in_model_falls_from_rest_as_the_benchmarks_plant_does(name, benchmark_module):
    plant, system = benchmark_module("realaigym").PLANTS[name], ps.load(f"realaigym-{name}").system
    random, n = np.random.default_rng(0), plant.joints
    q, u = random.uniform(-3, 3, (8, n)), random.normal(size=(8, 1))
    dynamics, x = ps.to_torch(system).dynamics, torch.tensor(np.c_[q, 0 * q])
    force = dynamics(x, torch.tensor(u))[:, n:]
    acceleration = dynamics(torch.cat([x[:, :n], force], 1), torch.tensor(u))[:, :n]
    expected = plant.acceleration(q, 0 * q, u * np.eye(n)[plant.driven])
    assert acceleration.numpy() == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_the_exported_acrobot_beats_the_best_listed_score(benchmark_module, tmp_path):
    gym, model = benchmark_module("realaigym"), ps.load("realaigym-acrobot")
    result = pl.train(model.system, model.task, test_starts=64, progress=False)
    step, plant = benchmark_module("export").CompiledStep(result, tmp_path), gym.PLANTS["acrobot"]
    policy = benchmark_module("swing_up").policy_of(step, plant, np.zeros((1, step.memory)))
    path = gym.simulate(plant, policy, np.zeros((1, 2)), np.zeros((1, 2)))
    assert result.certificate.converges
    assert plant.score(gym.score_parts(plant, *path)) > 0.69 > plant.best
