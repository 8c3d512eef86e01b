"""The formulas of a regional law, with their numbers."""

from __future__ import annotations

from ..data import ReportData
from ..markup import folded, matrix, paragraph
from .mathematics import displayed

_ENERGY = r"H_d = \frac{1}{2} e^{\top} P e"
_LINEAR = (
    r"u = \operatorname{clip}(u_0 - K(t, x) \, g^{\top} \nabla H_d), \qquad u_0 = u^{*} - L e"
    r", \qquad " + _ENERGY
)
_INTEGRATORS = r"\dot{z} = h(x) - h(x^{*}) + W \, (\operatorname{clip}(u_0) - u_0)"
_SERVO = (
    r"u = \operatorname{clip}(u_0), \qquad B u_0 = \nabla V(q) + a - \Gamma (p - z), \qquad "
    r"\dot{z} = a + B \, (u - u_0), \qquad " + _ENERGY
)
_APPROACH = r"u_{\text{applied}} = (1 - w(H_d)) \, u + w(H_d) \, u_{\text{approach}}(t, x)"
_STRUCTURE = (
    r"F_d = \frac{v s^{\top} - s v^{\top} + (s^{\top} v) I}{s^{\top} s}, \qquad s = \nabla H_d"
)
_MOST_OPEN = 4  # states; a larger P is folded away


def regional_law(data: ReportData) -> str:
    """Return the section, or nothing for another law."""
    if not data.regional:
        return ""
    numbers, states = data.metrics["regional"], data.states + data.memory
    pieces = _servo(data) if data.servo else _linear(data)
    if data.swings:
        approach = (
            "The share w of the approach is exactly 0 on the region, and rises smoothly to 1 "
            "outside it. The approach follows a planned swing, with gains that depend on time. It "
            "brings a motion that has lost the swing to rest, and starts again."
            + " Meanwhile the integrators fade to zero."
            * bool(data.memory)
        )
        pieces += [displayed(_APPROACH), paragraph(approach)]
    structure = (
        "Here v is the rate of e under the input clip(u_0). That loop is e' = F_d ∇H_d exactly, so "
        "this is IDA-PBC. F_d + F_dᵀ ⪯ 0 wherever H_d does not rise, which is proved on a "
        "certified region and nowhere else."
    )
    rounded = (
        "The numbers are rounded; run.json has them in full."
        + " u* is that of the middle set point." * data.set_points
    )
    P = matrix("P", states, states, numbers["P"])
    pieces += [
        displayed(_STRUCTURE),
        paragraph(structure),
        matrix("", ["u*"], data.inputs, [numbers["holding_input"]]),
        matrix("L", data.inputs, states, numbers["L"]),
        P if len(states) <= _MOST_OPEN else folded("The matrix P", P),
        paragraph(rounded, "aside"),
    ]
    return f'<div class="derivation">{"".join(pieces)}</div>'


def _linear(data: ReportData) -> list[str]:
    words = (
        f"{_notation(data)} K is diagonal and not negative, and it is zero after the horizon and "
        "in the classic controller. Clipping is monotone, so K can only lower the rate of H_d."
    )
    integrators = (
        "h holds the integrated quantities. The last term draws the integrators back while an "
        "input is at its limit, so that they do not wind up."
    )
    pieces = [displayed(_LINEAR), paragraph(words)]
    return [*pieces, displayed(_INTEGRATORS), paragraph(integrators)] if data.memory else pieces


def _servo(data: ReportData) -> list[str]:
    words = (
        f"{_notation(data)} The force a steers q' to a bounded speed towards the target, with a "
        "bounded acceleration. z is the momentum that the mechanism would have if the model were "
        "right, so the term with the diagonal gain Γ cancels what the model lacks. z sees the "
        "clipped input, and cannot wind up. Near the target u_0 = u* − L e."
    )
    return [displayed(_SERVO), paragraph(words)]


def _notation(data: ReportData) -> str:
    return (
        "Here e is the state less the target"
        + ", with each angle taken the short way" * bool(data.system.angles)
        + ", followed by the integrators z" * bool(data.memory)
        + ". u* is the input that holds the target, and clip keeps each input within any limits "
        "that it has."
    )
