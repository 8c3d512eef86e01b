import numpy as np
import pytest
import sympy as sp
from sympy.physics import mechanics as me

import pbc_symbolic as ps

m, l, g, d = sp.symbols("m l g d")
VALUES = {m: 0.7, l: 0.5, g: 9.81, d: 0.3}


def accelerations(system, numbers, q, v, u):
    """Return q'', by differentiating q' = ∇_p H along the motion."""
    n = len(q)
    M = numbers(system, np.r_[q, np.zeros(n)])["M"].reshape(n, n)
    x = np.r_[q, M @ v]
    step = 1e-6 * numbers(system, x, u)["rate"]
    ahead, behind = numbers(system, [x + step, x - step])["grad_H"][:, n:]
    return (ahead - behind) / 2e-6


def cart_pole(kind, extra=lambda q: 0):
    """A cart with a pole that has quadratic drag. Kane's speeds are not the rates of q."""
    q, w, force = me.dynamicsymbols("x th"), me.dynamicsymbols("w1 w2"), me.dynamicsymbols("f")
    N, cart = me.ReferenceFrame("N"), me.Point("cart")
    pole = N.orientnew("pole", "Axis", [q[1], N.z])
    cart.set_vel(N, q[0].diff() * N.x)
    tip = cart.locatenew("tip", l * pole.y)
    tip.v2pt_theory(cart, N, pole)
    bodies = [me.Particle("cart", cart, 2), me.Particle("tip", tip, m)]
    loads = [
        (cart, (force - d * q[0].diff() + extra(q)) * N.x),
        (pole, -d * q[1].diff() ** 3 * N.z),
    ]
    if kind == "lagrange":
        bodies[1].potential_energy = m * g * l * sp.cos(q[1])
        return me.LagrangesMethod(me.Lagrangian(N, *bodies), q, forcelist=loads, frame=N)
    kinematics = [q[0].diff() - w[0], q[1].diff() + sp.cos(q[1]) * q[0].diff() - w[1]]
    method = me.KanesMethod(N, q, w, kd_eqs=kinematics)
    method.kanes_equations(bodies, [*loads, (tip, -m * g * N.y)])
    return method


@pytest.mark.parametrize("kind", ["lagrange", "kane"])
def test_a_method_gives_the_textbook_cart_pole(kind, numbers):
    system = ps.System.from_mechanics(cart_pole(kind), parameters=VALUES)
    assert [u.name for u in system.inputs] == ["f"]
    (th, dx, dth, f), (m, l, g, d) = (0.4, -0.8, 1.3, 2.0), VALUES.values()
    M = [[2 + m, -m * l * np.cos(th)], [-m * l * np.cos(th), m * l**2]]
    forces = [f - d * dx - m * l * np.sin(th) * dth**2, m * g * l * np.sin(th) - d * dth**3]
    ours = accelerations(system, numbers, [0.2, th], [dx, dth], [f])
    np.testing.assert_allclose(ours, np.linalg.solve(M, forces), rtol=1e-7)


def test_what_is_not_a_port_hamiltonian_mechanism_is_refused(refusal):
    def refused(method, **keywords):
        return refusal(ps.System.from_mechanics, method, **{"parameters": VALUES, **keywords})

    assert "not conservative" in refused(cart_pole("lagrange", lambda q: q[1]))
    assert "linear in" in refused(cart_pole("lagrange", lambda q: me.dynamicsymbols("f") ** 2))
    assert "depend on t" in refused(cart_pole("lagrange", lambda q: q[0].args[0]))
    assert "unknown name 'g'" in refused(cart_pole("lagrange"), parameters={m: 1, l: 1, d: 1})
    x, y = me.dynamicsymbols("x y")
    tied = me.LagrangesMethod(x.diff() ** 2 + y.diff() ** 2, [x, y], hol_coneqs=[x - y])
    assert "constraints" in refused(tied)
    assert "quadratic" in refusal(ps.System.from_lagrangian, "sqrt(1 - x_dot^2)", ["x"])


def test_a_lagrangian_may_use_functions_of_time_or_symbols():
    th, (q, v) = me.dynamicsymbols("q"), sp.symbols("q v")
    tip = sp.Matrix([l * sp.sin(th), -l * sp.cos(th)])
    L = m * tip.diff(*th.args).dot(tip.diff(*th.args)) / 2 - m * g * tip[1]
    timed = ps.System.from_lagrangian(L, [th], parameters=VALUES, domain={th: (-1, 1)})
    L = m * l**2 * v**2 / 2 + m * g * l * sp.cos(q)
    plain = ps.System.from_lagrangian(L, [q], [v], parameters=VALUES)
    assert str(timed.H) == str(plain.H) == "-g*l*m*cos(q) + p_q**2/(2*l**2*m)"


def test_a_magnetic_term_gives_the_lorentz_force(numbers):
    system = ps.System.from_lagrangian("x_dot^2 + y_dot^2 + 3*x*y_dot", ["x", "y"])
    ours = accelerations(system, numbers, [1.0, 2.0], [0.5, -1.0], [0, 0])
    np.testing.assert_allclose(ours, [3 * -1.0 / 2, -3 * 0.5 / 2])
