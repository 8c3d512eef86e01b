"""The sections on the plant itself: its equation, its power balance and its linearisation."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sympy as sp

from ..._algebra.normal_form.tidy import length
from ..._model.system import System
from ..._present.blocks import Formula, Name, equals, formula
from ..forces import has_source
from ..power import Source
from ..records import AnalysisRecord, VerificationRecord
from .pieces import LONGEST, inputs, matrix, stated
from .robot import robot_summary

_DIGITS = 10  # of an operating point


def plant(system: System) -> list[Any]:
    """Return the plant as it was read."""
    added = " + source" if system.mechanism is None else " + (0, force)"
    drift = "f" if system.f is not None else "F ∇H" + added * has_source(system)
    variables = f"x = ({_names(system.states)}) and u = ({_names(system.inputs)})"
    blocks: list[Any] = [f"x' = {drift} + g u, with {variables}.", *_terms(system)]
    if system.angles:
        blocks += [f"Angles, which are the same 2π further on: {_names(system.angles)}."]
    if short := [equals(*pair) for pair in system.definitions.items() if length(pair[1]) < LONGEST]:
        blocks += ["It defines", *formula(*short)]
    return blocks


def passivity(a: AnalysisRecord) -> list[Any]:
    """Return the power balance, and the verdicts on it."""
    system, source = a.system, a.source
    if not has_source(system):
        return [stated("F + Fᵀ ⪯ 0 on the domain", a.passive)]
    if system.mechanism is None:
        what, power = "source", Name("∇Hᵀsource", r"\nabla H^{\top} \mathit{source}")
        balance = "H' = −∇HᵀR∇H + ∇Hᵀsource + yᵀu, with R = −(F + Fᵀ)/2 and y = gᵀ∇H"
        claim = "Passive with the source as a further port, F + Fᵀ ⪯ 0 on the domain"
    else:
        what, power = "force", Name("q'ᵀforce", r"\dot{q}^{\top} \mathit{force}")
        balance = "H' = −q'ᵀD q' + q'ᵀforce + yᵀu, with y = Bᵀq'"
        claim = "Passive, F + Fᵀ ⪯ 0 and q'ᵀforce ≤ q'ᵀD q' on the domain"
    blocks: list[Any] = [f"The power balance is {balance}.", stated(claim, a.passive)]
    if source is None:
        return blocks
    if length(source.power) < LONGEST:
        blocks += [f"The {what} supplies the power", *formula(equals(power, source.power))]
    if system.mechanism is None and source.dissipates.verdict == "refuted":
        blocks += ["That is positive at some states, so H can rise without any input."]
    else:
        blocks += [stated(f"The {what} only dissipates, {power} ≤ 0", source.dissipates)]
    return blocks + _cancellation(system, source, what) + _sticking(source.sticking)


def stabilisability(a: AnalysisRecord) -> list[Any]:
    """Return the verdict on the linearisation, and where it holds."""
    system = a.system
    if a.stabilisable is None:
        return []
    if a.linearised_at is None:
        return [stated("Stabilisable at each of these equilibria", a.stabilisable)]
    values = (e.xreplace(system.values).evalf(_DIGITS) for e in a.linearised_at)
    point = ", ".join(
        f"{x} = {float(e):.{_DIGITS}g}" for x, e in zip(system.states, values, strict=True)
    )
    return [stated(f"Stabilisable at {point}", a.stabilisable)]


def closed_loop_friction(v: VerificationRecord) -> list[Any]:
    """Return what a design does about friction."""
    blocks: list[Any] = []
    if v.friction is not None:
        blocks += [
            "The closed loop is x' = F_d∇H_d + friction. The law leaves this friction alone, as "
            "it only takes energy out of H_d:",
            *_forces(v.system, "friction", v.friction),
        ]
    if v.sticking:
        blocks += [
            f"Dry friction may make {_names(v.sticking)} stick short of the equilibrium, so these "
            "verdicts do not show that the motion converges to it."
        ]
    return blocks


def _terms(system: System) -> list[Any]:
    mechanism, g = system.mechanism, matrix(Name("gᵀ", r"g^{\top}"), system.g.T)
    if system.f is not None:
        return [*_column("f", [x.name for x in system.states], system.f), *g]
    if mechanism is not None and mechanism.robot is not None:
        return list(robot_summary(system))
    blocks: list[Any] = []
    if mechanism is not None and mechanism.given == "M":
        blocks += ["H is the kinetic energy of the inertia M, plus the potential V."]
        blocks += matrix(Name("M"), mechanism.M) + formula(equals(Name("V"), mechanism.V))
    elif length(system.H) < LONGEST:
        blocks += formula(equals(Name("H"), system.H))
    blocks += matrix(Name("F"), system.F) + g
    if mechanism is not None:
        return blocks + _forces(system, "force", mechanism.force)
    return blocks + _column("source", [x.name for x in system.states], system.source)


def _cancellation(system: System, source: Source, what: str) -> list[Any]:
    blocks: list[Any] = []
    u = source.cancelling_input
    if source.friction is not None:
        if u is not None and not u.values():
            return ["All of it is friction, which a law leaves in the closed loop if M_d = M."]
        blocks += ["Its friction, which a law leaves in the closed loop if M_d = M, is"]
        blocks += _forces(system, "friction", source.friction)
        what = "rest of the force"
    if source.cancellable.verdict == "refuted":
        return [
            *blocks,
            f"No input cancels the {what}, as it is not in the range of g. That rules out energy "
            "balancing. IDA-PBC can take it into account: see pbc solve.",
        ]
    blocks += [stated(f"An input cancels the {what}", source.cancellable)]
    return blocks if u is None else blocks + inputs(system, u)


def _sticking(coordinates: tuple[sp.Symbol, ...]) -> list[str]:
    if not coordinates:
        return []
    return [
        f"The force on {_names(coordinates)} may jump with the velocity, as dry friction does. "
        "Such a joint can stick: it stays at rest while the other forces on it are too weak to "
        "move it, and then stops near a target and not at it."
    ]


def _forces(system: System, name: str, column: sp.MatrixBase) -> list[Formula]:
    """Return the entries of a column over the coordinates, or the last half of one over states."""
    assert system.mechanism is not None
    names = [q.name for q in system.mechanism.coordinates]
    return _column(name, names, column[-len(names) :, :])


def _column(name: str, rows: list[str], column: sp.MatrixBase) -> list[Formula]:
    """Return the entries that are not zero, each under the name of its row."""
    if sum(map(length, column.values())) > LONGEST:
        return []
    entries = zip(rows, column, strict=True)
    return formula(*(equals(Name(f"{name}_{row}"), e) for row, e in entries if e != 0))


def _names(symbols: Iterable[sp.Symbol]) -> str:
    return ", ".join(map(str, symbols))
