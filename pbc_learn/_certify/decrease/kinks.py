"""Kinks and jumps that lie exactly on the target, where a bound on their size would lose much.

Drag, as in v |v|, is a factor w ≥ 0 that is zero at the target, times a column c that is zero there
too. If x' = v_0 + Σ w_i c_i, then only the positive part of ∇H_dᵀc_i can raise H_d.

A switch, as in a valve, takes one of its branches at each state. If every branch gives the same x'
at the target, a ball that is proved for each choice of branches is proved for the plant.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pbc_symbolic._interface import ZERO, Node, apply, jacobian, ordered, substitute, variables

from ..bounds.structure import degrees

JUMPS = ("sign", "less", "less_equal")
_SWITCHES = ("abs", "min", "max", *JUMPS)
_MOST_CHOICES = 27

#: Puts the target in place of the state.
AtTarget = Callable[[Sequence[Node]], list[Node]]


class Drag(NamedTuple):
    """x' = rest + Σ factors_i columns_i."""

    rest: list[Node]
    factors: list[Node]
    columns: list[Node]  # one after another


class Branches(NamedTuple):
    """Variables that stand for switches, and a row of their values for each choice."""

    sides: dict[Node, Node]
    variables: list[Node]
    choices: np.ndarray


NO_BRANCHES = Branches({}, [], np.empty((1, 0)))


def drag_of(rate: Sequence[Node], at_target: AtTarget) -> Drag:
    """Split the drag off x'."""
    roots = [node for node in ordered(rate) if node.op in ("abs", "sqrt", "pow")]
    centres = at_target([node.args[0] for node in roots])
    drag = Drag(list(rate), [], [])
    for node in [n for n, centre in zip(roots, centres, strict=True) if centre is ZERO][::-1]:
        if node.op == "pow" and not (node.args[1].op == "constant" and node.args[1].data > 0):
            continue
        (w,) = variables("factor", 1)
        opened = substitute(drag.rest, {node: w})
        found = degrees(opened, [w])
        if all(max(found.get(entry, [2])) <= 1 for entry in opened):
            column = [entry for (entry,) in jacobian(opened, [w])]
            if all(entry is ZERO for entry in at_target(column)):
                rest = substitute(opened, {w: ZERO})
                drag = Drag(rest, [*drag.factors, node], drag.columns + column)
    return drag


def branches_of(rate: Sequence[Node], at_target: AtTarget) -> Branches:
    """Return the choices for the switches on the target, unless they are many or x' jumps."""
    switches = [node for node in ordered(rate) if node.op in _SWITCHES]
    gaps = [gap_of(node) for node in switches]
    groups: dict[Node, list[Node]] = {}
    for node, gap, centre in zip(switches, gaps, at_target(gaps), strict=True):
        if centre is ZERO:
            groups.setdefault(gap, []).append(node)
    values = [(-1, 0, 1) if any(n.op in JUMPS for n in g) else (-1, 1) for g in groups.values()]
    if not groups or math.prod(map(len, values)) > _MOST_CHOICES:
        return NO_BRANCHES
    chosen = variables("side", len(groups))
    sides = {node: side for side, g in zip(chosen, groups.values(), strict=True) for node in g}
    choices, centres = [*itertools.product(*values)], at_target(on_branches(rate, sides))
    residual = at_target(rate)
    if any(substitute(centres, dict(zip(chosen, c, strict=True))) != residual for c in choices):
        return NO_BRANCHES
    return Branches(sides, chosen, np.array(choices, dtype=float))


def gap_of(switch: Node) -> Node:
    """Return the node whose sign decides a switch."""
    return switch.args[0] - switch.args[1] if len(switch.args) > 1 else switch.args[0]


def on_branches(outputs: Sequence[Node], sides: Mapping[Node, Node]) -> list[Node]:
    """Replace switches by the branches that some variables choose, each the sign of a gap."""
    new: dict[Node, Node] = {}
    for node in ordered(outputs):
        args = [new[arg] for arg in node.args]
        if node not in sides:
            new[node] = apply(node.op, *args, data=node.data) if args else node
        elif node.op in ("abs", "sign"):
            new[node] = sides[node] * (args[0] if node.op == "abs" else 1)
        elif node.op in JUMPS:
            new[node] = apply(node.op, sides[node], 0)
        else:
            pieces = args if node.op == "min" else args[::-1]
            new[node] = apply("where", apply("less", sides[node], 0), *pieces)
    return [new[node] for node in outputs]
