import contextlib
import dataclasses
from pathlib import Path

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import pbc_symbolic as ps
from pbc_symbolic._expressions import limits
from pbc_symbolic._model.builtin import builtin_paths
from pbc_symbolic._model.model import dumps, without_callables
from pbc_symbolic._model.reader import loads

# The UR5 needs a URDF from another package, and is saved in test_field_plants.py.
FILES = sorted(
    p for p in Path(__file__).parents[2].glob("data/*/*.toml") if p.stem != "ur5-payload"
)
PENDULUM = builtin_paths()["pendulum"].read_text(encoding="utf-8")
TWO_LINK_ARM = dumps(ps.load("two-link-arm"))


def contents(model):
    s = model.system
    return (
        s.name,
        s.states,
        s.inputs,
        s.F,
        s.g,
        s.H,
        s.parameters,
        s.domain,
        model.design,
        model.task,
    )


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_model_reads_back_the_same(path, tmp_path):
    model = ps.load(path)
    model.save(tmp_path / "copy.toml")
    assert contents(ps.load(tmp_path / "copy.toml")) == contents(model)


def test_a_python_model_with_odd_names_reads_back(tmp_path):
    x, pi, rate = sp.symbols(r"\theta pi λ")
    system = ps.System(
        [x],
        -rate,
        1,
        sp.pi * x**2 / pi,
        parameters={pi: 1 / 3, rate: 1e-20},
        domain={x: (0, sp.oo)},
        name='a "b"\n\\',
    )
    training = {"width": 8, "rate": 0.5, "layers": [1, 2], "solver": {"exact": True}}
    task = ps.Task(
        sp.pi, {x: 1}, {x: (0, 2)}, x**2, "u1^2", uncertain={rate: (1, 2)}, training=training
    )
    ps.Model(system, task=task).save(tmp_path / "odd.toml")
    again = ps.load(tmp_path / "odd.toml")
    assert contents(again)[:8] == contents(ps.Model(system))[:8]
    assert (again.task.horizon, again.task.training) == (sp.pi, training)
    assert type(again.task.training["rate"]) is float


def test_a_callable_cost_cannot_be_stored_and_nothing_is_lost(tmp_path, refusal):
    model = ps.load("pendulum")
    task = dataclasses.replace(model.task, terminal_cost=lambda x, target: x.sum(-1))
    model, path = dataclasses.replace(model, task=task), tmp_path / "model.toml"
    path.write_text("earlier")
    assert "task.terminal_cost: a model file cannot store" in refusal(model.save, path)
    assert path.read_text() == "earlier"
    assert loads(dumps(without_callables(model))).task.terminal_cost == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_any_editors_file_reads_like_a_clean_one(encoding, ending, tmp_path):
    text = PENDULUM.replace('"-beta"', '"−β"').replace("\n", ending)
    (tmp_path / "model.toml").write_bytes(text.encode(encoding))
    assert contents(ps.load(tmp_path / "model.toml")) == contents(ps.load("pendulum"))


def test_no_break_spaces_are_spaces():
    assert contents(loads(PENDULUM.replace(" = ", "\u00a0=\u00a0"))) == contents(loads(PENDULUM))


def test_a_changed_parameter_moves_what_is_written_with_it(refusal):
    model = loads(PENDULUM.replace("horizon = 3.0", 'horizon = "3*J"'), parameters={"r": 2})
    assert model.task.horizon == 12
    assert "did you mean 'beta'" in refusal(ps.load, "pendulum", parameters={"bta": 1})


def test_a_legacy_code_page_is_not_guessed(tmp_path, refusal):
    (tmp_path / "model.toml").write_bytes(f"\n# µ\n{PENDULUM}".encode("cp1252"))
    assert "line 2 is not valid UTF-8" in refusal(ps.load, tmp_path / "model.toml")


def test_decimals_are_exact_beyond_a_double():
    model = loads(PENDULUM.replace("k = 0.5", "k = 0.50000000000000000001"))
    assert model.system.values[sp.Symbol("k")] == sp.S.Half + sp.Rational(1, 10**20)
    assert contents(loads(dumps(model))) == contents(model)


def test_all_problems_are_reported_together_each_with_its_key():
    text = PENDULUM.replace("-beta", "-bta").replace("k = 0.5", "k = nan")
    text = text.replace("horizon", "horizn").replace("abs(u1)", "abs(u)") + "[domian]\n"
    with pytest.raises(ps.ModelError) as caught:
        loads(text)
    problems = dict(problem.split(": ", 1) for problem in caught.value.problems)
    assert problems.keys() == {
        "system.F[1][1]",
        "parameters.k",
        "task.horizn",
        "task.horizon",
        "task.running_cost",
        "domian",
    }
    assert "'horizon'" in problems["task.horizn"] and "'domain'" in problems["domian"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "needs one of"),
        (PENDULUM + "[mechanical]", "[system], [mechanical]"),
        ("format = 3\n[later]", "upgrade"),
        ("format = 'one'", "version number"),
        ("horizon = 1\n" + PENDULUM, "belongs under [task]"),
        (PENDULUM.replace("k = 0.5", "k = 2*pi"), "goes in quotes"),
        (PENDULUM.replace("k = 0.5", "k = 0,5"), "with a point"),
        (PENDULUM.replace("k = 0.5", "k = true"), "parameters.k"),
        (PENDULUM.replace("k = 0.5", "k = 1e400"), "parameters.k"),
        (PENDULUM.replace("k = 0.5", "k = " + "9" * 5000), "digits"),
        (PENDULUM.replace("k = 0.5", "k = [0x" + "f" * 5000 + "]"), "parameters.k"),
        ("<robot/>", "[robot]"),
        ("a = " + "[" * 5000, "nested"),
        ("a = " + "[" * 60 + "]" * 60, "nested"),
        ("a" + ".a" * 100_000 + " = 1", "nested"),
        ("#" * (limits.FILE_BYTES + 1), "limit"),
        (f"[system]\nstates = {[f'x{i}' for i in range(201)]}", "the limit is 200"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_is_refused(text, words, refusal):
    assert words in refusal(loads, text)


def test_what_sympy_cannot_read_in_time_is_refused(monkeypatch, refusal):
    monkeypatch.setattr(limits, "SECONDS", 0.5)
    text = PENDULUM.replace("cos(q)", "tanh(" * 45 + "q" + ")" * 45, 1)
    assert "system.H: still not read" in refusal(loads, text)


def test_a_missing_file_gets_a_suggestion(tmp_path, refusal):
    assert "did you mean 'pendulum'" in refusal(ps.load, "pendullum")
    assert "folder" in refusal(ps.load, tmp_path)


VALUES = [
    "1",
    "-1",
    "inf",
    "true",
    '""',
    '"q"',
    '"k/0"',
    "[]",
    "[[]]",
    "[1, 2]",
    '["q", "q"]',
    "[[1], 2]",
    "{}",
    "{ q = 1 }",
    "{ k = [] }",
    "07:00:00",
]
EVERY_KEY = (
    PENDULUM
    + """input_limits = { u1 = 1 }
uncertain = { k = [1, 2] }
[domain]
q = [-9, 9]
[design]
V_d = "q^2"
M_d = 1
J_2 = 0
K_v = 1
equilibrium = [0, 0]
tune = ["k"]
shapeable = ["q"]
"""
)


@settings(max_examples=80)
@given(st.data())
def test_any_value_under_any_key_gives_a_model_or_a_model_error(data):
    lines = data.draw(st.sampled_from([EVERY_KEY, TWO_LINK_ARM])).splitlines()
    index = data.draw(st.sampled_from([i for i, line in enumerate(lines) if " = " in line]))
    lines[index] = f"{lines[index].split(' = ')[0]} = {data.draw(st.sampled_from(VALUES))}"
    model = None
    with contextlib.suppress(ps.ModelError):
        model = loads("\n".join(lines))
    assert model is None or dumps(loads(dumps(model))) == dumps(model)


def test_every_listed_model_loads(pbc):
    status, output = pbc("list")
    assert status == 0 and len(output["models"]) == len(builtin_paths())
    for entry in output["models"]:
        model = ps.load(entry["name"])
        assert (model.system.name, model.task is not None) == (entry["title"], entry["task"])
    assert pbc("list", "pendulum")[1]["text"] == PENDULUM
    assert pbc("list", "pendullum")[0] == 2
