"""The operations ``remainder`` and ``near``, written with those that every back end has."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, reduce

from .derivative import gradient
from .node import ONE, PI, ZERO, Node, apply, constant, ordered, substitute, variables
from .program import Program
from .series import EVEN, ODD, Remainder, truncated

#: What a series may leave out: far below rounding, since torch differentiates it twice more.
_TOLERANCE = {True: 1e-9, False: 1e-20}  # by whether the precision is single
_Z = variables("z", 1)


def closed_form(remainder: Remainder, z: Node) -> Node:
    """Return a remainder in elementary functions. It is undefined at 0, and inaccurate near it."""
    name = remainder.function
    if remainder.derivative:
        value = closed_form(Remainder(name, remainder.dropped), _Z[0])
        for _ in range(remainder.derivative):
            (value,) = gradient(value, _Z)
        return substitute([value], {_Z[0]: z})[0]
    d = z.args[0] if z.op == "powi" and z.data == 2 else apply("sqrt", z)
    if name in ODD:
        value = apply(name, d) / d * (PI**0.5 / 2 if name == "erf" else ONE)
    elif name == "log":
        value = apply("log", 1 + z) / z
    else:
        value = apply(name, d if name in EVEN else z)
    for j in range(remainder.dropped):
        value = (value - Remainder(name).coefficient(j)) / z
    return value


@cache
def closed_program(remainder: Remainder) -> Program:
    """Return the closed form, from ``z`` to ``y``."""
    return Program({"z": _Z}, {"y": [closed_form(remainder, _Z[0])]})


@cache
def float_program(remainder: Remainder, single: bool = False) -> Program:
    """Return a remainder from ``z`` to ``y``: its series near 0, and its closed form elsewhere."""
    (z,) = _Z
    small = apply("less", apply("abs", z), remainder.reach)
    # The form that is not taken gets a harmless argument, so that no derivative meets 0 * inf.
    inner, outer = apply("where", small, z, ZERO), apply("where", small, remainder.reach, z)
    coefficients = truncated(remainder, _TOLERANCE[single])
    series = reduce(lambda sum_, c: sum_ * inner + constant(float(c)), coefficients[::-1], ZERO)
    return Program({"z": _Z}, {"y": [apply("where", small, series, closed_form(remainder, outer))]})


def for_floats(program: Program, single: bool = False) -> Program:
    """Return the program without ``remainder`` and ``near``, to be run in floating point."""

    def expand(node: Node, a: Node) -> Node:
        if node.op == "near":
            return apply("less", a, ONE)
        return float_program(node.data, single).inline(z=[a])["y"][0]

    return _replaced(program, ("remainder", "near"), expand)


def for_reals(program: Program) -> Program:
    """Return the program without the forms that only serve to round better."""
    return _replaced(program, ("near",), lambda node, a: ONE)


def real_form(outputs: Sequence[Node]) -> list[Node]:
    """Return what `for_reals` makes of some nodes."""
    switches = {node: ONE for node in ordered(outputs) if node.op == "near"}
    return substitute(outputs, switches) if switches else list(outputs)


def _replaced(program: Program, ops: Sequence[str], rule: Callable[[Node, Node], Node]) -> Program:
    if not any(node.op in ops for node in program.nodes):
        return program
    new: dict[Node, Node] = {}
    for node in program.nodes:
        args = tuple(new.get(arg, arg) for arg in node.args)
        if node.op in ops:
            new[node] = rule(node, *args)
        elif args != node.args:
            new[node] = apply(node.op, *args, data=node.data)
    outputs = {name: [new.get(n, n) for n in group] for name, group in program.outputs.items()}
    return Program(program.inputs, outputs)
