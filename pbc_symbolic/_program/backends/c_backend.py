"""Write a program as C statements.

Only numbers and names made here reach the source: no name from a model or a file does.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from ..._errors import DesignError
from ..expansion import for_floats
from ..node import Node
from ..program import Program
from .c_statements import THIN, Statements
from .numpy_backend import constant_values

_OPERATORS = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}"}
_STRUCTURAL = ("weight", "pack", "pick", "sum", "matvec", "call", "pullback")


@dataclass(frozen=True)
class Dialect:
    """The C type of a scalar, and how a number (a literal, or an entry of ``w``) becomes one.

    The surrounding source defines ``pbc_<op>`` for every other operation that is used, with
    ``pbc_powi(a, n)`` and ``pbc_matvec(out, matrix, in, rows, columns, row_step, column_step)``.
    """

    scalar: str
    lift: str = "{}"
    single: bool = False
    unroll: str = ""  # a pragma that unrolls a loop; with it, loops are also fused

    def literal(self, value: float) -> str:
        """Return a number as a scalar."""
        if self.single and abs(value) < 1e-45:
            value = 0.0
        if math.isnan(value):
            text = "NAN"
        elif abs(value) > (3.4e38 if self.single else 1.79e308):
            text = "INFINITY" if value > 0 else "-INFINITY"
        else:
            text = repr(value) + "f" * self.single
        return self.lift.format(f"({text})" if text[0] == "-" else text)


class Body:
    """The statements that compute a program's outputs.

    Each input and output group is an array of its name, which the caller chooses; a vector in a
    group takes consecutive places. Weights lie in the array ``w``, at the given offsets. Vectors of
    the output groups named ``in_place`` are computed where they belong, which saves a copy.
    """

    def __init__(
        self,
        program: Program,
        dialect: Dialect,
        offsets: Mapping[str, int],
        in_place: Collection[str] = (),
    ) -> None:
        program = for_floats(program, dialect.single)
        self.program, self.dialect, self.offsets = program, dialect, offsets
        self.statements = Statements(dialect.unroll)
        #: The rounds of the statements that know a node's entry, and all the entries of its array.
        self._entry_round: dict[Node, int] = defaultdict(int)
        self._whole_round: dict[Node, int] = defaultdict(int)
        self._arrays: dict[Node, str] = {}
        self._entries: dict[Node, str] = {}  # a scalar, or entry i of a vector
        for name, group in program.inputs.items():
            for node, place in zip(group, _places(group), strict=False):
                self._arrays[node] = f"({name} + {place})"
                self._entries[node] = f"{name}[{place} + i]" if node.width else f"{name}[{place}]"

        self._homes = {
            node: f"({name} + {place})"
            for name in in_place
            for node, place in zip(
                program.outputs[name], _places(program.outputs[name]), strict=False
            )
        }
        constants = constant_values(program.nodes)
        outputs = [node for group in program.outputs.values() for node in group]
        uses = Counter([*outputs, *(arg for node in program.nodes for arg in node.args)])
        for node in program.nodes:
            self._entry_round[node] = max((self._entry_round[a] for a in node.args), default=0)
            if node in constants:
                self._entries[node] = dialect.literal(constants[node])
            elif node.op in _STRUCTURAL:
                self._structural(node)
            elif node.width:
                # A vector that is read once is computed in its reader's loop.
                self._entries[node] = f"({self._formula(node)})"
                if uses[node] > 1 and node.op != "spread":
                    self._array(node)
            else:
                self._scalar(node, self._formula(node))

    def store(self, name: str, operator: str = "=", array: str | None = None, at: int = 0) -> None:
        """Write an output group to its array (or to another, from a place on); "+=" adds."""
        group = self.program.outputs[name]
        for node, place in zip(group, _places(group), strict=False):
            if self._arrays.get(node) == f"({array or name} + {at + place})":
                continue
            index = f"{at + place} + i" if node.width else f"{at + place}"
            text = f"{array or name}[{index}] {operator} {self._entries[node]};"
            self.statements.add(text, self._entry_round[node], node.width)

    def __str__(self) -> str:
        return str(self.statements)

    def _array(self, node: Node) -> str:
        """Return a pointer to a vector's entries."""
        if node not in self._arrays:
            entry = self._entries[node]
            text = f"{self._declare(node)}[i] = {entry};"
            self._whole_round[node] = self.statements.add(text, self._entry_round[node], node.width)
        return self._arrays[node]

    def _formula(self, node: Node) -> str:
        args = [self._entries[arg] for arg in node.args]
        if node.op in _OPERATORS:
            return _OPERATORS[node.op].format(*args)
        if node.op in ("guard", "spread"):
            return args[-1]
        if node.op == "powi":
            args.append(str(int(node.data)))
        return f"pbc_{node.op}({', '.join(args)})"

    def _structural(self, node: Node) -> None:
        match node.op:
            case "weight":
                self._entries[node] = self._weight(f"{self.offsets[node.data[0]]} + i")
            case "pack":
                self._fill(node, [self._entries[arg] for arg in node.args])
            case "pick":
                self._entries[node] = f"{self._array(node.args[0])}[{int(node.data)}]"
                self._entry_round[node] = self._whole_round[node.args[0]]
            case "sum":
                (self._entries[node],) = self._sums(node, [self._entries[node.args[0]]])
            case "matvec":
                self._matvec(node)
            case _:
                raise DesignError("a controller with a torch module of your own runs in torch only")

    def _matvec(self, node: Node) -> None:
        """Where loops are fused, a product with few rows or columns joins its neighbours' loop."""
        (matrix, _, columns, transposed), (vector,) = node.data, node.args
        first, (down, across) = self.offsets[matrix], (1, columns) if transposed else (columns, 1)
        if self.dialect.unroll and node.width <= THIN < vector.width:
            rows = (self._weight(f"{first + r * down} + i * {across}") for r in range(node.width))
            self._fill(node, self._sums(node, [f"{w} * {self._entries[vector]}" for w in rows]))
            return
        given = self._array(vector)
        now = self._entry_round[node] = self._whole_round[vector]
        if self.dialect.unroll and vector.width <= THIN < node.width:
            terms = (
                f"{self._weight(f'{first + c * across} + i * {down}')} * {given}[{c}]"
                for c in range(vector.width)
            )
            self._entries[node] = " + ".join(terms)
            self._array(node)
        else:
            self._whole_round[node] = self.statements.add(
                f"pbc_matvec({self._declare(node)}, w + {first}, {given}, "
                f"{node.width}, {vector.width}, {down}, {across});",
                now,
            )

    def _sums(self, node: Node, terms: Sequence[str]) -> list[str]:
        """Add up each term over the entries of a node's argument, and return the sums' names."""
        names, now = (
            [f"v{len(self.statements)}_{k}" for k in range(len(terms))],
            self._entry_round[node],
        )
        for name, term in zip(names, terms, strict=True):
            self.statements.add(f"{self.dialect.scalar} {name} = {self.dialect.literal(0.0)};", now)
            text = f"{name} += {term};"
            self._entry_round[node] = self.statements.add(text, now, node.args[0].width)
        return names

    def _fill(self, node: Node, entries: Sequence[str]) -> None:
        name, now = self._declare(node), self._entry_round[node]
        for i, entry in enumerate(entries):
            self._whole_round[node] = self.statements.add(f"{name}[{i}] = {entry};", now)

    def _weight(self, index: str) -> str:
        return self.dialect.lift.format(f"w[{index}]")

    def _scalar(self, node: Node, formula: str) -> None:
        name = self._entries[node] = f"v{len(self.statements)}"
        text = f"const {self.dialect.scalar} {name} = {formula};"
        self.statements.add(text, self._entry_round[node])

    def _declare(self, node: Node) -> str:
        name = self._arrays[node] = self._homes.get(node, f"v{len(self.statements)}")
        self._entries[node] = f"{name}[i]"
        if node not in self._homes:
            self.statements.add(f"{self.dialect.scalar} {name}[{node.width}];")
        return name


def _places(group: tuple[Node, ...]) -> list[int]:
    places = [0]
    for node in group:
        places.append(places[-1] + max(node.width, 1))
    return places


def group_size(group: tuple[Node, ...]) -> int:
    """Return the number of places that a group takes in its array."""
    return _places(group)[-1]
