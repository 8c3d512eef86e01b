"""A training from end to end: which route it takes, and why.

The closed-form guarantee holds on the whole domain, so "auto" takes that route wherever it exists
and does as well as the clipped LQR. docs/training.md gives the rules in words.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from pbc_symbolic import Design, DesignError, Task
from pbc_symbolic._interface import Family, derive_family

from .._certify.certificate import Certificate
from .._controller.limits import LimitsNotHeld
from .._controller.regional.operating_point import OperatingPoint
from .._engines.native.compiler import NativeUnavailable
from .._runs.result import TrainingResult
from .._storage.checkpoint import Checkpoint
from .closed_form.families import brief_family, has_own_design, solved
from .closed_form.route import ClosedFormRoute
from .limit_checks import check_limits
from .outcome import Outcome, has_dry_friction
from .regional.route import RegionalRoute
from .regional.stabilisability import Unstabilisable
from .request import Request
from .scoring.sampling import Sampler
from .stages.assessment import keeps_limits, limit_flaws, settles_as_often
from .stages.descent import Session

#: Under a quadratic cost the networks gain little. They are trained only if the classic controller
#: is within this share of the LQR's cost, and get this share of the usual work.
_HEAD_START, _QUADRATIC_WORK = 0.01, 0.3
#: Costs that differ by less than this share are the same, as far as tuning on samples can tell.
_TIE = 5e-4
#: Under any other cost, a proof or more starts that settle are worth at most this share of it.
_PRICE = 0.1


def run(request: Request, checkpoint: Checkpoint) -> TrainingResult:
    """Train by the route that is asked for, or else by the best that there is."""
    checkpoint.require("release", version("pbc-toolkit"))
    return _Training(request, checkpoint).result()


class _Training:
    def __init__(self, request: Request, checkpoint: Checkpoint) -> None:
        self.request, self.settings, self.checkpoint = request, request.settings, checkpoint
        self.point = OperatingPoint(request.system, request.task)
        self.session = Session(Sampler(self.point, request.seed), checkpoint, request.progress)
        self.notes = check_limits(self.point, self.session.sampler)
        self.own_design = has_own_design(request.task)
        #: Why each way that was tried was left.
        self.reasons: list[str] = []
        self.regional: RegionalRoute | DesignError
        try:
            self.regional = RegionalRoute(request, self.session, self.point)
        except DesignError as error:
            self.regional = error

    def result(self) -> TrainingResult:
        if self.settings.route == "regional":
            self.reasons.append("as asked")
            return self._regional_result()
        growing = isinstance(self.regional, Unstabilisable) and self.regional.mode.value.real
        if growing and self.settings.route == "auto":
            return self._regional_result()
        found = self._closed_form()
        if found is None:
            return self._regional_result()

        name, route = found
        lqr, notes = self._lqr()
        rival = self.regional if lqr and self._may_switch(route.reference) else None
        assert not isinstance(rival, DesignError)
        # Where the LQR breaks a limit, the best law is far from linear, whatever the cost.
        quadratic = rival is not None and rival.cost.quadratic and keeps_limits(rival.lqr_figures)
        if quadratic and self._loses(
            name, route, route.reference, lambda: route.classic_certificate, _HEAD_START
        ):
            return self._regional_result()
        outcome = route.finish(lqr, _QUADRATIC_WORK if quadratic else 1.0)
        if (
            rival
            and self._may_switch(outcome.figures)
            and self._loses(name, route, outcome.figures, lambda: outcome.certificate, _TIE)
        ):
            return self._regional_result()
        if (
            lqr
            and _behind(route, outcome.figures, lqr) > _TIE
            and settles_as_often(lqr, outcome.figures)
            and limit_flaws(lqr) <= limit_flaws(outcome.figures)
        ):
            notes.append("the clipped LQR costs less; `--route regional` starts from it")
        reason = "; ".join([f"by {name}", *self.reasons])
        return self._result(outcome, "closed-form", reason, lqr, notes)

    def _closed_form(self) -> tuple[str, ClosedFormRoute] | None:
        """Return the first closed-form design that can be trained, with its classic gains tuned."""
        system, task = self.request.system, self.request.task
        auto, hopeless = self.settings.route == "auto", isinstance(self.regional, DesignError)
        design, refusals = task.design or Design(), []
        # An F_d without an H_d is a question for `solve`.
        open_design = design.H_d is None and design.F_d is not None
        if not open_design:
            name = "the model's [design]" if self.own_design else "energy balancing"
            derive = (
                brief_family if auto and not hopeless and not self.own_design else derive_family
            )
            try:
                return name, self._tuned(derive(system, task), task)
            except DesignError as error:
                # A design that is wrong is a mistake in the file, and must not go unnoticed.
                if self.own_design and not isinstance(error, LimitsNotHeld):
                    raise
                refusals.append(self._passed_over(name, error))
        if open_design or not (self.own_design or hopeless or system.joints):
            name = "a solved design"
            try:
                system, task = solved(system, task, self.checkpoint)
                return name, self._tuned(brief_family(system, task), task)
            except DesignError as error:
                refusals.append(self._passed_over(name, error))
        if not auto:
            raise refusals[0]
        return None

    def _tuned(self, family: Family, task: Task) -> ClosedFormRoute:
        route = ClosedFormRoute(self.request, self.session, family, task)
        weights, sizes = route.classic.descent.weights, route.classic.sizes
        refusal = self.regional
        if (
            isinstance(refusal, Unstabilisable)
            and self.settings.route == "auto"
            and not self.own_design
        ):
            # A mode on the axis may yet decay through nonlinear terms.
            scorer, sampler = route.baseline, self.session.sampler
            sample = sampler.nominal(sampler.draw(32, sampler.random("mode")))
            final = scorer.settle(weights, sample, sample.starts, sizes)
            before, after = (
                refusal.mode.amplitude(scorer.offset(x, sample) / self.point.sizes[0])
                for x in (sample.starts, final)
            )
            if not np.median(after) < np.median(before) / 2:
                raise refusal
        return route

    def _passed_over(self, name: str, error: DesignError) -> DesignError:
        if isinstance(error, NativeUnavailable):
            raise error
        self.reasons.append(f"not by {name} ({_gist(error)})")
        return error

    def _lqr(self) -> tuple[dict[str, Any] | None, list[str]]:
        """Return the figures of the clipped LQR, or a note on why there are none."""
        try:
            if isinstance(self.regional, DesignError):
                raise self.regional
            return self.regional.lqr_figures, []
        except DesignError as error:
            return None, [f"there is no LQR to compare with: {_gist(error)}"]

    def _may_switch(self, figures: Mapping[str, Any]) -> bool:
        """Tell whether a closed-form design may be left for doing less well."""
        assert isinstance(self.regional, RegionalRoute)
        settings = self.settings
        asked = self.own_design or settings.paper or settings.potential is not None
        # Where the networks matter, a shortened training says nothing about the route.
        in_full = settings.iterations is None and self.request.controller == "neural"
        judged = self.regional.cost.quadratic or in_full or not keeps_limits(figures)
        return settings.route == "auto" and not asked and judged

    def _loses(
        self,
        name: str,
        route: ClosedFormRoute,
        figures: Mapping[str, Any],
        certificate: Callable[[], Certificate],
        allowance: float,
    ) -> bool:
        """Tell whether the regional route is to take over, and record why."""
        regional = self.regional
        assert isinstance(regional, RegionalRoute)
        rival = regional.rival_figures
        plain = keeps_limits(regional.lqr_figures)
        short, full = ("the LQR", "the clipped LQR") if plain else ("a tuned gain",) * 2
        behind = _behind(route, figures, rival)
        provable = (
            self.settings.certify_seconds is None
            and not hasattr(self.settings.damping, "forward")
            and regional.plant.provable
            and not regional.plant.conserved
            and not has_dry_friction(self.point)
        )

        def objection() -> str:
            if not settles_as_often(rival, figures) or limit_flaws(rival) > limit_flaws(figures):
                return ""
            if limit_flaws(rival) < limit_flaws(figures):
                return f"more starts break a state limit than under {full}"
            if behind > allowance:
                return f"it costs {figures['total_cost']:.6g}, {short} {rival['total_cost']:.6g}"
            if behind < -_PRICE and not (regional.cost.quadratic and plain):
                return ""
            if not settles_as_often(figures, rival):
                return f"fewer starts settle than under {full}"
            if provable and not certificate().converges:
                return "it was not proved to converge"
            return ""

        reason = self.checkpoint.remember(f"objection {allowance}", objection)
        if reason:
            self.reasons.append(f"not by {name} ({reason})")
        return bool(reason)

    def _regional_result(self) -> TrainingResult:
        if isinstance(self.regional, DesignError):
            raise self.regional
        outcome = self.regional.finish()
        notes = ["the model's [design] is not used on the regional route"] * self.own_design
        reason = "; ".join(self.reasons)
        return self._result(outcome, "regional", reason, self.regional.lqr_figures, notes)

    def _result(
        self, outcome: Outcome, route: str, reason: str, lqr: Any, notes: list[str]
    ) -> TrainingResult:
        more = {"route": route, "route_reason": reason, "lqr": lqr}
        return outcome.result(self.request, self.checkpoint.identity, more, self.notes + notes)


def _behind(route: ClosedFormRoute, figures: Mapping[str, Any], lqr: Mapping[str, Any]) -> float:
    """Return how much more than the LQR a controller costs, as a share of the avoidable cost."""
    return (figures["total_cost"] - lqr["total_cost"]) / route.classic.cost_scale


def _gist(error: DesignError) -> str:
    """Return a refusal without its evidence and its advice, which follow its first clause."""
    clause = re.split(r"[.;] |: (?!no input moves)", str(error))[0].rstrip(".")
    return re.sub(r"(?<=the target)(,? \S+ = [^\s,]+)+", "", clause)
