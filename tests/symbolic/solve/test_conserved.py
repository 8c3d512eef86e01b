"""Quantities that neither the drift nor any input changes."""

import pytest
import sympy as sp

import pbc_symbolic as ps
from pbc_symbolic._interface import bind_task, conserved_quantities


def found(system, target, **starts):
    names = [x.name for x in system.states]
    target = dict(zip(names, target, strict=True))
    task = ps.Task(
        horizon=1, target=target, initial=target | starts, terminal_cost=0, running_cost=0
    )
    return conserved_quantities(system, bind_task(system, task))


def assert_conserved(system, quantities, count):
    x = sp.Matrix(system.states)
    fields = system.g.row_join(system.F * sp.Matrix([system.H]).jacobian(x).T + system.source)
    assert len(quantities) == count
    assert sp.simplify(sp.Matrix(quantities).jacobian(x) * fields).is_zero_matrix


TANKS = ps.System(["a", "b"], f=["sqrt(b) - sqrt(a)", "sqrt(a) - sqrt(b)"], g=[1, -1])


def test_a_total_mass():
    assert_conserved(TANKS, found(TANKS, [1, 1]), 1)


def test_starts_with_another_mass_are_refused():
    with pytest.raises(ps.DesignError, match="is conserved whatever the input"):
        found(TANKS, [1, 1], a=[0.5, 1.5])


def test_a_total_momentum_which_is_no_casimir():
    pair = ps.System.mechanical(["a", "b"], [[1, 0], [0, 2]], "(a - b)^4 + (a - b)^2", B=[1, -1])
    assert_conserved(pair, found(pair, [0] * 4), 1)


def test_a_quaternion():
    f = ["-(a*p + b*q + c*r)/2", "(s*p + b*r - c*q)/2", "(s*q + c*p - a*r)/2"]
    f += ["(s*r + a*q - b*p)/2", "-q*r", "p*r", "-p*q/3"]
    body = ps.System(list("sabcpqr"), f=f, g=sp.eye(7)[:, 4:])
    assert_conserved(body, found(body, [1, 0, 0, 0, 0, 0, 0]), 1)


def test_the_momentum_of_a_spacecraft_with_wheels():
    w, h = sp.Matrix(sp.symbols("p q r")), sp.Matrix(sp.symbols("a b c"))
    J = sp.diag(2, 3, 4)
    f = (J.inv() * (J * w + h).cross(w)).col_join(sp.zeros(3, 1))
    craft = ps.System([*w, *h], f=f, g=J.inv().col_join(-sp.eye(3)))
    assert_conserved(craft, found(craft, [0, 0, 0, 0, 0, 1]), 1)


def test_an_integral_that_is_singular_at_the_target_does_not_count():
    decaying = ps.System(["a", "b", "c"], f=["-a", "-2*b", "a + b"], g=[0, 0, 1])
    assert found(decaying, [0, 0, 0], a=[1, 2], b=[1, 2]) == ()
