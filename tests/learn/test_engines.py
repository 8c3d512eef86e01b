import math
from functools import partial

import numpy as np
import plants
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from torch.utils._python_dispatch import TorchDispatchMode

from pbc_learn._closed_loop.layout import Layout
from pbc_learn._engines import adaptive, dopri, torch_engine
from pbc_learn._engines.continuous import ContinuousEngine
from pbc_learn._engines.native import engine as native
from pbc_learn._engines.native.engine import NativeEngine
from pbc_learn._engines.problem import Batch, Problem
from pbc_learn._engines.torch_engine import TorchEngine
from pbc_symbolic._program.node import apply, matvec, pack, unpack, variables, weight
from pbc_symbolic._program.program import Program

DOUBLE = torch.float64
FIXED = [NativeEngine, TorchEngine]
CONTINUOUS = [
    pytest.param(partial(NativeEngine, tolerance=1e-5), id="native-continuous"),
    pytest.param(partial(ContinuousEngine, tolerance=1e-5), id="torch-continuous"),
]


def loss_and_gradient(engine, weights, batch, steps):
    tensor = torch.tensor(weights, dtype=engine.dtype, requires_grad=True)
    loss = engine(tensor, batch, steps).loss
    return loss.item(), torch.autograd.grad(loss, tensor)[0].double().numpy()


def custom(field, loss, horizon):
    """A problem in (q, p) with the weights (k, d)."""
    x, t = variables("x", 3), variables("t", 1)
    rate = field(x[0], x[1], *unpack(weight("gains", 2)))
    return Problem(
        Program({"t": t, "x": x, "context": []}, {"rate": [*rate, x[0] ** 2]}),
        Program({"x": x, "context": []}, {"costs": [loss(*x), x[0], x[2]]}),
        horizon,
        Layout({"gains": (2,)}),
    )


def starts(*rows):
    return Batch(np.array(rows, dtype=float), np.zeros((len(rows), 0)))


OSCILLATOR = custom(lambda q, p, k, d: [p, -k * q - d * p], lambda q, p, _: q**2 + p**2, 3.0)


def exact_oscillator(gains):
    return np.sum((expm(3 * np.array([[0, 1], [-gains[0], -gains[1]]])) @ [1, 0]) ** 2)


@pytest.mark.parametrize("make", FIXED + CONTINUOUS)
def test_gradients_are_right_on_a_heavily_damped_oscillator(make):
    gains = np.array([1.0, 30.0])  # backwards, an error of the state would grow by e^90
    exact = [
        (exact_oscillator(gains + e) - exact_oscillator(gains - e)) / 2e-6 for e in 1e-6 * np.eye(2)
    ]
    loss, gradient = loss_and_gradient(make(OSCILLATOR, DOUBLE), gains, starts([1, 0]), 40)
    assert loss == pytest.approx(exact_oscillator(gains), rel=1e-4)
    assert gradient == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("make", FIXED)
def test_the_solver_has_order_four(make):
    engine, gains = make(OSCILLATOR, DOUBLE), np.array([4.0, 0.5])
    errors = [
        loss_and_gradient(engine, gains, starts([1, 0]), n)[0] - exact_oscillator(gains)
        for n in (200, 400)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("make", FIXED + CONTINUOUS)
def test_every_weight_has_the_gradient_of_finite_differences(make):
    changes = {"horizon": 0.4, "running_cost": "u1**2 + t*q"}
    problem, weights, batch = plants.rollout("pendulum-set-points", 3, changes)
    continuous = make not in FIXED
    engine = make(problem, DOUBLE, tolerance=1e-7) if continuous else make(problem, DOUBLE)
    _, gradient = loss_and_gradient(engine, weights, batch, 4)
    reference, steps = NativeEngine(problem, DOUBLE), 500 if continuous else 4

    def loss(change):
        return reference(torch.tensor(weights + change), batch, steps).loss.item()

    differences = [(loss(e) - loss(-e)) / 2e-6 for e in 1e-6 * np.diag(problem.layout.trained)]
    # An adaptive solver's error is relative to the largest entries.
    slack = 1e-4 * np.abs(differences).max() if continuous else 1e-6
    assert gradient == pytest.approx(differences, rel=1e-5, abs=slack)
    named = problem.layout.split(gradient)
    # The share c of the compensation has no slope outside [0, 1].
    assert {name for name in named if not named[name].any()} <= {
        *problem.layout.frozen,
        "compensation",
    }


@pytest.mark.parametrize(
    ("name", "changes", "settings"),
    [
        ("pendulum-limited", {"horizon": 1, "uncertain": {"m": (0.9, 1.1)}}, {}),
        (
            "two-link-arm",
            {"horizon": 0.5},
            {"potential": [9, 4], "damping": "radial", "basis_size": 6},
        ),
        ("inertia-wheel", {"horizon": 0.02}, {"potential": "fourier", "basis_size": 6}),
        ("boost-converter", {"horizon": 0.2}, {}),
    ],
)
def test_the_engines_agree_on_several_plants(name, changes, settings):
    problem, weights, batch = plants.rollout(name, 19, changes, **settings)
    loss, gradient = loss_and_gradient(TorchEngine(problem, DOUBLE), weights, batch, 20)
    for dtype, tolerance in ((DOUBLE, 1e-10), (torch.float32, 1e-3)):
        found = loss_and_gradient(NativeEngine(problem, dtype), weights, batch, 20)
        assert found[0] == pytest.approx(loss, rel=tolerance)
        assert np.linalg.norm(found[1] - gradient) <= tolerance * np.linalg.norm(gradient)


def test_checkpoints_do_not_change_the_gradient(monkeypatch):
    gains, batch = np.array([4.0, 0.5]), starts([1, 0], [0, 2])
    engines = [make(OSCILLATOR, DOUBLE) for make in (NativeEngine, TorchEngine)]
    whole = [loss_and_gradient(engine, gains, batch, 23)[1] for engine in engines]
    monkeypatch.setattr(native, "_SEGMENT", 5)
    monkeypatch.setattr(torch_engine, "_STORED", 200)
    for engine, expected in zip(engines, whole, strict=True):
        assert loss_and_gradient(engine, gains, batch, 23)[1] == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("tolerance", [None, 1e-5])
def test_threads_do_not_change_the_result(monkeypatch, tolerance):
    batch = starts(*np.random.default_rng(0).normal(size=(301, 2)))
    engine = NativeEngine(OSCILLATOR, tolerance=tolerance)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(loss_and_gradient(engine, np.array([4.0, 0.5]), batch, 30)[1].tolist())
    assert results[0] == results[1]


@pytest.mark.parametrize("make", CONTINUOUS)
def test_samples_at_rest_do_not_hide_the_error_of_one_that_moves(make):
    problem = custom(lambda q, p, k, d: [p, -k * q - d * p], lambda q, p, _: q, 2.0)
    batch, gains = starts(*[[0, 0]] * 100, [1, 0], *[[0, 0]] * 155), np.array([25.0, 0.0])
    loss, gradient = loss_and_gradient(make(problem, DOUBLE), gains, batch, 1)
    # Near d = 0, q = exp(-d t/2) (cos(w t) + d/(2 w) sin(w t)), with w² = k.
    exact = [-math.sin(10) / 5, math.sin(10) / 10 - math.cos(10)]
    assert 256 * loss == pytest.approx(math.cos(10), abs=1e-5)
    assert 256 * gradient == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("make", CONTINUOUS)
def test_a_constant_adjoint_still_resolves_a_fast_motion(make):
    problem = custom(
        lambda q, p, k, d: [-q, k * apply("sin", 40 * variables("t", 1)[0])],
        lambda q, p, _: p,
        1.0,
    )
    _, gradient = loss_and_gradient(make(problem, DOUBLE), np.ones(2), starts([0, 1]), 1)
    assert gradient == pytest.approx([(1 - math.cos(40)) / 40, 0], abs=1e-5)


@pytest.mark.parametrize("make", CONTINUOUS)
def test_the_continuous_adjoint_crosses_kinks_in_single_precision(make):
    problem, weights, batch = plants.rollout("pendulum", 19, {"horizon": 0.5})  # its cost is |u|
    _, exact = loss_and_gradient(NativeEngine(problem, DOUBLE), weights, batch, 20_000)
    _, gradient = loss_and_gradient(make(problem, tolerance=1e-6), weights, batch, 10)
    assert np.linalg.norm(gradient - exact) < 3e-4 * np.linalg.norm(exact)


def layered(through_python):
    """A loop with a layer that sees the time alone, one used twice, and a context in a vector."""
    (t,), x, (c,) = variables("t", 1), variables("x", 3), variables("c", 1)
    hidden = apply("sigmoid", matvec("A", 3, pack(x[:2])) + c * weight("b", 3))
    hidden = hidden * apply("tanh", matvec("B", 3, pack([t]))) - apply(
        "tanh", matvec("C", 3, hidden)
    )
    force = apply("sum", (1 - hidden**2) * matvec("C", 3, -2 * hidden))
    force += apply("atan2", -c, 2 + x[0] ** 2) + (2 + x[1] ** 2) ** -t  # their slopes undo a minus
    cost = (
        unpack(apply("call", pack([force]), data=("square", 1)))[0] if through_python else force**2
    )
    return Problem(
        Program({"t": [t], "x": x, "context": [c]}, {"rate": [x[1], force - c * x[0], cost]}),
        Program({"x": x, "context": [c]}, {"costs": [x[0] + x[2], x[0], x[2]]}),
        1.0,
        Layout({"A": (3, 2), "B": (3, 1), "C": (3, 3), "b": (3,)}),
        lambda weights: {"square": torch.square},
    )


@pytest.mark.parametrize("stored", [1e8, 200])
def test_the_programs_adjoint_is_autograds(monkeypatch, stored):
    monkeypatch.setattr(torch_engine, "_STORED", stored)
    random = np.random.default_rng(0)
    weights, batch = (
        random.normal(size=21),
        Batch(random.normal(size=(4, 2)), random.random((4, 1))),
    )
    own, recorded = (
        loss_and_gradient(TorchEngine(layered(python), DOUBLE), weights, batch, 5)
        for python in (False, True)
    )
    assert own[0] == pytest.approx(recorded[0], rel=1e-12)
    assert own[1] == pytest.approx(recorded[1], rel=1e-10)


def test_the_continuous_adjoint_takes_python_costs():
    random = np.random.default_rng(0)
    weights, batch = (
        random.normal(size=21),
        Batch(random.normal(size=(4, 2)), random.random((4, 1))),
    )
    _, exact = loss_and_gradient(TorchEngine(layered(False), DOUBLE), weights, batch, 60)
    _, gradient = loss_and_gradient(ContinuousEngine(layered(True), DOUBLE), weights, batch, 5)
    assert np.linalg.norm(gradient - exact) < 1e-4 * np.linalg.norm(exact)


@pytest.mark.parametrize("make", [TorchEngine, ContinuousEngine])
def test_a_loss_may_be_differentiated_again_after_another_rollout(make):
    engine, gains = make(OSCILLATOR, DOUBLE), torch.ones(2, dtype=DOUBLE, requires_grad=True)
    loss = engine(gains, starts([1, 0]), 8).loss
    (first,) = torch.autograd.grad(loss, gains, retain_graph=True)
    engine(gains, starts([2, 3]), 8)
    assert torch.autograd.grad(loss, gains)[0].tolist() == first.tolist()


BLOW_UP = custom(lambda q, p, k, d: [k * q**2, -d * p], lambda q, p, _: q, 3.0)


@pytest.mark.parametrize("make", FIXED + CONTINUOUS)
def test_a_diverging_trajectory_is_marked(make):
    rollout = make(BLOW_UP)(
        torch.ones(2, requires_grad=True), starts([-1, 0], [1, 0], [0.1, 0]), 60
    )
    assert rollout.diverged.tolist() == [False, True, False]
    assert rollout.costs[[0, 2], 1].tolist() == pytest.approx([-1 / 4, 1 / 7], rel=1e-4)


@pytest.mark.parametrize("make", CONTINUOUS)
def test_a_trajectory_that_needs_too_many_steps_is_marked(make, monkeypatch):
    monkeypatch.setattr(dopri, "_MOST_ATTEMPTS", 10)
    gains = torch.tensor([100.0, 0], dtype=DOUBLE, requires_grad=True)
    rollout = make(OSCILLATOR, DOUBLE)(gains, starts([0, 0], [1, 0]), 4)
    assert rollout.diverged[1]
    assert rollout.costs[0, 1] == 0


def test_the_accurate_solver_agrees_with_scipy_and_names_what_diverges():
    def field(t, x, c):
        return np.c_[
            x[:, 1], c[:, 0] * x[:, 0] ** 3 - np.abs(x[:, 1]) * x[:, 1] * (c[:, 0] < 0) + np.sin(t)
        ]

    x, c, times = (
        np.array([[1.0, 0], [2, 2], [0, 3]]),
        np.array([[-1.0], [1], [-4]]),
        np.linspace(0, 5, 4),
    )
    solution = adaptive.solve(field, x, c, times, np.ones(2), tolerance=1e-9)
    for i in (0, 2):
        reference = solve_ivp(
            lambda t, y, i=i: field(t, y[None], c[[i]])[0],
            (0, 5),
            x[i],
            "DOP853",
            times,
            rtol=1e-12,
            atol=1e-12,
        )
        assert solution.states[:, i] == pytest.approx(reference.y.T, abs=1e-7)
    assert list(solution.failures) == [1]
    time, cause = solution.failures[1]
    assert 0.5 < time < 1
    assert cause == "the state grew without bound"
    assert np.isnan(solution.states[1:, 1]).all()


def test_the_torch_engine_stays_on_its_device_and_never_reads_a_value():
    # Tensors on the meta device have no values: any read raises, and so does a stray CPU tensor.
    problem, weights, batch = plants.rollout("two-link-arm")
    engine = TorchEngine(problem, device="meta")
    tensor = torch.tensor(weights, dtype=torch.float32, device="meta", requires_grad=True)
    engine(tensor, batch, 1).loss.backward()  # the constants go over once

    class Transfers(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += (
                function is torch.ops.aten._to_copy.default
                and "device" in kwargs
                and args[0].is_cpu
            )
            return function(*args, **(kwargs or {}))

    counts = []
    for steps in (1, 2):
        with Transfers() as transfers:
            (gradient,) = torch.autograd.grad(engine(tensor, batch, steps).loss, tensor)
        counts.append(transfers.count)
    assert gradient.is_meta
    assert counts[0] == counts[1] > 0  # the batch goes over once, however many steps follow


def test_shapes_that_compiled_code_would_overrun_are_refused():
    with pytest.raises(ValueError, match="shapes"):
        NativeEngine(OSCILLATOR)(torch.ones(1), starts([1, 0]), 5)
