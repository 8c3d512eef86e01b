"""The route that training took, and what it guarantees where."""

from __future__ import annotations

from ..._rounding import below
from ..data import ReportData
from ..markup import paragraph, percent

_APPROACH = "The approach term acts, and the loop is not passive: it may pump energy in. "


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
        ) + "Its approach term is not passive anywhere." * data.swings
        return reasons + paragraph(words, "note")
    certificate = data.result.certificate
    cards = {
        "Inside the region": (
            f"The region is H_d < {below(data.level)}, and holds "
            f"{percent(certificate.coverage or 0)} of the task's starts. There the loop is "
            "passive for any weights of K: H_d falls, and no motion leaves."
            + " Every motion tends to the target." * bool(certificate.converges)
            + " The approach term is zero there." * data.swings
            + " This is proved for the nominal parameters." * bool(data.task.uncertain)
            + " It is proved in continuous time." * bool(data.task.rate or data.task.delay)
        ),
        "Outside it": (
            (_APPROACH if data.swings else "H_d may rise. ")
            + limits
            + (
                "Every start of the task is proved to reach the region. From another state a "
                "motion may miss the target."
                if certificate.arrives
                else "A motion may miss the target: the share of starts that settle, above, "
                "comes from simulation."
            )
        ),
    }
    items = "".join(f"<li><b>{title}</b>{paragraph(words)}</li>" for title, words in cards.items())
    return f'{reasons}<ul class="verdicts">{items}</ul>'
