"""The route that training took, what it guarantees where, and the law of the regional one."""

from __future__ import annotations

from ..._rounding import below
from ..data import ReportData
from ..markup import folded, matrix, paragraph, percent
from .mathematics import displayed

_LAW = (
    r"u = \operatorname{clip}(u_0 - K(t, x) \, g^{\top} \nabla H_d), \qquad u_0 = u^{*} - L e"
    r", \qquad H_d = \frac{1}{2} e^{\top} P e"
)
_STRUCTURE = (
    r"F_d = \frac{v s^{\top} - s v^{\top} + (s^{\top} v) I}{s^{\top} s}, \qquad s = \nabla H_d"
    r", \qquad v = f + g \, \operatorname{clip}(u_0)"
)
_MOST_OPEN = 4  # states; a larger P is folded away


def route(data: ReportData) -> str:
    """Return the route with the reasons for it, and for the regional one what holds where."""
    metrics = data.metrics
    reasons = paragraph(f"Training took the {metrics['route']} route, {metrics['route_reason']}.")
    if not data.regional:
        return reasons + paragraph(
            "Where the verdict below is proved, such a controller is passive on the whole domain."
        )
    limits = "The inputs keep their limits. " * bool(data.task.input_limits)
    if data.level is None:
        words = (
            "A regional controller is passive only on a proved region. None is claimed here, "
            f"because the verdict on stability is {data.result.certificate.stable.verdict}; its "
            f"reason, below, says how far the proof got. {limits}"
        )
        return reasons + paragraph(words, "note")
    certificate = data.result.certificate
    cards = {
        "Inside the region": (
            f"The region is H_d < {below(data.level)}, and holds "
            f"{percent(certificate.coverage or 0)} of the task's starts. There the loop is "
            "passive for any weights of K: H_d falls, and no motion leaves."
            + " Every motion tends to the target." * bool(certificate.converges)
            + " This is proved for the nominal parameters alone." * bool(data.task.uncertain)
        ),
        "Outside it": (
            f"{limits}Nothing {'else ' * bool(limits)}is proved: H_d may rise, and a motion may "
            "miss the target. The share of starts that settle, above, comes from simulation."
        ),
    }
    items = "".join(f"<li><b>{title}</b>{paragraph(words)}</li>" for title, words in cards.items())
    return f'{reasons}<ul class="verdicts">{items}</ul>'


def regional_law(data: ReportData) -> str:
    """Return the formulas of a regional law with their numbers, or nothing for another law."""
    if not data.regional:
        return ""
    numbers, states = data.metrics["regional"], data.states
    law = (
        "Here e is the state less the target"
        + ", with each angle taken the short way" * bool(data.system.angles)
        + ", u* is the input that holds the target, and clip keeps each input within any limits "
        "that it has. K is diagonal and not negative, and it is zero after the horizon and in the "
        "classic controller. Clipping is monotone, so K can only lower the rate of H_d."
    )
    structure = (
        "For the plant x' = f + g u, the loop without K is x' = F_d ∇H_d exactly, so this is "
        "IDA-PBC. F_d + F_dᵀ ⪯ 0 wherever H_d does not rise, which is proved on a certified "
        "region and nowhere else."
    )
    rounded = (
        "The numbers are rounded; run.json has them in full."
        + " u* is that of the middle set point." * data.set_points
    )
    P = matrix("P", states, states, numbers["P"])
    pieces = [
        displayed(_LAW),
        paragraph(law),
        displayed(_STRUCTURE),
        paragraph(structure),
        matrix("", ["u*"], data.inputs, [numbers["holding_input"]]),
        matrix("L", data.inputs, states, numbers["L"]),
        P if len(states) <= _MOST_OPEN else folded("The matrix P", P),
        paragraph(rounded, "aside"),
    ]
    return f'<div class="derivation">{"".join(pieces)}</div>'
