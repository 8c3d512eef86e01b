"""Certificates of hand-written designs, checked by closed forms, sampling and simulation."""

import json
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_symbolic._model.reader import loads


def mechanism(V_d, at=(0,), *, domain="", M=None, D=None, task=""):
    """Return a fully actuated mechanism in q1, q2, ... with a designed potential."""
    n = len(at)
    identity = np.eye(n, dtype=int).tolist()
    return loads(f"""
        [mechanical]
        coordinates = {[f"q{i + 1}" for i in range(n)]}
        momenta = {[f"p{i + 1}" for i in range(n)]}
        M = {M or identity}
        D = {D or identity}
        V = 0
        [domain]
        {domain}
        [design]
        V_d = "{V_d}"
        equilibrium = {[*at, *[0] * n]}
        {task}
    """)


def function_of(model, expression):
    system = model.system
    function = sp.lambdify([system.states], expression.xreplace(system.values), cse=True)
    return lambda x: function(x.T)


def check_by_sampling(model, certificate, horizon=None):
    """Check the faces of the box, and simulate starts from the highest part of the region."""
    system, design, rng = model.system, model.design, np.random.default_rng(0)
    energy = function_of(model, design.H_d)
    low, high = np.array(list(certificate.box.values())).T
    domain = np.array([system.domain[x] for x in system.states], dtype=float)
    assert (domain[:, 0] <= low).all() and (high <= domain[:, 1]).all()
    points = rng.uniform(low, high, (40_000, len(low)))
    for axis in range(len(low)):
        for end in (low, high):
            face = points.copy()
            face[:, axis] = end[axis]
            assert energy(face).min() >= certificate.level
    if horizon is None:
        return
    inside = points[energy(points) < certificate.level]
    starts = inside[np.argsort(energy(inside))[-24:]]
    F_d = system.F if design.F_d is None else design.F_d
    field = sp.Tuple(*F_d * sp.Matrix([design.H_d]).jacobian(system.states).T)
    rates = function_of(model, field)
    motion = solve_ivp(
        lambda t, x: np.transpose(rates(x.reshape(starts.shape))).ravel(),
        (0, horizon),
        starts.ravel(),
        method="LSODA",
        rtol=1e-7,
        atol=1e-10,
    )
    states = motion.y.T.reshape(-1, *starts.shape)
    assert ((low <= states) & (states <= high)).all()
    target = [low for low, _ in certificate.target.values()]
    assert np.abs((states[-1] - target) / (high - low)).max() < 1e-3


@pytest.mark.parametrize(
    ("V_d", "at"),
    [
        ("(q1**2 - 1)**2", [1]),
        ("((q1 + q2)**2/4 - 1)**2 + 3*(q1 - q2)**2", [1, 1]),
        ("(q1**2 - 1)**2 + 10*(q2 - q1**2)**2 + (q3 - q1)**2", [1, 1, 1]),
        ("(1e12*q1**2 - 1)**2", [1e-6]),
    ],
)
def test_a_double_well_is_certified_to_just_below_its_saddle(V_d, at):
    model = mechanism(V_d, at, M=[[1e12]] if at == [1e-6] else None)
    certificate = pl.certify(model)
    assert certificate.stable and certificate.converges
    assert 0.95 < certificate.level <= 1
    check_by_sampling(model, certificate, None if at == [1e-6] else 100)


def test_a_tilted_double_well_is_certified_from_its_shallow_side():
    # V' = (q - 1)(q - 1/4)(q + 2)
    def V(q):
        return q**4 / 4 + q**3 / 4 - 9 * q**2 / 8 + q / 2

    certificate = pl.certify(mechanism(V(sp.Symbol("q1")), [1]))
    assert 0.95 < (certificate.level - V(1)) / (V(0.25) - V(1)) <= 1


@pytest.mark.parametrize("seed", range(9))
def test_a_planted_dip_is_excluded(seed):
    rng = np.random.default_rng(seed)
    n, depth = 1 + seed % 3, [0.005, 0.1, 5][seed // 3]
    centre = (rng.uniform(0.3, 1.0, n) * rng.choice([-1, 1], n)).round(4)
    distance = " + ".join(f"(q{i + 1} - ({c}))**2" for i, c in enumerate(centre))
    bowl = " + ".join(f"q{i + 1}**2/2" for i in range(n))
    # The fourth power of the distance leaves the target stationary: nothing else is changed there.
    dip = f"{depth}*({bowl})**2/{(centre @ centre / 2) ** 2:.6f}*exp(-({distance})/0.001**2)"
    domain = "\n".join(f"q{i + 1} = [-2, 2]" for i in range(n))
    model = mechanism(f"{bowl} - {dip}", [0] * n, domain=domain)
    certificate = pl.certify(model)

    energy = function_of(model, model.design.H_d)
    line = np.outer(1 + np.linspace(-0.01, 0.01, 4001), [*centre, *[0] * n])
    values = energy(line)
    (minima,) = np.nonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
    assert len(minima) == 1
    bottom = line[minima[0] + 1]
    in_box = all(a <= x <= b for x, (a, b) in zip(bottom, certificate.box.values(), strict=True))
    assert certificate.converges
    assert not in_box or energy(bottom) >= certificate.level
    # The best level is that of the dip's bottom, or of the largest box that leaves the dip out.
    assert certificate.level > 0.95 * max(energy(bottom), np.abs(centre).max() ** 2 / 2)


@pytest.mark.parametrize(
    ("V_d", "domain", "best"),
    [
        ("q1**2", "q1 = [-1, 3]", 1.0),
        ("q1**2", "p1 = [-5, 1]", 0.5),
        ("1 - exp(-q1**2)", "", 1.0),
        ("q1**2 + 30*Max(q1 - 1, 0)**2", "q1 = [-4, 1.5]", 9.75),
        ("q1**2 - 5*Max(q1 - 1, 0)", "", 1.0),
        ("1 - sqrt(1 - q1**2)", "q1 = [-0.99, 0.99]", 1 - np.sqrt(1 - 0.99**2)),
    ],
)
def test_the_level_is_near_the_largest(V_d, domain, best):
    model = mechanism(V_d, domain=domain)
    certificate = pl.certify(model)
    assert 0.95 * best < certificate.level <= best
    check_by_sampling(model, certificate)


def test_momenta_are_bounded_through_an_inertia_that_varies():
    M = [["3 + 2*cos(q2)", "1 + cos(q2)"], ["1 + cos(q2)", "1.2"]]
    model = mechanism("q1**2 + 2*(1 - cos(q2))", [0, 0], M=M, domain="p1 = [-3, 3]")
    certificate = pl.certify(model)
    # On p1 = 3 the least energy is 9 / (2 M_11), at q = 0.
    assert 0.95 * 0.9 < certificate.level <= 0.9
    check_by_sampling(model, certificate, 100)


def test_the_box_stops_short_of_a_singular_inertia():
    model = mechanism("(q1 - 1)**2 + q2**2", [1, 0], M=[["1", "0"], ["0", "q1**2"]])
    certificate = pl.certify(model)
    assert certificate.box["q1"][0] > 0
    assert 0.95 < certificate.level < 1


def test_the_region_leaves_out_states_where_the_input_has_no_effect():
    model = loads("""
        [system]
        states = ["x"]
        H = "x**2/2"
        F = [[0]]
        g = [["x"]]
        [design]
        F_d = [[-1]]
        H_d = "(x - 1)**2"
        equilibrium = [1]
    """)
    certificate = pl.certify(model)
    assert certificate.converges
    assert 0.95 < certificate.level <= 1


@pytest.mark.parametrize(
    ("case", "horizon"),
    [
        ("boost-converter", 100),
        ("inertia-wheel-pendulum", 300),
        ("magnetic-levitation", 100),
        ("mems-microactuator", 100),
        ("parallel-rlc", 100),
        ("pmsm-isotropic-unloaded", 1),
        ("rigid-body-3-torques", 100),
        ("series-rlc", 400),
    ],
)
def test_every_sampled_start_of_a_published_design_converges(data, case, horizon):
    model = ps.load(data / "cases" / f"{case}.toml")
    certificate = pl.certify(model)
    assert certificate.stable and certificate.converges
    assert certificate.coverage is None
    check_by_sampling(model, certificate, horizon)


def test_damping_at_one_end_of_a_chain_reaches_every_mass():
    V_d = "q1**2 + (q1 - q2)**2 + (q2 - q3)**2 + (q2 - q3)**4 + (q3 - q4)**2"
    certificate = pl.certify(mechanism(V_d, [0] * 4, D=np.diag([0, 0, 0, 1]).tolist()))
    assert certificate.converges


def test_a_mode_that_the_damper_cannot_see_does_not_converge():
    # The outer masses can swing against each other while the damped one between them rests.
    V_d = "(q1 - q2)**2 + q2**2 + (q3 - q2)**2"
    certificate = pl.certify(mechanism(V_d, [0] * 3, D=np.diag([0, 1, 0]).tolist()))
    assert certificate.stable
    assert certificate.converges.verdict == "undecided"
    assert "undamped mode" in certificate.converges.method


def test_a_limit_cycle_is_not_hidden_by_a_stable_linearisation():
    # The damping vanishes on the circle of energy 1/2, which is then an orbit.
    model = mechanism("q1**2/2", domain="q1 = [-2, 2]\np1 = [-2, 2]")
    q, p = model.system.states
    F_d = sp.ImmutableMatrix([[0, 1], [-1, -((q**2 + p**2 - 1) ** 2)]])
    design = ps.Design(H_d=model.design.H_d, equilibrium=[0, 0], F_d=F_d)
    certificate = pl.certify(ps.Model(model.system, design), budget=2)
    assert certificate.stable and certificate.level > 1.9
    assert certificate.converges.verdict == "undecided"
    assert "linearisation" in certificate.converges.method


def test_the_knife_edge_is_stable_but_does_not_converge(data):
    system = ps.load(data / "cases" / "knife-edge.toml").system
    H_d = system.H + system.expression("x**2 + y**2 + th**2")
    F_d = system.F - system.g * system.g.T
    certificate = pl.certify(ps.Model(system, ps.Design(H_d=H_d, equilibrium=[0] * 5, F_d=F_d)))
    assert certificate.stable
    assert not certificate.converges


def test_a_design_without_damping_is_refuted_to_converge():
    model = ps.load("inertia-wheel")
    certificate = pl.certify(model)
    assert certificate.stable
    assert certificate.converges.verdict == "refuted"
    witness = np.array(list(certificate.converges.witness.values()))
    assert -2 < function_of(model, model.design.H_d)(witness) < certificate.level


def test_coverage_is_the_share_of_starts_in_the_region():
    task = """[task]
        horizon = 1
        target = [1, 0]
        initial = { q1 = [-1, 2], p1 = 0 }
        terminal_cost = 0
        running_cost = 0"""
    certificate = pl.certify(mechanism("(q1**2 - 1)**2", [1], task=task))
    ends = [brentq(lambda q: (q**2 - 1) ** 2 - certificate.level, 1, end) for end in (0, 2)]
    assert certificate.coverage == pytest.approx((ends[1] - ends[0]) / 3, abs=0.02)
    assert np.abs(certificate.counterexamples).sum(1).min() < 0.05  # the saddle


@pytest.mark.parametrize(
    ("V_d", "verdict"), [("q1**4", "undecided"), ("-q1**2", "refuted"), ("q1", "refuted")]
)
def test_a_target_without_a_definite_hessian_has_no_region(V_d, verdict):
    certificate = pl.certify(mechanism(V_d))
    assert certificate.stable.verdict == verdict
    assert not certificate.converges
    assert certificate.level is None and certificate.box is None


def test_a_certificate_survives_json():
    certificate = pl.certify(mechanism("(q1**2 - 1)**2", [1]))
    again = pl.Certificate.from_json(json.loads(json.dumps(certificate.to_json())))
    assert again == certificate
    assert np.array_equal(again.counterexamples, certificate.counterexamples)
    with pytest.raises(ps.ModelError, match="not a certificate"):
        pl.Certificate.from_json({"stable": 3})


def test_the_command_reports_its_verdicts_in_the_exit_status(pbc, data):
    status, output = pbc("certify", "series-rlc")
    assert status == 0
    assert output["converges"]["verdict"] == "proved"
    assert output["box"]["phi"] == pytest.approx([-2, 2], rel=0.02)
    status, output = pbc("certify", data / "cases" / "ball-and-beam-wrong.toml")
    assert status == 1
    assert "matches" in output["stable"]["method"] and output["level"] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pendulum"], "write a [design]"),
        (["series-rlc", "--budget", "0"], "positive number"),
        (["series-rlc", "--budget", "nan"], "positive number"),
        (["series-rlc", "--target", "q=3"], "made for only 1"),
        (["series-rlc", "--target", "1,2,3"], "one entry for each"),
        (["series-rlc", "--target", "q=1,0"], "name each state"),
        (["series-rlc", "--target", "qq=1"], "qq"),
    ],
)
def test_bad_input_is_named(pbc, arguments, message):
    status, output = pbc("certify", *arguments)
    assert status == 2
    assert message in output["error"]


def test_a_model_is_certified_without_torch():
    code = "import sys, pbc_learn; assert pbc_learn.certify('series-rlc').converges; "
    subprocess.run([sys.executable, "-c", code + "assert 'torch' not in sys.modules"], check=True)


@pytest.mark.parametrize(
    ("V_d", "written", "true"),
    [("cos(q1)", 3.141593, np.pi), ("q1^2/2 - sin(q1)", 0.739085, 0.7390851332151607)],
)
def test_rounded_equilibrium_is_certified_at_the_true_one(V_d, written, true):
    certificate = pl.certify(mechanism(V_d, [written], domain="q1 = [-9, 9]"))
    assert certificate.converges
    assert certificate.target["q1"] == pytest.approx((true, true), abs=1e-14)
