"""A robot: its bodies, and where they came from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sympy as sp

from ..._verdict import Verdict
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
