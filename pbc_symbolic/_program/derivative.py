"""Reverse-mode differentiation of a program, giving another program."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

from .._errors import DesignError
from .node import ONE, PI, ZERO, Node, apply, dependents, ordered, pack, total, unpack

#: dy/da of y = f(a). Jumps count as flat, so derivatives hold away from them.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "neg": lambda a, y: -ONE,
    "sqrt": lambda a, y: 0.5 / y,
    "exp": lambda a, y: y,
    "log": lambda a, y: 1 / a,
    "sin": lambda a, y: apply("cos", a),
    "cos": lambda a, y: -apply("sin", a),
    "tan": lambda a, y: 1 + y**2,
    "asin": lambda a, y: (1 - a**2) ** -0.5,
    "acos": lambda a, y: -((1 - a**2) ** -0.5),
    "atan": lambda a, y: 1 / (1 + a**2),
    "sinh": lambda a, y: apply("cosh", a),
    "cosh": lambda a, y: apply("sinh", a),
    "tanh": lambda a, y: 1 - y**2,
    "asinh": lambda a, y: (a**2 + 1) ** -0.5,
    "acosh": lambda a, y: (a**2 - 1) ** -0.5,
    "atanh": lambda a, y: 1 / (1 - a**2),
    "erf": lambda a, y: 2 / PI**0.5 * apply("exp", -(a**2)),
    "sigmoid": lambda a, y: y * (1 - y),
    "softplus": lambda a, y: apply("sigmoid", a),
    "abs": lambda a, y: apply("sign", a),
    "powi": lambda a, y: y.data * a ** (y.data - 1),
    "remainder": lambda a, y: apply(
        "remainder", a, data=y.data._replace(derivative=y.data.derivative + 1)
    ),
}
_FLAT = ("sign", "floor", "less", "less_equal", "near")


def gradient(output: Node, inputs: Sequence[Node]) -> list[Node]:
    """Return the derivative of a scalar by each input."""
    found = adjoints([(output, ONE)], inputs)
    return [found.get(node, ZERO) for node in inputs]


def jacobian(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[list[Node]]:
    """Return one gradient per output."""
    return [gradient(output, inputs) for output in outputs]


def adjoints(
    seeds: Sequence[tuple[Node, Node]], sources: Iterable[Node], given: Iterable[Node] = ()
) -> Mapping[Node, Node]:
    """Pull (output, cotangent) pairs back to every node that depends on one of the sources.

    Nothing is pulled back behind the given nodes. A node that is absent has adjoint zero.
    """
    leaves = set(given)
    order = ordered((output for output, _ in seeds), leaves)
    active = dependents(order, sources)
    terms: dict[Node, list[Node]] = {}
    picked: dict[Node, dict[int, Node]] = {}
    for output, seed in seeds:
        terms.setdefault(output, []).append(seed)

    found: dict[Node, Node] = {}
    for node in reversed(order):
        if node in picked:
            entries = (picked[node].get(index, ZERO) for index in range(node.width))
            terms.setdefault(node, []).append(pack(entries))
        if node not in terms or node not in active:
            continue
        found[node] = bar = total(terms[node])
        if node in leaves or node.op in _FLAT or bar is ZERO:
            continue
        if node.op == "pick":
            picked.setdefault(node.args[0], {})[node.data] = bar
            continue
        for index, arg in enumerate(node.args):
            if arg in active and (term := _pull_back(node, index, bar)) is not ZERO:
                broadcast = term.width and not arg.width
                terms.setdefault(arg, []).append(apply("sum", term) if broadcast else term)
    return found


def _pull_back(y: Node, index: int, bar: Node) -> Node:
    a, b = y.args[0], y.args[-1]
    if y.op in _SLOPES:
        return bar * _SLOPES[y.op](a, y)
    match y.op, index:
        case ("add" | "spread", _) | ("sub", 0):
            return bar
        case "sub", _:
            return -bar
        case "mul", _:
            return bar * y.args[1 - index]
        case "div", _:
            return -(bar / b * y) if index else bar / b
        case "pow", _:
            return bar * (y * apply("log", a) if index else b * a ** (b - 1))
        case "atan2", _:
            return bar * (-a if index else b) / (a**2 + b**2)
        case "min" | "max", _:  # a tie goes to the first argument
            first = apply("less_equal", *(y.args if y.op == "min" else y.args[::-1]))
            return apply("where", first, *((ZERO, bar) if index else (bar, ZERO)))
        case "where" | "guard", 0:
            return ZERO
        case "where" | "guard", _:
            return apply("where", a, *((bar, ZERO) if index == 1 else (ZERO, bar)))
        case "pack", _:
            return unpack(bar)[index]
        case "sum", _:
            return apply("spread", bar, data=a.width)
        case "matvec", _:
            return apply("matvec", bar, data=(*y.data[:3], not y.data[3]))
        case "call", _:
            return apply("pullback", a, bar, data=y.data)
    raise DesignError("a torch module has no second derivative outside torch")
