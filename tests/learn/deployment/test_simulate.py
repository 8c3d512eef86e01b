import csv
import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pbc_learn as pl
import pbc_symbolic as ps
from pbc_learn._simulation.rollouts import rollouts
from pbc_symbolic._model.reader import loads


def first_order(H_d, F_d="-1", domain=""):
    return loads(f"""
        [system]
        states = ["x"]
        H = "x**2/2"
        F = [[-1]]
        g = [[1]]
        [domain]
        {domain}
        [design]
        F_d = [["{F_d}"]]
        H_d = "{H_d}"
        equilibrium = [0]
    """)


def by_scipy(controller, start, times, target):
    plant = ps.to_torch(controller.system)

    @torch.no_grad()
    def field(t, x):
        x = torch.tensor(x)[None]
        return plant.dynamics(x, controller(float(t), x, torch.tensor(target)))[0].numpy()

    return solve_ivp(field, times[[0, -1]], start, t_eval=times, rtol=1e-9, atol=1e-9).y.T


@pytest.mark.parametrize(
    ("m", "k", "c", "q"), [(1, 1, 1, 1), (1e-12, 1, 1e-6, 1e-7), (1e9, 1e5, 1e7, 1e3)]
)
def test_trajectories_equal_the_closed_form_in_any_units(oscillator, m, k, c, q):
    model, A = oscillator(m, k, c), np.array([[0, 1 / m], [-4 * k, -c / m]])
    trajectory = pl.simulate(model, [q, 0], points=41)
    exact = np.array([expm(A * t) @ [q, 0] for t in trajectory.t])
    sizes = np.abs(exact).max(axis=0)
    batch = rollouts(model, [[q, 0], [-q / 2, 0]], trajectory.t)

    assert np.abs((trajectory.x - exact) / sizes).max() < 1e-7
    assert np.abs((batch.states[:, 1] + exact / 2) / sizes).max() < 1e-5
    np.testing.assert_allclose(
        trajectory.u[:, 0] / (k * q), exact @ [-3 * k, -c / m] / (k * q), atol=1e-6
    )
    assert np.abs(exact[-1] / sizes).max() < 0.01  # the default duration is long enough
    assert not trajectory.warnings


def test_a_stiff_loop_is_followed_to_its_end(oscillator):
    trajectory = pl.simulate(oscillator(m=1e-7), [1, 0], duration=1)
    assert trajectory.x[-1, 0] == pytest.approx(np.exp(-4), rel=1e-4)


@pytest.mark.parametrize("own_module", [False, True])
def test_a_neural_loop_equals_scipy_on_the_torch_modules(untrained, own_module):
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    controller = untrained("pendulum-set-points", **({"potential": module} if own_module else {}))
    times, start, target = np.linspace(0, 0.5, 6), [-1.0, 2.0], [0.5, 0.0]
    expected = by_scipy(controller, start, times, target)
    batch = rollouts(controller, [[0, 0], start], times, [[-1, 0], target])
    one = pl.simulate(controller, start, target={"q": 0.5}, duration=0.5, points=6)

    np.testing.assert_allclose(batch.states[:, 1], expected, atol=1e-5)
    np.testing.assert_allclose(one.x, expected, atol=1e-6)
    with torch.no_grad():
        x, goal = torch.tensor(one.x), torch.tensor(target)
        np.testing.assert_allclose(one.u, controller(torch.tensor(times), x, goal), atol=1e-12)
        np.testing.assert_allclose(batch.energy[:, 1], controller.energy(x, goal), atol=1e-4)


def test_one_diverging_start_leaves_the_others_alone():
    batch = rollouts(first_order("x**2/2 - x**4/4"), [[0.5], [2.0]], np.linspace(0, 1, 5))
    assert list(batch.failures) == [1]
    assert batch.failures[1][0] == pytest.approx(np.log(4 / 3) / 2, rel=1e-3)
    assert np.isnan(batch.inputs[1:, 1]).all()
    assert np.isfinite(batch.energy[:, 0]).all()


@pytest.mark.parametrize("duration", [1.0, 1.03, 0.02])
def test_a_held_input_gives_the_exact_sampled_system(oscillator, duration):
    trajectory = pl.simulate(oscillator(c=3), [1, 0], rate=1000 / 7, duration=duration)
    x, now, A = np.array([1.0, 0]), 0.0, np.array([[0, 1, 0], [-1, 0, 1], [0, 0, 0]])
    while now < duration:
        u = -3 * x[0] - 3 * x[1]
        within = (trajectory.t > now - 1e-12) & (trajectory.t < now + 0.007 - 1e-12)
        assert within.any()
        np.testing.assert_allclose(trajectory.u[within, 0], u, atol=1e-7)
        x, now = (expm(A * min(0.007, duration - now)) @ [*x, u])[:2], now + 0.007
    assert trajectory.t[-1] == duration
    assert len(trajectory.t) >= 501
    np.testing.assert_allclose(trajectory.x[-1], x, atol=1e-8)


def test_only_a_slow_rate_makes_the_energy_rise(untrained):
    controller = untrained("pendulum")
    assert not pl.simulate(controller, [2, 0], rate=300).energy_rises
    with pytest.warns(RuntimeWarning, match="at 1.5 Hz the energy H_d rises"):
        assert pl.simulate(controller, [2, 0], rate=1.5).energy_rises


def test_resting_at_the_target_is_no_rise(untrained):
    trajectory = pl.simulate(untrained("two-link-arm"), ["pi", 0, 0, 0], rate=100, duration=1)
    assert not trajectory.warnings
    assert np.abs(trajectory.x - trajectory.target).max() < 1e-12


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_each_trouble_is_named(oscillator):
    def notes(model, start, **options):
        return " ".join(pl.simulate(model, start, **options).warnings)

    assert "even without a hold" in notes(oscillator(c=-0.1), [1, 0], rate=50, duration=2)
    assert "sampled loop is unstable" in notes(oscillator(c=50), [1, 0], rate=5, duration=100)
    assert "outside its domain" in notes(first_order("x**2", domain="x = [-1, 1]"), [3])
    assert "ends at t = 0.1438" in notes(first_order("x**2/2 - x**4/4"), [2])
    assert "chatters" in notes(first_order("abs(x)"), [1], duration=3)
    assert "not defined" in notes(first_order("x + (x + 1)**(3/2)"), [1], duration=9)
    with pytest.raises(ps.ModelError, match="not defined at this start"):
        notes(first_order("x + (x + 1)**(3/2)"), [-2])


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("-1,0", [-1, 0]),
        ("-pi/2, -1e-3", [-np.pi / 2, -1e-3]),
        ("phi=C,q=atan2(1,1)", [np.pi / 4, 0.5]),
        ("[1, 0]", [1, 0]),
    ],
)
def test_the_command_reads_states_as_people_type_them(pbc, text, state):
    status, output = pbc("simulate", "series-rlc", "--from", text, "--duration", 0.1)
    assert status == 0
    assert output["states"] == ["q", "phi"]
    assert output["x"][0] == pytest.approx(state)
    assert len(output["t"]) == len(output["u"]) == len(output["energy"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--from 1", "one entry for each of q, phi"),
        ("--from q=1,0", "name each state once"),
        ("--from q=1,q=2", "name each state once"),
        ("--from q=1,ph=0", "did you mean 'phi'"),
        ("--from nan,0", "--from.q"),
        ("--from 1,", "--from.phi"),
        ("--from 1,0 --target q=2", "made for 1 only"),
        ("--from 1,0 --rate 0", "rate: expected a positive"),
        ("--from 1,0 --rate -5", "rate: expected a positive"),
        ("--from 1,0 --rate 1e9", "more than 500,000 samples"),
        ("--from 1,0 --duration inf", "duration: expected a positive"),
        ("--from 1,0 --points 1", "points: expected 2 to"),
        ("--from 1,0 --plot picture.txt", ".png"),
    ],
)
def test_bad_input_is_refused_with_its_place(pbc, arguments, message):
    status, output = pbc("simulate", "series-rlc", *arguments.split())
    assert status == 2
    assert message in output["error"]


def test_a_model_without_a_controller_is_refused(pbc):
    status, output = pbc("simulate", "pendulum", "--from", "1,0")
    assert status == 2
    assert "pbc train" in output["error"]


def test_set_points_are_required_and_checked(untrained):
    controller = untrained("pendulum-set-points")
    with pytest.raises(ps.ModelError, match="give one for q"):
        pl.simulate(controller, [0, 0])
    for target in (1.5, "1.5", "q=1.5", [1.5, 0], torch.tensor([[1.5, 0]])):
        trajectory = pl.simulate(controller, [0, 0], target=target, duration=1e-3)
        assert trajectory.target.tolist() == [1.5, 0]
    with pytest.warns(RuntimeWarning, match="outside the task's range"):
        pl.simulate(controller, [0, 0], target=7, duration=1e-3)


def test_files_are_written_but_never_over_others_unasked(pbc, tmp_path):
    table, picture = tmp_path / "new" / "a.csv", tmp_path / "a.png"
    command = ("simulate", "series-rlc", "--from", "0,0", "--duration", 1)
    command += ("--csv", table, "--plot", picture)
    picture.write_text("mine")
    assert pbc(*command)[0] == 2
    assert picture.read_text() == "mine"
    assert not table.exists()

    status, output = pbc(*command, "--force")
    assert status == 0
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert table.read_text().startswith("t,q,phi,u1,H_d\n")
    assert np.loadtxt(table, delimiter=",", skiprows=1)[:, 1:3].tolist() == output["x"]


def test_names_stay_text(oscillator):
    trajectory = pl.simulate(oscillator(), [1, 0], duration=0.1)
    trajectory = replace(trajectory, name="<b>$\\x$", states=("=1+1", 'a,"b'))
    assert next(csv.reader(io.StringIO(trajectory.to_csv())))[1:3] == ["'=1+1", 'a,"b']
    assert "<b>" not in trajectory._repr_html_()
    trajectory.plot().savefig(io.BytesIO(), format="svg")  # as mathtext, the title would fail


def test_a_run_folder_is_simulated_and_exported_by_the_commands(pbc, build, tmp_path):
    model = ps.load("pendulum-set-points")
    brief = {"iterations": 2, "test_starts": 8, "certify_seconds": 0, "progress": False}
    result = pl.train(model.system, model.task, controller="classic", **brief)
    result.save(tmp_path / "run")
    arguments = ("--from", "-1,2", "--target", "-0.5", "--rate", 200)
    status, output = pbc("simulate", tmp_path / "run", *arguments)
    assert (status, output["warnings"], output["t"][-1]) == (0, [], float(model.task.horizon))
    assert pbc("export", tmp_path / "run", "--to", "c", "--out", tmp_path / "c")[0] == 0

    u = build(tmp_path / "c" / "controller.c")("controller", 0, [-1, 2], [-0.5, 0], outputs=1)
    expected = result.controller(0.0, *torch.tensor([[-1, 2], [-0.5, 0]], dtype=torch.float64))
    assert [u[0], output["u"][0][0]] == pytest.approx([expected.item()] * 2, abs=1e-11)
