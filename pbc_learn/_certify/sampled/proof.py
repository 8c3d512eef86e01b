"""From a loop whose task has a `rate` to the verdict `sampled`.

Theorem. Take the nominal parameters, or a corner of the uncertain ones and of the set points. Let
a box hold an equilibrium of the continuous loop (`equilibria`), which is then one of the sampled
loop too. Let intervals hold the Jacobians of the plant and of the law on that box (`slopes`), and
the matrix of one sample (`step_matrix`). If each such matrix is stable (`spectrum`), then so is the
linearisation of the sampled, delayed loop. Where plant and law are smooth, near starts converge.

Premises. The law is the one after the horizon, and is continuous on the box, as is the plant. At a
kink, the intervals hold every branch. Dry friction has no slope at rest, so it is left out
(`friction`), and the verdict says so. Nothing is claimed between the corners, or of a region.
"""

from __future__ import annotations

import time
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from pbc_symbolic import DesignError, Verdict
from pbc_symbolic._interface import (
    Interval,
    Scope,
    ordered,
    substitute,
    variables,
)

from ..arrival.problem import Problem
from ..arrival.single_starts import samples
from ..bounds.functions import join
from ..bounds.structure import fixed_values, jumps
from ..certificate import OUT_OF_BUDGET
from ..compiled.multiples import with_shared_products
from ..rest.equilibria import Equilibria
from ..rest.slopes import Jacobian
from ..rest.spectrum import is_stable
from ..rest.switches import Resolved, final_form
from .friction import frictionless
from .margins import Margins, margins_of, radius_of
from .separated import Rows, separated
from .step_matrix import Linear, Timing, step_matrix

_MOST_CORNERS = 64
_TOO_CLOSE = "has a kink at rest, or is too near to instability to tell"
_THIN = 1e-4  # a slope that is known less well than this belongs to a kink
_MOST_WAITING = 600  # inputs that are on their way; the work grows with the cube of it


class Sampled(NamedTuple):
    """A verdict, with the least margins of the loops that it is about if it is proved."""

    verdict: Verdict
    margins: Margins | None = None


def prove_sampled(problem: Problem, seconds: float) -> Sampled:
    """Decide `sampled` for a task with a rate or a delay, in about this time."""
    if problem.task.rate is None:
        reason = "the task has a `delay` and no `rate`; give the controller's sample rate"
        return Sampled(Verdict("undecided", reason))
    try:
        with np.errstate(all="ignore"):
            return _Proof(problem, time.monotonic() + seconds).result()
    except DesignError as error:
        return Sampled(Verdict("undecided", str(error)))


class _Proof:
    def __init__(self, problem: Problem, deadline: float) -> None:
        self.problem, self.deadline = problem, deadline
        loop, task = problem.loop, problem.task
        self.period, self.delay = 1 / task.rate, task.delay or sp.S.Zero
        whole = int(sp.floor(self.delay * task.rate))
        part = self.delay - whole * self.period
        period, enclosed = (fixed_values([Scope({})(s)], {})[0] for s in (self.period, part))
        self.timing = Timing(period, whole, None if part == 0 else enclosed)

        self.u = variables("input", m := len(loop.input_names))
        self.points, self.where = self._points()
        smooth, self.plant, self.friction = frictionless(
            problem, loop.plant.dynamics(self.u), self.points
        )
        self.law, conditions = final_form(problem, problem.commands)
        rate = substitute(smooth, dict(zip(self.u, self.law, strict=False))) + self.law[m:]
        self.equilibria = Equilibria(problem, Resolved(rate, conditions))

    def result(self) -> Sampled:
        problem, timing = self.problem, self.timing
        if timing.samples * len(self.u) > _MOST_WAITING:
            raise DesignError(f"a delay of {timing.samples:,} samples is too long to be examined")
        points, where = self.points, self.where
        loops, rows = self._linearised(boxes := [self._rest(point) for point in points])
        period, delay = float(self.period), float(self.delay)
        late = " after the horizon" * (problem.t in ordered(problem.commands))
        subject = f"the linearisation{late}, sampled at {1 / period:g} Hz"
        subject += f" and {delay:g} late" * bool(delay)
        subject += ", without its dry friction" * self.friction + ","
        doubts = []
        for point, box, loop, own in zip(points, boxes, loops, rows, strict=True):
            self._check_time()
            if (stable := is_stable(step_matrix(loop, timing))) is None:
                stable = is_stable(step_matrix(separated(loop, own, problem.scale), timing))
            if stable is None:
                doubts.append(f"{subject} {_TOO_CLOSE}{self._at(point)}")
            elif not stable:
                factor = radius_of(loop, period, delay)
                method = (
                    f"{subject} is unstable: a mode grows by {100 * (factor - 1):.2g}% in each "
                    "sample; sample faster, or lower the gains"
                )
                names = [*problem.setting.names, *problem.held]
                witness = dict(zip(names, self.equilibria.shown(box.middle), strict=True))
                return Sampled(Verdict("refuted", method, witness))
        if doubts:
            return Sampled(Verdict("undecided", doubts[0]))
        method, margins = f"{subject} is stable{where}", None
        if any(map(self._has_kink, loops)):
            method += "; it has a kink at rest, and so no margins"
        elif not (margins := margins_of(loops, period, delay, problem.horizon, self.deadline)):
            method += f"; for the margins, {OUT_OF_BUDGET}"
        return Sampled(Verdict("proved", method), margins)

    def _has_kink(self, loop: Linear) -> bool:
        n, scale = len(loop.plant.low), self.problem.scale[: loop.law.low.shape[1]]
        A, B = loop.plant[:, :n] * scale[:n], loop.plant[:, n:] / scale[:n, None]
        thin = _is_thin(A, scale[:n] / self.problem.horizon) and _is_thin(loop.law * scale)
        return not (thin and _is_thin(Interval(B.low.T, B.high.T)))

    def _points(self) -> tuple[np.ndarray, str]:
        """Return the values of θ that are examined, and words for them."""
        ranges, problem = self.problem.coordinates.ranges, self.problem
        nominal = problem.nominal(ranges.middle)[None]
        if not problem.held:
            return nominal, ""
        shares = samples(len(problem.held))
        shares = np.random.default_rng(0).permutation(shares[(shares % 1 == 0).all(axis=1)])
        corners = np.where(shares[:_MOST_CORNERS], ranges.high, ranges.low)
        which = (
            "every corner" if 2 ** len(problem.held) == len(corners) else f"{len(corners)} corners"
        )
        middle = "the nominal parameters" if problem.loop.uncertain else "the middle set point"
        return np.vstack(
            [nominal, corners]
        ), f" at {middle} and at {which} of {', '.join(problem.held)}"

    def _rest(self, held: np.ndarray) -> Interval:
        self._check_time()
        equilibria = self.equilibria
        if (rest := equilibria.enclosed(Interval(held))) is not None:
            return rest.box
        if equilibria.jumps_at(equilibria.target(held)):
            raise DesignError("the loop jumps at the target, so it has no linearisation")
        raise DesignError(f"no single equilibrium is found near the target{self._at(held)}")

    def _linearised(self, boxes: list[Interval]) -> tuple[list[Linear], list[Rows]]:
        problem, weights = self.problem, self.problem.weights
        at, x = problem.coordinates.variables, problem.loop.plant.x
        cells = Interval(np.array([b.low for b in boxes]), np.array([b.high for b in boxes]))
        inputs = problem.function(self.law[: len(self.u)]).on(cells)
        arguments = join(join(cells[:, : len(x)], inputs), cells[:, len(x) :])
        order, count = [*x, *self.u, *at[len(x) :]], len(x) + len(self.u)
        plant = Jacobian(with_shared_products(self.plant), order, count, weights)
        plants = plant.on(arguments)
        laws = Jacobian(self.law, at, len(problem.setting.x), weights).on(cells)
        rough = problem.function([jumps(self.law, problem.setting.x)]).on(cells)
        if not (np.isfinite(plants.magnitude).all() and np.isfinite(laws.magnitude).all()) or (
            rough.high.any()
        ):
            raise DesignError("the plant or the law has no derivative where the loop rests")
        indices = range(len(boxes))
        rows: list[Rows] = [partial(plant.combined, arguments[i]) for i in indices]
        return [Linear(plants[i], laws[i]) for i in indices], rows

    def _at(self, held: np.ndarray) -> str:
        values = (f"{k} = {v:.6g}" for k, v in zip(self.problem.held, held, strict=True))
        return f", with {', '.join(values)}" if len(held) else ""

    def _check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise DesignError(OUT_OF_BUDGET)


def _is_thin(matrix: Interval, floor: np.ndarray | float = 0.0) -> bool:
    """Tell whether the entries of each row are known well, against the largest of them."""
    widths = (matrix.high - matrix.low).max(axis=1)
    return bool((widths <= _THIN * np.maximum(matrix.magnitude.max(axis=1), floor)).all())
