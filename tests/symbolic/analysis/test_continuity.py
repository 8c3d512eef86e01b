"""Jumps of an energy or a shapeable function."""

import pytest

import pbc_symbolic as ps
from pbc_symbolic._algebra.domain.space import Space
from pbc_symbolic._analysis.continuity import may_jump
from pbc_symbolic._family import derive_family
from pbc_symbolic._model.task import bind_task

JUMPS = [
    "2*atan(tan(q/2))",
    "atan(1/q)",
    "tanh(1/(q - 5))",
    "erf(cot(q))",
    "acot(q - 7)",
    "atan2(q, p)",
    "q/abs(q)",
    "abs(q - 3)/(q - 3)",
    "q/sqrt(q^2)",
    "q/sqrt(q^2 + q^4)",
    "q*sqrt(1 + 1/q^2)",
    "sin(q)/sqrt(1 - cos(q))",
    "acos(cos(q))/q",
    "max(0, q)/q",
    "max(-1, min(1, 1/q))",
    "1/(1 + exp(1/q))",
    "1/(1 + 2^(1/q))",
    "1/(1 + abs(1/q) + 1/q)",
    "asinh(1/q) + log(q^2)/2",
    "sin(log(q^2))",
    "sign(1/q)",
    "Piecewise((1, tan(q) > 1), (0, True))",
    "Piecewise((q^2, abs(q) < 1), (1, True)) + sign(q)",
    "Piecewise((q^2, q^2 < 1), (q, True))",
    "sign(q) - sign(q^3 + q)/2",
    "Heaviside(q)*Heaviside(-q^3) + Heaviside(q)*sign(sin(q))",
    "q*p/(q^2 + p^2)",
    "atan(q/p)",
    "Piecewise((sqrt(q), q > 1), (q, True)) + atan(1/q)",
]
NO_JUMPS = [
    "1/q + tan(p)",
    "sin(q)/q",
    "q/p",
    "1/abs(q) + p^2",
    "-1/sqrt(q^2 + p^2)",
    "q*log(q)",
    "log(cos(q)) + q*tan(q)",
    "exp(-1/q^2)",
    "atan(1/(1 + q^2))",
    "q/sqrt(1 + q^2)",
    "abs(q)/(q - 1)",
    "q^2*sign(q)",
    "Piecewise((1/q, q > 1), (2 - q, True))",
    "Piecewise((q^2/2, q^2 < 1), (abs(q) - 1/2, True))",
    "Piecewise((q^2 + p^2, q^2 + p^2 < 1), (1, True))",
    "Piecewise((0, abs(q) < 1), ((abs(q) - 1)^2, True))",
]


def plant(V="0", **options):
    return ps.System(["q", "p"], [[0, 1], [-1, -1]], [0, 1], f"p^2/2 + {V}", **options)


def family(system, design=None):
    task = ps.Task(1, {"q": 1, "p": 0}, {"q": (0.5, 1.5), "p": 0}, 0, 0, design=design)
    return derive_family(system, bind_task(system, task))


@pytest.mark.parametrize("text", JUMPS + NO_JUMPS)
def test_jumps_are_told_from_poles_and_kinks(text):
    system = plant()
    assert may_jump(Space.of(system), system.expression(text)) == (text in JUMPS)


def test_wrapped_angle_matches_only_within_one_turn(data, pbc):
    path = data / "faults" / "jump-unnoticed.toml"
    status, found = pbc("check", path)
    assert (status, found["design"]["matches"]["verdict"]) == (3, "undecided")
    design = ps.Design("p^2/2 + (2*atan(tan(q/2)) - 1)^2", [1, 0])
    with pytest.raises(ps.DesignError, match="H_d may jump"):
        family(plant(), design)
    assert ps.verify(plant(domain={"q": (-3, 3)}), design)
    assert family(plant(domain={"q": (-3, 3)}), design).z


def test_jump_of_the_plants_energy_is_noticed():
    system = plant("atan(1/(q - 9))")
    assert "H may jump" in ps.verify(system, H_d="p^2/2 + q^2", equilibrium=[0, 0]).matches.method
    with pytest.raises(ps.DesignError, match="plant's H may jump"):
        family(system)


@pytest.mark.parametrize("z", ["atan(1/(q - 9))", "q + sign(q - 9)"])
def test_own_z_may_not_jump_even_far_from_the_task(z):
    assert ps.analyze(plant(), shapeable=[z]).given[0][1].verdict == "undecided"
    with pytest.raises(ps.DesignError, match=r"design\.shapeable.*may jump"):
        family(plant(), ps.Design(shapeable=[z]))


def test_own_z_may_have_a_pole_only_far_from_the_task():
    assert family(plant(), ps.Design(shapeable=["1/(q - 9)"])).z
    with pytest.raises(ps.DesignError, match="pole among the starts"):
        family(plant(), ps.Design(shapeable=["1/(q - 0.7)"]))


def test_found_z_does_not_jump():
    system = ps.System.mechanical(["x", "y"], [[1, 0], [0, 1]], 0, B=["x - y", "x + y"])
    assert not any(may_jump(Space.of(system), z) for z in ps.analyze(system, timeout=4).shapeable)
