"""A task's starts, limits and costs in format 2."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps
from pbc_symbolic._interface import (
    Program,
    bind_task,
    dumps,
    evaluate,
    input_ranges,
    input_rates,
    start_box,
    start_states,
    variables,
)

DEFINITIONS = {"sum": "a + b", "gap": "a - b", "height": "sin(a)", "rim": "2*a_dot", "k": "a^2"}
ARM = ps.System.mechanical(
    ["a", "b"],
    [[2, "cos(b)/2"], ["cos(b)/2", 1]],
    "a^2",
    definitions=DEFINITIONS,
    domain={"a": (-1.5, 1.5)},
)
UNIT = (-1, 1)


def bound(system=ARM, **fields):
    n = len(system.states)
    task = bind_task(system, replace(ps.Task(1, [0] * n, [UNIT] * n, 0, 0), **fields))
    assert bind_task(system, task) == task
    return task


def starts(system, task):
    """Return samples of the task's entries, and the states that they stand for."""
    low, high = np.array(list(task.initial.values()), dtype=float).T
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (500, len(low))).clip(0, 1)
    entries = low + shares * (high - low)
    program = Program({"start": variables("start", len(low))}, {"x": start_states(system, task)})
    x = evaluate(program, start=entries)["x"]
    low, high = np.array(list(start_box(system, task).values()), dtype=float).T
    assert np.all((low - 1e-15 <= x) & (x <= high + 1e-15))
    return entries, x


def test_affine_starts_become_a_box_of_states():
    system = ps.System.mechanical(["q"], "m", 0, definitions={"s": "1 - 2*q"}, parameters={"m": 3})
    task = bound(system, initial={"q_dot": (1, 2), "s": (1, 5)})
    assert task.initial == start_box(system, task) == {"q": (-2, 0), "p_q": (3, 6)}
    assert bound(initial={"a": UNIT, "b": 1, "a_dot": 0, "b_dot": 0}).initial["p_b"] == (0, 0)


@pytest.mark.parametrize(
    "names",
    ["a b a_dot b_dot", "p_a p_b sum gap", "p_b sum height rim", "a b p_a b_dot"],
)
def test_other_starts_keep_their_coordinates(names):
    task = bound(initial=dict.fromkeys(names.split(), (-0.5, 0.8)))
    assert list(task.initial) == names.split()
    entries, x = starts(ARM, task)
    again = sp.lambdify(ARM.states, [ARM.expression(name) for name in task.initial])(*x.T)
    np.testing.assert_allclose(np.transpose(again), entries, atol=1e-14)


def test_a_robot_starts_in_velocities(data, numbers):
    robot = ps.System.from_urdf(data / "faults" / "passive-joint.urdf")
    task = bound(robot, initial={"q_shoulder": UNIT, "q_elbow": UNIT, "q_elbow_dot": UNIT})
    assert task.initial["q_shoulder_dot"] == (0, 0)
    entries, x = starts(robot, task)
    np.testing.assert_allclose(numbers(robot, x)["rate"][:, :2], entries[:, 2:], atol=1e-13)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"initial": {"a": 0, "b": 0, "a_dot": 0}}, "task.initial: add an entry for p_b, or"),
        ({"initial": dict.fromkeys(["a", "b", "sum", "p_a", "p_b"], 0)}, "remove 1"),
        ({"initial": dict.fromkeys(["k", "b", "p_a", "p_b"], (0, 1))}, "several values of a"),
        ({"initial": dict.fromkeys(["height", "b", "p_a", "p_b"], (0, 2))}, "narrow the range"),
        ({"input_limits": {"u1": (1, 0)}}, "task.input_limits.u1: low must be below high"),
        ({"input_limits": {"u1": (0, 1, 2)}}, "task.input_limits.u1: expected [low, high]"),
        ({"terminal_cost": "u1_dot^2"}, "task.terminal_cost: an input has no rate at the end"),
        ({"running_cost": "hight_ref"}, "did you mean 'height_ref'"),
        ({"state_limits": {"sum": (1, 2)}}, "task.state_limits.sum: the target has sum = 0"),
        ({"state_limits": {"a_dot": 2}}, "task.state_limits.a_dot: expected [low, high]"),
        ({"state_limits": {"u1": UNIT}}, "'u1' is not a state, a velocity or a definition"),
        ({"integrate": "a"}, 'task.integrate: expected true or a list such as ["a"]'),
        ({"integrate": ["a", "a"]}, "task.integrate: a is listed twice"),
        ({"rate": 0}, "task.rate: it must be positive"),
        ({"rate": 0.002}, "not the time between them"),
        ({"delay": -1}, "task.delay: it must not be negative"),
        ({"delay": 2}, "task.delay: 2 is no shorter than the horizon"),
    ],
)
def test_a_bad_task(refusal, fields, words):
    assert words in refusal(bound, **fields)


def test_input_limits():
    task = bound(input_limits={"u2": (0, "inf"), "u1": (-2, 2)})
    assert task.input_limits == {"u1": 2, "u2": (0, sp.oo)}
    assert input_ranges(ARM, task) == [(-2, 2), (0, np.inf)]
    assert bound(input_limits={"u1": ("-inf", "inf")}).input_limits == {}


def test_a_robots_effort_limits_hold_where_the_task_gives_none(data):
    robot = ps.System.from_urdf(data / "faults" / "limits.urdf", hardware=True)
    assert bound(robot).input_limits == {"u1": 2}
    assert bound(robot, input_limits={"u1": (0, 9)}).input_limits == {"u1": (0, 9)}
    lifted = bound(robot, input_limits={"u1": ("-inf", "inf")})
    assert input_ranges(robot, lifted) == [(-np.inf, np.inf)]


def test_the_names_of_a_cost():
    task = bound(running_cost="sum_ref + rim + rim_ref + b_dot_ref + u1_ref + u2_dot")
    assert str(task.running_cost) == "2*a_dot + a_ref + b_ref + u1_ref + u2_dot"
    assert input_rates(ARM, task) == ["u2_dot"]


def test_a_declared_name_wins():
    parameters = {"q_ref": 7, "u1_dot": 1}
    system = ps.System(["q"], -1, 1, "q^2", definitions={"s": "2*q"}, parameters=parameters)
    task = bound(system, target=[3], running_cost="s_ref + q_ref + u1_dot")
    assert task.running_cost == system.expression("6 + q_ref + u1_dot")
    assert input_rates(system, task) == []


def test_true_integrates_the_actuated_coordinates(refusal):
    cart = ps.System.mechanical(["x", "a"], [[1, 0], [0, 1]], "a^2", B=[1, 0])
    assert bound(cart, integrate=True).integrate == ("x",)
    assert "name the quantities" in refusal(bound, ps.System(["q"], f=0, g=1), integrate=True)


@pytest.mark.parametrize(
    ("fields", "version"),
    [
        ({"target": {"a": 1, "b": 0}, "input_limits": {"u1": UNIT}, "integrate": False}, 1),
        ({"running_cost": "a_dot_ref + a_ref*t"}, 1),
        ({"initial": dict.fromkeys(["a", "b", "a_dot", "b_dot"], UNIT)}, 2),
        ({"input_limits": {"u1": (0, 1)}}, 2),
        ({"running_cost": "a_dot^2"}, 2),
        ({"running_cost": "u1_ref"}, 2),
        ({"rate": 100}, 2),
    ],
)
def test_a_model_is_written_in_the_earliest_format_that_holds_it(fields, version):
    system = ps.System.mechanical(["a", "b"], ARM.mechanism.M, 0)
    assert dumps(ps.Model(system, task=bound(system, **fields))).startswith(f"format = {version}\n")


def test_the_stored_sample_of_format_2(data):
    model = ps.load(data / "formats" / "format-2.toml")
    system, task = model.system, model.task
    assert dumps(model) == (data / "formats" / "format-2-saved.toml").read_text()
    assert task.target["x"] == (1, 1) and task.target["a"] == (0, 0)
    assert list(task.initial) == ["x", "a", "x_dot", "a_dot"]
    assert input_ranges(system, task) == [(-5, 20)]
    assert (task.integrate, task.rate, task.delay) == (("load",), 200, sp.Rational(1, 200))
    assert "x_dot in [-2, 2]" in repr(model) and "integrate" in model._repr_latex_()
