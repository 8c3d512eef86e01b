"""Derive the family from a plant, or from a design that is proved to match and dissipate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.linear import rank
from .._algebra.zero import zero_test
from .._analysis.shapeable.integrals import first_integrals
from .._analysis.structure import annihilator, passivity
from .._budget import attempt
from .._errors import DesignError
from .._model.design import Design
from .._model.system import System
from .._model.task import Task
from .._verdict import Verdict
from .conserved import check_conserved
from .poles import is_defined
from .target import check_agreement, check_target, find_obstacle
from .tuning import tuning_problem

_SECONDS = 60.0  # for each proof


@dataclass(frozen=True)
class Family:
    """H_d = H_0 + Φ(z) matches F_d, and F_d dissipates, for every Φ and every value of ``tune``.

    ``F_d`` and ``H_0`` are None for energy balancing, where they are the plant's F and H. Each
    tuned parameter keeps the sign of its value.
    """

    system: System
    z: tuple[sp.Expr, ...]
    F_d: sp.ImmutableMatrix | None = None
    H_0: sp.Expr | None = None
    tune: tuple[str, ...] = ()


def derive_family(system: System, task: Task) -> Family:
    """Return the family for a bound task, or raise `DesignError` with the reason.

    Every proof covers the domain, widened where the task's starts or targets lie outside it.
    """
    design = task.design or Design()
    space = task_space(system, task)
    if design.H_d is None:
        if design.F_d is not None or design.tune:
            raise DesignError("the design has no H_d: `pbc solve` can find one")
        family = _energy_balancing(system, space, design)
    else:
        family = _from_design(system, space, design, task)
    if not design.shapeable:
        family = replace(family, z=tuple(z for z in family.z if is_defined(system, z, task)))
    conserved = check_conserved(system, space, family.z, task)
    check_target(system, space, family.H_0, family.z, task)
    moving = tuple(z for z in family.z if z not in conserved)
    # Shaping a conserved z changes no input, but the minimum at the target may rest on it.
    if moving != family.z and find_obstacle(system, family.H_0, moving, task) is None:
        return replace(family, z=moving)
    return family


def task_space(system: System, task: Task) -> Space:
    """Return the system's space, on the least box that holds the domain, starts and targets."""
    domain = {}
    for x in system.states:
        ends = [*system.domain[x], *task.initial[x.name], *task.target[x.name]]
        domain[x] = min(ends, key=float), max(ends, key=float)
    return Space.of(system).within(domain)


def matching_residual(system: System, space: Space, design: Design) -> sp.Matrix:
    """Return g⊥(F∇H − F_d∇H_d)."""
    F_d = system.F if design.F_d is None else design.F_d
    difference = system.F * space.gradient(system.H) - F_d * space.gradient(design.H_d)
    return annihilator(space, system.g) * difference


def _energy_balancing(system: System, space: Space, design: Design) -> Family:
    _require(
        system,
        space,
        lambda where: passivity(where, system.F),
        "the plant is passive",
        "the plant is not passive",
        "Energy balancing needs F + Fᵀ ⪯ 0; `pbc solve` looks for an F_d that dissipates.",
    )
    rows = (annihilator(space, system.g) * system.F.T).col_join(system.g.T)
    return Family(system, shapeable_functions(space, rows, design.shapeable))


def _from_design(system: System, space: Space, design: Design, task: Task) -> Family:
    F_d = system.F if design.F_d is None else design.F_d
    residual = matching_residual(system, space, design)
    _require(
        system,
        space,
        lambda where: zero_test(where, list(residual)),
        "the design solves the matching equations",
        "the design does not solve the matching equations",
        "`pbc check` shows the residual, and `pbc solve` looks for an H_d that matches.",
    )
    _require(
        system,
        space,
        lambda where: passivity(where, F_d),
        "the design is dissipative",
        "the design is not dissipative",
        "It needs F_d + F_dᵀ ⪯ 0.",
    )
    check_agreement(system, design, task)
    if problem := tuning_problem(system, space, design, residual, task):
        raise DesignError(problem)
    z = shapeable_functions(space, annihilator(space, system.g) * F_d, design.shapeable)
    return Family(system, z, sp.ImmutableMatrix(F_d), design.H_d, tuple(design.tune))


def _require(
    system: System,
    space: Space,
    decide: Callable[[Space], Verdict],
    claim: str,
    denial: str,
    advice: str,
) -> None:
    """Raise unless the claim is proved on the space, and say whether the starts are to blame."""
    late = Verdict("undecided", f"no answer within {_SECONDS:g} s")
    verdict = attempt(_SECONDS, lambda: decide(space), late)
    if verdict:
        return
    outside = [x.name for x in system.states if space.domain[x] != system.domain[x]]
    if outside:
        declared = attempt(_SECONDS, lambda: decide(Space.of(system)), late)
        if declared:
            raise DesignError(
                f"the task takes {', '.join(outside)} outside the domain. On the domain {claim}, "
                f"but out there this is {verdict}. Keep task.initial and task.target inside it."
            )
        verdict = declared
    if verdict.verdict == "refuted":
        raise DesignError(f"{denial}: {verdict}. {advice}")
    raise DesignError(f"it could not be proved that {claim}: {verdict}. {advice}")


def shapeable_functions(
    space: Space, rows: sp.Matrix, given: Sequence[sp.Expr]
) -> tuple[sp.Expr, ...]:
    """Return the first integrals of the rows: the user's own, verified, or those we can find."""
    if not given:
        return tuple(first_integrals(space, rows).functions)
    independent: list[sp.Expr] = []
    for z in given:
        verdict = zero_test(space, list(rows * space.gradient(z)))
        if not verdict:
            raise DesignError(f"design.shapeable: that {z} is shapeable is {verdict}")
        gradients = sp.Matrix.hstack(*(space.gradient(w) for w in (*independent, z)))
        if rank(space, gradients) > len(independent):
            independent.append(z)
    return tuple(independent)
