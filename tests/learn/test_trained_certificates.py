"""Certificates of trained controllers, checked through the torch module and the plant."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps

QUICK = {"iterations": 30, "test_starts": 32, "certify_seconds": 0, "progress": False}


@pytest.fixture(scope="module")
def set_points(tmp_path_factory):
    model, folder = ps.load("pendulum-set-points"), tmp_path_factory.mktemp("certified") / "run"
    pl.train(model.system, model.task, out=folder, **QUICK)
    return folder


def test_a_trained_controller_converges_on_its_whole_range_of_targets(set_points):
    certificate, controller = pl.certify(set_points), pl.load(set_points).double()
    assert certificate.converges and certificate.coverage == 1
    rng, plant = np.random.default_rng(0), ps.to_torch(controller.system)
    low, high = np.array(list(certificate.box.values())).T
    x = torch.tensor(rng.uniform(low, high, (4000, 2)))
    target = torch.tensor(rng.uniform(*np.array(list(certificate.target.values())).T, (4000, 2)))
    with torch.no_grad():
        for axis, end in ((0, low), (0, high), (1, low), (1, high)):
            face = x.clone()
            face[:, axis] = end[axis]
            assert controller.energy(face, target).min() >= certificate.level
        energy = controller.energy(x, target)
        highest = energy.where(energy < certificate.level, 0).argsort()[-32:]

        def rate(t, flat):
            state = torch.tensor(flat).reshape(-1, 2)
            return plant.dynamics(state, controller(t, state, target[highest])).numpy().ravel()

        final = solve_ivp(rate, (0, 25), x[highest].numpy().ravel(), rtol=1e-4).y[:, -1]
    assert np.abs(final.reshape(-1, 2) - target[highest].numpy()).max() < 0.02


@pytest.mark.parametrize(
    ("text", "ends"), [("q=pi/2", [np.pi / 2] * 2), ("-1,0", [-1, -1]), ("-1:2", [-1, 2])]
)
def test_the_command_takes_a_target_or_a_range(pbc, set_points, text, ends):
    status, output = pbc("certify", set_points, "--target", text)
    assert status == 0
    assert output["target"] == {"q": pytest.approx(ends), "p": [0, 0]}


def test_a_run_is_certified_without_torch(set_points):
    code = "import sys, pbc_learn; assert pbc_learn.certify(sys.argv[1]).converges; "
    code += "assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, set_points], check=True)


def test_a_folder_that_is_not_a_run_is_bad_input(pbc, tmp_path):
    status, output = pbc("certify", tmp_path)
    assert status == 2
    assert "not a run folder" in output["error"]
