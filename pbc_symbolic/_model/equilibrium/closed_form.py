"""Turns a numerical equilibrium into exact numbers, since a proof needs it to be one exactly.

Unknowns are eliminated one at a time, by equations that are linear, quadratic or a pure power in
them or in one invertible function of them. The numerical root chooses every branch, and checks
every result. What has no such formula is rounded to 30 digits.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np
import sympy as sp

from ..._budget import attempt
from ..._errors import ModelError
from ..._expressions.builder import Builder
from ..._expressions.numbers import from_decimal
from ..._expressions.opaque import Opaque
from .digits import DIGITS, ROUGH, recognised, refine
from .equations import RestEquations

_KEPT_DIGITS = 30
_CHECKED = 1e-45  # how nearly a formula must agree with a refined root
_SECONDS = 2  # of processor time for the formulas
_LONGEST = 500  # operations in an equation that is multiplied out, or in a result
_MOST_RADICALS = 2  # in an equation, since removing one doubles its degree
_Point = Mapping[sp.Symbol, sp.Expr]

#: The arguments at which a function has the value w, and its period if it has one.
_INVERSES: dict[type, tuple[Callable[[sp.Expr], list[sp.Expr]], sp.Expr | None]] = {
    sp.sin: (lambda w: [sp.asin(w), sp.pi - sp.asin(w)], 2 * sp.pi),
    sp.cos: (lambda w: [sp.acos(w), -sp.acos(w)], 2 * sp.pi),
    sp.tan: (lambda w: [sp.atan(w)], sp.pi),
    sp.cosh: (lambda w: [sp.acosh(w), -sp.acosh(w)], None),
    sp.exp: (lambda w: [sp.log(w)], None),
    sp.log: (lambda w: [sp.exp(w)], None),
    sp.sinh: (lambda w: [sp.asinh(w)], None),
    sp.tanh: (lambda w: [sp.atanh(w)], None),
    sp.asin: (lambda w: [sp.sin(w)], None),
    sp.acos: (lambda w: [sp.cos(w)], None),
    sp.atan: (lambda w: [sp.tan(w)], None),
}


def exact_states(
    equations: RestEquations, root: np.ndarray, values: Sequence[sp.Expr]
) -> dict[sp.Symbol, sp.Expr]:
    """Return each state among the unknowns, at the root for these values of the quantities."""
    states, system = equations.states, equations.system
    given = {f: v for f, v in zip(equations.formulas, values, strict=True) if f in states}
    if len(given) == len(states):
        return given
    digits, error = refine(equations, root, values)
    real = {s: sp.Dummy(s.name, real=True) for s in (*states, *system.inputs)}
    point = dict(zip(real.values(), digits, strict=True))
    known = {z: simple for z in point if (simple := recognised(point[z], error)) is not None}
    known |= {real[x]: value for x, value in given.items()}
    formulas: dict[sp.Symbol, sp.Expr] = {}
    if any(real[x] not in known for x in states):
        inputs = [real[u] for u in system.inputs]
        formulas = _within_time(
            lambda: _eliminate(_symbolic(equations, values, real), known, point, inputs)
        )
    result = {}
    for x, scale in zip(states, equations.scale, strict=False):
        z = real[x]
        tolerance = max(error, _CHECKED) * max(scale, abs(float(point[z])))
        rounded = from_decimal(str(point[z].evalf(_KEPT_DIGITS)))
        result[x] = known[z] if z in known else _checked(formulas.get(z), point[z], tolerance)
        if result[x] is None:
            result[x] = rounded
    return result


def _within_time(work: Callable[[], dict[sp.Symbol, sp.Expr]]) -> dict[sp.Symbol, sp.Expr]:
    """Only processor time counts, so that a busy machine gives the same target."""
    for seconds in (_SECONDS, 4 * _SECONDS):
        start = time.thread_time()
        if (result := attempt(seconds, work)) is not None:
            return result
        if time.thread_time() - start > _SECONDS / 2:
            break
    return {}


def _checked(formula: sp.Expr | None, value: sp.Expr, tolerance: float) -> sp.Expr | None:
    """Return a formula if it is this number, and a model file can hold it."""
    if formula is not None and formula.is_number and formula.count_ops() <= _LONGEST:
        with suppress(ModelError):
            Builder().substitute(formula, {})
            if abs((formula - value).evalf(DIGITS)) <= tolerance:
                return formula
    return None


def _symbolic(equations: RestEquations, values: Sequence[sp.Expr], real: _Point) -> list[sp.Expr]:
    """Return the equations that have a formula, in real unknowns and the parameters' values."""
    system, mechanism = equations.system, equations.system.mechanism
    numbers = {**system.values, **real}
    if mechanism:
        numbers |= dict.fromkeys((*mechanism.momenta, *mechanism.velocities), sp.S.Zero)
    rows = [f.xreplace(numbers) - v for f, v in zip(equations.formulas, values, strict=True)]
    if mechanism and mechanism.robot:
        return rows
    energy = (mechanism.V if mechanism else system.H).xreplace(numbers)
    slope = sp.Matrix([energy.diff(real[x]) for x in equations.states])
    u = sp.Matrix([real[u] for u in system.inputs])
    if mechanism:
        rates = mechanism.force.xreplace(numbers) - slope + mechanism.B.xreplace(numbers) * u
    else:
        F, source, g = (A.xreplace(numbers) for A in (system.F, system.source, system.g))
        rates = F * slope + source + g * u
    return [e for e in (*rows, *rates) if not e.has(Opaque, sp.nan, sp.zoo)]


def _eliminate(
    equations: list[sp.Expr], known: _Point, point: _Point, inputs: Sequence[sp.Symbol]
) -> dict[sp.Symbol, sp.Expr]:
    equations = [_on_branch(e.xreplace(known), point) for e in equations]
    solved: dict[sp.Symbol, sp.Expr] = {}
    while step := next(_steps(equations, point, inputs), None):
        used, z, formula = step
        equations = [e.xreplace({z: formula}) for e in equations if e is not used]
        solved = {other: e.xreplace({z: formula}) for other, e in solved.items()} | {z: formula}
    return {z: _tidied(e) for z, e in solved.items() if z not in inputs and e.is_number}


def _steps(
    equations: Sequence[sp.Expr], point: _Point, inputs: Sequence[sp.Symbol]
) -> Iterator[tuple[sp.Expr, sp.Symbol, sp.Expr]]:
    """Yield an equation, an unknown and its formula, starting with those that stay short."""
    short = [e for e in equations if e.count_ops() <= _LONGEST]
    pairs = [(e, z) for e in short for z in sorted(e.free_symbols, key=str)]
    pairs.sort(key=lambda pair: (pair[1] not in inputs, len(pair[0].free_symbols)))
    alone = [(e, z) for e, z in pairs if len(e.free_symbols) == 1]
    coupled = [pair for pair in pairs if pair not in alone]
    linear = ((e, z) for e, z in coupled if e.is_polynomial(z) and not e.diff(z).has(z))
    for group in (alone, linear, coupled):
        for e, z in group:
            if (formula := _isolate(e, z, point)) is not None:
                yield e, z, formula


def _value(e: sp.Expr, point: _Point) -> sp.Expr:
    return sp.sympify(e.xreplace(point)).evalf(DIGITS)


def _on_branch(e: sp.Expr, point: _Point) -> sp.Expr:
    """Replace each function that switches by the piece that holds at the point."""

    def piece(f: sp.Expr) -> sp.Expr:
        if isinstance(f, sp.Piecewise):
            return next((value for value, holds in f.args if holds.xreplace(point) == sp.true), f)
        if isinstance(f, sp.Min | sp.Max):
            return (min if isinstance(f, sp.Min) else max)(f.args, key=lambda a: _value(a, point))
        if isinstance(f, sp.Abs):
            return f.args[0] * sp.sign(_value(f.args[0], point))
        return f.xreplace(point)

    switches = (sp.Piecewise, sp.Min, sp.Max, sp.Abs, sp.sign, sp.Heaviside, sp.floor)
    return e.replace(lambda f: isinstance(f, switches), piece)


def _kernels(e: sp.Expr, z: sp.Symbol) -> set[sp.Expr]:
    """Return the parts with z in them, of which an expression is a rational function."""
    if not e.has(z):
        return set()
    if e.is_Add or e.is_Mul or (e.is_Pow and e.exp.is_Integer):
        return set().union(*(_kernels(arg, z) for arg in e.args))
    return {e}


def _without_phase(wave: sp.Expr, z: sp.Symbol) -> sp.Expr:
    """Write sin(z + c) or cos(z + c) in sin z and cos z."""
    phase, angle = wave.args[0].as_independent(z, as_Add=True)
    if isinstance(wave, sp.sin):
        return sp.sin(angle) * sp.cos(phase) + sp.cos(angle) * sp.sin(phase)
    return sp.cos(angle) * sp.cos(phase) - sp.sin(angle) * sp.sin(phase)


def _isolate(e: sp.Expr, z: sp.Symbol, point: _Point) -> sp.Expr | None:
    """Solve e = 0 for z, on the branch through the point."""
    kernels, w = _kernels(e, z), sp.Dummy(real=True)
    if len(kernels) > 1 and all(isinstance(kernel, sp.sin | sp.cos) for kernel in kernels):
        e = e.xreplace({kernel: _without_phase(kernel, z) for kernel in kernels})
        kernels = _kernels(e, z)
    radicals = sorted((k for k in kernels if k.is_Pow and k.exp == sp.S.Half), key=str)
    if len(kernels) > 1 and radicals:  # a + b √c = 0 gives a² − b² c = 0
        linear = e.xreplace({radicals[0]: w}).as_poly(w)
        if linear is None or linear.degree() != 1 or len(radicals) > _MOST_RADICALS:
            return None
        b, a = linear.all_coeffs()
        return _isolate(sp.expand(a**2 - b**2 * radicals[0].base), z, point)
    kernel = next(iter(kernels), None)
    if kernel is None:
        return None
    change = {kernel: w}
    if kernel.args and kernels == {sp.sin(angle := kernel.args[0]), sp.cos(angle)}:
        sine, cosine = sp.sin(angle), sp.cos(angle)
        if sp.expand(e.xreplace({sine: w * sine, cosine: w * cosine}) - w * e) == 0:
            kernel, change = sp.tan(angle, evaluate=False), {sine: w, cosine: sp.S.One}
        else:
            kernel = sp.tan(angle / 2, evaluate=False)
            change = {sine: 2 * w / (1 + w**2), cosine: (1 - w**2) / (1 + w**2)}
    elif len(kernels) > 1:
        return None
    numerator = sp.together(e.xreplace(change)).as_numer_denom()[0]
    value = _closest(_polynomial_roots(numerator, w, point), kernel, point)
    if value is None or kernel == z:
        return value
    if kernel.is_Pow:
        inner = kernel.base if kernel.base.has(z) else kernel.exp
        if kernel.base.has(z) and kernel.exp.has(z):
            return None
        options = [
            value ** (1 / kernel.exp) if inner == kernel.base else sp.log(value, kernel.base)
        ]
    elif kernel.func in _INVERSES:
        (inverse, period), inner = _INVERSES[kernel.func], kernel.args[0]
        options = [a for a in inverse(value) if _value(a, point).is_real]
        if period is not None:
            options = [a + period * _value((inner - a) / period, point).round() for a in options]
    else:
        return None
    argument = _closest(options, inner, point)
    return None if argument is None else _isolate(inner - argument, z, point)


def _polynomial_roots(e: sp.Expr, w: sp.Symbol, point: _Point) -> list[sp.Expr]:
    """Return the roots of those factors that are linear, quadratic or a pure power."""
    if (polynomial := e.as_poly(w)) is None or polynomial.degree() < 1:
        return []
    factors = [polynomial]
    if polynomial.degree() > 1:
        factors = [factor for factor, _ in polynomial.factor_list()[1]]
    roots = []
    for factor in factors:
        a, *middle, c = factor.all_coeffs()
        terms = [_value(term, point) for term in sp.Add.make_args(a)]
        if not all(term.is_real for term in terms):
            continue
        if abs(sum(terms)) <= 10**-_KEPT_DIGITS * sum(map(abs, terms)):
            continue  # at this point, the equation says nothing about w
        if not middle:
            roots.append(-c / a)
        elif len(middle) == 1:
            half = middle[0] / (2 * a)
            roots += [-half + side * sp.sqrt(half**2 - c / a) for side in (1, -1)]
        elif all(b == 0 for b in middle):
            size = sp.root(c / a * sp.sign(_value(c / a, point)), factor.degree())
            roots += [size, -size]
    return roots


def _closest(options: Sequence[sp.Expr], e: sp.Expr, point: _Point) -> sp.Expr | None:
    """Return the option that an expression equals at the point."""
    wanted = _value(e, point)
    misses = {o: abs(v - wanted) for o in options if (v := _value(o, point)).is_real}
    if not wanted.is_real or not misses:
        return None
    best = min(misses, key=lambda option: misses[option])
    return best if wanted.is_zero or misses[best] <= ROUGH * abs(wanted) else None


def _tidied(e: sp.Expr) -> sp.Expr:
    """Return a number as a plain sum, without roots in a denominator, unless that is long."""
    if e.count_ops() > _LONGEST:
        return e
    plain = sp.expand(sp.radsimp(e), power_exp=False, power_base=False, log=False)
    above, below = sp.fraction(plain if plain.count_ops() <= 2 * e.count_ops() else e)
    return -above / -below if below.is_negative else above / below
