"""A certificate rests on proved premises, and holds only for what it was proved for."""

import json
import math
import re
import shutil
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from plants import DATA, QUICK
from safetensors.numpy import load_file, save_file

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._engines.choice import Backend
from pbc_learn._report import page
from pbc_learn._rounding import below, inside
from pbc_learn._runs.loading import load_run
from pbc_symbolic._model.reader import loads

FAULTS = DATA / "faults"
CLASSIC = {**QUICK, "controller": "classic", "iterations": 5}
PROVED = {**QUICK, "iterations": 8, "certify_seconds": 60}


def fault(name, *edits):
    text = (FAULTS / f"{name}.toml").read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    return loads(text)


def train(model, **options):
    return pl.train(model.system, model.task, **options)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(autouse=True)
def quick_report(monkeypatch):
    monkeypatch.setattr(page, "render", lambda result: "<p>report</p>")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The oscillator whose friction is negative beyond |q| = 1, on half of that range."""
    model = fault("edited-run", ("q = [-1, 1]", "q = [-0.5, 0.5]"), ("0.9", "0.3"))
    folder = tmp_path_factory.mktemp("saved") / "run"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "render", lambda result: "")
        assert train(model, out=folder, **PROVED).certificate.converges
    return model, folder


@pytest.fixture
def run(saved, tmp_path):
    return shutil.copytree(saved[1], tmp_path / "run")


def test_an_indefinite_inertia_leaves_no_floor():
    verdict = train(fault("floor-indefinite-inertia"), **CLASSIC).metrics["bounded_below"]
    assert verdict["verdict"] == "refuted" and verdict["witness"]["q"] < -4
    bounded = fault("floor-indefinite-inertia", ("[task]", "[domain]\nq = [-3, 3]\n[task]"))
    assert train(bounded, **CLASSIC).metrics["bounded_below"]["verdict"] == "proved"


def test_a_gap_in_a_range_of_set_points_is_not_certified():
    result = train(fault("setpoint-gap"), **CLASSIC)
    assert any("stationary" in note for note in result.metrics["notes"])
    certificate = pl.certify(result)
    assert not certificate.stable and not certificate.converges


def test_the_set_points_beside_a_gap_are_certified():
    cam = ("(1 - tanh((q1 - 953.125)/0.8)^2)", "max(0, 1 - (q1 - 953.125)^2)^3")
    result = train(fault("setpoint-gap", cam), **CLASSIC)
    assert not pl.certify(result).stable
    assert "stationary at the target" not in pl.certify(result, target={"q1": (0, 9)}).stable.method


@pytest.mark.parametrize(("rest", "proved"), [("log(2)", True), ("0.6931471805599453", False)])
def test_a_target_must_be_exactly_assignable(rest, proved):
    system = ps.System.mechanical(["a", "b"], [[1, 0], [0, 1]], "exp(b) - 2*b", D=1, B=[[1], [0]])
    task = ps.Task(2, [1, rest, 0, 0], [(0, 1), (0, 1), 0, 0], "(a - 1)^2", "u1^2")
    certificate = pl.certify(pl.train(system, task, **CLASSIC))
    assert bool(certificate.converges) == proved
    assert proved or "decimals" in certificate.stable.method


def test_a_limit_holds_at_starts_outside_the_domain_or_is_refused():
    with pytest.raises(ps.DesignError, match="take q outside"):
        train(fault("limit-outside-domain"), route="closed-form", **CLASSIC)
    controller = train(fault("limit-outside-domain", ("u1 = 3", "u1 = 7")), **CLASSIC).controller
    x = torch.cartesian_prod(torch.linspace(-5, 5, 101), torch.linspace(-1, 1, 21)).double()
    assert controller(0.0, x).abs().max() <= 7


def test_a_domain_widened_past_the_premises_is_refused(run, pbc, tmp_path):
    edit(run / "model.toml", "q = [-0.5, 0.5]", "q = [-6, 6]")
    status, output = pbc("certify", run)
    assert status == 1 and "edited" in output["error"] and "not passive" in output["error"]
    status, output = pbc("export", run, "--out", tmp_path / "c")
    assert status == 3 and "not passive" in (tmp_path / "c" / "controller.h").read_text()


def test_a_domain_widened_within_the_premises_is_proved_again(run):
    edit(run / "model.toml", "q = [-0.5, 0.5]", "q = [-0.95, 0.95]")
    certificate = pl.certify(run)
    assert certificate.converges and certificate.box["q"][1] > 0.5


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("model.toml", "g = [[0], [1]]", "g = [[0], [-1]]"),
        ("model.toml", "q = 0,", "q = 0.1,"),
        ("laws.json", '"sub"', '"add"'),
    ],
)
def test_a_law_for_another_model_is_refused(run, name, old, new):
    edit(run / name, old, new)
    with pytest.raises(ps.DesignError, match="train again"):
        pl.certify(run)


def test_a_model_changed_in_python_is_noticed_and_saved_as_such(saved, run):
    result = train(saved[0], out=run, resume=True, **PROVED)
    result.controller.system = fault("edited-run", ("q = [-1, 1]", "q = [-6, 6]")).system
    assert result.to_json()["passive"]["verdict"] == "undecided"
    result.save(run, force=True)
    stored = json.loads((run / "run.json").read_text())
    assert stored["certificate"]["stable"]["verdict"] == "undecided"
    with pytest.raises(ps.DesignError, match="not passive"):
        pl.certify(run)


def test_changed_weights_are_certified_again_when_saved(saved, run):
    result = train(saved[0], out=run, resume=True, **PROVED)
    before = result.certificate
    with torch.no_grad():
        for name, parameter in result.controller.named_parameters():
            parameter -= 3 * name.endswith("stiffness_gains")
    assert before.converges and not result.certificate.stable
    assert "changed after training" in str(result)
    result.save(run, force=True)
    stored = json.loads((run / "run.json").read_text())["certificate"]
    fresh = pl.certify(run)
    assert (stored["level"], stored["stable"]) == (fresh.level, fresh.stable.to_json())
    assert stored["level"] != before.level


def test_an_edited_run_is_not_handed_back_as_finished(saved, run):
    weights = load_file(run / "weights.safetensors")
    weights["controller/stiffness.gains"] -= 1
    save_file(weights, run / "weights.safetensors")
    with pytest.raises(ps.ModelError, match="edited after training"):
        train(saved[0], out=run, resume=True, **PROVED)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_weight_that_is_not_finite_is_refused(run, tmp_path, value):
    controller = pl.load(run)
    dict(controller.named_parameters())[controller._attributes["damping.output"]].data[3] = value
    weights = load_file(run / "weights.safetensors")
    weights["controller/damping.output"][3] = value
    save_file(weights, run / "weights.safetensors")
    with pytest.raises(ps.ModelError, match=r"weights.safetensors.*damping.output"):
        pl.load(run)
    for subject in (run, controller):
        with pytest.raises(ps.ModelError, match=r"damping\.output"):
            pl.certify(subject)
        with pytest.raises(ps.ModelError, match=r"damping\.output"):
            pl.export(subject, tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_a_scale_of_the_wrong_sign_is_refused(run):
    controller = pl.load(run)
    getattr(controller, controller._attributes["damping.ceiling"]).neg_()
    with pytest.raises(ps.DesignError, match=r"damping\.ceiling"):
        pl.certify(controller)


@pytest.mark.parametrize("identity", ["kept", "absent"])
def test_a_run_of_format_1_is_proved_again_and_its_edits_are_noticed(run, identity):
    manifest = json.loads((run / "run.json").read_text())
    del manifest["digests"], manifest["premises"]
    manifest |= {"format": 1} | ({"identity": ""} if identity == "absent" else {})
    (run / "run.json").write_text(json.dumps(manifest))
    assert pl.certify(run).converges
    edit(run / "model.toml", "g = [[0], [1]]", "g = [[0], [-1]]")
    assert pl.certify(run).stable.verdict == "undecided"


@pytest.mark.parametrize("sample", sorted((DATA / "runs").glob("*/*/")), ids=lambda p: p.name)
def test_every_stored_sample_is_certified_again(sample):
    assert pl.certify(sample, budget=60).stable


def test_the_printed_level_is_below_the_saddle():
    certificate = pl.certify(FAULTS / "printed-level.toml")
    printed = float(re.search(r"H_d < (\S+)", str(certificate))[1])
    assert 123456.5 < printed <= certificate.level <= 123456.6


@given(st.floats(-1e12, 1e12), st.floats(1e-9, 1e9))
def test_printed_ranges_lie_inside_and_lose_little(low, width):
    high = low + width
    first, last = map(float, inside(low, high))
    assert low <= first <= last <= high
    assert Fraction(last) - Fraction(first) >= Fraction(999, 1000) * (
        Fraction(high) - Fraction(low)
    )
    assert float(below(high, low)) == last


@pytest.mark.parametrize(
    ("g", "shares"),
    [
        ("[[0, 0], [2, 3]]", lambda q: np.array([2, 3]) / 13),
        ("[[0, 0, 0], [1, 0, 1]]", lambda q: np.array([1, 0, 1]) / 2),
        ('[[0, 0], [1, "q"]]', lambda q: np.array([1, q]) / (1 + q**2)),
    ],
)
def test_redundant_inputs_share_the_work_as_printed(g, shares):
    model = fault("redundant-inputs", ("[[0, 0], [2, 3]]", g))
    trajectory = pl.simulate(model, [0.7, -0.2], duration=1, points=5)
    for (q, p), u in zip(trajectory.x, trajectory.u, strict=True):
        assert u == pytest.approx(shares(q) * (math.sin(q) - 4 * q - p))
    assert pl.certify(model).converges


def test_a_law_without_a_value_at_its_target_is_not_exported(tmp_path):
    system = ps.System(["x"], [[0]], ["x"], "x^2/2")
    model = ps.Model(system, ps.Design("x^2/2", [0], [["-x^2"]]))
    with pytest.raises(ps.DesignError, match="no finite value"):
        pl.export(model, tmp_path)


@pytest.mark.parametrize(
    ("precision", "used"), [("single", (torch.float32, 1e-6)), ("auto", (torch.float64, 1e-10))]
)
def test_a_tolerance_fits_the_precision(monkeypatch, caplog, precision, used):
    seen, build = [], Backend.engine

    def record(self, problem):
        engine = build(self, problem)
        if engine.tolerance:
            seen.append((engine.dtype, engine.tolerance))
        return engine

    monkeypatch.setattr(Backend, "engine", record)
    model = fault("tight-tolerance")
    task = replace(model.task, training={**model.task.training, "precision": precision})
    result = pl.train(model.system, task, iterations=1, **QUICK)
    assert seen == [used] and len(result.history) == 1
    assert ("cannot meet" in caplog.text) == (precision == "single")


def test_a_trained_law_has_a_value_where_its_input_is_idle():
    F = [[0, 1], [-1, -1]]
    system = ps.System(["q", "p"], F, [0, "max(0, 1 - q^2)"], "(q^2 + p^2)/2")
    design = ps.Design("(q^2 + p^2)/2 - max(0, 1 - q^2)^3", [0, 0], F)
    task = ps.Task(2, [0, 0], [(-2, 2), 0], "q^2 + p^2", "u1^2")
    result = pl.train(system, task, design=design, **CLASSIC)
    u = result.controller(0.0, torch.tensor([[-3.0, 1.0], [1.0, 1.0], [0.5, 0.0]]))
    assert u[:, 0].tolist() == pytest.approx([0, 0, -6 * 0.5 * 0.75])
    assert not result.metrics["diverged"]


def test_the_header_of_an_edited_run_promises_nothing_from_its_task(run, tmp_path):
    edit(run / "model.toml", "horizon = 6", "horizon = 7\ninput_limits = { u1 = 0.001 }")
    with pytest.warns(RuntimeWarning, match="edited"):
        header = pl.export(run, tmp_path / "c")[0].read_text()
    assert not any(words in header for words in ("within +-", "After t =", "target 0"))


def test_an_edit_is_not_hidden_by_a_missing_digest(run):
    manifest = json.loads((run / "run.json").read_text())
    del manifest["digests"]["model.toml"]
    (run / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(ps.ModelError, match=r"run\.json.*digests\.model\.toml"):
        pl.certify(run)


def test_weights_in_bfloat16_are_saved(run, tmp_path):
    result = load_run(run)
    result.controller.bfloat16()
    replace(result, settings={"certify_seconds": 0}).save(tmp_path / "short")
    for name, values in pl.load(tmp_path / "short").arrays().items():
        assert np.array_equal(values, result.controller.arrays()[name])
