import copy
from functools import cache

import numpy as np
import plants
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pbc_symbolic as ps


def perceptron(inputs, outputs):
    torch.manual_seed(0)
    return torch.nn.Sequential(
        torch.nn.Linear(inputs, 6), torch.nn.Tanh(), torch.nn.Linear(6, outputs)
    )


LAWS = {
    "pendulum": ("pendulum", {}, {}),
    "set points": ("pendulum-set-points", {}, {}),
    "paper": ("pendulum-set-points", {}, {"preset": "paper"}),
    "bases": ("two-link-arm", {}, {"potential": "fourier", "damping": "radial"}),
    "modules": ("pendulum", {}, {"potential": perceptron(1, 1), "damping": perceptron(3, 1)}),
    "diagonal": ("two-link-arm", {}, {"damping_matrix": "diagonal"}),
    "underactuated": ("two-masses-internal-force", {}, {}),
    "no z": ("dc-motor", {}, {}),
    "tuned design": ("inertia-wheel", {}, {}),
    "levitation": ("magnetic-levitation", {}, {}),
    "nonlinear z": ("ball-and-beam", {}, {}),
    "limited": ("pendulum-limited", {}, {}),
    "limited set points": (
        "pendulum-set-points",
        {"input_limits": {"u1": 14}},
        {"potential": "radial"},
    ),
    "limited arm": (
        "two-link-arm",
        {"input_limits": {"u1": 30, "u2": 12}},
        {"potential": "fourier"},
    ),
    "one limit": ("two-link-arm", {"input_limits": {"u2": 12}}, {"damping_matrix": "diagonal"}),
}


@cache
def built(label):
    name, changes, options = LAWS[label]
    base = plants.base(name, **changes)
    return base, plants.law(base, **options), ps.to_torch(base.system)


def random_loop(label, seed, scale, reach=1.0):
    base, law, plant = built(label)
    random = np.random.default_rng(seed)
    unit = random.random((2, 64, len(base.x)))
    x, target = base.starts.at(0.5 + reach * (unit[0] - 0.5)), base.targets.at(unit[1])
    t = random.uniform(0, 1.2 * base.horizon, 64)
    controller = plants.controller(base, law, plants.shaken(law, scale, seed))
    return controller, plant, *map(torch.tensor, (t, x, target))


def energy_rate(controller, plant, t, x, target):
    """dH_d/dt along the plant's own dynamics, and the size of its terms."""
    x = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(controller.energy(x, target).sum(), x)
    u = controller(t, x, target)
    terms = slope * plant.dynamics(x, u)
    return terms.sum(1), terms.abs().sum(1) + (slope * plant.dynamics(x, 0 * u)).abs().sum(1)


@pytest.mark.parametrize("label", LAWS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([0.1, 1.0, 3.0]))
def test_any_weights_are_passive_and_stationary_at_the_target(label, seed, scale):
    controller, plant, t, x, target = random_loop(label, seed, scale)
    rate, size = energy_rate(controller, plant, t, x, target)
    assert (rate <= 1e-10 * size).all()
    K = controller.damping(t, x, target)
    torch.testing.assert_close(K, K.mT)
    assert (torch.linalg.eigvalsh(K) > 0).all()

    moving = plant.dynamics(x, controller(t, x, target)).abs().max()
    assert plant.dynamics(target, controller(t, target, target)).abs().max() <= 1e-11 * moving
    assert (
        controller.energy(target, target).abs().max()
        <= 1e-11 * controller.energy(x, target).abs().max()
    )


@pytest.mark.parametrize("label", ["tuned design", "levitation", "nonlinear z", "limited arm"])
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_the_matching_is_exact_for_any_weights(label, seed):
    controller, plant, t, x, target = random_loop(label, seed, 1.0)
    base, law, _ = built(label)
    F_d = base.values(law.program.outputs["F_d"], x.numpy(), weights=controller.arrays())
    F_d, g = (
        torch.tensor(F_d).unflatten(1, (x.shape[1], -1)),
        torch.tensor(base.matrix_values(base.plant.g, x.numpy())),
    )
    (slope,) = torch.autograd.grad(controller.energy(x.requires_grad_(), target).sum(), x)
    wanted = (F_d - g @ controller.damping(t, x, target) @ g.mT) @ slope[..., None]
    torch.testing.assert_close(
        plant.dynamics(x, controller(t, x, target)), wanted[..., 0], rtol=1e-9, atol=1e-8
    )


@pytest.mark.parametrize("label", [label for label in LAWS if "limit" in label])
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6), scale=st.sampled_from([0.1, 10.0]), reach=st.sampled_from([1, 1e3])
)
def test_limits_hold_far_outside_the_box_and_the_energy_still_falls(label, seed, scale, reach):
    controller, plant, t, x, target = random_loop(label, seed, scale, reach)
    limits = torch.tensor(
        [float(controller.task.input_limits.get(u.name, np.inf)) for u in controller.system.inputs]
    )
    assert (controller(t, x, target).abs() <= limits).all()
    assert (controller(t, x.float(), target).abs() <= limits).all()
    rate, size = energy_rate(controller, plant, t, x, target)
    assert (rate <= 1e-10 * size).all()


@pytest.mark.parametrize("label", ["pendulum", "limited", "set points", "bases", "tuned design"])
def test_the_energy_grows_far_away_for_any_weights(label):
    controller, _, _, x, target = random_loop(label, 0, 1.0, reach=1e5)
    assert (controller.energy(x, target) > 0).all()


def test_a_limit_that_cannot_hold_the_target_is_refused_with_the_least_that_would():
    base = plants.base("pendulum", target={"q": 1, "p": 0}, input_limits={"u1": 5})
    with pytest.raises(ps.DesignError, match=r"too low to hold the target: it must exceed 8\.7548"):
        plants.law(base)  # 9.81 sin 1 + 0.5


def test_a_limit_on_an_unbounded_law_is_refused():
    with pytest.raises(ps.DesignError, match="no bound on the domain"):
        plants.law(plants.base("inertia-wheel", input_limits={"u1": 100}))


@pytest.mark.parametrize("label", ["pendulum", "paper"])
def test_the_law_stops_depending_on_time_at_the_horizon(label):
    controller, _, _, x, target = random_loop(label, 0, 1.0)
    horizon = float(controller.task.horizon)
    assert torch.equal(controller(horizon, x, target), controller(9 * horizon, x, target))
    assert not torch.allclose(controller(horizon / 2, x, target), controller(horizon, x, target))
    torch.testing.assert_close(
        controller(horizon - 1e-12, x, target), controller(horizon, x, target)
    )


@pytest.mark.parametrize("label", ["pendulum", "modules"])
def test_the_controller_works_in_every_mode_of_torch(label):
    controller, _, t, x, _ = random_loop(label, 0, 0.5)
    with torch.inference_mode():
        inferred = controller(t.clone(), x.clone())
    with torch.no_grad():
        expected = controller(t, x)
    assert torch.equal(inferred, expected)
    assert torch.equal(copy.deepcopy(controller)(t[:, None], x), expected)
    torch.testing.assert_close(controller(t[0].item(), x[0]), expected[0])
    torch.testing.assert_close(controller(t, x.float()), expected.float(), rtol=1e-3, atol=1e-3)
    assert copy.deepcopy(controller).float().to("meta")(0.5, x.to("meta")).is_meta
    gradients = torch.autograd.grad(
        controller(t, x).square().sum(), list(controller.parameters()), materialize_grads=True
    )
    assert all(torch.isfinite(gradient).all() for gradient in gradients)


def test_a_set_point_controller_needs_its_target():
    controller, _, t, x, target = random_loop("set points", 0, 0.1)
    assert torch.equal(controller(t, x, target[0]), controller(t, x, target[:1].expand(64, 2)))
    with pytest.raises(ps.ModelError, match="pass `target`"):
        controller(t, x)
