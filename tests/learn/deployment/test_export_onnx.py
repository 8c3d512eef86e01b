import json
import sys

import numpy as np
import pytest
import torch

import pbc_learn as pl
from pbc_learn._export.frozen import freeze
from pbc_symbolic._program.backends.numpy_backend import evaluate
from pbc_symbolic._program.node import UNARY, apply, variables
from pbc_symbolic._program.program import Program

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")


def session(model):
    onnx.checker.check_model(model, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, ["CPUExecutionProvider"]
    )


def run(program, weights, x):
    from pbc_learn._export.onnx_graph import to_model

    model = to_model(freeze(program, weights), weights, x.dtype == np.float32)
    return session(model).run(["u"], {"x": x})[0]


@pytest.mark.parametrize(("real", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_every_operation_equals_numpy(every_operation, real, tolerance):
    program, weights, rows = every_operation
    found, expected = (
        run(program, weights, rows.astype(real)),
        evaluate(program, weights, x=rows)["u"],
    )
    with np.errstate(over="ignore"):
        expected = expected.astype(real)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * 1e-3)


@pytest.mark.parametrize("op", [op for op in UNARY if op not in ("sin", "cos", "tan")])
def test_functions_keep_their_relative_accuracy_at_any_size(op):
    (a,) = x = variables("x", 1)
    program = Program({"x": x}, {"u": [apply(op, a)]})
    sizes = np.r_[np.logspace(-200, 200, 81), np.logspace(-2, 2.8, 200), 1 - 1e-9, 1 + 1e-9]
    rows = np.r_[sizes, -sizes][:, None]
    expected = evaluate(program, x=rows)["u"]
    np.testing.assert_allclose(run(program, {}, rows), expected, rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("name", ["pendulum-limited", "pendulum-set-points", "two-link-arm"])
def test_onnx_equals_torch_at_any_batch_size(untrained, tmp_path, name, precision):
    controller = untrained(name)
    (path,) = pl.export(controller, tmp_path, to="onnx", precision=precision)
    model = session(onnx.load(path))
    real, tolerance = (np.float64, 1e-11) if precision == "double" else (np.float32, 1e-4)
    names = [entry.name for entry in model.get_inputs()]
    assert names == ["t", "x", "target"][: 2 + ("set-points" in name)]
    for count in (1, 33):
        random, n = np.random.default_rng(count), len(controller.system.states)
        given = random.uniform(0, 4, count), *random.uniform(-3, 3, (2, count, n))
        u, energy = model.run(
            ["u", "energy"], {k: a.astype(real) for k, a in zip(names, given, strict=False)}
        )
        t, x, target = map(torch.tensor, given)
        with torch.no_grad():
            np.testing.assert_allclose(u, controller(t, x, target), tolerance, tolerance)
            np.testing.assert_allclose(energy, controller.energy(x, target), tolerance, tolerance)
        assert energy.shape == (count,)


@pytest.mark.parametrize("real", [np.float64, np.float32])
@pytest.mark.parametrize("velocities", [False, True])
def test_the_model_of_a_law_with_memory_is_the_c_step(hanging_mass, stepper, real, velocities):
    from pbc_learn._export.onnx_file import onnx_files

    loop = hanging_mass(clock=True)
    _, _, step = stepper(loop, real)
    (contents,) = onnx_files(loop, "controller", real is np.float32, [], True, velocities).values()
    model = session(onnx.load_from_string(contents))
    random = np.random.default_rng(0)
    bad = random.choice([np.nan, np.inf, -np.inf], (80, 8))
    rows = np.where(random.random((80, 8)) < 0.05, bad, random.uniform(-0.2, 1, (80, 8)))
    memory, dt, t, x, target = np.split(rows.astype(real), [2, 3, 4, 6], axis=1)
    state = {"q": x[:, :1], "dq": x[:, 1:]} if velocities else {"x": x}
    given = {"memory": memory, "dt": dt[:, 0], "t": t[:, 0], **state, "target": target}
    found = np.hstack(model.run(["u", "next_memory"], given))
    expected = [np.concatenate(step(*sample)) for sample in zip(*given.values(), strict=True)]
    np.testing.assert_allclose(found, expected, atol=20 * np.finfo(real).eps)
    assert np.isfinite(found[:, 0]).all()
    facts = model.get_modelmeta().custom_metadata_map
    assert [len(json.loads(facts[key])) for key in ("states", "memory")] == [2, 2]


def test_a_mechanism_can_be_read_by_its_velocities(oscillator, pbc, tmp_path):
    (path,) = pl.export(oscillator(m=5, k=1, c=2), tmp_path, to="onnx", velocities=True)
    given = {"t": np.zeros(1), "q": np.ones((1, 1)), "dq": np.full((1, 1), 0.5)}
    np.testing.assert_allclose(session(onnx.load(path)).run(["u"], given), [[[-4]]])
    status, output = pbc("export", "magnetic-levitation", "--velocities", "--out", tmp_path)
    assert status == 2
    assert "only a mechanism" in output["error"]


def test_a_design_exports_with_its_names(pbc, tmp_path):
    status, output = pbc("export", "series-rlc", "--to", "onnx", "--out", tmp_path)
    assert status == 0
    model = session(onnx.load(output["files"][0]))
    assert json.loads(model.get_modelmeta().custom_metadata_map["states"]) == ["q", "phi"]
    (u,) = model.run(["u"], {"t": np.zeros(2), "x": np.array([[1.0, 5], [0, 0]])})
    np.testing.assert_allclose(u, [[2], [6]])  # u = q/C − (1/C + 1/Ca)(q − 1)


def test_a_missing_extra_is_named_with_its_install_command(pbc, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    status, output = pbc("export", "series-rlc", "--to", "onnx", "--out", tmp_path)
    assert status == 1
    assert 'pip install ".[onnx]"' in output["error"]
