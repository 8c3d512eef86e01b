import base64
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import sympy as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._figures import Picture, house_style, printable
from pbc_learn._report.data import ReportData
from pbc_learn._report.page import render
from pbc_learn._report.panels import energy, motion
from pbc_learn._report.panels.region import Region
from pbc_learn._report.sections import gallery, tables
from pbc_learn._report.sections.animation import animation
from pbc_learn._report.sections.mathematics import typeset
from pbc_symbolic._present.blocks import Formula, equals

QUICK = {"iterations": 10, "test_starts": 32, "certify_seconds": 0, "progress": False}


class Page(HTMLParser):
    """A report as a browser would read it."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.text, self.images, self.links, self.ids = set(), "", {}, [], []
        self.feed(source)
        assert "This section failed" not in self.text

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[key] for key in ("src", "href") if key in attributes]
        self.ids += [attributes["id"]] if "id" in attributes else []
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(attributes["src"].partition(",")[2]))
            self.images[attributes["alt"]] = [text.strip() for text in svg.itertext()]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def pendulum():
    model = ps.load("pendulum-limited")
    task = replace(model.task, uncertain={"m": (0.9, 1.1)})
    return pl.train(model.system, task, **QUICK | {"certify_seconds": 60})


@pytest.fixture(scope="module")
def page(pendulum):
    return Page(render(pendulum))


def drawn(panel, *arguments):
    with house_style():
        axes = Picture().add_subplot()
        panel(axes, *arguments)
    return axes


def test_the_page_needs_no_network(page):
    assert all(link.startswith("data:") or link[1:] in page.ids for link in page.links)
    assert not page.tags & {"link", "iframe"}
    assert not re.search(r"url\(|@import|https?:", page.text)
    assert {"math", "mfrac", "mtable"} <= page.tags


def test_it_shows_the_costs_beside_the_classic_controller(page, pendulum):
    for metrics in (pendulum.metrics, pendulum.metrics["classic"]):
        for key in ("terminal_cost", "running_cost", "total_cost"):
            assert f"{metrics[key]:.6g}".replace("-", "−") in page.text


def test_it_has_every_picture(page):
    assert {
        "Phase portrait of q and p",
        "Shaped and natural potential along q",
        "Damping maps for u1",
        "Closed-loop energy over time",
        "Region in q and p",
        "Cost across m",
        "Resting error across m",
        "Learning curve",
    } <= page.images.keys()
    assert "limit" in page.images["Input u1 over time"]


def test_a_drawn_trajectory_is_that_of_the_controller(pendulum):
    data, plant = ReportData(pendulum), ps.to_torch(pendulum.controller.system)
    line = drawn(motion.phase_portrait, data, (0, 1)).collections[-1].get_segments()[3]

    @torch.no_grad()
    def rate(t, x):
        x = torch.tensor(x)[None]
        return plant.dynamics(x, pendulum.controller(float(t), x))[0].numpy()

    times = data.times[:20]
    exact = solve_ivp(rate, times[[0, -1]], line[0], t_eval=times, rtol=1e-6, atol=1e-6).y.T
    assert np.abs(line[:20] - exact).max() < 2e-3


def test_the_natural_potential_is_the_plants(pendulum):
    q, V = drawn(energy.potential, ReportData(pendulum), 0).lines[0].get_data()
    assert np.allclose(V, 9.81 * (1 - np.cos(q)) + q**2 / 4)


def test_a_start_is_in_the_region_only_if_it_is_in_the_box_and_below_the_level(pendulum):
    small = replace(pendulum.certificate, level=30.0, box={"q": (-9, 1), "p": (-9, 9)})
    region = Region.of(ReportData(replace(pendulum, certificate=small)))
    low = pendulum.controller.energy(torch.tensor(region.starts)).detach().numpy() < 30
    assert (region.inside == (low & (region.starts[:, 0] <= 1))).all()
    assert 0 < region.inside.sum() < low.sum()


def test_no_region_is_drawn_unless_it_is_proved(pendulum):
    doubtful = replace(pendulum.certificate, stable=ps.Verdict("undecided", "no time"))
    assert gallery.certified_region(ReportData(replace(pendulum, certificate=doubtful))) == ""


@pytest.mark.parametrize("history", [(), (np.nan,) * 3, (1e30, np.inf, -4.0), (2.0,) * 100_000])
def test_any_history_gives_a_small_learning_curve(pendulum, history):
    section = gallery.learning(ReportData(replace(pendulum, history=history)))
    assert "Learning curve" in Page(section).images
    assert len(section) < 60_000


def test_the_overview_displays_in_a_notebook_whatever_the_users_style_is(pendulum):
    from matplotlib import pyplot

    with matplotlib.rc_context({"text.usetex": True}):
        figure = pendulum.plot()
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert matplotlib.rcParams["text.usetex"]
    assert len(figure.axes) == 6
    assert figure.canvas.manager is None
    with pytest.warns(UserWarning, match="non-interactive"), pytest.MonkeyPatch.context() as patch:
        patch.setenv("DISPLAY", ":unused")  # or matplotlib does not say that it cannot show
        figure.show()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_drawing_does_not_import_pyplot():
    check = "import sys, pbc_learn._sweep.pareto; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_odd_names_stay_text_in_a_circuit_of_one_state_in_microfarads():
    q, u = sp.Symbol("q<b>$x$"), sp.Symbol(r"电压 $\oops{")
    name = "<script>1</script> & $\\frac\x01"
    system = ps.System([q], [[0]], [1], q**2 / 2e-6, inputs=[u], name=name)
    task = ps.Task(2e-6, {q: 0}, {q: (-3e-6, 5e-6)}, 1e12 * q**2, 1e4 * u**2)
    result = pl.train(system, task, **QUICK | {"certify_seconds": 60})
    page = Page(source := render(result))
    assert source.count("<script") == 1 and "b" not in Page(animation(ReportData(result))).tags
    assert printable(name) in page.text
    assert {q.name, "1e−6"} <= set(page.images[f"{q.name} over time"])
    assert u.name in page.images[f"Input {u.name} over time"]
    assert {f"Damping maps for {u.name}", "Energy of the starts, and the level"} <= set(page.images)
    assert result.plot()._repr_png_()


@settings(max_examples=150)
@given(st.text(st.sampled_from("\\{}$&#%<>^~'\" ;é电θ") | st.characters(), min_size=1, max_size=6))
def test_any_name_is_typeset_as_text(name):
    name = f"a{name}b".replace("_", "")
    markup = typeset(Formula((equals(sp.Symbol(name), sp.Rational(1, 7)),)))
    page = Page(markup)
    assert page.tags <= {"div", "math", "mrow", "mi", "mo", "mn", "mfrac", "msub"}
    assert page.text.endswith("=17")
    assert all(c in page.text for c in name if c in "\\{}$&#%<>^~'\";é电")


def test_diverged_starts_are_named_and_do_not_set_the_scale():
    system = ps.System(["x", "y"], [[-1, 0], [0, -1]], [0, 1], "x^2/2 - x^4/4 + y^2/2")
    task = ps.Task(2, [0, 0], [(-1.2, 1.2), (-1, 1)], "x^2 + y^2", "u1^2", 0.1)
    result = pl.train(system, task, controller="classic", **QUICK)
    page = Page(render(result))
    assert "starts that diverge" in page.text and "end early" in page.text
    assert "neural" not in page.text
    assert "The gain K is the same at every time and state" in page.text
    assert max(np.abs(ReportData(result).window(0))) < 2


def test_a_design_is_derived_with_its_free_function():
    model = ps.load("inertia-wheel")
    page = Page(render(pl.train(model.system, model.task, controller="classic", **QUICK)))
    for words in ("by IDA-PBC", "Matches: proved", "What training may change", "tuned k1"):
        assert words in page.text
    assert "Phase portrait of q2 and p2" in page.images


def test_several_inputs_and_set_points_each_have_their_panels():
    system = ps.System.mechanical(["a", "b"], [[2, 0], [0, 1]], "a^2/2 + (a - b)^2/2")
    terminal = "(a - a_ref)^2 + b^2 + p_a^2 + p_b^2"
    task = ps.Task(2, [(-1, 1), 0, 0, 0], [(-1, 1)] * 2 + [0, 0], terminal, "u1^2 + u2^2", 0.1)
    page = Page(render(pl.train(system, task, **QUICK)))
    assert "three set points" in page.text
    assert {"Damping maps for u2", "Input u2 over time"} <= page.images.keys()
    assert "p_b" in page.images["Damping maps for u2"]


def test_a_python_cost_and_a_module_are_reported():
    system = ps.System(["x"], [[0]], [1], "x^2/2")
    task = ps.Task(1, [0], [(-1, 1)], "x^2", lambda t, x, u, target: u[:, 0] ** 2)
    damping = torch.nn.Linear(2, 1)
    torch.nn.init.zeros_(damping.weight), torch.nn.init.constant_(damping.bias, 0.1)
    result = pl.train(system, task, damping=damping, **QUICK | {"steps": 8})
    assert result.controller.law.modules == ["damping"]
    assert "The running cost is a Python function" in Page(render(result)).text


def test_a_section_that_fails_costs_no_other(pendulum, monkeypatch, caplog):
    monkeypatch.setattr(ReportData, "draw", lambda *_: 1 / 0)
    source = render(pendulum)
    assert "ZeroDivisionError" in source and "ZeroDivisionError" in caplog.text
    assert tables.costs(ReportData(pendulum)) in source and "<math" in source
