"""The validated integration, against scipy at its tightest tolerance and against closed forms."""

import itertools
import operator
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from pbc_learn._certify.arrival.native import Flow, Outcome
from pbc_learn._certify.compiled.function import AffineFunction
from pbc_symbolic._interface import ONE, ZERO, apply, dot, variables

BINS = 64
REFERENCE_ERROR = 1e-9
NUMPY = {"abs": np.abs, "max": np.maximum, "min": np.minimum, "mul": operator.mul}


def flow_of(field, n, until, goal=lambda x: [ONE], guards=lambda x: [], domain=0):
    """Return the flow of x' = field(x), whose cells are boxes of states."""
    x = variables("x", n)
    functions = (AffineFunction(x, nodes, {}) for nodes in (x, field(x), goal(x), guards(x)))
    return Flow(*functions, domain=domain, until=until, patience=until, widest=100.0)


def carried(flow, low, high, tolerance):
    low, high = np.array(low, float), np.array(high, float)
    return flow.carry(low, high, tolerance, 60.0, BINS, flow.until / (BINS - 1))


def with_numpy(op, *args):
    return (NUMPY.get(op) or getattr(np, op))(*args)


def random_field(draw, n):
    """Return x' as a function of x and of `apply`. Its kinks cross the paths of the starts."""
    skew = draw.normal(size=(n, n))
    A = (skew - skew.T - np.diag(draw.uniform(0, 1.5, n))).tolist()
    kinds = draw.choice(["abs", "max", "min", "clip", "drag", "sin", "tanh", "mul"], n + 1).tolist()
    kinds[0] = str(draw.choice(["abs", "max", "clip"]))
    inner = draw.normal(size=(n + 1, 2, n)).tolist()
    outer = (0.6 * draw.normal(size=(n, n + 1))).tolist()

    def mixed(row, x):
        return sum(weight * entry for weight, entry in zip(row, x, strict=True))

    def term(kind, u, v, f):
        if kind == "clip":
            return f("min", f("max", 3 * u, -0.25), 0.5)
        if kind == "drag":
            return u * f("abs", u) / (2 + v * v)
        return f(kind, u, f("sin", v)) if kind in ("max", "min", "mul") else f(kind, u)

    def field(x, f=apply):
        pairs = zip(kinds, inner, strict=True)
        terms = [term(kind, mixed(u, x), mixed(v, x), f) for kind, (u, v) in pairs]
        return [mixed(a, x) + mixed(b, terms) for a, b in zip(A, outer, strict=True)]

    return field


def motions(field, starts, times):
    """Return states of shape (times, starts, n)."""
    shape = starts.T.shape

    def rate(t, x):
        return np.ravel(field(x.reshape(shape), with_numpy))

    precise = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13}
    found = solve_ivp(rate, (0, times[-1]), starts.T.ravel(), t_eval=times, **precise)
    return found.y.reshape(*shape, -1).T


def gauge(run, state):
    """Return the factor by which the last set must be scaled to hold a state."""
    n = len(state)
    G = np.hstack([run.generators, REFERENCE_ERROR * np.eye(n)])
    U, sizes, rows = np.linalg.svd(G, full_matrices=False)  # so that a thin set is resolved
    offset = U.T @ (state - run.centre) / sizes
    # The largest multiple of the offset that is in the set.
    cost, bounds = np.r_[np.zeros(G.shape[1]), -1], [(-1, 1)] * G.shape[1] + [(0, 1e3)]
    return -1 / linprog(cost, A_eq=np.c_[rows, -offset], b_eq=np.zeros(n), bounds=bounds).fun


def check_tube(run, width, times, states):
    bins = (times / width).astype(int)
    assert len(run.tube) > bins.max()
    low, high = run.tube[bins, 0, None], run.tube[bins, 1, None]
    assert (low - REFERENCE_ERROR <= states).all() and (states <= high + REFERENCE_ERROR).all()


def check_random_field(seed):
    """Return how nearly the motions fill the last set, or 0 if the run ended early."""
    draw = np.random.default_rng(seed)
    n = 1 + seed % 4
    field, centre = random_field(draw, n), 0.4 * draw.normal(size=n)
    radius = draw.choice([0, 1e-3, 0.03, 0.2]) * draw.uniform(0.1, 1, n)
    low, high = centre - radius, centre + radius
    flow = flow_of(field, n, until=draw.uniform(0.3, 2))
    run = carried(flow, low, high, tolerance=10 ** draw.uniform(-5, -0.5))
    corners = draw.permutation(list(itertools.product(*zip(low, high, strict=True))))[:4]
    starts = np.vstack([corners, draw.uniform(low, high, (2, n))])
    times = np.linspace(0, run.time, 400)
    states = motions(field, starts, times)
    check_tube(run, flow.until / (BINS - 1), times, states)
    filled = max(gauge(run, state) for state in states[-1])
    assert filled <= 1 + 1e-7, seed
    return filled * (run.outcome == Outcome.LATE)


@pytest.mark.parametrize("seeds", [range(16), pytest.param(range(16, 100), marks=pytest.mark.slow)])
def test_motions_of_random_fields_with_kinks_stay_inside(seeds):
    filled = np.array([check_random_field(seed) for seed in seeds])
    assert (filled > 0).mean() > 0.8 and (filled > 0.9).mean() > 0.2


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
@pytest.mark.parametrize(
    ("field", "solution"),
    [
        (lambda x: x**2, lambda x, t: x / (1 - x * t)),
        (lambda x: -30 * x, lambda x, t: x * np.exp(-30 * t)),
        (lambda x: apply("sqrt", x), lambda x, t: (np.sqrt(x) + t / 2) ** 2),
        # A jump that is crossed, and one on which the motion comes to rest, in Filippov's sense.
        (lambda x: 2 + apply("sign", x - 1), lambda x, t: x + t + 2 * np.maximum(x + t - 1, 0)),
        (lambda x: -apply("sign", x), lambda x, t: np.maximum(x - t, 0)),
    ],
)
def test_closed_forms_stay_inside(field, solution, tolerance):
    flow = flow_of(lambda x: [field(x[0])], 1, until=1.0)
    for low, high in ((0.5, 0.5), (0.45, 0.5)):
        run = carried(flow, [low], [high], tolerance)
        assert run.time >= 0.5
        times = np.linspace(0, run.time, 400)
        states = solution(np.array([low, high]), times[:, None])[..., None]
        check_tube(run, 1 / (BINS - 1), times, states)
        assert np.abs(states[-1] - run.centre).max() <= np.abs(run.generators).sum()


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8])
def test_steps_grow_again_after_a_jump(tolerance):
    flow = flow_of(lambda x: [2 + apply("sign", x[0] - 1)], 1, until=1.0)
    run = carried(flow, [0.5], [0.5], tolerance)
    assert run.outcome == Outcome.LATE and run.steps < 2000


@pytest.mark.parametrize(
    ("field", "end"),
    [(lambda x: x**2, 2), (lambda x: -1 / x, 0.125), (lambda x: -1 + apply("log", x) / 1e9, 0.5)],
)
def test_no_run_passes_the_end_of_its_motion(field, end):
    run = carried(flow_of(lambda x: [field(x[0])], 1, until=5.0), [0.5], [0.5], 1e-3)
    assert run.outcome in (Outcome.WIDE, Outcome.STALLED) and 0.8 * end < run.time <= end


def rotation(x):
    return [x[1], -x[0]]


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
@pytest.mark.parametrize("turns", [1, 10, 100])
def test_the_enclosure_of_a_rotation_does_not_grow(turns, tolerance):
    """A linear field leaves no rest, so each step adds only its bound on rounding."""
    centre, radius = np.array([1, 0.5]), np.array([0.2, 0.01])
    flow = flow_of(rotation, 2, until=2 * np.pi * turns)
    run = carried(flow, centre - radius, centre + radius, tolerance)
    assert run.outcome == Outcome.LATE
    cos, sin = np.cos(run.time), np.sin(run.time)
    back = np.array([[cos, -sin], [sin, cos]])
    shift = np.abs(back @ run.centre - centre)
    growth = np.abs(back @ run.generators).sum(axis=1) - radius
    assert (shift <= growth).all() and growth.max() < 1e-10 * run.steps < 1e-6


def test_a_disturbed_rotation_grows_by_its_disturbance_and_no_faster():
    """x' = y + w, y' = −x with |w| ≤ size can move a state by 4 size in each turn."""
    size, excess = 1e-6, []

    def field(x):
        return [x[1] + size * apply("sin", 1e9 * x[0]), -x[0]]

    for turns in (3, 30):
        run = carried(flow_of(field, 2, 2 * np.pi * turns), [0.9, -0.1], [1.1, 0.1], 1e-3)
        assert run.outcome == Outcome.LATE
        excess.append((np.abs(run.generators).sum(axis=1).max() - 0.1) / (4 * size * turns))
    assert min(excess) > 0.99 and max(excess) < 2


@pytest.mark.parametrize("seed", range(10))
def test_a_guard_that_fails_only_between_two_steps_is_not_passed(seed):
    """On a circle of radius r, x rises above r (1 − 1e-9) for a time of 1e-4."""
    draw = np.random.default_rng(seed)
    angle, r, tolerance = draw.uniform(0.5, 2.5), draw.uniform(0.5, 2), 10 ** draw.uniform(-4, -2)
    start = r * np.array([np.cos(angle), np.sin(angle)])

    def run_below(limit, radius):
        ends = {"goal": lambda x: [x[1] + 0.4 * r], "guards": lambda x: [x[0] - limit]}
        return carried(flow_of(rotation, 2, 4.0, **ends), start - radius, start, tolerance)

    free = run_below(2 * r, 0)
    assert free.outcome == Outcome.ARRIVED and free.time / free.steps > 1e-2
    for radius in (0, 1e-12):
        assert run_below(r * (1 - 1e-9), radius).outcome in (Outcome.UNSURE, Outcome.BROKEN)
        assert run_below(r * (1 + 1e-9), radius).outcome != Outcome.BROKEN
        assert run_below(r * 1.05, radius).outcome == Outcome.ARRIVED


def test_a_limit_is_not_refuted_beyond_the_domain():
    def outcome(edge):
        guards = {"guards": lambda x: [x[0] - edge, x[0] - 2], "domain": 1}
        run = carried(flow_of(lambda x: [ONE], 1, 5.0, **guards), [0], [0], 1e-3)
        return run.outcome, run.guard

    assert outcome(3) == (Outcome.BROKEN, 1) and outcome(1) == (Outcome.UNSURE, 0)


def test_many_states_are_reduced_without_losing_a_motion():
    draw, n = np.random.default_rng(0), 12
    skew = draw.normal(size=(n, n)) / 3
    A = skew - skew.T

    def field(x):
        return [dot(x, row) - apply("abs", x[i]) / 4 for i, row in enumerate(A.tolist())]

    low = 0.02 * draw.normal(size=n)
    run = carried(flow_of(field, n, 1.0), low, low + 0.01, 1e-3)
    starts = low + 0.01 * draw.integers(2, size=(4, n))
    ends = motions(lambda x, f: A @ x - np.abs(x) / 4, starts, [run.time])[0]
    assert run.outcome == Outcome.LATE and 0.3 < max(gauge(run, end) for end in ends) <= 1


@pytest.mark.parametrize("seed", range(6))
def test_no_cell_around_a_trapped_start_arrives(seed):
    """The field is −x, but draws to the middle of a trap that is 1e-3 of the starts' box wide."""
    draw = np.random.default_rng(seed)
    start = draw.uniform(1, 2, n := 1 + seed % 3)
    centre = (start * (draw.uniform(0.3, 0.5) if seed % 2 else 1)).tolist()

    def outcomes(depth):
        def field(x):
            square = dot(offset := [a - b for a, b in zip(x, centre, strict=True)], offset)
            inside = depth * apply("max", 0, apply("min", 1, 2 - 8e6 * square))
            return [at * inside - entry for entry, at in zip(x, centre, strict=True)]

        flow = flow_of(field, n, 5.0, goal=lambda x: [dot(x, x) - 0.04])
        for size in 0.5 ** np.arange(0, 21, 2):
            low = size * np.floor(start / size)
            yield carried(flow, low, low + size, 3e-3 * size**0.5).outcome

    assert Outcome.ARRIVED not in set(outcomes(1)) and set(outcomes(0)) == {Outcome.ARRIVED}


@pytest.mark.parametrize("until", [0.05, 0.3, 1])
def test_the_extreme_motions_under_a_force_that_switches_stay_inside(until):
    """Under x'' = sign(t − s), the motions for all s trace the edge of what |x''| ≤ 1 can reach."""
    flow = flow_of(lambda x: [x[1], apply("sign", x[2]), ONE], 3, until)
    run = carried(flow, [0, 0, -2], [0, 0, 1], 1e-2)
    t, s = np.broadcast_arrays(np.linspace(0, run.time, 400)[:, None], np.linspace(0, until, 5))
    after = np.maximum(t - s, 0)
    states = np.stack([after**2 - t**2 / 2, 2 * after - t, t - s], axis=-1)
    check_tube(run, until / (BINS - 1), t[:, 0], states)
    assert run.outcome == Outcome.LATE and max(gauge(run, end) for end in states[-1]) <= 1 + 1e-7


@pytest.mark.parametrize("rise", [0.5, 1, 2])
def test_the_tube_keeps_up_with_a_force_that_grows(rise):
    """Under x' = ±(1 + rise floor(4t)), the margin of one step is too small for the next."""

    def field(x):
        return [apply("sign", x[1]) * (1 + rise * apply("floor", 4 * x[2])), ZERO, ONE]

    run = carried(replace(flow_of(field, 3, 1.0), patience=0.2), [0, -1, 0], [0, 1, 0], 1.0)
    t = np.linspace(0, run.time, 400)
    x = t + rise * np.maximum(t - np.arange(1, 5)[:, None] / 4, 0).sum(axis=0)
    check_tube(run, 1 / (BINS - 1), t, np.column_stack([x, np.ones_like(t), t])[:, None])
    assert run.outcome == Outcome.LATE
