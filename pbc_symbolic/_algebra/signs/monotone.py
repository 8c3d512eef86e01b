"""Differences of one function at several arguments, by the mean value theorem.

Theorem. If f is continuous between a and b and differentiable inside, then f(a) = f(b) + m (a − b)
for some m in the range of f′ there. So a claim holds if it does with f(a) so replaced, for every
such m. For example (tanh 10p − tanh 2p)/p becomes 8m, with 0 ≤ m ≤ 1.

The premise holds since each function here is defined on an interval, and smooth inside it. Any
choice of b is sound. Samples only choose one that is likely to succeed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, pairwise
from typing import Any, TypeAlias

import sympy as sp

from ..domain.bounds import Box, Span, exact_ends
from ..domain.space import Space
from ..normal_form.field import Field

_ODD = (sp.tanh, sp.sinh, sp.atan, sp.asinh, sp.asin, sp.atanh, sp.erf, sp.sin)
#: Each function, and an argument at which its value is plain.
_ANCHORS = {**dict.fromkeys((*_ODD, sp.exp, sp.cos, sp.cosh), 0), sp.log: 1, sp.acosh: 1}
_ARGUMENT = sp.Dummy("argument")

#: A function and arguments. The value at each argument is written by that at the one before.
Chain: TypeAlias = tuple[Any, list[sp.Expr]]


def with_mean_slopes(
    space: Space, e: Any, fresh: Callable[[], sp.Symbol]
) -> Iterator[tuple[Space, Any]]:
    """Yield forms of an expression or a matrix in new states, which stand for mean slopes.

    Whatever value it takes on the domain, each form takes too.
    """
    calls = [f for f in sp.ordered(e.atoms(*_ANCHORS)) if space.varies(f)]
    if not calls or e.has(sp.Piecewise):  # f(b) need not be defined outside its own branch
        return
    field = Field(space, [], shallow=True)
    pairs = _pairs(field, e.trace() if e.is_Matrix else e, calls, fresh)
    paired = {f(a).as_coeff_Mul()[1] for f, arguments in pairs for a in arguments}
    rays = _rays(field, calls)
    unpaired = _rays(field, [f for f in calls if f not in paired])
    plans = (
        pairs + _anchored(unpaired, (f for f in _ODD if f is not sp.sin)),
        _anchored(rays, (f for f in _ODD if f is not sp.sin)),
        pairs + _anchored(unpaired, _ANCHORS),
    )
    for k, plan in enumerate(plans):
        if plan and plan not in plans[:k]:
            yield _substituted(space, e, plan, fresh)


def _pairs(
    field: Field, e: sp.Expr, calls: Sequence[sp.Expr], fresh: Callable[[], sp.Symbol]
) -> list[Chain]:
    """Return the calls that occur as a multiple of f(a) − f(b), or of f(a) + f(b) for an odd f."""
    names = {f: fresh() for f in calls if sum(f.func == other.func for other in calls) > 1}
    named = e.xreplace(names)
    weights = {f: field(field.space.diff(named, name)) for f, name in names.items()}
    chains = []
    for first, second in combinations(names, 2):
        if first.func == second.func and weights.get(first) and weights.get(second):
            for side in (1, -1) if isinstance(first, _ODD) else (1,):
                if not weights[first] + field.number(side) * weights[second]:
                    chains.append((first.func, [first.args[0], side * second.args[0]]))
                    del weights[first], weights[second]
                    break
    return chains


def _rays(field: Field, calls: Sequence[sp.Expr]) -> list[Chain]:
    """Group the calls of a function whose arguments keep their ratio's sign, the smallest first."""
    space, chains = field.space, list[Chain]()
    for call in calls:
        a = call.args[0]
        for f, arguments in chains:
            if f == call.func:
                side = space.box.sign((field(a) / field(arguments[0])).expr())
                if side == 1 or (side and f in _ODD):
                    arguments.append(side * a)
                    break
        else:
            chains.append((call.func, [a]))
    sample = next(space.samples(1))
    return [(f, sorted(args, key=lambda a: abs(float(sample(a))))) for f, args in chains]


def _anchored(chains: Sequence[Chain], functions: Any) -> list[Chain]:
    """Start the chains of these functions at their anchors, and drop any that has no link."""
    chosen = set(functions)
    started = ((f, [sp.S(_ANCHORS[f])] * (f in chosen) + args) for f, args in chains)
    return [(f, arguments) for f, arguments in started if len(arguments) > 1]


def _substituted(
    space: Space, e: Any, chains: Sequence[Chain], fresh: Callable[[], sp.Symbol]
) -> tuple[Space, Any]:
    values, ranges = {}, {}
    for f, arguments in chains:
        value = f(arguments[0])
        for b, a in pairwise(arguments):
            ends = (*space.box.span(a), *space.box.span(b))
            between = Box({_ARGUMENT: Span(min(ends), max(ends))}, {})
            ranges[slope := fresh()] = exact_ends(between.span(f(_ARGUMENT).fdiff()))
            value += slope * (a - b)
            sign, call = f(a).as_coeff_Mul()  # sympy writes tanh(-p) as -tanh(p)
            values[call] = value / sign
    return space.within(ranges), e.xreplace(values)
