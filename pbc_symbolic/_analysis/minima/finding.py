"""What the examination of one point yields."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import sympy as sp

States: TypeAlias = Mapping[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class Finding:
    """A verdict. If refuted, the energy does not rise along ``curve(t)`` for small t > 0."""

    verdict: Literal["proved", "refuted", "undecided"]
    method: str
    curve: Callable[[sp.Rational], States] | None = None
    level: bool = False  # the energy stays constant along the curve
    sloped: bool = False  # the gradient is not zero


def line(point: States, direction: States) -> Callable[[sp.Rational], States]:
    """Return the straight curve from a point."""
    return lambda t: {x: value + t * direction.get(x, 0) for x, value in point.items()}
