"""`<input>_dot` in a running cost."""

import numpy as np
import pytest
import torch
from plants import QUICK
from scipy.integrate import solve_ivp

import pbc_learn as pl
import pbc_symbolic as ps

PENDULUM = ps.System.mechanical(["q"], 1, "-2*cos(q)", D=0.1)


def task(running_cost):
    starts = {"q": 0.2, "p_q": 0.3}
    return ps.Task(2, {"q": 1}, starts, "10*(q - 1)^2", running_cost)


def motion(controller):
    """Return times, angles and inputs, by scipy and a plant that is written out."""

    def law(t, x):
        return controller(torch.tensor(t), torch.tensor(np.atleast_2d(x))).detach().numpy()[:, 0]

    def rate(t, x):
        return [x[1], law(float(t), x)[0] - 2 * np.sin(x[0]) - 0.1 * x[1]]

    t = np.linspace(0, 2, 4001)
    x = solve_ivp(rate, (0, 2), [0.2, 0.3], t_eval=t, rtol=1e-7, atol=1e-9).y.T
    return t, x[:, 0], law(t, x)


@pytest.mark.parametrize("route", ["closed-form", "regional"])
def test_the_cost_is_that_of_the_inputs_finite_differences(route):
    cost = "(q - 1)^2 + u1^2/100 + u1_dot^2/20"
    result = pl.train(PENDULUM, task(cost), **QUICK | {"route": route, "iterations": 20})
    t, q, u = motion(result.controller)
    rough = np.sum(np.diff(u) ** 2 / np.diff(t)) / 20
    assert rough > 0.02 * result.running_cost
    assert result.running_cost == pytest.approx(
        np.trapezoid((q - 1) ** 2 + u**2 / 100, t) + rough, rel=2e-3
    )
    assert result.metrics["lqr"]["tuned"]


def test_a_potential_of_the_users_own_is_refused():
    module = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    with pytest.raises(ps.DesignError, match="u1_dot cannot be formed with a torch module"):
        pl.train(
            PENDULUM, task("u1_dot^2"), **QUICK | {"potential": module, "route": "closed-form"}
        )
