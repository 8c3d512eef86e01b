"""Takes out of a program the clips, cases and wraps that do not switch on a set.

Theorem. If the argument of a switch stays strictly on one side, the switch equals that side's
branch. So the result is the same function wherever its conditions are negative.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np

from pbc_symbolic import DesignError
from pbc_symbolic._interface import (
    ONE,
    ZERO,
    Interval,
    Node,
    Program,
    apply,
    constant,
    dependents,
    enclose,
    ordered,
)

from ..arrival.problem import Problem

_PAIRS, _SINGLES = ("min", "max", "less", "less_equal"), ("abs", "sign", "floor")
_PAST_THE_HORIZON = 1.001  # so that rounding leaves no doubt that a law's schedule is over


class Resolved(NamedTuple):
    """Nodes that equal the given ones wherever the conditions are all negative."""

    nodes: list[Node]
    conditions: list[Node]


def resolved(
    nodes: Sequence[Node], bound: Callable[[list[Node]], Interval], among: Container[Node]
) -> Resolved:
    """Resolve those switches ``among`` some nodes whose arguments ``bound`` keeps on one side."""
    order = ordered(nodes)
    switches = [n for n in order if n.op in _PAIRS + _SINGLES and n in among and not n.width]
    if not switches:
        return Resolved(list(nodes), [])
    found = bound([_argument(switch.op, switch.args) for switch in switches])
    ranges = dict(zip(switches, zip(found.low, found.high, strict=True), strict=True))
    new, conditions = dict[Node, Node](), dict[Node, list[Node]]()
    for node in order:
        args = tuple(new[arg] for arg in node.args)
        new[node] = node if args == node.args else apply(node.op, *args, data=node.data)
        if node in ranges and (branch := _branch(node.op, args, *ranges[node])):
            new[node], conditions[node] = branch.nodes[0], branch.conditions
    used = set(nodes)  # a case that is not taken needs no conditions
    for node in (node for node in reversed(order) if node in used):
        if node.op == "where" and (case := new[node.args[0]]).op == "constant":
            used.update((node.args[0], node.args[2 if case is ZERO else 1]))
        else:
            used.update(node.args)
    kept = [entry for node, entries in conditions.items() if node in used for entry in entries]
    return Resolved([new[node] for node in nodes], kept)


def _argument(op: str, args: Sequence[Node]) -> Node:
    return args[0] - args[1] if op in _PAIRS else args[0]


def _branch(op: str, args: Sequence[Node], low: float, high: float) -> Resolved | None:
    a, b, gap = args[0], args[-1], _argument(op, args)
    if op == "floor":
        if not (np.isfinite(low) and (whole := math.floor(low)) < low <= high < whole + 1):
            return None
        return Resolved([constant(whole)], [whole - gap, gap - (whole + 1)])
    branches = {"min": (a, b), "max": (b, a), "abs": (-a, a), "sign": (-ONE, ONE)}
    below, above = branches.get(op, (ONE, ZERO))
    return Resolved([below], [gap]) if high < 0 else Resolved([above], [-gap]) if low > 0 else None


def settling_time(problem: Problem) -> float:
    """Return the time from which `final_form` holds."""
    return _PAST_THE_HORIZON * problem.horizon * (problem.t in ordered(problem.rate))


def final_form(problem: Problem, nodes: Sequence[Node]) -> Resolved:
    """Return nodes as they are near the target after the horizon, where they do not read t."""
    t, coordinates = problem.t, problem.coordinates
    if t not in (order := ordered(nodes)):
        return Resolved(list(nodes), [])
    later = Interval([_PAST_THE_HORIZON * problem.horizon], [np.inf])
    target = coordinates.target_of(Interval(coordinates.targets.middle))[0]

    def bound(arguments: list[Node]) -> Interval:
        program = Program({"t": [t], "at": coordinates.variables}, {"y": arguments})
        return enclose(program, problem.weights, t=later, at=target)["y"]

    clocks = dependents(order, [t]) - dependents(order, coordinates.variables)
    final = Resolved(resolved(nodes, bound, clocks).nodes, [])
    if t in (order := ordered(final.nodes)):  # such as a swing-up, which is off near the target
        final = resolved(final.nodes, bound, set(order) - dependents(order, [t]))
    if t in ordered(final.nodes):
        raise DesignError("the law goes on changing with time near the target")
    return final
