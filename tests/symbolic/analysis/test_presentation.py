"""Text, JSON, LaTeX and notebooks."""

import json
import pickle
import shutil
import subprocess

import pytest
import sympy as sp

import pbc_symbolic as ps


@pytest.fixture(scope="module")
def odd():
    """A system whose names mean something to LaTeX and to HTML."""
    q, p, k = sp.Symbol("θ_a_b"), sp.Symbol(r"\input{x}%"), sp.Symbol("k_")
    name = r"50% of $x_1 & <b>#2</b> \end{document} é 中"
    return ps.System(
        [q, p], [[0, 1], [-1, -k]], [0, 1], p**2 / 2 - sp.cos(q), parameters={k: 1}, name=name
    )


def test_text_holds_the_derivation():
    text = str(ps.analyze(ps.load("pendulum").system))
    assert "∂H_a/∂p = 0" in text
    assert "z1 = q" in text
    assert "u1 = -∂Phi/∂z1" in text


def test_json_equations_read_back(data):
    system = ps.load(data / "cases" / "dc-motor.toml").system
    found = json.loads(json.dumps(ps.analyze(system).to_json()))
    named = system.with_parameters({"dH_a_dphi": 1, "dH_a_dp": 1})
    expected = {named.expression("K*dH_a_dphi + b*dH_a_dp"), named.expression("dH_a_dphi")}
    assert set(map(named.expression, found["matching_equations"])) == expected


def test_notebook_shows_mathematics_and_keeps_names_as_text(odd):
    markdown = ps.analyze(odd)._repr_markdown_()
    assert r"\frac{\partial H_{a}}" in markdown
    assert "<b>" not in markdown


def test_results_can_be_sent_to_another_process(odd):
    analysis = ps.analyze(odd)
    assert str(pickle.loads(pickle.dumps(analysis))) == str(analysis)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(odd, data, tmp_path):
    model = ps.load(data / "cases" / "ball-and-beam.toml")
    others = [ps.analyze(model.system), ps.verify(model.system, model.design)]
    head, _, tail = ps.analyze(odd).to_latex().rpartition(r"\end{document}")
    body = "\n".join(result.to_latex(standalone=False) for result in others)
    (tmp_path / "a.tex").write_text(head + body + r"\end{document}" + tail, encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout
