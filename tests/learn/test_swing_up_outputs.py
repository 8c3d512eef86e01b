"""What the report and the simulator say of a swing-up."""

import re

import numpy as np
import pytest
from plants import DATA

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._figures import Picture
from pbc_learn._report.data import ReportData
from pbc_learn._report.page import render
from pbc_learn._report.panels.motion import approach_over_time

pytestmark = pytest.mark.slow
KNOCK = {3: {"q_load": 5}, 3.3: {"q_load": 0}}


@pytest.fixture(scope="module")
def result():
    model = ps.load(DATA / "tasks" / "weak-pendulum.toml")
    return pl.train(model.system, model.task, test_starts=64, certify_seconds=10, progress=False)


def test_the_report_marks_the_hand_over_where_the_region_is_entered(result):
    text = re.sub("<[^>]*>", "", render(result))
    assert "This section failed" not in text
    for wanted in ("A swing-up controller", "hand-over", "Passive on a region", "not passive"):
        assert wanted in text
    data, axes = ReportData(result), Picture().add_subplot()
    energy = data.controllers[-1].paths.energy
    trajectory = pl.simulate(result, data.starts[energy[0].argmax()], points=3001)
    marked = float(re.search(r"From t = ([\d.]+): in the proved region", text)[1])
    assert marked == pytest.approx(trajectory.passive[0][0], abs=0.035)  # a frame, and rounding

    approach_over_time(axes, data)
    shares = np.array(axes.collections[0].get_segments())[..., 1].T
    assert (shares[0] == 1).all() and not shares[energy < data.level].any()


def test_a_sampled_swing_up_recovers_from_a_knock_and_is_judged_in_its_region_alone(result):
    trajectory = pl.simulate(result, [0, 0], rate=200, steps=KNOCK, duration=15)
    (entry, knock), (again, end) = trajectory.passive
    assert 0 < entry < knock == 3 and 3.3 < again < end == 15
    assert np.diff(trajectory.energy[trajectory.t < entry]).max() > 0
    assert not trajectory.energy_rises and not trajectory.warnings
    assert trajectory.x[-1] == pytest.approx(trajectory.target, abs=1e-6)
    with pytest.warns(RuntimeWarning, match="has not entered it.*with a rate"):
        pl.simulate(result, [0, 0], steps=KNOCK, duration=3.5)
