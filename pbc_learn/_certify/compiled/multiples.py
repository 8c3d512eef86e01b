"""Writes products that are multiples of each other with one node.

Affine arithmetic cancels the error of a node only against that of the same node. A fast reaction
takes 2 k a b from one species and gives k a b to another, and unless those errors cancel, the sum
that it conserves is lost at the fast rate.

Theorem. Each node is a rational multiple of a shape: a product or a sum of shapes, the reciprocal
of one, or the node itself. Nothing is cancelled within a shape, so nodes of one shape are defined
at the same points, and their ratio there is that of their multiples.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import NamedTuple

from pbc_symbolic._interface import ZERO, Node, apply, ordered

#: A node with more parts, or more digits in its multiple, is its own shape. That bounds the work.
_MOST_PARTS, _MOST_BITS = 8, 512
_UNIT = 0  # the shape of the constants
_ONE = Fraction(1)


class _Multiple(NamedTuple):
    factor: Fraction  # never 0
    shape: int


def with_shared_products(outputs: Sequence[Node]) -> list[Node]:
    """Return the same functions, in which each product is a multiple of the first of its shape."""
    shapes, first, new = _Shapes(), dict[int, Node](), dict[Node, Node]()
    for node in ordered(outputs):
        factor, shape = shapes.add(node)
        earlier = first.setdefault(shape, node)
        if earlier is not node and shapes.is_product(shape):
            new[node] = new[earlier] * (factor / shapes.of[earlier].factor)
        else:
            new[node] = _rebuilt(node, [new[arg] for arg in node.args])
    return [new[node] for node in outputs]


def _rebuilt(node: Node, args: list[Node]) -> Node:
    """Return a node on equal arguments, unless that folds one away, which may be undefined."""
    if all(map(operator.is_, args, node.args)) or (node.op == "where" and args[1] is args[2]):
        return node
    rebuilt = apply(node.op, *args, data=node.data)
    return node if rebuilt is ZERO else rebuilt


class _Shapes:
    """Numbers the shapes of nodes, whose arguments must be added first."""

    def __init__(self) -> None:
        self.of: dict[Node, _Multiple] = {}
        self._numbers: dict[Hashable, int] = {None: _UNIT}
        self._powers: dict[int, Counter[int]] = {_UNIT: Counter()}
        self._terms: dict[int, dict[int, Fraction]] = {}

    def add(self, node: Node) -> _Multiple:
        found = None if node.width else self._analysed(node)
        if found is None or max(map(int.bit_length, found.factor.as_integer_ratio())) > _MOST_BITS:
            found = _Multiple(_ONE, self._number(node))
        self.of[node] = found
        return found

    def is_product(self, shape: int) -> bool:
        return shape != _UNIT and shape in self._powers

    def _number(self, key: Hashable) -> int:
        return self._numbers.setdefault(key, len(self._numbers))

    def _analysed(self, node: Node) -> _Multiple | None:
        args = [self.of[arg] for arg in node.args]
        match node.op:
            case "constant" if node.data:
                return _Multiple(Fraction(node.data), _UNIT)
            case "neg":
                return _opposite(args[0])
            case "mul":
                return self._product(args)
            case "powi" if 0 < node.data <= _MOST_PARTS:
                return self._product(args * node.data)
            case "div":
                factor, shape = args[1]
                inverse = shape if shape == _UNIT else self._number(("reciprocal", shape))
                return self._product([args[0], _Multiple(1 / factor, inverse)])
            case "add":
                return self._sum(args)
            case "sub":
                return self._sum([args[0], _opposite(args[1])])
        return None

    def _product(self, parts: list[_Multiple]) -> _Multiple | None:
        product, powers = _ONE, Counter[int]()
        for factor, shape in parts:
            product *= factor
            powers.update(self._powers.get(shape, [shape]))
        if powers.total() <= 1:
            return _Multiple(product, next(iter(powers), _UNIT))
        if len(powers) > _MOST_PARTS:
            return None
        self._powers[shape := self._number(("product", frozenset(powers.items())))] = powers
        return _Multiple(product, shape)

    def _sum(self, parts: list[_Multiple]) -> _Multiple | None:
        terms: dict[int, Fraction] = {}
        for factor, shape in parts:
            for term, weight in self._terms.get(shape, {shape: _ONE}).items():
                terms[term] = terms.get(term, 0) + factor * weight
        if len(terms) > _MOST_PARTS or not all(terms.values()):
            return None
        leading = terms[max(terms)]
        terms = {term: weight / leading for term, weight in terms.items()}
        self._terms[shape := self._number(("sum", frozenset(terms.items())))] = terms
        return _Multiple(leading, shape)


def _opposite(multiple: _Multiple) -> _Multiple:
    return _Multiple(-multiple.factor, multiple.shape)
