import csv
import importlib
import json
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import torch

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._sweep import folder, local
from pbc_learn._sweep.folder import prepare
from pbc_learn._sweep.grid import Point
from pbc_learn._sweep.job import Job, Problem
from pbc_learn._sweep.shipping import with_modules
from pbc_learn._sweep.sweep import _shares

# With u = -K x/C, the best constant K and its cost have a closed form. At leak = -1 the
# tank is unstable, and the input has no effect.
TANK = """
name = "tank"
[system]
states = ["x"]
H = "x^2/(2*C)"
F = [["-leak"]]
g = [["1 + leak"]]
[parameters]
C = 1
leak = 0
reach = 1
[task]
horizon = 1
target = { x = 0 }
initial = { x = ["-reach", "reach"] }
terminal_cost = "x^2"
running_cost = "u1^2"
[training]
iterations = 20
test_starts = 256
certify_seconds = 0
"""
GRID = ["--weights", "0.1,1", "--parameter", "reach=2", "leak=0", "-1", "--controller", "classic"]


def best_cost(weight, reach=1):
    K = np.linspace(0.01, 20, 20_000)
    return reach**2 / 3 * np.min(np.exp(-2 * K) + weight * K / 2 * (1 - np.exp(-2 * K)))


def wait_for(condition):
    deadline = time.monotonic() + 240
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def trainers(pid):
    def is_trainer(process):
        try:
            return "pbc_learn._sweep.worker" in process.cmdline()
        except psutil.Error:
            return False

    return list(filter(is_trainer, psutil.Process(pid).children(recursive=True)))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweeps") / "tank.toml"
    path.write_text(TANK)
    return path


@pytest.fixture(scope="module")
def swept(tank):
    grid = {"weights": [0.1, 1], "parameters": {"reach": 2, "leak": np.array([0, -1])}}
    return pl.sweep(tank, out=tank.parent / "out", **grid, controllers="classic", workers=2)


@pytest.fixture
def no_training(monkeypatch):
    """Record the runs that would be trained, and let each fail."""
    asked = []
    monkeypatch.setattr(local.Trainer, "train", lambda _, job, __: asked.append(job.name) or "no")
    return asked


def test_each_run_has_its_weight_and_the_starts_that_follow_its_parameter(swept):
    for row, weight in zip(swept.rows[:2], (0.1, 1), strict=True):
        assert (row["status"], row["weight"]) == ("done", weight)
        assert row["total_cost"] == pytest.approx(best_cost(weight, reach=2), rel=0.02)
        assert pl.load(swept.folder / row["run"]).task.initial["x"] == (-2, 2)
    assert not trainers(os.getpid())


def test_a_failed_run_is_a_row_with_its_reason(swept):
    assert [row["status"] for row in swept.rows] == ["done", "done", "failed", "failed"]
    assert "cannot be stabilised" in swept.rows[2]["message"]
    assert "2 of 4 runs done" in repr(swept)


def test_the_table_and_the_plot_hold_the_rows(swept):
    with (swept.folder / "sweep.csv").open(encoding="utf-8", newline="") as file:
        table = list(csv.DictReader(file))
    assert [line["parameters.leak"] for line in table] == ["0.0", "0.0", "-1.0", "-1.0"]
    assert float(table[1]["total_cost"]) == swept.rows[1]["total_cost"]
    front = [[row["running_cost"], row["terminal_cost"]] for row in swept.rows[:2]]
    assert swept.plot().axes[0].lines[-1].get_xydata().tolist() == front
    assert (swept.folder / "pareto.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_resumes_and_tries_only_what_is_not_done(swept, tank, pbc, no_training):
    status, data = pbc("sweep", tank, "--out", swept.folder, *GRID)
    assert status == 0
    assert data["rows"][:2] == list(swept.rows[:2])
    assert sorted(f"runs/{name}" for name in no_training) == [r["run"] for r in swept.rows[2:]]


def test_runs_of_other_settings_are_neither_used_nor_lost(swept, tank, pbc, no_training):
    status, data = pbc("sweep", tank, "--out", swept.folder, *GRID, "--iterations", 3)
    assert status == 2 and "--force" in data["error"]
    assert not no_training and (swept.folder / swept.rows[0]["run"] / "run.json").exists()


def test_force_trains_again_and_a_sweep_that_saves_nothing_exits_1(
    tank, tmp_path, pbc, no_training
):
    pbc("sweep", tank, "--out", tmp_path)
    old, other = tmp_path / "runs" / "neural_seed=0", tmp_path / "runs" / "neural_seed=7"
    old.mkdir(), other.mkdir()
    assert pbc("sweep", tank, "--out", tmp_path, "--force")[0] == 1
    assert other.exists() and not old.exists()


def test_a_value_that_makes_no_model_fails_its_own_rows_alone(tank, tmp_path, no_training):
    sweep = pl.sweep(tank, out=tmp_path, parameters={"reach": [-1, 1]}, controllers="neural")
    assert "task.initial.x" in sweep.rows[0]["message"]
    assert no_training == ["neural_reach=1_seed=0"]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--weights -1", "must not be negative"),
        ("--weights x", "expected a finite number"),
        ("--weights ,", "at least one"),
        ("--seeds 1.5", "whole number"),
        ("--controller pid", "neural"),
        ("--parameter laek=1", "did you mean 'leak'"),
        ("--parameter 1,2", "NAME=A,B"),
        ("--workers 0", "workers"),
        ("--iterations -1", "iterations"),
        ("--device quantum", "device"),
        ("--scheduler nowhere", "expected an address"),
        ("--scheduler scheduler.json --workers 2", "give one"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tank, tmp_path, pbc, words, complaint):
    status, data = pbc("sweep", tank, "--out", tmp_path / "out", *words.split())
    assert status == 2 and complaint in data["error"]
    assert not (tmp_path / "out").exists()


def test_a_huge_grid_and_a_foreign_folder_are_refused(tank, tmp_path):
    with pytest.raises(ps.ModelError, match="more than 10,000"):
        pl.sweep(tank, out=tmp_path, seeds=range(10**12))
    (tmp_path / "sweep.csv").write_text("mine")
    with pytest.raises(ps.ModelError, match="not a sweep's"):
        pl.sweep(tank, out=tmp_path)
    assert (tmp_path / "sweep.csv").read_text() == "mine"


def test_odd_names_give_safe_folders_and_cells(tmp_path):
    names = {Point(((key, 1.0),), "neural", None, 0).name for key in ("../a", "..\\a", "weight")}
    names.add(Point((), "neural", 1.0, 0).name)
    assert len(names) == 4 and not set("".join(names)) & set("/\\")
    folder.write_table(tmp_path, [{"parameters": {"=a": -1.0}, "message": "=1+1"}])
    assert (tmp_path / "sweep.csv").read_text().split() == ["parameters.=a,message", "-1.0,'=1+1"]


class Weighted:
    gain = 1.0

    def __call__(self, x, target):
        return self.gain * x**2


@pytest.mark.parametrize("reads_an_object", [False, True])
def test_a_sweep_notices_an_edited_python_cost(tmp_path, monkeypatch, reads_an_object):
    monkeypatch.setattr(local.Trainer, "train", lambda _, job, run: job.train(run))
    weighted = Weighted()
    cost = (lambda x, target: weighted(x, target)) if reads_an_object else weighted
    system, task = ps.System(["x"], [[0]], [1], "x^2/2"), ps.Task(1, [0], [(-1, 1)], cost, "u1^2")
    quick = {"iterations": 1, "steps": 4, "test_starts": 8, "certify_seconds": 0}

    def sweep(**options):
        return pl.sweep(system, task, out=tmp_path, controllers="classic", **quick, **options).rows

    first = sweep()
    assert first[0]["status"] == "done" and sweep() == first
    weighted.gain = 5.0
    with pytest.raises(ps.ModelError, match="another cost"):
        sweep()
    notes = tmp_path / first[0]["run"] / "notes.txt"
    notes.write_text("mine")
    assert sweep(force=True)[0]["total_cost"] > first[0]["total_cost"]
    assert notes.read_text() == "mine"


def test_force_spares_a_folder_in_a_sweep_that_is_no_run(tank, tmp_path, pbc, no_training):
    pbc("sweep", tank, "--out", tmp_path)
    foreign = tmp_path / "runs" / "neural_seed=0" / "run.json"
    foreign.parent.mkdir()
    foreign.write_text("{}")
    assert pbc("sweep", tank, "--out", tmp_path, "--force")[0] == 2
    assert foreign.read_text() == "{}"


def test_a_cost_that_cannot_be_sent_is_refused(tmp_path):
    lock = threading.Lock()
    task = ps.Task(1, [0], [(-1, 1)], lambda x, target: lock and x, "u1^2")
    with pytest.raises(ps.ModelError, match="cannot be sent"):
        pl.sweep(ps.System(["x"], [[0]], [1], "x^2/2"), task, out=tmp_path)


def test_the_processes_share_torchs_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    assert _shares(100, None, None, "cpu") == (8, 1)
    assert _shares(2, None, None, "cpu") == (2, 4)
    assert _shares(100, None, 4, "cpu") == (2, 4)
    assert _shares(100, None, None, "cuda") == (1, 8)


SCRIPT = """
import os, pathlib, sys, time, pbc_learn as pl, pbc_symbolic as ps

def effort(t, x, u, target):
    import torch
    print("a cost may print")
    if not os.path.exists("died"):
        pathlib.Path("died").write_text(str(torch.get_num_threads()))
        os._exit(9)
    if os.path.exists("out/runs/classic_seed=0/run.json"):
        pathlib.Path("stuck").touch()
        time.sleep(600)
    return u[:, 0] ** 2

system = ps.System(["x"], [[0]], [1], "x^2/2")
task = ps.Task(1, [0], [(-1, 1)], "x^2", effort)
pl.sweep(system, task, out="out", controllers="classic", seeds=[0, 1], workers=1, threads=2,
         iterations=2, steps=4, test_starts=8, certify_seconds=0)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.slow
def test_a_script_without_a_guard_survives_a_dead_process_and_stops_at_ctrl_c(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py"]
    with (tmp_path / "log").open("w") as log:
        script = subprocess.Popen(command, cwd=tmp_path, stderr=log)
    try:
        wait_for(lambda: (tmp_path / "stuck").exists() or script.poll() is not None)
        (trainer,) = trainers(script.pid)
        wait_for(lambda: ",done," in (tmp_path / "out" / "sweep.csv").read_text())
        script.send_signal(signal.SIGINT)
        script.wait(60)
    finally:
        script.kill()
    assert has_ended(trainer)
    assert "the same sweep goes on" in (tmp_path / "log").read_text()
    assert (tmp_path / "died").read_text() == "2"
    assert ",waiting," in (tmp_path / "out" / "sweep.csv").read_text()


@pytest.mark.slow
def test_a_cluster_finishes_although_one_of_its_two_workers_is_killed(tank, tmp_path, swept, pbc):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, protocol="tcp", **loopback) as cluster:
        address = cluster.scheduler_address
        command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads=1"]
        command += ["--host=127.0.0.1", "--no-nanny", "--no-dashboard", "--local-directory=."]
        command += ["--dashboard-address=127.0.0.1:0"]
        places = [tmp_path / "first", tmp_path / "second"]  # neither sees our working folder
        workers = [p.mkdir() or subprocess.Popen(command, cwd=p) for p in places]

        def kill_a_busy_worker():
            (trainer,) = wait_for(lambda: trainers(workers[0].pid))
            workers[0].kill()
            return trainer

        try:
            wait_for(lambda: len(cluster.scheduler.running) == 2)
            with ThreadPoolExecutor(1) as pool:
                killing = pool.submit(kill_a_busy_worker)
                status, data = pbc("sweep", tank, "--out", tmp_path, *GRID, "--scheduler", address)
            assert len(cluster.scheduler.workers) == 1
            assert has_ended(killing.result())
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert status == 0
    assert [row["status"] for row in data["rows"]] == ["done", "done", "failed", "failed"]
    for row, here in zip(data["rows"][:2], swept.rows, strict=False):
        assert row["total_cost"] == pytest.approx(here["total_cost"], rel=1e-5)
        assert pl.load(tmp_path / row["run"]).task.running_weight == pytest.approx(row["weight"])
        assert (tmp_path / row["run"] / "report.html").exists()
    assert len(json.loads((tmp_path / "sweep.json").read_text())["runs"]) == 4


@pytest.mark.parametrize("runs", ["[]", '{"a": {"loss": 1}}', '{}, "owner": "me"'])
def test_force_spares_another_programs_index(tank, tmp_path, no_training, runs):
    (tmp_path / "sweep.json").write_text(text := f'{{"format": 1, "runs": {runs}}}')
    with pytest.raises(ps.ModelError, match="not the index"):
        pl.sweep(tank, out=tmp_path, force=True)
    assert (tmp_path / "sweep.json").read_text() == text


def test_only_drafts_are_cleared_from_a_sweep(tmp_path):
    (tmp_path / "sweep.json").write_text('{"format": 1, "runs": {"a": ""}}')
    for name in (".a-killed/new/laws.json", ".a-backup/notes", ".a-moving/old/notes"):
        (tmp_path / "runs" / name).parent.mkdir(parents=True)
        (tmp_path / "runs" / name).touch()
    prepare(tmp_path, [], force=False)
    assert {path.name for path in (tmp_path / "runs").iterdir()} == {".a-backup", ".a-moving"}


class Workers:
    """Stands for a client whose workers lack some packages. Without `lacking`, it has none."""

    def __init__(self, lacking=None):
        self.lacking = lacking

    def run(self, function, package, **_):
        return {} if self.lacking is None else {"worker": package not in self.lacking}


@pytest.fixture
def job_with_own_modules(tmp_path, monkeypatch):
    (tmp_path / "own_units.py").write_text("def twice(u): return 2 * u")
    (tmp_path / "own_costs.py").write_text(
        "import numpy, own_units\ndef effort(u): return own_units.twice(numpy.square(u))"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield Job("job", Problem({}, pickle.dumps(importlib.import_module("own_costs").effort)), {})
    for name in ("own_costs", "own_units"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("lacking", [None, ("own_costs", "own_units")])
def test_modules_that_workers_lack_are_sent(job_with_own_modules, monkeypatch, lacking):
    (sent,) = with_modules(Workers(lacking), [job_with_own_modules]).values()
    for name in ("own_costs", "own_units"):
        sys.modules[name] = None  # so that importing it fails
    assert pickle.loads(sent.problem.python)(3) == 18


def test_a_package_that_workers_lack_is_named_at_once(job_with_own_modules):
    with pytest.raises(ps.ModelError, match="needs numpy, which a worker cannot import"):
        with_modules(Workers(["own_costs", "numpy"]), [job_with_own_modules])
