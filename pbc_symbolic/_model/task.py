"""A task, and its check against a system."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from .._errors import ModelError
from .._expressions.context import Context, Range
from .._expressions.names import brief
from .design import Design, read_design, resting
from .plant.robot_loads import check_uncertain_inertia
from .system import System, context_of

COSTS = ("terminal_cost", "running_cost")


@dataclass(frozen=True)
class Task:
    """What training minimises: E[terminal_cost + running_weight * ∫ running_cost dt].

    Keys are symbols or names. Wherever a number goes, an expression of parameters may stand.

    Attributes
    ----------
    horizon : number
    target, initial : mapping
        For each state a value, or (low, high) for a uniform range. A range in ``target`` asks for
        one controller that takes the set point as an argument.
    terminal_cost, running_cost : expression or callable
        An expression of states, inputs, parameters, ``t`` and ``<state>_ref``; or a function of
        batched tensors, ``terminal_cost(x, target)`` or ``running_cost(t, x, u, target)``.
    running_weight : number
    input_limits : mapping
        A bound on the absolute value of some inputs.
    uncertain : mapping
        (low, high) for some parameters of the plant.
    design : Design, optional
        The design whose family is trained. By default that is energy balancing.
    training : mapping
        Settings of the training, as in a model file's [training].
    """

    horizon: Any
    target: Mapping[Any, Any]
    initial: Mapping[Any, Any]
    terminal_cost: sp.Expr | str | Callable[..., Any]
    running_cost: sp.Expr | str | Callable[..., Any]
    running_weight: Any = 1
    input_limits: Mapping[Any, Any] = field(default_factory=dict)
    uncertain: Mapping[Any, Any] = field(default_factory=dict)
    design: Design | None = None
    training: Mapping[str, Any] = field(default_factory=dict)


def callable_costs(task: Task) -> list[str]:
    """Return the names of the costs that are Python functions, which no file can hold."""
    costs = {key: getattr(task, key) for key in COSTS}
    return [key for key, cost in costs.items() if callable(cost) and not isinstance(cost, sp.Basic)]


def bind_task(system: System, task: Task) -> Task:
    """Return a task in normal form, or raise ModelError with all its problems.

    Keys are names and numbers are exact. ``target`` and ``initial`` hold a pair for every state,
    in state order, whose ends are equal for a single value. ``uncertain`` holds pairs and
    ``input_limits`` positive numbers. A cost is a callable, or an expression of the system's
    symbols, ``t`` and ``<state>_ref``; a name that the system declares hides these two.
    """
    context = context_of(system)
    if not isinstance(task, Task):
        raise ModelError(f"task: expected a Task, such as model.task, not {type(task).__name__}")
    design = None if task.design is None else read_design(context, task.design, system)
    bound = read_task(context, vars(task), system, design)
    context.finish()
    return bound


def read_task(
    context: Context, given: Mapping[str, Any], system: System | None, design: Design | None
) -> Task:
    """Read the fields of a task. One that is missing has been reported, and is skipped."""
    horizon = _positive(context, "task.horizon", given.get("horizon", 1))
    target, initial = (
        _ranges(context, f"task.{key}", given[key], system) if key in given else {}
        for key in ("target", "initial")
    )
    for x, (low, high) in context.domain.items():
        if x.name in target and (target[x.name][0] < low or target[x.name][1] > high):
            context.report(f"task.target.{x.name}", f"it is outside the domain [{low}, {high}]")
    terminal_cost, running_cost = (
        _cost(context, f"task.{key}", given.get(key, 0))
        for key in ("terminal_cost", "running_cost")
    )
    weight = context.number("task.running_weight", given.get("running_weight", 1))
    if weight is not None and weight < 0:
        context.report("task.running_weight", f"it must not be negative, but is {brief(weight)}")

    bounds = context.table(
        "task.input_limits", _optional(given, "input_limits"), context.inputs, "an input"
    )
    input_limits = {
        u.name: _positive(context, f"task.input_limits.{u.name}", bounds[u])
        for u in context.inputs
        if u in bounds
    }
    ranges = context.table(
        "task.uncertain", _optional(given, "uncertain"), context.parameters, "a parameter"
    )
    uncertain = {s.name: _uncertainty(context, system, s, value) for s, value in ranges.items()}
    if system and system.joints and system.mechanism and system.mechanism.robot:
        known = {s: ends for s in ranges if (ends := uncertain[s.name])}
        check_uncertain_inertia(context, system.mechanism.robot, known)
    training = _optional(given, "training")
    if not isinstance(training, Mapping):
        context.report("training", f"expected a table of settings, not {brief(training)}")
    return Task(
        horizon,
        target,
        initial,
        terminal_cost,
        running_cost,
        weight,
        input_limits,
        uncertain,
        design,
        training,
    )


def _optional(given: Mapping[str, Any], key: str) -> Any:
    return {} if given.get(key) is None else given[key]


def _positive(context: Context, place: str, value: Any) -> sp.Expr | None:
    number = context.number(place, value)
    if number is not None and number <= 0:
        context.report(place, f"it must be positive, but is {brief(number)}")
    return number


def _ranges(context: Context, place: str, value: Any, system: System | None) -> dict[str, Range]:
    entries = context.per_state(place, value, resting(system)).items()
    ranges = {x.name: context.range(f"{place}.{x.name}", e, single=True) for x, e in entries}
    return {name: bounds for name, bounds in ranges.items() if bounds}


def _cost(context: Context, place: str, cost: Any) -> Any:
    if callable(cost) and not isinstance(cost, sp.Basic):
        return cost
    extra = {name: sp.Symbol(name) for name in ("t", *(f"{x.name}_ref" for x in context.states))}
    return context.expression(
        place, cost, of=(*context.states, *context.inputs, *context.velocities), extra=extra
    )


def _uncertainty(
    context: Context, system: System | None, parameter: sp.Symbol, value: Any
) -> Range | None:
    place = f"task.uncertain.{parameter.name}"
    if isinstance(value, str) or not hasattr(value, "__len__"):
        context.report(place, f"expected [low, high], not {brief(value)}")
        return None
    robot = system.mechanism.robot if system and system.joints and system.mechanism else None
    held = robot.options.get("locked", {}).values() if robot else ()
    if any(parameter in _used(context, position) for position in held):
        context.report(place, "it sets the position of a locked joint, which cannot vary")
    return context.range(place, value, single=True)


def _used(context: Context, expression: sp.Expr) -> set[sp.Symbol]:
    """Return the parameters that an expression uses, directly or through others."""
    used = set(expression.free_symbols)
    for symbol, definition in reversed(context.parameters.items()):
        if symbol in used:
            used |= definition.free_symbols
    return used
