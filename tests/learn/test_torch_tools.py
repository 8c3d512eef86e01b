"""Controllers under torch.compile, torch.export and torch.set_default_device."""

import plants
import pytest
import torch

import pbc_learn as pl
import pbc_symbolic as ps


@pytest.mark.slow
def test_a_fresh_controller_compiles_and_exports(data):
    run = data / "runs" / "format-2" / "regional"
    reference = pl.load(run)
    random, n = torch.Generator().manual_seed(0), len(reference.system.states)
    t, x, other = torch.tensor(0.3), *(torch.rand(k, n, generator=random) for k in (4, 7))

    def value_and_slope(controller, x):
        u = controller(t, x := x.clone().requires_grad_())
        return u, torch.autograd.grad(u.sum(), x)

    compiled = torch.compile(pl.load(run), fullgraph=True, backend="eager")
    torch.testing.assert_close(value_and_slope(compiled, x), value_and_slope(reference, x))

    controller, batch = pl.load(run), torch.export.Dim("batch", min=2)
    exported = torch.export.export(controller, (t, x), dynamic_shapes=(None, {0: batch})).module()
    for each in (exported, controller):  # tracing leaves nothing behind in the original
        torch.testing.assert_close(value_and_slope(each, other), value_and_slope(reference, other))


@pytest.mark.slow
def test_the_default_device_changes_no_training(tmp_path):
    system = ps.System(["x"], [[0]], [1], "x^2/2")
    task = ps.Task(1, [0], [(-1, 1)], "x^2", lambda t, x, u, target: u**2 @ torch.ones(1).to(u))
    options = {"iterations": 2, "steps": 4, **plants.QUICK}
    expected, x = pl.train(system, task, **options), torch.ones(3, 1)
    torch.set_default_device("meta")  # it stands in for a GPU
    try:
        result = pl.train(system, task, out=tmp_path / "run", **options)
        u = pl.load(tmp_path / "run")(0.0, x)
        assert torch.empty(0).is_meta
    finally:
        torch.set_default_device(None)
    assert result.total_cost == expected.total_cost
    torch.testing.assert_close(u, expected.controller(0.0, x))
