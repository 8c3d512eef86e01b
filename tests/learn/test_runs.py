import json
import subprocess
import sys
import time
from dataclasses import replace
from functools import reduce
from types import SimpleNamespace

import plants
import pytest
import torch
from plants import DATA, QUICK

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._report import page
from pbc_learn._runs.loading import load_run
from pbc_learn._storage.manifest import FORMAT
from pbc_learn._training.stages import descent

X = torch.tensor([[1.0, -2.0], [0.3, 4.0]], dtype=torch.float64)
FILES = {"run.json", "model.toml", "laws.json", "weights.safetensors", "report.html"}
UNSTABILISABLE = """
[system]
states = ["a", "b"]
f = ["a", "-b"]
g = [0, 1]
[task]
horizon = 1
target = { a = 0, b = 0 }
initial = { a = [-1, 1], b = [-1, 1] }
terminal_cost = "a^2 + b^2"
running_cost = "u1^2"
"""


def train(**options):
    model = plants.model("pendulum")
    return pl.train(model.system, model.task, **{"iterations": 60, **QUICK, **options})


def names(folder):
    return {path.name for path in folder.iterdir()}


@pytest.fixture(autouse=True)
def quick_report(monkeypatch):
    monkeypatch.setattr(page, "render", lambda result: "<p>report</p>")


@pytest.fixture(scope="module")
def result():
    return train()


@pytest.fixture
def run(result, tmp_path):
    result.save(tmp_path / "run")
    return tmp_path / "run"


@pytest.fixture
def quick_model(tmp_path):
    path = tmp_path / "quick.toml"
    settings = "[training]\niterations = 600\ntest_starts = 64\ncertify_seconds = 0\n"
    path.write_text((DATA / "tasks" / "pendulum.toml").read_text() + settings)
    return path


def test_a_saved_run_gives_the_same_controller_wherever_it_is_moved(result, run):
    assert names(run) == FILES
    loaded = pl.load(run.rename(run.with_name("moved")))
    assert torch.equal(loaded(0.5, X), result.controller(0.5, X))
    assert torch.equal(loaded.energy(X), result.controller.energy(X))
    assert [n for n, _ in loaded.named_parameters()] == [
        n for n, _ in result.controller.named_parameters()
    ]


@pytest.mark.parametrize(
    "sample", sorted((DATA / "runs").glob("*/*/")), ids=lambda p: f"{p.parent.name}/{p.name}"
)
def test_every_released_format_still_opens_whole(sample):
    recorded = json.loads((sample / "expected.json").read_text())
    loaded = load_run(sample)
    keys = [key for key in ("t", "x", "target", "memory") if key in recorded]
    t, *arguments = (torch.tensor(recorded[key], dtype=torch.float64) for key in keys)
    for role in ("controller", "classic"):
        controller = getattr(loaded, role)
        assert controller(t, *arguments).flatten().tolist() == pytest.approx(
            recorded[role]["u"], rel=1e-12
        )
        assert controller.energy(*arguments).tolist() == pytest.approx(
            recorded[role]["energy"], rel=1e-12
        )
    assert loaded.total_cost == recorded["total_cost"]
    assert loaded.certificate.stable
    assert len(loaded.history) == recorded["iterations"]
    assert "fresh starts" in str(loaded)


def test_the_current_format_has_a_sample():
    assert list((DATA / "runs" / f"format-{FORMAT}").iterdir())


def test_a_run_is_replaced_only_by_force_and_keeps_the_users_files(result, run):
    (run / "notes.txt").write_text("mine")
    with pytest.raises(ps.ModelError, match=r"already holds a run.*--force"):
        result.save(run)
    replace(result, controller=result.classic).save(run, force=True)
    assert torch.equal(pl.load(run)(0.0, X), result.classic(0.0, X))
    assert names(run) == FILES | {"notes.txt"}
    assert names(run.parent) == {"run"}


def test_a_folder_that_is_not_a_run_is_never_replaced(result, tmp_path):
    (tmp_path / "model.toml").write_text("mine")
    with pytest.raises(ps.ModelError, match="not a run"):
        result.save(tmp_path, force=True)
    with pytest.raises(ps.ModelError, match="is a file"):
        result.save(tmp_path / "model.toml" / "run")
    assert (tmp_path / "model.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("run.json", '{"format": 1, "metrics": {}, "settings": {}}'),
        ("run.json", "not JSON"),
        ("checkpoint.safetensors", "another program's"),
    ],
)
def test_force_spares_another_programs_folder(result, quick_model, pbc, tmp_path, name, contents):
    (other := tmp_path / "other").mkdir()
    (other / name).write_text(contents)
    with pytest.raises(ps.ModelError, match="not a run"):
        result.save(other, force=True)
    for more in ([], ["--resume"]):
        assert pbc("train", quick_model, "--out", other, "--force", *more)[0] == 2
    assert names(other) == {name} and (other / name).read_text() == contents


def test_stray_files_neither_stop_a_run_nor_are_lost(tmp_path, monkeypatch):
    honest, run = descent._Stage.step, tmp_path / "run"
    run.mkdir()
    for name in (".DS_Store", "Thumbs.db"):
        (run / name).write_text("stray")

    def logging(self, state):
        (run / "log.txt").write_text("mine")
        return honest(self, state)

    monkeypatch.setattr(descent._Stage, "step", logging)
    train(out=run, iterations=2)
    assert names(run) == FILES | {".DS_Store", "Thumbs.db", "log.txt"}


#: A run of the first format lacks these keys.
OPTIONAL = {
    ("metrics",): ("route", "route_reason", "lqr", "solver"),
    ("certificate",): (
        *("arrives", "arrival_time", "arrived_share", "remaining", "covers"),
        *("robust", "resting_error", "sampled", "gain_margin", "delay_margin"),
    ),
}


def paths_of(table, place=()):
    for key, value in table.items():
        yield (*place, key)
        if key in ("metrics", "certificate", "classic", "passive", "stable"):
            yield from paths_of(value, (*place, key))


def test_a_missing_key_is_named_with_the_way_on(result, run):
    text = (run / "run.json").read_text()
    for *place, key in paths_of(json.loads(text)):
        if key in OPTIONAL.get(tuple(place), ()):
            continue
        manifest = json.loads(text)
        del reduce(dict.get, place, manifest)[key]
        (run / "run.json").write_text(json.dumps(manifest))
        words = rf"run\.json.*key '{'.'.join([*place, key])}'.*--force"
        with pytest.raises(ps.ModelError, match=words):
            pl.load(run)
        with pytest.raises(ps.ModelError, match=words):
            train(out=run, resume=True)
    result.save(run, force=True)
    assert (run / "run.json").read_text() == text


@pytest.mark.parametrize("key", ["terminal_cost", "running_cost"])
def test_resume_notices_an_edited_python_cost(tmp_path, key):
    gain = SimpleNamespace(value=1.0)
    cost = {
        "terminal_cost": lambda x, target: gain.value * x**2,
        "running_cost": lambda t, x, u, target: u**2 + gain.value * (t > 0.9)[:, None] * x**2,
    }[key]
    system = ps.System(["x"], [[0]], [1], "x^2/2")
    task = replace(ps.Task(1, [0], [(-1, 1)], "x^2", "u1^2"), **{key: cost})
    options = {"controller": "classic", "iterations": 1, "steps": 4, "resume": True, **QUICK}
    first = pl.train(system, task, out=tmp_path / "run", **options)
    assert pl.train(system, task, out=tmp_path / "run", **options).history == first.history
    gain.value = 1.001
    with pytest.raises(ps.ModelError, match="another model, cost"):
        pl.train(system, task, out=tmp_path / "run", **options)


def test_a_failed_write_leaves_the_old_run(result, run, monkeypatch):
    def full(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="no space"):
        replace(result, controller=result.classic).save(run, force=True)
    assert torch.equal(pl.load(run)(0.0, X), result.controller(0.0, X))
    assert names(run.parent) == {"run"}


@pytest.mark.parametrize("name", sorted(FILES - {"report.html"}))
@pytest.mark.parametrize("damage", ["missing", "cut", "other"])
def test_a_damaged_run_is_refused_clearly(run, name, damage):
    contents = (run / name).read_bytes()
    (run / name).unlink()
    if damage != "missing":
        (run / name).write_bytes(contents[: len(contents) // 3] if damage == "cut" else b"[1]")
    with pytest.raises(ps.ModelError, match=str(run)):
        pl.load(run)


def test_a_newer_format_asks_for_an_upgrade(run):
    (run / "run.json").write_text('{"format": 999}')
    with pytest.raises(ps.ModelError, match="upgrade"):
        pl.load(run)


def test_a_module_is_saved_as_weights_and_opened_with_its_class(tmp_path):
    def network():
        return torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))

    torch.manual_seed(0)
    model = plants.model("series-rlc")
    result = pl.train(
        model.system,
        model.task,
        potential=network(),
        iterations=4,
        steps=12,
        out=tmp_path / "run",
        **QUICK,
    )
    assert result.metrics["controller"] == "neural"
    with pytest.raises(ps.ModelError, match=r"potential=YourModule\(\)"):
        pl.load(tmp_path / "run")
    assert torch.equal(
        pl.load(tmp_path / "run", potential=network())(0.1, X), result.controller(0.1, X)
    )


def test_ctrl_c_and_resume_give_the_same_result(result, tmp_path, monkeypatch):
    honest, run = descent._Stage.step, tmp_path / "run"

    def interrupted(self, state):
        if state["iteration"] == 33:
            raise KeyboardInterrupt
        return honest(self, state)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="--resume"):
        patch.setattr(descent._Stage, "step", interrupted)
        train(out=run)
    with pytest.raises(ps.ModelError, match="unfinished run"):
        train(out=run)
    with pytest.raises(ps.ModelError, match="another model, seed or settings"):
        train(out=run, resume=True, seed=1)
    with pytest.raises(ps.ModelError, match=r"engine.* 'native"):
        train(out=run, resume=True, engine="torch")

    steps = []
    monkeypatch.setattr(
        descent._Stage,
        "step",
        lambda self, state: steps.append(self.plan.name) or honest(self, state),
    )
    for _ in range(2):  # the second time it is finished already
        resumed = train(out=run, resume=True)
        assert (resumed.history, resumed.total_cost) == (result.history, result.total_cost)
        assert torch.equal(resumed.controller(0.5, X), result.controller(0.5, X))
    assert steps.count("neural") == 60 - 33
    assert names(run) == FILES


@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_result(pbc, quick_model, tmp_path):
    command = ["train", str(quick_model), "--seed", "3", "--quiet", "--out"]
    with subprocess.Popen(
        [sys.executable, "-m", "pbc_learn", *command, tmp_path / "killed"]
    ) as process:
        while (
            process.poll() is None and not (tmp_path / "killed" / "checkpoint.safetensors").exists()
        ):
            time.sleep(0.02)
        time.sleep(1)
        process.kill()
    status, resumed = pbc(*command, tmp_path / "killed", "--resume")
    _, whole = pbc(*command, tmp_path / "whole")
    assert status == 0
    assert resumed | {"run": ""} == whole | {"run": ""}
    assert {
        "terminal_cost",
        "running_cost",
        "total_cost",
        "engine",
        "stable",
        "converges",
    } <= whole.keys()


def test_the_command_refuses_before_it_trains_and_leaves_nothing(pbc, quick_model, run, tmp_path):
    assert pbc("train", quick_model, "--out", run)[0] == 2
    status, output = pbc("train", DATA / "cases" / "series-rlc.toml", "--out", tmp_path / "new")
    assert (status, "no [task]" in output["error"]) == (2, True)
    quick_model.write_text(UNSTABILISABLE)
    status, output = pbc("train", quick_model, "--out", tmp_path / "new")
    assert (status, "cannot be stabilised" in output["error"]) == (1, True)
    assert not (tmp_path / "new").exists()
    assert pbc("train", quick_model, "--speed", "9")[0] == 2


def test_resume_notices_an_edited_module_but_not_its_fresh_weights(tmp_path):
    class Scaled(torch.nn.Linear):
        gain = 1.0

        def forward(self, x):
            return torch.tanh(self.gain * super().forward(x))

    system, task = ps.System(["x"], [[0]], [1], "x^2/2"), ps.Task(1, [0], [(-1, 1)], "x^2", "u1^2")
    options = {"iterations": 1, "steps": 4, "resume": True, "out": tmp_path / "run", **QUICK}
    first = pl.train(system, task, potential=Scaled(1, 1), **options)
    assert pl.train(system, task, potential=Scaled(1, 1), **options).history == first.history
    Scaled.gain = 2.0
    with pytest.raises(ps.ModelError, match="another model"):
        pl.train(system, task, potential=Scaled(1, 1), **options)
