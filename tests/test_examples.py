import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot, rc_context

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys, caplog):
    """Run a script with --quick, check that it drew its figure, and return its variables."""

    def run(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", "out"])
        with rc_context():
            variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        pyplot.close("all")
        assert pyplot.imread(tmp_path / "out" / f"{name}.png").std() > 0.05
        assert "failed" not in caplog.text
        return variables | {"printed": capsys.readouterr().out}

    return run


def test_the_pendulum_beats_the_classic_controller(example):
    result = example("pendulum")["result"]
    assert result.total_cost < result.metrics["classic"]["total_cost"] < -4.8


def test_the_energy_is_stationary_at_every_set_point(example):
    assert example("set_points")["slopes"].abs().max() < 1e-9


@pytest.mark.slow
def test_the_neural_front_lies_below_the_classic_one(example):
    printed = example("pareto")["printed"]
    ((neural, classic),) = re.findall(r"neural (\S+), classic (\S+)", printed)
    assert float(neural) < float(classic)


@pytest.mark.slow
def test_the_papers_recipe_uses_the_continuous_adjoint(example):
    result = example("paper_recipe")["result"]
    assert result.settings["gradient"] == "continuous"
    assert len(result.history) == 2


def test_a_basis_and_modules_take_the_place_of_the_networks(example):
    variables = example("basis_and_module")
    assert "Fourier basis" in variables["printed"]
    assert variables["result"].settings["potential"] == "module Sequential"
