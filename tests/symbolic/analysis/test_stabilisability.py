"""The linearisation of a plant that is given by f."""

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps

REACTOR = ps.System(
    ["c", "T"],
    f=["1 - c - rate*c", "350 - T + 209.2*rate*c - 2.092*T"],
    g=[0, 2.092],
    definitions={"rate": "7.2e10*exp(-8750/T)"},
    domain={"c": [0, 1], "T": [280, 450]},
)


def verdict(f, g, point=None):
    system = ps.System(list("xyzw"[: len(f)]), f=f, g=g)
    return ps.analyze(system, equilibrium=point).stabilisable


@pytest.mark.parametrize("seed", range(24))
def test_linear_plants_agree_with_the_rank_test_of_hautus(seed):
    random = np.random.default_rng(seed)
    A, B, reached = random.integers(-3, 3, (4, 4)), random.integers(-2, 3, (4, 1)), seed % 4 + 1
    A[reached:, :reached], B[reached:] = 0, 0
    A -= seed % 3 * np.eye(4, dtype=int)
    B[0] = 1
    T = sp.Matrix(np.tril(random.integers(-1, 2, (4, 4)), -1) + np.eye(4, dtype=int))
    stuck = [
        s
        for s in np.linalg.eigvals(A)
        if s.real > -1e-6 and np.linalg.matrix_rank(np.c_[A - s * np.eye(4), B], 1e-5) < 4
    ]
    f = T * sp.Matrix(A) * T.inv() * sp.Matrix(sp.symbols("x y z w"))
    for point in ([0] * 4, None):
        found = verdict(list(f), list(T * sp.Matrix(B)), point)
        assert found.verdict == ("refuted" if stuck else "proved")
        if stuck:
            assert found.residual == pytest.approx(max(s.real for s in stuck), abs=1e-5)


def test_a_refutation_names_the_mode():
    found = verdict(["y", "-4*x", "0"], [0, 0, 1], [0, 0, 0])
    assert found.verdict == "refuted" and "s = 0 ± 2i, of x, y," in found.method


def test_the_verdict_does_not_rest_on_floating_point():
    assert verdict(["x + 1e-30*y", 0], [0, 1], [0, 0])
    assert verdict(["-1e-30*x", 0], [0, 1], [0, 0])
    hidden_zero = "x + (sin(1)^2 + cos(1)^2 - 1)*y"
    assert verdict([hidden_zero, 0], [0, 1], [0, 0]).verdict == "refuted"


def test_one_bad_equilibrium_is_not_overlooked():
    assert verdict(["x - y^3", 0], [0, 1], [1, 1])
    assert verdict(["x - y^3", 0], [0, 1]).witness == {"x": 0, "y": 0}
    shifted = verdict(["x - (y - 0.37)^3", 0], [0, 1])
    assert shifted.verdict == "undecided" and "give a target" in shifted.method


def test_the_holding_input_enters_the_linearisation():
    # At x = 0 the input u = y holds y, and x' = (u − 1) x.
    assert verdict(["-x", "-y"], ["x", 1], [0, 0.5])
    assert verdict(["-x", "-y"], ["x", 1], [0, 3]).residual == pytest.approx(2)


def test_a_kink_is_linearised_only_if_the_slope_is_continuous():
    assert verdict(["y", "-y*abs(y)"], [0, 1], [0, 0])
    for rough in ("-abs(y)", "-sign(y)", "-abs(y)^0.5"):
        assert verdict(["y", rough], [0, 1], [0, 0]).verdict == "undecided"


@pytest.mark.parametrize("c", ["1/(1 + 7.2e10*exp(-25))", 0.500017, 0.5000170110093768])
def test_a_rounded_equilibrium_stands_for_the_exact_one(c):
    assert ps.analyze(REACTOR, equilibrium=[c, 350]).stabilisable


def test_a_state_that_no_input_holds_has_no_verdict():
    assert ps.analyze(REACTOR, equilibrium=[0.512345, 350]).stabilisable.verdict == "undecided"


def test_nothing_is_said_of_an_energy():
    found = ps.analyze(REACTOR)
    assert found.verdicts == (found.stabilisable,) and found.stabilisable
    assert not found.passive and found.source is None and not found.shapeable
    assert not any(word in str(found) for word in ("Passiv", "Casimir", "Shapeable", "∇H "))


@pytest.mark.parametrize(("x", "status"), [(1, 0), (0, 1)])
def test_the_command_linearises_at_the_target(pbc, tmp_path, x, status):
    system = ps.System(["x", "y"], f=["x - y^3", 0], g=[0, 1])
    task = ps.Task(1, {"x": x, "y": x}, {"x": [-1, 1], "y": 0}, 0, 0)
    ps.Model(system, task=task).save(tmp_path / "plant.toml")
    found, data = pbc("check", tmp_path / "plant.toml")
    assert found == status and data["linearised_at"] == [str(x)] * 2


def test_an_equilibrium_without_a_closed_form_is_enclosed():
    f, root = ["x - cos(x) + y", "sin(y) + z", 0], 0.7390851332151607
    assert verdict(f, [0, 0, 1], [root, 0, 0])
    # Both of the other states are rounded here, and the input reaches neither.
    f = ["x - cos(x)", "x^2 - y", 0]
    assert "s = 1.67361," in verdict(f, [0, 0, 1], [root, root**2, 0]).method
