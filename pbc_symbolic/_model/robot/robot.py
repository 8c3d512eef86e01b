"""A robot as a mechanism."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sympy as sp

from ..._expressions.opaque import opaque
from ..._verdict import Verdict
from ..mechanism import Mechanism
from .definiteness import prove_definite
from .tree import Body


@dataclass(frozen=True)
class Robot:
    """The bodies of a URDF, with what is needed to write the model again."""

    name: str
    joints: tuple[str, ...]  # one for each coordinate
    bodies: Sequence[Body] = field(repr=False)
    gravity: tuple[sp.Expr, ...]
    file_name: str
    source: bytes = field(repr=False)
    options: Mapping[str, Any]  # the other keys of [robot]

    @cached_property
    def definite(self) -> Verdict:
        """Whether M(q) is positive definite for every q."""
        return prove_definite(self.bodies, self.joints)


class RobotMechanism(Mechanism):
    """A mechanism whose M, M⁻¹, T and V have no formulas: `lower_plant` computes them."""

    def __init__(
        self, states: tuple[sp.Symbol, ...], robot: Robot, D: sp.MatrixBase, B: sp.MatrixBase
    ) -> None:
        V = opaque("V", states[: len(robot.joints)])
        super().__init__(states, V, D.as_immutable(), B.as_immutable())
        self.robot = robot

    @cached_property
    def M(self) -> sp.ImmutableMatrix:
        return _symmetric("M", self.coordinates)

    @cached_property
    def M_inverse(self) -> sp.ImmutableMatrix:
        return _symmetric("Minv", self.coordinates)

    @cached_property
    def T(self) -> sp.Expr:
        return opaque("T", self.coordinates + self.momenta)


def _symmetric(name: str, q: tuple[sp.Symbol, ...]) -> sp.ImmutableMatrix:
    n = len(q)
    return sp.ImmutableMatrix(
        n, n, lambda i, j: opaque(f"{name}_{min(i, j) + 1}_{max(i, j) + 1}", q)
    )
