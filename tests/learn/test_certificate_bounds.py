"""The bounds behind a certificate, and certificates of networks that are built by hand."""

from dataclasses import replace

import numpy as np
import pytest

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._certify.bounds import branch_and_bound as search
from pbc_learn._certify.bounds import matrices
from pbc_learn._certify.bounds.energy_bounds import EnergyBounds
from pbc_learn._certify.bounds.functions import Coordinates
from pbc_learn._certify.bounds.layers import split_layers
from pbc_learn._certify.bounds.relaxation import Quadratic, Relaxation
from pbc_learn._closed_loop.closed_loop import ClosedLoop
from pbc_learn._closed_loop.origin import Origin
from pbc_symbolic._model.plant_program import lower_plant
from pbc_symbolic._model.task import bind_task
from pbc_symbolic._program.backends.interval import Interval
from pbc_symbolic._program.backends.numpy_backend import evaluate
from pbc_symbolic._program.derivative import gradient, jacobian
from pbc_symbolic._program.linalg import dot
from pbc_symbolic._program.node import ONE, ZERO, apply, matvec, pack, variables, weight
from pbc_symbolic._program.program import Program

pytestmark = [
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
    pytest.mark.usefixtures("regions_only"),
]


def layer(activation, inputs, width):
    return apply(activation, matvec("W", width, pack(inputs)) + weight("b", width))


def random_surface(activation, seed, height=1, tilt=(0, 0, 0)):
    rng, x = np.random.default_rng(seed), variables("x", 3)
    network = apply("sum", weight("a", 8) * layer(activation, x, 8))
    energy = height * network + x[0] ** 2 + x[1] * apply("sin", x[2]) + x[1] ** 2 + x[2] ** 2
    energy += dot(tilt, x)
    weights = {"W": rng.normal(size=(8, 3)), "b": rng.normal(size=8), "a": rng.normal(size=8)}
    slope = gradient(energy, x)
    hessian = [entry for row in jacobian(slope, x) for entry in row]
    program = Program({"x": x}, {"value": [energy], "slope": slope, "hessian": hessian})
    energy_bounds = EnergyBounds(energy, Coordinates(x, [ZERO] * 3, [], Interval([]), weights))
    return energy_bounds, lambda points: evaluate(program, weights, x=points)


@pytest.mark.parametrize("activation", ["tanh", "softplus", "sin", "cos", "sigmoid"])
def test_bounds_on_cells_hold_at_their_points(activation):
    rng = np.random.default_rng(0)
    energy_bounds, exact = random_surface(activation, 1)
    centre, radius = rng.normal(size=(200, 3)), 10 ** rng.uniform(-3, 0.3, (200, 3))
    radius[:50, 0] = 0  # faces
    cells = Interval(centre - radius, centre + radius)
    found = exact(centre + radius * np.clip(rng.uniform(-1.5, 1.5, (100, 200, 3)), -1, 1))
    hessian, curvature = found["hessian"].reshape(100, 200, 3, 3), energy_bounds.curvature(cells)
    least, bound = found["value"].min((0, 2)), energy_bounds.bound(cells).bound
    assert (bound <= least).all()
    assert np.median(least - bound) < 0.1
    assert ((curvature.entries.low <= hessian) & (hessian <= curvature.entries.high)).all()
    assert np.linalg.eigvalsh(hessian - matrices.minorant(curvature.below)).min() > -1e-12


@pytest.mark.parametrize("seed", range(4))
def test_relaxations_of_a_layer_lie_below_it(seed):
    rng, x = np.random.default_rng(seed), variables("x", 3)
    width = [1, 1, 2, 8][seed]  # with few units, no slack in one hides a fault in another
    weights = {"W": rng.normal(size=(width, 3)), "b": 2 * rng.normal(size=width)}
    weights["a"] = (-1) ** (seed + np.arange(width)) * rng.uniform(1, 2, width)
    energy = apply("sum", weight("a", width) * layer("tanh", x, width))
    program = Program({"x": x}, {"value": [energy], "slope": gradient(energy, x)})
    (hidden,), _ = split_layers(energy, x, weights)
    target, centre = rng.normal(size=(1, 3)), 2 * rng.normal(size=(400, 3))
    radius = 10 ** rng.uniform(-2, 1, (400, 1)) * rng.random((400, 3))
    nothing = Quadratic(*(Interval(np.zeros((400, *[3] * rank))) for rank in range(3)))
    relaxation = Relaxation(hidden, nothing, centre, radius)
    points = centre + radius * np.clip(rng.uniform(-1.5, 1.5, (200, 400, 3)), -1, 1)
    found = evaluate(program, weights, x=points)
    radial = (found["slope"] * (points - target)).sum(2)
    for gaps in (
        found["value"].min((0, 2)) - relaxation.least_value(),
        radial.min(0) - relaxation.least_radial_slope(Interval(target)),
    ):
        assert gaps.min() >= 0
        assert np.median(gaps) < 0.1 * width


def test_no_saddle_of_a_network_is_cleared():
    rng, count = np.random.default_rng(0), 0
    for seed in range(20):
        point = rng.normal(size=3)
        found = random_surface("tanh", seed, height=4)[1](point)
        if np.linalg.eigvalsh(found["hessian"].reshape(3, 3))[0] < 0:
            energy_bounds, exact = random_surface("tanh", seed, height=4, tilt=-found["slope"])
            below, above = 10 ** rng.uniform(-5, 0.5, (2, 100, 3))
            bound = energy_bounds.stationary(Interval(point - below, point + above), np.inf).bound
            assert (bound <= exact(point)["value"]).all()
            count += 1
    assert count > 5


def test_a_cell_with_a_zero_is_never_cleared():
    rng = np.random.default_rng(0)
    A, spread = rng.normal(size=(2000, 4, 3)), 0.1 * rng.random((2000, 4, 3))
    radius = 10 ** rng.uniform(-2, 2, (2000, 3))
    member = A + spread * rng.choice([-1, 1], A.shape)
    value = (member @ (radius * rng.choice([-1, 0.3, 1], radius.shape))[:, :, None])[..., 0]
    slopes = Interval(A - spread, A + spread)
    assert not matrices.excludes_zero(Interval(value * (1 - 1e-12)), slopes, radius).any()
    assert matrices.excludes_zero(Interval(3 * value), slopes, radius).mean() > 0.8


def test_matrices_with_a_singular_member_are_not_passed():
    rng = np.random.default_rng(0)
    thin = rng.integers(-9, 10, (500, 4, 3)).astype(float)
    singular = thin @ thin.swapaxes(1, 2)
    assert not matrices.definite(Interval(singular)).any()
    assert not matrices.full_rank(Interval(singular), np.ones(4)).any()
    wide = Interval(singular, singular + 2 * np.eye(4))
    assert not matrices.definite(wide).any()
    assert not matrices.full_rank(wide, np.ones(4)).any()
    assert matrices.definite(Interval(singular + 1e-6 * np.eye(4))).all()
    assert matrices.full_rank(Interval(singular + 1e-3 * np.eye(4)), np.ones(4)).all()


def controller_of(model, potential, weights, task=None):
    """Return the pendulum's loop with another potential, whose premises are taken as proved."""
    model = ps.load(model)
    plant, target = lower_plant(model.system), variables("target", 2)
    outputs = {
        "energy": [plant.x[1] ** 2 / 2 + potential(plant.x[0], target[0])],
        "F_d": [entry for row in plant.F for entry in row],
        "damping": [ONE],
        "u": [ZERO],
    }
    law = Program({"t": variables("t", 1), "x": plant.x, "target": target}, outputs)
    task = replace(model.task, **task or {})
    task = bind_task(model.system, task)
    loop = ClosedLoop(model.system, law, task.target, task, weights)
    return replace(loop, origin=Origin(loop.fingerprint.model, proved=True))


def notched(position):
    """Return a bowl with a steep step down, a thousandth of the box of starts wide."""
    steepness = 1000.0
    weights = {
        "W": np.array([[steepness]]),
        "b": np.array([-steepness * position]),
        "a": np.array([-0.02 * np.sign(position)]),
    }

    def potential(q, _):
        return q**2 / 2 + apply("sum", weight("a", 1) * layer("tanh", [q], 1))

    return controller_of("pendulum", potential, weights)


@pytest.mark.parametrize(
    "position", np.random.default_rng(0).uniform(1, 6, 6) * [1, -1, 1, -1, 1, -1]
)
def test_a_dip_in_a_network_is_found_and_returned(position):
    certificate = pl.certify(notched(position))
    low, high = certificate.box["q"]
    # The minimum lies just past the step, 0.04 below the maximum before it.
    assert certificate.converges
    assert 0.95 * position**2 / 2 < certificate.level < position**2 / 2 + 0.02
    assert not low <= position * 1.001 <= high or certificate.level < position**2 / 2
    assert certificate.coverage < 1
    assert np.abs(certificate.counterexamples - [position, 0]).sum(1).min() < 0.01


@pytest.mark.parametrize("height", [-0.5, 0.5])
def test_a_jump_is_not_crossed_although_its_derivative_is_flat(height):
    controller = controller_of("pendulum", lambda q, _: q**2 + height * apply("less", 1, q), {})
    assert 0.95 < pl.certify(controller).level <= 1


def narrowing_well(q, target):
    """Its saddles are at |q - target| = pi, with the height 2 (2 + cos target)."""
    return (2 + apply("cos", target)) * (1 - apply("cos", q - target))


def test_one_target_of_a_set_point_controller_is_certified():
    controller = controller_of("pendulum-set-points", narrowing_well, {})
    for target in ([1.0, 0.0], {"q": 1}, np.array([1, 0], dtype=np.float32)):
        certificate = pl.certify(controller, target=target)
        assert 0.95 < certificate.level / (2 * (2 + np.cos(1))) <= 1
        assert certificate.target == {"q": (1, 1), "p": (0, 0)}
    with pytest.raises(ps.ModelError, match="made for"):
        pl.certify(controller, target={"q": 7})


def test_a_range_of_targets_gets_the_level_of_its_worst():
    controller = controller_of("pendulum-set-points", narrowing_well, {})
    certificate = pl.certify(controller, target={"q": (3.1, 3.2)})
    assert certificate.converges
    assert 0.95 * 2 < certificate.level <= 2


def test_a_dip_at_a_few_set_points_limits_the_whole_range():
    def potential(q, target):
        near = apply("exp", -((q - 3) ** 2 + (target - 1) ** 2) / 0.01**2)
        return (q - target) ** 2 * (1 - 0.02 * near)

    controller = controller_of("pendulum-set-points", potential, {})
    assert 0.95 * 3.92 < pl.certify(controller).level < 3.95
    assert pl.certify(controller, target={"q": (-6, 0.5)}).coverage == 1


def test_a_level_must_lie_above_every_target():
    controller = controller_of("pendulum-set-points", lambda q, r: narrowing_well(q, r) + 9 * r, {})
    assert not pl.certify(controller, target={"q": (0, 1)}).stable
    assert pl.certify(controller, target={"q": (0, 0.1)}).stable


def test_the_best_region_so_far_is_returned_when_time_ends(monkeypatch):
    levels = []
    for readings in (8, 16, 32, 64, 10**6):
        clock = iter(range(10**9))
        monkeypatch.setattr(search.time, "monotonic", clock.__next__)
        certificate = pl.certify(notched(3.0), budget=readings)
        assert readings > 8 or "time budget" in certificate.stable.method
        levels.append(certificate.level)
    proved = [level for level in levels if level is not None]
    assert len(set(proved)) > 1
    assert proved == sorted(proved) and proved[-1] < 4.52


def test_a_torch_module_leaves_it_undecided():
    def potential(q, _):
        return apply("sum", apply("call", pack([q]), data=("potential", 1)))

    certificate = pl.certify(controller_of("pendulum", potential, {}))
    assert certificate.stable.verdict == certificate.converges.verdict == "undecided"
    assert "torch module" in certificate.stable.method
    assert certificate.counterexamples.shape == (0, 2)
