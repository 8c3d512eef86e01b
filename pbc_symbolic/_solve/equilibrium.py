"""Make the wanted equilibrium exact, so that the design can be proved."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import tidy
from .._algebra.zero import is_zero
from .._budget import attempt
from .._errors import DesignError
from .._family.span import remainders, rounding, significant_digits
from .._family.target import describe, describe_equilibria
from .._model.plant_program import lower_plant
from .._model.system import System
from .._program.linalg import transpose
from .names import Names
from .numeric import value_at


def exact_equilibrium(
    system: System, rest: sp.Matrix, given: Sequence[sp.Expr], names: Names
) -> tuple[list[sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """Return a point at which ``rest`` vanishes, and the parameters that it introduces.

    A plain number or a sum of numbers becomes a parameter ``<state>_star``. Where the equations
    fix some states by the others, those are defined by formulas, which also mends any rounding.
    """
    space = Space.of(system)
    values = [space.at_values(entry) for entry in given]
    _check_assignable(system, space, values)

    def holds(point: Sequence[sp.Expr]) -> bool:
        at = dict(zip(system.states, point, strict=True))
        return all(is_zero(space, e) for e in rest.xreplace(at))

    given = list(given) if holds(given) else [_angle(system, *a) for a in enumerate(given)]
    stars = {
        i: names.new(f"{x.name}_star")
        for i, (x, entry) in enumerate(zip(system.states, given, strict=True))
        if entry.is_number and entry != 0 and (entry.is_Rational or entry.has(sp.Add))
    }
    definitions = {star: given[i] for i, star in stars.items()}
    point = [stars.get(i, entry) for i, entry in enumerate(given)]
    named = space.with_values(definitions)
    equations = tidy(named, rest.xreplace(dict(zip(system.states, point, strict=True))))
    equations = sp.Matrix([e for e in equations if e != 0])

    # Change the entries with the most digits, which are the likeliest to have been rounded, and
    # on a tie the actuated ones, since a set point is rarely chosen for those.
    digits = {i: significant_digits(given[i]) if given[i].is_Rational else math.inf for i in stars}
    order = sorted(stars, key=lambda i: (-digits[i], system.g[i, :].is_zero_matrix is True))
    unknowns = [stars[i] for i in order if equations.has(stars[i])]
    if unknowns:
        slopes = value_at(named, equations.jacobian(unknowns), values)
        slopes = np.nan_to_num(slopes) * [abs(float(definitions[s])) for s in unknowns]
        slopes /= np.abs(slopes).max(axis=1, keepdims=True) + 1e-300
        count = int(np.linalg.matrix_rank(slopes, 1e-9))
        choices = itertools.combinations(range(len(unknowns)), count)
        usable = (c for c in choices if np.linalg.matrix_rank(slopes[:, c], 1e-9) == count)
        for choice in itertools.islice(usable, 6 if count else 0):
            chosen = [unknowns[j] for j in choice]
            solved = attempt(3, lambda chosen=chosen: _branch(named, equations, chosen))  # type: ignore[misc]
            free = {star: value for star, value in definitions.items() if star not in chosen}
            if solved and holds([e.xreplace(solved).xreplace(free) for e in point]):
                return point, free | solved
    if holds(given):
        return point, definitions
    raise DesignError(
        f"{describe(system, values)} is an equilibrium only up to rounding, and no formula was "
        f"found for the exact one: write it with expressions. {describe_equilibria(system, space)}"
    )


def _check_assignable(system: System, space: Space, values: list[sp.Expr]) -> None:
    plant, point = lower_plant(system), np.array(values, dtype=float)
    slack = np.array([rounding(value) for value in values])
    drift, scale = plant.drift(), np.where(point != 0, np.abs(point), 1e-3)
    if not remainders(plant.x, drift, transpose(plant.g), point[None], slack, scale)[0].inside:
        raise DesignError(
            f"{describe(system, values)} is not an assignable equilibrium: no input holds the "
            f"plant there. {describe_equilibria(system, space)}"
        )


def _angle(system: System, index: int, entry: sp.Expr) -> sp.Expr:
    """Read 3.1416 as pi, if the state is an angle."""
    if entry.is_Rational and any(
        f.has(system.states[index]) for f in sp.Tuple(system.H, system.source).atoms(sp.sin, sp.cos)
    ):
        multiple = sp.pi * round(2 * float(entry) / np.pi) / 2
        if abs(float(entry - multiple)) <= rounding(entry):
            return multiple
    return entry


def _branch(
    space: Space, equations: sp.Matrix, unknowns: list[sp.Symbol]
) -> dict[sp.Symbol, sp.Expr] | None:
    """Return the solution that lies next to the unknowns' present values."""
    try:
        wanted = [space.signed(unknown) for unknown in unknowns]
        branches = sp.solve(
            list(space.signed(equations)), wanted, dict=True, simplify=False, check=False
        )
    except (NotImplementedError, sp.PolynomialError):
        return None
    for branch in branches:
        solved = {space.plain(k): space.plain(e) for k, e in branch.items()}
        if len(solved) < len(unknowns) or any(e.has(sp.I, sp.LambertW) for e in solved.values()):
            continue
        ratios = [complex(space.at_values(e / k).evalf()) for k, e in solved.items()]
        if all(abs(ratio - 1) < 1e-2 for ratio in ratios):
            return {k: tidy(space, e) for k, e in solved.items()}
    return None
