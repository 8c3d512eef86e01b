"""Reads the parts of a system, entered by F, g and H or as a mechanism."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sympy as sp

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.context import Context, as_rows, is_list
from ..._expressions.names import quoted, unquoted
from .declarations import declare, declare_domain, declare_parameters, symbols_in
from .mechanism import Mechanism
from .sampling import indefinite_at, unequal_pair

Structure = tuple[sp.ImmutableMatrix, sp.ImmutableMatrix, sp.Expr]


def declare_rest(
    context: Context, prefix: str, given: Mapping[str, Any], m: int, adopt: Mapping[str, sp.Symbol]
) -> None:
    """Declare the m inputs, the parameters and the domain, once the states are known."""
    if m > limits.INPUTS:
        raise ModelError(
            *context.problems, f"{prefix}inputs: there are {m}; the limit is {limits.INPUTS}"
        )
    inputs = given.get("inputs")
    if inputs is None:
        # A default name gives way to one that the user has declared.
        parameters = given.get("parameters")
        taken = {*context.symbols, *map(str, parameters if isinstance(parameters, Mapping) else ())}
        stem = "u"
        while any(f"{stem}{i + 1}" in taken for i in range(m)):
            stem += "_"
        inputs = [f"{stem}{i + 1}" for i in range(max(m, 1))]
    context.inputs = declare(context, f"{prefix}inputs", inputs, limits.INPUTS, adopt)
    if m and context.inputs and len(context.inputs) != m:
        context.report(f"{prefix}inputs", f"{len(context.inputs)} name(s) for {m} input(s)")
    declare_parameters(context, given.get("parameters"), adopt)
    declare_domain(context, given.get("domain"))


def _columns(matrix: Any) -> int:
    return 0 if matrix is None else max(map(len, as_rows(matrix)), default=0)


def read_structure(context: Context, prefix: str, given: Mapping[str, Any]) -> Structure | None:
    """Read F, g and H. ``given`` holds the arguments of `System`; a missing one is skipped."""
    adopt = symbols_in(*given.values())
    if "states" in given:
        context.states = declare(context, f"{prefix}states", given["states"], limits.STATES, adopt)
    n = len(context.states)
    if not n:
        return None
    declare_rest(context, prefix, given, _columns(given.get("g")), adopt)
    H = context.expression(f"{prefix}H", given["H"]) if "H" in given else None
    F = context.matrix(f"{prefix}F", given["F"], n, n) if "F" in given else None
    g = context.matrix(f"{prefix}g", given["g"], n) if "g" in given else None
    return None if F is None or g is None or H is None else (F, g, H)


def read_mechanism(context: Context, prefix: str, given: Mapping[str, Any]) -> Mechanism | None:
    """Read M, V, D and B. ``given`` holds the arguments of `System.mechanical`."""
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
    D = read_gain(context, f"{prefix}D", 0 if D is None else D, n)
    B = sp.eye(n).as_immutable() if B is None else context.matrix(f"{prefix}B", B, n)
    if M is None or V is None or D is None or B is None:
        return None
    if (place := indefinite_at(M, context.values, context.domain)) is not None:
        fix = "check the masses" + (", or restrict the domain" if place else "")
        context.report(f"{prefix}M", f"it is not positive definite{place}; {fix}")
    return Mechanism(context.states, V, D, B, M=M)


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
