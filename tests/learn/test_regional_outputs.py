"""Reports, exports, simulations, sweeps and run folders of the regional route."""

import contextlib
import csv
import json
import re
import shutil
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
import torch
from plants import DATA

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._figures import Picture
from pbc_learn._report import page
from pbc_learn._report.data import ReportData
from pbc_learn._report.panels.region import Region, region_in_plane
from pbc_learn._runs.loading import load_run
from pbc_learn._storage.checkpoint import Checkpoint
from pbc_symbolic._model.reader import loads

# Microcoulombs beside megapascals, in a plant that is unstable and has no energy.
VALVE = """
name = "valve <script> */"
[system]
states = ["charge", "pressure"]
inputs = ["current"]
f = ["-charge/2", "3e12*charge + pressure - 2e6"]
g = [1, 0]
[task]
horizon = 1
target = { charge = 0, pressure = 2e6 }
initial = { charge = [-2e-7, 2e-7], pressure = [1.5e6, 2.5e6] }
terminal_cost = "30*(charge/1e-6)^2 + ((pressure - 2e6)/1e6)^2"
running_cost = "(charge/1e-6)^2 + ((pressure - 2e6)/1e6)^2 + (current/1e-6)^2"
input_limits = { current = [-2.7e-6, 2.9e-6] }
[training]
route = "regional"
iterations = 20
test_starts = 128
"""
LOW, HIGH = -2.7e-6, 2.9e-6
TARGET, SIZES = np.array([0, 2e6]), np.array([1e-6, 1e6])
TANK = """
[system]
states = ["x"]
H = "x^2/2"
F = [[-0.1]]
g = [[1]]
[task]
horizon = 4
target = { x = 0 }
initial = { x = [-1, 1] }
terminal_cost = "x^2"
running_cost = "x^2 + u1^2"
[training]
iterations = 4
test_starts = 32
certify_seconds = 0
"""


def train(text, **options):
    model = loads(text)
    return pl.train(model.system, model.task, progress=False, **options)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regional") / "run"
    result = train(VALVE, out=folder)
    assert result.metrics["controller"] == "neural" and result.certificate.converges
    return result, folder


@pytest.fixture
def result(saved):
    return replace(saved[0], controller=pl.load(saved[1]))


@pytest.fixture
def run(saved, tmp_path):
    return shutil.copytree(saved[1], tmp_path / "run")


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(page, "render", lambda result: "")


def buffer(controller, name):
    return controller._weights()[name].data


def words(source):
    assert "This section failed" not in source
    return re.sub("<[^>]*>", "", source.partition("<body>")[2])


def samples(controller):
    """States from very near the target to far beyond saturation, before and after the horizon."""
    random = np.random.default_rng(0)
    x = TARGET + SIZES * random.normal(size=(200, 2)) * 10 ** random.uniform(-3, 3, (200, 1))
    t = random.uniform(0, 1.3, 200)
    with torch.no_grad():
        u, H_d = controller(torch.tensor(t), torch.tensor(x)), controller.energy(torch.tensor(x))
    assert 0.2 < np.mean((u.numpy() > 0.99 * LOW) & (u.numpy() < 0.99 * HIGH)) < 0.8
    return t, x, u.numpy(), H_d.numpy()


def test_the_report_states_the_route_the_law_and_what_holds_where(saved):
    source, metrics = (saved[1] / "report.html").read_text(), saved[0].metrics
    text = words(source)
    assert source.count("<script") == 1  # the one that plays the animation
    for wanted in ("regional route, as asked", "against LQR", "Inside the region", "may rise"):
        assert wanted in text
    for value in (metrics["lqr"]["total_cost"], metrics["regional"]["P"][0][0]):
        assert f"{value:.6g}" in text
    assert not re.search("Φ|[Ss]hap(ing|ed)|never rises|cannot rise|energy balancing", text)


def test_the_report_claims_no_region_from_an_undecided_certificate(result):
    doubt = ps.Verdict("undecided", "on one leaf")
    doubtful = replace(result, certificate=replace(result.certificate, stable=doubt))
    text = words(page.render(doubtful))
    assert "None is claimed here" in text
    assert not re.search("motion leaves|concern the certified|green line", text)


def test_the_drawn_ellipse_is_the_level_set(result):
    data, axes = ReportData(result), Picture().add_subplot()
    region_in_plane(axes, data, Region.of(data), (1, 0))
    edge = torch.tensor(axes.lines[0].get_xydata()[:, ::-1].copy())
    assert result.controller.energy(edge).tolist() == pytest.approx([data.level] * len(edge))


def test_a_law_without_a_network_is_drawn_too(result):
    figure = replace(result, controller=result.classic).plot()
    titles = {axes.get_title("left") for axes in figure.axes}
    assert {"No region is proved", "Distance from the target"} <= titles


@pytest.mark.parametrize("role", ["controller", "classic"])
@pytest.mark.parametrize(("precision", "error"), [("double", 1e-11), ("single", 1e-3)])
def test_c_and_onnx_equal_torch_and_keep_the_limits(
    result, build, tmp_path, role, precision, error
):
    onnxruntime = pytest.importorskip("onnxruntime")
    controller, real = (
        getattr(result, role),
        {"double": np.float64, "single": np.float32}[precision],
    )
    t, x, u, H_d = samples(controller)
    call = build(pl.export(controller, tmp_path, precision=precision)[1], real)
    in_c = (
        np.array([call("controller", *row, None, outputs=1) for row in zip(t, x, strict=True)]),
        np.array([call("controller_energy", row, None) for row in x]),
    )
    (path,) = pl.export(controller, tmp_path, to="onnx", precision=precision)
    given = {"t": t.astype(real), "x": x.astype(real)}
    for inputs, energy in (in_c, onnxruntime.InferenceSession(path).run(None, given)):
        assert inputs.astype(float).min() >= LOW and inputs.astype(float).max() <= HIGH
        np.testing.assert_allclose(inputs, u, rtol=0, atol=error * HIGH)
        np.testing.assert_allclose(energy, H_d, rtol=error, atol=1e-3 * error)


def test_python_control_gets_the_same_law(result):
    pytest.importorskip("control")
    _, law = pl.to_control(result)
    t, x, u, _ = samples(result.controller)
    found = [law.output(time, [], state) for time, state in zip(t[:40], x, strict=False)]
    np.testing.assert_allclose(found, u[:40], rtol=1e-10)


def test_a_header_gives_the_level_only_while_it_is_proved(result, run, pbc, tmp_path):
    status, data = pbc("export", run, "--out", tmp_path / "c")
    header = (tmp_path / "c" / "controller.h").read_text()
    level = float(re.search(r"#define CONTROLLER_LEVEL (\S+)", header)[1])
    assert status == 0 and 0.999 * data["level"] < level <= result.certificate.level
    assert "at every x" in header and "never rise" not in header

    buffer(result.controller, "regional.gain").mul_(-1)
    header = pl.export(result, tmp_path / "changed")[0].read_text()
    assert "LEVEL" not in header and "No proved region is on record" in header

    (run / "model.toml").write_text((run / "model.toml").read_text().replace("charge/2", "charge"))
    status, data = pbc("export", run, "--out", tmp_path / "edited")
    assert data["level"] is None
    assert "LEVEL" not in (tmp_path / "edited" / "controller.h").read_text()


def test_saturation_does_not_hide_that_single_precision_is_too_coarse(tmp_path):
    narrow = TANK.replace("x^2", "(x - 1e8)^2").replace("x = 0", "x = 1e8")
    narrow = narrow.replace("[-1, 1] }", "[99999999, 100000001] }\ninput_limits = { u1 = 1 }")
    result = train(narrow, route="regional", controller="classic")
    with pytest.raises(ps.DesignError, match="does not fit single precision"):
        pl.export(result, tmp_path, precision="single")


@pytest.mark.parametrize("hold", [[], ["--rate", 200]])
def test_a_rise_outside_the_region_is_no_fault(run, pbc, hold):
    status, data = pbc("simulate", run, "--from", "0,3e7", "--duration", 1, *hold)
    assert np.diff(data["energy"]).max() > 0
    assert (status, data["energy_rises"]) == (0, False)
    (warning,) = data["warnings"]
    assert "start is outside the proved region" in warning and "not entered" in warning


def test_a_rise_inside_the_region_is_a_fault_of_sampling(result):
    assert not pl.simulate(result, [0, 2.1e6], rate=200).warnings
    with pytest.warns(RuntimeWarning, match="sample faster"):
        assert pl.simulate(result, [0, 2.1e6], rate=0.7, duration=6).energy_rises


def test_a_rise_is_not_blamed_on_anything_if_the_region_is_unknown(result):
    with pytest.warns(RuntimeWarning, match="none is on record"):
        trajectory = pl.simulate(result.classic, [0, 3e7], duration=1, rate=200)
    assert trajectory.level is None and not trajectory.energy_rises


def test_a_sweep_over_routes_gives_each_route_and_the_cost_of_the_lqr(tmp_path, pbc):
    (tmp_path / "tank.toml").write_text(TANK)
    command = ["sweep", tmp_path / "tank.toml", "--out", tmp_path / "out", "--workers", 1]
    status, data = pbc(*command, "--routes", "closed-form,regional", "--controller", "classic")
    with open(data["csv"], encoding="utf-8", newline="") as file:
        table = list(csv.DictReader(file))
    assert status == 0
    assert [(line["route_asked"], line["route"]) for line in table] == [
        ("closed-form", "closed-form"),
        ("regional", "regional"),
    ]
    for row, line in zip(data["rows"], table, strict=True):
        assert row["lqr_total_cost"] == float(line["lqr_total_cost"])
        assert row["lqr_total_cost"] == pytest.approx((1.01**0.5 - 0.1) / 3, rel=0.05)  # Riccati
    text = (tmp_path / "out" / data["rows"][0]["run"] / "report.html").read_text()
    assert "against LQR" in text and "closed-form route, by energy balancing" in text
    status, data = pbc(*command, "--route", "local")
    assert status == 2 and "routes: expected" in data["error"]


def test_a_run_comes_back_as_it_was_saved(saved):
    result, loaded = saved[0], load_run(saved[1])
    assert loaded.to_json() == result.to_json() and repr(loaded) == repr(result)
    assert np.array_equal(samples(loaded.controller)[2], samples(result.controller)[2])
    assert not list(loaded.classic.parameters())


@pytest.mark.parametrize(
    ("name", "factor", "renewed"),
    [
        ("damping.offset", 2, True),
        ("regional.root", 2, True),
        ("regional.gain", -1, False),
        ("damping.ceiling", -1, False),
    ],
)
def test_a_change_withdraws_the_claims_until_they_are_proved_again(
    result, tmp_path, no_report, name, factor, renewed
):
    result = replace(result, settings={**result.settings, "certify_seconds": 1})
    buffer(result.controller, name).mul_(factor)
    assert not result.certificate.stable
    assert result.metrics["passive"]["verdict"] == "undecided"
    result.save(tmp_path / "run")
    loaded = load_run(tmp_path / "run")
    assert bool(loaded.certificate.converges) == renewed
    assert (loaded.metrics["passive"]["verdict"] == "proved") == renewed
    P = np.array(loaded.metrics["regional"]["P"])
    H_d = loaded.controller.energy(torch.tensor(TARGET + SIZES)[None]).item()
    assert H_d == pytest.approx(SIZES @ P @ SIZES / 2)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("route", "scenic"),
        ("route", "closed-form"),
        ("route", ...),
        ("route_reason", 3),
        ("lqr", []),
        ("lqr.total_cost", "low"),
        ("lqr.settled", ...),
        ("lqr.gain", [[1]]),
        ("regional", ...),
        ("regional", None),
        ("regional.inside", ...),
        ("regional.P", [[1, 2], [3, "four"]]),
    ],
)
def test_a_damaged_entry_is_refused_by_name(run, key, value):
    manifest = json.loads((run / "run.json").read_text())
    *path, last = key.split(".")
    table = reduce(dict.get, path, manifest["metrics"])
    table.pop(last) if value is ... else table.update({last: value})
    (run / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(ps.ModelError, match=rf"run\.json is damaged.*'metrics\.{key}'"):
        pl.load(run)


def test_a_run_that_names_no_route_gets_a_report():
    text = words(page.render(load_run(DATA / "runs" / "format-2" / "set-points")))
    assert "closed-form route" in text and "LQR" not in text


def test_a_training_resumes_to_the_same_result_from_each_stage(tmp_path, monkeypatch, no_report):
    # The closed-form designs are tried first, and cannot hold this limit on the whole domain.
    text = TANK.replace("-0.1", "0.1").replace(
        "[training]", "input_limits = { u1 = 1 }\n[training]"
    )
    whole, keep, seen = train(text), Checkpoint.keep, []
    assert whole.metrics["route"] == "regional" and "not by" in whole.metrics["route_reason"]

    def interrupted(self, stage, state):
        keep(self, stage, state)
        seen.append(stage)
        if seen.count(stage) <= 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "keep", interrupted)
    resumed = None
    while resumed is None:
        with contextlib.suppress(KeyboardInterrupt):
            resumed = train(text, out=tmp_path / "run", resume=True)
    assert {"lqr", "gain", "damping"} <= set(seen)
    assert (resumed.to_json(), resumed.history) == (whole.to_json(), whole.history)
    assert (
        resumed.controller._closed_loop().fingerprint == whole.controller._closed_loop().fingerprint
    )


def test_the_stored_sample_keeps_its_route_and_its_region():
    sample = DATA / "runs" / "format-2" / "regional"
    loaded = load_run(sample)
    assert loaded.metrics["route"] == "regional" and "lqr" in str(loaded)
    assert pl.simulate(sample, [0.1, 0]).level == loaded.certificate.level
