import re
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import plants
import pytest
import scipy.special
import torch

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._closed_loop.layout import Layout
from pbc_learn._engines.native.compiler import load_library
from pbc_learn._engines.native.engine import NativeEngine, NativeFunction
from pbc_learn._engines.native.source import rollout_source
from pbc_learn._engines.torch_engine import TorchEngine
from pbc_symbolic._expressions.parser import CALLABLE
from pbc_symbolic._program.node import apply, variables
from pbc_symbolic._program.program import Program

ANSWER = "int answer(void) { return 42; }"


@pytest.fixture(params=["gcc", "clang", "gcc -march=x86-64"])
def compiler(request, monkeypatch):
    command = request.param.split()
    if (
        not shutil.which(command[0])
        or subprocess.run([*command, "-E", "-"], input=b"", capture_output=True).returncode
    ):
        pytest.skip(f"{request.param} does not work here")
    monkeypatch.setenv("CC", request.param)


#: The reference, the largest argument, and whether the error is relative (docs/engines.md).
APPROXIMATIONS = {
    "exp": (np.exp, 80, True),
    "log": (np.log, 1e30, True),
    "tanh": (np.tanh, 1e3, True),
    "sigmoid": (scipy.special.expit, 80, True),
    "softplus": (lambda a: np.logaddexp(0, a), 80, True),
    "sin": (np.sin, 1e4, False),
    "cos": (np.cos, 1e4, False),
}


@pytest.mark.parametrize(("double", "bound"), [(False, 5e-7), (True, 1e-15)])
def test_the_vector_approximations_keep_their_stated_error(compiler, double, bound):
    (x,) = variables("x", 1)
    program = Program({"x": [x]}, {"y": [apply(name, x) for name in APPROXIMATIONS]})
    function = NativeFunction(program, Layout({}), double)
    for column, (name, (reference, most, relative)) in enumerate(APPROXIMATIONS.items()):
        points = np.r_[np.geomspace(1e-30, most, 20_000), np.linspace(1e-3, 12, 50_000)]
        points = (points if name == "log" else np.r_[points, -points]).astype(
            float if double else np.float32
        )
        found, exact = (
            function(np.zeros(0), points[:, None])[:, column],
            reference(points.astype(float)),
        )
        assert np.all(np.abs(found - exact) <= bound * (np.abs(exact) if relative else 1)), name

    special = np.array([np.nan, 0, -1, 1e4, -1e4, np.inf, -np.inf])
    found = function(np.zeros(0), special[:, None])
    with np.errstate(all="ignore"):
        exact = np.transpose([reference(special) for reference, _, _ in APPROXIMATIONS.values()])
    np.testing.assert_allclose(found, exact, atol=1e-5)


def call(name):
    inner = "(0.4 + 0.3*sin(q + u1/9))"
    if name.lower() == "piecewise":
        return f"{name}((sqrt(q), q > 0.1), (u1**2/50, True))"
    if name in ("Eq", "Ne"):
        return f"Piecewise((q, {name}(sign(p), 1)), (p, True))"
    if name.lower() in ("atan2", "arctan2", "min", "max"):
        return f"{name}({inner}, p)"
    if name.lower() in ("acosh", "asec", "acsc", "acoth"):
        return f"{name}(1 + {inner})"
    return (
        f"{name}({inner} - 0.3)*p"
        if name.lower() in ("abs", "sign", "heaviside")
        else f"{name}({inner})"
    )


def test_the_engines_agree_on_every_function_of_the_parser(compiler):
    cost = " + ".join(
        f"{i + 1}*{call(name)}" for i, name in enumerate(sorted({*CALLABLE, "Piecewise"}))
    )
    cost += " + (2 + sin(q))**(p/7) + (2 + cos(q))**(-3/2) + p**5/1000"
    problem, weights, batch = plants.rollout("pendulum", 11, {"horizon": 0.3, "running_cost": cost})
    results = []
    for engine in (
        TorchEngine(problem, torch.float64),
        NativeEngine(problem, torch.float64),
        NativeEngine(problem),
    ):
        tensor = torch.tensor(weights, dtype=engine.dtype, requires_grad=True)
        rollout = engine(tensor, batch, 4)
        results.append(
            [rollout.costs.double(), torch.autograd.grad(rollout.loss, tensor)[0].double()]
        )
    torch.testing.assert_close(results[1], results[0], rtol=1e-10, atol=1e-12)
    torch.testing.assert_close(results[2], results[0], rtol=2e-3, atol=2e-4)


def test_no_name_of_the_user_reaches_the_source():
    problem, _, _ = plants.rollout("pendulum", changes={"uncertain": {"beta": (0, 1)}})
    assert not re.search("beta|sigma2|elastic|g0|u1", rollout_source(problem, double=False))


def test_the_cache_is_reused_and_a_damaged_entry_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("PBC_CACHE_DIR", str(tmp_path))
    assert load_library(ANSWER).answer() == 42
    (entry,) = tmp_path.iterdir()
    built, intact = entry.stat().st_mtime_ns, entry.read_bytes()
    load_library(ANSWER)
    assert entry.stat().st_mtime_ns == built

    entry.unlink()  # it is mapped into this process, so it must not be changed in place
    entry.write_bytes(intact[:999])
    assert load_library(ANSWER).answer() == 42
    assert [path.stat().st_size for path in tmp_path.iterdir()] == [len(intact)]


def test_concurrent_builds_all_succeed(tmp_path, monkeypatch):
    monkeypatch.setenv("PBC_CACHE_DIR", str(tmp_path))
    with ThreadPoolExecutor(6) as pool:
        assert [library.answer() for library in pool.map(load_library, [ANSWER] * 6)] == [42] * 6
    assert {path.suffix for path in tmp_path.iterdir()} == {".so"}


def test_a_cache_that_cannot_be_written_is_bypassed(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PBC_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert load_library(ANSWER).answer() == 42


@pytest.mark.parametrize("CC", ["no-such-compiler", "gcc -Wl,--no-such-option"])
def test_without_a_working_compiler_auto_takes_torch_and_says_why(monkeypatch, caplog, CC):
    monkeypatch.setenv("CC", CC)
    model = plants.model("series-rlc")
    options = {"controller": "classic", "iterations": 0, "steps": 8, **plants.QUICK}
    assert pl.train(model.system, model.task, **options).metrics["engine"] == "torch"
    (line,) = caplog.messages
    assert re.fullmatch("using the torch engine: .*C compiler.*", line)
    with pytest.raises(ps.DesignError, match="C compiler"):
        pl.train(model.system, model.task, engine="native", **options)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_rollout_that_would_take_hours():
    problem, weights, batch = plants.rollout("pendulum", 200_000)
    engine = NativeEngine(replace(problem, horizon=1e3))
    threading.Timer(
        0.2, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)
    ).start()
    with pytest.raises(KeyboardInterrupt):
        engine(torch.tensor(weights, dtype=torch.float32, requires_grad=True), batch, 1_000_000)
    assert torch.isfinite(
        engine(torch.tensor(weights, dtype=torch.float32), batch[:8], 50_000).loss
    )
