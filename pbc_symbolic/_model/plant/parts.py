"""Reads the parts of a system, entered by F, g and H or as a mechanism."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import sympy as sp

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.context import Context, as_rows, is_list
from ..._expressions.names import listed, quoted, unquoted
from .declarations import (
    declare,
    declare_angles,
    declare_definitions,
    declare_domain,
    declare_parameters,
    symbols_in,
)
from .dry_friction import with_signs
from .mechanism import Mechanism, inverse
from .sampling import aperiodic_in, indefinite_at, unequal_pair


class Structure(NamedTuple):
    """x' = F∇H + source + g u. A plant that is given by f has it as its source, and F = H = 0."""

    F: sp.ImmutableMatrix
    g: sp.ImmutableMatrix
    H: sp.Expr
    source: sp.ImmutableMatrix
    has_energy: bool = True


def structure_table(parts: Structure) -> dict[str, Any]:
    """Return the parts under the keys that they are entered by."""
    if not parts.has_energy:
        return {"f": parts.source, "g": parts.g}
    source = {"source": parts.source} if any(parts.source.values()) else {}
    return {"H": parts.H, "F": parts.F, **source, "g": parts.g}


def declare_rest(
    context: Context,
    prefix: str,
    given: Mapping[str, Any],
    m: int,
    adopt: Mapping[str, sp.Symbol],
    mechanical: bool = True,
) -> None:
    """Declare the m inputs and all other names, the angles and the domain, given the states."""
    if m > limits.INPUTS:
        raise ModelError(
            *context.problems, f"{prefix}inputs: there are {m}; the limit is {limits.INPUTS}"
        )
    inputs = given.get("inputs")
    if inputs is None:
        # A default name gives way to one that the user has declared.
        tables = (given.get("parameters"), given.get("definitions"))
        taken = {
            *context.symbols,
            *(str(key) for t in tables if isinstance(t, Mapping) for key in t),
        }
        stem = "u"
        while any(f"{stem}{i + 1}" in taken for i in range(m)):
            stem += "_"
        inputs = [f"{stem}{i + 1}" for i in range(max(m, 1))]
    context.inputs = declare(context, f"{prefix}inputs", inputs, limits.INPUTS, adopt)
    if m and context.inputs and len(context.inputs) != m:
        context.report(f"{prefix}inputs", f"{len(context.inputs)} name(s) for {m} input(s)")
    declare_parameters(context, given.get("parameters"), adopt)
    coordinates = context.states[: len(context.states) // 2] if mechanical else ()
    declare_definitions(context, given.get("definitions"), coordinates, adopt)
    declare_angles(context, f"{prefix}angles", given.get("angles"), coordinates or context.states)
    declare_domain(context, given.get("domain"))


def _columns(matrix: Any) -> int:
    return 0 if matrix is None else max(map(len, as_rows(matrix)), default=0)


def read_structure(context: Context, prefix: str, given: Mapping[str, Any]) -> Structure | None:
    """Read F, g, H and a source, or f and g. ``given`` holds the arguments of `System`."""
    adopt = symbols_in(*given.values())
    if "states" in given:
        context.states = declare(context, f"{prefix}states", given["states"], limits.STATES, adopt)
    n, before = len(context.states), len(context.problems)
    if not n:
        return None
    declare_rest(context, prefix, given, _columns(given.get("g")), adopt, mechanical=False)
    has = {key for key in ("H", "F", "source", "f") if given.get(key) is not None}
    if "f" in has and len(has) > 1:
        context.report(
            f"{prefix}f",
            f"it stands in place of {listed(sorted(has - {'f'}))}; give one or the other",
        )
    for key in () if "f" in has else sorted({"H", "F"} - has):
        context.report(
            f"{prefix}{key}", "missing; give H and F, or f for a plant without an energy"
        )
    H = context.expression(f"{prefix}H", given["H"]) if "H" in has else sp.S.Zero
    F = context.matrix(f"{prefix}F", given["F"], n, n) if "F" in has else _zeros(n, n)
    if "g" in given and given["g"] is None:
        context.report(f"{prefix}g", "missing; give the matrix by which the inputs enter")
    g = None if given.get("g") is None else context.matrix(f"{prefix}g", given["g"], n)
    key = "f" if "f" in has else "source"
    source = context.matrix(f"{prefix}{key}", given[key], n, 1) if key in has else _zeros(n, 1)
    if F is None or g is None or H is None or source is None or len(context.problems) > before:
        return None
    _check_periodic(context, prefix, {"H": H, "F": F, "g": g, key: source})
    return Structure(F, g, H, source, has_energy="f" not in has)


def _zeros(rows: int, columns: int) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix.zeros(rows, columns)


def _check_periodic(context: Context, prefix: str, parts: Mapping[str, Any]) -> None:
    """An energy may gain a constant with each turn, as under a constant torque."""
    domain = {**context.domain, **dict.fromkeys(context.velocities, (-sp.oo, sp.oo))}
    for angle in context.angles:
        for key, part in parts.items():
            if aperiodic_in(part, angle, context.values, domain):
                problem = (
                    f"{key} is not the same 2*pi further on in {angle}, which is then no angle"
                )
                context.report(f"{prefix}angles", f"{problem}; remove it from the list")


def read_mechanism(context: Context, prefix: str, given: Mapping[str, Any]) -> Mechanism | None:
    """Read M, V, D, B and a force. ``given`` holds the arguments of `System.mechanical`."""
    if "coordinates" not in given:
        return None
    adopt, most = symbols_in(*given.values()), limits.STATES // 2
    q = declare(context, f"{prefix}coordinates", given["coordinates"], most, adopt)
    n = len(q)
    if not n:
        return None
    momenta = given.get("momenta")
    if momenta is not None and (not is_list(momenta) or len(momenta) != n):
        context.report(f"{prefix}momenta", f"expected a list of {n} name(s), one a coordinate")
        momenta = None
    if momenta is None:
        momenta = [quoted(f"p_{unquoted(x.name)}") for x in q]
    context.states = q + declare(context, f"{prefix}momenta", momenta, most, adopt)
    D, B = given.get("D"), given.get("B")
    declare_rest(context, prefix, given, n if B is None else _columns(B), adopt)
    M = read_inertia(context, f"{prefix}M", given["M"], q) if "M" in given else None
    V = context.expression(f"{prefix}V", given["V"], of=q) if "V" in given else None
    if M is not None:
        context.velocity_formulas = cache(
            lambda: dict(
                zip(context.velocities, inverse(M) * sp.Matrix(context.states[n:]), strict=True)
            )
        )
    force = _zeros(n, 1)
    if given.get("force") is not None:
        force = context.matrix(
            f"{prefix}force", given["force"], n, 1, (*context.states, *context.velocities)
        )
    D = read_gain(context, f"{prefix}D", 0 if D is None else D, n)
    B = sp.eye(n).as_immutable() if B is None else context.matrix(f"{prefix}B", B, n)
    if M is None or V is None or D is None or B is None or force is None:
        return None
    force = force.applyfunc(lambda entry: with_signs(entry, context.velocities))
    if (place := indefinite_at(M, context.values, context.domain)) is not None:
        fix = "check the masses" + (", or restrict the domain" if place else "")
        context.report(f"{prefix}M", f"it is not positive definite{place}; {fix}")
    _check_periodic(context, prefix, {"M": M, "V": V, "D": D, "B": B, "force": force})
    return Mechanism(context.states, V, D, B, M=M, velocities=context.velocities, force=force)


def read_inertia(
    context: Context, place: str, value: Any, q: tuple[sp.Symbol, ...]
) -> sp.ImmutableMatrix | None:
    """Read a symmetric matrix of the coordinates."""
    M = context.matrix(place, value, len(q), len(q), of=q)
    if M is None:
        return None
    if pair := unequal_pair(M, 1, context.values, context.domain):
        i, j = pair
        context.report(place, f"it must be symmetric, but [{i}][{j}] differs from [{j}][{i}]")
        return None
    return sp.ImmutableMatrix(*M.shape, lambda i, j: M[min(i, j), max(i, j)])


def read_gain(context: Context, place: str, value: Any, n: int) -> sp.ImmutableMatrix | None:
    """Read a square matrix, where a scalar stands for that multiple of the identity."""
    if is_list(value) or isinstance(value, sp.MatrixExpr):
        return context.matrix(place, value, n, n)
    scalar = context.expression(place, value)
    return None if scalar is None else (sp.eye(n) * scalar).as_immutable()
