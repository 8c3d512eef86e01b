"""Decide which parameters of a design training may change."""

from __future__ import annotations

import numpy as np
import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.zero import is_zero, zero_test
from .._analysis.structure import passivity
from .._budget import attempt
from .._model.design import Design
from .._model.system import System
from .._model.task import Task
from .._program.backends.numpy_backend import evaluate
from .._program.derivative import gradient, jacobian
from .._program.node import variables
from .._program.plant import lower_plant
from .._program.program import Program
from .._verdict import Verdict

_SECONDS = 30.0


def tuning_problem(
    system: System,
    space: Space,
    design: Design,
    residual: sp.Matrix,
    task: Task | None,
    blame: bool = True,
) -> str | None:
    """Return why ``design.tune`` cannot be trained, or None. ``residual`` is the matching's.

    With ``blame``, more time is spent on finding one parameter that is at fault.
    """
    symbols = {symbol.name: symbol for symbol in system.parameters}
    tuned = [symbols[name] for name in design.tune]

    def problem(gains: list[sp.Symbol]) -> str | None:
        return attempt(
            _SECONDS,
            lambda: _problem(system, space, design, residual, task, gains),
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
    residual: sp.Matrix,
    task: Task | None,
    gains: list[sp.Symbol],
) -> str | None:
    followers = _followers(system, gains)
    varying = {*gains, *followers}
    F_d = system.F if design.F_d is None else design.F_d
    if varying & (system.F.free_symbols | system.g.free_symbols | system.H.free_symbols):
        return "the plant uses it, and a controller cannot change the plant"
    costs = (task.terminal_cost, task.running_cost) if task else ()
    if any(varying & cost.free_symbols for cost in costs if isinstance(cost, sp.Basic)):
        return "the task's cost uses it, and training must not change its own objective"
    if not varying & sp.Tuple(F_d, design.H_d).free_symbols:
        return "neither H_d nor F_d uses it"
    if any(system.values[gain] == 0 for gain in gains):
        return "a tuned parameter keeps its sign, so it cannot start at 0"

    wider, _ = tuning_space(system, space, gains)
    if not (verdict := zero_test(wider, list(residual.xreplace(followers)))):
        return _failure("the matching", verdict)
    if varying & F_d.free_symbols and not (verdict := passivity(wider, F_d.xreplace(followers))):
        return _failure("the dissipation of F_d", verdict)

    point = [sp.sympify(value).xreplace(system.values) for value in design.equilibrium]
    if _undefined(system, design, gains, np.array(point, dtype=float)):
        return "at some of its values the design is not defined"
    slope = space.gradient(design.H_d).xreplace(dict(zip(system.states, point, strict=True)))
    if all(is_zero(wider, entry) for entry in slope.xreplace(followers)):
        return None
    exact = all(is_zero(space, entry) for entry in slope)
    if exact or _drifts(system, design, gains, np.array(point, dtype=float)):
        return "changing it would move the equilibrium"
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


def _trial_values(system: System, gains: list[sp.Symbol]) -> np.ndarray:
    values = np.array([system.values[gain] for gain in gains], dtype=float)
    return values * np.exp(np.random.default_rng(0).uniform(-5, 5, (64, len(gains))))


def _undefined(system: System, design: Design, gains: list[sp.Symbol], point: np.ndarray) -> bool:
    """Whether a gain can leave the range of a root or a logarithm, which identities do not see."""
    k = variables("gains", len(gains))
    plant = lower_plant(system, {gain.name: node for gain, node in zip(gains, k, strict=True)})
    entries = [plant.scope(e) for e in (design.H_d, *(() if design.F_d is None else design.F_d))]
    program = Program({"x": plant.x, "gains": k}, {"entries": entries})
    return bool(
        np.isnan(evaluate(program, x=point, gains=_trial_values(system, gains))["entries"]).any()
    )


def _drifts(system: System, design: Design, gains: list[sp.Symbol], point: np.ndarray) -> bool:
    """Whether the stationary point next to a rounded equilibrium depends on the gains."""
    k = variables("gains", len(gains))
    plant = lower_plant(system, {gain.name: node for gain, node in zip(gains, k, strict=True)})
    slope = gradient(plant.scope(design.H_d), plant.x)
    hessian = [entry for row in jacobian(slope, plant.x) for entry in row]
    program = Program({"x": plant.x, "gains": k}, {"slope": slope, "hessian": hessian})
    values = np.array([system.values[gain] for gain in gains], dtype=float)
    for _ in range(8):
        at = evaluate(program, x=point, gains=values)
        if not np.isfinite(at["hessian"]).all():
            return True
        point = point - np.linalg.pinv(at["hessian"].reshape(len(point), -1), 0) @ at["slope"]
    others = _trial_values(system, gains)
    at = evaluate(program, x=point, gains=others)
    noise = 1e-8 * np.abs(at["hessian"]).reshape(len(others), len(point), -1) @ np.abs(point)
    return bool(np.any(np.abs(at["slope"]) > noise + 1e-12 * noise.max(axis=1, keepdims=True)))
