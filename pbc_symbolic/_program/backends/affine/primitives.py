"""Writes the operations of a program with the few that affine arithmetic has rules for.

Each identity holds wherever its right side is defined. Where only the left side is, as for atan2 on
its cut, the enclosure is undefined and proves nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce

from ...expansion import closed_form
from ...node import ONE, PI, ZERO, Node, apply, dependents, ordered, substitute, variables
from ...series import truncated

#: Stands for an unknown number in [−1, 1], which may be another one at each use.
(UNKNOWN,) = variables("unknown", 1)
(_Z,) = variables("z", 1)
_SERIES_ERROR = 2.0**-50
#: An exponent with this denominator is exact in floating point, and so is one less than it.
_EXACT_DENOMINATOR = 1024


def _exp(a: Node) -> Node:
    return apply("exp", a)


def _log(a: Node) -> Node:
    return apply("log", a)


def _cos(a: Node) -> Node:
    return apply("sin", a + PI / 2)


def _power(a: Node, b: Node) -> Node:
    exact = b.op == "constant" and _EXACT_DENOMINATOR % b.data.denominator == 0
    return a**b if exact and 0 < b.data < _EXACT_DENOMINATOR else _exp(b * _log(a))


_IDENTITIES: dict[str, Callable[..., Node]] = {
    "div": lambda a, b: a * (1 / b),
    "cos": _cos,
    "tan": lambda a: apply("sin", a) * (1 / _cos(a)),
    "acos": lambda a: PI / 2 - apply("asin", a),
    "sinh": lambda a: (_exp(a) - _exp(-a)) / 2,
    "cosh": lambda a: (_exp(a) + _exp(-a)) / 2,
    "asinh": lambda a: _log(a + (a**2 + 1) ** 0.5),
    "acosh": lambda a: _log(a + (a**2 - 1) ** 0.5),
    "atanh": lambda a: (_log(1 + a) - _log(1 - a)) / 2,
    "atan2": lambda y, x: 2 * apply("atan", y * (1 / ((x**2 + y**2) ** 0.5 + x))),
    "pow": _power,
    "min": lambda a, b: -apply("max", -a, -b),
    "sign": lambda a: apply("less", 0, a) - apply("less", a, 0),
    "less_equal": lambda a, b: 1 - apply("less", b, a),
    "guard": lambda condition, a: a,
    "near": lambda a: ONE,
}


def with_primitives(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """Rebuild what depends on the inputs. The rest is left to intervals."""
    given = set(inputs)
    order = ordered(outputs, given)
    varying, new = dependents(order, inputs) - given, dict[Node, Node]()
    for node in (node for node in order if node in varying):
        args = [new.get(arg, arg) for arg in node.args]
        if node.op == "remainder":
            new[node] = _remainder(node, args[0])
        elif node.op in _IDENTITIES:
            new[node] = _IDENTITIES[node.op](*args)
        else:
            new[node] = apply(node.op, *args, data=node.data)
    return [new.get(node, node) for node in outputs]


def _remainder(node: Node, z: Node) -> Node:
    """Return the series with a bound on its tail, and the closed form beyond its reach."""
    coefficients = truncated(node.data, _SERIES_ERROR)
    series = reduce(lambda sum_, c: sum_ * z + c, coefficients[::-1], ZERO)
    tail = UNKNOWN * (abs(coefficients[0]) * Fraction(_SERIES_ERROR))
    (closed,) = substitute(with_primitives([closed_form(node.data, _Z)], [_Z]), {_Z: z})
    return apply("where", apply("less", apply("abs", z), node.data.reach), series + tail, closed)
