"""Targets and equilibria that name only some of the states."""

import logging
from dataclasses import replace

import pytest
import sympy as sp

import pbc_symbolic as ps
from pbc_symbolic._family.family import derive_family
from pbc_symbolic._interface import bind_design, bind_task

HALF = sp.Rational(1, 2)


def solved(system, target, initial=None, **more):
    initial = initial or [(-1, 1)] * len(system.states)
    bound = bind_task(system, ps.Task(1, target, initial, 0, 0, **more)).target
    assert list(bound) == [x.name for x in system.states]
    return tuple(low if low == high else (low, high) for low, high in bound.values())


@pytest.fixture(scope="module")
def boost(data):
    return ps.load(data / "field-plants" / "boost.toml")


def cart_pole(**more):
    M = [[2, "cos(a)/2"], ["cos(a)/2", 1]]
    return ps.System.mechanical(["x", "a"], M, "-5*cos(a)", B=[1, 0], **more)


@pytest.mark.parametrize(
    ("rate", "start", "expected"),
    [
        ("y^3 - 2*x", 0, "2^(1/3)"),
        ("y^2 + y - x", -3, "-1/2 - sqrt(5)/2"),
        ("y - 1e-20*x", 0, "1e-20"),
        ("y^3", 0.5, "0"),
        ("(y - x)^2", 0, "1"),
        ("3*sin(y) - x", 3, "pi - asin(1/3)"),
        ("2*cos(y) - x", -7, "-7*pi/3"),
        ("sin(y) - 3*cos(y)", 1, "atan(3)"),
        ("exp(2*y) - 3*x", 0, "log(3)/2"),
        ("y*abs(y) + 2*x", 0, "-sqrt(2)"),
        ("sqrt(x - y) - pi*sqrt(y)", 0.5, "1/(1 + pi^2)"),
        ("Piecewise((y, y < 0), (y^2, True)) - 3*x", 0, "sqrt(3)"),
    ],
)
def test_a_state_is_solved_for_exactly(rate, start, expected):
    system = ps.System(["x", "y"], f=[0, rate], g=[1, 0])
    _, y = solved(system, {"x": 1}, [0, (start - 0.1, start + 0.1)])
    assert sp.simplify(y - system.expression(expected)) == 0


@pytest.mark.parametrize("unit", ["1e-12", "1", "1e9"])
def test_without_a_formula_there_are_30_digits_in_any_unit(unit):
    rate = f"1e-7*(cos(y/{unit}) - x*y/{unit})"
    _, y = solved(ps.System(["x", "y"], f=[0, rate], g=[1e8, 0]), {"x": 1}, [0, 0])
    y /= sp.Rational(unit)
    assert abs((sp.cos(y) - y).evalf(50)) < 1e-29


def test_the_nearest_to_the_starts_is_taken_and_named_once(caplog):
    system = cart_pole()
    with caplog.at_level(logging.WARNING, "pbc"):
        for _ in range(2):
            assert solved(system, {"x": 1}, [0, (2, 3), 0, 0]) == (1, sp.pi, 0, 0)
    (record,) = caplog.records
    assert "task.target: several equilibria" in record.message
    assert "a = 3.14159; the next is x = 1, a = 0" in record.message
    assert solved(system, {"x": 1}, [0, (-90, -89), 0, 0])[1] == -28 * sp.pi
    assert solved(system, {"x": 1}, [0, (0, "pi"), 0, 0])[1] == 0  # on a tie it hangs


def test_the_domain_and_the_limits_choose_without_a_warning(boost, caplog):
    starts = [0, (2, 3), 0, 0]
    with caplog.at_level(logging.WARNING, "pbc"):
        assert solved(cart_pole(domain={"a": (-1, 3)}), {"x": 1}, starts)[1] == 0
        assert solved(cart_pole(), {"x": 1}, starts, state_limits={"a": (-4, -1)})[1] == -sp.pi
        flux, _ = solved(boost.system, {"v": 30}, input_limits={"duty": (0.9, 1)})
    assert float(flux) / 470e-6 == pytest.approx(117.4456, 1e-6)
    assert not caplog.records


def test_a_robots_passive_joint_hangs(data):
    arm = ps.System.from_urdf(data / "faults" / "passive-joint.urdf", actuated=["shoulder"])
    starts = {"q_shoulder": 0, "q_elbow": 0}
    assert solved(arm, {"q_shoulder": 0.5}, starts) == (HALF, -HALF, 0, 0)
    assert (
        solved(arm, {"q_shoulder": 3, "q_elbow_dot": 0}, starts)[1] == sp.pi - 3
    )  # upright is nearer


def test_a_range_of_set_points():
    system = cart_pole(definitions={"mm": "-1000*x", "growth": "exp(x)"}, domain={"a": (-1, 1)})
    assert solved(system, {"x": (0, 2)}) == ((0, 2), 0, 0, 0)
    assert solved(system, {"mm": (0, 500)})[0] == (-HALF, 0)
    assert solved(system, {"growth": (1, 2)})[0] == (0, sp.log(2))


def test_inputs_share_the_load_within_their_limits(refusal):
    lift = ps.System.mechanical(["z"], 1, "10*z", B=[[1, 1]])
    assert solved(lift, {"z": 1}, input_limits={"u1": (0, 2), "u2": (0, 9)}) == (1, 0)
    assert "holding it takes" in refusal(solved, lift, {"z": 1}, input_limits={"u1": 2, "u2": 7})


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ({"v": 300}, "no equilibrium has v = 300. The nearest equilibrium is phi = 0.0282,"),
        ({"v": 300}, "i = 60, v = 103.923"),
        ({"v": 30, "i": 2}, "i = 2.09877, v = 27.24"),
        ({}, "fixes too little, since phi, q can still vary"),
        ({"v": 10}, "takes duty = -0.197216, outside [0, 0.9]; move the target, or widen task.in"),
        ({"v": (20, 30)}, "phi would have to move with the set point of v"),
        ({"volts": 30}, "'volts' is not a state or a definition"),
    ],
)
def test_a_bad_target_of_a_circuit(boost, refusal, target, words):
    task = replace(boost.task, target=target, input_limits={"duty": (0, 0.9)})
    message = refusal(bind_task, boost.system, task)
    assert message.startswith("task.target: ")
    assert words in message


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ({"a": 0}, "x can still vary among the equilibria; give it"),
        ({"x": 1, "a": 0.3}, "The nearest equilibrium is x = 1, a = 0"),
        ({"x": 1, "x_dot": 2}, "no equilibrium has x = 1, x_dot = 2"),
        ({"tip": (0, 1)}, "tip depends on x, a"),
        ({"x": 1, "a": (-1, 1)}, "narrow the range"),
        ({"x": 1, "x_dot": (-1, 1)}, "takes no range"),
        ({"tip": 9}, "widen domain.x"),
    ],
)
def test_a_bad_target_of_a_mechanism(refusal, target, words):
    system = cart_pole(definitions={"tip": "x + sin(a)"}, domain={"x": (-2, 2)})
    assert words in refusal(solved, system, target)


def test_a_whole_target_is_taken_as_it_is_and_training_gives_the_nearest_equilibrium():
    system = cart_pole(D=1)
    task = bind_task(system, ps.Task(1, [1, 0.3, 0, 0], [(-1, 1)] * 4, 0, 0))
    with pytest.raises(ps.DesignError, match="The nearest equilibrium is x = 1, a = 0, at rest"):
        derive_family(system, task)


def test_a_designs_equilibrium_may_be_partial(refusal):
    system = cart_pole(parameters={"goal": 2})
    design = ps.Design(equilibrium={"x": "goal"})
    assert bind_design(system, design).equilibrium == (sp.Symbol("goal"), 0, 0, 0)
    task = ps.Task(1, {"x": 2}, [0, (2, 3), 0, 0], 0, 0, design=design)
    assert bind_task(system, task).design.equilibrium[1] == sp.pi
    message = refusal(bind_design, system, ps.Design(equilibrium={"a": 0}))
    assert message.startswith("design.equilibrium: it fixes too little")


@pytest.mark.parametrize("a", [0, sp.Rational(1, 50), 1, 9])
def test_a_target_is_solved_for_at_and_beside_a_removable_singularity(a):
    system = ps.System.mechanical(["a", "b"], sp.eye(2), "(b - sin(a)/a)^2", B=[1, 0])
    b, _ = bind_task(system, ps.Task(1, {"a": a}, [0] * 4, 0, 0)).target["b"]
    assert abs((b - sp.sinc(a)).evalf(40)) < 1e-28
