"""Singularities at r = 0, where r is a root such as √(x² + y²), or an absolute value.

They are cancelled as if r were a variable. What is even in r is then written in r², so that it has
derivatives where r has none.
"""

from __future__ import annotations

from collections.abc import Collection

from ..node import ONE, ZERO, Node, ordered, substitute, variables
from ..series import EVEN, ODD
from .cancellation import Cancellation, rebuilt
from .differences import over_argument, remainder
from .zero import ZeroTest

RADIUS = variables("radius", 1)[0]


class RadialCancellation:
    """Like `Cancellation`, at the zero of a ``sqrt`` or ``abs`` node."""

    def __init__(self, root: Node, leaves: Collection[Node], is_zero: ZeroTest) -> None:
        self._root, self._leaves = root, leaves
        self._square = root.args[0] if root.op == "sqrt" else root.args[0] ** 2
        self._plain = Cancellation(RADIUS, ZERO, leaves, is_zero)

    def vanishes(self, node: Node) -> bool:
        """Tell whether a node is zero at r = 0, and not everywhere."""
        return self._plain.vanishes(self._in_radius(node))

    def is_singular(self, node: Node) -> bool:
        """Tell whether a node, as it is written, divides by zero at r = 0."""
        return self._plain.is_singular(self._in_radius(node))

    def __call__(self, node: Node) -> Node:
        """Return the node with its removable singularities removed."""
        before = self._in_radius(node)
        after = self._plain(before)
        return node if after is before else self._in_square(after)

    def _in_radius(self, output: Node) -> Node:
        new = {leaf: leaf for leaf in self._leaves} | {self._root: RADIUS, self._square: RADIUS**2}
        for node in ordered([output], new):
            if node.op == "pow" and node.args[0] is self._square:
                twice = 2 * node.args[1]
                if twice.op == "constant" and twice.data.denominator == 1:
                    new[node] = RADIUS**twice
        return substitute([output], new)[0]

    def _in_square(self, output: Node) -> Node:
        whole = {leaf: leaf for leaf in self._leaves} | {RADIUS: self._root}
        odd = {RADIUS: ONE}  # of each node that is odd in r, its quotient by r
        for node in ordered([output], whole):
            if node in whole:
                continue
            value, is_odd = self._by_parity(node, whole, odd)
            if is_odd:
                odd[node] = value
            whole[node] = value * self._root if is_odd else value
        return whole[output]

    def _by_parity(
        self, node: Node, whole: dict[Node, Node], odd: dict[Node, Node]
    ) -> tuple[Node, bool]:
        flags = [arg in odd for arg in node.args]
        parts = [odd.get(arg, whole[arg]) for arg in node.args]
        if any(flags):
            if node.op == "mul":
                return (parts[0] * parts[1] * (self._square if all(flags) else ONE), not all(flags))
            if node.op == "div" and flags[0]:
                return parts[0] / parts[1], not flags[1]
            if node.op in ("add", "sub", "neg") and all(flags):
                return rebuilt(node, parts), True
            if node.op == "powi":
                return parts[0] ** node.data * self._square ** (node.data // 2), node.data % 2 == 1
            if node.op in EVEN:
                return remainder(parts[0] ** 2 * self._square, node.op), False
            if node.op in ODD:
                return parts[0] * over_argument(node.op, parts[0] ** 2 * self._square), True
        return rebuilt(node, [whole[arg] for arg in node.args]), False
