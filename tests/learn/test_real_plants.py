"""Angles, ranges of inputs, sources and friction, from the law to its certificate."""

import math

import numpy as np
import plants
import pytest
import torch
from plants import DATA, QUICK
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._closed_loop.handwritten import close_design
from pbc_learn._controller.base_design import BaseDesign
from pbc_learn._report.page import render
from pbc_learn._simulation.rollouts import scales
from pbc_learn._training.scoring.sampling import Sampler
from pbc_symbolic._family import derive_family
from pbc_symbolic._model.reader import loads
from pbc_symbolic._model.task import bind_task

FAULTS = DATA / "faults"
CLASSIC = {**QUICK, "controller": "classic", "iterations": 8}
ARM = {
    "coordinates": ["a", "b"],
    "M": [["3 + cos(b)", "1 + cos(b)/2"], ["1 + cos(b)/2", 1]],
    "V": "-4*cos(a) - cos(a + b)",
    "D": 0.1,
}


def pendulum(**keys):
    return ps.System.mechanical(["q"], 1, "-5*cos(q)", **{"D": 0.1, **keys})


def move(target=1, **keys):
    starts = {"q": (-1, 2), "q_dot": (-1, 1)}
    costs = "100*(q - q_ref)^2 + q_dot^2", "(u1 - u1_ref)^2/100"
    return ps.Task(2, {"q": target}, keys.pop("initial", starts), *costs, **keys)


def shaken(system, task, seed=0, **settings):
    """A neural controller with random weights."""
    task = bind_task(system, task)
    base = BaseDesign(derive_family(system, task), task)
    law = plants.law(base, **settings)
    return plants.controller(base, law, plants.shaken(law, 0.7, seed))


def states(count, size, reach):
    return torch.tensor(np.random.default_rng(0).uniform(-reach, reach, (count, size)))


def power(controller, x, *target):
    """Return H_d' along the plant's own motion."""
    x = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(controller.energy(x, *target).sum(), x)
    return (slope * ps.to_torch(controller.system).dynamics(x, controller(0.3, x, *target))).sum(1)


@pytest.mark.parametrize("limits", [{}, {"u1": 9}, {"u1": 9, "u2": (-3, 4)}])
@pytest.mark.parametrize("angles", [["b"], ["a", "b"]])
@pytest.mark.parametrize("seed", range(2))
def test_a_law_on_angles_is_periodic_continuous_and_passive_for_any_weights(angles, limits, seed):
    system, rest = ps.System.mechanical(**ARM, angles=angles), [1, 2, 0, 0]
    task = ps.Task(2, rest, [(-1, 1), (-1, 1), 0, 0], "a^2", "u1^2", input_limits=limits)
    controller, x = shaken(system, task, seed), states(2000, 4, 9)
    turned = x + 2 * math.pi * torch.tensor([-2 * ("a" in angles), 3, 0, 0], dtype=x.dtype)
    assert torch.allclose(controller(0.3, turned), controller(0.3, x), atol=1e-8)
    assert torch.allclose(controller.energy(turned), controller.energy(x), atol=1e-8)
    assert power(controller, x).max() <= 1e-9
    sides = [x.index_fill(1, torch.tensor(1), 2 + math.pi + step) for step in (-1e-9, 1e-9)]
    assert torch.allclose(*map(controller.energy, sides), atol=1e-5)
    at_rest = torch.tensor([rest], dtype=x.dtype)
    assert ps.to_torch(system).dynamics(at_rest, controller(0.3, at_rest)).abs().max() < 1e-9
    for u, bound in zip(controller(0.3, x).T, limits.values(), strict=False):
        low, high = bound if isinstance(bound, tuple) else (-bound, bound)
        assert low <= u.min() and u.max() <= high


def test_a_continuous_joint_takes_the_short_way():
    text = (FAULTS / "wrap.toml").read_text().replace("[robot]", "[robot]\nhardware = true")
    model = loads(text, FAULTS)
    result = pl.train(model.system, model.task, **QUICK, iterations=30)
    x = torch.tensor([[-math.pi + 0.01, 0], [math.pi - 0.01, 0]], dtype=torch.float64)
    u = result.controller(9.0, x)[:, 0]
    assert -0.5 < u[0] < 0 < u[1] < 0.5
    assert pl.simulate(result, x[0], duration=6).x[-1] == pytest.approx([-math.pi, 0], abs=1e-3)
    assert result.metrics["settled"] == 1 and result.metrics["passive"]["verdict"] == "proved"
    certificate = pl.certify(result)
    assert certificate.converges and certificate.coverage > 0.8
    assert certificate.box["q_j"][0] >= 0 and certificate.box["q_j"][1] <= 2 * math.pi


def test_a_cost_and_the_coverage_see_an_angle_near_its_target():
    near, far = (
        pl.train(pendulum(angles=["q"]), move(initial={"q": ends, "q_dot": 0}), **CLASSIC)
        for ends in ((0, 2), ("4*pi", "4*pi + 2"))
    )
    assert far.total_cost == pytest.approx(near.total_cost, rel=1e-2)
    assert far.metrics["settled"] == 1 == pl.certify(far).coverage


def test_an_angle_has_the_size_of_half_a_turn_at_most():
    # A fast start has more energy than any angle can take up.
    design = ps.Design(V_d="4*(q - 3)^2", K_v=3, equilibrium=[3, 0])
    loop = close_design(ps.Model(pendulum(angles=["q"]), design))
    for start in ([2, 9], [2, 8.9], [1e9, 0]):
        assert scales(loop, np.array([start], float), np.array([[3.0, 0]])).states[0] <= math.pi


def test_a_region_with_set_points_stops_short_of_half_a_turn():
    system = ps.System.mechanical(**ARM, angles=["b"])
    target, starts = {"a": (-0.5, 0.5), "b": 3}, [(-1, 1), (-4, -2), 0, 0]
    task = ps.Task(2, target, starts, "a^2", "u1^2", input_limits={"u1": 60, "u2": 20})
    certificate = pl.certify(shaken(system, task, potential=[2], damping=[2]))
    assert certificate.stable and certificate.box["b"][1] < 3 + math.pi


def test_a_design_is_read_within_half_a_turn_of_its_equilibrium():
    design = ps.Design(V_d="4*(q - 3)^2", K_v=3, equilibrium=[3, 0])
    model = ps.Model(pendulum(angles=["q"]), design)
    trajectory = pl.simulate(model, [-3, 0], duration=12)
    assert trajectory.x[-1] == pytest.approx([3 - 2 * math.pi, 0], abs=1e-4)
    assert trajectory.target == pytest.approx([3 - 2 * math.pi, 0])
    assert not trajectory.energy_rises and pl.certify(model).converges


def test_an_energy_that_is_not_periodic_is_not_called_passive():
    design = ps.Design(V_d="(q - 1)^2 + (q - 1)^3/9", K_v=1, equilibrium=[1, 0])
    result = pl.train(pendulum(angles=["q"]), move(design=design), **CLASSIC)
    assert result.metrics["passive"]["verdict"] == "undecided"


@pytest.mark.parametrize("high", ["20", "inf"])
def test_a_rotor_only_pushes(high):
    model = loads((FAULTS / "one-sided-input.toml").read_text().replace("20]", f"{high}]"))
    result = pl.train(model.system, model.task, **QUICK, iterations=20)
    assert result.metrics["settled"] == 1 and pl.certify(result).converges
    x = states(5000, 2, 1e3)
    for controller in (result.controller, shaken(model.system, model.task)):
        u = controller(0.1, x)
        assert 0 <= u.min() < 2 and 18 < u.max() <= float(high)
        assert power(controller, x).max() <= 1e-6


def test_a_floor_is_not_claimed_for_an_input_that_always_pushes():
    system = ps.System.mechanical(["q"], 1, "tanh(q)", D=1)
    task = move(0, input_limits={"u1": (0.5, 2)}, initial={"q": (-0.2, 0.2), "q_dot": 0})
    result = pl.train(system, task, **CLASSIC)
    assert result.controller.energy(torch.tensor([[1e6, 0.0]])) < -1e5
    assert result.metrics["bounded_below"]["verdict"] != "proved"


@pytest.mark.parametrize(("force", "converges"), [("tanh(50*q_dot)", True), ("sign(q_dot)", False)])
def test_friction_stays_in_the_loop(force, converges):
    result = pl.train(pendulum(force=f"-{force}"), move(), **CLASSIC)
    certificate = pl.certify(result)
    assert certificate.stable and bool(certificate.converges) == converges
    assert converges or "dry friction" in certificate.converges.method
    assert any("smoothed" in note for note in result.metrics["notes"]) != converges
    assert power(result.controller, states(500, 2, 3)).max() <= 0
    creeping = result.controller(9.0, torch.tensor([[1, 1e-3], [1, -1e-3]], dtype=torch.float64))
    assert abs(creeping[0] - creeping[1]) < 0.09  # the law does not cancel it


def test_a_simulated_joint_sticks_where_coulombs_law_says():
    # Each swing of x'' = -4x - sign(x') loses 1/2 of amplitude: 1.1, -0.6, 0.1, and there it stays.
    system = ps.System.mechanical(["q"], 1, 0, force="-sign(q_dot)")
    model = ps.Model(system, ps.Design(V_d="2*q^2", equilibrium=[0, 0]))
    assert pl.simulate(model, [1.1, 0], duration=6).x[-1] == pytest.approx([0.1, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("force", "start", "rest"),
    [
        ("Piecewise((-1, q_dot >= 0), (0.5, True))", 0.35, -0.1),
        ("-2*Heaviside(q_dot)", 0.3, -0.3),
        ("-q_dot/sqrt(q_dot^2)", 1.1, 0.1),
    ],
)
def test_dry_friction_sticks_however_it_is_written(force, start, rest):
    # A swing of x'' = -4x + f is about f/4.
    system = ps.System.mechanical(["q"], 1, 0, force=force)
    model = ps.Model(system, ps.Design(V_d="2*q^2", equilibrium=[0, 0]))
    assert pl.simulate(model, [start, 0], duration=6).x[-1] == pytest.approx([rest, 0], abs=1e-3)


@pytest.mark.parametrize("force", ["-0.3*sign(q_dot)", "-9*abs(q - 0.7)*sign(q_dot)"])
def test_a_simulation_goes_on_while_a_joint_is_stuck(force):
    system = ps.System.mechanical(["q"], 0.4, "-2*cos(q)", force=force)
    design = ps.Design(V_d="7*(q - 0.7)^2/2", K_v=2.8**0.5, equilibrium=[0.7, 0])
    assert pl.simulate(ps.Model(system, design), [-1, 0], duration=12).t[-1] == 12


def test_a_load_is_cancelled_and_the_reported_cost_is_right():
    system = ps.System.mechanical(["q"], 2, "-5*cos(q)", D=0.1, force="3 - atan(q_dot)")
    result = pl.train(system, move(initial={"q": 0.2, "q_dot": -1}), **CLASSIC)

    def rate(t, y):
        q, v = y[0], y[1] / 2
        u = result.controller(t, torch.tensor(y[:2])).item()
        pull = -5 * math.sin(q) - 0.1 * v + 3 - math.atan(v)
        return [v, pull + u, (u - 5 * math.sin(1) + 3) ** 2 / 100]

    q, p, effort = solve_ivp(rate, (0, 2), [0.2, -2, 0], rtol=1e-8, atol=1e-10).y[:, -1]
    assert result.total_cost == pytest.approx(100 * (q - 1) ** 2 + p**2 / 4 + effort, rel=1e-4)
    assert pl.certify(result).converges


def test_a_limit_holds_with_a_load_and_friction_in_one_force():
    system = pendulum(force="2*sin(q) - tanh(9*q_dot) - q_dot^3")
    controller, x = shaken(system, move(input_limits={"u1": 9})), states(2000, 2, 50)
    assert controller(0.3, x).abs().max() <= 9 and power(controller, x).max() <= 1e-9


def test_starts_in_velocities_fill_their_box_and_are_reported():
    system = ps.System.mechanical(**ARM, definitions={"tip": "a + b"})
    starts = {"a": (-1, 1), "tip": (0, 2), "a_dot": (0.5, 1), "b_dot": 0}
    task = ps.Task(2, {"a": 1, "b": 0}, starts, "(tip - tip_ref)^2 + a_dot^2", "u1^2/99 + u2^2/99")
    task = bind_task(system, task)
    sampler = Sampler(BaseDesign(derive_family(system, task), task), seed=0)
    a, b, p_a, p_b = sampler.draw(512, sampler.random("test")).starts.T
    a_dot = p_a / (3 + np.cos(b))
    assert p_b == pytest.approx((1 + np.cos(b) / 2) * a_dot)
    assert [a_dot.min(), a_dot.max(), min(a + b), max(a + b)] == pytest.approx(
        [0.5, 1, 0, 2], abs=0.02
    )
    page = render(pl.train(system, task, **CLASSIC))
    assert "a_dot" in page and "This section failed" not in page


def test_a_start_and_a_domain_may_name_definitions_and_velocities():
    names = {"definitions": {"degrees": "-180*q/pi", "height": "-cos(q)"}}
    system = ps.System.mechanical(["q"], "2 + cos(q)", 0, domain={"degrees": (-90, "inf")}, **names)
    assert tuple(map(float, system.domain[system.states[0]])) == (-math.inf, math.pi / 2)
    model = ps.Model(system, ps.Design(V_d="q^2", K_v=1, equilibrium=[0, 0]))
    trajectory = pl.simulate(model, "degrees=60,q_dot=2", duration=0.1)
    assert trajectory.x[0] == pytest.approx([-math.pi / 3, 5])
    with pytest.raises(ps.ModelError, match="not a range"):
        pl.simulate(model, {"q": (0, 1), "p_q": 0})
    for domain, words in (
        ({"height": (0, 1)}, "not linear"),
        ({"q": (0, 1), "degrees": (0, 1)}, "second time"),
    ):
        with pytest.raises(ps.ModelError, match=words):
            pendulum(domain=domain, **names)
