"""Mechanisms from a Lagrangian, or from the equations of sympy.physics.mechanics."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.simplify.fu import TR8

from ..._errors import ModelError
from ..._expressions import limits
from ..._expressions.context import Context, is_list
from ..._expressions.names import brief, listed, quoted
from .declarations import declare, declare_definitions, declare_parameters, symbols_in
from .dry_friction import with_signs
from .mechanism import by_degree, inverse

#: `System.mechanical`, which each function here is handed and finishes with.
Mechanical = Callable[..., Any]

_TIDIED_OPERATIONS = 2000  # multiplying out a larger expression can take minutes


def from_lagrangian(
    mechanical: Mechanical, L: Any, coordinates: Any, velocities: Any, given: Mapping[str, Any]
) -> Any:
    """Return the mechanism of L = vᵀM v/2 + a(q)ᵀv − V(q); see `System.from_lagrangian`."""
    plain = _plain_symbols(coordinates if is_list(coordinates) else ())
    coordinates, L = _replaced(coordinates, plain), _replaced(L, plain)
    given = {key: _replaced(value, plain) for key, value in given.items()}
    _check_autonomous(plain, L)
    context, adopt = Context(), symbols_in(L, *given.values())
    q = declare(context, "coordinates", coordinates, limits.STATES // 2, adopt)
    context.finish()
    if velocities is None:
        velocities = [quoted(f"{x.name}_dot") for x in q]
    v = declare(context, "velocities", _replaced(velocities, plain), limits.STATES // 2, adopt)
    if len(v) != len(q):
        context.report("velocities", f"expected {len(q)} name(s), one a coordinate")
    context.states = q + v
    declare_parameters(context, given["parameters"], adopt)
    definitions = given["definitions"] if isinstance(given["definitions"], Mapping) else {}
    declare_definitions(context, _needed(definitions, L), (), adopt)
    L = context.expression("L", L)
    context.finish()
    # A velocity with a name of the user's becomes a definition, if another argument uses it.
    others = [given[key] for key in ("D", "B", "force", "definitions")]
    own = {w: sp.Symbol(f"{x.name}_dot") for w, x in zip(v, q, strict=True)}
    if named := {
        w: rate for w, rate in own.items() if w.name != rate.name and _mentions(others, w)
    }:
        given["definitions"] = {**named, **definitions}

    parts = by_degree(L, v)
    if parts is None:
        raise ModelError(f"L: it must be quadratic in the velocities {listed(v)}")
    M = sp.Matrix(
        len(q), len(q), lambda i, j: parts.get((min(i, j), max(i, j)), 0) * (1 + (i == j))
    )
    # Terms linear in the velocities do no work: they are a skew part of D.
    curl = sp.Matrix([parts.get((i,), 0) for i in range(len(q))]).jacobian(q)
    if any((gyroscopic := (curl - curl.T).applyfunc(tidied)).values()):
        plain_system = mechanical(q, M, 0, **given)
        assert plain_system.mechanism is not None
        given["D"] = plain_system.mechanism.D + gyroscopic
    return mechanical(q, M.applyfunc(tidied), -parts.get((), sp.S.Zero), **given)


def _mentions(value: Any, name: Any) -> bool:
    return re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", str(value)) is not None


def _needed(definitions: Mapping[Any, Any], expression: Any) -> dict[Any, Any]:
    """Return the definitions that an expression uses, directly or through others."""
    needed: dict[Any, Any] = {}
    while more := {
        name: value
        for name, value in definitions.items()
        if name not in needed and any(_mentions(e, name) for e in (expression, *needed.values()))
    }:
        needed |= more
    return needed


def from_mechanics(
    mechanical: Mechanical, method: Any, inputs: Any, V: Any, given: Mapping[str, Any]
) -> Any:
    """Return the mechanism of M(q) q'' = f(q, q', u); see `System.from_mechanics`."""
    functions, M, forcing, potential, speeds = _equations(method)
    given = {**given, "definitions": _replaced(given["definitions"], speeds)}
    if inputs is None:
        inputs = sorted(forcing.atoms(AppliedUndef) - set(functions), key=str)
    elif not is_list(inputs):
        raise ModelError(f"inputs: expected a list of symbols, not {brief(inputs)}")
    named = {f.name: f for f in forcing.atoms(AppliedUndef)}
    inputs = [named.get(str(u), u) for u in inputs]
    plain = _plain_symbols([*functions, *inputs])
    given = {key: _replaced(value, plain) for key, value in given.items()}
    M, forcing, V = (_replaced(e, plain) for e in (M, forcing, potential if V is None else V))
    _check_autonomous(plain, M, forcing, V)

    context, adopt, n = Context(), symbols_in(M, forcing, V), len(functions)
    names = [plain[f] for f in (*functions, *map(_rate, functions))]
    context.states = declare(context, "coordinates", names, limits.STATES, adopt)
    if inputs:
        context.inputs = declare(context, "inputs", _replaced(inputs, plain), limits.INPUTS, adopt)
    declare_parameters(context, given["parameters"], adopt)
    q, v, u = context.states[:n], context.states[n:], context.inputs
    # Read as one, so that a symbol without a value is reported once.
    with context.at("the equations (a symbol that is a control belongs in inputs)"):
        context.convert(sp.Add(*(sp.Symbol(s.name) for s in adopt.values())))
    context.finish()
    M = context.matrix("the mass matrix", M, n, n, of=q)
    forcing = context.matrix("the forcing", forcing, n, 1, of=(*q, *v, *u))
    V = context.expression("V", V, of=q)
    context.finish()
    assert M is not None and forcing is not None

    M, velocity = M.applyfunc(tidied), sp.Matrix(v)
    B = forcing.jacobian(u).applyfunc(tidied) if u else None
    if B is not None and B.has(*u):
        raise ModelError(f"inputs: the forces must be linear in {listed(u)}")
    # What remains of the forces, once those of inertia are taken out, is −∇V − D q'.
    inertial = (M * velocity).jacobian(q) * velocity - (velocity.T * M * velocity / 2).jacobian(q).T
    applied = forcing.xreplace(dict.fromkeys(u, sp.S.Zero))
    applied = applied.applyfunc(lambda e: with_signs(sp.expand_mul(e), v) if e.has(sp.Abs) else e)
    static = applied.applyfunc(partial(_at_rest, v))
    V = _potential(static, q, V)
    D, force = _friction(applied - static + inertial, v)

    if D.has(*v) or (B is not None and B.has(*v)):
        momenta = mechanical(q, M, V, **given).states[n:]
        in_momenta = dict(zip(v, inverse(M) * sp.Matrix(momenta), strict=True))
        B, D = (None if A is None else A.xreplace(in_momenta) for A in (B, D))
    force = force.xreplace({x: sp.Symbol(f"{y.name}_dot") for x, y in zip(v, q, strict=True)})
    return mechanical(q, M, V, inputs=u or None, B=B, D=D, force=force, **given)


def _equations(
    method: Any,
) -> tuple[list[sp.Expr], sp.Matrix, sp.Matrix, sp.Expr, dict[sp.Expr, sp.Expr]]:
    """Return q, M and f of M q'' = f(q, q', u), the known potential, and the speeds in q'."""
    from sympy.physics.mechanics import KanesMethod, LagrangesMethod, System

    if isinstance(method, System):
        if method.eom_method is None:
            try:
                method.form_eoms()
            except ValueError as error:
                raise ModelError(f"sympy cannot form this system's equations: {error}") from None
        method = method.eom_method
    constrained = ModelError("constraints are not supported; use independent coordinates")
    if isinstance(method, LagrangesMethod):
        if len(method.coneqs):
            raise constrained
        if method.eom is None:
            method.form_lagranges_equations()
        q = list(method.q)
        potential = -method._L.xreplace({_rate(x): sp.S.Zero for x in q})
        return q, method.mass_matrix, method.forcing, potential, {}
    if not isinstance(method, KanesMethod):
        raise ModelError(
            "expected a mechanics.System, a LagrangesMethod or a KanesMethod, "
            f"not {type(method).__name__}"
        )
    q, speeds = list(method.q), method.u
    if len(method._udep) or len(method._qdep) or len(speeds) != len(q):
        raise constrained
    try:
        M, forcing, kinematics = method.mass_matrix, method.forcing, method.kindiffdict()
    except (ValueError, AttributeError):
        raise ModelError("give the method its kd_eqs, and call its kanes_equations first") from None

    # The generalised speeds are E(q) q'. Changing to q' multiplies the equations by Eᵀ.
    rates = sp.Matrix([_rate(x) for x in q])
    W = rates.xreplace(kinematics).jacobian(speeds)
    if any((rates.xreplace(kinematics) - W * speeds).applyfunc(tidied).values()):
        raise ModelError("the kinematic equations must be linear in the generalised speeds")
    E = W if sp.eye(len(q)) == W else W.applyfunc(sp.simplify).inv("ADJ").applyfunc(sp.simplify)
    in_rates = dict(zip(speeds, E * rates, strict=True))
    forcing = forcing.xreplace(in_rates) - M * E.diff(*q[0].args) * rates
    return q, E.T * M * E, E.T * forcing, sp.S.Zero, in_rates


def _potential(force: sp.Matrix, q: Sequence[sp.Symbol], V: sp.Expr) -> sp.Expr:
    """Add to V what makes the force equal to −∇V."""
    for index, x in enumerate(q):
        rest = tidied(-force[index] - V.diff(x))
        if rest.has(*q[:index]):
            rest = sp.simplify(rest)
        if rest.has(*q[:index]):
            raise ModelError(
                f"the force on {x} at rest is not the slope of a potential; "
                "make the force that is not conservative an input"
            )
        V += sp.integrate(rest, x, conds="none")
        if V.has(sp.Integral, sp.I):
            raise ModelError(f"no potential was found for the force {brief(-rest)}; give it as V")
    return V


def _at_rest(v: Sequence[sp.Symbol], force: sp.Expr) -> sp.Expr:
    """Return a force at zero velocity. Dry friction, which may read v/|v|, counts as none."""
    terms = (
        t.xreplace(dict.fromkeys(v, sp.S.Zero)) for t in sp.Add.make_args(sp.expand_mul(force))
    )
    return sp.Add(*(term for term in terms if not term.has(sp.nan, sp.zoo)))


def _friction(force: sp.Matrix, v: Sequence[sp.Symbol]) -> tuple[sp.Matrix, sp.Matrix]:
    """Write a force as −D(q, v) v, and a rest that is no multiple of a velocity."""
    D, rest = sp.zeros(len(v)), sp.zeros(len(v), 1)
    for i, entry in enumerate(force):
        for term in sp.Add.make_args(_canonical(entry)):
            powers = term.as_powers_dict()
            degrees = [powers[x] if sp.S(powers[x]).is_positive else 0 for x in v]
            if not any(degrees) or _has_pole_at_rest(v, term):
                rest[i] += term
                continue
            # Sharing a term by Euler's rule makes D symmetric for a dissipation function.
            for j, degree in enumerate(degrees):
                if degree:
                    D[i, j] -= term / v[j] * degree / sum(degrees)
    return D, rest


def _has_pole_at_rest(v: Sequence[sp.Symbol], term: sp.Expr) -> bool:
    return term.xreplace(dict.fromkeys(v, sp.S.Zero)).has(sp.nan, sp.zoo)


def tidied(e: sp.Expr) -> sp.Expr:
    """Return an expression with the sin² + cos² of kinematics removed, if that makes it shorter."""
    if not e.has(sp.sin, sp.cos):
        return min(e, sp.expand(e), key=sp.count_ops) if e.count_ops() < 100 else e
    if e.count_ops() > _TIDIED_OPERATIONS:
        return e
    return min(e, sp.factor_terms(_canonical(e)), key=sp.count_ops)


def _canonical(e: sp.Expr) -> sp.Expr:
    """Multiply out, and write products of sines and cosines as sums, so that equal terms meet."""
    e, previous = sp.expand(e), None
    for _ in range(10):
        if e == previous:
            break
        e, previous = sp.expand(TR8(e)), e
    return e


def _rate(function: Any) -> Any:
    return function.diff(*function.args) if isinstance(function, AppliedUndef) else None


def _plain_symbols(items: Sequence[Any]) -> dict[sp.Expr, sp.Symbol]:
    """Return a symbol for each function of time among the items, and one for its rate."""
    plain = {}
    for item in items:
        if isinstance(item, AppliedUndef) and len(item.args) == 1:
            plain[item] = sp.Symbol(item.name, real=True)
            plain[_rate(item)] = sp.Symbol(f"{item.name}_dot", real=True)
    return plain


def _check_autonomous(plain: Mapping[sp.Expr, sp.Symbol], *expressions: Any) -> None:
    times = {f.args[0] for f in plain if isinstance(f, AppliedUndef)}
    for e in expressions:
        if isinstance(e, sp.Basic | sp.MatrixBase) and e.free_symbols & times:
            what = listed(sorted(e.atoms(AppliedUndef) or times, key=str))
            raise ModelError(
                f"the equations depend on {what}; only coordinates and inputs may vary"
            )


def _replaced(value: Any, plain: Mapping[sp.Expr, sp.Symbol]) -> Any:
    if isinstance(value, sp.Basic | sp.MatrixBase):
        return value.xreplace(plain)
    if isinstance(value, Mapping):
        return {_replaced(key, plain): _replaced(item, plain) for key, item in value.items()}
    return [_replaced(item, plain) for item in value] if is_list(value) else value
