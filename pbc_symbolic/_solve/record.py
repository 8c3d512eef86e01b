"""The fields of a solution, apart from how they are shown."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy as sp

from .._analysis.verification import Verification
from .._model.design import Design
from .._model.model import Model


@dataclass(frozen=True, repr=False)
class SolutionRecord:
    """The fields that `Solution` documents."""

    model: Model
    method: str
    verification: Verification | None = None
    parameters: Mapping[str, sp.Expr] = field(default_factory=dict)
    tried: tuple[tuple[str, str], ...] = ()
    equations: Mapping[str, tuple[sp.Eq, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    timed_out: bool = False

    @property
    def found(self) -> bool:
        """Whether there is a verified design."""
        return self.verification is not None

    @property
    def design(self) -> Design | None:
        """The verified design, if there is one."""
        return self.model.design if self.found else None

    def __bool__(self) -> bool:
        return self.found
