"""Proves that some resting errors are exactly zero, as those of momenta and integrated quantities.

Theorem. Let w be the errors of some quantities, and let some entries r of the rate be identically
zero where w = 0. If ∂r/∂w has independent columns between 0 and the errors of the equilibria, then
w = 0 at each of them, by the mean value theorem. What is known to vanish is put into the next test.

An integrator's rate has that form only while no input is at a limit. So the clips are first
resolved on the set that holds the equilibria (`switches`). An entry is identically zero if it
folds to 0, or to an entry of the nominal loop at its target, where that is an exact equilibrium.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pbc_symbolic._interface import (
    ZERO,
    Interval,
    Node,
    Program,
    context_of,
    dependents,
    enclose,
    jacobian,
    ordered,
    parameter_nodes,
    substitute,
    variables,
)

from ..arrival.problem import Problem
from ..bounds.functions import as_matrices
from ..bounds.matrices import full_rank
from ..bounds.structure import roughness
from ..rest.equilibria import Equilibria, Rest
from ..rest.switches import resolved

#: A quantity, and its value at the target.
Pair = tuple[Node, Node]


def quantities(problem: Problem) -> dict[str, Pair]:
    """Return the plant's states and the integrated quantities, as they truly are, by name."""
    loop, context = problem.loop, context_of(problem.system)
    at_target = dict(zip(loop.plant.x, problem.coordinates.target, strict=False))
    found = dict(zip(loop.target, at_target.items(), strict=True))
    for name in problem.integrated:
        formula = context.convert(context.symbols[name])
        (wanted,) = substitute([loop.nominal.plant.scope(formula)], at_target)
        found.setdefault(name, (loop.plant.scope(formula), wanted))
    return found


def zeros_at_target(equilibria: Equilibria) -> set[Node]:
    """Return the nominal rate at its target, whose entries are zero if that is an equilibrium."""
    problem, coordinates = equilibria.problem, equilibria.problem.coordinates
    known = parameter_nodes(problem.system)
    nominal = dict(
        zip(problem.loop.parameters, (known[name] for name in problem.loop.uncertain), strict=True)
    )
    rate = substitute(equilibria.rate, nominal)
    rate = resolved(
        rate,
        lambda arguments: problem.function(arguments).on(coordinates.targets)[0],
        dependents(ordered(rate), problem.setting.x),
    ).nodes
    return set(substitute(rate, dict(zip(problem.setting.x, coordinates.target, strict=True))))


def vanishing(equilibria: Equilibria, rest: Rest, zeros: set[Node]) -> set[str]:
    """Return the `quantities` whose error is zero at each equilibrium of a set."""
    problem, pairs = equilibria.problem, quantities(equilibria.problem)
    x, order = problem.loop.plant.x, ordered(equilibria.rate)
    rate = resolved(
        equilibria.rate,
        lambda arguments: rest.around(problem.function(arguments)).range,
        dependents(order, problem.setting.x),
    ).nodes
    singles = [[pairs[name]] for name in problem.loop.target]
    integrated = [pairs[name] for name in problem.integrated]
    # A mechanism has q' = M⁻¹p, which vanishes only with p.
    known = {p: ZERO for p in x[len(x) // 2 :] if problem.loop.plant.M}
    for group in [*singles, integrated, *singles]:
        nodes = substitute([node for node, _ in group], known)
        wanted = {a: b for a, (_, b) in zip(nodes, group, strict=True) if a is not b}
        rate = substitute(rate, known)
        if wanted and _must_hold(problem, rate, wanted, rest.box, zeros | {ZERO}):
            known |= wanted
    found = substitute(substitute([node for node, _ in pairs.values()], known), known)
    return {name for name, node in zip(pairs, found, strict=True) if node is pairs[name][1]}


def _must_hold(
    problem: Problem,
    rate: Sequence[Node],
    wanted: dict[Node, Node],
    box: Interval,
    zeros: set[Node],
) -> bool:
    w, at = variables("error", len(wanted)), problem.coordinates.variables
    moved = substitute(rate, {a: b + e for (a, b), e in zip(wanted.items(), w, strict=True)})
    there = substitute(moved, dict.fromkeys(w, ZERO))
    rows = [
        row for row, value in zip(moved, there, strict=True) if value in zeros and row not in zeros
    ]
    if len(rows) < len(w):
        return False
    errors = Program({"at": at}, {"w": [a - b for a, b in wanted.items()]})
    size = enclose(errors, problem.weights, at=box)["w"].magnitude
    slopes = [entry for row in jacobian(rows, w) for entry in row]
    outputs = {"rows": rows, "slopes": slopes, "rough": [roughness(rows, w, 0)]}
    program = Program({"at": at, "w": w}, outputs)
    found = enclose(program, problem.weights, at=box[None], w=Interval(-size, size)[None])
    if found["rough"].high.any() or any(np.isnan(part.low).any() for part in found.values()):
        return False
    return bool(full_rank(as_matrices(found["slopes"], len(rows)), np.ones(len(w)))[0])
