"""Designs for plants with a source, a force or no energy, against independent numerics."""

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._analysis.forces import kept_friction
from pbc_symbolic._analysis.redundancy import sharing_matrix
from pbc_symbolic._budget import attempt
from pbc_symbolic._family import derive_family
from pbc_symbolic._model.design import bind_design
from pbc_symbolic._model.task import bind_task

STRIBECK = "-(1 + exp(-(q_dot/0.1)^2))*sign(q_dot)"


def block(force, **more):
    return ps.System.mechanical(["q"], 2, "q^2/2", force=[force], **more)


def chain(force, **more):
    """Two masses on springs, of which the first is driven."""
    V = "a^2/2 + (a - b)^2/2"
    return ps.System.mechanical(["a", "b"], [[1, 0], [0, 2]], V, B=[1, 0], force=force, **more)


def family(system, target, design=None, initial=None):
    target = dict(zip(system.states, target, strict=True))
    design = design and bind_design(system, design)
    task = ps.Task(1, target, initial or target, 0, 0, design=design)
    return derive_family(system, bind_task(system, task))


def numeric(system, e):
    return sp.lambdify(system.states, sp.Matrix(e).xreplace(system.values))


@pytest.mark.parametrize(
    ("force", "kept"),
    [
        ("-2*sign(q_dot)", "all"),
        ("-2*tanh(50*q_dot)", "all"),
        ("-atan(100*q_dot)*2/pi", "all"),
        ("-q_dot*abs(q_dot)", "all"),
        ("-q_dot/sqrt(q_dot^2 + 0.01)", "all"),
        (STRIBECK, "all"),
        ("-(tanh(100*q_dot) - tanh(10*q_dot)) - tanh(50*q_dot) - q_dot", "all"),
        ("-(2 + cos(q))*tanh(q_dot)", "all"),
        ("-abs(sin(q))*sign(q_dot)", "all"),
        ("-3*p_q", "all"),
        (f"{STRIBECK} - 3", STRIBECK),
        ("-cos(q)*(1 + cos(q)*tanh(q_dot))", "-cos(q)^2*tanh(q_dot)"),
        ("-2*sign(q_dot) - 1", "-2*sign(q_dot)"),
        ("1 - 2*Heaviside(q_dot)", "all"),
        ("-q_dot/abs(q_dot)", "all"),
        ("-1/q_dot", "0"),
        ("q_dot - q_dot^3", "-q_dot^3"),
        ("-cos(q)*tanh(q_dot)", "0"),
        ("-tanh(q_dot - 1)", "0"),
        ("-sqrt(q)*q_dot", "0"),
    ],
)
def test_friction_is_what_opposes_the_motion(force, kept):
    system = block(force)
    wanted = block(force if kept == "all" else kept).mechanism.force[0]
    assert sp.expand(kept_friction(system, None)[1] - wanted) == 0


def test_a_time_limit_never_changes_the_friction():
    for seconds in (1e-4, 0.03, 0.1):
        system = block(f"{STRIBECK} - 3")
        attempt(seconds, lambda system=system: kept_friction(system, None))
        assert kept_friction(system, None)[1] == block(STRIBECK).mechanism.force[0]


def test_the_law_cancels_a_load_and_keeps_friction():
    system = block("-tanh(5*q_dot) - 3 - sin(q)")
    checked = ps.verify(system, H_d="p_q^2/4 + 2*(q - 1)^2", equilibrium=[1, 0])
    assert checked and checked.friction[1] == -sp.tanh(5 * system.mechanism.velocities[0])
    for q, p in np.random.default_rng(0).normal(size=(5, 2)):
        u, friction = numeric(system, checked.law)(q, p).item(), -np.tanh(5 * p / 2)
        assert -q + friction - 3 - np.sin(q) + u == pytest.approx(-4 * (q - 1) + friction)


def test_friction_is_cancelled_where_the_inertia_is_shaped():
    system = block("-tanh(5*q_dot)")
    checked = ps.verify(system, ps.Design(M_d=[[4]], V_d="q^2", equilibrium=[0, 0]))
    assert checked and checked.friction is None
    u = numeric(system, checked.law)(0.3, 0.7).item()
    assert -0.3 - np.tanh(5 * 0.35) + u == pytest.approx(-2 * 2 * 0.3)


def test_an_inertia_that_is_written_differently_keeps_friction():
    system = ps.System.mechanical(["q"], "2 - sin(q)^2", 0, force=["-sign(q_dot)"])
    assert kept_friction(system, system.expression("p_q^2/(2 + 2*cos(q)^2) + q^2"))[1] != 0


@pytest.mark.parametrize("force", [[0, -1], [0, "b_dot"]])
def test_a_force_that_no_input_cancels_refutes_a_design_that_ignores_it(force):
    system = chain(force)
    checked = ps.verify(system, H_d=system.H, equilibrium=[0] * 4)
    assert checked.matches.verdict == "refuted" and "no input cancels" in checked.matches.method
    with pytest.raises(ps.DesignError, match=r"no input cancels the force.*pbc solve"):
        family(system, [0] * 4)


def test_a_design_may_take_an_unmatched_load_into_its_energy():
    system = chain([0, "-1 - tanh(b_dot)"])
    design = ps.Design(system.H + system.states[1], [-1, -2, 0, 0], system.F)
    assert ps.verify(system, design)
    assert family(system, design.equilibrium, design).friction[3] != 0


def test_friction_must_not_be_counted_twice():
    system = chain([0, "-b_dot"])
    F_d = system.F - sp.diag(0, 0, 0, 1)
    assert (
        "leave it out"
        in ps.verify(system, H_d=system.H, F_d=F_d, equilibrium=[0] * 4).matches.method
    )


def test_kept_friction_rules_out_a_shapeable_function_of_a_momentum():
    design = ps.Design("p_q^2/4", [0, 0], [[-1, 1], [-1, -1]], shapeable=["q + p_q"])
    assert ps.verify(block(0), design).given[0][1]
    system = block("-tanh(q_dot)")
    assert "friction may raise" in ps.verify(system, design).given[0][1].method
    with pytest.raises(ps.DesignError, match="friction may raise"):
        family(system, [0, 0], design)


def test_the_inertia_cannot_be_tuned_while_friction_is_kept():
    system = block("-tanh(q_dot)", parameters={"k": 2, "c": 1})
    parts = {"M_d": [["k"]], "V_d": "c*q^2", "equilibrium": [0, 0]}
    assert family(system, [0, 0], ps.Design(**parts, tune=["c"])).friction[1] != 0
    with pytest.raises(ps.DesignError, match=r"k cannot be tuned.*friction"):
        family(system, [0, 0], ps.Design(**parts, tune=["k"]))


def test_friction_must_dissipate_where_the_task_starts():
    system = block("-cos(q)*tanh(q_dot)", domain={"q": [-1, 1]})
    assert family(system, [0, 0], initial={"q": [-1.5, 1.5], "p_q": 0}).friction[1] != 0
    with pytest.raises(ps.DesignError, match="outside the domain"):
        family(system, [0, 0], initial={"q": [-2, 2], "p_q": 0})


def test_what_the_source_changes_is_not_conserved():
    def tanks(source):
        return ps.System(["a", "b"], [[-1, 1], [1, -1]], [1, -1], "(a^2 + b^2)/2", source=source)

    assert ps.analyze(tanks([1, -1])).casimir_count == 1
    filling = ps.analyze(tanks([1, 0]))
    assert filling.casimir_count == 0 and not filling.equilibria.branches
    assert not any("conserved" in text for text in filling.advice)


def test_a_plant_given_by_f_is_matched_against_f():
    system = ps.System(["x", "y"], f=["-x + y", "x^2"], g=[0, 1])
    parts = {"H_d": "(x^2 + y^2)/2", "equilibrium": [0, 0]}
    checked = ps.verify(system, F_d=[[-1, 1], [-1, -1]], **parts)
    assert checked and numeric(system, checked.law)(2, 3).item() + 4 == -2 - 3
    assert ps.verify(system, F_d=[[-1, 0], [0, -1]], **parts).matches.verdict == "refuted"
    assert checked.design.H_d == family(system, [0, 0], checked.design).H_0
    with pytest.raises(ps.ModelError, match="no energy to balance"):
        ps.verify(system, **parts)
    with pytest.raises(ps.DesignError, match="has no energy"):
        family(system, [0, 0])


def test_redundant_inputs_share_the_work_beyond_the_domain_too():
    system = ps.System.mechanical(["q"], 1, 0, B=[["sqrt(q^2)", 1]], domain={"q": [1, 2]})
    wider = Space.of(system).within({system.states[0]: (-2, 2)})
    shares = numeric(system, sharing_matrix(system, wider))(-0.5, 0)
    assert shares == pytest.approx(np.linalg.pinv([[0, 0], [0.5, 1]]))
