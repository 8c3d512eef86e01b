"""Generate the C source of a rollout with its adjoint, or of a plain batched function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.resources import files
from itertools import accumulate

import torch

from pbc_symbolic._interface import (
    ZERO,
    Body,
    Dialect,
    Node,
    Program,
    adjoints,
    group_size,
    invariants,
    ordered,
    variables,
)

from ..._closed_loop.layout import Layout
from .. import dopri, radau
from ..problem import Problem

Groups = Mapping[str, Sequence[Node]]

#: Results that are cheaper to read back from the tape than to compute again.
_TAPED = ("tanh", "sigmoid", "softplus", "exp", "log", "sin", "cos", "pow", "remainder", "matvec")


class _Writer:
    def __init__(self, layout: Layout, double: bool) -> None:
        self.layout, self.double = layout, double
        self.functions: list[str] = []

    def body(self, inputs: Groups, outputs: Groups, in_place: Sequence[str]) -> Body:
        dialect = Dialect("vec", "splat({})", not self.double, '_Pragma("GCC unroll 2") ')
        return Body(Program(inputs, outputs), dialect, self.layout.offsets, in_place)

    def define(
        self, name: str, inputs: Sequence[str], outputs: Sequence[str], body: object
    ) -> None:
        parameters = ["const real *restrict w"]
        parameters += [f"const vec *restrict {group}" for group in inputs]
        parameters += [f"vec *restrict {group}" for group in outputs]
        self.functions.append(f"OUTLINE void {name}({', '.join(parameters)}) {{\n{body}}}\n")

    def plain(self, name: str, inputs: Groups, outputs: Groups) -> None:
        body = self.body(inputs, outputs, list(outputs))
        for group in outputs:
            body.store(group)
        self.define(name, list(inputs), list(outputs), body)

    def adjoint(
        self,
        name: str,
        inputs: Groups,
        outputs: Groups,
        bars: Mapping[Node, Node],
        stages: int = 0,
    ) -> int:
        """Define a function that also adds the weights' adjoints to ``w_bar``.

        A matrix's adjoint is an outer product. With ``stages`` only its two factors are written,
        and ``field_matrices`` multiplies those of so many stages at once. Returns their size.
        """
        vectors, factors, products = _weight_adjoints(bars)
        body = self.body(
            inputs,
            {**outputs, **{n.data[0]: [bars[n]] for n in vectors}, "factors": factors},
            ["factors"] * bool(stages),
        )
        size = group_size(tuple(factors))
        if not stages:
            body.statements.add(f"vec factors[{size + 1}];")
        for group in (*outputs, "factors"):
            body.store(group, "+=" if group == "s_bar" else "=")
        for node in vectors:
            body.store(node.data[0], "+=", "w_bar", self.layout.offsets[node.data[0]])
        outer = "".join(
            f"    add_outer(w_bar + {self.layout.offsets[matrix]}, factors + {at}, "
            f"factors + {at + rows}, {rows}, {columns}, {stages or 1}, {size});\n"
            for matrix, rows, columns, at in products
        )
        if stages:
            self.define(name, list(inputs), [*outputs, "w_bar", "factors"], body)
            self.functions.append(
                f"OUTLINE void field_matrices(const vec *factors, vec *w_bar) {{\n{outer}}}\n"
            )
        else:
            self.define(name, list(inputs), [*outputs, "w_bar"], f"{body}{outer}")
        return size

    def deferred_adjoint(
        self, inputs: Groups, x_bar: Sequence[Node], s: Sequence[Node], bars: Mapping[Node, Node]
    ) -> dict[str, int]:
        """Define ``field_adjoint`` for a step that may yet be rejected, and return two sizes.

        It adds nothing to ``s_bar`` and ``w_bar``, but writes FACTORS factors, of which the first
        LINEAR are linear in ``rate_bar``. ``field_weights`` adds those of five stages.
        """
        vectors = _weight_adjoints(bars)[0]
        layers = [node for node, bar in bars.items() if node.op == "matvec" and bar is not ZERO]
        linear = [bars[node] for node in (*s, *vectors, *layers)]
        factors = (*linear, *(node.args[0] for node in layers))
        *places, size = accumulate((max(node.width, 1) for node in factors), initial=0)
        self.plain("field_adjoint", inputs, {"x_bar": x_bar, "factors": factors})

        sums = [f"s_bar + {i}" for i in range(len(s))]
        sums += [f"w_bar + {self.layout.offsets[node.data[0]]}" for node in vectors]
        lines = [
            f"add_stages({total}, factors + {at}, {max(bar.width, 1)}, 5, {size});"
            for total, bar, at in zip(sums, linear, places, strict=False)
        ]
        bars_at, inputs_at = places[len(sums) : len(linear)], places[len(linear) :]
        for node, bar_at, input_at in zip(layers, bars_at, inputs_at, strict=True):
            matrix, rows, columns, transposed = node.data
            left, right = (input_at, bar_at) if transposed else (bar_at, input_at)
            lines.append(
                f"add_outer(w_bar + {self.layout.offsets[matrix]}, factors + {left}, "
                f"factors + {right}, {rows}, {columns}, 5, {size});"
            )
        body = "".join(f"    {line}\n" for line in lines)
        self.functions.append(
            f"OUTLINE void field_weights(const vec *factors, vec *s_bar, vec *w_bar) {{\n{body}}}\n"
        )
        return {"FACTORS": size, "LINEAR": group_size(tuple(linear))}

    def source(self, *drivers: str, **numbers: float | tuple) -> str:
        here = files(__package__)
        defines = [
            f"#define {name} {number!r}".replace("(", "{").replace(")", "}")  # a tuple is an array
            for name, number in {"PBC_DOUBLE": int(self.double), **numbers}.items()
        ]
        parts = [
            (here / "vector.h").read_text("utf-8"),
            *self.functions,
            *((here / driver).read_text("utf-8") for driver in drivers),
        ]
        return "\n".join([*defines, *parts])


def _weight_adjoints(
    bars: Mapping[Node, Node],
) -> tuple[list[Node], list[Node], list[tuple[str, int, int, int]]]:
    live = [node for node, bar in bars.items() if bar is not ZERO]
    factors: list[Node] = []
    products = []
    for node in live:
        if node.op == "matvec":
            matrix, rows, columns, transposed = node.data
            products.append((matrix, rows, columns, group_size(tuple(factors))))
            factors += [node.args[0], bars[node]] if transposed else [bars[node], node.args[0]]
    return [node for node in live if node.op == "weight"], factors, products


def _pull_back(
    layout: Layout, outputs: Sequence[Node], seeds: Sequence[Node], inputs: Sequence[Node]
) -> Mapping[Node, Node]:
    trained = [
        node
        for node in ordered(outputs, set(inputs))
        if node.op in ("weight", "matvec") and node.data[0] not in layout.frozen
    ]
    bars = adjoints(list(zip(outputs, seeds, strict=True)), [*inputs, *trained], inputs)
    return {node: bars.get(node, ZERO) for node in (*inputs, *trained)}


def rollout_source(problem: Problem, double: bool, solver: str = "rk4") -> str:
    """Return the source of the library whose entry point is ``pbc_rollout``."""
    writer, layout = _Writer(problem.layout, double), problem.layout
    t, x, c = (problem.field.inputs[name] for name in ("t", "x", "context"))
    rate = problem.field.outputs["rate"]
    s = invariants(rate, [*t, *x])

    rate_bar = variables("rate_bar", len(rate))
    bars = _pull_back(layout, rate, rate_bar, [*x, *s])
    expensive = {node for node in ordered(rate, set(s)) if node.op in _TAPED and node not in s}
    needed = [*bars.values(), *_weight_adjoints(bars)[1]]
    tape = [node for node in ordered(needed, {*expensive, *s}) if node in expensive]
    writer.plain("field", {"s": s, "t": t, "x": x}, {"rate": rate, "tape": tape})
    inputs = {"s": s, "t": t, "x": x, "tape": tape, "rate_bar": rate_bar}
    pulled = {"x_bar": [bars[node] for node in x], "s_bar": [bars[node] for node in s]}
    if solver == "dopri5":
        method = ["dopri.c"]
        sizes = writer.deferred_adjoint(inputs, pulled["x_bar"], s, bars)
    else:
        method, stages = ["motion.h", f"{solver}.c", "fixed_steps.c"], 2 if solver == "radau" else 4
        sizes = {"FACTORS": writer.adjoint("field_adjoint", inputs, pulled, bars, stages)}

    s_bar = variables("s_bar", len(s))
    writer.plain("setup", {"c": c}, {"s": s})
    writer.adjoint("setup_adjoint", {"c": c, "s_bar": s_bar}, {}, _pull_back(layout, s, s_bar, []))

    costs, seed = problem.finish.outputs["costs"], variables("seed", 1)
    bars = _pull_back(layout, costs[:1], seed, x)
    outputs = {"costs": costs, "x_bar": [bars[node] for node in x]}
    writer.adjoint("finish", {"c": c, "x": x, "seed": seed}, outputs, bars)
    newton = {
        "NEWTON_TOLERANCE": radau.NEWTON_TOLERANCE[torch.float64 if double else torch.float32],
        "WORST_ERROR": radau.WORST_ERROR,
        "MOST_ITERATIONS": radau.MOST_ITERATIONS,
        "GROWTH": radau.GROWTH,
        "TINY": radau.TINY,
    }
    constants: Mapping[str, float | tuple] = dopri.C_CONSTANTS if solver == "dopri5" else newton
    return writer.source(
        "job.h",
        *method,
        "rollout.c",
        **constants,
        **sizes,
        N=len(x),
        CONTEXT=len(c),
        SETUP=len(s),
        TAPE=group_size(tuple(tape)),
        WEIGHTS=layout.size,
    )


def batch_source(program: Program, layout: Layout, double: bool) -> str:
    """Return the source of ``pbc_batch``, which takes all of a program's inputs as one row."""
    inputs = [node for group in program.inputs.values() for node in group]
    outputs = [node for group in program.outputs.values() for node in group]
    writer = _Writer(layout, double)
    writer.plain("function", {"in": inputs}, {"out": outputs})
    return writer.source("batch.c", INPUTS=len(inputs), OUTPUTS=len(outputs))
