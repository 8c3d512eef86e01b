"""The state as a function of the quantities in which the starts are given.

Each step solves one entry for the one state that it still lacks, or else a group of entries that
are linear in the states that they lack. If an entry uses a velocity, the velocities are solved
for in place of the momenta, and p = M(q) q' comes last.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from decimal import Context as Rounding
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from ..._budget import attempt
from ..._errors import DesignError, ModelError
from ..._expressions.context import Range
from ..._expressions.names import listed
from ..._program.backends.interval_backend import Interval, enclose
from ..._program.backends.numpy_backend import evaluate
from ..._program.linalg import dot, times
from ..._program.node import ZERO, Node, ordered, substitute, variables
from ..._program.program import Program
from ..plant.mechanism import Mechanism
from ..plant_program import lower_plant
from ..system import System, context_of

_CELLS = 1024  # into which the box is split, so that intervals overestimate less
_SAMPLES = 64  # on which a formula for an inverse is tried
_ROUND_TRIP = 1e-9  # the relative error that it may have there
_DIGITS = 6  # to which an enclosure is rounded outwards
_SECONDS = 2  # for sympy to invert one definition
_IN_STATES = "give the states themselves"


class StartMap(NamedTuple):
    """Each state as a node of ``variables("start", n)``, and a box that holds all its values."""

    states: list[Node]
    box: dict[str, Range]


_known: WeakKeyDictionary[System, dict[tuple[tuple[str, Range], ...], StartMap]]
_known = WeakKeyDictionary()


def start_map(system: System, initial: Mapping[str, Range]) -> StartMap:
    """Invert the entries of a bound task's ``initial``, or raise ModelError."""
    if list(initial) == [x.name for x in system.states]:
        return StartMap(variables("start", len(initial)), dict(initial))
    known, key = _known.setdefault(system, {}), tuple(initial.items())
    if key not in known:
        known[key] = _Inversion(system, initial).result()
    return known[key]


class _Inversion:
    """The entries that are still open, and the states that the others have given."""

    def __init__(self, system: System, initial: Mapping[str, Range]) -> None:
        self.system, self.initial, self.plant = system, initial, lower_plant(system)
        self.start = dict(zip(initial, variables("start", len(initial)), strict=True))
        self.low, self.high = np.array(list(initial.values()), dtype=float).T
        self.solved: dict[sp.Symbol, Node] = {}
        self.exact_ends: dict[sp.Symbol, Range] = {}
        context = context_of(system)
        formulas = {name: context.convert(context.symbols[name]) for name in initial}
        self.mechanism: Mechanism | None = None
        if any(formula.has(*context.velocities) for formula in formulas.values()):
            # From here on, the symbol of a momentum stands for its velocity.
            self.mechanism = mechanism = system.mechanism
            assert mechanism is not None
            p = mechanism.momenta
            change = dict(zip(mechanism.velocities, p, strict=True))
            change |= zip(p, mechanism.M * sp.Matrix(p), strict=True)
            formulas = {name: formula.xreplace(change) for name, formula in formulas.items()}
        self.open = {name: formula.xreplace(system.values) for name, formula in formulas.items()}

    def result(self) -> StartMap:
        while self.open:
            self._step()
        states = [self.solved[x] for x in self.system.states]
        if self.mechanism is not None and self.plant.M is not None:
            n = len(self.mechanism.momenta)
            states[n:] = self._of_starts(times(self.plant.M, self.plant.x[n:]))
            for p in self.mechanism.momenta:
                self.exact_ends.pop(p, None)
        by_symbol = dict(zip(self.system.states, states, strict=True))
        rest = {x: node for x, node in by_symbol.items() if x not in self.exact_ends}
        box = self.exact_ends | dict(zip(rest, self._enclosures(rest), strict=True))
        box |= {x: self.initial[x.name] for x in by_symbol if x.name in self.initial}
        return StartMap(states, {x.name: box[x] for x in by_symbol})

    def _lacking(self, names: Sequence[str]) -> list[sp.Symbol]:
        used = set().union(*(self.open[name].free_symbols for name in names))
        return [x for x in self.system.states if x in used and x not in self.solved]

    def _step(self) -> None:
        for name in self.open:
            if not self._lacking([name]):
                raise ModelError(f"{name} follows from the other entries; replace it with a state")
        for name in self.open:
            if len(lacking := self._lacking([name])) == 1:
                self._solve_one(name, lacking[0])
                return
        for name in self.open:
            lacking = self._lacking([name])
            group = [other for other in self.open if set(self._lacking([other])) <= set(lacking)]
            if len(group) == len(lacking) and self._solve_linear(group, lacking):
                return
        names = list(self.open)
        if not self._solve_linear(names, lacking := self._lacking(names)):
            raise ModelError(
                f"no formula was found for {listed(lacking)} from {listed(names)}; {_IN_STATES}"
            )

    def _of_starts(self, nodes: Sequence[Node]) -> list[Node]:
        pairs = zip(self.system.states, self.plant.x, strict=True)
        return substitute(nodes, {node: self.solved[x] for x, node in pairs if x in self.solved})

    def _lowered(self, expression: sp.Expr) -> Node:
        return self._of_starts([self.plant.scope(expression)])[0]

    def _sampled(self, nodes: Sequence[Node]) -> np.ndarray:
        """Return the nodes' values at the middle of the box, at two corners, and inside it."""
        inner = np.random.default_rng(0).random((_SAMPLES, len(self.low)))
        shares = np.vstack([np.outer([0.5, 0, 1], np.ones(len(self.low))), inner])
        program = Program({"start": list(self.start.values())}, {"value": nodes})
        return evaluate(program, start=self.low + shares * (self.high - self.low))["value"]

    def _solve_linear(self, names: Sequence[str], lacking: Sequence[sp.Symbol]) -> bool:
        """Solve entries that are linear in the states that they lack, by Gaussian elimination."""
        formulas = sp.Matrix([self.open[name] for name in names])
        if len(names) != len(lacking) or (slopes := formulas.jacobian(lacking)).has(*lacking):
            return False
        offsets = formulas.xreplace(dict.fromkeys(lacking, sp.S.Zero))
        rows = [
            [*map(self._lowered, slopes.row(i)), self.start[name] - self._lowered(offsets[i])]
            for i, name in enumerate(names)
        ]
        n = len(rows)
        for j in range(n):
            column = self._sampled([row[j] for row in rows[j:]])
            # A pivot must keep its sign on the box, and the one that varies least is the safest.
            margin = np.maximum(column.min(axis=0), -column.max(axis=0))
            margin = np.nan_to_num(margin) / np.maximum(np.abs(column).max(axis=0), 1e-300)
            if not margin.max() > 0:
                raise ModelError(
                    f"{listed(lacking)} cannot be told from {listed(names)} at every start; "
                    f"narrow the ranges, or {_IN_STATES}"
                )
            pivot = rows.pop(j + int(np.nanargmax(margin)))
            rows.insert(j, pivot := [entry / pivot[j] for entry in pivot])
            for row in rows[j + 1 :]:
                row[:] = [entry - row[j] * above for entry, above in zip(row, pivot, strict=True)]
        values = [ZERO] * n
        for j in reversed(range(n)):
            values[j] = rows[j][n] - dot(rows[j][j + 1 : n], values[j + 1 :])
        self.solved |= zip(lacking, values, strict=True)
        for name in names:
            del self.open[name]
        return True

    def _solve_one(self, name: str, x: sp.Symbol) -> None:
        formula, value = self.open[name], sp.Symbol(f"start of `{name}`", real=True)
        if formula.is_polynomial(x) and not (slope := formula.diff(x)).has(x):
            inverse = (value - formula.xreplace({x: sp.S.Zero})) / slope
            self._solve_linear([name], [x])
        else:
            self.plant.scope.symbols[value.name] = self.start[name]
            inverse = self._only_inverse(name, x, value)
            self.solved[x] = self._lowered(inverse)
            del self.open[name]
        if inverse.free_symbols == {value}:
            self._enclosures({x: self.solved[x]})  # without a pole, an inverse is monotone
            ends = [inverse.xreplace({value: end}) for end in self.initial[name]]
            self.exact_ends[x] = min(ends, key=float), max(ends, key=float)

    def _only_inverse(self, name: str, x: sp.Symbol, value: sp.Symbol) -> sp.Expr:
        """Return the one branch of an entry's inverse that is real and inside the domain."""
        formula, unknown = self.open[name], sp.Dummy(real=True)
        equation = formula.xreplace({x: unknown}) - value
        try:
            branches = attempt(
                _SECONDS, lambda: sp.solve(equation, unknown, check=False, simplify=False), []
            )
        except (NotImplementedError, sp.PolynomialError):
            branches = []
        is_velocity = self.mechanism is not None and x in self.mechanism.momenta
        low, high = (-np.inf, np.inf) if is_velocity else map(float, self.system.domain[x])
        found = []
        for branch in branches:
            # sympy marks where a branch does not hold with nan; the round trip finds that too.
            branch = branch.replace(sp.Piecewise, lambda *pieces: pieces[0][0])
            try:
                nodes = [self._lowered(branch), self._lowered(formula.xreplace({x: branch}))]
            except DesignError:  # it is not real, or not elementary
                continue
            state, again, wanted = self._sampled([*nodes, self.start[name]]).T
            returns = np.abs(again - wanted) <= _ROUND_TRIP * np.abs(wanted).max()
            if returns.all() and np.isfinite(state).all():
                found.append((branch, state))
        inside = [b for b, state in found if np.all((low <= state) & (state <= high))]
        if len(inside) > 1:
            raise ModelError(
                f"several values of {x} give the same {name}; restrict the domain of {x} to one "
                f"of them, or give {x} itself"
            )
        if not inside:
            problem = f"no formula was found that gives {x} for every {name} in its range"
            if found:
                problem = f"the range of {name} takes {x} outside its domain"
            raise ModelError(f"{problem}; narrow the range, or give {x} itself")
        return inside[0]

    def _enclosures(self, states: Mapping[sp.Symbol, Node]) -> list[Range]:
        """Return short decimals between which each node stays on the whole box."""
        start, needed = list(self.start.values()), set(ordered(states.values()))
        split = [i for i, s in enumerate(start) if s in needed and self.low[i] < self.high[i]]
        count = int(_CELLS ** (1 / max(len(split), 1)))
        cells = np.zeros((count ** len(split), len(start)), dtype=int)
        cells[:, split] = list(itertools.product(range(count), repeat=len(split)))
        ends = [[_outwards(low, -1), _outwards(high, 1)] for low, high in self.initial.values()]
        lows, highs = np.array(ends).T
        edges = np.linspace(lows, highs, count + 1)
        whole = np.setdiff1d(np.arange(len(start)), split)
        edges[1, whole] = edges[-1, whole]
        columns = np.arange(len(start))
        box = Interval(edges[cells, columns], edges[cells + 1, columns])
        bounds = enclose(Program({"start": start}, {"x": list(states.values())}), start=box)["x"]
        result = []
        for x, low, high in zip(states, bounds.low.min(0), bounds.high.max(0), strict=True):
            if not np.isfinite([low, high]).all():
                raise ModelError(
                    f"{x} could not be bounded on the ranges of {listed(self.initial)}; narrow "
                    f"them, or {_IN_STATES}"
                )
            result.append((_decimal(low, ROUND_FLOOR), _decimal(high, ROUND_CEILING)))
        return result


def _outwards(end: sp.Expr, side: int) -> float:
    """Return a number if it is a float, and else the next float on one side."""
    near = float(end)
    return near if sp.Rational(near) == end else float(np.nextafter(near, side * np.inf))


def _decimal(value: float, rounding: str) -> sp.Rational:
    rounded = Rounding(prec=_DIGITS, rounding=rounding).plus(Decimal(value))
    return sp.Rational(*rounded.as_integer_ratio())
