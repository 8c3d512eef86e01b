"""Every verdict, on plants whose fastest mode takes about a billionth of the horizon."""

import numpy as np
import pytest
from plants import closed
from scipy.linalg import expm

import pbc_learn as pl
from pbc_symbolic._model.reader import loads

AMPLE = 60  # a proof that succeeds or refutes ends by itself


def motor(task):
    """Return a pendulum that a shorted motor brakes. Its flux phi holds almost no energy."""
    energy = "phi^2/(2*8e-9) + p^2/0.02 + 0.45*(1 - cos(q))"
    return loads(f"""
        [system]
        states = ["phi", "q", "p"]
        H = "{energy}"
        F = [["-R", 0, -0.4], [0, 0, 1], [0.4, -1, 0]]
        g = [[1], [0], [0]]
        [parameters]
        R = 4
        [design]
        H_d = "{energy}"
        equilibrium = [0, 0, 0]
        [task]
        horizon = 3
        target = [0, 0, 0]
        initial = {{ phi = [-8e-9, 8e-9], q = [0.4, 0.5], p = 0 }}
        terminal_cost = 0
        running_cost = 0
        {task}
    """)


@pytest.mark.parametrize(("lowest", "verdict"), [(-0.2, "proved"), (-0.18, "refuted")])
def test_a_limit_is_told_from_the_slow_overshoot(lowest, verdict):
    """With the damping 0.4²/R, the swing from q = 0.5 ends at about −0.186."""
    certificate = pl.certify(motor(f"state_limits = {{ q = [{lowest}, 1] }}"), budget=AMPLE)
    assert certificate.converges and certificate.coverage == 1
    assert certificate.arrives.verdict == verdict


def two_scales(f, gain, initial, task, parameters=""):
    model = loads(f"""
        [system]
        states = ["x", "y"]
        f = {f}
        g = [1, 0]
        [parameters]
        {parameters}
        [task]
        horizon = 10
        target = [0, 0]
        initial = {{ {initial} }}
        terminal_cost = 0
        running_cost = 0
        {task}
    """)
    return closed(model.system, model.task, gain)


@pytest.mark.parametrize(("most", "proved"), [(1.3, True), (2.1, False)])
def test_a_fast_state_with_an_uncertain_gain_is_robust_up_to_the_saddle(most, proved):
    """On y = k x, the plant is x' = −x + (k x)², so a start arrives if x < 1/k²."""
    loop = two_scales(
        ["-x + y^2", "1e8*(k*x - y)"],
        [[0, 0]],
        "x = [0.2, 0.25], y = [-0.5, 0.5]",
        f"uncertain = {{ k = [-0.5, {most}] }}",
        "k = 0",
    )
    assert bool(pl.certify(loop, budget=AMPLE if proved else 2).robust) == proved


@pytest.mark.parametrize("rate", [0.6, 0.4])
def test_a_fast_exchange_is_sampled_as_its_slow_sum_is(rate):
    """The sum s of x and y has s' = −s/10 + u, under u = −s."""
    exchange = "1e8*(exp(x) - 1 - y)"
    f = [f"-{exchange} - x/10", f"{exchange} - y/10"]
    loop = two_scales(f, [[1, 1]], "x = [0, 0.1], y = 0", f"rate = {rate}")
    factor = expm(np.array([[-0.1, 1], [0, 0]]) / rate)[0] @ [1, -1]
    verdict = pl.certify(loop, budget=2).sampled.verdict
    assert verdict == ("proved" if abs(factor) < 1 else "refuted")


def test_no_start_arrives_from_where_terms_that_cancel_are_undefined():
    f = ["-x + y*(sqrt(0.5 - x)*(2*x + 2*y) - 2*sqrt(0.5 - x)*(x + y))", "-y"]
    loop = two_scales(f, [[0, 0]], "x = [0, 1], y = [0, 0.1]", "")
    certificate = pl.certify(loop, budget=1)
    assert certificate.stable and not certificate.arrives
