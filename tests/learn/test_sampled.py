"""The verdict `sampled` and the margins, against closed forms, scipy and python-control."""

import numpy as np
import pytest
from plants import closed
from scipy.linalg import expm
from scipy.optimize import brentq

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._certify.rest.spectrum import exponential, is_stable, spectral_radius
from pbc_learn._certify.sampled.step_matrix import Linear, Timing, step_matrix
from pbc_symbolic._interface import Interval


def integrator(gain, **task):
    """Return the certificate of x' = b u under u = −gain x."""
    system = ps.System(["x"], f=[0], g=["b"], parameters={"b": 1})
    return pl.certify(closed(system, ps.Task(5, [0], {"x": (-1, 1)}, 0, 0, **task), [[gain]]))


def mass(force=0, **task):
    """Return the certificate of q'' = 4 q + u, under u = −20 q − 6 q'."""
    system = ps.System.mechanical(["q"], M=1, V="-2*q^2", force=[force])
    asked = ps.Task(5, [0, 0], {"q": (-1, 1), "q_dot": 0}, 0, 0, **task)
    return pl.certify(closed(system, asked, [[20, 6]]), budget=1)


@pytest.mark.parametrize(("delay", "most"), [(0, 20), (0.025, 40), (0.05, 20), (0.1, 10)])
def test_the_gain_margin_of_an_integrator_is_that_of_its_polynomial(delay, most):
    """With a = gain h and a delay of (d + f) h, it is zᵈ⁺² − zᵈ⁺¹ + a (1 − f) z + a f."""

    def excess(f):
        return np.abs(np.roots([1, -1, 0, 0, 0.4 * (1 - f), 0.4 * f])).max() - 1

    certificate = integrator(4, rate=10, delay=delay)
    assert certificate.sampled
    assert certificate.gain_margin == pytest.approx((0, most / 4), rel=1e-3)
    assert certificate.delay_margin == pytest.approx(0.1 * (3 + brentq(excess, 0, 1)) - delay, 1e-3)
    assert integrator(0.999 * most, rate=10, delay=delay).sampled
    assert integrator(1.001 * most, rate=10, delay=delay).sampled.verdict == "refuted"


def test_a_fast_loop_has_the_delay_margin_of_the_continuous_one():
    certificate = integrator(2, rate=10_000, delay=0.01)
    assert certificate.delay_margin == pytest.approx(np.pi / 4 - 0.01, rel=2e-3)


def test_the_worst_corner_decides():
    options = {"rate": 10, "delay": 0.1, "uncertain": {"b": (0.5, 2)}}
    assert integrator(4, **options).gain_margin[1] == pytest.approx(10 / 8, rel=1e-3)
    certificate = integrator(6, **options)
    assert certificate.sampled.witness == {"x": 0, "b": 2} and certificate.gain_margin is None
    assert certificate.converges and not certificate.arrives and not certificate.robust


def test_the_margins_of_an_unstable_plant_are_those_of_python_control():
    control = pytest.importorskip("control")
    plant = control.c2d(control.ss([[0, 1], [4, 0]], [[0], [1]], [[20, 6]], 0), 0.02)
    loop = control.tf(plant) * control.tf(1, [1, 0, 0], 0.02)
    gains, phases, _, _, crossings, _ = control.stability_margins(loop, True, method="poly")
    certificate = mass(rate=50, delay=0.04)
    assert certificate.gain_margin == pytest.approx((0.2, gains[gains > 1].min()), rel=1e-3)
    assert certificate.delay_margin == pytest.approx(np.radians(phases[0]) / crossings[0], rel=5e-3)


def test_each_verdict_says_which_loop_it_covers():
    certificate = integrator(4, rate=10, uncertain={"b": (0.5, 2)})
    covers = (data := certificate.to_json())["covers"]
    assert covers.pop("sampled") == "sampled" and len(covers) == 4
    for name, loop in covers.items():
        assert data[name]["verdict"] == "proved" and loop == "continuous"
        assert "continuous loop" in data[name]["method"]
    assert pl.Certificate.from_json(certificate.to_json()) == certificate


def test_dry_friction_is_left_out_in_so_many_words():
    rough, smooth = mass("-sign(q_dot)", rate=50), mass(rate=50)
    assert "without its dry friction" in rough.sampled.method
    assert rough.gain_margin == smooth.gain_margin and not rough.converges and not rough.arrives


@pytest.mark.parametrize(
    ("force", "verdict"),
    [
        ("-sign(q_dot)*(1 + exp(-100*q_dot^2))*(2 + sin(q))", "proved"),
        ("-q_dot^2*sign(q_dot)", "proved"),
        ("30*q*sign(q)", "undecided"),  # unstable on one side
        ("-sign(q_dot)*(1 - 9*abs(q_dot))", "undecided"),  # unstable once it slides
        ("sign(q_dot)", "undecided"),
        ("-sign(q)", "undecided"),
    ],
)
def test_only_the_jump_of_dry_friction_is_left_out(force, verdict):
    assert mass(force, rate=50).sampled.verdict == verdict


def test_a_kink_at_rest_has_no_margins():
    certificate = mass("abs(q)/10", rate=50)
    assert certificate.sampled and certificate.gain_margin is None


def test_a_delay_without_a_rate_asks_for_one():
    certificate = integrator(4, delay=0.1)
    assert "`rate`" in certificate.sampled.method and not certificate.arrives


@pytest.mark.parametrize("seed", range(4))
def test_the_step_matrix_moves_a_state_as_a_loop_with_a_queue_does(seed):
    draw, (n, m, k) = np.random.default_rng(seed), (3, 2, 1)
    plant, law = draw.normal(size=(n, n + m)), draw.normal(size=(m + k, n + k))
    ticks, late = 4, [0, 3, 8, 9][seed]  # of 0.01: in a sample, and in the delay
    part = Interval(0.01 * (late % ticks)) if late % ticks else None
    step = step_matrix(
        Linear(Interval(plant), Interval(law)), Timing(Interval(0.04), late // 4, part)
    )
    tick = expm(0.01 * np.vstack([plant, np.zeros((m, n + m))]))[:n]
    x, memory, u, queue = (start := draw.normal(size=n)), np.zeros(k), np.zeros(m), {}
    for now in range(10 * ticks):
        if not now % ticks:
            queue[now + late], rate = np.split(law @ np.r_[x, memory], [m])
            memory = memory + 0.04 * rate
        x = tick @ np.r_[x, u := queue.get(now, u)]
    found = np.linalg.matrix_power(step.middle, 10)[: n + k, :n] @ start
    assert found == pytest.approx(np.r_[x, memory], rel=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_enclosures_hold_the_exponential_and_place_the_eigenvalues(seed):
    draw = np.random.default_rng(seed)
    units = 10 ** draw.uniform(-3, 3, 5)
    A = draw.normal(size=(5, 5)) * draw.uniform(0.1, 2)
    exact = expm(A) * units / units[:, None]
    A = A * units / units[:, None]
    found = exponential(Interval(A) * Interval(1 - 1e-10, 1 + 1e-10))
    assert (found.low <= exact).all() and (exact <= found.high).all()
    for radius in (0.99, 1.01):
        assert is_stable(found * (radius / spectral_radius(exact))) is (radius < 1)
    assert is_stable(found / spectral_radius(exact)) is None


def test_a_long_delay_does_not_hide_a_fast_resonance_from_the_gain_margin():
    system = ps.System(["a", "b"], f=["2000*b", "-2000*a - 100*b"], g=[0, 1])
    task = ps.Task(5, [0, 0], {"a": (-1, 1), "b": 0}, 0, 0, rate=2000, delay=0.05)
    held = expm(np.array([[0, 2000, 0], [-2000, -100, 1], [0, 0, 0]]) / 2000)

    def excess(gain):
        step = np.eye(102, k=-1)  # the state, and a queue of 100 inputs
        step[:3] = 0
        step[:2, :2], step[:2, -1], step[2, 1] = held[:2, :2], gain * held[:2, 2], -20
        return np.abs(np.linalg.eigvals(step)).max() - 1

    stated = pl.certify(closed(system, task, [[0, 20]]), budget=60).gain_margin[1]
    assert stated == pytest.approx(brentq(excess, 1, 30), rel=0.01)
