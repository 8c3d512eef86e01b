"""Merges linear operations, so that each term of a sum takes one call into torch."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pbc_symbolic._interface import ONE, Node, apply, dependents, ordered, total

#: Only constants within this factor of 1 move out of a product of scalars. A larger one may convert
#: units, and without it the product could overflow. Vectors are a network's, and have no units.
_MILD = 16


class _Coefficient(NamedTuple):
    """A rational number times a factor that does not vary."""

    number: Node = ONE
    factor: Node = ONE

    @classmethod
    def of(cls, fixed: Node) -> _Coefficient:
        return cls(fixed) if fixed.op == "constant" else cls(ONE, fixed)

    @property
    def value(self) -> Node:
        return self.number * self.factor

    @property
    def is_mild(self) -> bool:
        plain = self.factor is ONE and self.number.op == "constant"
        return plain and 1 / _MILD <= abs(self.number.data) <= _MILD

    def times(self, other: _Coefficient) -> _Coefficient:
        return _Coefficient(self.number * other.number, self.factor * other.factor)


#: A sum: the coefficient of each node that varies. That of ONE is the part that does not.
_Form = dict[Node, _Coefficient]
_PLUS, _MINUS = _Coefficient(), _Coefficient(-ONE)


def merge_linear(
    outputs: Sequence[Node], varying: Collection[Node], fixed: Collection[Node] = ()
) -> list[Node]:
    """Rewrite a*(b*x) + c*x as (a*b + c)*x wherever only x varies, in front of the given nodes."""
    given = {*varying, *fixed}
    inner = [node for node in ordered(outputs, given) if node not in given]
    moving = dependents(inner, varying)
    uses = Counter([*outputs, *(arg for node in inner for arg in node.args)])
    forms: dict[Node, _Form] = {node: {node: _PLUS} for node in varying}

    def value(node: Node) -> Node:
        return _sum(forms[node]) if node in moving else node

    def terms(node: Node, scale: _Coefficient) -> _Form:
        """Return a multiple of a node. A sum is opened only where that takes no further calls."""
        if node not in moving:
            return {ONE: scale.times(_Coefficient.of(node))}
        if len(forms[node]) == 1 or (uses[node] == 1 and scale.factor is ONE):
            return {core: scale.times(c) for core, c in forms[node].items()}
        return {value(node): scale}

    def split(node: Node) -> tuple[Node, _Coefficient]:
        """Return a factor of a product, and the coefficient that may move out of it."""
        (core, c), *others = forms[node].items()
        movable = not others and uses[node] == 1 and (node.width or c.is_mild)
        return (core, c) if movable else (value(node), _PLUS)

    for node in inner:
        if node not in moving:
            continue
        a, b = node.args[0], node.args[-1]
        if node.op in ("add", "sub"):
            forms[node] = _added(terms(a, _PLUS), terms(b, _PLUS if node.op == "add" else _MINUS))
        elif node.op == "neg":
            forms[node] = terms(a, _MINUS)
        elif node.op == "mul" and a in moving and b in moving:
            (x, c), (y, d) = split(a), split(b)
            forms[node] = {x * y: c.times(d)}
        elif node.op == "mul":
            a, b = (a, b) if b in moving else (b, a)
            forms[node] = terms(b, _Coefficient.of(a))
        else:
            forms[node] = {apply(node.op, *map(value, node.args), data=node.data): _PLUS}
    return [value(node) for node in outputs]


def _added(first: _Form, second: _Form) -> _Form:
    both = first.keys() & second.keys()
    return first | second | {x: _Coefficient.of(first[x].value + second[x].value) for x in both}


def _sum(form: _Form) -> Node:
    """Add the terms, from one that takes no call: each of the others is fused with its addition."""
    terms = [c.value * core for core, c in form.items()]
    ready = [c.value * core for core, c in form.items() if core is ONE]
    ready += [term for term in terms if term.op not in ("mul", "neg", "powi")]
    first = terms.index(ready[0]) if ready else 0
    return total([terms.pop(first), *terms])
