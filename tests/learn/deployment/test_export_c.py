import shutil
import subprocess

import numpy as np
import pytest
import sympy as sp
import torch

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._export.c_code import definitions, dialect_of
from pbc_learn._export.frozen import freeze
from pbc_symbolic._program.backends.numpy_backend import evaluate

NEURAL = [
    ("pendulum", {}),
    ("pendulum", {"potential": "fourier", "damping": "radial"}),
    ("pendulum-limited", {}),
    ("pendulum-set-points", {"preset": "paper"}),
    ("two-link-arm", {}),
    ("inertia-wheel", {}),
]


def samples(controller, count=20):
    random, n = np.random.default_rng(1), len(controller.system.states)
    t = random.uniform(-0.1, 1.3, count) * float(controller.task.horizon)
    t, x, target = map(torch.tensor, (t, *random.uniform(-3, 3, (2, count, n))))
    with torch.no_grad():
        values = (t, x, target, controller(t, x, target), controller.energy(x, target))
    return [value.numpy() for value in values]


@pytest.mark.parametrize("using", ["gcc", "clang"])
@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_every_operation_equals_numpy(every_operation, build, tmp_path, using, real):
    if not shutil.which(using):
        pytest.skip(f"there is no {using}")
    program, weights, rows = every_operation
    code = definitions({"f": freeze(program, weights)}, weights, dialect_of(real is np.float32))
    (tmp_path / "f.c").write_text("#include <math.h>\n" + code)
    call = build(tmp_path / "f.c", real, using)
    found = [call("f", row, outputs=len(program.outputs["u"])) for row in rows]
    expected = evaluate(program, weights, x=rows)["u"].astype(real)
    np.testing.assert_allclose(found, expected, rtol=200 * np.finfo(real).eps, atol=1e-37)


@pytest.mark.parametrize(("name", "settings"), NEURAL)
def test_c_equals_torch(untrained, build, tmp_path, name, settings):
    controller = untrained(name, **settings)
    _, source = pl.export(controller, tmp_path)
    call = build(source)
    for t, x, target, u, energy in zip(*samples(controller), strict=True):
        target = target if "set-points" in name else None
        found = call("controller", t, x, target, outputs=len(u))
        np.testing.assert_allclose(found, u, rtol=1e-11, atol=1e-11)
        assert call("controller_energy", x, target) == pytest.approx(energy, rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("name", ["pendulum-set-points", "two-link-arm", "inertia-wheel"])
def test_velocities_may_stand_for_momenta(untrained, build, tmp_path, name):
    controller = untrained(name)
    call = build(pl.export(controller, tmp_path)[1])
    t, x, target, u, _ = samples(controller)
    n, plant = x.shape[1] // 2, ps.to_torch(controller.system)
    velocity = plant.dynamics(torch.tensor(x), torch.tensor(u))[:, :n].numpy()
    for row in zip(t, x[:, :n], velocity, target, u, strict=True):
        found = call("controller_from_velocity", *row[:-1], outputs=u.shape[1])
        np.testing.assert_allclose(found, row[-1], rtol=1e-10, atol=1e-10)


def test_single_precision_has_no_double_in_it(untrained, build, tmp_path):
    controller = untrained("two-link-arm")
    _, source = pl.export(controller, tmp_path, precision="single")
    call = build(source, np.float32)
    t, x, _, u, _ = samples(controller)
    found = [call("controller", *row, None, outputs=2) for row in zip(t, x, strict=True)]
    np.testing.assert_allclose(found, u, atol=1e-5 * np.abs(u).max())
    assert "double" not in source.read_text()


def test_units_that_do_not_fit_single_precision_are_refused(oscillator, tmp_path):
    with pytest.raises(ps.DesignError, match="does not fit single precision"):
        pl.export(oscillator(m=1e-50), tmp_path, precision="single")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["ball-and-beam", "boost-converter", "magnetic-levitation"])
def test_a_design_equals_its_symbolic_law(pbc, build, tmp_path, name):
    status, output = pbc("export", name, "--to", "c", "--out", tmp_path)
    assert status == 0
    assert output["design"]["matches"]["verdict"] == "proved"
    model, call = ps.load(name), build(tmp_path / "controller.c")
    system = model.system
    law = sp.lambdify(system.states, ps.verify(system, model.design).law.xreplace(system.values))
    low, high = np.array([system.domain[x] for x in system.states], dtype=float).T
    for x in np.random.default_rng(0).uniform(low, high, (20, len(low))):
        found = call("controller", 0, x, None, outputs=1)
        np.testing.assert_allclose(found, law(*x)[:, 0], rtol=1e-9, atol=1e-9)


def test_a_refuted_design_is_not_exported(pbc, tmp_path):
    status, output = pbc("export", "ball-and-beam-wrong", "--out", tmp_path / "c")
    assert status == 1
    assert "false that the design matches" in output["error"]
    assert not (tmp_path / "c").exists()


def test_an_undecided_design_is_exported_with_a_warning(pbc, tmp_path, monkeypatch):
    verify = ps.verify
    monkeypatch.setattr(ps, "verify", lambda *given, timeout: verify(*given, timeout=1e-9))
    status, output = pbc("export", "ball-and-beam", "--out", tmp_path)
    assert status == 3
    assert "not proved" in output["warnings"][0]
    assert "WARNING: it is not proved" in (tmp_path / "controller.h").read_text()


def test_a_torch_module_is_refused_with_the_way_out(untrained, tmp_path):
    controller = untrained("pendulum", potential=torch.nn.Linear(1, 1))
    with pytest.raises(ps.DesignError, match="layer widths"):
        pl.export(controller, tmp_path)


def test_two_controllers_link_into_one_cpp_program(oscillator, compiler, tmp_path):
    if not shutil.which("c++"):
        pytest.skip("there is no C++ compiler")
    pl.export(oscillator(k=1), tmp_path, prefix="soft")
    pl.export(oscillator(k=2), tmp_path, prefix="hard", precision="single")
    (tmp_path / "main.cpp").write_text("""
        #include "soft_controller.h"
        #include "hard_controller.h"
        int main() {
            double x[SOFT_CONTROLLER_STATES] = {1, 1}, u[SOFT_CONTROLLER_INPUTS];
            float q = 1, dq = 1, v;
            soft_controller(0, x, nullptr, u);
            hard_controller_from_velocity(0, &q, &dq, nullptr, &v);
            return u[0] == -4 && v == -7 ? 0 : 1;
        }
    """)
    cpp = ["c++", "-Wall", "-Wextra", "-Werror", "-pedantic", "-x", "c++", "hard_controller.c"]
    subprocess.run([compiler, "-c", "soft_controller.c"], cwd=tmp_path, check=True)
    subprocess.run([*cpp, "main.cpp", "-x", "none", "soft_controller.o"], cwd=tmp_path, check=True)
    assert subprocess.run(tmp_path / "a.out").returncode == 0


def test_the_code_has_no_writable_data_and_calls_only_mathematics(untrained, compiler, tmp_path):
    if not shutil.which("nm"):
        pytest.skip("there is no nm")
    pl.export(untrained("pendulum-limited"), tmp_path)
    command = [compiler, "-fno-stack-protector", "-c", "controller.c"]
    subprocess.run(command, cwd=tmp_path, check=True)
    table = subprocess.check_output(["nm", "controller.o"], cwd=tmp_path, text=True)
    symbols = [line.split()[-2:] for line in table.splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdDC"]
    called = {name.lstrip("_") for kind, name in symbols if kind == "U"}
    assert (
        {"tanh"} <= called <= {"sin", "cos", "tanh", "atanh", "exp", "log", "log1p", "sqrt", "pow"}
    )


def test_no_name_can_leave_its_comment(build, tmp_path):
    x = sp.Symbol("θ*/int", real=True)
    name = "a */ #error broken\n/* \\\n??/ \u202e\x00 é"
    system = ps.System(
        states=[x], F=[[-1]], g=[[1]], H=x**2 / 2, inputs=[sp.Symbol("*/u")], name=name
    )
    header, source = pl.export(ps.Model(system, ps.Design(x**2, [0], [[-1]])), tmp_path)
    assert build(source)("controller", 0, [2], None, outputs=1) == [-2]
    text = header.read_text(encoding="ascii")
    assert "theta" in text
    assert text.index("*/") > text.index("may be NULL")


@pytest.mark.parametrize(
    "options",
    [{"prefix": "a;b"}, {"prefix": "../a"}, {"prefix": ""}, {"to": "C++"}, {"precision": 32}],
)
def test_bad_options_are_refused(oscillator, tmp_path, options):
    with pytest.raises(ps.ModelError, match=f"{next(iter(options))}: expected"):
        pl.export(oscillator(), tmp_path, **options)


def test_only_the_same_files_are_replaced_unasked(oscillator, tmp_path):
    header, source = pl.export(oscillator(), tmp_path)
    pl.export(oscillator(), tmp_path)
    header.unlink()
    source.write_text("mine")
    with pytest.raises(ps.ModelError, match="--force"):
        pl.export(oscillator(), tmp_path)
    assert list(tmp_path.iterdir()) == [source]
    assert source.read_text() == "mine"
    with pytest.raises(ps.ModelError, match="is a file, not a folder"):
        pl.export(oscillator(), source, force=True)
    pl.export(oscillator(), tmp_path, force=True)
    assert sorted(tmp_path.iterdir()) == [source, header]
    assert "void controller(" in source.read_text()
