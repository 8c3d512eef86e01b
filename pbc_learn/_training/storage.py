"""Whether H_d is bounded below, which makes the closed loop passive in the large."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import sympy as sp

from pbc_symbolic import Verdict
from pbc_symbolic._program.backends.interval_backend import Interval, enclose
from pbc_symbolic._program.node import ZERO, Node, substitute
from pbc_symbolic._program.program import Program

from .._controller.frame import Box, Frame
from .._controller.law import Law
from .._controller.networks import Basis, Network

_LOCAL = "so passivity is claimed only locally, in the certified region"


def bounded_below(frame: Frame, law: Law, weights: Mapping[str, np.ndarray]) -> Verdict:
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
    if frame.z and not bounded:
        return Verdict("undecided", f"the potential is a module of your own, {_LOCAL}")
    mechanism = frame.system.mechanism
    if frame.coordinates and mechanism is None:
        return Verdict(
            "undecided", f"H is not the sum of a kinetic and a potential energy, {_LOCAL}"
        )
    if frame.balancing and mechanism is not None:
        rest = dict.fromkeys(frame.x[len(frame.x) // 2 :], ZERO)
        if _has_floor(frame, substitute([frame.H_0], rest)[0], weights):
            return Verdict("proved", "V is bounded below on the domain, and M is positive definite")
    if _has_floor(frame, frame.H_0, weights):
        return Verdict("proved", "H_0 is bounded below on the domain, by intervals")
    if frame.system.joints is None and _convex_quadratic(frame, weights):
        return Verdict("proved", "H_0 is a convex quadratic and terms that are bounded below")
    return Verdict("undecided", f"no lower bound on H_0 was found, {_LOCAL}")


def _has_floor(frame: Frame, energy: Node, weights: Mapping[str, np.ndarray]) -> bool:
    domain = Box.of(frame.system.domain)
    bounds = enclose(
        Program({"x": frame.x}, {"H": [energy]}), weights, x=Interval(domain.low, domain.high)
    )
    return bool(np.isfinite(bounds["H"].low).all())


def _convex_quadratic(frame: Frame, weights: Mapping[str, np.ndarray]) -> bool:
    system, family = frame.system, frame.family
    tuned = dict(
        zip(frame.tune, frame.values(list(frame.tuned.values()), weights=weights), strict=True)
    )
    values = system.with_parameters(tuned).values if tuned else system.values
    energy = (system.H if family.H_0 is None else family.H_0).xreplace(values)
    x, terms = system.states, sp.Add.make_args(energy)
    quadratic = sp.Add(
        *(term for term in terms if not _has_floor(frame, frame.plant.scope(term), {}))
    )
    # Squares with a floor may still be needed, to outgrow a cross term.
    quadratic += sp.Add(
        *(t for t in terms if _is_quadratic(t, x) and _has_floor(frame, frame.plant.scope(t), {}))
    )
    if not _is_quadratic(quadratic, x):
        return False
    hessian = sp.hessian(quadratic, x)
    if not all(entry.is_Rational for entry in hessian) or not hessian.is_positive_semidefinite:
        return False
    # A linear term is harmless along what the quadratic, or Φ's own through a linear z, holds.
    rows = [
        sp.Matrix([z.xreplace(values)]).jacobian(x) for z in family.z if not frame.task.input_limits
    ]
    held = sp.Matrix.vstack(
        hessian, *(row for row in rows if all(entry.is_Rational for entry in row))
    )
    tilt = sp.Matrix([quadratic]).jacobian(x).xreplace(dict.fromkeys(x, 0))
    return all((tilt * free)[0] == 0 for free in held.nullspace())


def _is_quadratic(term: sp.Expr, x: tuple[sp.Symbol, ...]) -> bool:
    return term.is_polynomial(*x) is True and sp.total_degree(term, *x) <= 2
