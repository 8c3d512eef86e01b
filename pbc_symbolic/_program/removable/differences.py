"""Divided differences (f(x) − f(x₀))/(x − x₀) of nodes, in forms that do not divide by x − x₀."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

from ..node import ONE, PI, ZERO, Node, apply, constant, ordered, total
from ..series import HIGHEST_ORDER, ODD, Remainder
from .zero import ZeroTest

SUMS = ("add", "sub", "neg")


class NoDifference(Exception):
    """No rule gives the divided difference of this node."""


def terms_of(node: Node, leaves: Collection[Node]) -> list[Node]:
    """Return the terms of a sum, each with its sign."""
    terms, stack = [], [(node, False)]
    while stack:
        part, negated = stack.pop()
        if part.op in SUMS and part not in leaves:
            stack.append((part.args[-1], negated != (part.op != "add")))
            stack += [(arg, negated) for arg in part.args[:-1]]
        else:
            terms.append(-part if negated else part)
    return terms


def remainder(z: Node, function: str, dropped: int = 0) -> Node:
    """Return the node of a function's series in z, without its first terms."""
    return apply("remainder", z, data=Remainder(function, dropped))


def over_argument(function: str, square: Node) -> Node:
    """Return φ(d)/d for an odd function, given d²."""
    return remainder(square, function) * (2 / PI**0.5 if function == "erf" else ONE)


class Differences:
    """Values and divided differences at x = x₀, with every other leaf held fixed.

    Any node may serve as x. What lies behind it, or behind a leaf, is not looked at.
    """

    def __init__(self, x: Node, point: Node, leaves: Collection[Node], is_zero: ZeroTest) -> None:
        self.x, self.offset, self.is_zero = x, x - point, is_zero
        self.leaves = {*leaves, x}
        self._values = {leaf: leaf for leaf in leaves} | {x: point}
        self._differences = {x: ONE}

    def varies(self, node: Node) -> bool:
        """Tell whether a node depends on x."""
        return self._substituted(node) is not node

    def value(self, node: Node) -> Node:
        """Return a node at x₀. It is `ZERO` if it is found to vanish there."""
        value = self._substituted(node)
        return ZERO if self.is_zero(value) else value

    def _substituted(self, output: Node) -> Node:
        known = self._values
        if output not in known:
            for node in ordered([output], known):
                if node in known:
                    continue
                args = tuple(known[arg] for arg in node.args)
                if node.op == "remainder" and self.is_zero(args[0]):
                    known[node] = constant(node.data.coefficient(0))
                else:
                    same = args == node.args
                    known[node] = node if same else apply(node.op, *args, data=node.data)
        return known[output]

    def __call__(self, node: Node) -> Node:
        """Return the divided difference, or raise `NoDifference`."""
        if node not in self._differences:
            self._differences[node] = self._rule(node) if self.varies(node) else ZERO
        return self._differences[node]

    def _rule(self, y: Node) -> Node:
        u, w = y.args[0], y.args[-1]
        match y.op:
            case "neg":
                return -self(u)
            case "add" | "sub":
                return total(map(self, terms_of(y, self.leaves)))
            case "mul":
                if self.value(w) is ZERO or not self.varies(u):
                    u, w = w, u
                start = self.value(u)
                return self(u) * w + (ZERO if start is ZERO else start * self(w))
            case "div" if self.value(w) is not ZERO:
                return (self(u) - self.value(y) * self(w)) / w
            case "powi":
                start = self.value(u)
                return self(u) * total(u**i * start ** (y.data - 1 - i) for i in range(y.data))
            case "pow" if self.value(u) is not ZERO:
                exponent = self(w * apply("log", u))
                return self.value(y) * remainder(self.offset * exponent, "exp", 1) * exponent
        if len(y.args) > 1:
            raise NoDifference
        return self._of_function(y, self.value(u), self.offset * self(u)) * self(u)

    def _of_function(self, y: Node, start: Node, d: Node) -> Node:
        """Return (φ(start + d) − φ(start))/d, where y is φ(start + d)."""
        name, at_start = y.op, partial(self._applied, start)
        if name == "exp":
            return at_start("exp") * remainder(d, "exp", 1)
        if name in ("sin", "cos", "sinh", "cosh"):
            h = name[3:]
            slope = at_start(("cos" if name in ODD else "sin") + h) * (-1 if name == "cos" else 1)
            odd, even = remainder(d**2, "sin" + h), remainder(d**2, "cos" + h, 1) * d
            return slope * odd + at_start(name) * even
        if start is ZERO:
            if name in ODD:
                return over_argument(name, d**2)
            if name == "remainder" and not y.data.derivative and y.data.dropped < HIGHEST_ORDER:
                return remainder(y.args[0], y.data.function, y.data.dropped + 1)
        elif name == "log":
            return remainder(d / start, "log") / start
        elif name == "sqrt":
            return 1 / (y + at_start("sqrt"))
        elif name == "tanh":
            return over_argument("tanh", d**2) * (1 - y * at_start("tanh"))
        elif name == "tan" and at_start("cos") is not ZERO:
            return over_argument("sin", d**2) / (apply("cos", y.args[0]) * at_start("cos"))
        raise NoDifference

    def _applied(self, start: Node, function: str) -> Node:
        value = apply(function, start)
        return ZERO if self.is_zero(value) else value
