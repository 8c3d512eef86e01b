import itertools
import sys

import numpy as np
import pytest
import sympy as sp

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._engines.evaluator import Evaluator

control = pytest.importorskip("control")


def test_the_linearised_loop_has_the_designed_poles(oscillator):
    plant, controller = pl.to_control(oscillator(m=1, k=1, c=5))
    loop = control.interconnect([plant, controller], inputs=[], outputs=["q", "p"])
    np.testing.assert_allclose(sorted(loop.linearize([0, 0], []).poles().real), [-4, -1], atol=1e-5)


def test_a_set_point_is_an_input_of_the_loop(untrained):
    controller = untrained("pendulum-set-points")
    loop = control.interconnect(list(pl.to_control(controller)), inputs="q_ref", outputs=["q", "p"])
    ours = pl.simulate(controller, [2, 0], target=-1, duration=0.5, points=6)
    accuracy = {"rtol": 1e-8, "atol": 1e-8}
    theirs = control.input_output_response(loop, ours.t, -1, [2, 0], solve_ivp_kwargs=accuracy)
    np.testing.assert_allclose(theirs.outputs.T, ours.x, atol=1e-5)


def test_integrators_are_states_that_remove_a_load(hanging_mass):
    systems = list(pl.to_control(hanging_mass(), velocities=True))
    loop = control.interconnect(systems, inputs="q_ref", outputs=["q", "q_dot"])
    # With u = 3 - 4 e - 3 q' - w, a mass m has the poles of m s^3 + 3 s^2 + 4 s + 1.
    poles = loop.linearize([0, 0, 0], [0], params={"m": 5}).poles()
    np.testing.assert_allclose(5 * np.poly(poles), [5, 3, 4, 1], atol=1e-4)
    loaded = control.input_output_response(loop, [0, 60], 0.5, 0, params={"load": 4})
    np.testing.assert_allclose(loaded.states[:, -1], [0.5, 0, -1], atol=5e-3)


@pytest.mark.parametrize("velocities", [False, True])
def test_the_sampled_loop_is_the_c_step_around_a_falling_mass(hanging_mass, stepper, velocities):
    ours, dt = hanging_mass(clock=True), 0.1
    _, _, step = stepper(ours)
    systems = list(pl.to_control(ours, rate=1 / dt, velocities=velocities))
    loop = control.interconnect(systems, inputs="q_ref", outputs="q")
    theirs = control.input_output_response(loop, dt * np.arange(16), 1, 0, params={"load": 2})
    q, v, memory = 0, 0, [0, 0]
    for state in theirs.states.T:
        np.testing.assert_allclose(state, [q, 2 * v, *memory], atol=1e-8)
        (u,), memory = step(memory, dt, 0, [q], [v], [1, 0])
        q, v = q + v * dt + (u - 2) * dt**2 / 4, v + (u - 2) * dt / 2
    assert (np.diff(theirs.states[-1]) < 0).any()  # the clock was restarted


def test_a_sampled_loop_without_memory_has_the_poles_of_its_hold(oscillator):
    loop = control.interconnect(
        list(pl.to_control(oscillator(), rate=5)), inputs=[], outputs=["q", "p"]
    )
    held = control.ss([[0, 1], [-1, 0]], [[0], [1]], np.eye(2), 0).sample(0.2)
    np.testing.assert_allclose(loop.linearize([0, 0], []).A, held.A - held.B * [3, 1], atol=1e-5)


@pytest.mark.parametrize(
    "option", [{"rate": 0}, {"rate": np.nan}, {"rate": "1"}, {"velocities": 1}]
)
def test_an_option_that_does_not_fit_is_named(option):
    with pytest.raises(ps.ModelError, match=f"^{next(iter(option))}: "):
        pl.to_control("magnetic-levitation", **option)


def test_a_change_in_rounding_is_not_taken_for_an_algebraic_loop(hanging_mass, monkeypatch):
    exact, calls = Evaluator.at, itertools.count()
    monkeypatch.setattr(Evaluator, "at", lambda *given: exact(*given) + 1e-15 * next(calls))
    systems = list(pl.to_control(hanging_mass(), velocities=True))
    loop = control.interconnect(systems, inputs="q_ref", outputs="q")
    np.testing.assert_allclose(loop.dynamics(0, [0.25, 1, 0], [0]), [0.5, -2.5, 0.25])


def test_parameters_of_the_plant_can_be_changed(oscillator):
    plant, controller = pl.to_control(oscillator(m=2, k=3).system)
    assert controller is None
    assert plant.dynamics(0, [1, 1], [1]).tolist() == [0.5, -2]
    assert plant.dynamics(0, [1, 1], [1], {"m": 4}).tolist() == [0.25, -2]


def test_odd_names_still_connect():
    a, b = sp.symbols("x.1 θ-2", real=True)
    system = ps.System(states=[a, b], F=-sp.eye(2), g=sp.eye(2), H=(a**2 + b**2) / 2)
    systems = pl.to_control(ps.Model(system, ps.Design(a**2 + 2 * b**2, [0, 0])))
    loop = control.interconnect(list(systems), inputs=[], outputs=["x_1", "θ_2"])
    assert loop.dynamics(0, [1, 1], []).tolist() == [-2, -4]


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[control\]"'):
        pl.to_control("series-rlc")
