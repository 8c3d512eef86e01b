"""Is one form of an expression defined wherever another is?

Equal rational functions may differ in this. 1/(1 + √(1 + q²)) is (√(1 + q²) − 1)/q², but the second
is 0/0 at q = 0.

Theorem. A form is defined at a state if none of its divisors is zero there and none of its
radicands is negative. Where the original is defined, the product D of the divisors that it always
evaluates is not zero, and so neither is any factor of a power of D.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import sympy as sp

from ..._budget import TooLarge
from ..domain.calculus import KINKS, own_restrictions
from ..domain.space import Space
from .field import Field
from .ring import Element

_ZERO_WITH_ARGUMENT = (sp.Abs, sp.sign, sp.sinh, sp.tanh, sp.asinh, sp.atan, sp.asin, sp.erf)


def is_defined_with(space: Space, form: sp.Expr, original: sp.Expr) -> bool:
    """Tell whether a form is proved to be defined on the domain wherever the original is."""
    evaluated = _parts(original, branches=False)
    radicands, divisors = _restrictions(space, _parts(form, branches=True) - evaluated, True)
    if not radicands and not divisors:
        return True
    real, nonzero = _restrictions(space, evaluated, False)
    radicands, divisors = radicands - real, divisors - nonzero
    if not radicands and not divisors:
        return True
    if (radicands and not real) or (divisors and not nonzero):
        return False
    expressions = list(sp.ordered({*radicands, *divisors, *real, *nonzero}))
    for shallow in (True, False):
        try:
            field = Field(space, expressions, shallow)
            # The full normal form does not hold on switching surfaces.
            if not shallow and any(g.expr.has(*KINKS) for g in field.generators):
                break
            radicands = {e for e in radicands if not _has_sign_of(field, e, real)}
            divisors = {e for e in divisors if not _divides(field, e, nonzero)}
        except (TooLarge, ZeroDivisionError):
            break
        if not radicands and not divisors:
            return True
        if any(e.has(*KINKS) for e in expressions):
            break
    return False


def _parts(e: sp.Basic, branches: bool) -> set[sp.Basic]:
    """Return the subexpressions, with or without those inside a Piecewise."""
    found, pending = set[sp.Basic](), [e]
    while pending:
        if (part := pending.pop()).args and part not in found:
            found.add(part)
            pending += part.args if branches or not isinstance(part, sp.Piecewise) else ()
    return found


def _restrictions(
    space: Space, parts: Iterable[sp.Basic], possible: bool
) -> tuple[set[sp.Expr], set[sp.Expr]]:
    """Return the radicands and divisors that the domain does not evidently satisfy.

    The base of a power whose exponent has no known sign counts only as a ``possible`` divisor.
    """
    radicands, divisors = set[sp.Expr](), set[sp.Expr]()
    for part in parts:
        radicand, divisor = own_restrictions(part)
        if part.is_Pow:
            low, high = space.box.span(part.exp)
            divisor = part.base if (low if possible else high) < 0 else None
            if low == high and low == math.floor(low):
                radicand = None
        if radicand is not None and space.box.sign(radicand) != 1:
            radicands.add(radicand)
        if divisor is not None:
            divisors.update(_vanishing(space, divisor))
    return radicands, divisors


def _vanishing(space: Space, e: sp.Expr) -> Iterator[sp.Expr]:
    """Yield plainer expressions, of which one is zero exactly where e is."""
    if space.box.never_zero(e):
        return
    if e.is_Mul:
        for factor in e.args:
            yield from _vanishing(space, factor)
    elif isinstance(e, _ZERO_WITH_ARGUMENT) or (e.is_Pow and space.box.span(e.exp).low > 0):
        yield from _vanishing(space, e.args[0])
    else:
        yield sp.sin(e.args[0]) if isinstance(e, sp.tan) else e


def _has_sign_of(field: Field, e: sp.Expr, others: Iterable[sp.Expr]) -> bool:
    box = field.space.box
    ratios = (field(e) / field(other) for other in others)
    return any(
        box.sign(ratio.expr()) == 1 and box.never_zero(field.expand(ratio.denominator))
        for ratio in ratios
    )


def _divides(field: Field, e: sp.Expr, nonzero: Iterable[sp.Expr]) -> bool:
    """Tell whether each factor of e that may vanish divides a power of something that does not."""
    multiples = [power for other in nonzero for power in _powers(field, field(other))]
    if not (element := field(e)):
        return False
    return all(
        field.space.box.never_zero(field.expand(factor))
        or any((multiple.numerator % factor).is_zero() for multiple in multiples if multiple)
        for factor, _ in field.factors(element.numerator)[1]
    )


def _powers(field: Field, element: Element) -> Iterator[Element]:
    """Yield the powers that the relations may turn into something else, as sin² into 1 − cos²."""
    yield (above := field.whole(element.numerator))
    for factor, _ in field.factors(above.numerator)[1]:
        for order in {field.generators[k].order for k in field.used(factor)} - {0}:
            yield field.whole(factor) ** order
