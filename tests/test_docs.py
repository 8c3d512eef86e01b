"""Runs what the README and the manual show."""

import re
import shlex
import shutil
from pathlib import Path

import nbclient
import nbformat
import plants
import pytest

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._cli.main import build_parser, main
from pbc_learn._training.closed_form import route

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """The runs and the model that pages refer to."""
    folder = tmp_path_factory.mktemp("workspace")
    for run, name in {
        "pendulum": "pendulum",
        "arm": "two-link-arm",
        "set-points": "pendulum-set-points",
    }.items():
        model = plants.model(name)
        pl.train(model.system, model.task, iterations=10, out=folder / "runs" / run, **plants.QUICK)
    return folder


SLOW_PAGES = ("certificates.md", "deployment.md", "sweeps.md", "training.md", "tutorial.md")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if page.name != "mujoco.md"  # which has a test of its own
    ],
)
def test_every_snippet_runs(page, request, tmp_path, monkeypatch):
    if re.search(
        "pbc (certify|simulate|export) runs/(pendulum|arm|set-points)", page.read_text("utf-8")
    ):
        shutil.copytree(request.getfixturevalue("workspace"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(route, "_ITERATIONS_PER_STATE", 20)
    namespace = {"__name__": "snippet"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "toml" and re.search(r"^\[(system|mechanical)\]", text, re.M):
            Path(re.match(r"(?:# (\S+\.toml))?", text)[1] or "model.toml").write_text(text)
        for line in re.findall(r"^pbc (.*)", text.replace("\\\n", ""), re.M):
            arguments = shlex.split(line, comments=True)
            if (
                arguments[0] == "sweep"
            ):  # whole grids take minutes; the sweep's own tests run small ones
                build_parser().parse_args(arguments)
            else:
                assert main(arguments) in ((0, 1) if arguments[0] == "check" else (0,)), line


@pytest.mark.slow
def test_the_notebook_is_the_tutorial_and_runs(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    tutorial = [
        text.strip()
        for language, text in blocks(ROOT / "docs" / "tutorial.md")
        if language == "python"
    ]
    assert [cell.source for cell in cells] == tutorial
    nbclient.NotebookClient(
        notebook, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    shown = {kind for cell in cells for output in cell.outputs for kind in output.get("data", {})}
    assert "image/png" in shown
    assert shown & {"text/latex", "text/markdown"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(
        r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")
    ):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("package", [ps, pl])
def test_every_public_name_exists_and_is_documented(package):
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in package.__all__:
        assert getattr(package, name).__doc__
        assert f"`{name}" in page


def test_each_premise_names_a_function_that_exists():
    named = re.findall(r"`(\w+)\.(\w+)`", (ROOT / "docs" / "guarantees.md").read_text("utf-8"))
    assert len(named) > 50
    for module, name in named:
        sources = (path.read_text("utf-8") for path in ROOT.glob(f"pbc_*/**/{module}.py"))
        assert any(re.search(rf"(def|class) {name}\b", text) for text in sources), (module, name)
