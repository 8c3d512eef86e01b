"""Results as plain data, for JSON."""

from __future__ import annotations

from typing import Any

import sympy as sp

from ..._expressions.printer import to_text
from ..records import AnalysisRecord


def to_data(result: Any) -> dict[str, Any]:
    """Return an analysis or a verification. An equation is the expression that must be zero."""
    system = result.system
    named = (*system.states, *system.inputs, *system.parameters, *system.definitions)
    declared = {symbol.name for symbol in named}

    def text(e: Any) -> Any:
        if e is None:
            return None
        if isinstance(e, list | tuple):
            return [text(part) for part in e]
        e = e.lhs - e.rhs if isinstance(e, sp.Eq) else e
        slopes = {d: sp.Symbol(f"d{d.expr.func}_d{d.variables[0]}") for d in e.atoms(sp.Derivative)}
        return to_text(e.xreplace(slopes), declared)

    def column(M: sp.MatrixBase | None) -> Any:
        return None if M is None else text(list(M))

    def rows(M: sp.MatrixBase | None) -> Any:
        return (
            None if M is None else [["0" if e == 0 else text(e) for e in row] for row in M.tolist()]
        )

    given = [{"z": text(z), **verdict.to_json()} for z, verdict in result.given]
    if not isinstance(result, AnalysisRecord):
        return {
            **{
                key: getattr(result, key).to_json() for key in ("matches", "dissipative", "minimum")
            },
            "law": column(result.law),
            "conditions": text(result.conditions),
            "equilibrium": text(result.equilibrium or result.design.equilibrium),
            "equations": text(result.equations),
            "given": given,
            "friction": column(result.friction),
            "sticking": [q.name for q in result.sticking],
        }
    source = result.source and {
        "power": text(result.source.power),
        "dissipates": result.source.dissipates.to_json(),
        "friction": column(result.source.friction),
        "cancellable": result.source.cancellable.to_json(),
        "cancelling_input": column(result.source.cancelling_input),
        "sticking": [q.name for q in result.source.sticking],
    }
    equilibria = result.equilibria and {
        "conditions": text(result.equilibria.conditions),
        "holding_input": column(result.equilibria.holding_input),
        "branches": [
            {
                "states": {x.name: text(value) for x, value in branch.states.items()},
                "conditions": text(branch.conditions),
                "holding_input": column(branch.holding_input),
                **({"where": text(branch.where)} if branch.where else {}),
            }
            for branch in result.equilibria.branches
        ],
    }
    return {
        "name": system.name,
        "states": [x.name for x in system.states],
        "inputs": [u.name for u in system.inputs],
        **({} if system.joints is None else {"joints": list(system.joints)}),
        "angles": [x.name for x in system.angles],
        "definitions": {name.name: text(e) for name, e in system.definitions.items()},
        "passive": result.passive.to_json(),
        "source": source,
        "stabilisable": None if result.stabilisable is None else result.stabilisable.to_json(),
        "linearised_at": text(result.linearised_at),
        "annihilator": rows(result.annihilator),
        "input_branches": [
            {"where": text(b.where), "rank": b.rank, "annihilator": rows(b.annihilator)}
            for b in result.input_branches
        ],
        "matching_matrix": rows(result.matching_matrix),
        "matching_equations": text(result.matching_equations),
        "ida_equations": text(result.ida_equations),
        "shapeable": text(result.shapeable),
        "shapeable_count": result.shapeable_count,
        "complete": result.complete.to_json(),
        "remaining_equations": text(result.remaining_equations),
        "given": given,
        "law": column(result.law),
        "equilibria": equilibria,
        "casimirs": text(result.casimirs),
        "casimir_count": result.casimir_count,
        "rank_drops": [
            {"matrix": drop.matrix, "where": text(drop.where), "outside_domain": drop.outside}
            for drop in result.rank_drops
        ],
        "advice": list(result.advice),
        "notes": list(result.notes),
        "unfinished": list(result.unfinished),
        "timed_out": result.timed_out,
    }
