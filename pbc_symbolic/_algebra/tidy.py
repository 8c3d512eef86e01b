"""Short, readable forms of an expression."""

from __future__ import annotations

import contextlib
from functools import lru_cache
from typing import Any

import sympy as sp

from .._model.opaque import Opaque
from .budget import TooLarge
from .field import Field
from .ring import Element, Polynomial, rational
from .space import Space

_MOST_TERMS = 400  # a longer normal form is no improvement on anything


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
    forms = [e := sp.S(e)]
    functions = e.has(sp.Function) or any(not power.exp.is_Integer for power in e.atoms(sp.Pow))
    for shallow in (True, False)[: 1 + functions] if e.args else ():
        with contextlib.suppress(TooLarge, ZeroDivisionError):
            field = Field(space, [e], shallow)
            if field(e).size <= min(_MOST_TERMS, 20 + 4 * length(e)):
                forms.append(compact(field, field(e)))
    return min(reversed(forms), key=length)


def compact(field: Field, element: Element) -> sp.Expr:
    """Return an element in factors, or term by term, whichever is shorter."""
    if element.is_number or element.size > _MOST_TERMS:
        return element.expr()
    other = rationalised(field, element)
    return min(
        (
            _form(field, e)
            for e in (
                [element, other]
                if other is not element and other.size <= _MOST_TERMS
                else [element]
            )
        ),
        key=length,
    )


def rationalised(field: Field, element: Element) -> Element:
    """Clear square roots and sines from the denominator, by their conjugates."""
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
    forms = [_factored(field, above, below, moving)]
    groups = field.collect(above, moving)
    if len(groups) > 1:
        terms = (
            _factored(field, field.from_terms([(monomial, 1)]) * coefficient, below, moving)
            for monomial, coefficient in groups.items()
        )
        forms.append(sp.Add(*terms))
    if 1 < len(above) <= 12 and len(below) == 1:
        forms.append(
            sp.Add(*(t / field.expand(below) for t in sp.Add.make_args(field.expand(above))))
        )
    return min(forms, key=length)


def _factored(field: Field, above: Polynomial, below: Polynomial, moving: set[int]) -> sp.Expr:
    number, parts = sp.S.One, []
    for polynomial, side in ((above, 1), (below, -1)):
        scale, factors = field.factors(_in_sines(field, polynomial))
        number *= rational(scale) ** side
        for factor, power in factors:
            if len(factor) > 1 and sum(c < 0 for c in factor.coeffs()) * 2 > len(factor):
                factor, number = -factor, number * (-1) ** power
            parts.append((_collected(field, factor, moving), side * power))
    if number < 0:  # a - b reads better than -(b - a)
        for index, (part, power) in enumerate(parts):
            if part.is_Add and power == 1 and any(t.could_extract_minus_sign() for t in part.args):
                parts[index], number = (-part, 1), -number
                break
    return _with_tangents(sp.Mul(number, *(part**power for part, power in parts)))


def _collected(field: Field, polynomial: Polynomial, moving: set[int]) -> sp.Expr:
    """Gather a polynomial by its terms in the state or in the parameters, if that is shorter."""
    forms = [field.expand(polynomial)]
    if len(polynomial) > 2:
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
