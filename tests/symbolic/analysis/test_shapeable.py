"""Shapeable functions, known by construction."""

import random

import numpy as np
import pytest
import sympy as sp
from sympy import Rational, atan, cos, exp, log, sin, sqrt

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._algebra.linear import null_space
from pbc_symbolic._analysis.shapeable.integrals import first_integrals
from pbc_symbolic._analysis.structure import passivity

x, y, w, a = sp.symbols("x xi eta a")


def same_span(ours, theirs, states, values=()):
    point = dict(values) | {s: Rational(31 + 7 * i, 100) for i, s in enumerate(states)}
    first, second = (
        np.array(sp.Matrix(z).jacobian(states).xreplace(point).evalf(), dtype=float)
        for z in (ours, theirs)
    )
    return (
        np.linalg.matrix_rank(first)
        == np.linalg.matrix_rank(np.vstack([first, second]), tol=1e-8)
        == len(theirs)
    )


def hidden_mechanism(seed):
    """Return a damped mechanism in the coordinates x of (q, p) = T(x), and its actuated q."""
    rng = random.Random(seed)
    states, inputs = sp.symbols("x1:5"), rng.choice([1, 2])
    order = rng.sample(states, 4)
    bends = [sin, cos, exp, atan, lambda v: v**2, lambda v: v**3]
    T = sp.Matrix(
        [
            s + Rational(rng.randint(1, 5), 3) * rng.choice(bends)(rng.choice(order[i + 1 :]))
            if i < 3
            else s
            for i, s in enumerate(order)
        ]
    )
    T = sp.Matrix(4, 4, lambda i, j: rng.randint(-1, 1) if j < i else int(i == j)) * T
    W = T.jacobian(states).inv(method="ADJ")
    F = sp.Matrix([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 0, -1, 0], [0, -1, 0, -rng.randint(0, 2)]])
    g = sp.eye(4)[:, 2 : 2 + inputs]
    return ps.System(states, W * F * W.T, W * g, T.dot(T) / 2), list(T[:inputs])


@pytest.mark.parametrize("seed", [0, 2, 3, 5])
def test_z_is_recovered_after_a_random_change_of_coordinates(seed):
    system, z = hidden_mechanism(seed)
    analysis = ps.analyze(system, timeout=None)
    assert analysis.passive and analysis.complete
    assert same_span(analysis.shapeable, z, system.states)


def test_dense_change_of_coordinates_hides_neither_z_nor_passivity():
    states = sp.symbols("x1:4")
    B = sp.Matrix([[1, 1, -1], [1, 2, 0], [-1, 1, 4]])
    u, v, s = B * sp.Matrix(states)
    T = sp.Matrix([u + v**3 + atan(s), v + sin(s), s])
    W = B.inv() * sp.Matrix([[1, -3 * v**2, 3 * v**2 * cos(s) - 1 / (1 + s**2)]]).col_join(
        sp.Matrix([[0, 1, -cos(s)], [0, 0, 1]])
    )

    def plant(loss):
        F = sp.Matrix([[0, 1, 0], [-1, -1, 0], [0, 0, -loss]])
        return ps.System(states, W * F * W.T, W[:, 1], T.dot(T) / 2)

    system = plant(2)
    assert passivity(Space(states), system.F)
    found = first_integrals(Space(states), W[:, 1:].T, seconds=120)
    assert same_span(found.functions, [T[0]], states)
    assert passivity(Space(states), plant(-Rational(1, 10**30)).F).verdict == "refuted"


@pytest.mark.parametrize(
    "z",
    [
        [y * exp(x) + w],
        [x**a * y],
        [w + atan(x) + atan(y / a) + x * y],
        [w + y**3 + exp(x) + sp.tanh(x)],
        [y - sp.asinh(x / a) / sqrt(2)],
        [x + log(1 + y**2), w + x * y],
        [sqrt(1 + x**2 + y**2) + w],
        [x * cos(w) + y * sin(w), y * cos(w) - x * sin(w)],
    ],
    ids=str,
)
def test_closed_form_is_found(z):
    states = [s for s in (x, y, w) if sp.Tuple(*z).has(s)]
    space = Space(states, dict.fromkeys(states, (Rational(1, 5), 2)), {a: Rational(3, 7)})
    found = first_integrals(space, null_space(space, sp.Matrix(z).jacobian(states)), seconds=120)
    assert found.complete
    assert same_span(found.functions, z, states, space.values)


def test_force_at_the_tip_of_an_arm_shapes_both_coordinates_of_the_tip():
    q = sp.symbols("q1:4")
    tip = sp.Matrix([sum(f(sum(q[:k])) / k for k in (1, 2, 3)) for f in (cos, sin)])
    system = ps.System.mechanical(q, sp.eye(3), 0, B=tip.jacobian(q).T)
    found = ps.analyze(system, timeout=None).shapeable
    ratios = [sp.cancel(sp.expand_trig(z / e)) for z in found for e in tip]
    assert sum(ratio.is_number for ratio in ratios) == 2


def test_closed_form_of_a_geared_angle_goes_on_past_half_a_turn():
    space = Space([x, y], parameters={a: 3})
    (z,) = first_integrals(space, sp.Matrix([[a + cos(x), -1]]), seconds=120).functions
    turn = (z.subs(x, 2 * sp.pi) - z.subs(x, 0)) / z.diff(y)
    assert float(turn.subs(a, 3)) == pytest.approx(2 * np.pi / np.sqrt(8))


def test_closed_form_does_not_jump():
    found = first_integrals(Space([x, y]), sp.Matrix([[1, -2 * abs(x)]]), seconds=120)
    (z,) = found.functions
    assert abs(z.subs({x: 1e-9, y: 1}) - z.subs({x: -1e-9, y: 1})) < 1e-6


def test_plain_coordinates_come_before_combinations():
    q = sp.symbols("q1:4")
    system = ps.System.mechanical(q, sp.eye(3), 0, B=[[1, 0], [1, 1], [1, 1]])
    assert ps.analyze(system).shapeable == (q[0], q[1] + q[2])


def test_damping_of_value_zero_is_no_obstacle_and_says_so():
    phi, p, b = sp.symbols("phi p b")
    system = ps.System([phi, p], [[-1, -1], [1, -b]], [1, 0], phi**2 + p**2, parameters={b: 0})
    analysis = ps.analyze(system)
    assert analysis.shapeable == (p,)
    assert "b = 0" in analysis.notes[0]
    assert ps.analyze(system.with_parameters({b: 1e-30})).shapeable_count == 0


def driven_along(force):
    q = sp.symbols("q1 q2")
    return ps.System.mechanical(q, sp.eye(2), 0, B=force(*q))


def test_count_and_equations_remain_without_a_closed_form():
    analysis = ps.analyze(driven_along(lambda q1, q2: [q1 + q2**2, -1]), timeout=4)
    assert (analysis.shapeable_count, analysis.shapeable) == (1, ())
    assert analysis.complete.verdict == "undecided"
    assert len(analysis.remaining_equations) == 3


def test_own_z_is_verified_and_used():
    system = driven_along(lambda q1, q2: [q1, q2])
    analysis = ps.analyze(system, shapeable=["q1*q2", "exp(q1**2 + q2**2)"])
    assert [verdict.verdict for _, verdict in analysis.given] == ["refuted", "proved"]
    assert analysis.shapeable == (system.expression("exp(q1**2 + q2**2)"),)


def test_law_adds_the_energy():
    system = driven_along(lambda q1, q2: [2 * q1 * cos(q2), 2 * q2 * cos(q2)])
    analysis = ps.analyze(system, shapeable=["q1**2 + q2**2"])
    (slope,) = analysis.law.atoms(sp.Derivative)
    added = system.F * sp.Matrix([analysis.shapeable[0] ** 2]).jacobian(system.states).T
    u = analysis.law.xreplace({slope: 2 * analysis.shapeable[0]})
    assert sp.simplify(system.g * u - added).is_zero_matrix
    assert analysis.rank_drops


def test_chain_of_25_masses():
    q = sp.symbols("q1:26")
    V = sum((left - right) ** 2 for left, right in zip((0, *q), q, strict=False)) / 2
    D = sp.Matrix(25, 25, lambda i, j: {0: 2, 1: -1}.get(abs(i - j), 0))
    analysis = ps.analyze(ps.System.mechanical(q, sp.eye(25), V, D=D, B=sp.eye(25)[:, -1]))
    assert analysis.passive
    assert analysis.shapeable == (q[-1],)
