"""The closed-form route: tune the classic controller of a family, and train networks from it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import torch

from pbc_symbolic import Task, Verdict
from pbc_symbolic._interface import OUT_OF_TIME, Family, attempt, periodicity, stationarity

from ..._certify.certificate import Certificate
from ..._certify.certify import certify_briefly
from ..._certify.premises import STICKING
from ..._controller.base_design import BaseDesign
from ..._controller.controller import Controller
from ..._controller.integral_action import IntegratorsNotServed
from ..._controller.law import build_law
from ..._controller.lower_bound import bounded_below
from ..outcome import Outcome, classic_is_kept, controller_of
from ..provable import Candidate, smoothed, why_classic
from ..request import Request
from ..resting_error import has_dry_friction
from ..scorers import start_scorers
from ..scoring.scorer import ClosedFormScorer
from ..scoring.stiffness import plant_modes
from ..scoring.workload import BATCH_SIZE, iterations, needed_precision
from ..stages.assessment import assess, no_worse
from ..stages.descent import Descent, Plan, Session
from ..stages.limit_keeping import Emphasis, descend_within_limits
from ..stages.tuning import Gains, Tuned, tune
from .gain_search import search_gains
from .race import LEAST_ITERATIONS, race
from .repair import repaired
from .warm_start import warm_start

_ITERATIONS_PER_STATE = 450
#: On a large plant the networks get this share of a stage's work, but at least so many iterations.
_WORK, _LEAST = 0.5, 200
_AT_REST = 1e-6  # a smaller share of a quantity's motion is no resting error
_SECONDS = 30.0  # for each proof beside those of the family


class ClosedFormRoute:
    """The stages, each run on first use. Raises DesignError if the limits cannot be kept."""

    def __init__(self, request: Request, session: Session, family: Family, task: Task) -> None:
        self._name = "classic" if task is request.task else "classic, solved"
        self.session, self.settings = session, request.settings
        self.base = base = BaseDesign(family, task)
        forms = [self.settings.classic_form()]
        if request.controller == "neural":
            forms.append(self.settings.neural_form(len(base.z), len(base.ranged)))
        laws = [build_law(base, form, request.seed) for form in forms]
        brief = plant_modes(base, session.sampler)
        # The rate of a fast state is a small difference of large terms.
        precision = torch.float64 if brief else needed_precision(base, session.sampler)
        self.baseline, *self._learner = start_scorers(request, base, laws, precision, brief)
        backend = self.baseline.backend
        session.checkpoint.require(f"engine ({self._name})", f"{backend.name} {backend.dtype}")
        if task.integrate and task.uncertain and not base.coordinates:
            self._require_no_resting_error()

    @cached_property
    def classic(self) -> Tuned:
        """The tuned classic controller."""
        scorer, steps = self.baseline, self.settings.steps

        def evaluations(batch: int, needed: int) -> int:
            if self._learner or self.settings.iterations is None:
                return iterations(scorer, 200 + 10 * scorer.layout.size, batch, needed, share=0.3)
            return self.settings.iterations

        search = partial(search_gains, scorer, fixed_steps=steps)
        gains = Gains(scorer.layout.trained)
        return tune(self.session, self._name, scorer, gains, search, steps, evaluations, Emphasis())

    @cached_property
    def reference(self) -> dict[str, Any]:
        """The figures of the classic controller."""
        return self._assess(self.baseline, self.classic.descent.weights)

    @cached_property
    def classic_certificate(self) -> Certificate:
        return self._certify(self.baseline, self.classic.descent.weights)

    def finish(self, lqr: Mapping[str, Any] | None, share: float = 1.0) -> Outcome:
        """Train the networks, with this share of the usual work, and keep the better controller."""
        base, baseline, classic = self.base, self.baseline, self.classic.descent
        scorer, trained, figures, certificate = baseline, classic, self.reference, None
        history, notes = classic.history, []
        for learner in self._learner:
            candidate, neural = self._train_networks(learner, share)
            history = candidate.history
            if not (self.settings.paper or no_worse(neural.figures, self.reference)):
                notes.append(classic_is_kept(neural.figures))
            elif note := self._why_classic(learner, neural, lqr):
                notes.append(note)
            else:
                scorer, trained = learner, candidate
                figures, certificate = dict(neural.figures), neural.certificate()

        if base.family.tune and not base.tune:
            notes.append(
                "the `tune` parameters keep their values, because the input limits rest on them"
            )
        if self.settings.potential is not None and base.integrated and not base.system.mechanism:
            notes.append("these integrators need a quadratic Φ, so `potential` is unused")
        if not self._stationary:
            notes.append(f"that H_d is stationary at the target is {self._stationary}")
        named = scorer.layout.split(trained.weights)
        tuned = base.values(list(base.tuned.values()), weights=named).tolist()
        own = {
            "controller": "classic" if scorer is baseline else "neural",
            "engine": (self._learner or [baseline])[0].backend.name,
            "solver": (self._learner or [baseline])[0].backend.solver,
            "tuned": dict(zip(base.tune, tuned, strict=True)),
            "passive": _passive(base).to_json(),
            "bounded_below": bounded_below(base, scorer.law, named).to_json(),
            "classic": self.reference | _classic_gains(baseline, classic.weights),
        }
        return Outcome(
            base,
            self._controller(scorer, trained.weights),
            self._controller(baseline, classic.weights),
            certificate or self.classic_certificate,
            figures | own,
            trained,
            history,
            notes,
        )

    def _require_no_resting_error(self) -> None:
        """An underactuated mechanism's integrators cancel only what acts through its inputs."""
        base, weights = self.base, self.classic.descent.weights
        margins = self.baseline.margins(weights)
        assert margins is not None
        n, rest = len(base.x), margins.rest
        errors = base.values(base.integrated, rest.state[:, :n], rest.conditions[:, 1 : 1 + n])
        spread = np.nanmax(abs(base.values(base.integrated, self.classic.visited)), axis=0)
        if (abs(errors) > _AT_REST * spread).any():
            raise IntegratorsNotServed(base, "the uncertain parameters act where no input does")

    def _why_classic(
        self, learner: ClosedFormScorer, neural: Candidate, lqr: Mapping[str, Any] | None
    ) -> str:
        if self.settings.paper or learner.law.form.modules:  # asked for, with or without a proof
            return ""
        classic = Candidate(self.reference, lambda: self.classic_certificate)
        scale = self.classic.cost_scale
        return why_classic(self.session.checkpoint, self._name, neural, classic, lqr, scale)

    @cached_property
    def _stationary(self) -> Verdict:
        base = self.base
        return attempt(_SECONDS, lambda: stationarity(base.family, base.task.target), OUT_OF_TIME)

    def _train_networks(self, scorer: ClosedFormScorer, share: float) -> tuple[Descent, Candidate]:
        settings, session = self.settings, self.session
        start = warm_start(session.sampler, scorer, self.baseline, self.classic, settings)
        batch_size = settings.batch_size or BATCH_SIZE[scorer.backend.name]
        count, races = settings.iterations, False
        if count is None:
            wanted = int(share * _ITERATIONS_PER_STATE * (len(self.base.x) + len(self.base.ranged)))
            count = iterations(
                scorer, wanted, batch_size, start.steps, _WORK * share, _LEAST * share
            )
            races = len(self.base.z) > 1 and count == wanted >= LEAST_ITERATIONS
        plan = Plan(
            "neural",
            count,
            batch_size,
            settings.learning_rate,
            start.loss_settings,
            self.classic.sizes,
            fixed_steps=bool(settings.steps),
            plain=settings.paper,
            hard=self.classic.emphasis.hard,
        )
        first = Descent(start.weights, start.steps, np.zeros(0), 0)
        if races:
            first = race(session, scorer, plan, start)
        trained, plan = descend_within_limits(session, scorer, plan, first.weights, first.steps)
        trained = trained.after(first)
        judge = partial(self._candidate, scorer)
        if settings.paper:
            return trained, judge(trained.weights)
        trained, proof = repaired(session, scorer, plan, trained, partial(self._certify, scorer))
        return smoothed(session, scorer, plan, trained, judge(trained.weights, proof), judge)

    def _candidate(
        self, scorer: ClosedFormScorer, weights: np.ndarray, proof: Certificate | None = None
    ) -> Candidate:
        certificate = cache(lambda: proof or self._certify(scorer, weights))
        return Candidate(self._assess(scorer, weights), certificate)

    def _assess(self, scorer: ClosedFormScorer, weights: np.ndarray) -> dict[str, Any]:
        sampler, count = self.session.sampler, self.settings.test_starts
        return assess(scorer, sampler, weights, self.classic.sizes, count)

    def _controller(self, scorer: ClosedFormScorer, weights: np.ndarray) -> Controller:
        return controller_of(scorer, weights, self.settings, proved=bool(self._stationary))

    def _certify(self, scorer: ClosedFormScorer, weights: np.ndarray) -> Certificate:
        loop = self._controller(scorer, weights)._closed_loop()
        return certify_briefly(loop, self.settings.certify_seconds)


def _passive(base: BaseDesign) -> Verdict:
    if base.integrated and has_dry_friction(base):
        return Verdict("undecided", STICKING)
    if base.system.angles:
        periodic = attempt(_SECONDS, lambda: periodicity(base.family), OUT_OF_TIME)
        if not periodic:
            reason = "H_d may jump half a turn from the target, and never rises elsewhere"
            return Verdict("undecided", f"{reason}: {periodic.method}")
    return Verdict("proved", "the law matches and F_d dissipates, for any weights")


def _classic_gains(scorer: ClosedFormScorer, weights: np.ndarray) -> dict[str, Any]:
    """Return the stiffness on z and the damping on y, as matrices."""
    named = scorer.layout.split(weights)
    matrices = {"stiffness": scorer.law.potential.stiffness, "damping": scorer.law.free_damping}
    return {
        name: [scorer.base.values(row, weights=named).tolist() for row in matrix]
        for name, matrix in matrices.items()
    }
