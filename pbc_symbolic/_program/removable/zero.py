"""Is a node zero wherever it is defined? A yes is exact, and a no may be a failure to see it.

The node is multiplied out into a quotient of polynomials in atoms, which are the leaves and the
functions that have no rule here. Trigonometric and hyperbolic functions become exponentials, and
the exponential of a sum becomes a product, so their addition theorems need no rule.
"""

from __future__ import annotations

import random
from collections.abc import Collection, Hashable
from fractions import Fraction
from typing import Any

import numpy as np
from sympy import integer_nthroot

from ..backends.numpy_backend import compute
from ..expansion import closed_form
from ..node import PI, ZERO, Node, apply, ordered

Monomial = frozenset[tuple[Hashable, Any]]  # atoms, each with a rational exponent
Polynomial = dict[Monomial, Fraction]
Quotient = tuple[Polynomial, Polynomial]

_UNIT: Monomial = frozenset()
_ONE: Polynomial = {_UNIT: Fraction(1)}
_HALF_TURN = ("turn", frozenset({(PI, 1)}))  # exp(iπ), whose square root is i
_I: Polynomial = {frozenset({(_HALF_TURN, Fraction(1, 2))}): Fraction(1)}
_MOST_PRODUCTS = 50_000  # of two terms, in one multiplication
_HIGHEST_POWER = 64
_ROUNDING = 1e-10  # a sample above this share of its terms' sizes is not rounding error
_VANISH_AT_ZERO = ("asin", "atan", "asinh", "atanh", "erf", "abs", "sign")


class _Unknown(Exception):
    """The node is undefined, or too large to multiply out."""


class ZeroTest:
    """Tests nodes, taking the leaves as independent variables, and remembers their parts."""

    def __init__(self, leaves: Collection[Node]) -> None:
        generator = random.Random(0)
        points = {leaf: generator.uniform(0.3, 0.9) for leaf in leaves}
        self._samples = {leaf: (np.float64(v), np.float64(v)) for leaf, v in points.items()}
        self._forms: dict[Node, Quotient] = {leaf: _atom(leaf) for leaf in leaves}

    def __call__(self, node: Node) -> bool:
        if node.op == "constant":
            return node is ZERO
        value, size = self._sample(node)
        if abs(value) > _ROUNDING * size:
            return False
        try:
            return not self._form(node)[0]
        except _Unknown:
            return False

    def _sample(self, output: Node) -> tuple[np.float64, np.float64]:
        """Return the value at one point, and the size of the terms that were added to it."""
        known = self._samples
        with np.errstate(all="ignore"):
            for node in ordered([output], known):
                if node in known:
                    continue
                values, sizes = ([known[arg][i] for arg in node.args] for i in (0, 1))
                value = np.float64(compute(node, values, {}))
                if node.op in ("mul", "powi"):
                    size = compute(node, sizes, {})
                elif node.op == "div":
                    size = sizes[0] * sizes[1] / values[1] ** 2
                else:
                    size = abs(value) + sum(sizes)
                known[node] = value, size
        return known[output]

    def _form(self, output: Node) -> Quotient:
        for node in ordered([output], self._forms):
            if node not in self._forms:
                self._forms[node] = self._expand(node, [self._forms[arg] for arg in node.args])
        return self._forms[output]

    def _expand(self, node: Node, args: list[Quotient]) -> Quotient:
        if not args:
            return _number(node.data) if node.op == "constant" else _atom(node)
        a, b = args[0], args[-1]
        match node.op:
            case "add" | "sub":
                return _sum(a, b, 1 if node.op == "add" else -1)
            case "neg":
                return _sum(_number(0), a, -1)
            case "mul":
                return _product(a, b)
            case "div":
                return _product(a, _inverse(b))
            case "powi":
                return _power(a, node.data)
            case "sqrt":
                return _root(a, 2)
            case "pow" if node.args[1].op == "constant":
                return _power(_root(a, node.args[1].data.denominator), node.args[1].data.numerator)
            case "pow":
                return self._form(apply("exp", node.args[1] * apply("log", node.args[0])))
            case "exp":
                return _exponential(a, "exp")
            case "sin" | "cos" | "tan" | "sinh" | "cosh" | "tanh":
                return _wave(node.op, a)
            case "remainder" if not a[0]:
                return _number(node.data.coefficient(0))
            case "remainder":
                return self._form(closed_form(node.data, node.args[0]))
            case "log" if not a[0]:
                raise _Unknown
        if (node.op == "log" and a[0] == a[1]) or (node.op in _VANISH_AT_ZERO and not a[0]):
            return _number(0)
        return _atom((node.op, node.data, *map(_key, args)))


def _number(value: Fraction | int) -> Quotient:
    return {_UNIT: Fraction(value)} if value else {}, _ONE


def _atom(key: Hashable) -> Quotient:
    return {frozenset({(key, 1)}): Fraction(1)}, _ONE


def _key(a: Quotient) -> Hashable:
    return frozenset(a[0].items()), frozenset(a[1].items())


def _term(exponents: dict[Hashable, Any], coefficient: Fraction) -> tuple[Monomial, Fraction]:
    if _HALF_TURN in exponents:
        whole, exponents[_HALF_TURN] = divmod(exponents[_HALF_TURN], 1)
        coefficient = -coefficient if whole % 2 else coefficient
    return frozenset(item for item in exponents.items() if item[1]), coefficient


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    if a is _ONE or b is _ONE:
        return b if a is _ONE else a
    if len(a) * len(b) > _MOST_PRODUCTS:
        raise _Unknown
    result: Polynomial = {}
    for first, c in a.items():
        for second, d in b.items():
            exponents = dict(first)
            for atom, exponent in second:
                exponents[atom] = exponents.get(atom, 0) + exponent
            monomial, coefficient = _term(exponents, c * d)
            result[monomial] = result.get(monomial, 0) + coefficient
    return {monomial: c for monomial, c in result.items() if c}


def _sum(a: Quotient, b: Quotient, sign: int) -> Quotient:
    if a[1] == b[1]:
        result, added, below = dict(a[0]), b[0], a[1]
    else:
        result, added, below = dict(_times(a[0], b[1])), _times(b[0], a[1]), _times(a[1], b[1])
    for monomial, c in added.items():
        result[monomial] = result.get(monomial, 0) + sign * c
        if not result[monomial]:
            del result[monomial]
    return result, below if result else _ONE


def _product(a: Quotient, b: Quotient) -> Quotient:
    return _times(a[0], b[0]), _times(a[1], b[1])


def _inverse(a: Quotient) -> Quotient:
    if not a[0]:
        raise _Unknown
    if len(a[0]) > 1:
        return a[1], a[0]
    ((monomial, c),) = a[0].items()
    return _times(a[1], dict([_term({atom: -e for atom, e in monomial}, 1 / c)])), _ONE


def _power(a: Quotient, exponent: int) -> Quotient:
    if abs(exponent) > _HIGHEST_POWER:
        raise _Unknown
    result = _number(1)
    for _ in range(abs(exponent)):
        result = _product(result, a)
    return result if exponent > 0 else _inverse(result)


def _root(a: Quotient, degree: int) -> Quotient:
    value = a[0].get(_UNIT, Fraction(0))
    if a == _number(value) and value >= 0:
        roots = [integer_nthroot(n, degree) for n in value.as_integer_ratio()]
        if all(exact for _, exact in roots):
            return _number(Fraction(int(roots[0][0]), int(roots[1][0])))
    return _atom(("root", degree, _key(a)))


def _exponential(a: Quotient, kind: str) -> Quotient:
    """Return exp(a) for the kind "exp", and exp(i a) for "turn"."""
    below = () if a[1] == _ONE else (frozenset(a[1].items()),)
    exponents: dict[Hashable, Any] = {(kind, m, *below): c for m, c in a[0].items()}
    return dict([_term(exponents, Fraction(1))]), _ONE


def _wave(name: str, a: Quotient) -> Quotient:
    hyperbolic = name.endswith("h")
    rising = _exponential(a, "exp" if hyperbolic else "turn")
    even, odd = (_sum(rising, _inverse(rising), sign) for sign in (1, -1))
    if not hyperbolic:
        odd = _product(odd, _inverse((_I, _ONE)))
    if name.startswith("tan"):
        return _product(odd, _inverse(even))
    return _product(odd if name.startswith("sin") else even, _number(Fraction(1, 2)))
