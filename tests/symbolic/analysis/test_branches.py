"""Switched, rank-dropping and redundant inputs."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import pbc_symbolic as ps
from pbc_symbolic._algebra.branches import branches, zero_on_branches
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._algebra.thin import has_thin_zeros
from pbc_symbolic._analysis.structure import left_inverse
from pbc_symbolic._family import derive_family
from pbc_symbolic._model.plant_program import lower_plant
from pbc_symbolic._model.task import bind_task
from pbc_symbolic._program.backends.numpy_backend import evaluate
from pbc_symbolic._program.program import Program

x, y = sp.symbols("x y")


@pytest.fixture
def fault(data):
    return lambda name: data / "faults" / f"{name}.toml"


def at(system, M, point):
    values = {**system.values, **{s: sp.Rational(repr(point[s.name])) for s in system.states}}
    return np.array(sp.Matrix(M).xreplace(values).evalf().tolist(), dtype=float)


def distance_from_range(system, design, point):
    """How far F_d∇H_d − F∇H is from anything that the input can supply."""
    space = Space.of(system)
    F_d = system.F if design.F_d is None else design.F_d
    gap = at(system, F_d * space.gradient(design.H_d) - system.F * space.gradient(system.H), point)
    g = at(system, system.g, point)
    return np.linalg.norm(gap - g @ np.linalg.pinv(g, 1e-12) @ gap)


def family(system, target, design=None, initial=None):
    target = dict(zip(system.states, target, strict=True))
    task = ps.Task(1, target, initial or target, 0, 0, design=design)
    return derive_family(system, bind_task(system, task))


def oscillator(B, **options):
    g = [[0] * len(B), B]
    return ps.System(["q", "p"], [[0, 1], [-1, -1]], g, "(q^2 + p^2)/2", **options)


@pytest.mark.parametrize(
    "name",
    [
        "switched-g-false-certificate",
        "switched-g-false-match",
        "switched-g-rank-too-high",
        "dead-actuator-false-match",
    ],
)
def test_false_match_is_refuted_and_neither_trained_nor_solved(fault, pbc, name):
    status, found = pbc("check", fault(name), "--latex")
    model, matches = ps.load(fault(name)), found["design"]["matches"]
    assert (status, matches["verdict"]) == (1, "refuted")
    assert "Matches: refuted" in found["latex"]
    assert distance_from_range(model.system, model.design, matches["witness"]) > 1e-3
    with pytest.raises(ps.DesignError, match="does not solve the matching equations: refuted"):
        family(model.system, model.design.equilibrium, model.design)
    assert ps.solve(model, timeout=5).method != "the given design"


def test_rank_inside_a_small_disc_is_found(fault, pbc):
    _, found = pbc("check", fault("sampled-rank"))
    system = ps.load(fault("sampled-rank")).system
    g_perp = [[system.expression(e) for e in row] for row in found["annihilator"]]
    for place, rank in ((0.8, 2), (0.1, 1)):
        point = {"x": place, "y": place, "p_x": 0.0, "p_y": 0.0}
        assert not (at(system, g_perp, point) @ at(system, system.g, point)).any()
        assert np.linalg.matrix_rank(at(system, g_perp, point)) == 4 - rank
    assert sorted(branch["rank"] for branch in found["input_branches"]) == [1, 2]
    assert "redundant" not in " ".join(found["notes"])
    assert (found["shapeable"], found["complete"]["verdict"]) == (["x"], "undecided")


def test_count_that_differs_between_branches_is_not_claimed(fault, pbc):
    _, found = pbc("check", fault("count-one-sided"))
    assert found["shapeable_count"] is None
    assert "1 where x1 < 1; 0 where x1 > 1" in found["complete"]["method"]
    assert found["given"][0]["verdict"] == found["design"]["matches"]["verdict"] == "proved"
    assert "only a constant" not in repr(ps.analyze(ps.load(fault("count-one-sided")).system))


@pytest.mark.parametrize(
    ("B", "verdict"),
    [
        (["2 + sign(q)"], "proved"),
        (["1 + abs(q) + abs(p)"], "proved"),
        (["Heaviside(q - p)", "Heaviside(p - q)"], "proved"),
        (["max(0, q)", "min(0, q - 1)"], "proved"),
        (["Piecewise((1, q^2 + p^2 < 1), (0, True))", "max(0, q^2 + p^2 - 1/2)"], "proved"),
        (["sqrt(1 + q^2) - q/2"], "proved"),
        (["max(0, q - 1)", "min(0, q)"], "refuted"),
        (["q + 30 + sqrt((q + 30)^2)"], "refuted"),
        (["q + 30 + sqrt(q^2 + 60*q + 900)"], "refuted"),
        (["1 - sign(q - 50)*sign(p + 70)"], "refuted"),
        (["min(1, max(0, (q - 40)^2 + (p - 9)^2 - 1e-8))"], "refuted"),
        (["Piecewise((0, abs(abs(q) - 7) < 1e-6), (1, True))"], "refuted"),
        (["Piecewise((0, sin(q) > 0.999999), (1, True))"], "refuted"),
        (["Heaviside(max(0, q + 9), 0)"], "refuted"),
        (["q - asin(sin(q))"], "refuted"),
        (["a*q"], "refuted"),
        (["max(a, 0)", "Piecewise((1, a > 0), (0, True))"], "refuted"),
    ],
    ids=str,
)
def test_every_branch_must_have_authority(B, verdict):
    system = oscillator(B, parameters={"a": 0})
    checked = ps.verify(system, H_d="(q - 3)^2 + p^2/2", equilibrium=[3, 0], F_d=system.F)
    assert checked.matches.verdict == verdict
    if verdict == "refuted":
        assert distance_from_range(system, checked.design, checked.matches.witness) > 1e-3


def test_rank_that_cannot_be_proved_leaves_the_verdicts_open():
    system = oscillator(["atan(q + 1e9) + atan(1/(q + 1e9)) + pi/2"])
    checked = ps.verify(system, H_d="q^2 + p^2/2", equilibrium=[0, 0])
    assert checked.matches.verdict == "undecided"
    assert "rank of g" in ps.analyze(system).complete.method
    with pytest.raises(ps.DesignError, match="rank of g could not be proved"):
        family(system, [0, 0])


def test_thin_set_is_named_but_may_not_hold_the_equilibrium():
    system = oscillator(["q - 1"])

    def design(q):
        return ps.Design(f"(q - {q})^2 + p^2/2", [q, 0])

    assert "except where g loses rank, at q - 1 = 0" in ps.verify(system, design(2)).matches.method
    refuted = ps.verify(system, design(1)).matches
    assert (refuted.verdict, refuted.witness) == ("refuted", {"q": 1, "p": 0})
    assert not ps.solve(system, equilibrium=[1, 0])


@pytest.mark.parametrize(
    ("B", "q", "refusal"),
    [
        ("cos(q)", "pi/2", "no input holds"),
        ("cos(q)", (1, 2), "among the set points"),
        ("sign(q - 1)", 1, "no input holds"),
        ("max(0, 1 - q^2)", 2, "not assignable"),
        ("max(0, 1 - q^2)", 0.5, "not assignable by energy balancing"),
        ("cos(q)", (0, 1), None),
        ("2 + sign(q)", (-1, 1), None),
    ],
)
def test_energy_balancing_needs_an_input_at_each_target(B, q, refusal):
    system, starts = oscillator([B]), {"q": (0, 1), "p": 0}
    if refusal is None:
        assert family(system, [q, 0], initial=starts).z == (system.states[0],)
    else:
        with pytest.raises(ps.DesignError, match=refusal):
            family(system, [q, 0], initial=starts)


@pytest.mark.parametrize(
    "g",
    [
        [["2 + sign(x)"], [0]],
        [["Heaviside(x - y)", 0], [0, "Heaviside(y - x)"]],
        [[1, 2], ["max(0, x)", "2*x"]],
        [["x", "x*y"], [0, 0]],
        [["sign(x)", "y"], ["sign(x)", "abs(y)"]],
        [["Piecewise((1, x >= 1), (0, True))", "sqrt(y^2)"], [0, 0]],
    ],
    ids=str,
)
def test_left_inverse_is_the_pseudo_inverse_on_branches_and_surfaces(g):
    system = ps.System(["x", "y"], sp.zeros(2), g, "x^2")
    plant, inverse = lower_plant(system), left_inverse(Space.of(system), system.g)
    program = Program({"x": plant.x}, {"inverse": [plant.scope(e) for e in inverse]})
    for a, b in [(1, 1), (1, 0), (-1, 2), (2, -1), (-1, -3), (0.5, 0)] + [(0, 1)] * (
        "x*y" not in g[0]
    ):
        G = at(system, system.g, {"x": a, "y": b})
        found = evaluate(program, x=np.array([a, b], dtype=float))["inverse"].reshape(inverse.shape)
        assert found @ G == pytest.approx(np.linalg.pinv(G) @ G)


def test_switch_that_leaves_the_range_alone_is_solved_for():
    solution = ps.solve(oscillator(["Piecewise((2, q > 0), (-1, True))"]), equilibrium=[1, 0])
    assert solution
    assert ps.verify(solution.model.system, replace(solution.design, tune=()))


def test_many_switches_that_change_no_rank_cost_nothing():
    q = sp.symbols("q1:13")
    B = sp.diag(*(1 + abs(e) for e in q))
    analysis = ps.analyze(ps.System.mechanical(q, sp.eye(12), 0, B=B))
    assert analysis.complete
    assert analysis.shapeable == q


def test_own_z_that_is_flat_somewhere_is_not_all():
    system = ps.System.mechanical([x, y], sp.eye(2), 0, B=[x, y])
    analysis = ps.analyze(system, shapeable=["min(x^2 + y^2, 100)"])
    assert analysis.given[0][1]
    assert not analysis.complete


@pytest.mark.parametrize(
    ("e", "count"),
    [
        (abs(x) + abs(y) + abs(x + y), 6),
        (abs(x - 1) + abs(x) + abs(x**2 - 4), 5),
        (sp.Max(x, y, 0), 3),
        (abs(x**2 + y**2 - 1) + sp.sign(x - 2), 3),
        (abs(1 + x**2), 1),
    ],
    ids=str,
)
def test_branches_are_those_that_hold_a_state(e, count):
    found = branches(Space([x, y]), e)
    assert count <= len(found) <= count + 1
    for branch in found:
        for point in branch.space.samples(4):
            assert float(point(branch.piece(e) - e)) == pytest.approx(0)


@pytest.mark.parametrize(
    ("e", "thin"),
    [
        (sp.sin(x) - y, True),
        (sp.sqrt(x**2 + y**2) - 1, True),
        (sp.log(x**2 - y) - 1, True),
        (sp.sqrt(x) - y, True),
        (x + sp.sqrt(x**2), False),
        (sp.sin(x) + sp.sqrt(1 - sp.cos(x) ** 2), False),
        (x - 2 * sp.atan(sp.tan(x / 2)) + 2 * sp.pi, False),
    ],
    ids=str,
)
def test_zeros_are_thin_only_by_the_identity_theorem(e, thin):
    assert has_thin_zeros(Space([x, y]), e) == thin


@pytest.mark.parametrize(
    "e",
    [
        sp.Piecewise((1 / sp.Max(0, x + 9), x > -9), (0, True)) - 1 / (x + 9),
        sp.sign(sp.asin(sp.sin(x / 9)) + x / 9 - sp.pi) ** 2 - 1,
    ],
    ids=str,
)
def test_what_is_zero_only_near_the_samples_is_not_proved(e):
    assert not zero_on_branches(Space([x]), [e])


def test_the_sign_of_what_vanishes_on_an_interval_has_no_square_of_one():
    gate = "sign(q - asin(sin(q)))^2"  # zero up to q = pi/2, where no sample lies
    plant = {"states": ["q", "p"], "g": [0, 1], "H": "(q^2 + p^2)/2", "domain": {"q": (1.5, 40)}}
    leaky = ps.System(F=[[f"{gate} - 1", 1], [-1, -1]], **plant)
    assert not ps.analyze(leaky, timeout=5).shapeable
    system = ps.System(F=[[0, 1], [-1, f"-{gate}"]], **plant)
    found = ps.verify(system, H_d="p^2/2 + (q - 2)^2", equilibrium=[2, 0], F_d=[[0, 1], [-1, -1]])
    assert at(system, found.law, {"q": 1.55, "p": 1.0}) == pytest.approx(4 - 1.55 - 1)
