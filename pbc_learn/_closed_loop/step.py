"""One sample of a digital controller, as a program: what is exported as ``controller_step``.

The memory holds the law's integrators, and then its clock if it has one. All start at zero.

    now = clock(stored time, x), or the caller's t for a law without a clock
    u = law(now, x, target, integrators)
    integrators += dt * their rate;  stored time = now + dt

A sample is bad if a number that the step reads or gives is not finite, or if dt is negative. The
memory then stays as it is, and u is the resting input: what the law gives at its target with its
integrators at zero. Their present values would be no safer: in the middle of a move a servo's hold
the arm's momentum, and would ask for full torque.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from pbc_symbolic._interface import (
    ONE,
    ZERO,
    Node,
    Operand,
    Program,
    apply,
    constant,
    input_ranges,
    ordered,
    variables,
)

from .closed_loop import ClosedLoop

_INFINITY = constant(2**1024)  # a constant is rational, and this one overflows in every precision


def has_clock(loop: ClosedLoop) -> bool:
    """Tell whether the step keeps its own time, as that of a swing-up does."""
    return "clock" in loop.law.outputs


def memory_size(loop: ClosedLoop) -> int:
    """Return how many numbers the step keeps between samples."""
    return len(loop.memory) + has_clock(loop)


def memory_meanings(loop: ClosedLoop) -> list[str]:
    """Say what each entry of the step's memory is."""
    return ["an integrator"] * len(loop.memory) + ["the swing-up's clock"] * has_clock(loop)


def step_program(loop: ClosedLoop) -> Program:
    """Return the step, which runs with ``loop.weights``.

    Its inputs are ``memory``, ``dt``, ``t``, ``x`` and ``target``, where dt is the time until the
    next sample. Its outputs are ``u`` and ``next_memory``.
    """
    law, (dt,) = loop.law, variables("dt", 1)
    stored = variables("clock", has_clock(loop))
    memory = [*loop.memory, *stored]
    now = law.select("clock").inline(t=stored)["clock"] if stored else law.inputs["t"]
    given = law.select("u", *["memory_rate"] * bool(loop.memory)).inline(t=now)
    rates = zip(loop.memory, given.get("memory_rate", ()), strict=True)
    advanced = [entry + dt * rate for entry, rate in rates] + [now[0] + dt] * len(stored)

    read = set(ordered([*given["u"], *advanced]))
    arguments = [a for a in (*memory, dt, *law.inputs["t"], *law.inputs["target"]) if a in read]
    good = _all(map(_finite, [*law.inputs["x"], *arguments, *given["u"], *advanced]))
    if memory:
        good *= apply("less_equal", ZERO, dt)

    def chosen(usual: Sequence[Node], otherwise: Sequence[Node]) -> list[Node]:
        return [apply("where", good, a, b) for a, b in zip(usual, otherwise, strict=True)]

    inputs = {"memory": memory, "dt": [dt], **{k: law.inputs[k] for k in ("t", "x", "target")}}
    outputs = {
        "u": chosen(given["u"], _resting_input(loop, read)),
        "next_memory": chosen(advanced, memory),
    }
    return Program(inputs, outputs)


def without_memory(program: Program) -> Program:
    """Return a part of a law with its integrators at zero, and no longer among its inputs."""
    if "memory" not in program.inputs:
        return program
    inputs = {name: group for name, group in program.inputs.items() if name != "memory"}
    return Program(inputs, program.inline(memory=[ZERO] * len(program.inputs["memory"])))


def _resting_input(loop: ClosedLoop, read: set[Node]) -> list[Node]:
    """Return the law's input at the target, finite and within the limits whatever it is given."""
    middles = loop.targets.mean(axis=1).tolist()
    target = [
        _finite_or(entry, middle) if entry in read else constant(middle)
        for entry, middle in zip(loop.law.inputs["target"], middles, strict=True)
    ]
    late = constant(float(loop.task.horizon) if loop.task else 0)
    resting = without_memory(loop.law.select("u")).inline(t=[late], x=target, target=target)
    inputs = [_finite_or(u, ZERO) for u in resting["u"]]
    for i, (low, high) in enumerate(input_ranges(loop.system, loop.task) if loop.task else ()):
        if math.isfinite(low):
            inputs[i] = apply("max", inputs[i], -_rounded_down(-low))
        if math.isfinite(high):
            inputs[i] = apply("min", inputs[i], _rounded_down(high))
    return inputs


def _rounded_down(limit: float) -> float:
    """Return an upper limit that single precision does not round up."""
    with np.errstate(over="ignore"):
        single = np.float32(limit)
    lower = float(single if float(single) <= limit else np.nextafter(single, np.float32(-np.inf)))
    return lower if math.isclose(lower, limit, rel_tol=1e-6) else limit


def _finite(value: Node) -> Node:
    return apply("less", apply("abs", value), _INFINITY)


def _finite_or(value: Node, otherwise: Operand) -> Node:
    return apply("where", _finite(value), value, otherwise)


def _all(conditions: Iterable[Node]) -> Node:
    return reduce(Node.__mul__, dict.fromkeys(conditions), ONE)
