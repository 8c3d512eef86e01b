"""A model: a system, with a design and a task where they are given."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from .display import as_latex, as_text, model_rows
from .system import System


@dataclass(frozen=True)
class Design:
    """A candidate closed loop x' = F_d ∇H_d. Without F_d it is energy balancing.

    Attributes
    ----------
    H_d : expression, optional
        Leave it out to have `solve` find one.
    equilibrium : sequence or mapping
        The state at which H_d is to have its minimum.
    F_d : matrix, optional
    tune : sequence of str
        The parameters that training may change.
    shapeable : sequence of expressions
        Your own shapeable functions z, to be verified.
    M_d, V_d, J_2, K_v : optional
        For a mechanism, in place of F_d and H_d: the closed loop's inertia (by default M) and
        potential, the skew gyroscopic matrix, and the gain of the injected damping.
    """

    H_d: sp.Expr | None = None
    equilibrium: Sequence[Any] = ()
    F_d: sp.ImmutableMatrix | None = None
    tune: Sequence[str] = ()
    shapeable: Sequence[sp.Expr] = ()
    M_d: Any = field(default=None, repr=False)
    V_d: Any = field(default=None, repr=False)
    J_2: Any = field(default=None, repr=False)
    K_v: Any = field(default=None, repr=False)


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


@dataclass(frozen=True)
class Model:
    """The contents of a model file."""

    system: System
    design: Design | None = None
    task: Task | None = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as a file that `load` reads back. A robot's URDF is copied beside it."""
        from .writer import save_model

        save_model(self, path)

    def __repr__(self) -> str:
        return as_text(self.system.name, model_rows(self))

    def _repr_latex_(self) -> str:
        return as_latex(self.system.name, model_rows(self))
