"""The poles of the sampled, delayed loop that training keeps stable."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import pbc_symbolic as ps
from pbc_learn._closed_loop.closed_loop import ClosedLoop
from pbc_learn._closed_loop.linearisation import Linearisation
from pbc_learn._controller.law import Form
from pbc_learn._controller.regional.feedback import GAIN
from pbc_learn._controller.regional.law import build_regional_law
from pbc_learn._controller.regional.operating_point import OperatingPoint
from pbc_learn._training.scoring.margins import Margins
from pbc_symbolic._interface import bind_task

TANK = ps.System(states=["x"], f=[0], g=[["b"]], parameters={"b": 1})


def margins_of(gain, **keys):
    task = bind_task(TANK, ps.Task(2, {"x": 0}, {"x": (-1, 1)}, 0, "x^2", **keys))
    law = build_regional_law(OperatingPoint(TANK, task), Form())
    loop = ClosedLoop(TANK, law.program, task.target, task, uncertain=tuple(task.uncertain))
    weights = law.layout.join(law.initial | {GAIN: np.array(gain, float)})
    return Margins(Linearisation(loop), law.layout, weights), weights


@pytest.mark.parametrize(
    ("delay", "polynomial"),
    [
        (0, [1, -1 + 0.4]),
        (0.1, [1, -1, 0.4]),
        (0.03, [1, -1 + 0.7 * 0.4, 0.3 * 0.4]),
        (0.23, [1, -1, 0, 0.7 * 0.4, 0.3 * 0.4]),
    ],
)
def test_the_poles_are_those_of_the_difference_equation(delay, polynomial):
    margins, weights = margins_of([4], rate=10, delay=delay)
    (poles,) = margins.poles(weights)
    np.testing.assert_allclose(np.poly(np.exp(poles / 10)), polynomial, atol=1e-9)


@pytest.mark.parametrize("share", [0.95, 1.05])
def test_a_pure_delay_is_unstable_past_a_quarter_turn_at_the_worst_corner(share):
    gain = share * np.pi / (2 * 0.1) / 1.5
    margins, weights = margins_of([gain], delay=0.1, uncertain={"b": (0.5, 1.5)})
    assert margins.stable(weights) == (share < 1)


def test_the_gradient_is_that_of_finite_differences():
    keys = {"rate": 10, "delay": 0.13, "integrate": ["x"], "uncertain": {"b": (0.5, 1.5)}}
    margins, weights = margins_of([4, 3], **keys)
    value, gradient = margins.gradient(weights)
    assert value > 1
    np.testing.assert_allclose(gradient, approx_fprime(weights, margins.penalty), rtol=1e-4)
