"""A law with its final weights: whatever does not change from call to call becomes a number."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from pbc_symbolic import ModelError, System
from pbc_symbolic._interface import (
    Node,
    Operand,
    Plant,
    Program,
    apply,
    constant_values,
    evaluate,
    invariants,
    substitute,
    times,
    variables,
)


def freeze(program: Program, weights: Mapping[str, np.ndarray]) -> Program:
    """Work out the gains and the network's values at the target, once and in float64."""
    outputs = [node for group in program.outputs.values() for node in group]
    fixed = invariants(outputs, [node for group in program.inputs.values() for node in group])
    values = evaluate(Program({}, {"values": fixed}), weights)["values"]
    numbers = {node: v for node, v in zip(fixed, values.tolist(), strict=True) if math.isfinite(v)}
    # Guards only steer derivatives. In C, their conditions would be variables that nothing reads.
    return rewritten(_replaced(program, program.inputs, numbers), {"guard": lambda _, a: a})


def rewritten(program: Program, rules: Mapping[str, Callable[..., Node]]) -> Program:
    """Replace some operations, each by a function of its arguments. Constants stay as they are."""
    new: dict[Node, Node] = {}
    constants = constant_values(program.nodes)
    for node in program.nodes:
        if node.args and node not in constants:
            rule = rules.get(node.op, partial(apply, node.op, data=node.data))
            new[node] = rule(*(new.get(arg, arg) for arg in node.args))
    return _replaced(program, program.inputs, new)


def require_velocities(system: System) -> None:
    """Refuse to read velocities from a plant that has none."""
    if system.mechanism is None:
        raise ModelError(
            "velocities: only a mechanism has them, and this plant is not one; leave the option "
            "out, and pass the state x"
        )


def from_velocity(program: Program, plant: Plant) -> Program:
    """Return a mechanism's law with the inputs q and dq, which is q', in the place of x."""
    assert plant.M is not None
    n = len(plant.M)
    q, dq = variables("q", n), variables("dq", n)
    # Where the law would solve M q' = p, it takes q' as it is given.
    M = [substitute(row, dict(zip(plant.x, q, strict=False))) for row in plant.M]
    known = dict(zip([*plant.x, *plant.grad_H[n:]], [*q, *times(M, dq), *dq], strict=True))
    inputs: dict[str, Sequence[Node]] = {}
    for name, group in program.inputs.items():
        inputs |= {"q": q, "dq": dq} if name == "x" else {name: group}
    return _replaced(program, inputs, known)


def _replaced(
    program: Program, inputs: Mapping[str, Sequence[Node]], replacements: Mapping[Node, Operand]
) -> Program:
    outputs = {name: substitute(group, replacements) for name, group in program.outputs.items()}
    return Program(inputs, outputs)
