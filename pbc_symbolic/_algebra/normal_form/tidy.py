"""Short, readable forms of an expression. Each is defined wherever the original is."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.simplify.fu import TR10i

from ..._budget import TooLarge
from ..._expressions.opaque import Opaque
from ..domain.space import Space
from .field import Field
from .poles import is_defined_with
from .ring import Element, Polynomial, rational

_MOST_TERMS = 400  # a longer normal form is no improvement on anything
_FEW_TERMS = 60  # beyond this, only the likeliest form is tried


@lru_cache(maxsize=1 << 14)
def length(e: sp.Basic) -> int:
    """Return about how many symbols it takes to print an expression."""
    if not e.args:
        return 0 if e is sp.S.NegativeOne else 1
    if isinstance(e, sp.Derivative | Opaque):
        return 3
    return sum(map(length, e.args)) + (len(e.args) - 1 if e.is_Add else int(e.is_Function))


def tidy(space: Space, e: Any) -> Any:
    """Return the shortest of several equal forms of an expression, or of each entry of a matrix."""
    if isinstance(e, sp.MatrixBase):
        return sp.ImmutableMatrix(e.applyfunc(lambda entry: tidy(space, entry)))
    e, forms, last = sp.S(e), list[sp.Expr](), math.inf
    functions = e.has(sp.Function) or any(not power.exp.is_Integer for power in e.atoms(sp.Pow))
    for shallow in (True, False)[: 1 + functions] if e.args else ():
        with contextlib.suppress(TooLarge, ZeroDivisionError):
            field = Field(space, [e], shallow)
            size = field(e).size
            if size <= min(_MOST_TERMS, 20 + 4 * length(e)) and (size < last or size < _FEW_TERMS):
                forms = _forms(field, field(e)) + forms
                last = size
    return shortest(space, forms, e)


def shortest(space: Space, forms: Iterable[sp.Expr], original: sp.Expr) -> sp.Expr:
    """Return the shortest of an expression and those equal forms that bring in no pole."""
    by_length = sorted([*forms, original], key=lambda e: (_divides_by_sign(e), length(e)))
    return next(e for e in by_length if e is original or is_defined_with(space, e, original))


def _divides_by_sign(e: sp.Expr) -> bool:
    """Tell whether e has 1/sign(q), which is sign(q) but for a needless pole."""
    return any(isinstance(p.base, sp.sign) and p.exp.is_negative for p in e.atoms(sp.Pow))


def compact(field: Field, element: Element) -> sp.Expr:
    """Return an element in factors, or term by term, whichever is shorter."""
    plain, *others = _forms(field, element)
    return shortest(field.space, (e for e in others if length(e) < length(plain)), plain)


def _forms(field: Field, element: Element) -> list[sp.Expr]:
    """Return ways to write an element. The first has no poles but those of its denominator."""
    if element.is_number or element.size > _MOST_TERMS:
        return [element.expr()]
    other = rationalised(field, element)
    forms = [_form(field, element)]
    if other is not element and other.size <= 2 * element.size + 8:
        forms.append(_form(field, other))
    if element.size <= _FEW_TERMS and len({f.args[0] for f in forms[0].atoms(sp.sin, sp.cos)}) > 1:
        forms.append(TR10i(forms[0]))  # sin a cos b + cos a sin b = sin(a + b)
    return forms


def rationalised(field: Field, element: Element) -> Element:
    """Clear square roots and sines from the denominator, by their conjugates.

    The result is 0/0 where a conjugate is zero.
    """
    for k in reversed(range(len(field.generators))):
        if field.generators[k].order == 2 and k in field.used(below := element.denominator):
            conjugate = 2 * below.subs({field.slot(k): 0}) - below
            if (
                element.size * len(conjugate) > 100 * _MOST_TERMS
                or field.reduce(below * conjugate).is_zero()
            ):
                break
            element = field.fraction(element.numerator * conjugate, below * conjugate)
    return element


def _form(field: Field, element: Element) -> sp.Expr:
    moving = field.moving()
    above, below = element.numerator, element.denominator
    if below.is_constant() and moving.issuperset(field.used(above)):
        return min(_factored(field, above, below, moving), element.expr(), key=length)
    states = [g.expr.free_symbols & field.space.domain.keys() for g in field.generators]
    poles = set().union(*(states[k] for k in field.used(below)))
    apart = {k for k in moving if poles.isdisjoint(states[k])}
    small = len(above) <= _FEW_TERMS
    forms = [_factored(field, above, below, moving)] if small or not apart else []
    for among in [apart, moving] if small and apart != moving else [apart]:
        # Each group of terms has a simpler denominator than the whole.
        groups: dict[str, list[Element]] = {}
        for monomial, coefficient in field.collect(above, among).items():
            term = field.fraction(field.from_terms([(monomial, 1)]) * coefficient, below)
            groups.setdefault(str(term.denominator), []).append(term)
        if not forms or sum(map(len, groups.values())) > 1:
            join = small and len(groups) > 1
            forms.append(sp.Add(*(_group(field, terms, moving, join) for terms in groups.values())))
    if 1 < len(above) <= 12 and len(below) == 1:
        terms = sp.Add.make_args(field.expand(above))
        forms.append(sp.Add(*(term / field.expand(below) for term in terms)))
    return min(forms, key=length)


def _group(field: Field, terms: list[Element], moving: set[int], join: bool) -> sp.Expr:
    forms = [sp.Add(*(_factored(field, e.numerator, e.denominator, moving) for e in terms))]
    if join and len(terms) > 1:
        total = field.total(terms)
        forms.append(_factored(field, total.numerator, total.denominator, moving))
    return min(forms, key=length)


def _factored(field: Field, above: Polynomial, below: Polynomial, moving: set[int]) -> sp.Expr:
    number, parts = sp.S.One, []
    for polynomial, side in ((above, 1), (below, -1)):
        if len(polynomial) == 1:
            ((monomial, scale),) = field.terms(polynomial)
            number *= rational(scale) ** side
            parts.append((field.product(monomial), side))
            continue
        scale, factors = field.factors(_in_sines(field, polynomial))
        number *= rational(scale) ** side
        for factor, power in factors:
            if field.radicands and (written := _radicand(field, factor)) is not None:
                number *= written[0] ** power
                parts.append((written[1], side * power))  # so that it merges with its root
                continue
            if len(factor) > 1 and _reads_better_negated(field, factor, moving):
                factor, number = -factor, number * (-1) ** power
            parts.append((_collected(field, factor, moving), side * power))
    if number < 0:  # a - b reads better than -(b - a)
        for index, (part, power) in enumerate(parts):
            if (
                part.is_Add
                and power == 1
                and field.space.varies(part)
                and any(t.could_extract_minus_sign() for t in part.args)
            ):
                parts[index], number = (-part, 1), -number
                break
    return _with_tangents(sp.Mul(number, *(part**power for part, power in parts)))


def _radicand(field: Field, factor: Polynomial) -> tuple[int, sp.Expr] | None:
    """Return a sign and a sum that stands under a root, if the factor is their product."""
    for sign in (1, -1):
        if (written := field.radicands.get(field.expand(sign * factor))) is not None:
            return sign, written
    return None


def _reads_better_negated(field: Field, factor: Polynomial, moving: set[int]) -> bool:
    signs = {c > 0 for c in factor.coeffs()}
    if len(signs) > 1 and moving.isdisjoint(field.used(factor)):  # best shown positive
        return bool(field.evaluate(factor, field.space.point({})) < 0)
    return 2 * sum(c < 0 for c in factor.coeffs()) > len(factor)


def _collected(field: Field, polynomial: Polynomial, moving: set[int]) -> sp.Expr:
    """Gather a polynomial by its terms in the state or in the parameters, if that is shorter."""
    forms = [field.expand(polynomial)]
    if len(polynomial) > 2 and (
        len(polynomial) < 12 or not moving.issuperset(field.used(polynomial))
    ):
        one = field.context.constant(1)
        for among in (moving, set(field.used(polynomial)) - moving):
            groups = field.collect(polynomial, among)
            if 1 < len(groups) < len(polynomial):
                terms = (
                    field.product(m) * _factored(field, c, one, moving) for m, c in groups.items()
                )
                forms.append(sp.Add(*terms))
    return min(forms, key=length)


def _in_sines(field: Field, polynomial: Polynomial) -> Polynomial:
    """Write cos² as 1 - sin² wherever that leaves fewer terms."""
    for k, generator in enumerate(field.generators):
        if isinstance(generator.expr, sp.sin | sp.sinh) and generator.power is not None:
            (cosine,) = generator.power.used
            relation = field.variable(k) ** 2 - generator.power.numerator
            square = field.variable(cosine) ** 2
            square += relation if isinstance(generator.expr, sp.sinh) else -relation
            if polynomial.degrees()[field.slot(cosine)] > 1:
                other = field.context.constant(0)
                for monomial, coefficient in field.collect(polynomial, {cosine}).items():
                    pairs, odd = divmod(monomial[0][1] if monomial else 0, 2)
                    other += coefficient * square**pairs * field.variable(cosine) ** odd
                polynomial = min(polynomial, other, key=len)
    return polynomial


def _with_tangents(e: sp.Expr) -> sp.Expr:
    powers = e.as_powers_dict() if e.is_Mul else {}
    for sin, cos, tan in ((sp.sin, sp.cos, sp.tan), (sp.sinh, sp.cosh, sp.tanh)):
        for sine in (f for f in powers if isinstance(f, sin)):
            cosine, power = cos(sine.args[0]), powers[sine]
            if power.is_Integer and powers.get(cosine) == -power:
                e *= (tan(sine.args[0]) * cosine / sine) ** power
    for sign in (f for f in powers if isinstance(f, sp.sign) and powers[f] == 1):
        if sp.S(powers.get(sign.args[0], 0)).is_odd:
            e *= sp.Abs(sign.args[0]) / (sign * sign.args[0])
    return e
