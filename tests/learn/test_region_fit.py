"""The fitted H_d, against known best ellipsoids, Riccati's, and a change of units."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import pbc_symbolic as ps
from pbc_learn._certify.decrease.radius import quick_level
from pbc_learn._closed_loop.closed_loop import ClosedLoop
from pbc_learn._controller.law import Form
from pbc_learn._controller.regional.law import Regulator, build_regional_law
from pbc_learn._controller.regional.operating_point import OperatingPoint
from pbc_learn._training.regional.region import fit_region
from pbc_symbolic._interface import bind_task

PLANTS = Path(__file__).parents[1] / "data" / "field-plants"


@pytest.fixture
def point_of(tmp_path):
    def build(f, g, initial, target="x = 0, y = 0", system="", task=""):
        (path := tmp_path / "model.toml").write_text(
            f'[system]\nstates = ["x", "y"]\nf = {f}\ng = {g}\n{system}\n'
            f'[task]\nhorizon = 5\nterminal_cost = "x^2"\nrunning_cost = "x^2"\n{task}\n'
            f"target = {{ {target} }}\ninitial = {{ {initial} }}\n"
        )
        return loaded(path)

    return build


def loaded(path):
    model = ps.load(path)
    return OperatingPoint(model.system, bind_task(model.system, model.task))


def loop_of(point, gain, root):
    law, weights = build_regional_law(point, Form()), Regulator(gain, root).weights
    return ClosedLoop(point.system, law.program, point.task.target, point.task, weights)


def fitted(point, gain):
    loop = loop_of(point, np.array(gain, dtype=float), np.eye(len(point.x)))
    return fit_region(point, loop, point.A - point.B @ gain, point.start_offsets, seed=0)


def half_widths(root):
    return np.sqrt(2 * np.diag(np.linalg.inv(root.T @ root)))


def edge(root):
    """Points all around the edge of a region in the plane."""
    angles = np.linspace(0, 2 * np.pi, 2000)
    return np.linalg.solve(root, np.sqrt(2) * np.array([np.cos(angles), np.sin(angles)]))


def test_an_elliptic_basin_is_found(point_of):
    # Exactly the states with x² + 2xy + 5y² < 1 converge.
    inside = "(1 - x^2 - 2*x*y - 5*y^2)"
    point = point_of([f"-x*{inside}", f"-y*{inside}"], [0, 1], "x = [-3, 3], y = [-3, 3]")
    x, y = edge(fitted(point, [[0, 0]]).root)
    share = x**2 + 2 * x * y + 5 * y**2
    assert 0.75 < share.min() <= share.max() < 1


def test_a_limit_bounds_the_unstable_mode(point_of):
    # x' = x + u with |u| ≤ 1 can be brought back exactly from |x| < 1.
    limit = "input_limits = { u1 = 1 }"
    point = point_of(["x", "-y"], [1, 0], "x = [-2, 2], y = [-1, 1]", task=limit)
    assert 0.8 < half_widths(fitted(point, [[2, 0]]).root)[0] < 1


def test_units_do_not_matter(point_of):
    def root(a, b):
        f = [f"y*{a}/{b}", f"{b}*sin(x/{a})"]
        initial = f'x = ["-{a}", "{a}"], y = ["-{b}/2", "{b}"]'
        point = point_of(f, [0, b], initial, task="input_limits = { u1 = 0.8 }")
        units = np.array([float(a), float(b)])
        return fitted(point, np.array([[3, 2]]) / units).root * units

    assert root("1e-6", "1e6") == pytest.approx(root("1", "1"), rel=0.01)


def test_the_region_stays_in_the_domain_and_half_a_turn(point_of):
    system = 'angles = ["x"]\n[domain]\ny = [-1, 9]'
    point = point_of(["0", "-y"], [1, 0], "x = [-3, 3], y = [-0.9, 5]", system=system)
    shares = half_widths(fitted(point, [[1, 0]]).root) / [np.pi, 1]
    assert 0.8 < shares.min() <= shares.max() <= 1.001


def test_the_region_holds_for_every_set_point(point_of):
    point = point_of(
        ["y", "x"],
        [0, 1],
        "x = [-1, 1], y = 0",
        target="x = [-0.2, 0.6], y = 0",
        task="input_limits = { u1 = 1 }",
    )
    root = fitted(point, [[3, 3]]).root
    e = edge(root)
    for target in (-0.2, 0.6):
        rate = np.array([e[1], target + e[0] + np.clip(-target - 3 * e.sum(axis=0), -1, 1)])
        assert ((root @ e) * (root @ rate)).sum(axis=0).max() < 0
    assert half_widths(root)[0] > 0.3


@pytest.mark.parametrize(
    ("f", "initial", "target"),
    [
        (["y", "0"], "x = 0, y = 0", "x = 0, y = 0"),
        (["y", "0"], "x = 1, y = 0", "x = 0, y = 0"),
        (["y", "sqrt(1 + x) - 1"], "x = [-0.9, 4], y = 0", "x = 0, y = 0"),
        (["y", "x^3"], "x = [-1, 1], y = 0", "x = [-2, 2], y = 0"),
    ],
    ids=["starts at the target", "one start", "undefined beyond a point", "no region"],
)
def test_awkward_tasks_get_a_lyapunov_function(point_of, f, initial, target):
    point, gain = point_of(f, [0, 1], initial, target), np.array([[2, 2]])
    found = fitted(point, gain)
    A = found.root @ (point.A - point.B @ gain) @ np.linalg.inv(found.root)
    assert np.linalg.eigvalsh(A + A.T).max() < 0 < found.reach < np.inf
    assert found.root[1, 0] == 0


def test_more_starts_of_a_crane_are_proved_than_by_riccati():
    point = loaded(PLANTS / "crane-3d.toml")
    states, inputs = np.array([0.5, 0.5, 0.1, 0.1, 4, 1, 0.3, 0.3]), np.array([10, 5])
    A, B = point.A * states / states[:, None], point.B * inputs / states[:, None]
    P = solve_continuous_are(A, B, np.eye(8), np.eye(2))
    gain = inputs[:, None] * (B.T @ P) / states

    def coverage(root):
        energies = ((point.start_offsets @ root.T) ** 2).sum(axis=1) / 2
        return (energies < quick_level(loop_of(point, gain, root))).mean()

    assert coverage(np.linalg.cholesky(P).T / states) == 0
    assert coverage(fitted(point, gain).root) > 0.8
