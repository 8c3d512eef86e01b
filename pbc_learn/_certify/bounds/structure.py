"""What the form of a program says about its function: degrees, like terms, jumps and kinks."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence

import numpy as np

from pbc_symbolic._interface import (
    ONE,
    PI,
    ZERO,
    Interval,
    Node,
    Program,
    apply,
    dependents,
    enclose,
    ordered,
    real_form,
    substitute,
    total,
)
from pbc_symbolic._interface import variables as placeholders

Weights = Mapping[str, np.ndarray]

_LINEAR = ("add", "sub", "neg", "pack", "pick", "sum", "spread", "matvec")
_CONSTANT = frozenset({0})


def fixed_values(nodes: Sequence[Node], weights: Weights) -> Interval:
    """Enclose scalars that depend on no variable."""
    return enclose(Program({}, {"y": nodes}), weights)["y"]


def degrees(outputs: Sequence[Node], variables: Iterable[Node]) -> dict[Node, frozenset[int]]:
    """Return the degrees of the terms of each node that is at most quadratic in the variables."""
    found = dict.fromkeys(variables, frozenset({1}))
    for node in ordered(outputs):
        if node.op in ("where", "guard") and node.args[0].op == "near" and node.args[1] in found:
            found.setdefault(node, found[node.args[1]])  # as a real number, ``near`` is 1
        if node in found or any(arg not in found for arg in node.args):
            continue
        args = [found[arg] for arg in node.args]
        if all(arg == _CONSTANT for arg in args):
            found[node] = _CONSTANT
        elif node.op in _LINEAR:
            found[node] = frozenset().union(*(found[a] for a in node.args if a is not ZERO))
        elif node.op == "div" and args[1] == _CONSTANT:
            found[node] = args[0]
        elif node.op == "mul" or (node.op == "powi" and node.data == 2):
            sums = frozenset(a + b for a in args[0] for b in args[-1])
            if max(sums) <= 2:
                found[node] = sums
    return found


def collect(output: Node, variables: Iterable[Node], weights: Weights) -> Node:
    """Rewrite a sum so that each term occurs once: intervals cannot cancel V - c V."""
    order = ordered([output])
    varying = dependents(order, variables)
    shares: dict[Node, list[Node]] = {output: [ONE]}
    terms = []
    for node in reversed(order):
        if node not in shares:
            continue
        factor = total(shares[node])
        if len(shares[node]) > 1 and fixed_values([factor], weights).magnitude[0] == 0:
            continue
        parts = _linear_parts(node, varying) if node in varying else []
        for part, coefficient in parts:
            shares.setdefault(part, []).append(factor * coefficient)
        if not parts:
            terms.append(factor * node)
    return total(terms)


def _linear_parts(node: Node, varying: set[Node]) -> list[tuple[Node, Node]]:
    if node.op in ("add", "sub"):
        return [(node.args[0], ONE), (node.args[1], ONE if node.op == "add" else -ONE)]
    if node.op == "neg":
        return [(node.args[0], -ONE)]
    if node.op == "div" and node.args[1] not in varying:
        return [(node.args[0], 1 / node.args[1])]
    if node.op == "mul":
        return [(a, b) for a, b in (node.args, node.args[::-1]) if b not in varying]
    return []


def roughness(
    outputs: Sequence[Node], variables: Iterable[Node], order: int, ignored: Container[Node] = ()
) -> Node:
    """Return a node whose enclosure is exactly zero on cells where the outputs are smooth.

    Order 0 asks for continuity, 1 for a Lipschitz gradient, and 2 for every derivative. This is
    needed because the derivative of a program counts a jump as flat.
    """
    outputs = real_form(outputs)
    nodes = ordered(outputs)
    varying = dependents(nodes, variables)
    sharp = set(outputs) | {a for node in nodes for a in node.args if not _rounds_off(node, a)}
    flags = []
    for node in nodes:
        if node not in varying or node in ignored:
            continue
        switch = _jump(node)
        if switch is None and (order == 2 or (order == 1 and node in sharp)):
            switch = _kink(node)
        if switch is None and order:
            switch = _end_of_domain(node)
        if switch is not None:
            flag = apply("less_equal", apply("abs", switch), 0)
            flags.append(apply("sum", flag) if flag.width else flag)
    return total(flags)


def jumps(outputs: Sequence[Node], variables: Sequence[Node]) -> Node:
    """Return the `roughness` of order 0, but for signs that cause no jump, as in x² sign(x)."""
    outputs = real_form(outputs)
    harmless = {node for node in ordered(outputs) if node.op == "sign"}
    return roughness(outputs, variables, 0, harmless - {*jumping_signs(outputs, variables)})


def jumping_signs(outputs: Sequence[Node], variables: Sequence[Node]) -> list[Node]:
    """Return the signs that the outputs still read where the sign's own argument is zero."""
    order = ordered(outputs)
    varying = dependents(order, variables)
    switches = [n for n in order if n in varying and n.args and _jump(n) is not None]
    signs = [node for node in switches if node.op == "sign"]
    if any(node.width for node in switches):
        return signs
    free = dict(zip(switches, placeholders("switch", len(switches)), strict=True))
    outputs, arguments = (
        substitute(nodes, free) for nodes in (outputs, [s.args[0] for s in signs])
    )
    pairs = zip(signs, arguments, strict=True)
    return [sign for sign, a in pairs if free[sign] in ordered(substitute(outputs, {a: ZERO}))]


def _jump(node: Node) -> Node | None:
    """Return what is zero where the node jumps. Conditions are made of comparisons."""
    a, b = node.args[:1] + node.args[-1:] or (ZERO, ZERO)
    if node.op == "atan2":
        return apply("abs", a) + apply("max", b, 0)
    if node.op in ("less", "less_equal"):
        return a - b
    if node.op == "floor":
        return apply("sin", PI * a)
    return a if node.op == "sign" else None


def _kink(node: Node) -> Node | None:
    if node.op in ("min", "max"):
        return node.args[0] - node.args[1]
    return node.args[0] if node.op == "abs" else None


def _end_of_domain(node: Node) -> Node | None:
    if node.op in ("asin", "acos", "acosh"):
        return 1 - apply("abs", node.args[0])
    return node.args[0] if node.op in ("sqrt", "pow") else None


def _rounds_off(user: Node, kink: Node) -> bool:
    """Tell whether the user is max(a, 0)**k, |a|**k or a |a|, whose slope is continuous."""
    vanishes = kink.op == "abs" or (kink.op in ("min", "max") and ZERO in kink.args)
    return vanishes and (user.op == "powi" or (user.op == "mul" and kink.args[0] in user.args))
