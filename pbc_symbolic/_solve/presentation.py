"""A solution as sections of prose and formulas, and as plain data."""

from __future__ import annotations

from typing import Any

import sympy as sp

from .._algebra.domain.space import Space
from .._algebra.normal_form.tidy import length, tidy
from .._analysis.equations import drift_name
from .._analysis.forces import has_force
from .._expressions.printer import to_text
from .._model.model import Model
from .._present.blocks import Name, Section, equals, formula, plain, titled
from .._present.latex import symbol
from .record import SolutionRecord

_LONGEST = 400  # symbols of a formula that is still worth reading on a screen
_WIDEST = 90  # characters
_TITLES = {
    "matching": "The matching PDEs, g⊥F_d∇H_d = g⊥{drift}:",
    "kinetic": "The kinetic PDE, B⊥(M_d M⁻¹∇_q(pᵀM_d⁻¹p) − 2 J_2 M_d⁻¹p) = B⊥∇_q(pᵀM⁻¹p):",
    "potential": "The potential PDE, B⊥M_d M⁻¹∇V_d = B⊥{potential}:",
    "last_tried": "In the last form that was tried, with its free constants:",
}


def sections(solution: SolutionRecord) -> list[Section]:
    """Return what to show of a solution."""
    system = solution.model.system
    potential = "(∇V − force at rest)" if has_force(system) else "∇V"
    titles = {
        name: title.format(drift=drift_name(system), potential=potential)
        for name, title in _TITLES.items()
    }
    equations = [
        block
        for name, group in solution.equations.items()
        for block in ([titles[name], *formula(*group)] if group else [])
    ]
    tried = [f"With {form}: {outcome}." for form, outcome in solution.tried]
    parts: dict[str, list[Any]]
    if solution.verification is None:
        parts = {
            "No design": [_sentence(solution.method)],
            "Tried": tried,
            "What remains": equations,
        }
    else:
        checks = {section.title: section.blocks for section in solution.verification.sections()}
        law = solution.verification.law
        short = law is not None and length(sp.Tuple(*law)) < _LONGEST
        parts = {
            "Design": _design(solution),
            "Matching equations": equations,
            "Verdicts": list(checks["Verdicts on the design"]),
            "Control law": list(checks["Control law"]) if short else [],
            "Also tried": tried,
        }
    return titled(parts | {"Notes": list(solution.notes)})


def data(solution: SolutionRecord) -> dict[str, Any]:
    """Return a solution for JSON. An equation is text, as it has matrices and derivatives."""
    system, design = solution.model.system, solution.design
    declared = {symbol.name for symbol in (*system.states, *system.inputs, *system.parameters)}

    def text(e: Any) -> Any:
        if isinstance(e, sp.MatrixBase):
            e = e.tolist()
        return [text(part) for part in e] if isinstance(e, list | tuple) else to_text(e, declared)

    result: dict[str, Any] = {
        "found": solution.found,
        "method" if solution else "reason": solution.method,
        "tried": [{"form": form, "outcome": outcome} for form, outcome in solution.tried],
        "equations": {
            name: [f"{plain(e.lhs)} = {plain(e.rhs)}" for e in group]
            for name, group in solution.equations.items()
        },
        "notes": list(solution.notes),
        "timed_out": solution.timed_out,
    }
    if design and solution.verification is not None:
        parts = {
            "H_d": design.H_d,
            "shapeable": design.shapeable,
            **mechanical_parts(solution.model),
        }
        parts |= {} if design.F_d is None else {"F_d": design.F_d}
        result["design"] = solution.verification.to_json() | {k: text(e) for k, e in parts.items()}
        result["design"]["tune"] = list(design.tune)
        result["parameters"] = {name: text(e) for name, e in solution.parameters.items()}
    return result


def mechanical_parts(model: Model) -> dict[str, Any]:
    """Return M_d, V_d, J_2 and the damping R_d if the closed loop is itself a mechanism."""
    system, design = model.system, model.design
    if system.mechanism is None or design is None or design.F_d is None or design.H_d is None:
        return {}
    F_d, p, space = design.F_d, system.mechanism.momenta, Space.of(system)
    n = len(p)
    ratio = F_d[:n, n:]
    if any(F_d[:n, :n]) or ratio.has(*p) or any(tidy(space, ratio + F_d[n:, :n].T)):
        return {}
    corner = F_d[n:, n:] + system.mechanism.D * ratio
    return {
        "M_d": tidy(space, system.mechanism.M * ratio),
        "V_d": design.H_d.xreplace(dict.fromkeys(p, sp.S.Zero)),
        "J_2": tidy(space, (corner - corner.T) / 2),
        "R_d": tidy(space, -(F_d[n:, n:] + F_d[n:, n:].T) / 2),
    }


def _design(solution: SolutionRecord) -> list[Any]:
    design, system = solution.model.design, solution.model.system
    assert design is not None
    blocks: list[Any] = [f"Found with {solution.method}."]
    parts = {"H_d": design.H_d} | (mechanical_parts(solution.model) or {"F_d": design.F_d})
    blocks += [block for name, e in parts.items() if e is not None for block in _shown(name, e)]
    values = [equals(sp.Symbol(name), _decimal(e)) for name, e in solution.parameters.items()]
    blocks += ["where", *formula(*values)] if values else []
    rest = map(equals, system.states, map(_decimal, design.equilibrium))
    blocks += ["Its equilibrium is", *formula(*rest)]
    if design.shapeable:
        z = (equals(Name(f"z{i + 1}"), e) for i, e in enumerate(design.shapeable))
        blocks += ["Any Φ(z) may be added to H_d, with", *formula(*z)]
    return blocks + [f"Training may tune {', '.join(design.tune)}."] * bool(design.tune)


def _shown(name: str, e: Any) -> list[Any]:
    """Display a formula; a matrix that is too wide for a line, entry by entry."""
    if not isinstance(e, sp.MatrixBase):
        return formula(equals(Name(name), e))
    if sum(max(len(plain(entry)) + 3 for entry in e[:, j]) for j in range(e.cols)) < _WIDEST:
        return formula(equals(Name(name), e))
    if length(sp.Tuple(*e)) > 2 * _LONGEST:
        return [f"{name} is too long to show here."]
    # The entries of a symmetric or a skew matrix below its diagonal say nothing new.
    half = name != "F_d"
    places = [(i, j) for i, j in sorted(e.todok()) if i <= j or not half]
    names = (
        Name(f"{name}[{i + 1},{j + 1}]", f"({symbol(name)})_{{{i + 1}{j + 1}}}") for i, j in places
    )
    return [
        block for n, at in zip(names, places, strict=True) for block in formula(equals(n, e[at]))
    ]


def _decimal(e: sp.Expr) -> sp.Expr:
    return sp.Float(e, 15) if e.is_Rational and not e.is_Integer else e


def _sentence(text: str) -> str:
    first = text.split(" ", 1)[0]
    starts_with_a_word = first in ("a", "no", "none", "the", "that")
    return (text[0].upper() + text[1:] if starts_with_a_word else text).rstrip(".") + "."
