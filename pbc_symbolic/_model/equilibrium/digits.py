"""Refines a root far beyond floating point, and recognises the simple numbers in it."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from ..._program.expansion import closed_program
from ..._program.node import Node
from ..._program.program import Program
from ..._program.series import Remainder
from .equations import RestEquations

DIGITS = 80  # of the arithmetic
_ACCURATE = 1e-60  # the error of a refined root, relative to its scale
ROUGH = 1e-6  # that of a root which cannot be refined, such as a double one
_STEPS = 16  # each gains what the Jacobian has in floating point
_CONVERGED = 1e-66  # the residual that gives this accuracy, with room for ill conditioning
_AGREES = 1e-51  # with a simple number, relative to its size
_LARGEST = 10**18  # denominator of a simple number
_LARGEST_ROUGH = 1000  # the same, where only the first digits are known
_PARTS_OF_PI = 12  # multiples of π/12 are recognised
_QUARTER_TURNS = 4  # and a fraction plus up to so many times π/2
_QUARTER_TURN = (sp.pi / 2).evalf(DIGITS)
_SMALL, _TERMS = 0.01, 60  # up to this argument, so many terms of a series give every digit

_mp = mpmath.MPContext()
_mp.dps = DIGITS
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "abs")},
    "div": operator.truediv,
    "min": min,
    "max": max,
    "pi": lambda: +_mp.pi,
    "less": lambda a, b: _mp.mpf(a < b),
    "less_equal": lambda a, b: _mp.mpf(a <= b),
    "near": lambda a: _mp.mpf(a < 1),
    "where": lambda condition, a, b: a if condition else b,
    "guard": lambda condition, a: a,
}


def refine(
    equations: RestEquations, root: np.ndarray, values: Sequence[sp.Expr]
) -> tuple[list[sp.Expr], float]:
    """Return a root as long floats, and a bound on its error relative to the scale."""
    wanted = [_mp.mpf(value.evalf(DIGITS)) for value in values]
    J = equations.linearised(root, np.array(values, dtype=float))[1]
    A, rows, columns = equations.balanced(J)
    inverse = columns[:, None] * np.linalg.pinv(A)
    # Newton's method does not refine a multiple root, but that is often a simple number.
    rounded = [_simple(sp.Float(entry), ROUGH, _LARGEST_ROUGH) or sp.Float(entry) for entry in root]
    for start in (map(sp.Float, root), rounded):
        z = [_mp.mpf(entry.evalf(DIGITS)) for entry in start]
        for _ in range(_STEPS):
            r = np.array(_values(equations.program, z=z, values=wanted)["r"], dtype=float) * rows
            if np.abs(r).max() < _CONVERGED:
                kept = zip(z, equations.scale, strict=True)
                return [sp.Float(e * (abs(e) > _ACCURATE * s), DIGITS) for e, s in kept], _ACCURATE
            z = [entry - float(change) for entry, change in zip(z, inverse @ r, strict=True)]
    return [sp.Float(entry, DIGITS) for entry in root], ROUGH


def recognised(value: sp.Expr, error: float) -> sp.Expr | None:
    """Return the fraction, or the short sum of one and a multiple of π, that a refined entry is.

    There are so few of those that none agrees with another number by chance.
    """
    if value.is_zero:
        return sp.S.Zero
    if error > _ACCURATE:
        return None
    if (simple := _simple(value, _AGREES, _LARGEST)) is not None:
        return simple
    for turns in range(-_QUARTER_TURNS, _QUARTER_TURNS + 1):
        if (rest := _fraction(value - turns * _QUARTER_TURN, _AGREES, _LARGEST)) is not None:
            return rest + turns * sp.pi / 2
    return None


def _simple(value: sp.Expr, tolerance: float, largest: int) -> sp.Expr | None:
    multiple = round(float(value) / math.pi * _PARTS_OF_PI) * sp.pi / _PARTS_OF_PI
    if abs(value) < largest**0.5 and abs((value - multiple).evalf(DIGITS)) <= tolerance * abs(
        value
    ):
        return multiple
    return _fraction(value, tolerance, largest)


def _fraction(value: sp.Expr, tolerance: float, largest: int) -> sp.Expr | None:
    """Return a power of ten times a fraction whose denominator is at most ``largest``."""
    if value.is_zero:
        return sp.S.Zero
    rational = sp.Rational(value)
    exact = Fraction(rational.p, rational.q)
    power = Fraction(10) ** math.floor(math.log10(abs(float(value))))
    near = (exact / power).limit_denominator(largest) * power
    return sp.Rational(near) if abs(near / exact - 1) <= tolerance else None


def _values(program: Program, **inputs: Sequence[Any]) -> dict[str, list[Any]]:
    known: dict[Node, Any] = {}
    for name, given in inputs.items():
        known.update(zip(program.inputs[name], given, strict=True))
    for node in program.nodes:
        args = [known[arg] for arg in node.args]
        try:
            if node.op == "constant":
                value = _mp.mpf(node.data.numerator) / node.data.denominator
            elif node.op == "powi":
                value = args[0] ** node.data
            elif node.op == "remainder":
                value = _remainder(node.data, args[0])
            else:
                value = (_OPERATIONS.get(node.op) or getattr(_mp, node.op))(*args)
        except (ArithmeticError, ValueError):  # it may lie on a branch that is not taken
            value = _mp.nan
        known[node] = value if isinstance(value, _mp.mpf) else _mp.nan
    return {name: [known[node] for node in nodes] for name, nodes in program.outputs.items()}


def _remainder(remainder: Remainder, z: Any) -> Any:
    if abs(z) < _SMALL:
        terms = map(remainder.coefficient, range(_TERMS))
        return _mp.fsum(z**j * c.numerator / c.denominator for j, c in enumerate(terms))
    with _mp.extradps(DIGITS):  # the closed form cancels
        return _values(closed_program(remainder), z=[z])["y"][0]
