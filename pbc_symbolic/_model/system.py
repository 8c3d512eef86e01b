"""A port-Hamiltonian system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import sympy as sp


class System:
    """The plant x' = F(x) ∇H(x) + g(x) u, with output y = gᵀ∇H.

    Attributes
    ----------
    name : str
    states, inputs : tuple of Symbol
        The user's own symbols; a model file gives plain ones, without assumptions.
    F, g : ImmutableMatrix
    H : Expr
    parameters : mapping of Symbol to Expr
        Each definition, exact, after those that it uses.
    domain : mapping of Symbol to (Expr, Expr)
        Exact numeric bounds for every state; they are infinite where none was given.
    """

    def __init__(
        self,
        states: Sequence[sp.Symbol],
        F: Any,
        g: Any,
        H: Any,
        *,
        parameters: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Any] | None = None,
        inputs: Sequence[Any] | None = None,
        name: str = "system",
    ) -> None:
        self.name = name
        self.states = tuple(states)
        self.F, self.g, self.H = sp.ImmutableMatrix(F), sp.ImmutableMatrix(g), H
        self.inputs = tuple(inputs or sp.symbols(f"u1:{self.g.cols + 1}"))
        self.parameters = {
            k: sp.nsimplify(v, rational=True) for k, v in (parameters or {}).items()
        }
        self.domain = {
            x: tuple(sp.nsimplify(b, rational=True) for b in (domain or {}).get(x, (-sp.oo, sp.oo)))
            for x in self.states
        }

    @cached_property
    def values(self) -> dict[sp.Symbol, sp.Expr]:
        """The exact number that each parameter stands for."""
        values: dict[sp.Symbol, sp.Expr] = {}
        for symbol, definition in self.parameters.items():
            values[symbol] = definition.xreplace(values)
        return values
