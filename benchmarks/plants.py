"""Train plants of the field with the defaults, certify each, and compare it with the clipped LQR.

Without arguments it takes tests/data/field-plants. Each running cost must be quadratic. The
comparison shares only the model's formulas with the product: it has its own linearisation, its own
Riccati gain and its own integrator, and runs the saved controller as a user would.
"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import mpmath
import numpy as np
import sympy as sp
import torch
from commands import pbc
from scipy.linalg import solve_continuous_are

import pbc_learn as pl
import pbc_symbolic as ps

PLANTS = Path(__file__).parents[1] / "tests" / "data" / "field-plants"
STARTS, HORIZONS = 256, 4  # the starts are followed for so many horizons, to see them settle
SETTLED = 1e-3  # of each state's largest distance from the target

Law = Callable[[float, np.ndarray], np.ndarray]


def numeric(arguments: Sequence[sp.Symbol], formulas: Sequence[sp.Expr]) -> Callable:
    """Return formulas as a function of rows. Rows that lose their digits, near 0/0, get more."""
    divisors = [1 / power for power in sp.Tuple(*formulas).atoms(sp.Pow) if power.exp.is_negative]
    quick = sp.lambdify(arguments, [*formulas, *divisors], "numpy", cse=True)
    careful = sp.lambdify(arguments, formulas, "mpmath", cse=True)

    def function(rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            table = np.stack(np.broadcast_arrays(rows[:, 0], *quick(*rows.T))[1:], 1)
        values, sizes = table[:, : len(formulas)], np.abs(table[:, len(formulas) :])
        with mpmath.workdps(80):
            for i in np.flatnonzero((sizes < 1e-6 * np.median(sizes, axis=0)).any(axis=1)):
                values[i] = [float(v) for v in careful(*map(mpmath.mpf, rows[i]))]
        return values

    return function


class Simulator:
    """A model's task in numpy."""

    def __init__(self, model: ps.Model) -> None:
        system, task = model.system, model.task
        x, u, values = sp.Matrix(system.states), sp.Matrix(system.inputs), system.values
        f = (system.F * sp.Matrix([system.H]).jacobian(x).T + system.source).xreplace(values)
        g = system.g.xreplace(values)
        rest = {s: sp.N(task.target[s.name][0], 30) for s in x}
        B = np.array(g.xreplace(rest), float)
        self.held = np.linalg.lstsq(B, -np.array(f.xreplace(rest), float)[:, 0], rcond=None)[0]
        self.target, self.horizon = np.array([*rest.values()], float), float(task.horizon)
        rest |= dict(zip(u, map(sp.Float, self.held), strict=True))

        references = {f"{s.name}_ref": value for s, value in rest.items()}
        running, terminal = (
            cost.xreplace({s: references.get(s.name, s) for s in cost.free_symbols}).xreplace(
                values
            )
            for cost in (task.running_weight * task.running_cost, task.terminal_cost)
        )
        self.rate = numeric([*x, *u], [*(f + g * u), running])
        self.terminal = numeric([*x], [terminal])
        limits = [task.input_limits.get(s.name, sp.oo) for s in u]
        self.low, self.high = np.array(
            [ends if isinstance(ends, tuple) else (-ends, ends) for ends in limits], float
        ).T

        # Starts may be given in definitions, which are solved for the states.
        named = {s.name: e for s, e in (*zip(x, x, strict=True), *system.definitions.items())}
        given = sp.symbols(f"given:{len(x)}")
        equations = [
            named[name].xreplace(values) - v for name, v in zip(task.initial, given, strict=True)
        ]
        (states,) = sp.solve(equations, list(x), dict=True)
        low, high = np.array([*task.initial.values()], float).T
        draws = np.random.default_rng(0).uniform(low, high, (STARTS, len(x)))
        self.starts = numeric(given, [states[s] for s in x])(draws)

        steps = np.diag(1e-7 * np.abs(self.starts - self.target).max(axis=0))
        inputs = np.tile(self.held, (len(x), 1))
        ahead, behind = (self.rate(np.c_[self.target + s, inputs]) for s in (steps, -steps))
        A = (ahead - behind)[:, :-1].T / (2 * np.diag(steps))
        Q, R = (np.array(sp.hessian(running, list(v)).xreplace(rest), float) for v in (x, u))
        self.gain = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R))
        fastest = np.abs(np.linalg.eigvals(np.stack([A, A - B @ self.gain]))).max()
        self.steps = max(500, int(4 * fastest * self.horizon))

    def lqr(self, t: float, x: np.ndarray) -> np.ndarray:
        return np.clip(self.held - (x - self.target) @ self.gain.T, self.low, self.high)

    def run(self, law: Law) -> tuple[float, float, bool]:
        """Return the total cost, the share that settles, and whether the limits were kept."""
        h, kept = self.horizon / self.steps, True
        state, reach = np.c_[self.starts, np.zeros(STARTS)], 0.0

        def field(t: float, state: np.ndarray) -> np.ndarray:
            nonlocal kept
            u = law(t, state[:, :-1])
            kept &= bool(((self.low <= u) & (u <= self.high)).all())
            return self.rate(np.c_[state[:, :-1], u])

        for step in range(1, HORIZONS * self.steps + 1):
            t = (step - 1) * h
            k1 = field(t, state)
            k2 = field(t + h / 2, state + h / 2 * k1)
            k3 = field(t + h / 2, state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + field(t + h, state + h * k3))
            error = np.abs(state[:, :-1] - self.target)
            reach = np.maximum(reach, error.max(axis=0))
            if step == self.steps:
                cost = float((self.terminal(state[:, :-1])[:, 0] + state[:, -1]).mean())
            settled = float((error <= SETTLED * reach).all(axis=1).mean())
            if step >= self.steps and settled == 1:
                break
        return cost, settled, kept


def main() -> None:
    columns = ("plant", "route", "coverage", "settled", "limits", "cost", "of the LQR's", "train")
    columns += ("memory", "`arrives`", "certify")
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    for path in map(Path, sys.argv[1:] or sorted(PLANTS.glob("*.toml"))):
        with tempfile.TemporaryDirectory() as folder:
            out = f"{folder}/run"
            run, seconds, megabytes = pbc(folder, "train", str(path), "--out", out, "--quiet")
            proof, proving, _ = pbc(folder, "certify", out)
            controller = pl.load(out)
        simulator = Simulator(ps.load(path))
        with torch.no_grad():
            cost, settled, kept = simulator.run(
                lambda t, x, law=controller: law(t, torch.from_numpy(x)).numpy()
            )
        cells = (
            f"`{path.stem}`",
            run["route"],
            f"{int(100 * proof['coverage'])}%",
            f"{int(100 * min(settled, run['settled']))}%",
            "none" if not controller.task.input_limits else "kept" if kept else "BROKEN",
            f"{cost:.4g}",
            f"{cost / simulator.run(simulator.lqr)[0]:.3f}",
            f"{seconds:.0f} s",
            f"{megabytes:.0f} MB",
            proof["arrives"]["verdict"],
            f"{proving:.1f} s",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
