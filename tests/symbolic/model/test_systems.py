import math
import pickle

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps
from pbc_symbolic._model.design import bind_design
from pbc_symbolic._model.task import bind_task

q, p, k = sp.symbols("q p k")
J, G = [[0, 1], [-1, 0]], [0, 1]


def spring(H="p^2/2 + k*q^2/2", **keywords):
    return ps.System([q, p], J, G, H, **{"parameters": {k: 2}, **keywords})


def test_a_symbol_with_other_assumptions_is_the_same_state():
    real = sp.Symbol("q", real=True)
    system = ps.System([real, p], J, G, q**2 + p**2, domain={q: (0, 1)})
    assert system.H.diff(real) == 2 * real
    assert system.domain == {real: (0, 1), p: (-sp.oo, sp.oo)}


def test_a_parameter_given_by_name_keeps_the_users_symbol():
    mass = sp.Symbol("m", positive=True)
    assert spring(p**2 / mass, parameters={"m": 2}).values == {mass: 2}


@pytest.mark.parametrize(
    ("value", "exact"),
    [
        (0.1, sp.Rational(1, 10)),
        (np.float32(0.1), sp.Rational(1, 10)),
        (np.int64(3), 3),
        (0.1 * 3, sp.Rational(3, 10)),
        (1 / 3, sp.Rational(1, 3)),
        (0.333333, sp.Rational(333333, 10**6)),
        (math.pi / 2, sp.pi / 2),
        (math.e, sp.Rational("2.718281828459045")),
        (sp.Float(1e-12), sp.Rational(1, 10**12)),
    ],
)
def test_floats_become_exact(value, exact):
    assert spring(parameters={k: value}).values[k] == exact


def test_floats_inside_expressions_become_exact():
    assert q**2 * 5 / 3 + p ** sp.Rational(3, 2) == spring(q**2 / (2 * 0.3) + p**1.5).H


def test_parameters_may_come_in_any_order_and_follow_a_change():
    system = spring(parameters={"k": "a*b", "b": "a + 1", "a": 2})
    assert [s.name for s in system.parameters] == ["a", "b", "k"]
    changed = system.with_parameters({"a": 3, "c": "2*k"})
    assert (system.values[k], changed.values[k], changed.values[sp.Symbol("c")]) == (6, 12, 24)


def test_a_signed_state_keeps_to_its_side():
    level = sp.Symbol("v", positive=True)
    assert ps.System([level], -1, 1, level**1.5).domain[level] == (0, sp.oo)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"H": q * sp.Symbol("kk")}, "did you mean 'k'"),
        ({"H": p**2 / sp.I}, "imaginary unit"),
        ({"H": sp.gamma(q)}, "gamma is not supported"),
        ({"H": sp.Function("f")(q)}, "no formula"),
        ({"H": "u1*q"}, "cannot depend on u1"),
        ({"H": "q/(k - 2)"}, "with the parameters' values"),
        ({"H": None}, "missing; give H and F, or f"),
        ({"parameters": {k: "a", "a": "k"}}, "cycle"),
        ({"parameters": {k: "9**a", "a": "9**9"}}, "exponent"),
        ({"parameters": {k: math.nan}}, "finite"),
        ({"parameters": {k: 1j}}, "expected a number"),
        ({"parameters": {k: "q"}}, "cannot depend on q"),
        ({"parameters": {k: 1, q: 1}}, "declared twice"),
        ({"parameters": {sp.Symbol("k", positive=True): -1}}, "its symbol is positive"),
        ({"domain": {q: (1, 0)}}, "low must be below high"),
        ({"domain": {"qq": (0, 1)}}, "did you mean 'q'"),
        ({"inputs": ["a", "b"]}, "2 name(s) for 1 input(s)"),
    ],
)
def test_a_bad_system_is_refused(keywords, words, refusal):
    assert words in refusal(spring, **keywords)


def test_shapes_are_checked_together(refusal):
    message = refusal(ps.System, [q, p], [[0, 1], [0]], [0, 0, 1], "z")
    assert all(place in message for place in ("H: ", "F: ", "g: "))


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"M": [[1, "a"], [0, 1]]}, "symmetric"),
        ({"M": [[1, 2], [2, 1]]}, "positive definite"),
        ({"M": [[1, 0], [0, "-1 - a^2"]]}, "positive definite at a = "),
        ({"V": "p_a^2"}, "cannot depend on p_a"),
        ({"momenta": ["x"]}, "2 name(s)"),
    ],
)
def test_a_bad_mechanism_is_refused(keywords, words, refusal):
    assert words in refusal(
        ps.System.mechanical, ["a", "b"], **{"M": np.eye(2), "V": 0, **keywords}
    )


def test_a_mechanism_equals_its_hamiltonian_written_out(data, numbers):
    mechanical, written = (
        ps.load(data / kind / "two-link-arm.toml").system for kind in ("tasks", "cases")
    )
    x, u = np.random.default_rng(0).normal(size=(5, 4)), [1, -2]
    ours, theirs = numbers(mechanical, x, u), numbers(written, x, u)
    for key in ours:
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-12)
    assert sp.cancel(mechanical.H - written.H) == 0
    assert (written.mechanism.M - mechanical.mechanism.M).applyfunc(sp.cancel).is_zero_matrix


def test_a_large_inertia_is_never_inverted_symbolically(numbers):
    n = 12
    M = [[f"cos(a{i} - a{j}) + {int(i == j)}" for j in range(n)] for i in range(n)]
    system = ps.System.mechanical([f"a{i}" for i in range(n)], M, "a0^2")
    x = np.random.default_rng(1).normal(size=2 * n)

    def H(x):
        M = np.cos(x[:n, None] - x[:n]) + np.eye(n)
        return x[n:] @ np.linalg.solve(M, x[n:]) / 2 + x[0] ** 2

    slopes = [(H(x + step) - H(x - step)) / 2e-6 for step in 1e-6 * np.eye(2 * n)]
    np.testing.assert_allclose(numbers(system, x)["grad_H"], slopes, atol=1e-7)
    assert "M_inverse" not in vars(system.mechanism)


@pytest.mark.parametrize("H", ["p^4 + q^2", "p^2 + p*q", "q^2 - p^2", "sqrt(1 + p^2)", "q^2"])
def test_other_energies_are_not_mechanisms(H):
    assert spring(H).mechanism is None


def test_a_task_takes_symbols_names_and_text():
    task = ps.Task(
        "pi",
        {q: (-1, "k"), "p": 0},
        [(-1, 1), 0.5],
        "(q - q_ref)^2",
        sp.Symbol("u1", real=True) ** 2,
        0.1,
        {"u1": 3},
        {k: (1, 3)},
    )
    system = spring()
    bound = bind_task(system, task)
    assert bound.target == {"q": (-1, 2), "p": (0, 0)}
    assert bound.initial == {"q": (-1, 1), "p": (sp.S.Half, sp.S.Half)}
    assert bound.running_cost == system.inputs[0] ** 2
    assert (bound.input_limits, bound.uncertain) == ({"u1": 3}, {"k": (1, 3)})
    assert bind_task(system, bound) == bound


def test_all_of_a_tasks_problems_are_reported():
    task = ps.Task(0, {q: 5}, [0, (1, 0)], "r", 0, -1, {"u": 1}, {k: 1})
    with pytest.raises(ps.ModelError) as caught:
        bind_task(spring(domain={q: (-1, 1)}), task)
    assert {problem.split(":")[0].removeprefix("task.") for problem in caught.value.problems} == {
        *("horizon", "target.q", "initial.p", "terminal_cost", "running_weight"),
        *("input_limits", "uncertain.k"),
    }


def test_a_mechanical_design_gives_the_published_one():
    published = ps.load("inertia-wheel")
    system, design = published.system, published.design
    V_d = design.H_d.subs(dict.fromkeys(system.states[2:], 0))
    M_d = [["a1", "a2"], ["a2", "a3"]]
    bound = bind_design(system, ps.Design(M_d=M_d, V_d=V_d, equilibrium=[0] * 4))
    assert bound.F_d == design.F_d
    assert sp.cancel(bound.H_d - design.H_d) == 0
    assert bind_design(system, bound) == bound


def test_a_mechanical_design_keeps_the_plants_friction():
    system = ps.System.mechanical(["a", "b"], [[2, 1], [1, 3]], 0, D=[[1, 0], [0, 2]], B=[0, 1])
    design = ps.Design(M_d=[[3, 1], [1, 1]], V_d=0, K_v=5, equilibrium=[0] * 4)
    bound, x = bind_design(system, design), system.states
    closed = bound.F_d * sp.Matrix([bound.H_d]).jacobian(x).T
    opened = system.F * sp.Matrix([system.H]).jacobian(x).T
    assert (closed - opened)[:3, :].expand().is_zero_matrix


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"H_d": "q^2"}, "equilibrium: missing"),
        ({"equilibrium": [0]}, "one entry for each"),
        ({"tune": ["kk"]}, "did you mean 'k'"),
        ({"H_d": 0, "V_d": 0, "equilibrium": [0, 0]}, "not both"),
        ({"J_2": [[1]]}, "skew"),
        ({"M_d": [[0]]}, "M_d: it is not finite"),
        ({"shapeable": "q"}, "expected a list"),
    ],
)
def test_a_bad_design_is_refused(keywords, words, refusal):
    assert words in refusal(bind_design, spring(), ps.Design(**keywords))


def test_a_model_prints_and_pickles():
    model = ps.load("pendulum")
    assert "J = m*r**2" in str(model) and "q in [-2*pi, 2*pi]" in str(model)
    assert str(pickle.loads(pickle.dumps(model))) == str(model)
    latex = spring(name="50% of $x_1")._repr_latex_()
    assert r"50\%\ of\ \$x\_1" in latex and r"\frac{k q^{2}}{2}" in latex
