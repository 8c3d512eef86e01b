"""Decide which parameters of a design training may change.

Each gain is treated as one more state, which keeps its sign. For all those values it is proved that
the design matches, dissipates and is defined at the equilibrium, that each z stays shapeable, and
that the equilibrium stays stationary.
"""

from __future__ import annotations

import sympy as sp

from .._algebra.domain.calculus import restrictions
from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import tidy
from .._algebra.signs.sign import has_no_zero, nonnegative
from .._algebra.zero import is_zero
from .._analysis.forces import keeps_inertia, kept_friction
from .._analysis.matching import matches, shapes
from .._analysis.structure import passivity
from .._budget import attempt
from .._model.design import Design
from .._model.system import System
from .._model.task import Task
from .._verdict import Verdict
from .span import rounding

_SECONDS = 30.0

States = dict[sp.Symbol, sp.Expr]


def tuning_problem(
    system: System,
    space: Space,
    design: Design,
    task: Task | None,
    blame: bool = True,
) -> str | None:
    """Return why ``design.tune`` cannot be trained, or None.

    With ``blame``, more time is spent on finding one parameter that is at fault.
    """
    symbols = {symbol.name: symbol for symbol in system.parameters}
    tuned = [symbols[name] for name in design.tune]

    def problem(gains: list[sp.Symbol]) -> str | None:
        return attempt(
            _SECONDS,
            lambda: _problem(system, space, design, task, gains),
            f"it was not proved within {_SECONDS:g} s that every value keeps the design valid",
        )

    used = _expanded_symbols(system, design)
    if idle := [gain for gain in tuned if gain not in used]:
        tuned = idle[:1]
    if not tuned or not (together := problem(tuned)):
        return None
    for gain in tuned if blame else ():
        if alone := together if len(tuned) == 1 else problem([gain]):
            return f"{gain} cannot be tuned: {alone}. Remove it from design.tune."
    return f"{', '.join(design.tune)} cannot be tuned together: {together}."


def _problem(
    system: System,
    space: Space,
    design: Design,
    task: Task | None,
    gains: list[sp.Symbol],
) -> str | None:
    followers = _followers(system, gains)
    varying = {*gains, *followers}
    F_d = sp.ImmutableMatrix(system.F if design.F_d is None else design.F_d)
    plant = sp.Tuple(system.F, system.g, system.H, system.source).free_symbols
    if robot := system.mechanism and system.mechanism.robot:
        plant |= robot.hidden_parameters
    if varying & plant:
        return "the plant uses it, and a controller cannot change the plant"
    costs = (task.terminal_cost, task.running_cost) if task else ()
    if any(varying & cost.free_symbols for cost in costs if isinstance(cost, sp.Basic)):
        return "the task's cost uses it, and training must not change its own objective"
    if not varying & sp.Tuple(F_d, design.H_d).free_symbols:
        return "neither H_d nor F_d uses it"
    if any(system.values[gain] == 0 for gain in gains):
        return "a tuned parameter keeps its sign, so it cannot start at 0"

    wider, _ = tuning_space(system, space, gains)
    H_d, F_d = sp.S(design.H_d).xreplace(followers), F_d.xreplace(followers)
    if kept_friction(system, H_d).values() and not keeps_inertia(wider, system, H_d):
        return "it changes the kinetic energy in H_d, which friction could then raise"
    if not (verdict := matches(wider, system, H_d, F_d).verdict):
        return _failure("the matching", verdict)
    if F_d.has(*gains) and not (verdict := passivity(wider, F_d)):
        return _failure("the dissipation of F_d", verdict)
    functions = [z.xreplace(followers) for z in design.shapeable]
    for z in (z for z in functions if F_d.has(*gains) or z.has(*gains)):
        if not (verdict := shapes(wider, system, z, F_d, H_d).verdict):
            return _failure(f"the shaping of {z}", verdict)

    point = dict(zip(system.states, map(space.at_values, design.equilibrium), strict=True))
    if not _is_defined(wider, sp.Tuple(H_d, *F_d, *functions), gains, point):
        return "at some of its values the design is not defined, or could not be proved to be"
    if not _stays_stationary(space, wider, space.gradient(H_d), point):
        return "changing it may move the equilibrium"
    return None


def tuning_space(
    system: System, space: Space, gains: list[sp.Symbol]
) -> tuple[Space, dict[sp.Symbol, sp.Expr]]:
    """Return the space in which each gain is one more state, and the parameters that follow them.

    A claim on that space holds for every value that training can give the gains.
    """
    followers = _followers(system, gains)
    ranges = {k: (sp.S.Zero, sp.oo) if system.values[k] > 0 else (-sp.oo, sp.S.Zero) for k in gains}
    fixed = {k: value for k, value in system.parameters.items() if k not in {*gains, *followers}}
    return Space((*system.states, *gains), {**space.domain, **ranges}, fixed), followers


def _expanded_symbols(system: System, design: Design) -> set[sp.Symbol]:
    """Return the symbols that a design uses, directly or through a parameter's definition."""
    used = set(sp.Tuple(design.H_d, 0 if design.F_d is None else design.F_d).free_symbols)
    for symbol, definition in reversed(system.parameters.items()):
        if symbol in used:
            used |= definition.free_symbols
    return used


def _followers(system: System, gains: list[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """Return, in terms of the gains, each parameter that is defined through them."""
    followers: dict[sp.Symbol, sp.Expr] = {}
    for symbol, definition in system.parameters.items():
        expanded = definition.xreplace(followers)
        if symbol not in gains and expanded.has(*gains):
            followers[symbol] = expanded
    return followers


def _failure(what: str, verdict: Verdict) -> str:
    if verdict.verdict == "refuted":
        return f"another value would break {what}: {verdict}"
    return f"it could not be proved that every value keeps {what}: {verdict}"


def _is_defined(wider: Space, e: sp.Basic, gains: list[sp.Symbol], point: States) -> bool:
    """Prove that no gain leaves the range of a root or a logarithm, which identities do not see."""
    radicands, divisors = (
        [wider.at_values(f).xreplace(point) for f in found if f.has(*gains)]
        for found in restrictions(e)
    )
    # As ±exp(k), a gain takes every value of its sign, but not zero.
    nonzero = {k: wider.box.sign(k) * sp.exp(k) for k in gains}
    logarithms = wider.within(dict.fromkeys(gains, (-sp.oo, sp.oo)))
    return all(nonnegative(wider, f) for f in radicands) and all(
        has_no_zero(logarithms, tidy(wider, f).xreplace(nonzero)) for f in divisors
    )


def _stays_stationary(space: Space, wider: Space, slope: sp.MatrixBase, point: States) -> bool:
    """Prove that the equilibrium, or the state that it is a rounding of, is always stationary."""

    def stationary(states: States) -> bool:
        return all(is_zero(wider, entry) for entry in slope.xreplace(states))

    if stationary(point):
        return True
    rounded = [x for x, value in point.items() if rounding(value)]
    exact = {x: value for x, value in point.items() if x not in rounded}
    if not rounded:
        return False
    slope, nominal = slope.xreplace(exact), space.at_values(slope.xreplace(exact))
    # If the gains only scale each equation, they move none of its solutions.
    ratios = (
        tidy(wider, wider.at_values(entry) / own) if own.has(*rounded) else None
        for entry, own in zip(slope, nominal, strict=True)
        if not is_zero(wider, entry)
    )
    if all(ratio is not None and not ratio.has(*rounded) for ratio in ratios):
        return True
    try:
        solutions = sp.solve([e for e in nominal if e.has(*rounded)], rounded, dict=True)
    except (NotImplementedError, sp.PolynomialError):
        return False
    return any(
        stationary(solution)
        for solution in solutions
        if len(solution) == len(rounded)
        and all(
            abs(float(space.point({})(solution[x] - point[x]))) <= rounding(point[x])
            for x in rounded
        )
    )
