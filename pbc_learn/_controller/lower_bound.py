"""Whether H_d is bounded below, which makes the closed loop passive in the large."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import sympy as sp

from pbc_symbolic import Verdict
from pbc_symbolic._interface import (
    ZERO,
    Interval,
    Node,
    Program,
    definite_inertia,
    dot,
    enclose,
    ordered,
    substitute,
)

from .base_design import BaseDesign
from .law import ClosedFormLaw
from .networks import Basis, Network

_LOCAL = "so passivity is claimed only locally, in the certified region"


def bounded_below(
    base: BaseDesign, law: ClosedFormLaw, weights: Mapping[str, np.ndarray]
) -> Verdict:
    """Decide whether H_d = H_0 + Φ has a lower bound on the domain.

    Φ is a bounded network and a convex term that grows, less a share c <= 1 of the plant's own
    potential. So a bound on H_0 is enough.
    """
    form = law.form.potential
    bounded = (
        form is None
        or isinstance(form, Basis)
        or (isinstance(form, Network) and form.layers[-1][1] == "tanh")
    )
    if base.z and not bounded:
        return Verdict("undecided", f"the potential is a module of your own, {_LOCAL}")
    mechanism = base.system.mechanism
    # Where an input's range is not centred, Φ holds a linear term that nothing in it outgrows.
    centre = np.zeros(len(base.z)) if law.limits is None else law.limits.slope
    H_0 = base.H_0 + dot(centre.tolist(), base.z)
    if base.coordinates and mechanism is None:
        return Verdict(
            "undecided", f"H is not the sum of a kinetic and a potential energy, {_LOCAL}"
        )
    if base.balancing and mechanism is not None:
        inertia = definite_inertia(base.system, base.task)
        if inertia.verdict == "refuted" and _momenta_are_free(base):
            method = "M is not positive definite, so H_d falls without end as p grows"
            return Verdict("refuted", method, inertia.witness)
        rest = dict.fromkeys(base.x[len(base.x) // 2 :], ZERO)
        if inertia and _has_floor(base, substitute([H_0], rest)[0], weights):
            return Verdict("proved", "V is bounded below on the domain, and M is positive definite")
    if _has_floor(base, H_0, weights):
        return Verdict("proved", "H_0 is bounded below on the domain, by intervals")
    if base.system.joints is None and not centre.any() and _convex_quadratic(base, weights):
        return Verdict("proved", "H_0 is a convex quadratic and terms that are bounded below")
    return Verdict("undecided", f"no lower bound on H_0 was found, {_LOCAL}")


def _momenta_are_free(base: BaseDesign) -> bool:
    """Tell whether neither the domain nor Φ holds the momenta back."""
    half = len(base.x) // 2
    unbounded = np.isinf([base.domain.low[half:], base.domain.high[half:]]).all()
    return bool(unbounded) and set(base.x[half:]).isdisjoint(ordered(base.z))


def _has_floor(base: BaseDesign, energy: Node, weights: Mapping[str, np.ndarray]) -> bool:
    domain = base.domain
    bounds = enclose(
        Program({"x": base.x}, {"H": [energy]}), weights, x=Interval(domain.low, domain.high)
    )
    return bool(np.isfinite(bounds["H"].low).all())


def _convex_quadratic(base: BaseDesign, weights: Mapping[str, np.ndarray]) -> bool:
    system, family = base.system, base.family
    tuned = dict(
        zip(base.tune, base.values(list(base.tuned.values()), weights=weights), strict=True)
    )
    values = system.with_parameters(tuned).values if tuned else system.values
    energy = (system.H if family.H_0 is None else family.H_0).xreplace(values)
    x, terms = system.states, sp.Add.make_args(energy)
    quadratic = sp.Add(
        *(term for term in terms if not _has_floor(base, base.plant.scope(term), {}))
    )
    # Squares with a floor may still be needed, to outgrow a cross term.
    quadratic += sp.Add(
        *(t for t in terms if _is_quadratic(t, x) and _has_floor(base, base.plant.scope(t), {}))
    )
    if not _is_quadratic(quadratic, x):
        return False
    hessian = sp.hessian(quadratic, x)
    if not all(entry.is_Rational for entry in hessian) or not hessian.is_positive_semidefinite:
        return False
    # A linear term is harmless along what the quadratic, or Φ's own through a linear z, holds.
    rows = [
        sp.Matrix([z.xreplace(values)]).jacobian(x)
        for z in family.z
        if not base.limited and z not in system.angles
    ]
    held = sp.Matrix.vstack(
        hessian, *(row for row in rows if all(entry.is_Rational for entry in row))
    )
    linear = sp.Matrix([quadratic]).jacobian(x).xreplace(dict.fromkeys(x, 0))
    return all((linear * free)[0] == 0 for free in held.nullspace())


def _is_quadratic(term: sp.Expr, x: tuple[sp.Symbol, ...]) -> bool:
    return term.is_polynomial(*x) is True and sp.total_degree(term, *x) <= 2
