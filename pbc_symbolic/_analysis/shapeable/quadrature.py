"""First integrals by integration: exact forms, integrating factors and characteristics.

These only propose. The caller verifies every proposal by its residual.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import combinations

import sympy as sp
from sympy.simplify.fu import TR8

from ..._algebra.domain.space import Space
from ..._algebra.linear import Row
from ..._algebra.normal_form.tidy import compact, tidy
from ..._algebra.zero import is_zero
from ..._budget import attempt
from .ansatz import by_monomial, divisors
from .distribution import Distribution

_SECONDS = 3  # for one call to sympy's integrate or dsolve


class Unsolved(Exception):
    """An integral or a differential equation has no closed form that was found."""


def integrate(space: Space, e: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """Return an antiderivative, or raise `Unsolved`."""
    variable = space.signed(x)
    e = tidy(space, e)
    if (known := attempt(_SECONDS, partial(_over_a_wave, space, e, x))) is not None:
        return known
    for form in (sp.expand(e, power_base=False, power_exp=False, log=False), e):
        groups: dict[sp.Expr, sp.Expr] = {}
        for term in sp.Add.make_args(form):
            constant, moving = term.as_independent(x, as_Add=False)
            groups[moving] = groups.get(moving, 0) + constant
        parts = []
        for moving, constant in groups.items():
            part = attempt(_SECONDS, partial(_antiderivative, space.signed(moving), variable))
            if part is None:
                break
            parts.append(constant * space.plain(part))
        else:
            return sp.Add(*parts)
    raise Unsolved


def _over_a_wave(space: Space, e: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    """Integrate a quotient of two sums c + a cos u + b sin u whose divisor has no zero.

    The usual atan(k tan(u/2)) jumps at every turn; this form does not.
    """
    above, below = sp.fraction(e)
    if not any(wave.has(x) for wave in below.atoms(sp.sin, sp.cos)):
        return None
    above, below = (sp.expand(TR8(sp.expand(part))) for part in (above, below))
    angles = {w.args[0] for w in sp.Tuple(above, below).atoms(sp.sin, sp.cos) if w.has(x)}
    if len(angles) != 1 or (rate := space.diff(u := angles.pop(), x)).has(x):
        return None
    cos, sin = sp.cos(u), sp.sin(u)
    (C, A, B), (c, a, b) = (
        (part.xreplace({cos: sp.S.Zero, sin: sp.S.Zero}), part.coeff(cos), part.coeff(sin))
        for part in (above, below)
    )
    if sp.Tuple(A, B, C, a, b, c).has(x) or a == b == 0:
        return None
    square, side = sp.factor(c**2 - a**2 - b**2), space.box.sign(c)
    if not side or not space.box.span(square).low > 0:
        return None
    root = side * space.plain(sp.sqrt(space.signed(square)))
    # The numerator is a multiple of the divisor, plus one of its derivative, plus a rest.
    whole, logarithmic = (A * a + B * b) / (a**2 + b**2), (A * b - B * a) / (a**2 + b**2)
    rest = tidy(space, (C - whole * c) / (root * rate))
    lag = sp.atan(tidy(space, (a * sin - b * cos) / (below + root)))
    return (whole * u + logarithmic * sp.log(side * below)) / rate + rest * (u - 2 * lag)


def _antiderivative(e: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    for options in ({"meijerg": False}, {"manual": True}):
        with contextlib.suppress(Exception):  # sympy fails in many ways; any means "not found"
            result = sp.integrate(e, x, conds="none", **options)
            if not result.has(sp.Integral, sp.I, sp.RootSum):
                return result
    return None


def potential(space: Space, form: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """Return a function whose differential is a closed form, integrating one state at a time."""
    z = sp.S.Zero
    for x in sorted(form, key=lambda x: sp.count_ops(form[x])):
        if not is_zero(space, rest := form[x] - space.diff(z, x)):
            z += integrate(space, rest, x)
    return z


def by_integrating_factors(distribution: Distribution) -> Iterator[sp.Expr]:
    """Integrate each form that is exact, or becomes so by a factor Π f^c exp(Σ d x)."""
    field, space = distribution.field, distribution.space
    for reduced in distribution.forms().values():
        for form in (reduced, distribution.elimination.primitive(reduced)):
            if (factor := _integrating_factor(distribution, form)) is not None:
                with contextlib.suppress(Unsolved):
                    yield potential(
                        space,
                        {space.states[j]: factor * compact(field, e) for j, e in form.items()},
                    )
                    break


def _integrating_factor(distribution: Distribution, form: Row) -> sp.Expr | None:
    # With μ = exp(Σ c_k L_k), the condition d(μω) = 0 is Σ c_k dL_k ∧ ω + dω = 0: linear in c.
    field, states, elimination = (
        distribution.field,
        distribution.space.states,
        distribution.elimination,
    )
    bases = divisors(distribution, list(form.values()))
    exponents = [field(states[j]) ** power for power in (1, 2) for j in form]
    slopes = [[field.diff(f, x) / f for x in states] for f in bases]
    slopes += [[field.diff(f, x) for x in states] for f in exponents]
    equations = []
    for i, j in combinations(range(len(states)), 2):
        a, b = form.get(i, field.zero), form.get(j, field.zero)
        terms = [slope[i] * b - slope[j] * a for slope in slopes]
        terms.append(field.diff(b, states[i]) - field.diff(a, states[j]))
        equations += by_monomial(distribution, {k: e for k, e in enumerate(terms) if e})
    last = len(slopes)
    basis = elimination.reduce(equations, avoid={last})
    if last in basis:
        return None
    c = [-basis.get(k, {}).get(last, field.zero).expr() for k in range(last)]
    box = distribution.space.box
    powers = (((box.sign(f.expr()) or 1) * f.expr()) ** k for f, k in zip(bases, c, strict=False))
    return sp.Mul(*powers) * sp.exp(
        sp.Add(*(k * f.expr() for f, k in zip(exponents, c[len(bases) :], strict=True)))
    )


def by_characteristics(distribution: Distribution) -> Iterator[sp.Expr]:
    """Read the rows as ∂y/∂s = a(s, y), and follow the curves back to a fixed s."""
    field, space = distribution.field, distribution.space
    x = space.states
    rates = {
        x[i]: {x[j]: compact(field, e) for j, e in row.items() if j != i}
        for i, row in distribution.basis.items()
        if len(row) > 1
    }
    free = [x[j] for j in distribution.forms()]
    groups = []
    for start in free:  # the least set of unknowns that has equations of its own
        group = [start]
        for y in group:
            group += [
                v
                for v in free
                if v not in group and any(a.get(y, sp.S.Zero).has(v) for a in rates.values())
            ]
        groups.append(tuple(y for y in free if y in group))
    for ys in sorted(dict.fromkeys(groups), key=len):
        systems = {
            s: sp.Matrix([a.get(y, 0) for y in ys]) for s, a in rates.items() if a.keys() & set(ys)
        }
        try:
            yield from _flow_back(space, systems, ys)
        except Unsolved:
            if len(ys) == len(systems) == 1:
                ((s, rate),) = systems.items()
                yield from attempt(2 * _SECONDS, partial(_scalar, space, rate[0], s, ys[0]), [])


def _flow_back(
    space: Space, systems: Mapping[sp.Symbol, sp.Matrix], ys: tuple[sp.Symbol, ...]
) -> sp.Matrix:
    """Solve linear equations: exp(−∫A) y − ∫ exp(−∫A) b is constant, if A commutes with ∫A."""
    w, fixed = sp.Matrix(ys), dict[sp.Symbol, sp.Expr]()
    for s, rate in systems.items():
        rate = rate.xreplace(fixed)
        A = tidy(space, sp.Matrix([[space.diff(a, y) for y in ys] for a in rate]))
        if A.has(*ys):
            raise Unsolved
        b = tidy(space, rate - A * sp.Matrix(ys))
        back = _exponential(space, -A.applyfunc(lambda a, s=s: integrate(space, a, s)))
        step = back * sp.Matrix(ys) - (back * b).applyfunc(lambda a, s=s: integrate(space, a, s))
        if len(fixed) + 1 < len(systems):  # make it the value of y at the fixed s, and go on there
            starts = (sp.S.Zero, sp.S.One, next(space.samples(1)).states[s])
            usable = (
                v
                for v in starts
                if all(next(space.samples(1))(e).is_finite() for e in step.xreplace({s: v}))
                and back.xreplace({s: v}).det() != 0
            )
            if (start := next(usable, None)) is None:
                raise Unsolved
            fixed[s] = start
            offset = step.xreplace({s: start}).xreplace(dict.fromkeys(ys, sp.S.Zero))
            step = back.xreplace({s: start}).inv() * (step - offset)
        w = step.xreplace(dict(zip(ys, w, strict=True)))
    return w


def _exponential(space: Space, A: sp.MatrixBase) -> sp.Matrix:
    def work() -> sp.Matrix | None:
        with contextlib.suppress(Exception):
            result = sp.Matrix(space.signed(A)).exp()
            return space.plain(
                result.applyfunc(lambda e: sp.re(sp.expand_complex(e)))
                if result.has(sp.I)
                else result
            )
        return None

    if (result := attempt(_SECONDS, work)) is None:
        raise Unsolved
    return result


def _scalar(space: Space, rate: sp.Expr, s: sp.Symbol, y: sp.Symbol) -> list[sp.Expr]:
    """Solve one equation, for y(s) or for s(y), and return its constant of integration."""
    found = []
    for slope, t, v in (
        space.signed(sp.Tuple(*order)) for order in ((rate, s, y), (1 / rate, y, s))
    ):
        f = sp.Function("f")(t)
        with contextlib.suppress(Exception):
            solutions = sp.dsolve(f.diff(t) - slope.xreplace({v: f}), f, simplify=False)
            for solution in solutions if isinstance(solutions, list) else [solutions]:
                relation = (solution.lhs - solution.rhs).xreplace({f: v})
                (constant,) = relation.free_symbols - slope.free_symbols - {t, v}
                found += [
                    space.plain(z)
                    for z in sp.solve(relation, constant, check=False, simplify=False)
                    if not z.has(sp.Order, sp.Integral)
                ]
        if found:
            break
    return found
