"""A model: a system, with a design and a task where they are given."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from .system import System


@dataclass(frozen=True)
class Design:
    """A candidate closed loop x' = F_d ∇H_d. Without F_d it is energy balancing."""

    H_d: sp.Expr | None = None
    equilibrium: Sequence[Any] = ()
    F_d: sp.ImmutableMatrix | None = None
    tune: Sequence[str] = ()
    shapeable: Sequence[sp.Expr] = ()  # the user's own z, to be verified


@dataclass(frozen=True)
class Task:
    """What training minimises: E[terminal_cost + running_weight * ∫ running_cost dt].

    `bind_task` checks one against a system and returns it in normal form: keys are names, every
    state is in ``target`` and ``initial`` as a pair of exact numbers (equal for a single value),
    and each cost is a sympy expression or a callable.
    """

    horizon: Any
    target: Mapping[Any, Any]
    initial: Mapping[Any, Any]
    terminal_cost: sp.Expr | str | Callable[..., Any]
    running_cost: sp.Expr | str | Callable[..., Any]
    running_weight: Any = 1
    input_limits: Mapping[Any, Any] = field(default_factory=dict)
    uncertain: Mapping[Any, Any] = field(default_factory=dict)
    design: Design | None = None  # the file's [design], whose family is trained
    training: Mapping[str, Any] = field(default_factory=dict)  # the file's [training], as read


@dataclass(frozen=True)
class Model:
    """The contents of a model file."""

    system: System
    design: Design | None = None
    task: Task | None = None
