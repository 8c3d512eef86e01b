"""From sympy expressions to nodes."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import partial, reduce

import sympy as sp

from .._errors import DesignError
from .node import ONE, PI, UNARY, ZERO, Node, apply, constant, total
from .removable.removal import without_removable_singularities

_FUNCTIONS = {name: name for name in (*UNARY, "atan2")} | {"Abs": "abs"}
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_OF_RECIPROCALS = {"acot": "atan", "asec": "acos", "acsc": "asin", "acoth": "atanh"}


class Scope:
    """Lowers expressions, given a node for each symbol. Symbols are told apart by name alone."""

    def __init__(self, symbols: Mapping[str, Node]) -> None:
        self.symbols = dict(symbols)
        self._lowered: dict[sp.Basic, Node] = {}
        self._quotients: set[sp.Basic] = set()  # the lowered expressions that hold a division

    def __call__(self, expression: sp.Basic) -> Node:
        """Return the node of a scalar expression, defined at its removable singularities too."""
        node = self._written(expression)
        if expression in self._quotients:
            return without_removable_singularities(node, set(self.symbols.values()))
        return node

    def matrix(self, matrix: sp.MatrixBase) -> list[list[Node]]:
        """Return the nodes of a matrix, by rows."""
        return [[self(entry) for entry in row] for row in matrix.tolist()]

    def _written(self, expression: sp.Basic) -> Node:
        if expression not in self._lowered:
            e = sp.sympify(expression, strict=True)
            node = self._lowered[expression] = self._lower(e)
            if e.args and (node.op == "div" or not self._quotients.isdisjoint(e.args)):
                self._quotients.add(expression)
        return self._lowered[expression]

    def _lower(self, e: sp.Basic) -> Node:
        if e.is_Symbol:
            if e.name not in self.symbols:
                raise DesignError(f"the symbol {e.name} has no value here")
            return self.symbols[e.name]
        if e.is_Rational or e.is_Float:
            exact = sp.Rational(e)
            return constant(Fraction(exact.p, exact.q))
        if e is sp.pi:
            return PI
        if e is sp.E:
            return apply("exp", ONE)
        if e.is_Mul:
            return self._product(e)
        if isinstance(e, sp.Piecewise):
            return self._piecewise(e)
        if isinstance(e, sp.DiracDelta):
            raise DesignError(
                f"the derivative of the jump at {e.args[0]} = 0 is not a function; "
                "smooth the jump, for example with tanh"
            )
        return self._function(e, [self._written(arg) for arg in e.args])

    def _product(self, e: sp.Basic) -> Node:
        # Constant factors come first, so that they fold into one.
        above = below = ONE
        for factor in sorted(e.args, key=lambda factor: self._written(factor).op != "constant"):
            node = self._written(factor)
            if node.op == "div" and node.args[0] is ONE:
                below = below * node.args[1]
            else:
                above = above * node
        return above / below

    def _function(self, e: sp.Basic, args: list[Node]) -> Node:
        name = type(e).__name__
        if name in _FUNCTIONS:
            return apply(_FUNCTIONS[name], *args)
        if name in _RECIPROCALS:
            return 1 / apply(_RECIPROCALS[name], *args)
        if name in _OF_RECIPROCALS:
            return apply(_OF_RECIPROCALS[name], 1 / args[0])
        match name:
            case "Add":
                return total(args)
            case "Pow":
                return args[0] ** args[1]
            case "Min" | "Max":
                return reduce(partial(apply, name.lower()), args)
            case "Heaviside":
                at_most_zero = apply("where", apply("less", args[0], 0), 0, args[1])
                return apply("where", apply("less", 0, args[0]), 1, at_most_zero)
            case "re" | "conjugate":  # every quantity is real
                return args[0]
            case "im" | "BooleanFalse":
                return ZERO
            case "BooleanTrue":
                return ONE
            case "StrictLessThan" | "StrictGreaterThan":
                return apply("less", self._written(e.lts), self._written(e.gts))
            case "LessThan" | "GreaterThan":
                return apply("less_equal", self._written(e.lts), self._written(e.gts))
            case "Equality" | "Unequality":
                differ = apply("less", 0, apply("abs", args[0] - args[1]))
                return differ if name == "Unequality" else 1 - differ
            case "And" | "Or":
                return reduce(partial(apply, "min" if name == "And" else "max"), args)
            case "Not":
                return 1 - args[0]
        raise DesignError(f"{e} cannot be compiled: write it with real elementary functions")

    def _piecewise(self, e: sp.Basic) -> Node:
        # A branch may be singular where it is not taken. Guarding its inputs keeps the 0 * inf
        # that it produces there out of every derivative.
        branches = []
        remaining = ONE
        for value, condition in e.args:
            holds = self._written(condition)
            taken = remaining * holds
            names = sorted(symbol.name for symbol in value.free_symbols)
            inside = Scope({n: apply("guard", taken, self._written(sp.Symbol(n))) for n in names})
            branches.append((holds, inside(value)))
            remaining = remaining * (1 - holds)
        result = ZERO / ZERO  # undefined where no condition holds
        for holds, node in reversed(branches):
            result = apply("where", holds, node, result)
        return result
