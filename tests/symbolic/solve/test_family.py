"""What training may search, and what is refused before it starts."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import pbc_symbolic as ps
from pbc_symbolic._family import derive_family
from pbc_symbolic._family.poles import is_defined
from pbc_symbolic._model.design import bind_design
from pbc_symbolic._model.task import bind_task


def family(system, target, initial=None, design=None, cost=0):
    target = dict(zip(system.states, target, strict=True))
    initial = target if initial is None else dict(zip(system.states, initial, strict=True))
    design = design and bind_design(system, design)
    task = ps.Task(1, target, initial, cost, 0, design=design)
    return derive_family(system, bind_task(system, task))


@pytest.fixture
def case(data):
    return lambda name: ps.load(data / "cases" / f"{name}.toml")


@pytest.mark.parametrize(("name", "z"), [("pendulum-set-points", "q"), ("two-link-arm", "q1 q2")])
def test_a_fully_actuated_mechanism_shapes_its_coordinates(data, name, z):
    model = ps.load(data / "tasks" / f"{name}.toml")
    found = derive_family(model.system, bind_task(model.system, model.task))
    assert [str(e) for e in found.z] == z.split()
    assert found.F_d is None and found.H_0 is None


def test_a_plant_with_nothing_to_shape_can_still_be_damped(case):
    assert family(case("dc-motor").system, [0, 0], [(-1, 1), (-1, 1)]).z == ()


def test_an_active_plant_is_refused_with_a_witness(case):
    with pytest.raises(ps.DesignError, match=r"not passive: refuted.*q = .*pbc solve"):
        family(case("van-der-pol").system, [0, 0])


def test_an_active_plant_is_accepted_when_the_design_dissipates(case):
    design = ps.Design("(q^2 + p^2)/2", [0, 0], [[0, 1], [-1, -1]])
    assert [str(z) for z in family(case("van-der-pol").system, [0, 0], design=design).z] == ["q"]


def test_starts_beyond_the_proof_are_refused():
    def oscillator(damping):
        F = [[0, 1], [-1, damping]]
        return ps.System(["q", "p"], F, [0, 1], "(q^2 + p^2)/2", domain={"q": (-0.9, 0.9)})

    with pytest.raises(ps.DesignError, match="takes q outside the domain"):
        family(oscillator("q^2 - 1"), [0, 0], [(-2, 2), 0])
    assert family(oscillator("-q^2"), [0, 0], [(-2, 2), 0]).z


def test_the_dissipation_obstacle_points_to_solve(case):
    with pytest.raises(ps.DesignError, match=r"not assignable by energy.*phi.* = 0.*pbc solve"):
        family(case("parallel-rlc").system, [0.75, 0.75])


def test_a_target_that_no_input_holds_names_those_that_can_be_held(case):
    with pytest.raises(ps.DesignError, match=r"no input holds.*satisfy p(/J)? = 0"):
        family(case("pendulum-elastic-joint").system, [0, 1])


def test_a_target_that_stays_a_saddle_is_refused(case):
    with pytest.raises(ps.DesignError, match=r"cannot stabilise.*only q2"):
        family(case("acrobot").system, ["pi", 0, 0, 0])


def test_every_set_point_of_a_range_must_be_assignable(case):
    crane = case("cart-pole").system
    assert family(crane, ["pi", (-1, 1), 0, 0]).z
    with pytest.raises(ps.DesignError, match="not assignable"):
        family(crane, [(3, "pi"), 0, 0, 0])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_rounded_decimals_pass_in_any_units_and_wrong_ones_do_not(unit):
    # The free mass rests at q1 = q2/3.
    V = "(q2 - q1)^2/2 + q1^2"
    chain = ps.System.mechanical(["q1", "q2"], [[unit, 0], [0, 1]], V, B=[0, 1])

    def target(q1):
        return [sp.Rational(q1) * sp.Rational(str(unit)), unit, 0, 0]

    assert family(chain, target("0.3333")).z
    with pytest.raises(ps.DesignError, match="not assignable"):
        family(chain, target("0.3336"))


def test_a_conserved_quantity_must_agree_between_starts_and_target(case):
    tanks = case("three-tanks-closed").system
    with pytest.raises(ps.DesignError, match=r"v1 \+ v2 \+ v3 is conserved"):
        family(tanks, [0.5, 1, 0.75], [(0.2, 1), 1, 1])
    # Here the minimum rests on the Casimir, so it stays; at the bare minimum of H it is dropped.
    assert len(family(tanks, [0.5, 1, 0.75], [1, 0.5, 0.75]).z) == 1
    assert family(tanks, [0, 0, 0]).z == ()


def test_a_shapeable_function_with_a_pole_among_the_starts_is_left_out():
    system = ps.System(["x", "y"], [[0, 1], [-1, 0]], [0, 1], "x^2 + y^2")

    def task(y):
        return bind_task(system, ps.Task(1, {"x": 1, "y": 1}, {"x": (0, 2), "y": y}, 0, 0))

    angle = system.expression("atan(x/y)")
    assert is_defined(system, angle, task((0.1, 2)))
    assert not is_defined(system, angle, task((-0.7, 2)))


def test_the_users_own_shapeable_functions_are_verified(case):
    system = case("pendulum-elastic-joint").system
    found = family(system, [0, 0], design=ps.Design(shapeable=["sinh(q)", "2*q"]))
    assert [str(z) for z in found.z] == ["sinh(q)"]
    with pytest.raises(ps.DesignError, match=r"design\.shapeable.*refuted"):
        family(system, [0, 0], design=ps.Design(shapeable=["q + p"]))


def test_a_design_that_does_not_match_is_refused(case):
    model = case("ball-and-beam-wrong")
    with pytest.raises(ps.DesignError, match="does not solve the matching"):
        family(model.system, [0, 0, 0, 0], design=model.design)


def test_the_design_and_the_task_must_share_their_equilibrium(case):
    model = case("magnetic-levitation")
    with pytest.raises(ps.DesignError, match=r"th = 0\.3, but the task's target is th = 0\.5"):
        family(model.system, [0.981, 0.5, 0], design=model.design)
    assert family(model.system, [0.981, (0, 0.5), 0], design=model.design).z


@pytest.mark.parametrize(
    ("name", "tune", "reason"),
    [
        ("magnetic-levitation", ["b", "m"], "m cannot be tuned: the plant uses it"),
        ("magnetic-levitation", ["b", "ths"], "ths cannot be tuned.*move the equilibrium"),
        ("boost-converter", ["alpha"], "alpha cannot be tuned.*dissipation"),
        ("magnetic-levitation", ["alpha", "b"], None),
        ("ball-and-beam", ["kp", "kv"], None),
        ("pmsm-isotropic-unloaded", ["L0", "r"], None),
    ],
)
def test_only_harmless_parameters_are_tuned(case, name, tune, reason):
    model = case(name)
    design = replace(model.design, tune=tune)
    if reason is None:
        assert family(model.system, design.equilibrium, design=design).tune == tuple(tune)
    else:
        with pytest.raises(ps.DesignError, match=reason):
            family(model.system, design.equilibrium, design=design)


def test_a_parameter_that_matches_only_at_its_value_is_not_tuned(case):
    system = case("series-rlc").system.with_parameters({"a": 1, "twice": "2*a", "spare": 3})
    design = ps.Design("q^2 + twice*phi^2/(4*L)", [0, 0], system.F)
    with pytest.raises(ps.DesignError, match=r"a cannot be tuned.*break the matching"):
        family(system, [0, 0], design=replace(design, tune=["a"]))
    with pytest.raises(ps.DesignError, match=r"spare cannot be tuned: neither"):
        family(system, [0, 0], design=replace(design, tune=["spare"]))


def test_a_gain_is_tuned_beside_a_rounded_equilibrium(case):
    model = case("magnetic-levitation")
    system, point = model.system.with_parameters({"k": 1}), [0.990454, 0.3, 0]
    design = replace(model.design, equilibrium=point)
    assert family(system, point, design=replace(design, tune=["b", "alpha"])).tune
    with pytest.raises(ps.DesignError, match="move the equilibrium"):
        family(system, point, design=replace(design, tune=["ths"]))


@pytest.fixture(scope="module")
def wheel(data):
    """The matching residual of H_0 + Φ(z), as a function of the state, the gains and Φ."""
    model = ps.load(data / "tasks" / "inertia-wheel.toml")
    system, design = model.system, model.design
    found = family(system, [0, 0, 0, 0], design=design)
    (z,), x, weights = found.z, sp.Matrix(system.states), sp.symbols("w1:4")
    H_d = found.H_0 + weights[0] * sp.tanh(weights[1] * z + weights[2])
    gap = (
        found.F_d * sp.Matrix([H_d]).jacobian(x).T - system.F * sp.Matrix([system.H]).jacobian(x).T
    )
    tuned = [system.expression(name) for name in found.tune]
    gap = gap.xreplace({k: v for k, v in system.values.items() if k not in tuned})
    return sp.lambdify([*x, *tuned, *weights], [gap[0], gap[1], gap[2] + gap[3]])


@settings(max_examples=30)
@given(st.lists(st.floats(-3, 3), min_size=7, max_size=7), st.floats(0.01, 5))
def test_every_member_of_a_family_matches(wheel, numbers, k1):
    assert np.allclose(wheel(*numbers[:4], k1, *numbers[4:]), 0, atol=1e-7)


def test_a_gain_that_can_make_the_design_undefined_is_not_tuned(case):
    system = case("series-rlc").system.with_parameters({"a": 0.5})
    design = ps.Design("sqrt(1 - a)*q^2 + phi^2/(2*L)", [0, 0], tune=["a"])
    with pytest.raises(ps.DesignError, match=r"a cannot be tuned.*not defined"):
        family(system, [0, 0], design=design)


@pytest.mark.parametrize(
    ("V_d", "reason"),
    [
        ("sqrt(1000 - a)*q^2", "not defined"),
        ("q^2/(a - 3)^2", "not defined"),
        ("(q - 0.333333 - max(0, a - 1000))^2", "move the equilibrium"),
        ("(q - 1/3)^2 + a*q/10^12", "move the equilibrium"),
        ("Piecewise(((q - 1/3)^2, q < 1), (2*a*q^2/9, True))", "may jump"),
        ("a*(q - 1/3)^2 + (q - 1/3)^4/a", None),
    ],
)
def test_tuning_rests_on_proofs_and_not_on_samples(V_d, reason):
    system = ps.System(["q", "p"], [[0, 1], [-1, 0]], [0, 1], "p^2/2", parameters={"a": 2})
    point = [0.333333 if "3" in V_d.replace("a - 3", "") else 0, 0]
    design = ps.Design(f"p^2/2 + {V_d}", point, tune=["a"])
    if reason is None:
        assert family(system, point, design=design).tune == ("a",)
    else:
        with pytest.raises(ps.DesignError, match=f"a cannot be tuned.*{reason}"):
            family(system, point, design=design)


def test_a_gain_is_tuned_beside_an_equilibrium_that_has_no_formula():
    system = ps.System(["q", "p"], [[0, 1], [-1, 0]], [0, 1], "p^2/2", parameters={"a": 2})
    design = ps.Design("p^2/2 + a*(q^2/2 - sin(q))", [0.739085, 0], tune=["a"])
    assert family(system, design.equilibrium, design=design).tune == ("a",)


def test_a_gain_is_not_tuned_if_a_shapeable_function_rests_on_its_value():
    system = ps.System(["q", "p"], [[0, 1], [-1, 0]], [0, 1], "p^2/2", parameters={"a": 1})
    design = ps.Design("p^2/2", [0, 0], [["-(a - 1)^2", 1], [-1, 0]], tune=["a"])
    with pytest.raises(ps.DesignError, match=r"a cannot be tuned.*the shaping of q"):
        family(system, [0, 0], design=design)
