"""`train` on the regional route, its baselines, and the choice between the routes."""

from dataclasses import replace

import numpy as np
import plants
import pytest
import torch
from plants import QUICK
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import pbc_learn as pl
import pbc_symbolic as ps

FIELD, MORE = plants.DATA / "field-plants", plants.DATA / "more-plants"
CLASSIC = QUICK | {"controller": "classic"}
PROVING = {"certify_seconds": 5}


def upright(**changes):
    """A pendulum held upright by a motor that could not lift it."""
    system = ps.System.mechanical(coordinates=["q"], M=[[1]], V="10*cos(q)", angles=["q"])
    starts = {"q": (-0.3, 0.3), "p_q": (-0.2, 0.2)}
    task = ps.Task(
        4, {"q": 0, "p_q": 0}, starts, 0, "20*q^2 + p_q^2 + u1^2/10", input_limits={"u1": 5}
    )
    return system, replace(task, **changes)


@pytest.fixture(scope="module")
def balanced():
    return pl.train(*upright(), iterations=30, **QUICK | PROVING)


def test_a_saturating_loop_is_certified_and_no_worse_than_its_baselines(balanced):
    metrics = balanced.to_json()
    assert metrics["route"] == "regional" and "not by energy balancing" in metrics["route_reason"]
    assert balanced.certificate.converges and metrics["passive"]["verdict"] == "proved"
    assert metrics["settled"] == metrics["coverage"] == 1
    assert metrics["total_cost"] <= metrics["classic"]["total_cost"] <= metrics["lqr"]["total_cost"]
    assert all(
        f"\n{word} " in str(balanced) for word in ("lqr", "route", "F_d", "inside", "outside")
    )


def test_the_lqr_is_scipys_and_its_cost_that_of_an_independent_solve(balanced):
    P = solve_continuous_are([[0, 1], [10, 0]], [[0], [1]], np.diag([20, 1]), [[0.1]])
    lqr = balanced.metrics["lqr"]
    assert lqr["gain"][0] == pytest.approx(10 * P[1]) and not lqr["tuned"]

    def field(t, state):
        q, p, _ = state.reshape(3, -1)
        u = np.clip(-10 * P[1] @ [q, p], -5, 5)
        return np.r_[p, 10 * np.sin(q) + u, 20 * q**2 + p**2 + u**2 / 10]

    middles = (np.arange(24) + 0.5) / 12 - 1
    q, p = (grid.ravel() for grid in np.meshgrid(0.3 * middles, 0.2 * middles))
    costs = solve_ivp(field, (0, 4), np.r_[q, p, 0 * q], rtol=1e-7).y[-len(q) :, -1]
    assert lqr["total_cost"] == pytest.approx(costs.mean(), rel=0.03)


def test_the_stated_energy_falls_on_the_region_for_any_weights():
    result = pl.train(
        *upright(terminal_cost="1e3*q^2", horizon=0.3), iterations=60, **QUICK | PROVING
    )
    assert result.metrics["controller"] == "neural"
    controller, level, P = (
        result.controller,
        result.certificate.level,
        result.metrics["regional"]["P"],
    )
    torch.manual_seed(0)
    for parameter in controller.parameters():
        parameter.data += 10 * torch.randn_like(parameter)
    x = (2 * torch.rand(20_000, 2, dtype=torch.float64) - 1) * torch.tensor([3, 10])
    with torch.no_grad():
        energy, u, slope = (
            controller.energy(x),
            controller(0.1, x)[:, 0],
            x @ torch.tensor(P, dtype=x.dtype),
        )
    assert energy == pytest.approx((slope * x).sum(1) / 2)
    rate = slope[:, 0] * x[:, 1] + slope[:, 1] * (10 * x[:, 0].sin() + u)
    assert (energy < level).sum() > 50 and rate[energy < level].max() < 0 < rate.max()
    assert u.abs().max() <= 5


def test_an_angle_is_taken_the_short_way(balanced):
    x = torch.tensor([[0.01, 0], [0.01 - 2 * np.pi, 0]], dtype=torch.float64)
    first, second = balanced.controller(0.0, x)[:, 0].tolist()
    assert first == pytest.approx(second) and -1 < first < 0


def test_a_cost_that_is_not_quadratic_tunes_the_lqr():
    # For x' = u and u = −k x from x = 1, this cost is 1/k + k/2, which is least at k = √2.
    system = ps.System(["x"], f=[0], g=[1])
    task = ps.Task(12, {"x": 0}, {"x": 1}, 0, "abs(x) + u1^2")
    lqr = pl.train(system, task, route="regional", **CLASSIC).metrics["lqr"]
    assert lqr["tuned"] and lqr["total_cost"] == pytest.approx(2**0.5, rel=1e-3)


def test_units_that_differ_by_twelve_orders_give_the_same_controller():
    def result(a, b, c):
        system = ps.System(
            ["x", "y"], f=[f"{a}*(y/{b} + (x/{a})^2)", f"{b}*sin(x/{a})"], g=[0, f"{b}/{c}"]
        )
        starts = {"x": (-0.3 * a, 0.3 * a), "y": 0}
        cost = f"(x/{a})^2 + (y/{b})^2 + (u1/{c})^2"
        task = ps.Task(6, {"x": 0, "y": 0}, starts, 0, cost, input_limits={"u1": c})
        return pl.train(system, task, route="regional", **CLASSIC | PROVING)

    plain, scaled = result(1, 1, 1), result(1e-6, 1e6, 1e3)
    assert plain.certificate.converges and scaled.certificate.converges
    assert scaled.total_cost == pytest.approx(plain.total_cost, rel=1e-3)
    assert scaled.certificate.coverage == pytest.approx(plain.certificate.coverage, abs=0.05)


def test_redundant_inputs_that_only_pull_share_the_work():
    system = ps.System(["q", "v"], f=["v", "sin(q) - 1"], g=[[0, 0], [1, -1]], inputs=["a", "b"])
    starts, cost = {"q": (-0.3, 0.3), "v": 0}, "q^2 + v^2 + (a - a_ref)^2 + (b - b_ref)^2"
    limits = {"a": (0, 4), "b": (0, 4)}
    task = ps.Task(8, {"q": 0, "v": 0}, starts, 0, cost, input_limits=limits)
    result = pl.train(system, task, route="regional", **CLASSIC | PROVING)
    assert result.metrics["regional"]["holding_input"] == pytest.approx([2.5, 1.5])
    assert result.certificate.converges and result.metrics["settled"] == 1


def test_a_rounded_target_stands_for_the_equilibrium_beside_it():
    system = ps.System(["a", "b"], f=["exp(b) - a", "b"], g=[0, 1])
    task = ps.Task(
        6, {"a": 1.6487, "b": 0.5}, {"a": (1, 2), "b": 0.5}, 0, "(a - a_ref)^2 + (u1 - u1_ref)^2"
    )
    result = pl.train(system, task, route="regional", **CLASSIC | PROVING)
    assert result.certificate.converges and "a = 1.648721271, which is used" in str(result)
    assert result.certificate.target["a"][0] == pytest.approx(np.exp(0.5), rel=1e-15)


def test_one_controller_serves_a_range_of_set_points():
    system, task = upright(target={"q": (-0.2, 0.2), "p_q": 0}, input_limits={"u1": 8})
    task = replace(task, running_cost="20*(q - q_ref)^2 + p_q^2 + (u1 - u1_ref)^2/10")
    result = pl.train(system, task, **CLASSIC | PROVING)
    assert result.certificate.converges and result.metrics["settled"] == 1
    goal = torch.tensor([0.15, 0], dtype=torch.float64)
    assert result.controller(0.0, goal[None], goal).item() == pytest.approx(-10 * np.sin(0.15))


def test_a_conserved_quantity_is_no_refusal_unless_the_starts_differ_in_it():
    circle = {"norm": "c^2 + s^2"}
    system = ps.System(
        ["c", "s", "w"],
        f=["-s*w", "c*w", "s"],
        g=[0, 0, 1],
        definitions=circle,
        domain={"c": (0.1, 2)},
    )
    task = ps.Task(
        8, {"c": 1, "s": 0, "w": 0}, {"norm": 1, "s": (-0.4, 0.4), "w": 0}, 0, "s^2 + w^2 + u1^2"
    )
    result = pl.train(system, task, route="regional", **CLASSIC | PROVING)
    assert result.metrics["settled"] == 1 and result.certificate.coverage > 0.5
    assert "conserved" in result.certificate.converges.method and not result.certificate.converges
    with pytest.raises(ps.DesignError, match="is conserved whatever the input"):
        pl.train(system, replace(task, initial={**task.initial, "norm": (1, 1.1)}), **CLASSIC)


@pytest.mark.parametrize(
    ("sign", "mode"),
    [(1, r"3, of a, b, p_a, p_b, and it grows"), (-1, r"0 ± 3i, of a, b, p_a, p_b")],
)
def test_equal_pendulums_on_one_cart_are_refused_with_their_mode(sign, mode):
    M = [[3, "cos(a)", "cos(b)"], ["cos(a)", 1, 0], ["cos(b)", 0, 1]]
    system = ps.System.mechanical(
        coordinates=["x", "a", "b"], M=M, V=f"{9 * sign}*(cos(a) + cos(b))", B=[1, 0, 0]
    )
    rest = dict.fromkeys(system.states, 0)
    starts = {x: (-0.05, 0.05) if x.name in "xab" else 0 for x in rest}
    with pytest.raises(ps.DesignError, match=f"cannot be stabilised.*s = {mode}"):
        pl.train(system, ps.Task(2, rest, starts, 0, "x^2 + a^2 + b^2 + u1^2"), **CLASSIC)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"target": {"q": 1, "p_q": 0}},
            "u1 = 5 is too low to hold the target: it must exceed 8.41",
        ),
        ({"input_limits": {"u1": (1, 5)}}, r"u1 = \[1, 5\] is too narrow to hold the target"),
        ({"target": {"q": 0, "p_q": 1}}, "not assignable"),
    ],
)
def test_a_target_that_no_input_holds_is_refused(changes, message):
    with pytest.raises(ps.DesignError, match=message):
        pl.train(*upright(**changes), **CLASSIC)


def test_the_closed_form_route_is_kept_where_it_does_as_well():
    system = ps.System.mechanical(coordinates=["q"], M=[[1]], V="q^2")
    task = ps.Task(12, {"q": 0, "p_q": 0}, {"q": (-1, 1), "p_q": (-1, 1)}, 0, "q^2 + p_q^2 + u1^2")
    metrics = pl.train(system, task, **CLASSIC).metrics
    assert (metrics["route"], metrics["route_reason"]) == ("closed-form", "by energy balancing")
    assert metrics["total_cost"] == pytest.approx(metrics["lqr"]["total_cost"], rel=1e-3)


def test_a_closed_form_that_costs_more_is_left_unless_it_is_asked_for():
    # Energy balancing feeds back the driven mass alone, and the cost is about the other one.
    system = ps.System.mechanical(
        coordinates=["a", "b"], M=[[1, 0], [0, 1]], V="(a - b)^2", B=[1, 0]
    )
    rest = {"a": 0, "b": 0, "p_a": 0, "p_b": 0}
    task = ps.Task(8, rest, rest | {"b": (-1, 1)}, 0, "b^2 + p_b^2 + u1^2/100")
    chosen, asked = (pl.train(system, task, route=r, **CLASSIC) for r in ("auto", "closed-form"))
    assert chosen.metrics["route"] == "regional" and "it costs" in chosen.metrics["route_reason"]
    assert asked.metrics["route"] == "closed-form" and "the clipped LQR costs less" in str(asked)
    assert chosen.total_cost <= asked.metrics["lqr"]["total_cost"] < 0.95 * asked.total_cost


def test_the_matching_equations_are_solved_where_energy_balancing_fails(tmp_path):
    motor = ps.System(["phi", "p"], [[-1, -2], [2, -1]], [1, 0], "(phi^2 + p^2)/2")
    task = ps.Task(2, {"p": 2}, {"phi": (0, 2), "p": (0, 3)}, "(p - 2)^2", "abs(u1 - u1_ref)")
    result = pl.train(motor, task, out=tmp_path / "run", **CLASSIC)
    assert result.metrics["route_reason"].startswith("by a solved design; not by energy balancing")
    assert pl.certify(tmp_path / "run").converges


def test_a_design_without_an_energy_is_solved_with_its_structure():
    motor = ps.System(["phi", "p"], [[-1, -2], [2, -1]], [1, 0], "(phi^2 + p^2)/2")
    task = ps.Task(2, {"p": 2}, {"phi": (0, 2), "p": (0, 3)}, "(p - 2)^2", "abs(u1 - u1_ref)")
    result = pl.train(motor, task, design=ps.Design(F_d=[[-3, -2], [2, -1]]), **CLASSIC)
    assert result.metrics["route_reason"] == "by a solved design"
    assert result.controller.task.design.F_d.tolist() == [[-3, -2], [2, -1]]


def test_a_design_is_left_only_for_its_limits_and_then_with_a_note():
    system, task = upright()
    design = ps.Design("p_q^2/2 + q^2", [0, 0])
    system = ps.System.mechanical(coordinates=["q"], M=[[1]], V="10*cos(q)")
    result = pl.train(system, task, design=design, **CLASSIC)
    assert (
        "input_limits.u1 = 5" in result.metrics["route_reason"] and result.metrics["settled"] == 1
    )
    assert result.metrics["route"] == "regional" and "[design] is not used" in str(result)
    with pytest.raises(ps.DesignError, match="does not solve the matching equations"):
        pl.train(system, task, design=replace(design, H_d="p_q^2 + q^2", F_d=system.F), **CLASSIC)
    with pytest.raises(ps.DesignError, match=r"input_limits\.u1"):
        pl.train(system, task, design=design, route="closed-form", **CLASSIC)


def test_a_setting_of_the_other_route_is_refused():
    with pytest.raises(ps.ModelError, match=r"training\.potential: it belongs to the closed-form"):
        pl.train(*upright(), route="regional", potential=[8], **QUICK)


def test_the_torch_engine_trains_the_same_controller():
    options = QUICK | {"route": "regional", "iterations": 2, "steps": 24, "batch_size": 16}
    native, other = (
        pl.train(*upright(horizon=1), engine=e, **options) for e in ("native", "torch")
    )
    assert other.metrics["engine"] == "torch"
    assert other.total_cost == pytest.approx(native.total_cost, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted([*FIELD.glob("*.toml"), *MORE.glob("*.toml")]), ids=lambda path: path.stem
)
def test_plants_of_the_field_get_a_certified_controller(path):
    model = ps.load(path)
    result = pl.train(model.system, model.task, iterations=16, test_starts=256, progress=False)
    assert result.certificate.converges and result.metrics["settled"] == 1
    assert result.total_cost <= 1.001 * result.metrics["lqr"]["total_cost"]
    if path.parent == FIELD:
        assert result.certificate.arrives or pl.certify(result, budget=120).arrives


def test_a_kink_just_beside_the_target_does_not_leave_a_tiny_region():
    model = ps.load(plants.DATA / "plants" / "hydraulic-servo.toml")
    result = pl.train(model.system, model.task, route="regional", **CLASSIC | PROVING)
    assert result.certificate.converges and result.certificate.coverage > 0.9
    assert not any("friction" in note for note in result.metrics["notes"])
