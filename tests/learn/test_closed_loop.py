"""One closed loop serves every part, also where the controller has states of its own."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.linalg import expm

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._certify.proof import prove
from pbc_learn._certify.region.setting import ProofSetting
from pbc_learn._closed_loop.closed_loop import ClosedLoop
from pbc_learn._closed_loop.layout import Layout
from pbc_learn._engines.native.engine import NativeEngine
from pbc_learn._engines.problem import Batch, Problem
from pbc_learn._engines.torch_engine import TorchEngine
from pbc_learn._simulation.rollouts import rollouts
from pbc_symbolic import _interface
from pbc_symbolic._interface import ONE, ZERO, Program, bind_task, unpack, variables, weight

GAIN, HORIZON = 2.0, 3


def matrix(gain):
    return np.array([[-gain, -1], [1, 0]])


@pytest.fixture(scope="module")
def loop():
    """x' = u under the PI law u = -k x - w, w' = x."""
    system = ps.System(["x"], [[0]], [1], "x^2/2")
    task = bind_task(system, ps.Task(HORIZON, [0], [(-1, 1)], "x^2", "x^2"))
    inputs = {name: variables(name, 1) for name in ("t", "x", "target", "memory")}
    (x,), (w,), (k,) = inputs["x"], inputs["memory"], unpack(weight("k", 1))
    outputs = {
        "u": [-k * x - w],
        "memory_rate": [x],
        "energy": [(x**2 + w**2) / 2],
        "F_d": [ZERO, -ONE, ONE, ZERO],
        "damping": [k],
    }
    return ClosedLoop(system, Program(inputs, outputs), task.target, task, {"k": np.array([GAIN])})


def test_the_simulator_follows_the_controllers_states(loop):
    trajectory = pl.simulate(loop, [1.0], points=7)
    exact = np.array([expm(matrix(GAIN) * t)[:, 0] for t in trajectory.t])
    assert trajectory.x == pytest.approx(exact, abs=1e-7)
    assert rollouts(loop, [[1.0]], trajectory.t).states[:, 0] == pytest.approx(exact, abs=1e-6)


def test_a_sampled_controller_holds_the_rate_of_its_states_too(loop):
    trajectory = pl.simulate(loop, [1.0], rate=100, points=2)
    step = np.eye(2) + matrix(GAIN) / 100
    assert trajectory.x[-1] == pytest.approx(np.linalg.matrix_power(step, 300)[:, 0], abs=1e-8)
    assert trajectory.u.shape[1] == 1


@pytest.mark.parametrize("engine", [TorchEngine, NativeEngine])
def test_the_engines_differentiate_through_the_controllers_states(loop, engine):
    def cost(gain):
        return quad(lambda t: expm(matrix(gain) * t)[0, 0] ** 2, 0, HORIZON)[0]

    x = loop.state[0]
    problem = Problem.of(loop, x**2, lambda integral: [integral] * 3, Layout({"k": (1,)}))
    gain = torch.tensor([GAIN], dtype=torch.float64, requires_grad=True)
    batch = Batch(loop.with_memory(np.ones((1, 1))), np.zeros((1, 1)))
    loss = engine(problem, torch.float64)(gain, batch, 200).loss
    assert loss.item() == pytest.approx(cost(GAIN), rel=1e-6)
    slope = (cost(GAIN + 1e-4) - cost(GAIN - 1e-4)) / 2e-4
    assert torch.autograd.grad(loss, gain)[0].item() == pytest.approx(slope, rel=1e-5)


def test_a_proof_ranges_over_the_controllers_states(loop):
    certificate = prove(ProofSetting(loop, loop.target), 30)
    assert certificate.converges and certificate.coverage == 1
    assert list(certificate.box) == ["x", "memory[0]"]


@pytest.mark.parametrize("module", [ps, pl, _interface])
def test_every_lazy_name_loads(module):
    assert all(hasattr(module, name) for name in module.__all__)
    assert module.__all__ and not hasattr(module, "no_such_name")
