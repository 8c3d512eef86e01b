"""The report's animation: its geometry, and the page in a real browser."""

import re
from dataclasses import replace
from importlib.metadata import files

import numpy as np
import pytest
import torch
from browser import CHROMIUM, chromium
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._report.animation.geometry import linkage
from pbc_learn._report.data import ReportData
from pbc_learn._report.page import render
from pbc_learn._report.sections.animation import animation
from pbc_symbolic._model.reader import loads

PENDULUM = """
name = "</script><script>document.title = 1</script>"
[mechanical]
coordinates = ["q"]
M = 1
V = "-2*cos(q)"
[definitions]
{points}
[task]
horizon = 4
target = {{ q = "pi" }}
initial = {{ q = 0.5, q_dot = 0 }}
terminal_cost = "(q - pi)^2"
running_cost = "(q - pi)^2 + q_dot^2 + u1^2/10"
"""
POINTS = 'point0_x = 0\npoint1_x = "sin(q)"\npoint1_y = "-cos(q)"'
QUICK = {"iterations": 0, "test_starts": 8, "progress": False, "controller": "classic"}
TWO_FRAMES = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


def trained(points, **options):
    model = loads(PENDULUM.format(points=points))
    return pl.train(model.system, model.task, **QUICK | {"certify_seconds": 0} | options)


@pytest.fixture(scope="module")
def result():
    """A regional run, whose start is outside its region."""
    run = trained(POINTS, route="regional", certify_seconds=30)
    assert run.certificate.stable
    return replace(run, certificate=replace(run.certificate, level=run.certificate.level / 1e3))


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    if not CHROMIUM:
        pytest.skip("there is no Chromium")
    with chromium(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    path.write_text(render(result), encoding="utf-8")
    return path


def clock(tab):
    return float(tab.value("document.querySelector('output').value").removeprefix("t = "))


def scrub(tab, share):
    slider = "document.querySelector('.player input')"
    tab.value(
        f"{slider}.value = {share} * {slider}.max; {slider}.dispatchEvent(new Event('input'))"
    )


def test_the_page_plays_and_pauses_with_no_error_and_no_network(tab, page):
    tab.open(page)
    while clock(tab) == 0:
        tab.value(TWO_FRAMES)
    tab.click(".player button")
    paused = clock(tab), tab.centre(".stage svg > .tip")
    tab.value(TWO_FRAMES)
    assert (clock(tab), tab.centre(".stage svg > .tip")) == paused
    assert tab.value("document.querySelector('.player button').textContent") == "Play"

    assert tab.value("document.title").startswith("</script>")
    assert not tab.announced("Runtime.exceptionThrown") + tab.announced("Log.entryAdded")
    requests = tab.announced("Network.requestWillBeSent")
    assert {r["request"]["url"].partition(":")[0] for r in requests} == {"file", "data"}


def test_the_pendulum_on_the_screen_moves_as_the_loop_does(tab, page, result):
    law = result.metrics["regional"]
    (gain,), P = np.array(law["L"]), np.array(law["P"])
    exact = solve_ivp(
        lambda t, x: [x[1], -2 * np.sin(x[0]) - gain @ (x - [np.pi, 0])],
        (0, 5), [0.5, 0], rtol=1e-9, atol=1e-9, dense_output=True,
    ).sol  # fmt: skip
    tab.open(page)
    shown = []
    for share in (0, 0.1, 0.3, 1):
        scrub(tab, share)
        right, down = np.subtract(tab.centre(".stage svg > .tip"), tab.centre(".stage .anchor"))
        e = exact(clock(tab)) - [np.pi, 0]
        assert np.arctan2(right, down) % (2 * np.pi) == pytest.approx(e[0] + np.pi, abs=0.02)
        shown.append(tab.value("document.querySelector('.phases').innerText"))
        assert ("passive" in shown[-1]) == (e @ P @ e / 2 < result.certificate.level)
    assert "may rise" in shown[0] and "passive" in shown[-1]


def test_it_fits_a_phone_and_stays_still_for_those_who_ask(tab, page):
    tab.open(page, width=360, reduced_motion=True)
    tab.value(TWO_FRAMES)
    assert clock(tab) == 0
    assert tab.value("document.documentElement.scrollWidth") <= 360


def test_without_points_the_coordinates_are_shown():
    section = animation(ReportData(trained("")))
    assert 'aria-label="The coordinates"' in section and "point0_x" in section


def test_a_point_without_a_value_is_named():
    section = animation(ReportData(trained('point0_x = 0\npoint1_y = "sqrt(q - 1)"')))
    assert 'aria-label="The coordinates"' in section and "point1 has no value" in section


def test_a_robots_joints_are_where_mujoco_has_them():
    mujoco = pytest.importorskip("mujoco")
    urdf = next(f.locate() for f in files("example-robot-data") if f.name == "ur5_robot.urdf")
    source = re.sub(r"<(visual|collision)>.*?</\1>", "", urdf.read_text(), flags=re.S)
    model = mujoco.MjModel.from_xml_string(source)
    x, state = np.random.default_rng(0).uniform(-3, 3, (3, 12)), mujoco.MjData(model)
    parts = linkage(ps.System.from_urdf(urdf), x)
    for pose, joints in zip(x, np.swapaxes(parts.anchors + parts.hinges, 0, 1), strict=True):
        state.qpos = pose[:6]
        mujoco.mj_kinematics(model, state)
        np.testing.assert_allclose(joints, state.xanchor, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "masses"),
    [
        ("cart-pole", [0.2]),
        ("ball-and-beam", [1]),
        ("acrobot", [0.5, 1]),
        ("two-link-arm", [0.5, 1]),
    ],
)
def test_the_built_in_points_are_as_high_as_the_potential_says(name, masses):
    system = ps.load(name).system
    x = np.random.default_rng(0).uniform(-2, 2, (5, 4)) * [1, 1, 0, 0]
    parts = linkage(system, x)
    heights = np.array(parts.hinges + parts.tips)[-len(masses) :, :, 1]
    V = ps.to_torch(system).energy(torch.tensor(x)).numpy()
    np.testing.assert_allclose(np.diff(V), np.diff(9.81 * np.dot(masses, heights)))
