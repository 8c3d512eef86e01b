import sys

import numpy as np
import pytest
import sympy as sp

import pbc_learn as pl
import pbc_symbolic as ps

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
