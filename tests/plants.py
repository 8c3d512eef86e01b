"""Small models with tasks, and their laws and objectives, for the tests of pbc_learn."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.linalg import solve_continuous_are

import pbc_symbolic as ps
from pbc_learn._closed_loop.closed_loop import ClosedLoop
from pbc_learn._closed_loop.origin import Origin
from pbc_learn._controller.base_design import BaseDesign
from pbc_learn._controller.controller import Controller
from pbc_learn._controller.law import Form, build_law
from pbc_learn._controller.regional.law import RETURN, Regulator, build_regional_law
from pbc_learn._controller.regional.operating_point import OperatingPoint
from pbc_learn._controller.settings import read_settings
from pbc_learn._training.scoring.objective import PROBES, LossSettings, Objective
from pbc_learn._training.scoring.sampling import Sampler
from pbc_symbolic._family import derive_family
from pbc_symbolic._interface import conserved_quantities
from pbc_symbolic._model.task import bind_task

DATA = Path(__file__).parent / "data"
QUICK = {"test_starts": 128, "certify_seconds": 0, "progress": False}


@cache
def model(name):
    """A task of data/tasks, or a case of data/cases with a task around its equilibrium."""
    if (DATA / "tasks" / f"{name}.toml").exists():
        return ps.load(DATA / "tasks" / f"{name}.toml")
    case = ps.load(DATA / "cases" / f"{name}.toml")
    system, design = case.system, case.design
    target = dict(
        zip(system.states, design.equilibrium if design else [0] * len(system.states), strict=True)
    )
    reach = {x: (high - low) / 10 for x, (low, high) in system.domain.items()}
    task = ps.Task(
        horizon=1,
        target=target,
        initial={x: (target[x] - reach[x], target[x] + reach[x]) for x in target},
        terminal_cost=sum(((x - target[x]) / reach[x]) ** 2 for x in target),
        running_cost=sum(u**2 for u in system.inputs),
        running_weight=0.01,
        design=design,
    )
    return ps.Model(system, design, bind_task(system, task))


def base(name, **changes):
    system, task = model(name).system, model(name).task
    task = bind_task(system, replace(task, **changes))
    return BaseDesign(derive_family(system, task), task)


def law(base, **settings):
    return build_law(base, read_settings(settings).neural_form(len(base.z), len(base.ranged)))


def shaken(law, scale, seed=0):
    """Flat weights, with noise on all that are trained."""
    noise = np.random.default_rng(seed).normal(scale=scale, size=law.layout.size)
    return law.layout.join(law.initial) + noise * law.layout.trained


def controller(base, law, weights):
    named = law.layout.split(weights)
    return Controller(base.system, base.task, law.program, named, law.frozen, law.form.modules)


def rollout(name, count=5, changes=None, **settings):
    """A problem, weights and a batch in which every term of the loss takes part."""
    prepared = base(name, **(changes or {}))
    built = law(prepared, **{"potential": [5], "damping": [4, 3], **settings})
    objective, sampler = Objective(prepared, built, {}), Sampler(prepared, seed=0)
    random = sampler.random("test")
    sample = sampler.draw(count, random)
    probes = sampler.probes(sample.targets, np.ones(len(prepared.x)), PROBES, random)
    loss_settings = LossSettings(
        0.3, cost_scale=50, penalty=0.5, level=1e3, margin=100 * np.eye(len(prepared.z))
    )
    return objective.problem, shaken(built, 0.1), objective.batch(sample, loss_settings, probes)


def closed(system, task, gain=None, damping=None, returning=None):
    """Close a loop with H_d = |e|²/2 and a gain, or else with an LQR in the sizes of the states."""
    point = OperatingPoint(system, task := bind_task(system, task))
    if gain is None:
        (A, B), (states, inputs) = point.balanced(), point.sizes
        P = solve_continuous_are(A, B, np.eye(len(states)), np.eye(len(inputs)))
        regulator = Regulator(B.T @ P * inputs[:, None] / states, np.linalg.cholesky(P).T / states)
    else:
        regulator = Regulator(np.array(gain, dtype=float), np.eye(len(system.states)))
    conserved = [] if returning is None else conserved_quantities(system, task)
    law = build_regional_law(point, Form(damping=damping), 0, [*map(point.plant.scope, conserved)])
    weights = law.initial | regulator.weights | ({RETURN: returning} if conserved else {})
    loop = ClosedLoop(system, law.program, task.target, task, weights)
    return replace(loop, origin=Origin(loop.fingerprint.model))
