"""Proofs that an expression is never negative, which also reach those that touch zero.

Intervals alone cannot show ``x*tanh(x) >= 0`` or ``(x - y)**2 >= 0``. Each rule here reduces
the claim to simpler ones that imply it, wherever the expression is defined.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count

import sympy as sp

from ..domain.balls import is_nonzero
from ..domain.bounds import REALS, exact_ends
from ..domain.calculus import JUMPS, KINKS, on_side, restrictions, switching_functions
from ..domain.space import Space
from ..normal_form.field import Field
from ..witness import between_roots, univariate
from .cylinders import negative_points
from .monotone import with_mean_slopes

_ODD_INCREASING = (sp.tanh, sp.sinh, sp.atan, sp.asinh, sp.asin, sp.atanh, sp.erf, sp.sign)


class Prover:
    """Searches for a proof within a number of steps. Parameters must have been given values.

    With ``cells``, each step may end in interval branch and bound over that many cells.
    """

    def __init__(self, steps: int, cells: int = 0) -> None:
        self.steps, self.cells = steps, cells
        self._names = count()

    def shows(self, space: Space, e: sp.Expr, depth: int = 6) -> bool:
        """Tell whether e ≥ 0 was proved."""
        if e.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
            return False
        if space.box.span(e).low >= 0:
            return True
        self.steps -= 1
        if depth < 0 or self.steps < 0 or sampled_sign(space, e) in (-1, None):
            return False
        try:
            if e.is_Add and all(self._by_signs(space, term, 0) for term in e.args):
                return True
            if self._by_signs(space, e, depth):
                return True
            # A factor such as Heaviside(x) has a sign, but it also matters where it is zero.
            return bool(e.is_Mul and e.has(*KINKS)) and self._by_rules(space, e, depth)
        except ZeroDivisionError:
            return False

    def _by_signs(self, space: Space, e: sp.Expr, depth: int) -> bool:
        """Give each factor a sign; those that change sign are taken together."""
        sign, factors = odd_factors(space, e)
        changing = []
        for factor in factors:
            if not (guess := space.box.sign(factor)):
                guess = sampled_sign(space, factor)
                if not (
                    guess and len(factors) > 1 and self._by_rules(space, guess * factor, depth)
                ):
                    changing.append(factor)
                    continue
            sign *= guess
        return self._by_rules(space, sign * sp.Mul(*changing), depth) if changing else sign >= 0

    def _by_rules(self, space: Space, e: sp.Expr, depth: int) -> bool:
        if space.box.span(e).low >= 0:
            return True
        if sampled_sign(space, e) in (-1, None):
            return False
        states = [x for x in space.states if e.has(x)]
        if len(states) == 1 and (polynomial := univariate(e, states[0])) is not None:
            values = between_roots(polynomial, space.box.span(states[0]))
            return values is not None and all(
                e.xreplace({states[0]: sp.Rational(v)}) >= 0 for v in values
            )
        space = one_period(space, e)
        if self.cells and depth > 2:
            from ..domain.subdivision import search

            if (found := search(space, e, self.cells)).proved or found.negative:
                return found.proved
        if self.cells and (negative := negative_points(space, e)) is not None:
            return not negative
        return depth > 0 and any(
            all(self.shows(region, claim, depth - 1) for region, claim in claims)
            for claims in self._reductions(space, e, states)
        )

    def _reductions(
        self, space: Space, e: sp.Expr, states: list[sp.Symbol]
    ) -> Iterator[list[tuple[Space, sp.Expr]]]:
        """Yield lists of claims, each list enough by itself."""
        for switch in switching_functions(e)[:1]:
            yield self._sides(space, e, switch)
        yield from ([claim] for claim in with_mean_slopes(space, e, self.fresh))
        if not e.has(*KINKS):
            field = Field(space, [e])
            if not (normal := field(e).expr()).has(sp.sign) and sp.count_ops(normal) < sp.count_ops(
                e
            ):
                yield [(space, normal)]
        if e.is_Add and len(e.args) > 1 and all(sampled_sign(space, t) == 1 for t in e.args):
            yield [(space, term) for term in e.args]
        relaxed, polynomial = self._relaxed(space, e)
        if polynomial is not None:
            yield from _polynomial_reductions(relaxed, polynomial)
            yield from self._by_relations(space, e)
        if is_continuous(space, e):
            for x in states:
                slope = space.diff(e, x)
                sign = sampled_sign(space, slope)
                if sign and (end := space.domain[x][sign < 0]).is_finite:
                    yield [(space, e.xreplace({x: end})), (space, sign * slope)]
        if polynomial is not None and self.cells:
            yield from self._charts(space, e, relaxed, polynomial)
        for x in states:
            low, high = space.domain[x]
            for cut in [c for c in _landmarks(e, x) if low < c < high][:1]:
                yield [(space.within({x: ends}), e) for ends in ((low, cut), (cut, high))]
                return

    def fresh(self) -> sp.Symbol:
        """Return a new symbol. The space in its name keeps it apart from users' names."""
        return sp.Symbol(f" {next(self._names)}")

    def _sides(self, space: Space, e: sp.Expr, switch: sp.Expr) -> list[tuple[Space, sp.Expr]]:
        """Take the two sides of a switching surface, and the surface, one by one."""
        low, high = exact_ends(space.box.span(switch))
        ranges = {-1: (low, sp.Min(high, 0)), 1: (sp.Max(low, 0), high), 0: (0, 0)}
        occurs = {-1: low < 0, 1: high > 0, 0: low <= 0 <= high}
        t, change = self.fresh(), {}  # where it can, the switch replaces a state as a coordinate
        for x in space.states:
            slope = space.diff(switch, x)
            if slope.is_Rational and slope and not (rest := sp.expand(switch - slope * x)).has(x):
                change = {x: (t - rest) / slope}
        claims = []
        for side in (side for side in ranges if occurs[side]):
            piece = (
                on_side(e, switch, side).xreplace(change).xreplace({} if side else {t: sp.S.Zero})
            )
            if side or piece not in (sp.nan, sp.zoo):  # else it is undefined on the surface
                claims.append((space.within({t: ranges[side]}), piece))
        return claims

    def _relaxed(self, space: Space, e: sp.Expr) -> tuple[Space, sp.Expr | None]:
        """Let every function in a polynomial vary freely over its own range."""
        names = {f: f if f in space.domain else self.fresh() for f in _kernels(e)}
        ranges = {name: exact_ends(space.box.span(f)) for f, name in names.items()}
        relaxed = Space(list(ranges), ranges)
        element = Field(relaxed)(e.xreplace(names))
        return relaxed, element.expr() if element.size <= 300 else None

    def _by_relations(self, space: Space, e: sp.Expr) -> Iterator[list[tuple[Space, sp.Expr]]]:
        """Use what relaxing forgets: sin² + cos² = 1, and the square of a square root."""
        kernels, t = list(_kernels(e)), self.fresh()
        for f in kernels:
            if isinstance(f, sp.sin) and sp.cos(f.args[0]) in kernels:
                circle = {f: 2 * t / (1 + t**2), sp.cos(f.args[0]): (1 - t**2) / (1 + t**2)}
                if not any(other.has(*circle) for other in kernels if other not in circle):
                    yield [(space.within({t: (-sp.oo, sp.oo)}), e.xreplace(circle))]
                    return
            if f.is_Pow and f.exp == sp.S.Half and f.free_symbols:
                a, b = space.diff(e.xreplace({f: t}), t), e.xreplace({f: sp.S.Zero})
                if not a.has(t) and not _jumps_with(e, f):  # e = a √P + b
                    yield [(space, a), (space, a**2 * f.base - b**2)]
                    yield [(space, b), (space, b**2 - a**2 * f.base)]
                    return

    def _charts(
        self, space: Space, e: sp.Expr, relaxed: Space, polynomial: sp.Expr
    ) -> Iterator[list[tuple[Space, sp.Expr]]]:
        """Cover an unbounded box by a core and, for each axis, the points where it is longest."""
        free = [x for x in relaxed.states if any(end.is_infinite for end in relaxed.domain[x])]
        if not free or not set(free) <= set(space.states):
            return
        degree = sp.Poly(polynomial, *free).total_degree()
        ends = [abs(end) for x in free for end in space.domain[x] if end.is_finite]
        for radius in (r * sp.ceiling(sp.Max(1, *ends)) for r in (4, 1024)):
            core = {
                x: (sp.Max(space.domain[x][0], -radius), sp.Min(space.domain[x][1], radius))
                for x in free
            }
            claims = []
            ratios = {
                x: (sp.Min(0, sp.sign(core[x][0])), sp.Max(0, sp.sign(core[x][1]))) for x in free
            }
            for x in free:
                for side in (sp.sign(end) for end in space.domain[x] if end.is_infinite):
                    chart = {y: y / x for y in free} | {x: side / x}  # x now stands for 1/|x|
                    region = relaxed.within(ratios | {x: (0, 1 / radius)})
                    claims.append((region, sp.expand(polynomial.xreplace(chart) * x**degree)))
            yield [*claims, (space.within(core), e)]


def _jumps_with(e: sp.Expr, part: sp.Expr) -> bool:
    """Tell whether e depends on a part of it in a way that derivatives do not show."""
    return any(f.has(part) for f in e.atoms(*KINKS))


def _kernels(e: sp.Expr) -> dict[sp.Expr, None]:
    """Return the parts in which an expression is a polynomial."""
    if e.is_Add or e.is_Mul or (e.is_Pow and e.exp.is_Integer and e.exp > 0):
        return {kernel: None for arg in e.args for kernel in _kernels(arg)}
    return {} if e.is_Rational else {e: None}


def one_period(space: Space, e: sp.Expr) -> Space:
    """Cut the range of each unbounded state in which e is periodic down to one period."""
    ranges = {}
    for x in (x for x in space.states if e.has(x) and space.box.span(x) == REALS):
        waves = [f for f in e.atoms(sp.sin, sp.cos) if f.has(x)]
        rates = [space.diff(f.args[0], x) for f in waves]
        rest = e.xreplace({f: sp.Dummy() for f in waves})
        if all(r.is_Rational for r in rates) and not rest.has(x):
            if any(_jumps_with(f, x) for f in waves):
                continue
            half = sp.Rational(22, 7) * math.lcm(*(r.q for r in rates))
            ranges[x] = (-half, half)
    return space.within(ranges) if ranges else space


def _polynomial_reductions(space: Space, p: sp.Expr) -> Iterator[list[tuple[Space, sp.Expr]]]:
    if len(space.states) == 1:
        yield [(space, p)]
        return
    forms = {x: sp.Poly(p, x).all_coeffs()[::-1] for x in space.states}
    for x, c in sorted(forms.items(), key=lambda item: len(item[1])):
        low, high = space.domain[x]
        if len(c) == 2:  # least at an end; so is a concave parabola
            ends = [
                p.xreplace({x: end}) if end.is_finite else sp.sign(end) * c[1]
                for end in (low, high)
            ]
            ends += [c[0]] if low.is_infinite and high.is_infinite else []
            yield [(space, end) for end in ends]
            return
        if len(c) == 3:
            yield [(space, claim) for claim in (c[2], c[0], 4 * c[0] * c[2] - c[1] ** 2)]
            if low.is_finite and high.is_finite:
                yield [
                    (space, claim) for claim in (-c[2], p.xreplace({x: low}), p.xreplace({x: high}))
                ]
        if len(c) > 2 and not any(c[1::2]):
            squares = exact_ends(space.box.span(x**2))
            yield [(space.within({x: squares}), sp.Add(*(a * x**k for k, a in enumerate(c[::2]))))]
            return


def odd_factors(space: Space, e: sp.Expr) -> tuple[int, list[sp.Expr]]:
    """Return a sign and factors whose product has the sign of e, or e is zero there."""
    sign, odd = 1, dict[sp.Expr, bool]()
    parts = list(sp.Mul.make_args(e))
    field = Field(space, [], shallow=True)
    while parts:
        part = parts.pop()
        if part.is_Pow and part.exp.is_Integer:
            parts += [part.base] if part.exp % 2 else []
        elif known := space.box.sign(part):
            sign *= known
        else:
            if not (element := field(part)):
                return 0, []
            pieces = [field.factors(p) for p in (element.numerator, element.denominator)]
            powers = [[power for _, power in factors] for _, factors in pieces]
            if powers == [[1], []] and part.is_Add and element.size > max(len(part.args), 3):
                odd[part] = not odd.get(part)  # nothing is gained, and squares show as written
                continue
            for number, factors in pieces:
                sign *= 1 if number > 0 else -1
                for factor in (field.expand(f) for f, power in factors if power % 2):
                    if (simpler := _same_sign(factor)) is not None:
                        parts += sp.Mul.make_args(simpler)
                    else:
                        odd[factor] = not odd.get(factor)
    return sign, [factor for factor, kept in odd.items() if kept]


def _same_sign(e: sp.Expr) -> sp.Expr | None:
    if isinstance(e, _ODD_INCREASING):
        return e.args[0]
    if isinstance(e, sp.log):
        return e.args[0] - 1
    for sign in (1, -1):
        if isinstance(sign * e + 1, sp.exp):
            return sign * (sign * e + 1).args[0]
    return None


def sampled_sign(space: Space, e: sp.Expr) -> int | None:
    """Guess a sign from samples: 0 if none showed, and None if both did."""
    signs = {1 if ball > 0 else -1 for p in space.samples(8) if is_nonzero(ball := p(e))}
    return None if len(signs) > 1 else sum(signs)


def is_continuous(space: Space, e: sp.Expr) -> bool:
    """Tell whether an expression is certainly defined and continuous on the whole domain."""
    radicands, divisors = restrictions(e)
    return (
        not e.has(*JUMPS)
        and all(space.box.span(radicand).low >= 0 for radicand in radicands)
        and all(map(space.box.never_zero, divisors))
    )


def _landmarks(e: sp.Expr, x: sp.Symbol) -> list[sp.Expr]:
    """Return the values of a state at which the expression is likely to touch zero."""
    lines = (univariate(part, x) for part in sp.ordered(e.atoms(sp.Add)))
    roots = [-line[0] / line[1] for line in lines if line and line.degree() == 1]
    ones = [sp.S.One] if e.has(sp.log(x)) else []
    return [*(sp.Rational(int(root.p), int(root.q)) for root in roots), *ones, sp.S.Zero]
