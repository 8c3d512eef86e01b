"""Rewrites a node so that it has a value and derivatives at its removable singularities.

`places` guesses where a denominator vanishes. There `cancellation` writes each part as a power of
x − x₀ times a rest, by `differences`, and the powers cancel. The result is the same real function,
in terms of Taylor remainders: sin(q)/q becomes one ``remainder`` of q². Whether something vanishes
is decided exactly, by `zero`, so a pole stays a pole. A node with nothing to remove is not changed.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache, partial, reduce

from ..node import ONE, Node, apply, ordered, substitute, total
from ..series import EVEN, ODD
from .cancellation import Cancellation, rebuilt
from .differences import terms_of
from .places import denominators, points, roots
from .radial import RADIUS, RadialCancellation
from .zero import ZeroTest

#: Once every function's argument is this far from the point, the formula as it was written loses
#: no digits, while the Taylor polynomials of the remainders begin to cancel each other.
_FAR = 4
_STATES = "x"  # the name of the variables that stand for states


def without_removable_singularities(output: Node, symbols: Collection[Node]) -> Node:
    """Return an equal node that is also defined at the removable singularities of this one.

    The nodes of the symbols count as independent variables, unless they are numbers.
    """
    given = {node for node in ordered([output], symbols) if node in symbols and _varies(node)}
    given |= {node for node in ordered([output], given) if node.op in ("variable", "pick", "sum")}
    order = ordered([output], given)
    if not denominators(order, given):
        return output
    return _rewritten(output, tuple(node for node in order if node in given))


def _varies(node: Node) -> bool:
    return any(part.op in ("variable", "weight", "matvec") for part in ordered([node]))


@lru_cache(maxsize=256)  # a plant is lowered many times
def _rewritten(output: Node, leaves: tuple[Node, ...]) -> Node:
    return _Removal(output, leaves)(output)


class _Removal:
    def __init__(self, output: Node, leaves: tuple[Node, ...]) -> None:
        self.leaves = leaves
        order, is_zero = ordered([output], set(leaves)), ZeroTest([*leaves, RADIUS])
        guesses: list[tuple[Node, Cancellation | RadialCancellation]] = [
            *((r, RadialCancellation(r, leaves, is_zero)) for r in roots(order, leaves)),
            *((x, Cancellation(x, at, leaves, is_zero)) for x, at in points(order, leaves)),
        ]
        self.places = []
        for x, place in guesses:
            new = place(output)
            # A parameter that merely cancels, as in (m a + m b)/m, is never zero in practice.
            if new is not output and (_holds_state(x) or self._arguments(new)):
                self.places.append(place)
                output = new

    def __call__(self, node: Node) -> Node:
        """Rewrite the smallest parts that are regular as a whole."""
        if self._regular(node) is node:
            return node
        if node.op in ("add", "sub"):
            terms = terms_of(node, self.leaves)
            poles = [term for term in terms if self._is_singular(self._regular(term))]
            apart = total(self(term) for term in terms if term not in poles)
            return apart + self._both_forms(total(poles))
        if self._is_singular(rebuilt(node, [self._regular(arg) for arg in node.args])):
            return self._both_forms(node)
        return rebuilt(node, [self(arg) for arg in node.args])

    def _regular(self, node: Node) -> Node:
        return reduce(lambda result, place: place(result), self.places, node)

    def _is_singular(self, node: Node) -> bool:
        return any(place.is_singular(node) for place in self.places)

    def _arguments(self, node: Node) -> dict[Node, int]:
        """Return the argument of each remainder, with the size at which it is far."""
        return {
            part.args[0]: _FAR**2 if part.data.function in (*EVEN, *ODD) else _FAR
            for part in ordered([node], self.leaves)
            if part.op == "remainder" and part not in self.leaves
        }

    def _both_forms(self, written: Node) -> Node:
        """Return the regular form near the points, and the written one far from all of them."""
        regular = self._regular(written)
        arguments = self._arguments(regular)
        places = [place for place in self.places if place.is_singular(written)]
        if not places or not all(any(map(place.vanishes, arguments)) for place in places):
            return regular
        distances = (apply("abs", z) / far for z, far in arguments.items())
        near = apply("near", reduce(partial(apply, "min"), distances))
        return apply(
            "where", near, self._guarded(near, regular), self._guarded(ONE - near, written)
        )

    def _guarded(self, taken: Node, form: Node) -> Node:
        # This keeps the 0 * inf of the form that is not taken out of every derivative.
        return substitute([form], {leaf: apply("guard", taken, leaf) for leaf in self.leaves})[0]


def _holds_state(node: Node) -> bool:
    return any(part.op == "variable" and part.data[0] == _STATES for part in ordered([node]))
