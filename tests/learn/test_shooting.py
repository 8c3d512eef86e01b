"""Plans, against motions whose optimum is known in closed form."""

import numpy as np
import pytest

import pbc_symbolic as ps
from pbc_learn._controller.regional.operating_point import OperatingPoint
from pbc_learn._storage.checkpoint import Checkpoint
from pbc_learn._training.approach import motion as motions
from pbc_learn._training.approach.motion import Motion
from pbc_learn._training.approach.planning import Planning
from pbc_learn._training.approach.rest import find_rest, lifts
from pbc_learn._training.approach.shooting import Guesses, Shooting
from pbc_learn._training.regional.route import RegionalRoute
from pbc_learn._training.request import read_request
from pbc_learn._training.scoring.sampling import Sampler
from pbc_learn._training.stages.descent import Session
from pbc_symbolic._interface import loads

SLIDER = """
[mechanical]
coordinates = ["q"]
M = 1
V = "{V}"
[task]
horizon = 1
target = {{ q = {target} }}
initial = {{ q = 0, q_dot = {speed} }}
terminal_cost = "(q - q_ref)^2"
running_cost = "u1^2/2"
{limits}
"""


def motion_of(V="0", target=0, speed=0, limits=""):
    model = loads(SLIDER.format(V=V, target=target, speed=speed, limits=limits))
    request = read_request(model.system, model.task, engine="torch")
    point = OperatingPoint(request.system, request.task)
    session = Session(Sampler(point, 0), Checkpoint(), False)
    return Motion(RegionalRoute(request, session, point).scorer)


def solved(motion):
    nodes = np.linspace(np.r_[motion.start, 0], np.r_[motion.target, 0], 121)[None]
    guesses = Guesses.of(motion, nodes, np.ones(1), 100.0)
    Shooting(motion, np.zeros(len(motion.kinds))).improve(guesses, 150, 1e-6)
    assert guesses.error[0] < 1e-4
    return guesses.nodes[0], guesses.cost[0] * motion.cost_unit


@pytest.fixture(autouse=True)
def the_plain_cost(monkeypatch):
    monkeypatch.setattr(motions, "_EFFORT", 0.0)
    monkeypatch.setattr(motions, "_SMOOTHNESS", 0.0)


def test_the_least_effort_to_move_a_mass_is_a_cubic():
    nodes, cost = solved(motion_of(target=1))
    t = np.linspace(0, 1, len(nodes))
    assert nodes[:, 0] == pytest.approx(t**2 * (3 - 2 * t), abs=5e-3)
    assert cost == pytest.approx(6, rel=0.02)  # the last input is 0, where the optimum has −6


def test_a_limit_on_travel_costs_what_bryson_and_denham_found():
    # It costs 2/(9 l) to stop at the limit l from speed 1, and little to go back at leisure.
    room = 0.05
    nodes, cost = solved(motion_of(speed=1, limits=f"state_limits = {{ q = [-1, {room}] }}"))
    assert nodes[:, 0].max() == pytest.approx(room, rel=1e-3)
    assert cost == pytest.approx(2 / (9 * room), rel=0.01)


@pytest.mark.parametrize(("limit", "strong"), [(1.1, True), (0.9, False)])
def test_a_pendulum_rests_below_and_is_lifted_only_by_more_than_its_weight(limit, strong):
    motion = motion_of("-cos(q)", '"pi"', limits=f"input_limits = {{ u1 = {limit} }}")
    rest = find_rest(motion)
    assert rest.x == pytest.approx([0, 0], abs=1e-9) and lifts(motion, rest) == strong


def test_a_motor_that_cannot_pass_a_hill_gets_no_plan(monkeypatch):
    monkeypatch.setattr("pbc_learn._training.approach.search._GUESSES", 4)
    monkeypatch.setattr("pbc_learn._training.approach.search._SEARCHES", 1)
    limits = "input_limits = { u1 = 0.01 }\nstate_limits = { q = [-0.1, 4] }"
    motion = motion_of("-cos(q)", '"pi"', limits=limits)
    with pytest.raises(ps.DesignError, match="no motion to the target was found"):
        Planning(motion, find_rest(motion), Sampler(motion.point, 0), lambda: None)
