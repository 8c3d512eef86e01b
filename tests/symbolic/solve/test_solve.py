"""Designs that `solve` finds, checked without the project's own algebra."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

import pbc_symbolic as ps
from pbc_symbolic._model.model import dumps
from pbc_symbolic._model.reader import loads


def check(solution, step):
    """Read the written model back, and test its design in floats at ``step`` from the target."""
    assert solution, str(solution)
    model = loads(dumps(solution.model))
    system, design = model.system, model.design
    x = sp.Matrix(system.states)

    def function(e):
        return sp.lambdify([list(x)], e.xreplace(system.values), cse=True)

    slope = sp.Matrix([design.H_d]).jacobian(x).T
    plant = function(system.F * sp.Matrix([system.H]).jacobian(x).T)
    F_d, g, slope = function(design.F_d), function(system.g), function(slope)
    rest = np.array([e.xreplace(system.values) for e in design.equilibrium], dtype=float)
    step = np.broadcast_to(step, rest.shape).astype(float)

    def loop(e):
        return (F_d(rest + step * e) @ slope(rest + step * e))[:, 0] / step

    for e in np.random.default_rng(0).uniform(-1, 1, (5, len(rest))):
        point = rest + step * e
        drift, F = plant(point)[:, 0] / step, F_d(point) / np.outer(step, step)
        gap = null_space((g(point) / step[:, None]).T).T @ (loop(e) - drift)
        assert np.abs(gap).max(initial=0) <= 1e-8 * np.abs([drift, loop(e)]).max()
        assert np.linalg.eigvalsh(F + F.T).max() <= 1e-9 * np.abs(F).max()

    def jacobian(f):
        return np.array([(f(1e-4 * e) - f(-1e-4 * e)) / 2e-4 for e in np.eye(len(rest))]).T

    hessian = jacobian(lambda e: slope(rest + step * e)[:, 0] * step)
    assert np.linalg.eigvalsh(hessian + hessian.T).min() > 0
    assert np.abs(np.linalg.solve(hessian, slope(rest)[:, 0] * step)).max() < 1e-6
    return loop, -np.linalg.eigvals(jacobian(loop)).real.max()


def check_converges(solution, step):
    loop, decay = check(solution, step)
    assert decay > 0
    start = np.ones(len(solution.model.system.states)) / 2
    end = solve_ivp(lambda t, e: loop(e), (0, 12 / decay), start, "LSODA", rtol=1e-5).y[:, -1]
    assert np.abs(end).max() < 0.05


def without(model, *keys):
    return replace(model, design=replace(model.design, **dict.fromkeys(keys)))


SHOWN = ["inertia-wheel-pendulum", "magnetic-levitation", "parallel-rlc", "mems-microactuator"]


@pytest.mark.parametrize("name", [*SHOWN, "ball-and-beam"])
def test_a_given_structure_is_kept_and_completed(data, name):
    model = ps.load(data / "cases" / f"{name}.toml")
    solution = ps.solve(without(model, "H_d"))
    check(solution, 0.1)
    assert solution.design.F_d == model.design.F_d
    assert solution.design.equilibrium == model.design.equilibrium


@pytest.mark.parametrize("name", SHOWN)
def test_the_plant_and_the_equilibrium_suffice(data, name):
    model = ps.load(data / "cases" / f"{name}.toml")
    check_converges(ps.solve(without(model, "H_d", "F_d")), 0.1)


@pytest.mark.parametrize(
    ("name", "step", "method"),
    [
        ("boost", [1e-3, 1e-4], "the shifted energy as H_d"),
        ("boost-constant-power", [5e-4, 1e-3], "backstepping"),
        ("buck-constant-power", [1e-3, 1e-3], "F itself"),
        ("tanks", 1e-3, "F itself"),
        ("levitation-si", [1e-3, 1e-3, 1e-3], "constant interconnection and damping"),
        ("flexible-joint", [0.2, 0.2, 0.01, 0.002], "a constant desired inertia M_d"),
        ("furuta", [0.2, 0.1, 1e-4, 5e-5], "a desired inertia M_d(q)"),
        ("wheel-with-friction", [0.2, 1, 1e-3, 1e-3], "a quadratic H_d"),
    ],
)
def test_each_rung_solves_its_kind_of_plant(data, name, step, method):
    solution = ps.solve(ps.load(data / "plants" / f"{name}.toml"))
    assert solution.method == method
    check_converges(solution, step)


entries = st.lists(st.integers(-3, 3), min_size=12, max_size=12)


@settings(max_examples=3)
@given(entries)
def test_every_controllable_linear_plant_is_solved(numbers):
    F, g = np.reshape(numbers[:9], (3, 3)), np.array(numbers[9:])
    assume(abs(np.linalg.det([g, F @ g, F @ F @ g])) > 0.5)
    system = ps.System(["a", "b", "c"], F.tolist(), g.tolist(), "(a^2 + b^2 + c^2)/2")
    assert check(ps.solve(system, equilibrium=[0, 0, 0]), 1)[1] > 0


def test_a_rounded_equilibrium_is_made_exact(data):
    system = ps.load(data / "plants" / "levitation-si.toml").system
    solved = ps.solve(system, equilibrium=[0.010295, 0.004, 0]).model
    flux, gap, _ = (e.xreplace(solved.system.values) for e in solved.design.equilibrium)
    assert sp.simplify(flux**2 - system.expression("2*k*m*g0").xreplace(system.values)) == 0
    assert gap == sp.Rational("0.004")


def test_a_chosen_energy_gets_its_structure(data):
    system = ps.load(data / "cases" / "dc-motor.toml").system
    H_d = system.expression("3*(phi - 1)^2 + 7*(p - 0.01)^2")
    solution = ps.solve(ps.Model(system, ps.Design(H_d, [1, 0.01])))
    assert solution.method == "the given H_d" and solution.design.H_d == H_d
    check_converges(solution, 0.005)


def test_a_verified_design_is_left_alone_and_a_wrong_one_is_mended(data):
    right = ps.load(data / "cases" / "inertia-wheel-pendulum.toml")
    assert ps.solve(right).design == right.design
    mended = ps.solve(ps.load(data / "cases" / "inertia-wheel-pendulum-wrong.toml"))
    assert "matches is refuted" in mended.tried[0][1]
    check(mended, 0.1)


def test_a_mode_beyond_the_input_is_refused_at_once():
    system = ps.System(["a", "b"], [[1, 0], [1, -1]], [0, 1], "(a^2 + b^2)/2")
    solution = ps.solve(system, equilibrium=[0, 0])
    assert not solution and not solution.tried
    assert "grows at the rate 1 " in solution.method


def test_a_state_that_cannot_be_held_is_refused(data):
    solution = ps.solve(ps.load(data / "cases" / "dc-motor.toml"), equilibrium=[1, 1])
    assert not solution and "not an assignable equilibrium" in solution.method


def test_a_structure_that_leaves_a_saddle_is_shown_to(data):
    system = ps.load(data / "cases" / "cart-pole.toml").system
    solution = ps.solve(system, equilibrium=[0, 0, 0, 0], F_d=system.F)
    assert not solution and "no Φ gives a minimum" in solution.tried[0][1]
    assert set(solution.equations) == {"matching", "kinetic", "potential"}
    assert solution.equations["potential"][0].rhs == system.expression("-m*g0*l*sin(q1)")
    assert "∂H_d/∂p1" in str(solution)


def test_contradictory_equations_are_reported(data):
    system = ps.load(data / "cases" / "magnetic-levitation.toml").system
    F_d = [[-1, -1, -1], [1, 0, 1], [1, -1, 0]]
    solution = ps.solve(system, equilibrium=[0.981, 0.3, 0], F_d=F_d)
    assert not solution and "contradict" in solution.tried[0][1]


def test_a_structure_that_gains_energy_is_refused(data):
    system = ps.load(data / "cases" / "series-rlc.toml").system
    solution = ps.solve(system, equilibrium=[1, 0], F_d=[[0, 1], [-1, 1]])
    assert not solution and "refuted" in solution.method


def test_a_design_that_need_not_converge_says_so(data):
    solution = ps.solve(ps.load(data / "cases" / "knife-edge.toml"), equilibrium=[0] * 5)
    assert solution and "may come to rest elsewhere" in " ".join(solution.notes)


def test_a_mechanism_shows_its_inertia_and_potential():
    system = ps.System.mechanical(["q"], [["2 + cos(q)"]], "-cos(q)", name="<b>$swing$")
    solution = ps.solve(system, equilibrium=["pi", 0])
    design = json.loads(json.dumps(solution.to_json()))["design"]
    assert design["M_d"] == [["cos(q) + 2"]] and design["V_d"] == "kp*(q - pi)**2/2"
    assert "M_{d}" in solution._repr_markdown_() and "<b>" not in solution._repr_markdown_()
    assert r"\begin{document}" in solution.to_latex()


def test_the_command_keeps_the_task_and_never_overwrites(data, pbc, tmp_path):
    source, out = tmp_path / "bare.toml", tmp_path / "solved.toml"
    bare = (data / "tasks" / "pendulum-set-points.toml").read_text()
    source.write_text(bare)
    status, result = pbc("solve", source, "--out", out)
    assert (status, result["found"]) == (0, True)
    written = tomllib.loads(out.read_text())
    assert written["design"]["tune"] == ["kp", "kv"]
    assert ps.load(out).task.target == ps.load(source).task.target
    assert pbc("check", out)[0] == 0
    assert pbc("solve", source, "--out", out)[0] == 0  # the same result again

    status, result = pbc("solve", source, "--out", source)
    assert status == 2 and "--force" in result["error"] and source.read_text() == bare
    assert pbc("solve", source, "--out", source, "--force")[0] == 0
    assert source.read_text() == out.read_text()


def test_the_command_writes_nothing_on_failure(data, pbc, tmp_path):
    out, model = tmp_path / "solved.toml", data / "cases" / "pendubot.toml"
    assert pbc("solve", model, "--out", out)[0] == 2  # no equilibrium
    assert pbc("solve", model, "--out", out, "--equilibrium", "9,0,0,0")[0] == 2
    assert pbc("solve", model, "--out", out, "--equilibrium", "pi,0,0,0", "--timeout", "0")[0] == 2
    status, result = pbc("solve", model, "--out", out, "--equilibrium", "1,0,0,0")
    assert (status, result["found"]) == (1, False)
    status, result = pbc(
        "solve", model, "--out", out, "--equilibrium", "pi,0,0,0", "--timeout", "0.01"
    )
    assert (status, result["timed_out"]) == (3, True)
    assert not out.exists()
