"""What an exported file says of where its controller is proved to work."""

from __future__ import annotations

from .._closed_loop.closed_loop import ClosedLoop
from .._rounding import below


def guarantee(loop: ClosedLoop) -> list[str]:
    """Return paragraphs in ASCII for a regional law that is still the one for its model."""
    if not loop.regional:
        return []
    inside = (
        "No proved region is on record for these weights, so nothing here says that H_d falls or "
        "that the target is reached. See pbc certify."
    )
    if (level := loop.proved_level) is not None:
        inside = (
            f"Where H_d < {below(level)}, it is proved that H_d falls and that the state stays in "
            "that region. The proof is for the model with its nominal parameters, in continuous "
            "time and without rounding. Outside the region H_d may rise, and the target may not "
            "be reached."
        )
        if loop.memory:
            inside += " The state includes the integrators, and H_d depends on them."
    if "approach" in loop.law.outputs:
        inside += " Away from the target the law adds energy on purpose, to swing up."
    return [
        f"This is a regional controller. {inside}",
        "An input that has limits is clipped to them last, in either precision. Unless a step "
        "gives it, it can still be NaN: if x is, if the model has no value at x, or if x is so "
        "large that numbers overflow.",
    ]
