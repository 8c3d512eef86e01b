"""A program: named inputs and outputs, and the nodes between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from .node import Node, Operand, dependents, ordered, substitute
from .serial import from_data, to_data


class Program:
    """A function from named groups of scalars to named groups of scalars.

    Parameters
    ----------
    inputs, outputs : mapping of str to sequence of Node
        Inputs are usually variables, but any node may be one: what lies behind it is not run.
    """

    def __init__(
        self, inputs: Mapping[str, Sequence[Node]], outputs: Mapping[str, Sequence[Node]]
    ) -> None:
        self.inputs = {name: tuple(group) for name, group in inputs.items()}
        self.outputs = {name: tuple(group) for name, group in outputs.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return Program.from_data, (self.to_data(),)

    def to_data(self) -> dict[str, Any]:
        """Return a program whose inputs are `variables` as JSON-ready data."""
        return to_data(self.inputs, self.outputs)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Program:
        """Rebuild a program. Anything malformed raises ValueError."""
        return cls(*from_data(data))

    @cached_property
    def nodes(self) -> list[Node]:
        """The nodes to compute, arguments first. Inputs are not listed."""
        given = {node for group in self.inputs.values() for node in group}
        wanted = (node for group in self.outputs.values() for node in group)
        nodes = [node for node in ordered(wanted, given) if node not in given]
        unbound = [node.data for node in nodes if node.op == "variable"]
        if unbound:
            raise ValueError(f"the program needs variables that are not its inputs: {unbound}")
        return nodes

    @cached_property
    def weights(self) -> dict[str, tuple[int, ...]]:
        """The shape of each stored vector and matrix, by name."""
        shapes = {n.data[0]: n.data[1:3] for n in self.nodes if n.op in ("weight", "matvec")}
        return dict(sorted(shapes.items()))

    @cached_property
    def modules(self) -> list[str]:
        """The names of the torch modules that it calls."""
        return sorted({node.data[0] for node in self.nodes if node.op in ("call", "pullback")})

    def select(self, *names: str) -> Program:
        """Return the program that computes only these outputs."""
        return Program(self.inputs, {name: self.outputs[name] for name in names})

    def inline(self, **inputs: Sequence[Operand]) -> dict[str, list[Node]]:
        """Return the outputs as nodes of other inputs. An input that is not named stays."""
        replacements = {
            old: new
            for name, group in inputs.items()
            for old, new in zip(self.inputs[name], group, strict=True)
        }
        nodes = [node for group in self.outputs.values() for node in group]
        rebuilt = iter(substitute(nodes, replacements))
        return {name: [next(rebuilt) for _ in group] for name, group in self.outputs.items()}


def invariants(outputs: Sequence[Node], varying: Sequence[Node]) -> list[Node]:
    """Return the last scalars on the way to the outputs that do not depend on the varying nodes.

    A loop computes these once. Plain constants are left to the back end.
    """
    order = ordered(outputs)
    moving = dependents(order, varying)
    sources = (node for node in order if node.op in ("variable", "weight", "matvec", "call"))
    fixed = {node for node in dependents(order, sources) - moving if not node.width}
    return [node for node in ordered(outputs, fixed) if node in fixed]
