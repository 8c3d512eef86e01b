"""Certificates of regional loops, against closed forms and against samples of H_d'."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
import torch
from plants import closed

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._certify.decrease.forms import upper_bound
from pbc_learn._certify.decrease.radius import quick_level
from pbc_learn._closed_loop.origin import Origin
from pbc_learn._controller.settings import Settings
from pbc_symbolic._interface import Balls, evaluate

pytestmark = pytest.mark.usefixtures("regions_only")

PLANTS = sorted((Path(__file__).parents[1] / "data" / "field-plants").glob("*.toml"))


def plant(f, g, gain=None, *, spread=2, target=None, limit=None, options=None, **declared):
    """Return the loop of a plant in the states x, y, z, x3, ..., by default around 0."""
    names = ["x", "y", "z", *(f"x{i}" for i in range(3, len(f)))][: len(f)]
    system = ps.System(names, f=f, g=g, **declared)
    task = ps.Task(
        horizon=5,
        target=target or dict.fromkeys(names, 0),
        initial=dict.fromkeys(names, (-spread, spread)),
        terminal_cost=0,
        running_cost=0,
        input_limits={u.name: limit for u in system.inputs} if limit else None,
    )
    return closed(system, task, gain, **(options or {}))


def assert_falls(loop, certificate, count=4000):
    """Run the whole law, K included, at states of the region, many of them near its edge."""
    n, random = len(loop.state), np.random.default_rng(1)
    root = np.zeros((n, n))
    root[np.triu_indices(n)] = loop.weights["regional.root"]
    w = random.normal(size=(count, n))
    radii = np.sqrt(2 * certificate.level) * random.uniform(0, 2, (count, 1)).clip(1e-4, 1)
    w *= radii / np.linalg.norm(w, axis=1, keepdims=True)
    target = random.uniform(*np.array(list(certificate.target.values())).T, (count, n))
    x = target + np.linalg.solve(root, w.T).T
    low, high = np.array(list(certificate.box.values())).T
    assert ((low <= x) & (x <= high)).all()
    rate = evaluate(loop.program.select("rate"), loop.weights, t=[0.1], state=x, target=target)
    assert ((w @ root * rate["rate"]).sum(1) < 0).all()


def test_a_cubic_has_its_closed_form_level():
    loop = plant(["-x + x^3"], [1], [[0]])
    certificate = pl.certify(loop)
    assert certificate.stable and certificate.converges
    assert 0.485 < certificate.level < 0.5 and 0.485 < quick_level(loop) < 0.5
    assert certificate.coverage == pytest.approx(0.5, abs=0.02)
    assert "H_d does not fall" in certificate.stable.method
    assert len(certificate.counterexamples) and (abs(certificate.counterexamples) >= 1).all()


@pytest.mark.parametrize(("limit", "reach"), [(1, 1), ((-0.5, 3), 0.5)])
def test_a_saturated_unstable_plant_is_held_up_to_its_limit(limit, reach):
    loop = plant(["x"], [1], [[10]], limit=limit)
    for level in (pl.certify(loop).level, quick_level(loop)):
        assert 0.97 < level / (reach**2 / 2) < 1


def test_many_inputs_may_saturate_at_once():
    names = ["x", "y", "z", *(f"x{i}" for i in range(3, 9))]
    loop = plant(names, sp.eye(9), 5 * np.eye(9), limit=1)
    assert 0.9 < pl.certify(loop).level / 0.5 < 1


@pytest.mark.parametrize("states", [2, 7])
def test_a_narrow_trap_is_never_inside_the_region(states):
    others = ["z", *(f"x{i}" for i in range(3, states))][: states - 2]
    trap = "exp(-1e10*((x - 0.6)^2 + (y - 0.3)^2))"
    f = [f"-x + 9*x*{trap}", "-y", *(f"-{name}" for name in others)]
    loop = plant(f, sp.eye(states)[:, 0], np.zeros((1, states)))
    certificate = pl.certify(loop, budget=3)
    assert certificate.converges
    assert (0.97 if states == 2 else 0.1) < certificate.level / 0.225 < 1
    assert quick_level(loop) < 0.225


@pytest.mark.parametrize("path", PLANTS, ids=lambda path: path.stem)
def test_the_energy_falls_on_the_region_of_a_field_plant(path):
    model = ps.load(path)
    loop = closed(model.system, model.task)
    certificate = pl.certify(loop, budget=0.5)
    assert certificate.converges and certificate.converges.method.endswith("to the target")
    assert_falls(loop, certificate)


@pytest.mark.parametrize(
    ("f", "level"),
    [
        ("-x + x*abs(x)", 0.5),  # drag that pushes
        ("-x - x*abs(x) + x^3/4", (2 + 8**0.5) ** 2 / 2),
        ("-x*sqrt(4 - 3*sign(x)) + x^3", 0.5),  # a valve
        ("-x + 2*Max(x - 1, 0)", 2),
        ("-x + Piecewise((5*x, x > 1), (0, True))", 0.5),
    ],
)
def test_kinks_and_jumps_have_their_closed_form_levels(f, level):
    loop = plant([f], [1], [[0]])
    assert 0.97 < pl.certify(loop).level / level < 1
    assert 0 < quick_level(loop) < level


@pytest.mark.parametrize(
    "f",
    [
        "-x + 3*atan2(c*x, 1 - x)",
        "-x + 3*(pi/2 - atan2(1 - x, c*x))",
        "-x*(2 + sign(x*sqrt(1 + x)))",
        "-x*Piecewise((2, x*sqrt(1 + x) > 0), (1, True))",
    ],
)
def test_a_cut_or_an_undefined_condition_ends_the_region(f):
    loop = plant([f], [1], [[0]], parameters={"c": 0})
    assert 0.45 < pl.certify(loop).level < 0.5 and 0 < quick_level(loop) < 0.5


def test_a_plant_that_differs_on_another_turn_is_proved_on_one_alone():
    loop = plant(["sin(x) + 50*exp(-1e8*(x - 6.5)^2)*x"], [1], [[2]], angles=["x"], spread=7)
    certificate = pl.certify(loop)
    assert certificate.stable.verdict == certificate.converges.verdict == "undecided"
    assert "f is not proved periodic in x" in certificate.converges.method and certificate.level


def test_a_constant_torque_is_periodic():
    system = ps.System.mechanical(["q"], M=[[1]], V="q/2 - abs(sin(q))^3", angles=["q"])
    task = ps.Task(horizon=1, target=[1, 0], initial=[0.5, 0], terminal_cost=0, running_cost=0)
    assert pl.certify(closed(system, task), budget=1).converges


def test_any_damping_keeps_the_region():
    options = {"damping": Settings().neural_form(1, 0).damping}
    loop = plant(["y", "sin(x)"], [0, 1], limit=0.7, options=options)
    random = np.random.default_rng(0)
    wild = {k: 9 * random.random(w.shape) for k, w in loop.weights.items() if "damping" in k}
    loop = replace(loop, weights=loop.weights | wild, origin=Origin(None))  # it is built again
    assert_falls(loop, pl.certify(loop))
    with pytest.raises(ps.DesignError, match="must be positive"):
        pl.certify(replace(loop, weights=loop.weights | {"damping.ceiling": -np.ones(1)}))


def test_a_module_in_the_damping_does_not_matter():
    loop = plant(["x"], [1], [[2]], options={"damping": torch.nn.Linear(2, 1)})
    assert loop.law.modules and pl.certify(loop).converges


def test_an_edited_model_is_refused():
    loop, edited = plant(["x"], [1], [[2]]), ps.System(["x"], f=["x + 1"], g=[1])
    with pytest.raises(ps.DesignError, match="edited after training"):
        pl.certify(replace(loop, system=edited))


@pytest.mark.parametrize(
    ("declared", "end", "limit"),
    [
        ({"domain": {"x": (-9, 1)}}, 1, "domain"),
        ({"angles": ["x"]}, np.pi, "half a turn"),
        ({}, 6, "size of the box"),
    ],
)
def test_the_region_stops_at_an_edge(declared, end, limit):
    certificate = pl.certify(plant(["sin(x)/4"], [1], [[2]], **declared))
    assert 0.999 * end < certificate.box["x"][1] < end and limit in certificate.stable.method


def test_one_level_holds_for_a_range_of_set_points():
    loop = plant(["x^2"], [1], [[4]], target={"x": (-1, 1)})  # e' = e (e + 2 target − 4)
    assert 0.97 < pl.certify(loop).level / 2 < 1 and 1 < quick_level(loop) < 2
    assert 0.97 < pl.certify(loop, target=0).level / 8 < 1


def test_a_target_that_was_solved_for_is_near_the_one_equilibrium():
    certificate = pl.certify(plant(["y - x - exp(x) + sin(x)/3", "-y"], [0, 1], target={"y": 2}))
    assert certificate.converges and "one equilibrium, within" in certificate.converges.method


@pytest.mark.parametrize(
    ("f", "options", "reason"),
    [
        (["y - exp(x)", "-y"], {"target": {"x": 0.693147, "y": 2}}, "write it as an expression"),
        (
            ["y - 3*x", "-y"],
            {"target": {"x": 0.666667, "y": 2}, "domain": dict.fromkeys("xy", (-1e4, 1e4))},
            "write it as an expression",
        ),
        (["y - x + 1e60*x^3", "-y"], {}, "narrow the domain or the starts"),
        (["y", "-sign(y)"], {}, "dry friction"),
        (["y", "x"], {"gain": [[0, 0]]}, "does not fall in every direction"),
        (["-x + 3*abs(y)", "-y"], {"gain": [[0, 0]]}, "every side of a kink"),
        (["y", "-x"], {"domain": {"x": (0, 1)}}, "widen the domain"),
    ],
)
def test_what_is_not_proved_has_a_reason(f, options, reason):
    certificate = pl.certify(plant(f, [0, 1], **options))
    assert certificate.stable.verdict == "undecided" and reason in certificate.stable.method
    assert certificate.level is None and not certificate.converges


def test_a_singular_energy_proves_nothing():
    loop = plant(["-x", "-y"], [0, 1], [[0, 0]])
    loop = replace(loop, weights=loop.weights | {"regional.root": np.array([1.0, 1, 0])})
    assert "singular" in pl.certify(loop).stable.method and quick_level(loop) == 0


def test_a_conserved_quantity_is_proved_on_its_leaf_alone():
    system = ps.System(["a", "b"], f=["(a - b)^3", "(b - a)^3"], g=[1, -1])
    starts = {"a": 0.1, "b": -0.1}
    task = ps.Task(horizon=1, target=[0, 0], initial=starts, terminal_cost=0, running_cost=0)
    certificate = pl.certify(closed(system, task, [[1, -1]], returning=np.ones(2)))
    assert certificate.converges.verdict == certificate.stable.verdict == "undecided"
    assert "conserved quantities" in certificate.converges.method and certificate.coverage == 1


@pytest.mark.parametrize("degree", range(2, 7))
def test_a_form_is_below_its_bound(degree):
    random = np.random.default_rng(degree)
    balls = Balls(np.ones(1), np.array([1, 30, 1e4]), degree)
    factors = balls.monomials.factors(degree)
    coefficients, z = random.normal(size=len(factors)), random.normal(size=(20000, 3)) ** 3
    scale = np.linalg.norm(z, axis=1) ** (degree - 2) * (z**2 @ balls.weights)
    assert (z[:, factors].prod(2) @ coefficients / scale).max() <= upper_bound(
        balls, coefficients, degree
    )


def test_six_states_are_proved_up_to_the_first_that_rises():
    """H_d' = −|x|² + x_0³ |x_0|, whatever turns the state, so H_d falls exactly below 1/2."""
    names = ["x", "y", "z", "x3", "x4", "x5"]
    f = [f"-{names[i]} + 5*({names[i - 1]} - {names[(i + 1) % 6]})" for i in range(6)]
    loop = plant([f"{f[0]} + x^2*abs(x)", *f[1:]], [0] * 5 + [1], [[0] * 6])
    certificate = pl.certify(loop, budget=120)
    assert 0.485 < certificate.level < 0.5
    assert_falls(loop, certificate)
