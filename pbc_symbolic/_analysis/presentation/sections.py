"""An analysis or a verification as titled sections of prose and formulas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy as sp

from ..._algebra.normal_form.tidy import length
from ..._model.system import System
from ..._present.blocks import Formula, Name, Section, equals, formula, plain, titled
from ..._verdict import Verdict
from ..equations import drift_name
from ..records import AnalysisRecord, VerificationRecord
from .pieces import inputs, matrix, stated
from .plant import closed_loop_friction, passivity, plant, stabilisability

_MATRICES = {"g": "g", "g_perp": "g⊥", "A": "The matching matrix A"}


def analysis_sections(analysis: AnalysisRecord) -> list[Section]:
    """Return the derivation for a plant."""
    return titled(_analysis(analysis))


def verification_sections(verification: VerificationRecord) -> list[Section]:
    """Return the checks of a design."""
    return titled(_verification(verification))


def _analysis(a: AnalysisRecord) -> dict[str, list[Any]]:
    unfinished = (
        [f"Not finished in the time allowed: {', '.join(a.unfinished)}."] if a.unfinished else []
    )
    if a.system.f is not None:
        return {
            "Plant": plant(a.system),
            "Annihilator": _annihilator(a),
            "Matching equations": _ida(a),
            "Assignable equilibria": _equilibria(a),
            "Linearisation": stabilisability(a),
            "Notes": [*_given(a.given), *a.notes, *unfinished],
        }
    return {
        "Plant": plant(a.system),
        "Passivity": passivity(a),
        "Annihilator": _annihilator(a),
        "Matching equations": _matching(a),
        "Shapeable functions": _shapeable(a),
        "Limits of energy balancing": list(a.advice),
        "Assignable equilibria": _equilibria(a),
        "Linearisation": stabilisability(a),
        "Casimirs": _casimirs(a),
        "Notes": [*a.notes, *unfinished],
    }


def _annihilator(a: AnalysisRecord) -> list[Any]:
    if a.annihilator is None:
        return []
    blocks: list[Any] = [] if a.input_branches else _rows(a.system, a.annihilator)
    for branch in a.input_branches:
        blocks += [f"g has rank {branch.rank} where", *formula(*branch.where)]
        blocks += _rows(a.system, branch.annihilator)
    return blocks + _drops(a, "g", "g_perp")


def _rows(system: System, g_perp: sp.MatrixBase) -> list[Any]:
    if not g_perp.rows:
        return ["g has full rank in every direction, so g⊥ is empty."]
    if blocks := matrix(Name("g⊥", r"g^{\perp}"), g_perp):
        return blocks
    v = sp.Matrix([sp.Symbol(f"v_{x.name}") for x in system.states])
    return ["g⊥ takes a vector v to these entries:", *formula(*g_perp * v)]


def _drops(a: AnalysisRecord, *matrices: str) -> list[Any]:
    blocks: list[Any] = []
    for drop in (drop for drop in a.rank_drops if drop.matrix in matrices):
        place = "outside the domain, " if drop.outside else ""
        blocks += [f"{_MATRICES[drop.matrix]} loses rank {place}where", *_zeros(drop.where)]
    return blocks


def _zeros(expressions: Sequence[sp.Expr]) -> list[Formula]:
    return formula(*(equals(e, 0) for e in expressions))


def _matching(a: AnalysisRecord) -> list[Any]:
    if a.matching_matrix is None:
        return []
    blocks: list[Any] = ["Energy balancing, H_d = H + H_a, needs A ∇H_a = 0 with A = [g⊥Fᵀ; gᵀ]:"]
    return blocks + formula(*a.matching_equations) + _drops(a, "A") + _ida(a)


def _ida(a: AnalysisRecord) -> list[Any]:
    if not a.ida_equations:
        return []
    unknowns = "F_d" if a.ida_equations[0].lhs.has(sp.Derivative) else "fd = F_d∇H_d"
    blocks = [
        f"IDA-PBC needs g⊥F_d∇H_d = g⊥{drift_name(a.system)}. In the entries of {unknowns}:",
        *formula(*a.ida_equations),
    ]
    if a.source and a.source.friction is not None:
        blocks += ["A design with M_d = M keeps the friction, which then drops out of these."]
    return blocks


def _numbered(letter: str, expressions: Sequence[sp.Expr]) -> list[Formula]:
    return formula(*(equals(Name(f"{letter}{i + 1}"), e) for i, e in enumerate(expressions)))


def _given(given: Sequence[tuple[sp.Expr, Verdict]]) -> list[str]:
    return [stated(f"Your z = {plain(z)} is shapeable", verdict) for z, verdict in given]


def _shapeable(a: AnalysisRecord) -> list[Any]:
    count, blocks = a.shapeable_count, list[Any](_given(a.given))
    if count is None:
        blocks += [stated("Their number", a.complete), *_numbered("z", a.shapeable)]
        return blocks + _shaping_law(a)
    if not count:
        return [*blocks, "None: only a constant solves the energy-balancing equations."]
    blocks += [
        f"There {'is 1' if count == 1 else f'are {count}'}. "
        "The solutions are H_a = Φ(z), for any function Φ."
    ]
    blocks += _numbered("z", a.shapeable)
    if len(a.shapeable) >= count and not a.complete:
        blocks += [stated("That these are all", a.complete)]
    elif not a.complete:
        blocks += [
            f"For {count - len(a.shapeable)} of them no closed form was found. If you know one, "
            "give it as shapeable to have it verified. Each solves:",
            *formula(*a.remaining_equations),
        ]
    return blocks + _shaping_law(a)


def _shaping_law(a: AnalysisRecord) -> list[Any]:
    if a.law is None or not a.shapeable:
        return []
    u = a.source.cancelling_input if a.source else None
    needs_cancelling = u is not None and bool(u.values())
    return [
        "The law u = −g⁺Fᵀ∇H_a adds Φ(z) to the energy, and −K gᵀ∇H_d then adds damping:",
        *inputs(a.system, a.law),
        *["The input that cancels the source or force comes on top of it."] * needs_cancelling,
    ]


def _equilibria(a: AnalysisRecord) -> list[Any]:
    if a.equilibria is None:
        return []
    blocks: list[Any] = []
    for branch in a.equilibria.branches:
        where = [
            *map(equals, branch.states, branch.states.values()),
            *(equals(e, 0) for e in branch.conditions),
            *branch.where,
        ]
        opening = "It can also rest where" if blocks else "The plant can rest where"
        blocks += (
            [opening, *formula(*where), "held by"] if where else ["Every state can be held, by"]
        )
        blocks += inputs(a.system, branch.holding_input)
    blocks = blocks or ["No input holds the plant at rest anywhere on the domain."]
    if a.source and a.source.sticking:
        blocks += ["Dry friction may also hold it at rest at other states, and under other inputs."]
    if any(drop.matrix == "g" and not drop.outside for drop in a.rank_drops):
        blocks += ["This leaves out any thin set on which g loses rank."]
    return blocks


def _casimirs(a: AnalysisRecord) -> list[Any]:
    if not a.casimir_count:
        return _numbered("C", a.casimirs) if a.casimir_count is None else ["None."]
    missing = a.casimir_count - len(a.casimirs)
    blocks: list[Any] = [
        f"With u = 0 the plant conserves {a.casimir_count} function(s), whatever H is."
    ]
    return (
        blocks
        + _numbered("C", a.casimirs)
        + [f"For {missing} no closed form was found."] * bool(missing)
    )


def _verification(v: VerificationRecord) -> dict[str, list[Any]]:
    design, system = v.design, v.system
    candidate: list[Any] = ["Energy balancing, with F_d = F." if design.F_d is None else "IDA-PBC."]
    candidate += formula(equals(Name("H_d"), design.H_d))
    candidate += (
        []
        if design.F_d is None or length(sp.Tuple(*design.F_d)) > 200
        else matrix(Name("F_d"), design.F_d)
    )
    candidate += [
        "Its equilibrium is",
        *formula(*map(equals, system.states, v.equilibrium or design.equilibrium)),
    ]
    if v.equations and sum(map(length, v.equations)) < 400:
        candidate += ["Its matching equations are", *formula(*v.equations)]
    verdicts: list[Any] = [
        stated("Matches", v.matches),
        stated("Dissipative, F_d + F_dᵀ ⪯ 0", v.dissipative),
        stated("Strict minimum", v.minimum),
    ]
    if v.conditions:
        verdicts += [
            "While each parameter keeps its sign, the Hessian stays positive definite if",
            *formula(*v.conditions),
        ]
    elif v.conditions is not None:
        verdicts += ["The minimum holds for all parameter values of the same signs."]
    law: list[Any] = []
    if v.law is not None:
        caveat = (
            ""
            if v.matches
            else " The design is not proved to match, so this law need not give its closed loop."
        )
        wanted = "F_d∇H_d" if v.friction is None else "F_d∇H_d + friction"
        law = [f"u = g⁺({wanted} − {drift_name(system)}).{caveat}", *inputs(system, v.law)]
    return {
        "Design": candidate,
        "Verdicts on the design": verdicts + _given(v.given) + closed_loop_friction(v),
        "Control law": law,
    }
