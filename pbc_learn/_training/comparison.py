"""Whether a closed-form design does as well as the regional route is sure to do."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch

from .._certify.certificate import Certificate
from .closed_form.families import has_own_design
from .closed_form.route import ClosedFormRoute
from .outcome import Outcome
from .regional.route import RegionalRoute
from .request import Request
from .resting_error import has_dry_friction
from .stages.assessment import keeps_limits, limit_flaws, settles_as_often

Figures = Mapping[str, Any]

#: Under a quadratic cost the networks gain little. They are trained only if the classic controller
#: is within this share of the LQR's cost, and get this share of the usual work.
_HEAD_START, _QUADRATIC_WORK = 0.01, 0.3
#: Costs that differ by less than this share are the same, as far as tuning on samples can tell.
_TIE = 5e-4
#: Under any other cost, a proof or more starts that settle are worth at most this share of it.
_PRICE = 0.1


def asks_for_closed_form(request: Request) -> bool:
    """Tell whether the user has given something that only the closed-form route can use."""
    settings = request.settings
    return has_own_design(request.task) or settings.paper or settings.potential is not None


class Comparison:
    """Each objection is a reason to leave the closed-form design, or "" if there is none.

    Raises DesignError if there is no LQR to compare with.
    """

    def __init__(self, closed_form: ClosedFormRoute, regional: RegionalRoute) -> None:
        self.closed_form, self.regional, self.lqr = closed_form, regional, regional.lqr_figures
        self.request, self.settings = regional.request, regional.settings
        # Where the LQR breaks a limit, the best law is far from linear, whatever the cost.
        # Integrators leave the networks as little to find as a quadratic cost does.
        self._plain = regional.cost.quadratic or bool(self.request.task.integrate)
        self._near_linear = self._plain and keeps_limits(self.lqr)
        self._open = self._may_leave(closed_form.reference)

    @property
    def work(self) -> float:
        """The share of the usual work that the closed-form networks get."""
        return _QUADRATIC_WORK if self._open and self._near_linear else 1.0

    def objection_to_classic(self) -> str:
        """Judge the classic controller, where the networks would add little to it."""
        if not (self._open and self._near_linear):
            return ""
        route = self.closed_form
        return self._remembered(
            "classic", route.reference, lambda: route.classic_certificate, _HEAD_START
        )

    def objection_to(self, outcome: Outcome) -> str:
        """Judge the trained controller."""
        if not (self._open and self._may_leave(outcome.figures)):
            return ""
        return self._remembered("trained", outcome.figures, lambda: outcome.certificate, _TIE)

    def notes_on(self, figures: Figures) -> list[str]:
        """Tell a user who keeps a controller that the LQR is better."""
        better = self._as_sound(self.lqr, figures) and self._behind(figures, self.lqr) > _TIE
        return ["the clipped LQR costs less; `--route regional` starts from it"] * better

    def _may_leave(self, figures: Figures) -> bool:
        settings = self.settings
        asked = asks_for_closed_form(self.request)
        # Where the networks matter, a shortened training says nothing about the route.
        in_full = settings.iterations is None and self.request.controller == "neural"
        judged = self._plain or in_full or not keeps_limits(figures)
        return settings.route == "auto" and not asked and judged

    def _remembered(
        self, name: str, figures: Figures, certificate: Callable[[], Certificate], allowance: float
    ) -> str:
        # A proof watches the clock, and a resumed run must take the same route.
        return self.regional.session.checkpoint.remember(
            f"objection, {name}", lambda: self._objection(figures, certificate, allowance)
        )

    def _objection(
        self, figures: Figures, certificate: Callable[[], Certificate], allowance: float
    ) -> str:
        rival = self.regional.rival_figures
        name = "the LQR" if rival["total_cost"] == self.lqr["total_cost"] else "a tuned gain"
        behind = self._behind(figures, rival)
        if not self._as_sound(rival, figures):
            return ""
        if limit_flaws(rival) < limit_flaws(figures):
            return f"more starts break a state limit than under {name}"
        if behind > allowance:
            return f"it costs {figures['total_cost']:.6g}, {name} {rival['total_cost']:.6g}"
        if behind < -_PRICE and not self._near_linear:
            return ""
        if not settles_as_often(figures, rival):
            return f"fewer starts settle than under {name}"
        if self._proof_counts() and not certificate().converges:
            return "it was not proved to converge"
        return ""

    def _proof_counts(self) -> bool:
        """Tell whether the regional route could be proved, and the user has not forgone a proof."""
        plant, settings = self.regional.plant, self.settings
        forgone = settings.certify_seconds is not None or isinstance(
            settings.damping, torch.nn.Module
        )
        hindered = plant.conserved or not plant.provable or has_dry_friction(self.regional.point)
        return not forgone and not hindered

    def _behind(self, figures: Figures, rival: Figures) -> float:
        """Return how much more a controller costs, as a share of the cost that can be avoided."""
        return (figures["total_cost"] - rival["total_cost"]) / self.closed_form.classic.cost_scale

    @staticmethod
    def _as_sound(rival: Figures, figures: Figures) -> bool:
        return settles_as_often(rival, figures) and limit_flaws(rival) <= limit_flaws(figures)
