"""A program as plain data. Saved runs hold this form, so an operation never changes its meaning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from .node import ARITY, PI, Node, apply, constant, ordered, variables, weight
from .series import HIGHEST_ORDER, SIZES, Remainder

Groups = Mapping[str, Sequence[Node]]

_MOST = 1 << 20  # of any width, index or power


def to_data(inputs: Groups, outputs: Groups) -> dict[str, Any]:
    """Return a program's inputs and outputs, with the nodes between them, as plain data."""
    order = ordered(node for group in outputs.values() for node in group)
    number = {node: i for i, node in enumerate(order)}

    def data(node: Node) -> Any:
        return (
            [hex(node.data.numerator), hex(node.data.denominator)]
            if node.op == "constant"
            else node.data
        )

    return {
        "inputs": {name: len(group) for name, group in inputs.items()},
        "nodes": [[node.op, [number[arg] for arg in node.args], data(node)] for node in order],
        "outputs": {name: [number[n] for n in group] for name, group in outputs.items()},
    }


def from_data(data: Mapping[str, Any]) -> tuple[Groups, Groups]:
    """Rebuild the inputs and the outputs. Anything malformed raises ValueError."""
    try:
        inputs = {name: variables(name, _count(size)) for name, size in data["inputs"].items()}
        nodes: list[Node] = []
        for op, arguments, extra in data["nodes"]:
            args = [nodes[_count(i)] for i in arguments]
            if ARITY[op] not in (None, len(args)):
                raise ValueError(f"{op} has {len(args)} arguments")
            nodes.append(_node(op, args, extra, inputs))
        outputs = {
            name: [nodes[_count(i)] for i in group] for name, group in data["outputs"].items()
        }
    except (LookupError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise ValueError(f"malformed program ({error!r})") from None
    return inputs, outputs


def _node(op: str, args: list[Node], extra: Any, inputs: Mapping[str, list[Node]]) -> Node:
    data: Any = None
    match op:
        case "constant":
            return constant(Fraction(int(extra[0], 16), int(extra[1], 16)))
        case "pi":
            return PI
        case "variable":
            return inputs[extra[0]][_count(extra[1])]
        case "weight":
            return weight(str(extra[0]), _count(extra[1]))
        case "powi" | "pick" | "spread":
            data = _count(extra)
            if op == "pick" and data >= args[0].width:
                raise ValueError("an index lies outside its vector")
        case "remainder":
            data = Remainder(str(extra[0]), _count(extra[1]), _count(extra[2]))
            if data.function not in SIZES or max(data[1:]) > HIGHEST_ORDER or args[0].width:
                raise ValueError(f"{extra!r} is not a remainder of a scalar")
        case "call" | "pullback":
            data = (str(extra[0]), _count(extra[1]))
        case "matvec":
            data = (str(extra[0]), _count(extra[1]), _count(extra[2]), bool(extra[3]))
            if args[0].width != data[1 if data[3] else 2]:
                raise ValueError("a matrix does not fit its vector")
    return apply(op, *args, data=data)


def _count(value: Any) -> int:
    if type(value) is not int or not 0 <= value <= _MOST:
        raise ValueError(f"{value!r} is not a count")
    return value
