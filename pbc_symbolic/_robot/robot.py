"""A robot as a mechanism."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sympy as sp

from .._model.mechanism import Mechanism
from .._model.opaque import opaque
from .._verdict import Verdict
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
        q = states[: len(robot.joints)]
        M, M_inverse = (_symmetric(name, q) for name in ("M", "Minv"))
        super().__init__(states, opaque("V", q), D.as_immutable(), B.as_immutable(), M=M)
        vars(self).update(M_inverse=M_inverse, T=opaque("T", states))
        self.robot = robot


def _symmetric(name: str, q: tuple[sp.Symbol, ...]) -> sp.ImmutableMatrix:
    n = len(q)
    return sp.ImmutableMatrix(
        n, n, lambda i, j: opaque(f"{name}_{min(i, j) + 1}_{max(i, j) + 1}", q)
    )
