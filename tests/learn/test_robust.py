"""The verdict `robust` and the resting error, against closed forms and against scipy."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from plants import DATA, closed
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq, fsolve

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_symbolic._model.reader import loads

AMPLE = 60  # a proof that succeeds or refutes ends by itself
TIGHT = 1.02


def pendulum(uncertain="m = [0.8, 1.2]", *, task="", plant="", V_d="10*(q - 1)^2", **given):
    """Return a hand-written design that cancels the nominal gravity, and holds q = 1."""
    parts = {"initial": "q = [-1, 2], q_dot = [-1, 1]", "target": 1, "D": "d", "K_v": 4} | given
    return loads(f"""
        [mechanical]
        coordinates = ["q"]
        momenta = ["p"]
        M = "m"
        V = "-m*9.81*cos(q)"
        D = "{parts["D"]}"
        {plant}
        [parameters]
        m = 1
        d = 0.1
        b = 1
        load = 0
        [design]
        V_d = "{V_d}"
        K_v = {parts["K_v"]}
        equilibrium = [{parts["target"]}, 0]
        [task]
        horizon = 5
        target = [{parts["target"]}, 0]
        initial = {{ {parts["initial"]} }}
        terminal_cost = 0
        running_cost = 0
        uncertain = {{ {uncertain} }}
        {task}
    """)


def sag(m, load=0, b=1):
    """Return the resting error of `pendulum`."""

    def torque(q):
        return b * (9.81 * np.sin(q) - 20 * (q - 1)) - m * 9.81 * np.sin(q) - load

    return abs(brentq(torque, 0, 2) - 1)


def first_order(f, uncertain, initial=(-1, 1), gain=2, target=0, **task):
    """Return x' = f + u with u = u* − gain (x − target), for a nominal a of 0."""
    system = ps.System(["x"], f=[f], g=[1], parameters={"a": 0, "c": 0})
    asked = ps.Task(5, {"x": target}, {"x": initial}, 0, 0, uncertain=uncertain, **task)
    return closed(system, asked, [[gain]])


def proved(subject, **options):
    certificate = pl.certify(subject, budget=AMPLE, **options)
    assert certificate.robust, certificate.robust
    return certificate


@pytest.mark.parametrize(
    ("uncertain", "plant", "corners", "method"),
    [
        ("m = [0.8, 1.2]", "", {"m": (0.8, 1.2)}, "true energy"),
        (
            "m = [0.9, 1.3], load = [-1, 2], d = [0, 1]",
            'force = ["-load - d*tanh(9*q_dot)"]',
            {"m": (0.9, 1.3), "load": (-1, 2)},
            "true energy",
        ),
        ("b = [0.8, 1.1]", 'B = "b"', {"m": (1,), "b": (0.8, 1.1)}, "integration"),
    ],
    ids=["mass", "mass, load and friction", "motor"],
)
def test_the_resting_error_is_just_above_the_worst_one(uncertain, plant, corners, method):
    certificate = proved(pendulum(uncertain, plant=plant))
    points = (dict(zip(corners, at, strict=True)) for at in itertools.product(*corners.values()))
    worst = max(sag(**point) for point in points)
    assert worst <= certificate.resting_error["q"] <= TIGHT * worst
    assert certificate.resting_error["p"] == 0 and method in certificate.robust.method


def test_a_worst_case_between_the_corners_is_found():
    loop = first_order("exp(-100*(a - 0.6)^2) - exp(-36)", {"a": (0, 1)})
    assert 0.5 <= proved(loop).resting_error["x"] <= TIGHT * 0.5


def test_every_set_point_is_covered():
    loop = first_order("a*x", {"a": (-0.5, 0.5)}, target=(1, 2))
    assert 2 / 3 <= proved(loop).resting_error["x"] <= TIGHT * 2 / 3
    assert 1 / 3 <= proved(loop, target={"x": 1}).resting_error["x"] <= TIGHT / 3


def test_the_law_reads_the_velocity_and_not_the_true_momentum():
    """The top speed is found here with u = u(q, q'), from starts that have the same q'."""

    def top_speed(m):
        def rate(t, x):
            return x[1], ((1 - m) * 9.81 * np.sin(x[0]) - 20 * (x[0] - 1) - 4.1 * x[1]) / m

        times = np.linspace(0, 1, 2001)
        return solve_ivp(rate, (0, 1), [0.5, 1], t_eval=times, rtol=1e-9).y[1].max()

    def verdict(limit):
        limits = f"state_limits = {{ q_dot = [-9, {limit}] }}"
        model = pendulum("m = [0.5, 1]", initial="q = 0.5, q_dot = 1", task=limits)
        return pl.certify(model, budget=AMPLE).robust

    assert top_speed(0.5) > 1.2 * top_speed(1) and verdict(1.02 * top_speed(0.5))
    broken = verdict(0.98 * top_speed(0.5))
    assert broken.verdict == "refuted" and broken.witness["m"] < 0.55
    assert broken.witness["p"] == pytest.approx(broken.witness["m"])


def test_a_second_well_that_some_parameters_open_refutes():
    model = pendulum("m = [1, 2]", V_d="(q - 1)^2", initial="q = [0, 6], q_dot = 0", K_v=2)
    certificate = pl.certify(model, budget=AMPLE)
    assert certificate.arrives and certificate.robust.verdict == "refuted"
    assert certificate.resting_error is None
    q, p, m = certificate.robust.witness.values()

    def rate(t, x):
        return x[1] / m, (1 - m) * 9.81 * np.sin(x[0]) - 2 * (x[0] - 1) - 2.1 * x[1] / m

    assert solve_ivp(rate, (0, 60), [q, p], rtol=1e-8).y[0, -1] > 4


@pytest.mark.parametrize("f", ["a*x", "(3*exp(-400*(a - 1.3)^2) - 3*exp(-676))*x"])
def test_parameters_that_make_the_target_unstable_refute(f):
    verdict = pl.certify(first_order(f, {"a": (0, 2.5)}), budget=AMPLE).robust
    assert verdict.verdict == "refuted" and "unstable" in verdict.method
    assert verdict.witness["a"] > 2 or abs(verdict.witness["a"] - 1.3) < 0.032


def test_an_input_that_is_too_weak_is_named():
    loop = first_order("a", {"a": (0, 2)}, input_limits={"u1": 1})
    verdict = pl.certify(loop, budget=AMPLE).robust
    assert not verdict and "a = 2" in verdict.method and "too weak" in verdict.method


@pytest.mark.parametrize(
    "difference",
    [
        {"plant": 'force = ["-0.5*sign(q_dot)"]'},
        {"uncertain": "load = [0, 1]", "plant": 'force = ["-load*sign(q_dot)"]'},
        {"uncertain": "d = [-5, 1]"},
        {"uncertain": "d = [0, 1]", "K_v": 0},
        {"uncertain": "load = [0, 9]", "plant": 'force = ["load*q_dot*q_dot^2/(1 + q_dot^2)"]'},
        {"task": "input_limits = { u1 = 9 }", "initial": "q = 1, q_dot = 0"},
        {"uncertain": "m = [1, 2]", "plant": 'B = "2 + tanh(p)"', "K_v": 0.1},
    ],
    ids=["stiction", "uncertain stiction", "negative", "undamped", "pumping", "input", "B(p)"],
)
def test_what_keeps_some_plant_from_its_rest_is_never_proved(difference):
    certificate = pl.certify(pendulum(**difference), budget=1)
    assert not certificate.robust and certificate.resting_error is None


def test_a_start_where_the_true_inertia_is_negative_is_not_in_a_well():
    system = ps.System.mechanical(["q"], M="1 - a*q^2", V=0, D=1, parameters={"a": 0})
    task = ps.Task(5, [0, 0], {"q": 1, "q_dot": 10}, 0, 0, uncertain={"a": (1.5, 2)})
    model = ps.Model(system, ps.Design(V_d="q^2", equilibrium=[0, 0]), task)
    assert not pl.certify(model, budget=1).robust


def test_an_error_that_should_be_integrated_away_refutes():
    verdict = pl.certify(pendulum(task="integrate = true"), budget=AMPLE).robust
    assert verdict.verdict == "refuted" and "integrated" in verdict.method


def test_an_equilibrium_that_newton_loses_is_no_refutation():
    """It contracts everywhere, but the equilibrium runs off once the input is at its limit."""
    loop = first_order("a - x/10000 - 5*Max(x - 10, 0)", {"a": (0, 2)}, input_limits={"u1": 1})
    assert pl.certify(loop, budget=1).robust.verdict != "refuted"


def test_an_angle_may_come_to_rest_on_any_turn():
    options = {"V_d": "20 - 20*cos(q - 1)", "plant": 'angles = ["q"]'}
    certificate = proved(pendulum(initial="q = [6, 8], q_dot = [-1, 1]", **options))
    worst = max(
        abs(brentq(lambda q, m=m: (1 - m) * 9.81 * np.sin(q) - 20 * np.sin(q - 1), 0, 2) - 1)
        for m in (0.8, 1.2)
    )
    assert worst <= certificate.resting_error["q"] <= TIGHT * worst


def random_plant(seed):
    """Return a mass with an uncertain inertia, spring and load, and its rate in q and q'."""
    draw = np.random.default_rng(seed)
    wave, k_p, k_d, top, reach = (
        draw.uniform([1, 3, 1, 1.5, 0.5], [2, 9, 4, 6, 2]).round(2).tolist()
    )
    ranges = {"m": draw.uniform([0.5, 1], [1, 2]), "k": draw.uniform([-2, 0], [0, 2])}
    ranges = {name: ends.round(2).tolist() for name, ends in ranges.items()} | {"c": [-0.5, 1]}
    plant = {"M": "m*(2 + sin(q))", "V": f"k*cos({wave}*q)", "force": ["c - q_dot*abs(q_dot)/9"]}
    system = ps.System.mechanical(["q"], **plant, parameters={"m": 1, "k": 0, "c": 0})
    starts, limits = {"q": (-reach, reach), "q_dot": (-0.5, 0.5)}, {"q_dot": (-top, top)}
    task = ps.Task(9, [0, 0], starts, 0, 0, uncertain=ranges, state_limits=limits)
    if seed % 2:
        subject = closed(system, task, [[k_p, k_d]])
    else:
        design = ps.Design(V_d=f"{k_p}*q^2/2", K_v=k_d, equilibrium=[0, 0])
        subject = ps.Model(system, design, task)

    def rate(t, x, m, k, c):
        q, v = x
        u = -k_p * q - k_d * v * ((2 + np.sin(q)) if seed % 2 else 1)
        force = u + c - v * abs(v) / 9 + k * wave * np.sin(wave * q) - m * np.cos(q) * v**2 / 2
        return v, force / (m * (2 + np.sin(q)))

    return subject, rate, np.array([*starts.values(), *ranges.values()]), top


@pytest.mark.slow
@pytest.mark.parametrize("seed", [7, 31, 34, 36, 42, 47])
def test_verdicts_on_random_plants_agree_with_scipy(seed):
    subject, rate, box, top = random_plant(seed)
    certificate = pl.certify(subject, budget=AMPLE)

    def motion(q, v, *parameters):
        times = np.r_[np.linspace(0, 10, 2000), 80]
        return solve_ivp(rate, (0, 80), [q, v], t_eval=times, args=parameters, rtol=1e-8).y

    if certificate.robust:
        shares = np.random.default_rng(0).random((24, len(box)))
        for share in np.vstack([shares[:8], shares[8:].round()]):
            q, v = motion(*box[:, 0] + share * (box[:, 1] - box[:, 0]))
            assert abs(q[-1]) < certificate.resting_error["q"] + 1e-4 and np.abs(v).max() < top
    else:
        q, p, m, k, c = certificate.robust.witness.values()
        q, v = motion(q, p / (m * (2 + np.sin(q))), m, k, c)
        others = [motion(start, 0, m, k, c)[0, -1] for start in np.linspace(-3, 3, 13)]
        assert np.abs(v).max() > top or np.ptp([q[-1], *others]) > 0.01


def test_the_command_prints_the_bound_and_the_loop_that_it_covers(pbc, tmp_path):
    pendulum().save(path := tmp_path / "model.toml")
    status, found = pbc("certify", path)
    assert status == 0 and found["robust"]["verdict"] == "proved"
    assert found["covers"]["robust"] == "continuous" and found["sampled"] is None
    certificate = pl.Certificate.from_json(found)
    assert certificate.to_json() == found
    shown = float(str(certificate).split("error at most q: ")[1].split(",")[0])
    assert found["resting_error"]["q"] <= shown < 1.001 * found["resting_error"]["q"]


@pytest.mark.slow
def test_the_trained_pendulum_rests_within_its_bound_for_every_mass():
    model = ps.load(DATA / "tasks" / "uncertain-pendulum.toml")
    result = pl.train(model.system, model.task, progress=False, test_starts=128)
    bound = proved(result).resting_error["q"]

    def torque(q, m):
        return result.controller(9.0, np.array([q[0], 0.0])).item() - m * 9.81 * np.sin(q[0])

    rests = [fsolve(torque, 1.5, (m,), epsfcn=1e-8)[0] for m in np.linspace(0.8, 1.2, 9)]
    assert (worst := np.abs(np.array(rests) - 1.5).max()) <= bound + 1e-6 <= TIGHT * worst

    result.controller.task = replace(result.controller.task, uncertain={"m": (0.1, 9)})
    assert not result.certificate.robust


@pytest.mark.slow
def test_the_converter_rests_exactly_at_its_voltage_and_has_the_margins_of_its_exact_loop():
    model = ps.load(DATA / "tasks" / "boost-unknown-load.toml")
    result = pl.train(model.system, model.task, progress=False, test_starts=128, certify_seconds=0)
    certificate, L, C, h = proved(result), 470e-6, 220e-6, 5e-5
    corners = list(itertools.product((20, 60), (10, 14)))
    gains = np.array(result.metrics["regional"]["L"]).ravel()

    def current(R, E):
        return (E - np.sqrt(E**2 - 4 * 0.1 * 30**2 / R)) / (2 * 0.1)

    def radius(R, E, factor):
        """Of the loop in phi, q, the integral of v, and the duty that is one sample late."""
        i = current(R, E)
        off = 30 / (R * i)
        plant = [[-0.1 / L, -off / C, 30], [off / L, -1 / (R * C), -i], [0, 0, 0]]
        step = np.zeros((4, 4))
        step[:2, [0, 1, 3]] = expm(h * np.array(plant))[:2]
        step[2, 1:3], step[3, :3] = (h / C, 1), -factor * gains
        return np.abs(np.linalg.eigvals(step)).max()

    worst = L * max(abs(current(*corner) - current(30, 12)) for corner in corners)
    assert certificate.resting_error == {"phi": pytest.approx(worst, rel=0.02), "q": 0, "v": 0}
    assert certificate.resting_error["phi"] >= worst
    most = certificate.gain_margin[1]
    below, above = (max(radius(*c, share * most) for c in corners) for share in (0.99, 1.01))
    assert below < 1 < above
