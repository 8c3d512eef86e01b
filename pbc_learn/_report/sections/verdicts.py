"""The report's section of claims, each with how it was settled and the loop that it is about."""

from __future__ import annotations

from pbc_symbolic import Verdict

from ..._certify.certificate import Certificate
from ..._rounding import above
from ..data import ReportData
from ..markup import number, paragraph, percent, prose, signed

_TITLES = {"sampled": "Sampled loop is stable"}


def verdicts(data: ReportData) -> str:
    """Return a card for each claim about the controller."""
    certificate = data.result.certificate
    cards = [
        _card("Passive" + " on a region" * data.regional, Verdict(**data.metrics["passive"])),
        _card("H_d is bounded below", Verdict(**data.metrics["bounded_below"])),
    ]
    figures = {
        "arrives": _arrival(certificate),
        "robust": _resting_error(data),
        "sampled": _margins(certificate),
    }
    cards += [
        _card(_TITLES.get(name, name.capitalize()), verdict, figures.get(name, ""))
        for name, verdict in certificate.verdicts.items()
    ]
    words = (
        "Stable and Converges concern the certified region. " * (data.level is not None)
        + "Arrives says that every start of the task tends to the target"
        + ", and keeps the state limits at all times" * bool(data.state_limits)
        + "."
        + (
            " Robust says the same for every value of the uncertain parameters, up to a resting "
            "error; the verdicts before it are for the nominal plant."
        )
        * (certificate.robust is not None)
    )
    loops = "Every verdict covers the continuous loop, without sampling or delay."
    if certificate.sampled is not None:
        loops = (
            "The last verdict alone covers the loop with the task's rate and delay, linearised "
            "where it rests. Its margins are computed, not proved. Every other verdict covers the "
            "continuous loop."
        )
    return f'<ul class="verdicts">{"".join(cards)}</ul>' + paragraph(f"{words} {loops}", "aside")


def _card(claim: str, verdict: Verdict, figures: str = "") -> str:
    kind = verdict.verdict if verdict.verdict in ("proved", "refuted") else "undecided"
    reason = verdict.method
    if verdict.witness:
        reason += ", at " + ", ".join(f"{x} = {number(v)}" for x, v in verdict.witness.items())
    head = f'<b>{prose(claim)}</b><span class="badge {kind}">{kind}</span>'
    return f"<li>{head}{figures and paragraph(figures, 'figure')}{paragraph(reason)}</li>"


def _arrival(certificate: Certificate) -> str:
    """Return the time by which the starts arrive, or else the share that is proved to."""
    if (time := certificate.arrival_time) is not None:
        when = f"by t = {above(time)}" if time else "from t = 0"
        return f"Every start is in the certified region {when}."
    if not certificate.arrived_share:
        return ""
    return f"At least {percent(certificate.arrived_share)} of the starts are proved to arrive."


def _resting_error(data: ReportData) -> str:
    """Return the bounds, but for the momenta: a mechanism at rest has none."""
    bounds, momenta = data.result.certificate.resting_error, data.states[len(data.positions) :]
    if bounds is None:
        return ""
    sizes = (f"{signed(above(b))} in {name}" for name, b in bounds.items() if name not in momenta)
    return f"The resting error is at most {', '.join(sizes)}."


def _margins(certificate: Certificate) -> str:
    if certificate.gain_margin is None or certificate.delay_margin is None:
        return ""
    low, high = (number(end, 3) for end in certificate.gain_margin)
    delay = number(certificate.delay_margin, 3)
    return f"It bears a gain of {low} to {high} times its own, or {delay} more delay."
