"""Are some nodes exactly zero? They are written as formulas, for the exact zero test.

The nodes are those of a plant at its target, where most terms have dropped out. So the formulas are
short even for a robot, and no inertia matrix is inverted.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.zero import zero_test
from .._program.expansion import closed_form, real_form
from .._program.node import UNARY, ZERO, Node, ordered

_FORMULAS: dict[str, Callable[..., sp.Expr]] = {
    **{name: getattr(sp, name) for name in (*UNARY, "atan2") if hasattr(sp, name)},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "abs")},
    "div": operator.truediv,
    "min": sp.Min,
    "max": sp.Max,
    "pi": lambda: sp.pi,
    "less": lambda a, b: sp.Piecewise((1, a < b), (0, True)),
    "less_equal": lambda a, b: sp.Piecewise((1, a <= b), (0, True)),
    "where": lambda condition, a, b: sp.Piecewise((b, sp.Eq(condition, 0)), (a, True)),
    "guard": lambda condition, a: a,
}


def are_zero(nodes: Sequence[Node], ranges: Mapping[Node, tuple[Any, Any]]) -> bool:
    """Tell whether nodes are proved zero wherever they are defined, with variables in ranges."""
    pending = [node for node in real_form(nodes) if node is not ZERO]
    if not pending:
        return True
    known: dict[Node, sp.Expr] = {node: sp.Symbol(f"s{i}") for i, node in enumerate(ranges)}
    domain = {known[node]: ends for node, ends in ranges.items()}
    try:
        formulas = [_formula(node, known) for node in pending]
    except (KeyError, TypeError, ValueError):  # a stored weight, or a value that is not real
        return False
    if any(formula.has(sp.nan, sp.zoo) for formula in formulas):
        return False
    return bool(zero_test(Space(list(domain) or [sp.Symbol("s")], domain), formulas))


def _formula(output: Node, known: dict[Node, sp.Expr]) -> sp.Expr:
    for node in ordered([output], known):
        if node in known:
            continue
        args = [known[arg] for arg in node.args]
        if node.op == "constant":
            known[node] = sp.Rational(node.data)
        elif node.op == "powi":
            known[node] = args[0] ** node.data
        elif node.op == "remainder" and args[0] == 0:
            known[node] = sp.Rational(node.data.coefficient(0))
        elif node.op == "remainder":
            known[node] = _formula(closed_form(node.data, node.args[0]), known)
        else:
            known[node] = _FORMULAS[node.op](*args)
    return known[output]
