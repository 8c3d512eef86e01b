"""The verdict `arrives` and its figures, against closed forms and against scipy."""

import itertools
import re
import time
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from plants import QUICK, closed
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._certify.arrival.kept_level import kept_level
from pbc_learn._certify.arrival.problem import Problem
from pbc_learn._closed_loop.origin import Origin
from pbc_learn._controller.regional.law import GAIN, ROOT
from pbc_learn._controller.settings import read_settings
from pbc_learn._storage.subject import closed_loop_of
from pbc_symbolic._interface import Interval, bind_task
from pbc_symbolic._model.reader import loads

#: A proof that succeeds or refutes ends by itself. One that cannot uses up its budget.
AMPLE, BRIEF = 60, 0.5
SQUARE = {"x": (1, 2), "y": (1, 2)}


def free(f, initial, limits=None, *, target=None, gain=None, **declared):
    """Return the loop x' = f in x and y, with H_d = |e|²/2. Without a gain it has no feedback."""
    n = len(f)
    system = ps.System(["x", "y"][:n], f=f, g=[0] * (n - 1) + [1], **declared)
    task = ps.Task(3, target or [0] * n, initial, 0, 0, state_limits=limits)
    return closed(system, task, gain or [[0] * n])


def mass(initial, task="", *, V_d="q^2/2", V=0, plant="", target=0, tables=""):
    """Return the model file of q'' = −q' − V_d'(q), as a hand-written design."""
    return f"""
        [mechanical]
        coordinates = ["q"]
        momenta = ["p"]
        M = 1
        D = 1
        V = "{V}"
        {plant}
        {tables}
        [design]
        V_d = "{V_d}"
        equilibrium = [0, 0]
        [task]
        horizon = 5
        target = [{target}, 0]
        initial = {{ {initial} }}
        terminal_cost = 0
        running_cost = 0
        {task}
    """


def certified(*arguments, budget=AMPLE, **options):
    return pl.certify(loads(mass(*arguments, **options)), budget=budget)


def motion(rate, start, times):
    """Return states of shape (times, n)."""
    precise = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12, "t_eval": times}
    return solve_ivp(lambda t, x: rate(*x), (0, times[-1]), start, **precise).y.T


def is_left(certificate, start):
    """Tell whether a start, given by name, is in the box of those that are not proved."""
    return all(low <= start[name] <= high for name, (low, high) in certificate.remaining.items())


def with_trap(centre):
    """Return x' = −x, but x' = centre − x in the middle of a disc that is 1e-3 wide."""
    square = " + ".join(f"({x} - {at})^2" for x, at in zip("xy", centre, strict=False))
    inside = f"Max(0, Min(1, 2 - 8e6*({square})))"
    f = [f"-{x} + {at}*{inside}" for x, at in zip("xy", centre, strict=False)]
    return free(f, dict(list(SQUARE.items())[: len(f)]), {"x": (-0.2, 3)})


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in range(4, 20))]
)
def test_a_narrow_trap_is_never_proved_to_arrive(seed):
    """Motions run straight to the origin, so each on the ray through the trap is caught."""
    draw = np.random.default_rng(seed)
    start = draw.uniform(1, 2, 2).round(2)
    centre = (start * (round(draw.uniform(0.3, 0.5), 2) if seed % 2 else 1)).round(4)
    certificate = pl.certify(with_trap(centre), budget=BRIEF)
    assert certificate.converges and not certificate.arrives and certificate.arrival_time is None
    assert certificate.level < centre @ centre / 2
    if certificate.remaining is not None:
        assert is_left(certificate, dict(zip("xy", start, strict=True)))
        proved = (certificate._tube.proved_low <= start) & (start <= certificate._tube.proved_high)
        assert not proved.all(axis=1).any()


@pytest.mark.parametrize("centre", [(0.3, 0.9), (2.01, 1.5), (2.01,)])
def test_a_trap_beside_the_way_is_no_obstacle(centre):
    certificate = pl.certify(with_trap(centre), budget=AMPLE)
    assert certificate.arrives and certificate.arrival_time > np.log(2 / 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_trap_across_the_way_is_refuted(seed):
    centre = round(np.random.default_rng(seed).uniform(0.3, 1.9), 4)
    verdict = pl.certify(with_trap([centre]), budget=AMPLE).arrives
    assert verdict.verdict == "refuted" and f"near x = {centre:.4g}" in verdict.method
    assert centre - 5e-4 < verdict.witness["x"] <= 2


@pytest.mark.parametrize("seed", range(4))
def test_a_limit_that_is_broken_for_an_instant_is_not_proved(seed):
    """Every motion crosses the spike, in a time of 1e-6 or so. Steps are far longer."""

    def arrives(place, budget):
        spike = {"spike": f"Max(0, 1 - 1e6*Abs(x - {place}))"}
        loop = free(["-x"], {"x": (1, 2)}, {"spike": (-1, 0.5), "x": (-0.1, 3)}, definitions=spike)
        return pl.certify(loop, budget=budget)

    place = round(np.random.default_rng(seed).uniform(0.2, 0.9), 4)
    broken = arrives(place, BRIEF)
    assert broken.converges and not broken.arrives and not broken.arrived_share
    assert arrives(2 + place, AMPLE).arrives


def test_an_overshoot_is_told_from_its_limit():
    """From q = 1 at rest, q'' = −q' − q overshoots by exp(−π/√3)."""

    def verdict(share, budget=AMPLE):
        limit = f"state_limits = {{ q = [{-share * np.exp(-np.pi / 3**0.5)}, 2] }}"
        return certified("q = [0.5, 1], p = 0", limit, budget=budget).arrives

    assert verdict(1.01) and verdict(0.99).verdict == "refuted"
    assert not verdict(1 - 1e-8, BRIEF) and verdict(1 + 1e-8, BRIEF).verdict != "refuted"


@pytest.mark.parametrize("limit", [0.11, 0.23, 0.37, 0.41, 0.5])
def test_a_limit_is_broken_by_the_time_that_is_given(limit):
    verdict = certified("q = 1, p = 0", f"state_limits = {{ q_dot = [{-limit}, 1] }}").arrives
    when = float(re.search(r"by t = ([\d.]+)", verdict.method)[1])
    assert verdict.verdict == "refuted" and verdict.witness == {"q": 1, "p": 0}
    assert motion(lambda q, p: [p, -p - q], [1, 0], [when])[0, 1] < -limit


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_start_in_another_well_is_refuted(unit):
    f = [f"(x - x^3/{unit**2})/2"]
    loop = free(f, {"x": (-unit, 2 * unit)}, target=[unit])
    verdict = pl.certify(loop, budget=AMPLE).arrives
    assert verdict.verdict == "refuted" and f"near x = {-unit:.4g}" in verdict.method
    assert -unit <= verdict.witness["x"] < 0


def test_a_rest_under_saturation_is_refuted_with_a_network_for_the_damping():
    system = ps.System(["x", "y"], f=["y", "5*sin(x) - y"], g=[0, 1], angles=["x"])
    task = ps.Task(3, [0, 0], {"x": (-3, 3), "y": (-0.1, 0.1)}, 0, 0, input_limits={"u1": 2})
    loop = closed(system, task, damping=read_settings({}).neural_form(1, 0).damping)
    verdict = pl.certify(loop, budget=AMPLE).arrives
    assert verdict.verdict == "refuted" and f"{np.pi - np.arcsin(2 / 5):.4g}" in verdict.method
    assert abs(verdict.witness["x"]) > np.arcsin(2 / 5)


def test_a_start_on_another_turn_arrives_and_is_not_refuted_by_the_target():
    options = {"V_d": "1 - cos(q)", "plant": 'angles = ["q"]'}
    assert certified("q = [6, 6.5], p = [3, 3.1]", **options).arrives
    counted = certified("q = 6, p = 0", "state_limits = { q = [-1, 7] }", **options)
    assert counted.converges and counted.arrives.verdict != "refuted"
    assert counted.arrives or "whole turns" in counted.arrives.method
    over = certified("q = 6, p = 0", "state_limits = { q = [-1, 6.25] }", **options)
    assert over.arrives.verdict == "refuted"


def test_the_share_is_a_lower_bound_and_the_rest_is_where_it_is_said_to_be():
    """The motions from |x| < 1 arrive, and the others escape."""
    loop = free(["-x + x^3", "-y"], {"x": (-0.5, 1.5), "y": (-1, 1)}, {"y": (-1.1, 1.1)})
    certificate = pl.certify(loop, budget=4)
    assert certificate.arrives.verdict == "undecided" and certificate.arrival_time is None
    assert 0 < certificate.arrived_share <= 0.75
    assert all(is_left(certificate, {"x": x, "y": y}) for x in (1, 1.5) for y in (-1, 1))
    assert certificate.remaining["x"][0] > -0.5 and (certificate._tube.proved_high[:, 0] < 1).all()


def test_starts_in_a_definition_are_measured_in_it():
    """Those with size = exp(x) below e arrive, which is (e − 1)/4 of them."""
    loop = free(["-x + x^3"], {"size": (1, 5)}, definitions={"size": "exp(x)"})
    certificate = pl.certify(loop, budget=4)
    assert 0 < certificate.arrived_share <= (np.e - 1) / 4
    assert is_left(certificate, {"size": np.e}) and is_left(certificate, {"size": 5})


def test_every_set_point_is_included():
    """The loop is linear, so the top speed from rest at 0 is a multiple of the set point."""
    system = ps.System(["x", "y"], f=["y", "-y"], g=[0, 1])
    task = ps.Task(3, {"x": (-1, 3), "y": 0}, {"x": 0, "y": 0}, 0, 0)
    (gain,) = closed(system, task).weights[GAIN].reshape(1, 2)
    times = np.linspace(0, 20, 4000)
    swing = motion(lambda x, y: [y, -y - gain @ [x - 1, y]], [0, 0], times)[:, 1].max()

    def arrives(limit, **options):
        loop = closed(system, replace(task, state_limits={"y": (-limit * swing, limit * swing)}))
        return pl.certify(loop, budget=AMPLE, **options).arrives

    assert arrives(3.1) and arrives(2.9, target={"x": (-1, 2.8)})
    verdict = arrives(2.9)
    assert verdict.verdict == "refuted" and 2.9 < verdict.witness["x_ref"] <= 3


def random_loop(draw, room):
    """Return a mass with kinks in its force under a clipped LQR, and its rate in numpy."""
    a, b, c, d = draw.uniform(-1, 1, 4).round(2)
    springs = [f"{3 * a:.2f}*sin(x)", f"{a}*x^3/4", f"{2 * a}*Max(x - 1, 0)", f"{a}*Abs(x + 1)"]
    drags = [f"{b}*y*Abs(y)/2", f"{b}*tanh(3*y)", f"{b}*Min(x*y, 0.3)", f"{b}*y"]
    force = f"{draw.choice(springs)} + {draw.choice(drags)} - y/2"
    system, limit = ps.System(["x", "y"], f=["y", force], g=[0, 1]), int(draw.integers(3, 7))
    initial = {"x": (c - 1.3, c + 0.7), "y": (d - 0.5, d + 0.5)}
    target = {"x": (-0.2, 0.3) if draw.random() < 0.5 else 0, "y": 0}
    task = ps.Task(4, target, initial, 0, 0, input_limits={"u1": limit})
    loop = closed(system, task)
    force, gain = sp.lambdify(["x", "y"], sp.sympify(force), "math"), loop.weights[GAIN]

    def rate(goal):
        def at(x, y):
            u = -force(goal, 0) - gain[0] * (x - goal) - gain[1] * y
            return [y, force(x, y) + min(max(u, -limit), limit)]

        return at

    # The limit on the speed is `room` times the top speed from a corner.
    corners, times = itertools.product(*initial.values()), np.linspace(0, 5, 500)
    top = max(np.abs(motion(rate(0), corner, times)[:, 1]).max() for corner in corners)
    top = round(top * room, 4)
    task = replace(task, state_limits={"x": (-9, 9), "y": (-top, top)})
    loop = replace(loop, task=bind_task(system, task))
    return replace(loop, origin=Origin(loop.fingerprint.model)), rate


def check_random_loop(seed):
    """Check each claim of a certificate on corners and inner points, and return its verdict."""
    loop, rate = random_loop(draw := np.random.default_rng(seed), [0.995, 1.02, 1.2][seed % 3])
    certificate = pl.certify(loop, budget=1.5)
    low, high = np.array([loop.task.state_limits[name] for name in "xy"], dtype=float).T
    root, times = np.zeros((2, 2)), np.linspace(0, 40, 4001)
    root[np.triu_indices(2)] = loop.weights[ROOT]

    def follow(x, y, x_ref=0.0):
        states = motion(rate(x_ref), [x, y], times)
        energy = (((states - [x_ref, 0]) @ root.T) ** 2).sum(axis=1) / 2
        return ((low <= states) & (states <= high)).all() and energy[-1] < certificate.level, energy

    if certificate.arrives.verdict == "refuted":
        assert not follow(**certificate.arrives.witness)[0], seed
    ranges = np.array([*loop.task.initial.values(), loop.task.target["x"]], dtype=float)
    corners = draw.permutation(sorted(set(itertools.product(*ranges))))[:4]
    for start in (*corners, *draw.uniform(*ranges.T, (2, 3))):
        named = dict(zip(("x", "y", "x_ref"), start, strict=True))
        if certificate.arrives or (certificate.remaining and not is_left(certificate, named)):
            arrives, energy = follow(*start)
            late = energy[times >= (certificate.arrival_time or 0)] if certificate.arrives else 0
            assert arrives and np.max(late) < certificate.level, seed
    return certificate.arrives.verdict


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 80), marks=pytest.mark.slow)])
def test_verdicts_on_random_loops_agree_with_scipy(seeds):
    assert {"proved", "refuted"} <= {check_random_loop(seed) for seed in seeds}


def test_the_arrival_time_is_a_bound_and_the_tube_holds_the_motions():
    """Under x' = −x, the start (2, 2) is the last to come within a radius."""
    loop = free(["-x + 9*Min(0, x + 0.3)", "-y"], SQUARE)
    certificate = pl.certify(loop, budget=AMPLE)
    latest = np.log(np.sqrt(8 / (2 * certificate.level)))
    assert certificate.arrives and certificate.arrived_share == 1 and certificate.remaining is None
    assert latest <= certificate.arrival_time
    tube = certificate._tube
    for start in ([1, 1], [1, 2], [2, 2]):
        states = np.exp(-tube.times[:, None]) * start
        away = (states**2).sum(axis=1) / 2 > certificate.level
        assert away.any() and ((tube.low <= states) & (states <= tube.high))[away].all()


@pytest.mark.parametrize("gap", [1e-3, 1e-8, 1e-14])
def test_a_motion_that_only_lingers_is_not_refuted(gap):
    """Near x = 1 the rate is −gap, so the motion passes after a time of π/√gap."""
    certificate = pl.certify(free([f"-x*({gap} + (x - 1)^2)"], {"x": 1 + gap**0.5}), budget=AMPLE)
    assert certificate.converges and certificate.arrives.verdict != "refuted"


def check_kept_level(seed):
    """Sample the set on which a curved limit is said to hold, and return how near it comes."""
    draw = np.random.default_rng(seed)
    a, b, c = draw.uniform(0.5, 2, 3).round(2) * draw.choice([-1, 1], 3)
    shapes = [f"{a}*q + {b}*p", f"sin({a}*q) + {b}*p^2", f"Abs(q - {b}*p) + {c}*q*p", "q*exp(p)"]
    formula = f"{draw.choice(shapes)} + {c}*tanh(p)"
    limit, aim = round(draw.uniform(0.3, 0.6), 2), 0.03 * (seed % 3 == 2)
    if seed % 3:
        system = ps.System(["q", "p"], f=["p", "0"], g=[0, 1], definitions={"w": formula})
        ranges = {"q": (-aim, aim), "p": 0}, {"q": (-1, 1), "p": 0}
        subject = closed(system, ps.Task(3, *ranges, 0, 0, state_limits={"w": (-limit, limit)}))
        root = np.insert(subject.weights[ROOT], 2, 0).reshape(2, 2)
    else:
        task, table = (
            f"state_limits = {{ w = [-{limit}, {limit}] }}",
            f'[definitions]\nw = "{formula}"',
        )
        subject, root = loads(mass("q = [-1, 1], p = 0", task, tables=table)), np.eye(2)
    loop = closed_loop_of(subject)
    region = pl.certify(loop, budget=AMPLE)
    problem = Problem(loop, loop.target, Interval(*np.array(list(region.box.values())).T))
    with np.errstate(all="ignore"):
        level = kept_level(problem, 0.0, region.level, time.monotonic() + AMPLE)
    z = draw.normal(size=(2, 20_000))
    z *= np.sqrt(2 * level) * draw.random(z.shape[1]) ** 0.1 / np.linalg.norm(z, axis=0)
    q, p = np.linalg.solve(root, z)
    values = sp.lambdify(["q", "p"], sp.sympify(formula))(q + aim * draw.choice([-1, 1], len(q)), p)
    return np.abs(values).max() / limit


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 90), marks=pytest.mark.slow)])
def test_curved_limits_hold_below_the_level_that_is_kept(seeds):
    assert 0.95 < max(map(check_kept_level, seeds)) <= 1


@pytest.mark.parametrize("f", [["-x + 1e-8"], ["-x + 1e-8", "-y"]])
def test_a_limit_between_the_target_and_the_true_equilibrium_is_not_proved(f):
    certificate = pl.certify(free(f, dict.fromkeys("xy"[: len(f)], 0), {"x": (-1, 5e-9)}))
    assert certificate.converges and not certificate.arrives


def test_a_limited_quantity_without_a_value_is_named():
    limit, tables = "state_limits = { root = [-1, 2] }", '[definitions]\nroot = "sqrt(q + 0.5)"'
    verdict = certified("q = -1, p = 0", limit, tables=tables).arrives
    assert verdict.verdict == "undecided" and "has no value" in verdict.method


def test_a_motion_that_leaves_the_domain_is_not_proved():
    verdict = certified("q = 0.5, p = 2", tables="[domain]\nq = [-1, 1]").arrives
    assert verdict.verdict == "undecided" and "q reaches the edge of the domain" in verdict.method


def test_the_domain_of_an_angle_counts_if_it_is_less_than_a_turn():
    options = {"V_d": "1 - cos(q)", "plant": 'angles = ["q"]'}
    certificate = certified("q = 0.5, p = 2", tables="[domain]\nq = [-1, 1]", **options)
    assert certificate.converges and not certificate.arrives


@pytest.mark.parametrize(
    "difference",
    [
        {"target": 0.5},
        {"task": "input_limits = { u1 = 0.1 }", "V": "-q^2/2"},  # too weak beyond q = 0.1
        {"task": "rate = 1\ndelay = 0.5", "V_d": "25*q^2"},  # which makes the loop unstable
    ],
    ids=["target", "input_limits", "rate"],
)
def test_a_design_is_not_proved_to_do_a_task_that_it_ignores(difference):
    certificate = certified("q = [-1, 1], p = 0", **difference)
    assert certificate.converges and not certificate.arrives


def test_a_proof_does_not_outlive_its_state_limits():
    task = ps.Task(
        3, {"q": 0}, {"q": (-1, 1), "p_q": 0}, 0, "q^2 + u1^2", state_limits={"q": (-2, 2)}
    )
    quick = QUICK | {"controller": "classic", "route": "regional", "certify_seconds": AMPLE}
    result = pl.train(system := ps.System.mechanical(["q"], 1, 0), task, **quick)
    assert result.certificate.arrives
    result.controller.task = bind_task(system, replace(task, state_limits={"q": (-0.5, 2)}))
    assert not result.certificate.arrives


def test_the_command_gives_each_verdict_with_its_figures(pbc, tmp_path):
    def run(*arguments, **options):
        (path := tmp_path / "model.toml").write_text(mass(*arguments, **options))
        status, found = pbc("certify", path, "--budget", AMPLE)
        assert status == 0 and pl.Certificate.from_json(found).to_json() == found
        return [found[key] for key in ("arrives", "arrival_time", "arrived_share", "remaining")]

    verdict, when, share, left = run("q = [0.5, 1], p = 0", "state_limits = { p = [-0.6, 1] }")
    assert verdict["verdict"] == "proved" and when > 0 and (share, left) == (1, None)

    verdict, when, share, left = run("q = [0.5, 1], p = 0", "state_limits = { p = [-0.5, 1] }")
    assert verdict["verdict"] == "refuted" and when is None and share < 0.84
    assert 0.91 < verdict["witness"]["q"] <= 1 <= left["q"][1]

    verdict, when, share, left = run("q = [0.5, 1], p = 0", tables="[domain]\nq = [-1, 1]")
    assert verdict["verdict"] == "undecided" and when is None and 0.9 < share < 1
    assert 0.9 < left["q"][0] < 1 <= left["q"][1] and left["p"] == [0, 0]


def test_a_vast_horizon_does_not_coarsen_the_first_steps():
    text = mass("q = [0.5, 1], p = 0", "state_limits = { p = [-0.6, 1] }")
    assert pl.certify(loads(text.replace("horizon = 5", "horizon = 1e9")), budget=AMPLE).arrives


def test_a_proof_for_uncertain_parameters_says_that_it_is_nominal():
    options = {"plant": "[parameters]\nk = 1", "V": "k*q^2/2"}
    verdict = certified("q = [0.5, 1], p = 0", "uncertain = { k = [0.5, 2] }", **options).arrives
    assert verdict and "nominal" in verdict.method


@pytest.mark.slow
def test_training_smooths_a_steep_damping_until_its_limits_can_be_proved(monkeypatch):
    forecasts = iter([1e8, 2e7, 4e6, 8e5])  # of the proof's steps; real ones depend on the clock
    monkeypatch.setattr("pbc_learn._training.provable._steps", lambda _: next(forecasts))
    system = ps.System.mechanical(["pan"], M=0.4, V="1.5*sin(pan)", D=0.05)
    task = ps.Task(
        4,
        {"pan": (-0.3, 0.3)},
        {"pan": (-1.4, 1.4), "pan_dot": (-0.3, 0.3)},
        "50*(pan - pan_ref)^2",
        "(pan - pan_ref)^2 + u1^2/20",
        state_limits={"pan_dot": (-1.2, 1.2)},
    )
    result = pl.train(system, task, progress=False, certify_seconds=0, test_starts=1024)
    assert result.total_cost < 0.87 * result.metrics["classic"]["total_cost"]
    assert pl.certify(result, budget=3 * AMPLE).arrives
