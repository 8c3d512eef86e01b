import shutil
from dataclasses import replace

import numpy as np
import pytest

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._closed_loop.step import step_program
from pbc_learn._export.single_precision import single_precision_error
from pbc_symbolic._program.backends.numpy_backend import evaluate

BAD = [np.nan, np.inf, -np.inf]


@pytest.mark.parametrize("using", ["gcc", "clang"])
@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_the_step_is_the_law_written_out(hanging_mass, stepper, using, real):
    if not shutil.which(using):
        pytest.skip(f"there is no {using}")
    header, _, step = stepper(hanging_mass(clock=True), real, using)
    assert "#define CONTROLLER_MEMORY 2 " in header
    random, memory, (w, clock) = np.random.default_rng(0), [0, 0], (0, 0)
    for q, v, goal in random.uniform(-1, 1, (30, 3)):
        u, after = step(memory, 0.1, np.nan, [q, 2 * v], [goal, np.nan])
        same, memory = step(memory, 0.1, 7, [q], [v], [goal, np.nan])
        now = 0 if v > 0.5 else clock
        wanted = 3 - 4 * (q - goal) - 3 * v - w + (q - goal) * np.sin(now)
        w, clock = w + 0.1 * (q - goal), now + 0.1
        found = [*u, *same, *after, *memory]
        expected = [*[np.clip(wanted, 0.1, 9.1)] * 2, w, clock, w, clock]
        np.testing.assert_allclose(found, expected, atol=50 * np.finfo(real).eps)


@pytest.mark.parametrize("real", [np.float64, np.float32])
def test_a_bad_sample_keeps_the_memory_and_gives_the_resting_input(hanging_mass, stepper, real):
    _, _, step = stepper(hanging_mass(), real)
    good = {"dt": 0.01, "t": 1, "q": 0.5, "v": 0.25, "goal": 0.75}
    overflows = {"dt": np.finfo(real).max, "q": 100}
    cases = [{key: bad} for key in good if key != "t" for bad in BAD] + [{"dt": -0.01}, overflows]
    for case in cases:
        dt, t, q, v, goal = (good | case).values()
        for state in ([[q, 2 * v]], [[q], [v]]):
            u, memory = step([0.5], dt, t, *state, [goal, 0])
            assert (u, memory) == ([3], [0.5]), case
    for memory in BAD:  # one that was never set
        assert step([memory], 0.01, 0, [0, 0], [0, 0])[0] == [3]


def test_the_program_is_the_step_that_is_exported(hanging_mass, stepper):
    loop = hanging_mass(clock=True)
    _, _, step = stepper(loop)
    random = np.random.default_rng(0)
    rows = np.where(random.random((60, 8)) < 0.1, np.nan, random.uniform(-0.2, 1, (60, 8)))
    names = ("memory", "dt", "t", "x", "target")
    inputs = dict(zip(names, np.split(rows, [2, 3, 4, 6], axis=1), strict=True))
    expected = evaluate(step_program(loop), loop.weights, **inputs)
    found = [np.concatenate(step(r[:2], r[2], r[3], r[4:6], r[6:])) for r in rows]
    np.testing.assert_allclose(found, np.hstack([expected["u"], expected["next_memory"]]))
    assert np.isfinite(expected["u"]).all()


def test_the_other_functions_take_the_integrators_for_zero(hanging_mass, stepper):
    loop = hanging_mass()
    header, call, _ = stepper(replace(loop, uncertain=("m",)))
    assert call("controller", 0, [0.5, -1], [0, 0], outputs=1) == [2.5]
    assert call("controller_from_velocity", 0, [0.5], [-0.5], [0, 0], outputs=1) == [2.5]
    assert call("controller_energy", [1, 0], [0, 0]) == 2
    assert call("controller_step_energy", [2], [1, 0], [0, 0]) == 4
    assert "The integrators count as zero" in header
    assert "rate is 50 Hz: call controller_step with dt = 0.02," in header
    assert "to its input, is 0.04." in header


def test_the_header_of_a_swing_up_does_not_end_its_time_at_the_horizon(hanging_mass, stepper):
    header, _, _ = stepper(hanging_mass(clock=True))
    assert "memory[1] the swing-up's clock" in header
    assert "The step ignores t" in header
    assert "no longer changes" not in header


@pytest.mark.parametrize("name", ["pendulum-set-points", "two-link-arm"])
def test_a_trained_law_without_memory_has_a_step_too(untrained, build, tmp_path, name):
    header, source = pl.export(untrained(name), tmp_path, prefix="my")
    assert "#define MY_CONTROLLER_MEMORY 0\n" in header.read_text()
    loop, call = untrained(name)._closed_loop(), build(source)
    n, m = len(loop.target), len(loop.input_names)
    target, x = loop.targets[:, 1], np.linspace(0.1, 0.9, n)
    usual = call("my_controller", 0.5, x, target, outputs=m)
    assert (call("my_controller_step", None, 0.01, 0.5, x, target, outputs=m) == usual).all()
    for t, state in ((np.nan, x), (0.5, x * np.inf)):
        resting = call("my_controller_step", None, 0.01, t, state, target, outputs=m)
        rate = ps.to_torch(loop.system).dynamics(target, resting)
        assert rate.numpy() == pytest.approx(0, abs=1e-9)


def test_a_design_whose_input_overflows_gives_the_resting_input(oscillator, build, tmp_path):
    call = build(pl.export(oscillator(), tmp_path, precision="single")[1], np.float32)
    assert call("controller_step", None, 0, 0, [1, 1], None, outputs=1) == [-4]
    assert not np.isfinite(call("controller", 0, [3e38, 0], None, outputs=1))
    assert call("controller_step", None, 0, 0, [3e38, 0], None, outputs=1) == [0]


def test_single_precision_is_measured_with_the_integrators(hanging_mass):
    assert 1e-9 < single_precision_error(hanging_mass(clock=True)) < 1e-6
