"""The fields of an analysis and of a verification, apart from how they are shown."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from .._model.design import Design
from .._model.system import System
from .._verdict import OUT_OF_TIME, Verdict
from .equilibria import Equilibria
from .power import Source
from .rank_drops import RankDrop


@dataclass(frozen=True)
class InputBranch:
    """The rank and the annihilator of g at the states that meet all of ``where``."""

    where: tuple[sp.Rel, ...]
    rank: int
    annihilator: sp.ImmutableMatrix


@dataclass(frozen=True, repr=False)
class AnalysisRecord:
    """The fields that `Analysis` documents."""

    system: System
    passive: Verdict = OUT_OF_TIME
    annihilator: sp.ImmutableMatrix | None = None
    matching_matrix: sp.ImmutableMatrix | None = None
    matching_equations: tuple[sp.Eq, ...] = ()
    ida_equations: tuple[sp.Eq, ...] = ()
    shapeable: tuple[sp.Expr, ...] = ()
    shapeable_count: int | None = None
    complete: Verdict = OUT_OF_TIME
    remaining_equations: tuple[sp.Eq, ...] = ()
    given: tuple[tuple[sp.Expr, Verdict], ...] = ()
    law: sp.ImmutableMatrix | None = None
    equilibria: Equilibria | None = None
    casimirs: tuple[sp.Expr, ...] = ()
    casimir_count: int | None = None
    rank_drops: tuple[RankDrop, ...] = ()
    advice: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    unfinished: tuple[str, ...] = ()
    timed_out: bool = False
    input_branches: tuple[InputBranch, ...] = ()
    source: Source | None = None
    stabilisable: Verdict | None = None
    linearised_at: tuple[sp.Expr, ...] | None = None

    @property
    def verdicts(self) -> tuple[Verdict, ...]:
        """Every verdict that is a fault of the plant, or a gap, if it is not proved."""
        energy = (self.passive, self.complete) if self.system.f is None else ()
        linear = () if self.stabilisable is None else (self.stabilisable,)
        return (*energy, *linear, *(verdict for _, verdict in self.given))


@dataclass(frozen=True, repr=False)
class VerificationRecord:
    """The fields that `Verification` documents."""

    system: System
    design: Design
    matches: Verdict
    dissipative: Verdict
    minimum: Verdict
    law: sp.ImmutableMatrix | None
    conditions: tuple[sp.Rel, ...] | None = None
    equilibrium: tuple[sp.Expr, ...] | None = None
    equations: tuple[sp.Eq, ...] = ()
    given: tuple[tuple[sp.Expr, Verdict], ...] = ()
    friction: sp.ImmutableMatrix | None = None
    sticking: tuple[sp.Symbol, ...] = ()

    @property
    def verdicts(self) -> tuple[Verdict, ...]:
        """Every verdict in it."""
        return (self.matches, self.dissipative, self.minimum, *(v for _, v in self.given))

    def __bool__(self) -> bool:
        return all(self.verdicts)
