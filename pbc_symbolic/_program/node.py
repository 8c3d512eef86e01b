"""Nodes of a straight-line program.

A node is an immutable value. Equal nodes are the same object, so subexpressions are shared
wherever they are built. Constants are exact rationals and only exact arithmetic is folded, so a
program denotes a real function, which intervals can enclose rigorously.

A node is a scalar (``width == 0``) or a vector. Vectors exist so that a network's layer is one
operation; elementwise operations broadcast a scalar against a vector.
"""

from __future__ import annotations

import math
import operator
import weakref
import zlib
from collections.abc import Container, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, TypeAlias

# fmt: off
UNARY = (
    "neg", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh",
    "tanh", "asinh", "acosh", "atanh", "erf", "sigmoid", "softplus", "abs", "sign", "floor",
)
# fmt: on
BINARY = ("add", "sub", "mul", "div", "pow", "atan2", "min", "max", "less", "less_equal")

#: Every operation with its number of arguments (None: any). Those that need a word:
#:
#: ``constant``    data is a Fraction.
#: ``variable``    data is (name, index).
#: ``weight``      a stored vector, the same for the whole batch; data is (name, width).
#: ``less``        and ``less_equal`` give 1 or 0.
#: ``where``       (condition, a, b) is a where the condition is not 0, else b.
#: ``guard``       (condition, a) is a, but passes derivatives only where the condition holds.
#: ``powi``        a to the integer power data >= 2.
#: ``remainder``   a Taylor series without its first terms, as in sin(√a)/√a; data is a
#:                 `series.Remainder`.
#: ``near``        1, but in floating point 0 unless a < 1. It only chooses between two forms of
#:                 one function, which round differently.
#: ``pack``        scalars to a vector. ``pick`` takes entry data; ``sum`` adds the entries;
#:                 ``spread`` repeats a scalar data times.
#: ``matvec``      a stored matrix times a vector; data is (name, rows, columns, transposed).
#: ``call``        a user's torch module on a vector; data is (name, width). ``pullback`` is its
#:                 vector-Jacobian product. Only the torch back end runs these two.
ARITY: dict[str, int | None] = {
    **dict.fromkeys(("constant", "pi", "variable", "weight"), 0),
    **dict.fromkeys((*UNARY, "powi", "pick", "sum", "spread", "matvec", "call"), 1),
    **dict.fromkeys(("remainder", "near"), 1),
    **dict.fromkeys((*BINARY, "guard", "pullback"), 2),
    "where": 3,
    "pack": None,
}

Operand: TypeAlias = "Node | Fraction | float"


class Node:
    """One operation and its arguments. Build nodes with the functions of this module."""

    __slots__ = ("__weakref__", "args", "data", "digest", "op", "width")
    __array_ufunc__ = None  # numpy scalars defer to the reflected operators below

    op: str
    args: tuple[Node, ...]
    data: Any
    width: int
    digest: int  # depends on structure alone, so generated code is the same in every process

    def __add__(self, other: Operand) -> Node:
        return apply("add", self, other)

    def __sub__(self, other: Operand) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return apply("mul", self, other)

    def __truediv__(self, other: Operand) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Node:
        return apply("pow", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __deepcopy__(self, memo: Any) -> Node:
        return self

    def __repr__(self) -> str:
        return f"<{self.op}{'' if self.data is None else f' {self.data}'}>"


_INTERNED: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()


def _intern(op: str, args: tuple[Node, ...] = (), data: Any = None, width: int = 0) -> Node:
    key = (op, data, *map(id, args))
    node = _INTERNED.get(key)
    if node is None:
        node = Node()
        node.op, node.args, node.data, node.width = op, args, data, width
        label = hash(data) if op == "constant" else zlib.crc32(f"{op}{data}".encode())
        node.digest = hash((label, *(arg.digest for arg in args)))
        _INTERNED[key] = node
    return node


def constant(value: Operand) -> Node:
    """Return a number as a node (a float is taken at its exact binary value), or a node as is."""
    if isinstance(value, Node):
        return value
    exact = Fraction(value) if isinstance(value, int | Fraction) else Fraction(float(value))
    return _intern("constant", data=exact)


ZERO, ONE, MINUS_ONE = constant(0), constant(1), constant(-1)
PI = _intern("pi")


def variables(name: str, count: int) -> list[Node]:
    """Return the scalar variables ``name[0]`` to ``name[count - 1]``."""
    return [_intern("variable", data=(name, index)) for index in range(count)]


def weight(name: str, width: int) -> Node:
    """Return the stored vector of this name."""
    return _intern("weight", data=(name, width), width=width)


def matvec(name: str, rows: int, vector: Node) -> Node:
    """Multiply a vector by the stored matrix of this name."""
    return apply("matvec", vector, data=(name, rows, vector.width, False))


def pack(scalars: Iterable[Operand]) -> Node:
    """Gather scalars into a vector."""
    return apply("pack", *scalars)


def unpack(vector: Node) -> list[Node]:
    """Return the entries of a vector."""
    return [apply("pick", vector, data=index) for index in range(vector.width)]


def total(terms: Iterable[Operand]) -> Node:
    """Add terms; none give zero."""
    return reduce(operator.add, terms, ZERO)


def apply(op: str, *operands: Operand, data: Any = None) -> Node:
    """Return the node of an operation, after exact simplifications."""
    args = tuple(map(constant, operands))
    width = _width(op, args, data)
    simpler = _fold(op, args, data) or _simplify(op, args, data)
    if simpler is not None:
        return simpler if simpler.width == width else apply("spread", simpler, data=width)
    if op in ("add", "mul") and args[0].digest > args[1].digest:
        args = args[::-1]
    return _intern(op, args, data, width)


def _width(op: str, args: tuple[Node, ...], data: Any) -> int:
    if op in ("pick", "sum"):
        return 0
    if op == "pack":
        return len(args)
    if op == "spread":
        return int(data)
    if op == "matvec":
        return int(data[2] if data[3] else data[1])
    if op == "call":
        return int(data[1])
    if op == "pullback":
        return args[0].width
    widths = {arg.width for arg in args} - {0}
    if len(widths) > 1:
        raise ValueError(f"{op} of vectors of different widths: {sorted(widths)}")
    return max(widths, default=0)


_EXACT: dict[str, Any] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": lambda a, b: a / b if b else None,
    "neg": operator.neg,
    "abs": abs,
    "sign": lambda a: (a > 0) - (a < 0),
    "floor": math.floor,
    "min": min,
    "max": max,
    "less": lambda a, b: int(a < b),
    "less_equal": lambda a, b: int(a <= b),
}
_AT_ZERO = {
    **dict.fromkeys(("sqrt", "sin", "tan", "asin", "atan", "sinh", "tanh", "asinh", "atanh"), ZERO),
    **dict.fromkeys(("exp", "cos", "cosh"), ONE),
}
_FOLDED_BITS = 4096  # longer rationals stay as operations, so that folding takes bounded time


def _fold(op: str, args: tuple[Node, ...], data: Any) -> Node | None:
    if any(arg.op != "constant" for arg in args):
        return None
    values = [arg.data for arg in args]
    bits = sum(v.numerator.bit_length() + v.denominator.bit_length() for v in values)
    if op == "powi" and bits * data <= _FOLDED_BITS:
        return constant(values[0] ** data)
    if op in _EXACT and bits <= _FOLDED_BITS:
        value = _EXACT[op](*values)
        return None if value is None else constant(value)
    return _AT_ZERO.get(op) if args[0] is ZERO else None


def _simplify(op: str, args: tuple[Node, ...], data: Any) -> Node | None:
    a, b = args[0], args[-1]
    if op == "add":
        for first, second in (args, args[::-1]):
            if second is ZERO:
                return first
            if second.op == "neg":
                return first - second.args[0]
    elif op == "sub":
        if b is ZERO:
            return a
        if a is b:
            return ZERO
        if a is ZERO:
            return -b
        if b.op == "neg":
            return a + b.args[0]
    elif op == "mul":
        if a is b:
            return apply("powi", a, data=2)
        for first, second in (args, args[::-1]):
            if second is ZERO or second is ONE:
                return first if second is ONE else ZERO
            if second is MINUS_ONE:
                return -first
            if second.op == "neg":
                return -(first * second.args[0])
    elif op == "div":
        if b.op == "constant" and b is not ZERO:
            return a * (1 / b.data)
        if a is ZERO and b is not ZERO:
            return ZERO
    elif op == "neg" and a.op == "neg":
        return a.args[0]
    elif op == "pow" and b.op == "constant":
        return _rational_power(a, b.data)
    elif op == "where":
        if a.op == "constant" or args[1] is b:
            return b if a is ZERO else args[1]
    elif op == "guard" and (a is ONE or b.op == "constant"):
        return b
    elif op == "pick" and a.op in ("pack", "spread"):
        return a.args[data if a.op == "pack" else 0]
    elif op == "pack" and a.op == "pick" and a.args[0].width == len(args):
        return a.args[0] if list(args) == unpack(a.args[0]) else None
    return None


def _rational_power(base: Node, exponent: Fraction) -> Node | None:
    if exponent.denominator > 2:
        return None
    if exponent < 0:
        return 1 / base**-exponent
    if exponent.denominator == 2:
        # Higher half powers stay whole: through sqrt, the slope of x**(3/2) at 0 would be 0/0.
        return apply("sqrt", base) if exponent.numerator == 1 else None
    if exponent < 2:
        return base if exponent else ONE
    return apply("powi", base, data=int(exponent))


def ordered(outputs: Iterable[Node], given: Container[Node] = ()) -> list[Node]:
    """List what the outputs need, arguments first, without looking behind the given nodes."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node not in given:
                stack.extend((arg, False) for arg in reversed(node.args))
    return order


def dependents(order: Sequence[Node], sources: Iterable[Node]) -> set[Node]:
    """Return the sources and the nodes of an ordered list that depend on one."""
    found = set(sources)
    for node in order:
        if any(arg in found for arg in node.args):
            found.add(node)
    return found


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Operand]) -> list[Node]:
    """Rebuild the outputs with some nodes replaced."""
    new = {old: constant(value) for old, value in replacements.items()}
    for node in ordered(outputs, new):
        if node not in new:
            args = tuple(new[arg] for arg in node.args)
            new[node] = node if args == node.args else apply(node.op, *args, data=node.data)
    return [new[node] for node in outputs]
