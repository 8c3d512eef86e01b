"""The regional law: what holds for any weights, and its gradients."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import plants
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_are

import pbc_symbolic as ps
from pbc_learn._controller.law import Form
from pbc_learn._controller.networks import Network
from pbc_learn._controller.regional.law import Regulator, build_regional_law
from pbc_learn._controller.regional.operating_point import OperatingPoint
from pbc_learn._engines.choice import Backend
from pbc_learn._training.regional.gains import FreeGains, RiccatiGains
from pbc_learn._training.regional.stabilisability import Unstabilisable, linear_plant
from pbc_learn._training.scoring.objective import LossSettings, Objective
from pbc_learn._training.scoring.sampling import Sampler
from pbc_learn._training.scoring.scorer import Scorer
from pbc_symbolic._interface import Program, bind_task, evaluate, gradient

NETWORK = Form(damping=Network(((6, "tanh"),) * 2))


@cache
def converter():
    """Two limited inputs, and a g that depends on the state."""
    model = ps.load(plants.DATA / "field-plants" / "vsc-dq.toml")
    point = OperatingPoint(model.system, model.task)
    (A, B), (states, inputs) = point.balanced(), point.sizes
    P = solve_continuous_are(A, B, np.eye(3), np.eye(2) / 400)
    return point, Regulator(
        400 * B.T @ P * inputs[:, None] / states, np.linalg.cholesky(P).T / states
    )


def weights_of(law, seed, scale):
    point, regulator = converter()
    random = np.random.default_rng(seed)
    named = {
        name: w + (name not in law.frozen) * random.normal(scale=scale, size=w.shape)
        for name, w in law.initial.items()
    }
    return named | regulator.weights | {"damping.ceiling": 40 * point.sizes[1] ** 2}


def scorer(form, engine):
    point, _ = converter()
    objective = Objective(point, build_regional_law(point, form), {})
    with ThreadPoolExecutor() as pool:
        return Scorer(objective, Backend(engine, torch.device("cpu"), torch.float64), pool)


def batch_for(scorer):
    sampler = Sampler(scorer.base, 0)
    return scorer.objective.batch(sampler.draw(8, sampler.random("test")), LossSettings(10))


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.1, 3, 100]), st.sampled_from([0.01, 1, 1000]))
def test_any_weights_keep_the_limits_and_only_add_dissipation(seed, scale, reach):
    point, _ = converter()
    law = build_regional_law(point, NETWORK)
    outputs = law.program.outputs
    more = {
        "s": gradient(outputs["energy"][0], point.x),
        "v": point.plant.dynamics(outputs["u"]),
        "v_0": point.plant.dynamics(outputs["u_0_clipped"]),
    }
    random, target = np.random.default_rng(seed), point.targets.middle
    x = target + reach * point.sizes[0] * random.normal(size=(200, 3))
    program = Program(law.program.inputs, outputs | more)
    at = evaluate(
        program,
        weights_of(law, seed, scale),
        t=random.uniform(0, 0.12, (200, 1)),
        x=x,
        target=target,
    )

    assert np.abs(at["u"].astype(np.float32)).max() <= 0.707
    rate, rate_0 = ((at["s"] * at[v]).sum(1) for v in ("v", "v_0"))
    assert (rate <= rate_0 + 1e-9 * np.abs(at["s"] * at["v"]).sum(1)).all()
    F_d = at["F_d"].reshape(-1, 3, 3)
    size = np.abs(at["v_0"]).max()
    assert np.einsum("kij,kj->ki", F_d, at["s"]) == pytest.approx(at["v_0"], abs=1e-9 * size)
    symmetric = np.linalg.eigvalsh(F_d + F_d.transpose(0, 2, 1))
    assert (np.sign(symmetric) == np.sign(rate_0)[:, None]).all()


def test_the_input_keeps_its_limits_where_g_has_no_value():
    system = ps.System(["a"], f=["a"], g=["sqrt(1 + a/4)"])
    task = bind_task(system, ps.Task(1, {"a": 0}, {"a": (-1, 1)}, 0, 0, input_limits={"u1": 3}))
    law = build_regional_law(OperatingPoint(system, task), NETWORK)
    weights = law.initial | Regulator(np.array([[2.0]]), np.eye(1)).weights
    u = evaluate(law.program.select("u"), weights, t=[[0], [2]], x=[-5], target=[0])["u"]
    assert u == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("form", [Form(), NETWORK], ids=["gain", "network"])
def test_both_engines_give_the_gradient_of_finite_differences(form):
    native, other = scorer(form, "native"), scorer(form, "torch")
    layout, batch = native.layout, batch_for(native)
    weights = layout.join(weights_of(native.law, 0, 0.3))
    slope = native.gradient(weights, batch, 80)[0] * layout.trained
    assert other.gradient(weights, batch, 80)[0] == pytest.approx(slope, rel=1e-8, abs=1e-14)
    for seed in range(3):
        step = 1e-6 * np.random.default_rng(seed).normal(size=layout.size) * layout.trained
        ahead, behind = (native.costs(weights + s, batch, 80)[:, 0].mean() for s in (step, -step))
        assert (ahead - behind) / 2 == pytest.approx(slope @ step, rel=1e-4)


def test_the_gradient_passes_through_the_riccati_equation_and_the_whitening():
    native, random = scorer(Form(), "native"), np.random.default_rng(0)
    plant, root = linear_plant(native.base), random.normal(size=(5, 5))
    riccati = RiccatiGains(native, plant, root @ root.T + np.eye(5))
    free = FreeGains(native, plant, riccati.weights(np.zeros(5)), random.normal(size=(20, 3)))
    linear = random.normal(size=native.layout.size)  # any function of the weights will do
    for gains in (riccati, free):
        values, step = random.normal(size=(2, len(gains.free))) * [[0.3], [1e-5]]
        change = linear @ (gains.weights(values + step) - gains.weights(values - step)) / 2
        assert change == pytest.approx(gains.slope(values, linear) @ step, rel=1e-5)


def linear(A, B, reach):
    x = [f"x{i}" for i in range(len(A))]
    f = [" + ".join(f"({float(a)!r})*{name}" for a, name in zip(row, x, strict=True)) for row in A]
    system = ps.System(x, f=f, g=B.tolist())
    starts = {name: (-r, r) for name, r in zip(x, reach, strict=True)}
    return OperatingPoint(system, bind_task(system, ps.Task(5, dict.fromkeys(x, 0), starts, 0, 0)))


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1), st.sampled_from([-0.5, 0.5]))
def test_a_mode_that_no_input_moves_is_found_in_any_units(seed, pole):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(4, 4)).round(2), random.normal(size=(4, 1)).round(2)
    A[3], B[3] = [0, 0, 0, pole], 0
    mixing = np.eye(4)
    mixing[3, 1] = 1  # the mode is then x3 − x1
    units = 10.0 ** random.integers(-6, 7, 4)
    T = units[:, None] * mixing
    point = linear(T @ A @ np.linalg.inv(mixing) / units, T @ B, units)
    if pole < 0:
        assert linear_plant(point).provable
    else:
        with pytest.raises(Unstabilisable, match=r"mode s = 0\.5, of x1, x3, and it grows"):
            linear_plant(point)
