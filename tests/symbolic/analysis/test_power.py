"""What `analyze` says of a source or a force, against independent numerics."""

import json

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps

BOOST = {
    "states": ["phi", "q"],
    "F": [["-1/10", -1], [1, "-1/30"]],
    "g": ["v", "-i"],
    "H": "phi^2/4 + q^2/6",
    "definitions": {"i": "phi/2", "v": "q/3"},
}


def block(force, **more):
    return ps.analyze(ps.System.mechanical(["q"], 2, "q^2/2", force=[force], **more))


@pytest.mark.parametrize(
    ("force", "sticks"),
    [
        ("-2*tanh(50*q_dot)", False),
        ("-atan(q_dot)*(2 + sin(q))", False),
        ("-q_dot*abs(q_dot)", False),
        ("-p_q", False),
        ("-2*sign(q_dot)", True),
        ("-2*sign(q_dot) - 1", True),
        ("-(1 + exp(-q_dot^2))*q_dot/abs(q_dot)", True),
    ],
)
def test_friction_is_passive(force, sticks):
    found = block(force)
    assert found.passive and found.source.dissipates
    assert bool(found.source.sticking) == sticks == ("can stick" in " ".join(str(found).split()))


@pytest.mark.parametrize(
    ("force", "power"),
    [
        ("tanh(q_dot)", lambda q, v: v * np.tanh(v)),
        ("-3", lambda q, v: -3 * v),
        ("q_dot/1000 - q_dot^3", lambda q, v: v**2 / 1000 - v**4),
        ("-cos(q)*sign(q_dot)", lambda q, v: -np.cos(q) * abs(v)),
        ("3*q_dot - p_q", lambda q, v: v**2),
    ],
)
def test_a_force_that_pumps_is_refuted(force, power):
    found = block(force)
    assert found.passive.verdict == found.source.dissipates.verdict == "refuted"
    assert power(*found.passive.witness.values()) == pytest.approx(found.passive.residual)
    assert found.passive.residual > 0


def test_damping_may_outweigh_a_force_that_pumps():
    found = block("tanh(q_dot)", D=1)
    assert found.passive and found.source.dissipates.verdict == "refuted"
    assert block("tanh(q_dot)", D=0.9).passive.verdict == "refuted"


def test_a_force_is_judged_on_the_domain_of_the_momenta():
    assert block("q_dot^3 - q_dot", domain={"p_q": [-2, 2]}).passive
    refuted = block("q_dot^3 - q_dot", domain={"p_q": [-3, 3]}).passive
    assert 2 < abs(refuted.witness["p_q"]) <= 3


def test_friction_between_two_bodies_dissipates():
    rub = "tanh(a_dot - b_dot)"
    system = ps.System.mechanical(["a", "b"], sp.eye(2), 0, force=[f"-{rub}", rub])
    assert ps.analyze(system).passive


def test_a_supply_is_a_further_port():
    system = ps.System(**BOOST, source=[12, 0])
    found = ps.analyze(system)
    assert all(found.verdicts) and "further port" in found.passive.method
    assert found.source.power == system.expression("12*i")
    assert found.source.dissipates.verdict == found.source.cancellable.verdict == "refuted"
    # At 2 A the load takes what the supply gives, less the loss: v²/30 = 12·2 − 2²/10.
    i, v = 2, np.sqrt(30 * (24 - 0.4))
    at = dict(zip(system.states, (2 * i, 3 * v), strict=True))
    assert float(found.equilibria.conditions[0].subs(at)) == pytest.approx(0, abs=1e-9)
    assert 12 - i / 10 - v + v * float(found.equilibria.holding_input[0].subs(at)) == pytest.approx(
        0
    )


def test_a_load_of_constant_power_only_dissipates():
    system = ps.System(**BOOST, source=[0, "-5/v"], domain={"q": [1, 9]})
    found = ps.analyze(system)
    assert found.source.dissipates and "further port" not in found.passive.method


def test_a_load_is_cancelled_and_held():
    found = block("-3 - sign(q_dot)")
    assert found.source.cancellable and list(found.source.cancelling_input) == [3]
    assert found.equilibria.holding_input[0] == found.system.expression("q + 3")


def test_every_format_shows_the_new_terms():
    system = ps.System.mechanical(
        ["q"], 1, "-cos(q)", force=["-sign(w) - 1"], angles=["q"], definitions={"w": "q_dot"}
    )
    found = ps.analyze(system)
    data = json.loads(json.dumps(found.to_json()))
    assert data["angles"] == data["source"]["sticking"] == ["q"]
    assert data["definitions"] == {"w": "q_dot"} and data["stabilisable"] is None
    assert data["source"]["friction"] == ["0", "-sign(q_dot)"]
    checked = ps.verify(system, H_d=system.H, equilibrium=[0, 0])
    assert checked.to_json()["friction"] == data["source"]["friction"]
    for result in (found, checked):
        assert "[U+" not in result.to_latex() and "friction" in result._repr_markdown_()
