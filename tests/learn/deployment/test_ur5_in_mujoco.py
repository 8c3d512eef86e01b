import runpy
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pbc_learn as pl
import pbc_symbolic as ps

pytest.importorskip("mujoco")


def test_exported_c_moves_the_ur5_in_mujoco_as_simulated(untrained, compiler, tmp_path):
    example = SimpleNamespace(**runpy.run_path(Path(__file__).parents[3] / "examples/ur5_reach.py"))
    try:
        urdf = example.find_urdf()
    except metadata.PackageNotFoundError:
        pytest.skip("example-robot-data is not installed")
    robot = ps.System.from_urdf(urdf)
    # Larger random weights would dig other wells, which only training removes.
    controller = untrained(ps.Model(robot, task=example.reaching_task(robot)), noise=1e-5)
    pl.export(controller, tmp_path)

    start = example.POSE + example.SPREAD * [1, -1, 1, 1, -1, 1]
    samples = example.run_in_mujoco(urdf, example.compile_law(tmp_path), start, seconds=8)
    q, dq, u = np.moveaxis(samples, 1, 0)
    assert np.abs([q[-1] - example.POSE, dq[-1]]).max() < example.ARRIVED

    ours = pl.simulate(controller, start, rate=example.RATE, duration=0.2, points=2)
    np.testing.assert_allclose(ours.x[:, :6], q[:201], atol=1e-7)
    np.testing.assert_allclose(ours.u[:-1], u[:200], atol=1e-5)
