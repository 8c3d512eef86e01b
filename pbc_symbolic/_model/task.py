"""A task, and its check against a system."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from .._errors import ModelError
from .._expressions.context import Context, Range
from .._expressions.names import brief
from .._program.node import Node
from .design import Design, read_design
from .equilibrium.completion import complete, read_entries
from .equilibrium.search import Surroundings
from .plant.robot_loads import check_uncertain_inertia
from .system import System, context_of
from .task_parts.costs import input_rates_in, is_callable, read_cost
from .task_parts.limits import (
    UNLIMITED,
    check_target_inside,
    ends_of,
    positive,
    read_input_limits,
    read_integrated,
    read_state_limits,
    read_timing,
)
from .task_parts.start_map import start_map
from .task_parts.starts import read_starts

COSTS = ("terminal_cost", "running_cost")


@dataclass(frozen=True)
class Task:
    """What training minimises: E[terminal_cost + running_weight * ∫ running_cost dt].

    Keys are symbols or names. Wherever a number goes, an expression of parameters may stand.

    Attributes
    ----------
    horizon : number
    target : mapping
        Values for enough states, velocities or definitions to fix an equilibrium; the rest is
        solved for. (low, high) asks for one controller that takes the set point as an argument.
    initial : mapping
        For each state, or a velocity or definition in its place, a value or a uniform (low, high).
    terminal_cost, running_cost : expression or callable
        An expression of states, velocities, definitions and inputs, of their values at the target,
        ``<name>_ref``, and of parameters and ``t``; or a function of batched tensors,
        ``terminal_cost(x, target)`` or ``running_cost(t, x, u, target)``. A running cost may also
        use ``<input>_dot``.
    running_weight : number
    input_limits : mapping
        For some inputs, a bound on the absolute value, or (low, high).
    uncertain : mapping
        (low, high) for some parameters of the plant.
    design : Design, optional
        The design whose family is trained. By default that is energy balancing.
    training : mapping
        Settings of the training, as in a model file's [training].
    state_limits : mapping
        (low, high) for some states, velocities or definitions, to be kept on the way.
    integrate : sequence or bool
        The quantities whose resting error must vanish. True is every actuated coordinate.
    rate, delay : number, optional
        The controller's sample rate in Hz, and the time from a sample to its input.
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
    state_limits: Mapping[Any, Any] = field(default_factory=dict)
    integrate: Sequence[Any] | bool = ()
    rate: Any = None
    delay: Any = None


def callable_costs(task: Task) -> list[str]:
    """Return the names of the costs that are Python functions, which no file can hold."""
    return [key for key in COSTS if is_callable(getattr(task, key))]


def start_states(system: System, task: Task) -> list[Node]:
    """Return each state as a node of ``variables("start", n)``, a bound task's ``initial``.

    The parameters have their nominal values.
    """
    return list(start_map(system, task.initial).states)


def start_box(system: System, task: Task) -> dict[str, Range]:
    """Return exact (low, high) for every state, which enclose all the starts of a bound task."""
    return dict(start_map(system, task.initial).box)


def input_ranges(system: System, task: Task) -> list[tuple[float, float]]:
    """Return (low, high) for every input of a bound task. An end without a limit is infinite."""
    ranges = (ends_of(task.input_limits.get(u.name)) for u in system.inputs)
    return [(float(low), float(high)) for low, high in ranges]


def kept_limits(system: System, task: Task | None) -> dict[str, tuple[sp.Expr, sp.Expr, sp.Expr]]:
    """Return (quantity, low, high) by name, for every limit on the state of a bound task.

    These are the task's ``state_limits`` and a robot's limits on travel and speed; where both
    name a quantity, the tighter ends hold. The quantity is an expression of the states, the
    velocities and the parameters. The ends are exact, and one of them may be infinite.
    """
    context = context_of(system)
    robot = system.mechanism.robot if system.mechanism else None
    sources = (task.state_limits if task else {}, robot.state_limits if robot else {})
    limits = {}
    for symbol in context.quantities:
        ranges = [source[symbol.name] for source in sources if symbol.name in source]
        low = max((low for low, _ in ranges), default=-sp.oo)
        high = min((high for _, high in ranges), default=sp.oo)
        if (low, high) != UNLIMITED:
            limits[symbol.name] = (context.convert(symbol), low, high)
    return limits


def input_rates(system: System, task: Task) -> list[str]:
    """Return each ``<input>_dot`` that the running cost of a bound task reads."""
    return input_rates_in(context_of(system), task.running_cost)


def bind_task(system: System, task: Task) -> Task:
    """Return a task in normal form, or raise ModelError with all its problems.

    Keys are names and numbers are exact. A range is a pair, whose ends are equal for one value.

    - ``target`` holds a range for every state, in state order.
    - ``initial`` does too, if the starts are a box of states. Otherwise it holds n ranges of
      states, velocities and definitions, in that order; see `start_states` and `start_box`.
    - ``input_limits`` holds a positive number for a symmetric limit, and else a range.
    - ``uncertain`` and ``state_limits`` hold ranges, and ``integrate`` is a tuple of names.
    - A cost is a callable, or an expression of the states, velocities, inputs and parameters,
      ``t``, ``<state>_ref``, ``<input>_ref`` and ``<input>_dot``. A declared name hides these four.
    """
    context = context_of(system)
    if not isinstance(task, Task):
        raise ModelError(f"task: expected a Task, such as model.task, not {type(task).__name__}")
    bound = read_task(context, vars(task), system, task.design)
    context.finish()
    return bound


def read_task(
    context: Context, given: Mapping[str, Any], system: System | None, design: Design | None
) -> Task:
    """Read the fields of a task, and its design. A missing field has been reported already."""
    horizon = positive(context, "task.horizon", given.get("horizon", 1))
    initial = read_starts(context, given["initial"], system) if "initial" in given else {}
    input_limits = read_input_limits(context, _optional(given, "input_limits"), system)
    state_limits = read_state_limits(context, _optional(given, "state_limits"))
    starts = start_map(system, initial).box if system and initial else {}
    around = Surroundings(starts, {u: ends_of(e) for u, e in input_limits.items()}, state_limits)
    target = _read_target(context, given["target"], system, around) if "target" in given else {}
    design = None if design is None else read_design(context, design, system, around)
    check_target_inside(context, target, state_limits)
    terminal_cost, running_cost = (
        read_cost(context, key, given.get(key, 0), target) for key in COSTS
    )
    weight = context.number("task.running_weight", given.get("running_weight", 1))
    if weight is not None and weight < 0:
        context.report("task.running_weight", f"it must not be negative, but is {brief(weight)}")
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
        state_limits,
        read_integrated(context, given.get("integrate"), system),
        *read_timing(context, given.get("rate"), given.get("delay"), horizon),
    )


def _optional(given: Mapping[str, Any], key: str) -> Any:
    return {} if given.get(key) is None else given[key]


def _read_target(
    context: Context, value: Any, system: System | None, around: Surroundings
) -> dict[str, Range]:
    place, before = "task.target", len(context.problems)
    entries = read_entries(context, place, value, system).items()
    read = {s: context.range(f"{place}.{s.name}", entry, single=True) for s, entry in entries}
    given = {s: ends for s, ends in read.items() if ends}
    for x, (low, high) in context.domain.items():
        if x in given and (given[x][0] < low or given[x][1] > high):
            context.report(f"{place}.{x.name}", f"it is outside the domain [{low}, {high}]")
    if system is not None and len(context.problems) == before:
        with context.at(place):
            return complete(system, place, given, around)
    return {}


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
