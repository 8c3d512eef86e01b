"""Derive the family from a plant, or from a design that is proved to match and dissipate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.linear import rank
from .._analysis.continuity import may_jump
from .._analysis.forces import cancelled_source, friction_dissipates, kept_friction
from .._analysis.matching import Match, matches, matching_matrix, shapes, supplied
from .._analysis.shapeable.integrals import first_integrals
from .._analysis.structure import annihilator, passivity
from .._budget import attempt
from .._errors import DesignError
from .._model.design import Design
from .._model.system import System
from .._model.task import Task, start_box
from .._verdict import Verdict
from .conserved import check_conserved
from .poles import check_held, is_defined
from .target import check_agreement, check_target, find_obstacle
from .tuning import tuning_problem

_SECONDS = 60.0  # for each proof
_LATE = Verdict("undecided", f"no answer within {_SECONDS:g} s")


@dataclass(frozen=True)
class Family:
    """H_d = H_0 + Φ(z) matches F_d, and F_d dissipates, for every Φ and every value of ``tune``.

    ``F_d`` and ``H_0`` are None for energy balancing, where they are the plant's F and H. Each
    tuned parameter keeps the sign of its value. The law cancels the source, except for
    ``friction``, which stays in the closed loop and only dissipates.

    This leaves out the thin sets on which g loses rank or a z has a pole. The law may have no
    value there, but an input holds every target.
    """

    system: System
    z: tuple[sp.Expr, ...]
    F_d: sp.ImmutableMatrix | None = None
    H_0: sp.Expr | None = None
    tune: tuple[str, ...] = ()
    friction: sp.ImmutableMatrix | None = None  # as `kept_friction` gives it


def derive_family(system: System, task: Task) -> Family:
    """Return the family for a bound task, or raise `DesignError` with the reason.

    Every proof covers the domain, widened where the task's starts or targets lie outside it.
    """
    design = task.design or Design()
    space = task_space(system, task)
    if design.H_d is None and (design.F_d is not None or design.tune):
        raise DesignError("the design has no H_d: `pbc solve` can find one")
    if system.f is not None and design.F_d is None:
        raise DesignError(
            "a plant given by f has no energy, so energy balancing does not apply. Give a design "
            "with H_d and F_d, or let `pbc solve` look for one."
        )
    if design.H_d is None:
        family = _energy_balancing(system, space, design, task)
    else:
        family = _from_design(system, space, design, task)
    family = replace(family, friction=_friction(system, space, design))
    conserved = check_conserved(system, space, family.z, task)
    check_target(system, space, family.H_0, family.z, task)
    moving = tuple(z for z in family.z if z not in conserved)
    # Shaping a conserved z changes no input, but the minimum at the target may rest on it.
    if moving != family.z and find_obstacle(system, family.H_0, moving, task) is None:
        return replace(family, z=moving)
    return family


def task_space(system: System, task: Task) -> Space:
    """Return the system's space, on the least box that holds the domain, starts and targets."""
    domain, starts = {}, start_box(system, task)
    for x in system.states:
        ends = [*system.domain[x], *starts[x.name], *task.target[x.name]]
        domain[x] = min(ends, key=float), max(ends, key=float)
    return Space.of(system).within(domain)


def _energy_balancing(system: System, space: Space, design: Design, task: Task) -> Family:
    _require(
        system,
        space,
        lambda where: passivity(where, system.F),
        "the plant is passive",
        "the plant is not passive",
        "Energy balancing needs F + Fᵀ ⪯ 0; `pbc solve` looks for an F_d that dissipates.",
    )
    if attempt(_SECONDS, lambda: may_jump(space, system.H), True):
        raise DesignError(
            "the plant's H may jump, and could then rise against its gradient. Write it without "
            "the jump, or narrow the domain to one side of it."
        )
    cancelled = cache(lambda where: supplied(where, system, cancelled_source(system, None)))
    what = "the source" if system.mechanism is None else "the force, apart from its friction"
    _require(
        system,
        space,
        lambda where: cancelled(where).verdict,
        f"an input cancels {what}",
        f"no input cancels {what}",
        "Energy balancing needs it in the range of g; `pbc solve` looks for an H_d that takes it "
        "into account.",
    )
    rows = matching_matrix(system.F, system.g, annihilator(space, system.g))
    z, proofs = _shapeable(system, space, None, rows, design, task)
    check_held(system, space, [cancelled(space), *proofs], task)
    return Family(system, z)


def _from_design(system: System, space: Space, design: Design, task: Task) -> Family:
    F_d = sp.ImmutableMatrix(system.F if design.F_d is None else design.F_d)
    match = cache(lambda where: matches(where, system, design.H_d, F_d, design.equilibrium))
    _require(
        system,
        space,
        lambda where: match(where).verdict,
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
    z, proofs = _shapeable(system, space, F_d, annihilator(space, system.g) * F_d, design, task)
    check_held(system, space, [match(space), *proofs], task)
    if problem := tuning_problem(system, space, replace(design, shapeable=z), task):
        raise DesignError(problem)
    return Family(system, z, F_d, design.H_d, tuple(design.tune))


def _friction(system: System, space: Space, design: Design) -> sp.ImmutableMatrix:
    """Return the friction that `verify` keeps, which must dissipate wherever the task goes."""
    kept = kept_friction(system, design.H_d)
    if kept.values():
        _require(
            system,
            space,
            lambda where: friction_dissipates(where, system),
            "the friction only dissipates",
            "the friction does not only dissipate",
            "Write it so that it opposes the velocity.",
        )
    return kept


def _shapeable(
    system: System,
    space: Space,
    F_d: sp.MatrixBase | None,
    rows: sp.MatrixBase,
    design: Design,
    task: Task,
) -> tuple[tuple[sp.Expr, ...], list[Match]]:
    """Return the user's own z, which must all be usable, or those we find; and their proofs."""
    own, proofs = design.shapeable, {}
    for z in own or first_integrals(space, rows).functions:
        match = attempt(_SECONDS, partial(shapes, space, system, z, F_d, design.H_d), Match(_LATE))
        if match.verdict and is_defined(system, z, task):
            proofs[z] = match
        elif own and match.verdict:
            raise DesignError(f"design.shapeable: {z} may have a pole among the starts and targets")
        elif own:
            raise DesignError(f"design.shapeable: that {z} is shapeable is {match.verdict}")
    return independent(space, list(proofs)) if own else tuple(proofs), list(proofs.values())


def _require(
    system: System,
    space: Space,
    decide: Callable[[Space], Verdict],
    claim: str,
    denial: str,
    advice: str,
) -> None:
    """Raise unless the claim is proved on the space, and say whether the starts are to blame."""
    verdict = attempt(_SECONDS, lambda: decide(space), _LATE)
    if verdict:
        return
    outside = [x.name for x in system.states if space.domain[x] != system.domain[x]]
    if outside:
        declared = attempt(_SECONDS, lambda: decide(Space.of(system)), _LATE)
        if declared:
            raise DesignError(
                f"the task takes {', '.join(outside)} outside the domain. On the domain {claim}, "
                f"but out there this is {verdict}. Keep task.initial and task.target inside it."
            )
        verdict = declared
    if verdict.verdict == "refuted":
        raise DesignError(f"{denial}: {verdict}. {advice}")
    raise DesignError(f"it could not be proved that {claim}: {verdict}. {advice}")


def independent(space: Space, functions: Sequence[sp.Expr]) -> tuple[sp.Expr, ...]:
    """Return the functions that do not depend on earlier ones."""
    kept: list[sp.Expr] = []
    for z in functions:
        gradients = sp.Matrix.hstack(*(space.gradient(w) for w in (*kept, z)))
        if rank(space, gradients) > len(kept):
            kept.append(z)
    return tuple(kept)
