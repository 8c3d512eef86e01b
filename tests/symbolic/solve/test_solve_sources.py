"""`solve` on plants with a source, a force or no energy. Each law drives the true plant."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import pbc_symbolic as ps

SUPPLY = ps.System(
    ["i", "v"], [["-1/10", -1], [1, -1]], ["v", "-i"], "(i^2 + v^2)/2", source=[4.4, 0]
)
NO_ENERGY = ps.System(["x", "y"], f=["x^2 + y", "x*y"], g=[0, 1])
LOADED = ps.System.mechanical(["q"], 1, "-cos(q)", force=["-tanh(q_dot) - 1"])


@pytest.mark.parametrize(
    ("system", "rest", "field"),
    [
        (SUPPLY, [4, 4], lambda i, v, u: [4.4 - i / 10 - v + v * u, i - v - i * u]),
        (NO_ENERGY, [1, -1], lambda x, y, u: [x**2 + y, x * y + u]),
        (LOADED, [1, 0], lambda q, p, u: [p, -np.sin(q) - np.tanh(p) - 1 + u]),
    ],
    ids=["source", "f", "force"],
)
def test_the_law_brings_the_true_plant_to_rest(system, rest, field):
    solution = ps.solve(system, equilibrium=rest)
    law = solution.verification.law[0].xreplace(solution.model.system.values)
    u = sp.lambdify(system.states, law)
    motion = solve_ivp(
        lambda t, x: field(*x, u(*x)), (0, 60), np.add(rest, 0.1), "LSODA", rtol=1e-8
    )
    assert motion.y[:, -1] == pytest.approx(rest, abs=1e-3)


def test_a_state_that_only_the_plant_without_its_source_could_hold_is_refused():
    solution = ps.solve(SUPPLY, equilibrium=[0, 1])
    assert not solution and "not an assignable equilibrium" in solution.method


def test_the_inertia_is_shaped_against_a_load_on_the_free_joint():
    wheel = ps.System.mechanical(
        ["a", "b"], [[0.1, 0], [0, 0.2]], "10*cos(a)", B=[-1, 1], force=[-5, 0]
    )
    solution = ps.solve(wheel, equilibrium=["pi/6", 0, 0, 0])
    assert solution.method == "a constant desired inertia M_d"


def test_a_set_point_stays_a_number_and_the_state_that_follows_gets_the_formula():
    solution = ps.solve(SUPPLY, equilibrium=["22 - sqrt(394)", 3])
    assert solution.parameters["v_star"] == 3 and solution.parameters["i_star"].free_symbols
