"""The worst case over uncertain parameters, and integrators, in the report."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._report.data import ReportData
from pbc_learn._report.page import render
from pbc_learn._report.sections.mismatch import worst_case
from pbc_learn._report.sections.verdicts import verdicts
from pbc_symbolic._model.reader import loads

MASS = """
[mechanical]
coordinates = ["q"]
M = "m"
V = "m*a*q"
[parameters]
m = 2
a = 3
[task]
horizon = 3
target = { q = 0 }
initial = { q = 1, q_dot = 0.5 }
terminal_cost = "q^2"
running_cost = "q^2 + q_dot^2/10 + (u1 - u1_ref)^2/100"
uncertain = { m = [1.5, 3], a = [2.9, 3.2] }
"""
QUICK = {"iterations": 0, "test_starts": 8, "progress": False, "controller": "classic"}


def trained(more="", **options):
    model = loads(MASS + more)
    return pl.train(model.system, model.task, route="regional", **QUICK | options)


def words(source):
    assert "This section failed" not in source
    return re.sub("<[^>]*>", " ", source)


@pytest.fixture(scope="module")
def result():
    return trained(certify_seconds=0)


def by_scipy(result, m, a, times):
    """Return q, q' and the running cost. The law forms p with the model's mass."""
    ((k, d),) = result.metrics["regional"]["L"]

    def rate(t, y):
        q, v, _ = y
        push = -k * q - d * 2 * v
        return [v, (6 + push) / m - a, q**2 + v**2 / 10 + push**2 / 100]

    return solve_ivp(rate, times[[0, -1]], [1, 0.5, 0], t_eval=times, rtol=1e-9, atol=1e-9).y


def test_every_corner_has_the_cost_and_the_resting_error_of_its_plant(result):
    plants = result.metrics["uncertain"]["corners"]
    values = [tuple(plant["parameters"].values()) for plant in plants]
    assert values == [(2, 3), (1.5, 2.9), (1.5, 3.2), (3, 2.9), (3, 3.2)]
    for plant, (m, a) in zip(plants, values, strict=True):
        q, _, running = by_scipy(result, m, a, np.array([0, 3]))[:, -1]
        error = abs(m * a - 6) / result.metrics["regional"]["L"][0][0]
        assert plant["total_cost"] == pytest.approx(q**2 + running, rel=1e-3)
        assert plant["resting_error"]["q"] == pytest.approx(error, abs=1e-4)


def test_the_worst_plant_is_named_and_drawn_beside_the_nominal_one(result):
    data, plants = ReportData(result), result.metrics["uncertain"]["corners"]
    q, v, _ = by_scipy(result, 3, 3.2, data.times)
    np.testing.assert_allclose(data.worst.paths.states[:, 0], np.c_[q, 2 * v], atol=1e-3)
    text = words(worst_case(data))
    assert "worst plant: m = 3, a = 3.2" in text and "each of the 4 corners" in text
    assert all(f"{plants[i]['total_cost']:.5g}" in text for i in (0, 4))


def test_a_run_without_corners_keeps_its_other_sections(result):
    earlier = {k: v for k, v in result.metrics["uncertain"].items() if k != "corners"}
    text = words(render(replace(result, metrics=result.metrics | {"uncertain": earlier})))
    assert "Worst case" not in text and "Cost across m" in text


def test_the_verdicts_give_their_figures_and_say_which_loop_they_cover(result):
    assert "Every verdict covers the continuous loop" in words(verdicts(ReportData(result)))
    proved = ps.Verdict("proved", "somehow")
    claims = {"robust": proved, "resting_error": {"q": 0.1234561, "p_q": 0.0}, "sampled": proved}
    certificate = replace(result.certificate, gain_margin=(0.2, 7.5), delay_margin=0.04, **claims)
    data = ReportData(replace(result, certificate=certificate))
    text = words(verdicts(data))
    for wanted in ("at most 0.123457 in q.", "0.2 to 7.5 times", "0.04 more", "last verdict alone"):
        assert wanted in text
    assert "0.123457" in worst_case(data).partition("proved bound")[2]


@pytest.mark.slow
def test_every_section_takes_integrators():
    result = trained("integrate = true\nrate = 200\n", certify_seconds=8)
    text, data = words(render(result)), ReportData(result)
    for wanted in ("integral action", "Integrated quantity q", "Integrator memory[0]", "cut"):
        assert wanted in text
    assert "The loop is continuous here" in text
    assert abs(data.worst.paths.states[-1, 0, 2]) > 10 * abs(data.worst.paths.states[-1, 0, 0])
    assert result.plot()._repr_png_()
