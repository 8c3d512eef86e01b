"""Steps that leap over fast modes, against mpmath's exponential and scipy's Radau."""

import itertools

import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from pbc_learn._certify.arrival.native import Flow, Outcome
from pbc_learn._certify.compiled.function import AffineFunction
from pbc_learn._certify.compiled.multiples import with_shared_products
from pbc_symbolic._interface import ONE, Program, apply, dot, evaluate, ordered, variables

BINS = 64
NUMPY = {"max": np.maximum, "min": np.minimum}


def carried(field, low, high, tolerance, goal=lambda x: [ONE], guards=lambda x: []):
    """Carry a box of states up to t = 1, along x' = field(x)."""
    x = variables("x", len(low))
    parts = (x, with_shared_products(field(x)), goal(x), guards(x))
    flow = Flow(*(AffineFunction(x, nodes, {}) for nodes in parts), 0, 1.0, 1.0, 1e3)
    return flow.carry(np.array(low, float), np.array(high, float), tolerance, 20, BINS, 1 / BINS)


def gauge(run, state, error):
    """Return the factor by which the last set must be scaled to hold a state, up to an error."""
    G = np.hstack([run.generators, error * np.eye(len(state))])
    U, sizes, rows = np.linalg.svd(G, full_matrices=False)
    offset = U.T @ (state - run.centre) / sizes
    cost, bounds = np.r_[np.zeros(G.shape[1]), -1], [(-1, 1)] * G.shape[1] + [(0, 1e3)]
    return -1 / linprog(cost, A_eq=np.c_[rows, -offset], b_eq=0 * offset, bounds=bounds).fun


def check(run, times, states, error):
    """Check states of shape (times, n), and return how nearly the last fills the last set."""
    bins = np.minimum((times * BINS).astype(int), len(run.tube) - 1)
    assert (run.tube[bins, 0] - error <= states).all()
    assert (states <= run.tube[bins, 1] + error).all()
    filled = gauge(run, states[-1], error)
    assert filled <= 1 + 1e-6
    return filled


def corners(draw, low, high, count):
    return draw.permutation(list(itertools.product(*zip(low, high, strict=True))))[:count]


def check_linear_field(seed):
    """Each state is a mixture of slow modes, of fast ones and of a ringing pair."""
    draw = np.random.default_rng(seed)
    n, fastest = 3 + seed % 3, 10 ** draw.uniform(5, 9)
    modes = -np.diag([fastest, fastest ** draw.choice([0, 0.5, 1]), *draw.uniform(0, 3, n - 2)])
    if seed % 4 == 0:
        modes[:2, :2] = fastest * np.array([[-0.1, 1], [-1, -0.1]])
    T = np.eye(n) + (0.4 if seed % 2 else 0.1) * draw.normal(size=(n, n))
    A = T @ modes @ np.linalg.inv(T)
    low = draw.normal(size=n)
    high = low + draw.choice([0, 0.3]) * draw.uniform(0.1, 1, n)
    run = carried(lambda x: [dot(x, row) for row in A.tolist()], low, high, 1e-3)
    assert run.outcome == Outcome.LATE and run.steps < 1500
    times = np.r_[np.array([0.5, 3]) / fastest, draw.uniform(0, 1), run.time]
    with mpmath.workdps(30):
        flows = [mpmath.expm(mpmath.matrix(A.tolist()) * t).tolist() for t in times.tolist()]
    flows = np.array(flows, dtype=float)
    for start in corners(draw, low, high, 3):
        check(run, times, flows @ start, 1e-14)
    exact = np.abs(flows[-1]) @ (high - low) / 2
    assert (np.abs(run.generators).sum(axis=1) < exact + 2e-10 * fastest).all()


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 60), marks=pytest.mark.slow)])
def test_linear_fields_are_followed_in_few_steps(seeds):
    for seed in seeds:
        check_linear_field(seed)


def clip(u, limit, f):
    return f("min", f("max", u, -limit), limit)


def motor(draw, rate):
    """The current is fast, and a clipped feedback of it makes it faster."""
    own, angle, speed = draw.uniform(0, 4), draw.uniform(2, 6), draw.uniform(1, 3)

    def field(x, f=apply):
        volts = clip(-own * x[0] - angle * x[1] - speed * x[2], 0.7, f)
        return [rate * (volts - x[0] - 0.3 * x[2]), x[2], 4 * x[0] + f("sin", x[1])]

    return field, draw.uniform(-0.6, 0.6, 3)


def reaction(draw, rate):
    """Two species bind fast, so that each state moves fast, and two sums of them do not."""
    split, flush = draw.uniform(0.5, 2, 2)

    def field(x, f=apply):
        feed = clip(2 - 2 * x[0], 0.5, f)
        return [
            -2 * rate * x[0] * x[1] + 2 * rate * split * x[2] + feed,
            rate * split * x[2] - rate * x[1] * x[0] + flush * (1 - x[1]),
            rate * x[0] * x[1] - rate * split * x[2] - flush * x[2],
        ]

    return field, draw.uniform(0.4, 1.2, 3)


def check_nonlinear_field(seed):
    draw = np.random.default_rng(seed)
    # Radau itself loses digits to the rounding of a faster reaction.
    kind, fastest = (reaction, 7) if seed % 2 else (motor, 9)
    rate = 10 ** draw.uniform(5, fastest)
    field, low = kind(draw, rate)
    high = low + draw.choice([0, 0.01, 0.1]) * draw.uniform(0.1, 1, 3)
    run = carried(field, low, high, 10 ** draw.uniform(-4, -2.5))
    assert run.outcome == Outcome.LATE and run.steps < 1500
    times = np.r_[np.geomspace(0.1 / rate, 0.01, 40), np.linspace(0.02, run.time, 200)]

    def slope(t, x):
        return field(x, lambda op, *args: (NUMPY.get(op) or getattr(np, op))(*args))

    for start in corners(draw, low, high, 1):
        found = solve_ivp(slope, (0, run.time), start, "Radau", times, rtol=1e-8, atol=1e-8)
        check(run, times, found.y.T, 1e-7)
    assert np.abs(run.generators).sum(axis=1).max() < 0.02 + 10 * (high - low).max()


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 80), marks=pytest.mark.slow)])
def test_motions_of_stiff_fields_with_kinks_stay_inside(seeds):
    for seed in seeds:
        check_nonlinear_field(seed)


@pytest.mark.parametrize("rate", [1e5, 1e9])
def test_a_fast_state_under_any_disturbance_is_enclosed_tightly(rate):
    """With |w| ≤ 1, x' = rate (w − x) and y' = x can reach x = 1 and nearly y = 1, and no more."""

    def field(x):
        return [rate * (apply("sign", x[2]) - x[0]), x[0], 0 * x[2]]

    run = carried(field, [0, 0, -1], [0, 0, 1], 1e-3)
    times = np.linspace(0, run.time, 50)
    x = 1 - np.exp(-rate * times)
    check(run, times, np.c_[x, times - x / rate, np.ones_like(x)], 1e-15)
    assert run.outcome == Outcome.LATE and np.abs(run.generators).sum(axis=1).max() < 1.1


@pytest.mark.parametrize("rate", [1e5, 1e9])
@pytest.mark.parametrize("late", [0, 0.5])
def test_a_limit_that_a_fast_overshoot_breaks_is_not_passed(rate, late):
    """A step at the time `late` makes a ringing pair overshoot once, between two long steps."""
    peak = 1 + np.exp(-np.pi / np.sqrt(3))

    def field(x):
        return [rate * x[1], rate * (apply("less", late, x[2]) - x[0] - x[1]), ONE]

    def outcome(limit):
        ends = {"goal": lambda x: [0.9 - x[2]], "guards": lambda x: [x[0] - limit]}
        return carried(field, [0, 0, 0], [0, 0, 0], 1e-4, **ends).outcome

    assert outcome(peak - 1e-6) in (Outcome.UNSURE, Outcome.BROKEN)
    assert outcome(peak + 1e-6) != Outcome.BROKEN and outcome(10) == Outcome.ARRIVED


@pytest.mark.parametrize(
    "actuator",
    [
        lambda u, y: [1e7 * y[1], 1e7 * (u - y[0] - y[1] / 30)],
        lambda u, y: [1e4 * (y[1] - y[0]), 1e5 * (u - y[1])],
    ],
)
def test_fast_actuators_that_a_kink_keeps_astir_cost_the_slow_states_nothing(actuator):
    def command(x):
        return clip(-25 * x[0] - 7 * x[1], 12, apply)

    def arm(x, force):
        return [x[1], 9 * apply("sin", x[0]) + force]

    def field(x):
        return [*arm(x, x[2]), *actuator(command(x), x[2:])]

    ideal = carried(lambda x: arm(x, command(x)), [0.5, -0.2], [0.6, 0], 1e-3)
    run = carried(field, [0.5, -0.2, -1, -1], [0.6, 0, 1, 1], 1e-3)
    widths = (np.abs(end.generators[:2]).sum(axis=1) for end in (run, ideal))
    assert run.outcome == Outcome.LATE and run.steps < 500 and np.allclose(*widths, rtol=0.1)


def test_a_fast_mode_that_grows_is_not_leapt_over():
    """The fast state turns unstable at t = 0.5, and is pushed off its rest all the time."""
    run = carried(lambda x: [1e6 * (x[1] - 0.5) * x[0] + 1e-3, ONE], [0, 0], [0, 0], 1e-3)
    assert run.outcome == Outcome.WIDE and 0.49 < run.time < 0.51


def test_products_that_are_multiples_share_a_node():
    a, b, c = x = variables("x", 3)
    nodes = [(2 * a) * (c - b), (b - c) * (a / 3), a * (b - c) / (4 * c), (3 * a / c) * (c - b)]
    nodes += [a * (b + c), a * a * b, (a * b) * (a * 5), a * b / b]
    shared, points = with_shared_products(nodes), np.random.default_rng(0).normal(size=(9, 3))
    old, new = (evaluate(Program({"x": x}, {"y": y}), x=points)["y"] for y in (nodes, shared))
    assert np.allclose(old, new, rtol=1e-13)
    assert all(shared[i] in ordered([shared[i + 1]]) for i in (2, 5))
    assert nodes[0] in ordered([shared[1]]) and shared[-1] is nodes[-1]


def test_shared_products_that_cancel_stay_undefined_where_they_were():
    a, b, c = x = variables("x", 3)
    root = apply("sqrt", c)
    nodes = [(2 * a) * root - a * (2 * root), (2 * a) * root + a * (-2 * root)]
    nodes += [apply("where", apply("less", root, 1), (2 * a) * b, a * (2 * b))]
    for node in nodes:
        shared = AffineFunction(x, with_shared_products([node]), {})
        assert np.isnan(shared.around(np.array([1, 1, -1]), 0.1 * np.eye(3)).range.low).all()
        assert np.isfinite(shared.around(np.array([1, 1, 4]), 0.1 * np.eye(3)).range.low).all()
