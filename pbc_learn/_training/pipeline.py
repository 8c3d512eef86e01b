"""A training from end to end: which route it takes, and why.

The closed-form guarantee holds on the whole domain, so "auto" takes that route wherever it exists
and does as well as the clipped LQR. docs/routes.md gives the rules in words.
"""

from __future__ import annotations

import re
from dataclasses import replace
from functools import cached_property
from importlib.metadata import version

import numpy as np

from pbc_symbolic import Design, DesignError, Task
from pbc_symbolic._interface import Family, derive_family

from .._certify.compiled.library import proof_source
from .._controller.integral_action import IntegratorsNotServed
from .._controller.limits import LimitsNotHeld
from .._controller.regional.operating_point import OperatingPoint
from .._controller.regional.servo import speed_limits
from .._engines.adaptive import solver_source
from .._engines.native.compiler import NativeUnavailable, build_ahead
from .._runs.result import TrainingResult
from .._storage.checkpoint import Checkpoint
from .approach.route import ApproachRoute
from .closed_form.families import brief_family, has_own_design, solved
from .closed_form.route import ClosedFormRoute
from .comparison import Comparison, Figures, asks_for_closed_form
from .integral_checks import check_integrators
from .limit_checks import check_limits
from .outcome import Outcome
from .regional.route import RegionalRoute
from .regional.stabilisability import Unstabilisable
from .request import Request
from .resting_error import has_dry_friction
from .scoring.sampling import Sampler
from .stages.assessment import limit_flaws
from .stages.descent import Session

#: If a plant must swing, and more than this share of its starts then settle, nothing else is tried.
_MOST = 0.5


def run(request: Request, checkpoint: Checkpoint) -> TrainingResult:
    """Train by the route that is asked for, or else by the best that there is."""
    checkpoint.require("release", version("pbc-toolkit"))
    build_ahead(solver_source())  # on a core that the symbolic work leaves idle
    _prepare_proofs(request, "bounds")
    return _Training(request, checkpoint).result()


def _prepare_proofs(request: Request, library: str) -> None:
    if request.settings.certify_seconds != 0:
        build_ahead(proof_source(library))


class _Training:
    def __init__(self, request: Request, checkpoint: Checkpoint) -> None:
        self.request, self.settings, self.checkpoint = request, request.settings, checkpoint
        self.point = OperatingPoint(request.system, request.task)
        self.session = Session(Sampler(self.point, request.seed), checkpoint, request.progress)
        self.notes = check_limits(self.point, self.session.sampler)
        check_integrators(self.point)
        self.own_design = has_own_design(request.task)
        #: Why each way that was tried was left.
        self.reasons: list[str] = []
        self.regional: RegionalRoute | DesignError
        try:
            self.regional = RegionalRoute(request, self.session, self.point)
        except DesignError as error:
            self.regional = error

    def result(self) -> TrainingResult:
        """Return the result of a passive law, unless it takes an approach to settle the starts."""
        if self._approach is None:
            return self._passive_result()
        must_swing = self._approach.must_swing
        if must_swing and self._settles(_MOST):
            return self._swung_result("the plant hangs, and has to swing up")
        passive = self._passive_result()
        settled, shortened = passive.metrics["settled"], self.settings.iterations is not None
        if settled == 1 or (shortened and not must_swing):
            return passive
        if isinstance(self._swung, DesignError):
            notes = [*passive.metrics["notes"], f"no swing-up is used: {self._swung}"]
            return replace(passive, metrics={**passive.metrics, "notes": notes})
        if self._settles(settled) and limit_flaws(self._swung.figures) <= limit_flaws(
            passive.metrics
        ):
            return self._swung_result(
                f"only {int(100 * settled)}% of the starts settle without one"
            )
        return passive

    def _settles(self, share: float) -> bool:
        """Tell whether more than this share of the starts settle with an approach."""
        return isinstance(self._swung, Outcome) and self._swung.figures["settled"] > share

    @cached_property
    def _approach(self) -> ApproachRoute | None:
        """None if the user has asked for a law that cannot have an approach term."""
        settings, regional = self.settings, self.regional
        own = asks_for_closed_form(self.request)
        wanted = settings.route == "regional" or (settings.route == "auto" and not own)
        if wanted and self.request.controller == "neural" and isinstance(regional, RegionalRoute):
            return ApproachRoute(regional)
        return None

    @cached_property
    def _swung(self) -> Outcome | DesignError:
        assert self._approach is not None
        _prepare_proofs(self.request, "motions")
        try:
            return self._approach.finish()
        except NativeUnavailable:
            raise
        except DesignError as error:
            return error

    def _swung_result(self, why: str) -> TrainingResult:
        assert self._approach is not None and isinstance(self._swung, Outcome)
        notes = self._unused_design()
        if self.settings.damping is not None:
            notes.append("a swing-up has no K, so the settings for one are unused")
        lqr = self._approach.lqr_figures
        return self._result(self._swung, "regional", f"with an approach: {why}", lqr, notes)

    def _passive_result(self) -> TrainingResult:
        if self.settings.route == "regional":
            self.reasons.append("as asked")
            return self._regional_result()
        growing = isinstance(self.regional, Unstabilisable) and self.regional.mode.value.real
        if growing and self.settings.route == "auto":
            return self._regional_result()
        if self.settings.route == "auto" and not self.own_design and (need := self._servo_need()):
            self.reasons.append(f"since only its servo is made for {need}")
            return self._regional_result()
        found = self._closed_form()
        if found is None:
            return self._regional_result()

        name, route = found
        try:
            if isinstance(self.regional, DesignError):
                raise self.regional
            comparison = Comparison(route, self.regional)
        except DesignError as error:
            note = f"there is no LQR to compare with: {_gist(error)}"
            return self._closed_form_result(name, route.finish(None), None, [note])

        if not (objection := comparison.objection_to_classic()):
            outcome = route.finish(comparison.lqr, comparison.work)
            if not (objection := comparison.objection_to(outcome)):
                notes = comparison.notes_on(outcome.figures)
                return self._closed_form_result(name, outcome, comparison.lqr, notes)
        self.reasons.append(f"not by {name} ({objection})")
        return self._regional_result()

    def _servo_need(self) -> str:
        """Return what a mechanism with integrators has that a closed-form law serves badly."""
        if isinstance(self.regional, DesignError) or not self.regional.has_servo:
            return ""
        needs = {
            "speed limits": np.isfinite(speed_limits(self.point)).any(),
            "dry friction": has_dry_friction(self.point),
        }
        return " and ".join(name for name, present in needs.items() if present)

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
                if self.own_design and not isinstance(error, LimitsNotHeld | IntegratorsNotServed):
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

    def _closed_form_result(
        self, name: str, outcome: Outcome, lqr: Figures | None, notes: list[str]
    ) -> TrainingResult:
        reason = "; ".join([f"by {name}", *self.reasons])
        return self._result(outcome, "closed-form", reason, lqr, notes)

    def _regional_result(self) -> TrainingResult:
        if isinstance(self.regional, DesignError):
            raise self.regional
        _prepare_proofs(self.request, "motions")
        outcome = self.regional.finish()
        notes = self._unused_design()
        reason = "; ".join(self.reasons)
        return self._result(outcome, "regional", reason, self.regional.lqr_figures, notes)

    def _unused_design(self) -> list[str]:
        return ["the model's [design] is not used on the regional route"] * self.own_design

    def _result(
        self, outcome: Outcome, route: str, reason: str, lqr: Figures | None, notes: list[str]
    ) -> TrainingResult:
        more = {"route": route, "route_reason": reason, "lqr": lqr}
        return outcome.result(self.request, self.checkpoint.identity, more, self.notes + notes)


def _gist(error: DesignError) -> str:
    """Return a refusal without its evidence and its advice, which follow its first clause."""
    clause = re.split(r"[.;] |: (?!no input moves)", str(error))[0].rstrip(".")
    return re.sub(r"(?<=the target)(,? \S+ = [^\s,]+)+", "", clause)
