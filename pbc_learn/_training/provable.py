"""Prefers the classic controller where it is proved, and the networks save too little to matter."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .._certify.certificate import Certificate
from .._storage.checkpoint import Checkpoint
from .stages.assessment import keeps_limits, limit_flaws, settles_as_often

#: A proof is worth this share of the cost that a controller could avoid.
_PRICE = 0.01


@dataclass(frozen=True)
class Candidate:
    """A controller's assessment, and the way to its certificate, which takes time."""

    figures: Mapping[str, Any]
    certificate: Callable[[], Certificate]


def why_classic(
    checkpoint: Checkpoint,
    route: str,
    neural: Candidate,
    classic: Candidate,
    lqr: Mapping[str, Any] | None,
    cost_scale: float,
) -> str:
    """Return a note if the classic controller is to replace the neural one, and else "".

    Proofs watch the clock, so the answer is kept for a run that is resumed.
    """
    ours, theirs = classic.figures, neural.figures
    cost = ours["total_cost"]
    if (
        cost - theirs["total_cost"] > _PRICE * cost_scale
        or (lqr and keeps_limits(lqr) and settles_as_often(lqr, ours) and cost > lqr["total_cost"])
        or limit_flaws(ours) > limit_flaws(theirs)
        or not settles_as_often(ours, theirs)
    ):
        return ""

    def answer() -> str:
        proved = _proved(neural.certificate())
        if all(proved) or _proved(classic.certificate()) <= proved:
            return ""
        return (
            f"the classic controller is kept, since `{'arrives' if proved[0] else 'converges'}` is "
            f"proved for it and not for the networks, which cost only a little less "
            f"({theirs['total_cost']:.6g})"
        )

    return checkpoint.remember(f"provable, {route}", answer)


def _proved(certificate: Certificate) -> tuple[bool, bool]:
    return bool(certificate.converges), bool(certificate.arrives)
