"""Guesses where the denominators of a node vanish. A wrong guess only costs time."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from ..backends.interval_backend import Interval, enclose
from ..node import ONE, ZERO, Node, dependents, ordered, substitute
from ..program import Program
from .cancellation import rebuilt
from .differences import SUMS


def denominators(order: Sequence[Node], leaves: Collection[Node]) -> list[Node]:
    """Return what the nodes of an ordered list divide by, unless it is a number."""
    varying = dependents(order, leaves)
    return [n.args[1] for n in order if n.op == "div" and n not in leaves and n.args[1] in varying]


def roots(order: Sequence[Node], leaves: Sequence[Node]) -> Iterator[Node]:
    """Yield the ``sqrt`` and ``abs`` nodes that may be zero where a denominator is."""
    varying = dependents(order, leaves)
    below = set(ordered(denominators(order, leaves), leaves))
    for node in order:
        if node.op in ("sqrt", "abs") and node in varying and node not in leaves:
            inside = node.args[0] if node.op == "sqrt" else node
            if inside in below and _may_vanish(node.args[0], leaves):
                yield node


def points(order: Sequence[Node], leaves: Sequence[Node]) -> list[tuple[Node, Node]]:
    """Return pairs (x, x₀): each leaf at 0, and the zero of each sum that is affine or repeated."""
    given, varying = set(leaves), dependents(order, leaves)
    inner = [node for node in order if node in varying and node not in given]
    below = set(ordered(denominators(order, given), given))
    slopes = {leaf: {leaf: ONE} for leaf in leaves}  # of the nodes that are affine in the leaves
    for node in inner:
        moving = [arg in varying for arg in node.args]
        scaled = (node.op == "mul" and not all(moving)) or (node.op == "div" and not moving[1])
        if (scaled or node.op in SUMS) and all(a in slopes for a in node.args if a in varying):
            slopes[node] = {
                leaf: rebuilt(
                    node,
                    [
                        slopes[a].get(leaf, ZERO) if a in varying else a if scaled else ZERO
                        for a in node.args
                    ],
                )
                for arg in node.args
                for leaf in slopes.get(arg, ())
            }

    uses = Counter(arg for node in inner if node.op not in SUMS for arg in node.args)
    logarithms = {node.args[0] for node in inner if node.op == "log"}
    found = [(leaf, ZERO) for leaf in leaves if leaf in below]
    for node in uses:
        if node in slopes:
            for leaf in [x for x, s in slopes[node].items() if x in below and s is not ZERO][:1]:
                (start,) = substitute([node], {other: other for other in leaves} | {leaf: ZERO})
                found.append((leaf, -start / slopes[node][leaf]))
                if node in logarithms:
                    found.append((leaf, (1 - start) / slopes[node][leaf]))
        elif node.op in SUMS and node in below and node in varying and uses[node] > 1:
            found += [(node, ZERO)] if _may_vanish(node, leaves) else []
    return list(dict.fromkeys(found))


def _may_vanish(node: Node, leaves: Sequence[Node]) -> bool:
    everywhere = Interval([-math.inf] * len(leaves), [math.inf] * len(leaves))
    return not abs(enclose(Program({"x": leaves}, {"y": [node]}), x=everywhere)["y"]).low[0] > 0
