"""The normal form: from expressions to rational functions modulo known relations.

Each rule is an identity on the domain, wherever the expression is defined and away from its
switching surfaces. So a normal form of zero is a proof. The converse may fail, and what is not
zero is shown to be so by its value at a point.
"""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import reduce

import sympy as sp

from ..._expressions.powers import MOST_BITS_TO_FACTOR
from ..domain.analytic import is_analytic
from ..domain.balls import is_nonzero
from ..domain.calculus import KINKS
from ..domain.space import Space
from .lattice import MOST_MULTIPLE, Lattice, Sum
from .ring import Element, Generator, Ring, rational

_TRIGONOMETRIC = {
    "sin": (1, 0),
    "cos": (0, 1),
    "tan": (1, -1),
    "cot": (-1, 1),
    "sec": (0, -1),
    "csc": (-1, 0),
}
_HYPERBOLIC = {name + "h": powers for name, powers in _TRIGONOMETRIC.items()}
_AS_LOGARITHMS = (sp.asinh, sp.acosh, sp.atanh)


class Field(Ring):
    """``field(e)`` is the normal form of an expression.

    A ``shallow`` field leaves functions and roots as they are written. It proves less, but its
    results read better and hold on switching surfaces too.
    """

    def __init__(self, space: Space, expressions: Iterable[sp.Expr] = (), shallow: bool = False):
        self.space, self.shallow = space, shallow
        expressions = [e for e in expressions if e.args]
        functions = [] if shallow else _functions(expressions)
        kinds = set(map(type, functions))
        self._exponential, self._logarithmic = sp.exp in kinds, sp.log in kinds
        self.radicands: dict[sp.Expr, sp.Expr] = {}  # multiplied out, and as first written
        self._lattices: dict[object, Lattice] = defaultdict(Lattice)
        for _ in range(4):  # meeting sin(x/2) after sin(x) changes the unit, so start again
            super().__init__()
            self._known: dict[sp.Basic, Element] = {}
            self._atoms: dict[sp.Basic, Element] = {}
            self._slopes: dict[tuple[int, sp.Symbol], Element] = {}
            for lattice in self._lattices.values():
                lattice.refined = False
            for f in functions:  # the simplest arguments become the units
                with contextlib.suppress(ZeroDivisionError):
                    self(f)
            for e in expressions:
                self(e)
            if not any(lattice.refined for lattice in self._lattices.values()):
                break

    def __call__(self, e: sp.Expr) -> Element:
        if e not in self._known:
            self._known[e] = self._convert(e)
        return self._known[e]

    def total(self, terms: Iterable[Element]) -> Element:
        """Add elements."""
        return sum(terms, self.zero)

    def moving(self) -> set[int]:
        """Return the generators that depend on the state."""
        return {k for k, g in enumerate(self.generators) if self.space.varies(g.expr)}

    def varies(self, element: Element) -> bool:
        """Tell whether an element contains a state."""
        return any(self.space.varies(self.generators[k].expr) for k in element.used)

    def switches(self, element: Element) -> list[int]:
        """Return the generators of an element that are signs, with square one."""
        return [
            k
            for k in element.used
            if self.generators[k].order and isinstance(self.generators[k].expr, sp.sign)
        ]

    def fix(self, element: Element, k: int, value: int) -> Element:
        """Give a generator a value."""
        values = {self.slot(k): value}
        return self.fraction(element.numerator.subs(values), element.denominator.subs(values))

    def slope(self, k: int, x: sp.Symbol) -> Element:
        """Return the derivative of a generator."""
        if (k, x) not in self._slopes:
            self._slopes[k, x] = self(self.space.diff(self.generators[k].expr, x))
        return self._slopes[k, x]

    def diff(self, element: Element, x: sp.Symbol) -> Element:
        """Return the derivative by a symbol."""
        slopes = {k: slope for k in element.used if (slope := self.slope(k, x))}
        above, below = (
            self.total(self.whole(p.derivative(self.slot(k))) * s for k, s in slopes.items())
            for p in (element.numerator, element.denominator)
        )
        return (above - element * below) / self.whole(element.denominator)

    def _atom(self, e: sp.Expr, order: int = 0, power: Element | None = None) -> Element:
        if e not in self._atoms:
            self._atoms[e] = self._known[e] = self.add(Generator(e, order, power))
        return self._atoms[e]

    def _convert(self, e: sp.Basic) -> Element:
        if e.is_Rational or e.is_Float:
            return self.number(sp.Rational(e))
        if e in (sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise ZeroDivisionError("an expression is undefined")
        if e.is_Add:
            return self.total(map(self, e.args))
        if e.is_Mul:
            return math.prod(map(self, e.args), start=self.one)
        if e.is_Pow and e.exp.is_Integer:
            return self(e.base) ** int(e.exp)
        if isinstance(e, sp.re | sp.conjugate | sp.im):
            return self.zero if isinstance(e, sp.im) else self(e.args[0])
        if e.is_Pow and e.exp.is_Rational and e.base.is_Add and self(e.base).size < 30:
            self.radicands.setdefault(self(e.base).expr(), e.base)
        return self._as_written(e) if self.shallow else self._function(e)

    def _as_written(self, e: sp.Basic) -> Element:
        if isinstance(e, sp.sin):
            return self._pair(e.args[0], -1)[0]
        if isinstance(e, sp.Abs) and (square := self(e.args[0]) ** 2).denominator.is_one():
            return self._atom(e, 2, square)
        if e.is_Pow and e.exp.is_Rational and e.exp.q <= MOST_MULTIPLE:
            root, base = e.base ** sp.Rational(1, e.exp.q), self(e.base)
            order = e.exp.q if base.denominator.is_one() else 0
            return self._atom(root, order, base) ** e.exp.p
        if e.is_Pow and (whole := e.exp.as_coeff_Add()[0]) and whole.is_Integer:
            return self(e.base) ** int(whole) * self(e.base ** (e.exp - whole))
        if (e.is_Pow or isinstance(e, sp.exp)) and e.exp.could_extract_minus_sign():
            return self.one / self._atom(e.base**-e.exp)
        return self._atom(e)

    def _function(self, e: sp.Basic) -> Element:
        name = type(e).__name__
        if e is sp.E or name == "exp":
            return self._exp(self(e.args[0]) if e.args else self.one)
        if e.is_Pow and e.exp.is_Rational:
            return self._power(self(e.base), Fraction(e.exp.p, e.exp.q))
        if e.is_Pow:
            return self._symbolic_power(e)
        if name in _TRIGONOMETRIC or name in _HYPERBOLIC:
            sine, cosine = self._angle(self(e.args[0]), -1 if name in _TRIGONOMETRIC else 1)
            i, j = (_TRIGONOMETRIC | _HYPERBOLIC)[name]
            return sine**i * cosine**j
        if isinstance(e, _AS_LOGARITHMS) and self._logarithmic:
            return self(e.rewrite(sp.log, deep=False))
        match name:
            case "log":
                return self._log(self(e.args[0]))
            case "Abs":
                return self._abs(self(e.args[0]))
            case "sign":
                return self._by_cases(self(e.args[0]), self._sign)
            case "Heaviside":
                sign = self._by_cases(self(e.args[0]), self._sign)
                return (sign**2 + sign) / self.number(2) + self(e.args[1]) * (self.one - sign**2)
            case "Max" | "Min":
                side = self.number(1 if name == "Max" else -1)
                return reduce(
                    lambda a, b: (a + b + side * self._abs(a - b)) / self.number(2),
                    map(self, e.args),
                )
            case "Piecewise":
                total, remaining = self.zero, self.one
                for value, condition in e.args:
                    if taken := remaining * self._indicator(condition):
                        total, remaining = total + taken * self(value), remaining - taken
                return total + remaining * self._atom(e) if remaining else total
        if not e.is_Function:
            return self._atom(e)
        normal = e.func(*(self(arg).expr() for arg in e.args))
        if normal.func != e.func:
            sign, rest = normal.as_coeff_Mul()
            return self(sign) * self._atom(rest) if rest.func == e.func else self(normal)
        return self._atom(normal)

    def _indicator(self, condition: sp.Basic) -> Element:
        if condition in (sp.true, sp.false):
            return self.number(int(bool(condition)))
        if condition.is_Relational:
            sign = self._by_cases(self(condition.lhs - condition.rhs), self._sign)
            half = self.number(Fraction(1, 2))
            sides = {1: (sign**2 + sign) * half, -1: (sign**2 - sign) * half, 0: self.one - sign**2}
            return self.total(part for side, part in sides.items() if condition.func(side, 0))
        if isinstance(condition, sp.And):
            return math.prod(map(self._indicator, condition.args), start=self.one)
        if isinstance(condition, sp.Or):
            return self.one - math.prod(
                (self.one - self._indicator(c) for c in condition.args), start=self.one
            )
        return self._indicator(condition.to_nnf())

    def _by_cases(self, a: Element, function: Callable[[Element], Element]) -> Element:
        """Apply a function on each side of the switches in its argument."""
        for k in self.switches(a)[:1]:
            up, down = (self._by_cases(self.fix(a, k, side), function) for side in (1, -1))
            return (up + down + self.generator(k) * (up - down)) / self.number(2)
        return function(a)

    def _factored(self, a: Element) -> tuple[Fraction, list[tuple[Element, int]]]:
        (top, above), (bottom, below) = self.factors(a.numerator), self.factors(a.denominator)
        factors = [*above, *((p, -k) for p, k in below)]
        return Fraction(rational(top / bottom)), [(self.whole(p), k) for p, k in factors]

    def _sign(self, a: Element, as_factor: bool = False) -> Element:
        """Return the sign. ``as_factor`` of a itself, its value where a is zero does not matter."""
        if not a:
            return a
        number, factors = self._factored(a)
        result = self.number(1 if number > 0 else -1)
        for factor, k in factors:
            e = factor.expr()
            balls = [b for point in self.space.samples(6) if (b := point(e)).is_finite()]
            if self.space.box.span(e) == (0, 0):
                return self.zero
            if e.has(*KINKS) or not balls or not all(map(is_nonzero, balls)):
                sign = self._atom(sp.sign(e, evaluate=False))  # it may vanish on an open set
            elif not (as_factor or is_analytic(self.space, e) or self.space.box.never_zero(e)):
                # It too may vanish on an open set. The step is a generator without a relation.
                sign = self.number(2) * self._step(e) - self.one
            elif known := self.space.box.sign(e):
                sign = self.number(known)
            else:
                sign = self._atom(sp.sign(e, evaluate=False), 2, self.one)
            result *= sign ** abs(k)
        return result

    def _step(self, e: sp.Expr) -> Element:
        step = sp.Heaviside(e)
        return self(step) if step.is_Rational else self._atom(step)

    def _abs(self, a: Element) -> Element:
        return self._by_cases(a, lambda b: b * self._sign(b, as_factor=True))

    def _positive_factors(self, a: Element) -> list[tuple[Element, int]] | None:
        """Write a ≥ 0 as a product of powers of polynomials that are each ≥ 0."""
        number, factors = self._factored(a)
        found = [
            (self.number(prime), side * int(k))
            for side, n in ((1, abs(number.numerator)), (-1, number.denominator))
            for prime, k in _small_factors(n).items()
        ]
        sign, unsigned = self.number(1 if number > 0 else -1), []
        for factor, k in factors:
            e, box = factor.expr(), self.space.box
            if (known := box.sign(e)) and (not e.has(*KINKS) or box.never_zero(e)):
                found.append((self.number(known) * factor, k))
                sign *= self.number(known) ** k
            elif k % 2 == 0:
                found.append((self._abs(factor), k))
            else:
                unsigned.append((factor, k))
        if not unsigned:
            return None if sign - self.one else found
        if len(unsigned) == 1:
            return [*found, (sign * unsigned[0][0], unsigned[0][1])]
        found += [(self._abs(factor), k - 1) for factor, k in unsigned if k != 1]
        return [*found, (math.prod((factor for factor, _ in unsigned), start=sign), 1)]

    def _power(self, a: Element, exponent: Fraction) -> Element:
        if exponent.denominator == 1 or not a:
            return a**exponent.numerator
        factors = self._positive_factors(a)
        if factors is None:
            return self._atom(sp.Pow(a.expr(), sp.Rational(exponent), evaluate=False))
        return math.prod((self._root(base, k * exponent) for base, k in factors), start=self.one)

    def _root(self, base: Element, exponent: Fraction) -> Element:
        whole, part = divmod(exponent, 1)
        if not part:
            return base**whole
        e = self.radicands.setdefault(expanded := base.expr(), expanded)
        if isinstance(e, sp.exp):
            return self._exp(self(e.args[0]) * self.number(exponent))
        if part.denominator > MOST_MULTIPLE:
            return base**whole * self._atom(sp.Pow(e, sp.Rational(part), evaluate=False))
        ((unit, _),) = self._lattices[e].split({sp.S.One: Fraction(1, part.denominator)})
        root = self._atom(sp.Pow(e, unit, evaluate=False), unit.q, base)
        return base**whole * root ** int(part * unit.q)

    def _symbolic_power(self, e: sp.Pow) -> Element:
        base, exponent = self(e.base), self(e.exp)
        value = self.space.at_values(e.exp)
        if exponent.is_number:
            return self(e.base ** exponent.expr())
        # A base that may be negative has real powers at whole exponents, and no logarithm.
        if not base or (value.is_Integer and self.space.box.sign(e.base) != 1):
            whole = e.exp.as_coeff_Add()[0]
            whole = int(whole) if whole.is_Integer and base else 0
            return base**whole * self._atom(sp.Pow(base.expr(), e.exp - whole, evaluate=False))
        return self._exp(exponent * self._log(base))

    def _log(self, a: Element) -> Element:
        factors = self._positive_factors(a) if a else None
        if factors is None:
            return self._atom(sp.log(a.expr(), evaluate=False))
        total = self.zero
        for base, k in factors:
            e = base.expr()
            if e.is_Pow and self.space.box.sign(e.base) == 1:
                logarithm = self(e.exp) * self._log(self(e.base))
            elif isinstance(e, sp.exp) or e is sp.E:
                logarithm = self(e.args[0]) if e.args else self.one
            else:
                logarithm = self._atom(sp.log(e, evaluate=False))
            total += self.number(k) * logarithm
        return total

    def _units(self, a: Element, kind: object) -> list[tuple[sp.Expr, int]]:
        """Return an argument in whole multiples of units, with its constant part apart."""
        parts: dict[object, Sum] = defaultdict(dict)
        found = []
        for monomial, c in self.terms(a.numerator):
            term = self.fraction(self.from_terms([(monomial, 1)]), a.denominator).expr()
            if isinstance(term, sp.log) if kind == "exp" else term is sp.pi:
                found.append((rational(c) * term, 1))
            else:
                alone = term if term.has(sp.log) and kind == "exp" else None  # it is a power
                parts[kind, self.space.varies(term), alone][term] = Fraction(rational(c))
        return found + [
            pair for key, part in parts.items() for pair in self._lattices[key].split(part)
        ]

    def _exp(self, a: Element) -> Element:
        result = self.one
        for unit, multiple in self._units(a, "exp"):
            logarithms = [f for f in sp.Mul.make_args(unit) if isinstance(f, sp.log)]
            if len(logarithms) != 1:
                factor = self._atom(sp.exp(unit))
            elif (power := unit / logarithms[0]).is_Rational:
                factor = self._power(self(logarithms[0].args[0]), Fraction(power))
            else:
                factor = self._atom(sp.Pow(logarithms[0].args[0], power, evaluate=False))
            result *= factor**multiple
        return result

    def _angle(self, a: Element, kind: int) -> tuple[Element, Element]:
        """Return (sin a, cos a) if ``kind`` is -1, and (sinh a, cosh a) if it is 1."""
        if kind == 1 and self._exponential:
            up, two = self._exp(a), self.number(2)
            return (up - up**-1) / two, (up + up**-1) / two
        sine, cosine = self.zero, self.one
        for unit, multiple in self._units(a, kind):
            s, c = self._pair(unit, kind)
            s = s if multiple > 0 else -s
            for _ in range(abs(multiple)):
                sine, cosine = sine * c + cosine * s, cosine * c + self.number(kind) * sine * s
        return sine, cosine

    def _pair(self, angle: sp.Expr, kind: int) -> tuple[Element, Element]:
        sin, cos = (sp.sin, sp.cos) if kind == -1 else (sp.sinh, sp.cosh)
        (a, s), (b, c) = sin(angle).as_coeff_Mul(), cos(angle).as_coeff_Mul()
        if not (isinstance(s, sin) and isinstance(c, cos) and s.args == c.args):
            return self(a * s), self(b * c)  # sympy knows them, as at π/6 or atan(x)
        cosine = self._atom(c)
        sine = self._atom(s, 2, self.number(kind) * (cosine**2 - self.one))
        return self(a) * sine, self(b) * cosine


def _small_factors(n: int) -> dict[int, int]:
    """Return the small prime factors and what is left, with their powers."""
    return sp.factorint(n, limit=2**12) if n.bit_length() <= MOST_BITS_TO_FACTOR else {n: 1}


def _functions(expressions: Iterable[sp.Basic]) -> list[sp.Basic]:
    """Return the exponential, logarithmic and trigonometric parts, the shortest first."""
    seen, pending = set[sp.Basic](), list(expressions)
    while pending:
        if (e := pending.pop()) not in seen:
            seen.add(e)
            pending += e.args
    names = {"exp", "log", *_TRIGONOMETRIC, *_HYPERBOLIC}
    found = [e for e in seen if type(e).__name__ in names]
    return sorted(
        found,
        key=lambda e: (
            len(e.args[0].free_symbols),
            sp.default_sort_key(e.args[0]),
            type(e).__name__,
        ),
    )
