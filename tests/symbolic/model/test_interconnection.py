import numpy as np
import pytest

import pbc_symbolic as ps


def winding():
    return ps.System(["phi"], "-R", 1, "phi^2/(2*L)", parameters={"R": 1, "L": 0.5}, inputs=["v"])


def test_a_winding_and_a_rotor_make_the_dc_motor():
    rotor = ps.System(["p"], "-b", 1, "p^2/(2*J)", parameters={"b": 0.1, "J": 0.01})
    motor = ps.interconnect(
        winding(), rotor, {"v": "u1"}, gain="K", keep=["v"], parameters={"K": 0.05}
    )
    known = ps.load("dc-motor").system
    assert (motor.F, motor.g, motor.H, motor.values) == (known.F, known.g, known.H, known.values)
    assert [u.name for u in motor.inputs] == ["v"]


def test_the_joined_system_follows_both_parts(numbers):
    arm = ps.load("two-link-arm").system
    K = np.array([[1.0, 2.0], [0.0, -3.0]])
    both = ps.interconnect(
        arm, arm, {"u1": "u2", "u2": "u1"}, gain=K, keep=["a_u1"], prefixes=("a_", "b_")
    )
    x = np.random.default_rng(0).normal(size=(2, 4))
    y_a, y_b = numbers(arm, x)["grad_H"][:, 2:]
    u = [[0.7, 0] - K @ y_b[::-1], (K.T @ y_a)[::-1]]
    np.testing.assert_allclose(
        numbers(both, x.ravel(), [0.7])["rate"], numbers(arm, x, u)["rate"].ravel()
    )


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"prefixes": ("", "")}, "different things by phi"),
        ({"keep": []}, "no input would remain"),
        ({"ports": {"v": "w"}}, "'w' is not an input"),
        ({"gain": "K"}, "gain: unknown name 'K'"),
    ],
)
def test_a_bad_interconnection_is_refused(keywords, words, refusal):
    good = {"ports": {"v": "v"}, "keep": ["v"], "prefixes": ("", "b_")}
    assert words in refusal(ps.interconnect, winding(), winding(), **good | keywords)
