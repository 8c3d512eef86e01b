"""Proof that no point which rounds to the given equilibrium is a strict minimum.

Theorem. A function that is monotone, or concave, along one direction throughout an open set has no
strict minimum in it. Nor has it one at a point from which it does not rise along a ray.

Premises. The function is continuous on the set, and for concavity it has no kink there. The set
holds every rounded coordinate within its tolerance, and the others are exact.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import sympy as sp

from ..._algebra.domain.calculus import KINKS, restrictions
from ..._algebra.domain.space import Space
from ..._algebra.signs.prover import Prover
from ..continuity import may_jump
from .finding import States
from .rounding import piece_on, rounding_box

_STEP = sp.Rational(1, 10**40)  # from an exact coordinate; any length will do
_PROVER_STEPS, _PROVER_DEPTH = 10, 2


def has_no_minimum_near(H: sp.Expr, point: States) -> bool:
    """Tell whether it is proved that nothing which rounds to this point is a strict minimum."""
    box = rounding_box(point)
    exact = {x: value for x, value in point.items() if x not in box.domain}
    inside = piece_on(box, H.xreplace(exact))
    for direction in _directions(box, inside, point):
        slope = _along(box, inside, direction)
        if any(_never_positive(box, inside, side * slope) for side in (1, -1)):
            return True
    for x, value in exact.items():
        beside = H.xreplace({y: v for y, v in exact.items() if y != x})
        for side in (1, -1):
            ray = box.within({x: (value, value + _STEP) if side > 0 else (value - _STEP, value)})
            if _never_positive(ray, piece := piece_on(ray, beside), side * ray.diff(piece, x)):
                return True
    around = box.within({x: (value - _STEP, value + _STEP) for x, value in exact.items()})
    return _is_concave(box, inside, point) or _is_concave(around, piece_on(around, H), point)


def _is_concave(box: Space, H: sp.Expr, point: States) -> bool:
    if H.has(*KINKS) or (hessian := _hessian(box, H, point)) is None:
        return False
    lowest = np.linalg.eigh(hessian)[1][:, 0]
    return any(
        _never_positive(box, H, _along(box, _along(box, H, direction), direction))
        for direction in (lowest, *np.eye(len(lowest)))
    )


def _directions(box: Space, H: sp.Expr, point: States) -> Iterator[np.ndarray]:
    """Yield the axes, and the directions whose slope tells one coordinate of the minimum."""
    yield from np.eye(len(box.states))
    if len(box.states) > 1 and (hessian := _hessian(box, H, point)) is not None:
        yield from np.linalg.pinv(hessian)


def _hessian(box: Space, H: sp.Expr, point: States) -> np.ndarray | None:
    here = box.point(point)
    hessian = np.array([[float(here(e)) for e in row] for row in box.hessian(H).tolist()])
    return hessian if np.isfinite(hessian).all() and hessian.any() else None


def _along(box: Space, e: sp.Expr, direction: np.ndarray) -> sp.Expr:
    steps = zip(direction, box.gradient(e), strict=True)
    return sp.Add(*(sp.Rational(float(step)) * slope for step, slope in steps))


def _never_positive(box: Space, H: sp.Expr, derivative: sp.Expr) -> bool:
    """Tell whether a derivative of H is proved to be ≤ 0, with H continuous, on a small box."""
    radicands, divisors = restrictions(sp.Tuple(H, derivative))
    if H.has(sp.nan, sp.zoo) or not all(map(box.box.never_zero, divisors)):
        return False
    if any(box.box.sign(radicand) != 1 for radicand in radicands):
        return False
    bound = derivative
    if not derivative.has(*KINKS):  # the mean value form, which is tight on a small box
        centre = {x: (low + high) / 2 for x, (low, high) in box.domain.items()}
        moves = (sp.Mul(box.diff(derivative, x), x - c, evaluate=False) for x, c in centre.items())
        bound = sp.Add(derivative.xreplace(centre), *moves, evaluate=False)
    shown = box.box.span(bound).high <= 0
    shown = shown or Prover(_PROVER_STEPS).shows(box, -derivative, _PROVER_DEPTH)
    return shown and not may_jump(box, H)
