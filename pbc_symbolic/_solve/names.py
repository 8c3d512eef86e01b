"""Names for the parameters that a design adds."""

from __future__ import annotations

from collections.abc import Iterable

import sympy as sp

from .._expressions.names import folded


class Names:
    """Hands out symbols whose names the model does not use."""

    def __init__(self, taken: Iterable[sp.Symbol]) -> None:
        self.taken = {folded(symbol.name) for symbol in taken}

    def new(self, wanted: str) -> sp.Symbol:
        """Return the wanted name, with a number after it if it is taken."""
        wanted = "".join(c for c in wanted if c.isalnum() or c == "_")
        name, count = wanted, 1
        while folded(name) in self.taken:
            count += 1
            name = f"{wanted}_{count}"
        self.taken.add(folded(name))
        return sp.Symbol(name)

    def several(self, stem: str, count: int) -> list[sp.Symbol]:
        """Return stem1, stem2, ..., or the bare stem if one is enough."""
        return [self.new(stem if count == 1 else f"{stem}{i + 1}") for i in range(count)]
