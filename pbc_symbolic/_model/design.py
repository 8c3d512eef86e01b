"""A design, and its check against a system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from .._errors import ModelError
from .._expressions.context import Context, is_list
from .._expressions.names import brief, listed
from .equilibrium.completion import complete, read_entries
from .equilibrium.search import Surroundings
from .plant.mechanism import Mechanism, half_form, inverse
from .plant.parts import read_gain, read_inertia
from .plant.sampling import unequal_pair
from .system import System, context_of, opaque_names

_MECHANICAL = ("M_d", "V_d", "J_2", "K_v")


@dataclass(frozen=True)
class Design:
    """A candidate closed loop x' = F_d ∇H_d. Without F_d it is energy balancing.

    Attributes
    ----------
    H_d : expression, optional
        Leave it out to have `solve` find one.
    equilibrium : sequence or mapping
        The state at which H_d is to have its minimum. A mapping needs only enough states,
        velocities or definitions to fix it.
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


def bind_design(system: System, design: Design) -> Design:
    """Return a design in normal form, or raise ModelError with all its problems.

    Expressions are in the system's symbols. ``equilibrium`` is empty or a tuple in state order,
    whose entries may use parameters. ``tune`` holds names. M_d, V_d, J_2 and K_v have been turned
    into F_d and H_d, and are None.
    """
    context = context_of(system)
    bound = read_design(context, design, system)
    context.finish()
    return bound


def read_design(
    context: Context, design: Design, system: System | None, around: Surroundings | None = None
) -> Design:
    """Read a design. Without a system, which was bad itself, only look for problems."""
    if not isinstance(design, Design):
        raise ModelError(f"design: expected a Design, not {type(design).__name__}")
    n = len(context.states)
    extra = opaque_names(system._parts) if system else {}
    H_d = F_d = None
    if design.H_d is not None:
        H_d = context.expression("design.H_d", design.H_d, extra=extra)
    if design.F_d is not None:
        F_d = context.matrix("design.F_d", design.F_d, n, n)
    if used := [key for key in _MECHANICAL if getattr(design, key) is not None]:
        if design.H_d is not None or design.F_d is not None:
            context.report("design", f"give either F_d and H_d or {listed(used)}, not both")
        elif system and system.mechanism:
            F_d, H_d = _read_mechanical(context, design, system.mechanism)
        elif system:
            context.report(f"design.{used[0]}", "the system is not a mechanism; give F_d and H_d")

    equilibrium: tuple[Any, ...] = ()
    given = design.equilibrium
    if given is not None and not (
        (is_list(given) or isinstance(given, Mapping)) and not len(given)
    ):
        equilibrium = _read_equilibrium(context, given, system, around or Surroundings())
    elif design.H_d is not None or design.V_d is not None:
        context.report("design.equilibrium", f"missing; give a value for {listed(context.states)}")

    tune = [
        context.member("design.tune", name, context.parameters, "a parameter")
        for name in _items(context, "design.tune", design.tune)
    ]
    shapeable = tuple(
        context.expression(f"design.shapeable[{index}]", z)
        for index, z in enumerate(_items(context, "design.shapeable", design.shapeable))
    )
    names = tuple(dict.fromkeys(symbol.name for symbol in tune if symbol is not None))
    return Design(H_d, equilibrium, F_d, names, shapeable)


def _read_equilibrium(
    context: Context, value: Any, system: System | None, around: Surroundings
) -> tuple[Any, ...]:
    """Return an entry for every state. One that is given keeps its parameters."""
    place, before = "design.equilibrium", len(context.problems)
    entries = read_entries(context, place, value, system).items()
    given = {s: context.expression(f"{place}.{s.name}", entry, of=()) for s, entry in entries}
    if tuple(given) == context.states or system is None or len(context.problems) > before:
        return tuple(given.values())
    with context.at(place):
        numbers = {s: context.builder.substitute(e, context.values) for s, e in given.items()}
        point = complete(system, place, {s: (v, v) for s, v in numbers.items()}, around)
        return tuple(given.get(x, point[x.name][0]) for x in context.states)
    return ()


def _items(context: Context, place: str, value: Any) -> list[Any]:
    if value is not None and not is_list(value):
        context.report(place, f"expected a list, as in [{brief(value)}]")
    return list(value) if is_list(value) else []


def _read_mechanical(
    context: Context, design: Design, mechanism: Mechanism
) -> tuple[sp.ImmutableMatrix | None, sp.Expr | None]:
    """Return F_d = [0, M⁻¹M_d; −M_d M⁻¹, J_2 − D M⁻¹M_d − B K_v Bᵀ] and pᵀM_d⁻¹p/2 + V_d."""
    q, D, B = mechanism.coordinates, mechanism.D, mechanism.B
    n, before = len(q), len(context.problems)
    M_d = V_d = None
    if design.M_d is not None and mechanism.robot is not None:
        context.report("design.M_d", "a robot's inertia has no formula to match; leave M_d out")
    elif design.M_d is not None:
        M_d = read_inertia(context, "design.M_d", design.M_d, q)
    if design.V_d is not None:
        V_d = context.expression("design.V_d", design.V_d, of=q, extra=opaque_names(mechanism))
    J_2 = sp.zeros(n) if design.J_2 is None else context.matrix("design.J_2", design.J_2, n, n)
    K_v = read_gain(context, "design.K_v", 0 if design.K_v is None else design.K_v, B.cols)
    if J_2 is not None and (pair := unequal_pair(J_2, -1, context.values, context.domain)):
        i, j = pair
        context.report("design.J_2", f"it must be skew, but [{i}][{j}] is not minus [{j}][{i}]")
    if J_2 is None or len(context.problems) > before:
        return None, None

    ratio, T_d = sp.eye(n), mechanism.T if M_d is None else sp.S.Zero
    if M_d is not None:
        ratio, T_d = mechanism.M_inverse * M_d, half_form(inverse(M_d), mechanism.momenta)
        if context.expression("design.M_d", T_d) is None:
            return None, None
    H_d = None if V_d is None else T_d + V_d
    if all(getattr(design, key) is None for key in ("M_d", "J_2", "K_v")):
        return None, H_d
    lower = (-ratio.T).row_join(J_2 - D * ratio - B * K_v * B.T)
    return sp.ImmutableMatrix(sp.zeros(n).row_join(ratio).col_join(lower)), H_d
