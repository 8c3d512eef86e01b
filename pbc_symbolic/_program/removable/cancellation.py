"""Cancels the powers of x − x₀ between the numerators and the denominators of a node."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..node import ZERO, Node, apply, ordered, total
from .differences import Differences, NoDifference, terms_of
from .zero import ZeroTest

_PRODUCTS = ("neg", "mul", "div", "powi")
_HIGHEST_ZERO = 24  # a sum that vanishes to a higher order is probably zero everywhere


class _Factored(NamedTuple):
    """(x − x₀)^order · rest, where nothing in the rest divides by zero at x₀."""

    order: int
    rest: Node


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """Return a node's operation on other arguments."""
    return node if tuple(args) == node.args else apply(node.op, *args, data=node.data)


class Cancellation:
    """Removes the singularities at x = x₀. Every step is an identity for x ≠ x₀."""

    def __init__(self, x: Node, point: Node, leaves: Collection[Node], is_zero: ZeroTest) -> None:
        self._at = Differences(x, point, leaves, is_zero)
        self._singular = dict.fromkeys(self._at.leaves, False)
        self._factors: dict[Node, _Factored | None] = {}
        self._removed: dict[Node, Node] = {}

    def vanishes(self, node: Node) -> bool:
        """Tell whether a node is zero at x₀, and not everywhere."""
        return self._at.varies(node) and self._at.value(node) is ZERO

    def is_singular(self, output: Node) -> bool:
        """Tell whether a node, as it is written, divides by zero at x₀."""
        known = self._singular
        for node in ordered([output], known):
            if node not in known:
                inherited = any(known[arg] for arg in node.args)
                known[node] = inherited or (node.op == "div" and self.vanishes(node.args[1]))
        return known[output]

    def __call__(self, node: Node) -> Node:
        """Return the node with its removable singularities removed, and its poles as they are."""
        if node not in self._removed:
            self._removed[node] = self._remove(node) if self.is_singular(node) else node
        return self._removed[node]

    def _remove(self, node: Node) -> Node:
        if node.op in ("add", "sub"):
            terms = terms_of(node, self._at.leaves)
            new = [self(term) for term in terms]
            poles = [term for term in new if self.is_singular(term)]
            together = self._written(self._factor_sum(poles)) if len(poles) > 1 else None
            if together is not None:
                return total(term for term in new if not self.is_singular(term)) + together
            return node if new == terms else total(new)
        node = rebuilt(node, [self(arg) for arg in node.args])
        if node.op in _PRODUCTS and self.is_singular(node):
            return self._written(self._factor(node)) or node
        return node

    def _written(self, factored: _Factored | None) -> Node | None:
        if factored is None or factored.order < 0:
            return None
        return self._at.offset**factored.order * factored.rest

    def _factor(self, node: Node) -> _Factored | None:
        """Return None for a singularity that is no pole, such as that of atan(1/x)."""
        if node not in self._factors:
            self._factors[node] = self._factor_anew(node)
        return self._factors[node]

    def _factor_anew(self, node: Node) -> _Factored | None:
        if not self._at.varies(node):
            return _Factored(0, node)
        if node is self._at.x:
            return self._divided(0, node)
        if node.op in ("add", "sub"):
            return self._factor_sum(terms_of(node, self._at.leaves))
        if node.op not in _PRODUCTS:
            return None if self.is_singular(node) else self._divided(0, node)
        a, b = self._factor(node.args[0]), self._factor(node.args[-1])
        if a is None or b is None:
            return None
        match node.op:
            case "neg":
                return _Factored(a.order, -a.rest)
            case "mul":
                return _Factored(a.order + b.order, a.rest * b.rest)
            case "powi":
                return _Factored(a.order * node.data, a.rest**node.data)
        return None if self.vanishes(b.rest) else _Factored(a.order - b.order, a.rest / b.rest)

    def _factor_sum(self, terms: Sequence[Node]) -> _Factored | None:
        parts = [part for term in terms if (part := self._factor(term)) is not None]
        if len(parts) < len(terms):
            return None
        order = min(part.order for part in parts)
        return self._divided(
            order, total(self._at.offset ** (part.order - order) * part.rest for part in parts)
        )

    def _divided(self, order: int, rest: Node) -> _Factored:
        """Take x − x₀ out of the rest as often as it vanishes at x₀."""
        for _ in range(_HIGHEST_ZERO):
            if self._at.value(rest) is not ZERO:
                break
            try:
                order, rest = order + 1, self._at(rest)
            except NoDifference:
                break
        return _Factored(order, rest)
