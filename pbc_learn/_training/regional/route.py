"""The regional route: from the clipped LQR, tune the gain, fit the region, and train K."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import torch

from pbc_symbolic import Verdict
from pbc_symbolic._interface import check_equilibrium, unrounded

from ..._certify.certificate import Certificate
from ..._certify.certify import certify_briefly
from ..._closed_loop.closed_loop import ClosedLoop
from ..._controller.controller import Controller
from ..._controller.law import Form
from ..._controller.regional.feedback import GAIN
from ..._controller.regional.law import (
    Regulator,
    build_regional_law,
    root_weights,
    slopes_at_target,
)
from ..._controller.regional.operating_point import OperatingPoint
from ..._controller.regional.servo import has_servo
from ..._runs.regional import regional_claims
from ..outcome import Outcome, classic_is_kept, controller_of
from ..provable import Candidate, smoothed, why_classic
from ..request import Request
from ..scorers import start_scorers
from ..scoring.objective import LossSettings
from ..scoring.sampling import Sampler
from ..scoring.stepping import MOST_STEPS, fastest_rate, stable_steps
from ..scoring.stiffness import BriefModes, plant_modes
from ..scoring.workload import BATCH_SIZE, iterations
from ..stages.assessment import (
    assess,
    instability,
    keeps_limits,
    limit_flaws,
    no_worse,
    settles_as_often,
)
from ..stages.descent import Descent, Plan, Session, descend
from ..stages.limit_keeping import FIRST_WEIGHT, descend_within_limits
from ..stages.tuning import Tuned, tune
from .gains import FreeGains, RegionalScorer, RiccatiGains
from .lqr import CostWeights, cheapest, cost_weights, tune_lqr
from .region import FittedRegion, fit_region
from .servo_gains import tune_servo
from .stabilisability import linear_plant

#: The shares of a stage's work for the gain and for the network, which has less to find here than
#: on the closed-form route.
_GAIN_SHARE, _NETWORK_SHARE = 0.1, 0.15
_ITERATIONS_PER_STATE = 300
#: The network is trained in full if a trial, so many times shorter, saves this share of the cost.
_TRIALS, _WORTHWHILE = 8, 5e-4
#: Each hundredth of the cost that a gain saves is worth a quarter of the region's level, up to a
#: factor of a hundred.
_REGION_PER_SAVING, _MOST_SHRINKING = 25, 100
#: So often K's ceiling may be halved, until an output that takes K there adds at most this penalty.
_HALVINGS, _OPEN, _BORNE = 8, 20.0, 0.01
_FLOOR = Verdict("proved", "H_d is a sum of squares")


@dataclass(frozen=True)
class _Linear:
    """Tuned constant gains with their assessment, and the scorer of their law."""

    tuned: Tuned
    figures: dict[str, Any]
    scorer: RegionalScorer


class RegionalRoute:
    """The stages, each run on first use. Raises DesignError if the plant cannot be stabilised."""

    def __init__(
        self, request: Request, session: Session, point: OperatingPoint, linear: bool = False
    ) -> None:
        """If ``linear``, u_0 is never a servo."""
        self.request, self.session, self.settings = request, session, request.settings
        check_equilibrium(point.system, point.task)
        self._typed = point.targets.middle
        if not point.rests:
            point = OperatingPoint(point.system, unrounded(point.system, point.task))
            self.session = replace(session, sampler=Sampler(point, request.seed))
        self.point, self.plant = point, linear_plant(point)
        self.has_servo = has_servo(point) and not linear

    @cached_property
    def cost(self) -> CostWeights:
        return cost_weights(self._first_scorer, self.session.sampler, self.plant)

    @property
    def lqr_figures(self) -> dict[str, Any]:
        """The figures of the clipped LQR, with its gain."""
        gain = self._gain(self._lqr).tolist()
        return self._lqr.figures | {"gain": gain, "tuned": not self.cost.quadratic}

    @property
    def lqr_weights(self) -> np.ndarray:
        """Those of the clipped LQR, for `scorer`."""
        return self._lqr.tuned.descent.weights

    @property
    def rival_figures(self) -> dict[str, Any]:
        """What a closed-form design must match: the LQR, or a gain that keeps the limits better.

        A servo is such a gain.
        """
        lqr = self._lqr.figures
        return lqr if keeps_limits(lqr) and not self.has_servo else self._tuned_gains[-1].figures

    def finish(self) -> Outcome:
        """Train the route's controller, which is never worse than the LQR."""
        (linear, region), settings = self._classic(), self.settings
        baseline = linear.scorer
        regulator = Regulator(self._gain(linear), region.root)
        named = baseline.layout.split(linear.tuned.descent.weights) | root_weights(region.root)
        trained = replace(linear.tuned.descent, weights=baseline.layout.join(named))
        controller = classic = controller_of(baseline, trained.weights, settings, True, fixed=True)
        figures, history, engine = linear.figures, trained.history, baseline.backend.name
        notes, certify = [], self._certifier(classic)
        # Under a load the loop rests where K pushes, so a K that changes would keep it moving.
        if self.request.controller == "neural" and self.point.integrated:
            notes.append("with integrators this route trains constant gains, and no network")
        elif self.request.controller == "neural":
            learner, candidate, neural = self._train_network(linear, regulator, named)
            history, engine, found = candidate.history, learner.backend.name, dict(neural.figures)
            note, scale = "", linear.tuned.cost_scale
            if not (no_worse(found, figures) and settles_as_often(found, figures)):
                note = classic_is_kept(found)
            elif not learner.law.form.modules:  # a user's own is asked for, with or without a proof
                rival, lqr = Candidate(figures, certify), self._lqr.figures
                note = why_classic(self.session.checkpoint, "gain", neural, rival, lqr, scale)
            if note:
                notes.append(note)
            else:
                controller = controller_of(learner, candidate.weights, settings, True)
                trained, figures, certify = candidate, found, neural.certificate
        if settings.potential is not None or settings.paper:
            notes.append("the regional route has no potential, so the settings for one are unused")
        exact = zip(self.point.system.states, self.point.targets.middle, self._typed, strict=True)
        if moved := [f"{x} = {value:.10g}" for x, value, typed in exact if value != typed]:
            notes.append(
                f"the target is rounded; its equilibrium has {', '.join(moved)}, which is used"
            )

        loop, certificate = controller._closed_loop(), certify()
        gains = {"stiffness": [], "damping": [], "gain": regulator.gain.tolist()}
        own = {
            "controller": "classic" if controller is classic else "neural",
            "engine": engine,
            "solver": baseline.backend.solver,
            "tuned": {},
            "bounded_below": _FLOOR.to_json(),
            "classic": linear.figures | gains,
            **regional_claims(loop, certificate),
        }
        return Outcome(
            self.point, controller, classic, certificate, figures | own, trained, history, notes
        )

    @cached_property
    def scorer(self) -> RegionalScorer:
        """That of the law without K, which serves the LQR and the classic controller."""
        scorer = self._first_scorer
        if self.cost.quadratic and self.cost.W is not None:  # a cheap input makes fast modes
            gains = RiccatiGains(scorer, self.plant, self.cost.W)
            brief = BriefModes.of(gains.poles(0 * gains.free), self.point.horizon)
            if not scorer.brief.cover(brief):
                scorer = self._start(Form(), baseline=True, brief=brief)
        backend = scorer.backend
        self.session.checkpoint.require("engine of the LQR", f"{backend.name} {backend.dtype}")
        return scorer

    @cached_property
    def _first_scorer(self) -> RegionalScorer:
        return self._start(
            Form(), baseline=True, brief=plant_modes(self.point, self.session.sampler)
        )

    @cached_property
    def _lqr(self) -> _Linear:
        limited = not self.has_servo  # which keeps limits far better than a linear gain
        return self._assessed(
            tune_lqr(
                self.session, self.scorer, self.plant, self.cost, self.settings, "lqr", limited
            )
        )

    @cached_property
    def _tuned_gains(self) -> list[_Linear]:
        """The best LQR, followed by the gain that is tuned from it if that is better.

        A servo that beats the LQR stands alone.
        """
        start, steps = self._lqr, self.settings.steps
        if self.has_servo:
            scorer = self._start(Form(servo=True), baseline=True)
            servo = self._assessed(tune_servo(self.session, scorer, self.settings), scorer)
            if _improves(servo, start):
                return [servo]
        flawed = start.figures["settled"] < 1 or not keeps_limits(start.figures)
        if flawed and self.cost.quadratic:  # other weights may do better
            loose = replace(self.cost, quadratic=False)
            other = self._assessed(
                tune_lqr(self.session, self.scorer, self.plant, loose, self.settings, "lqr weights")
            )
            start = other if _improves(other, start) else start

        visited = start.tuned.offsets / self.plant.sizes[0]
        gains = FreeGains(self.scorer, self.plant, start.tuned.descent.weights, visited)
        count = len(gains.free)

        def evaluations(batch: int, needed: int) -> int:
            if self.request.controller == "neural" or self.settings.iterations is None:
                return iterations(self.scorer, 40 + 4 * count, batch, needed, _GAIN_SHARE)
            return self.settings.iterations

        search = partial(cheapest, gains, [np.zeros(count)], steps)
        emphasis = start.tuned.emphasis
        tuned = self._assessed(
            tune(self.session, "gain", self.scorer, gains, search, steps, evaluations, emphasis)
        )
        return [start, tuned] if _improves(tuned, start) else [start]

    def _classic(self) -> tuple[_Linear, FittedRegion]:
        """Return the best constant gain, with its region."""
        start, tuned = self._tuned_gains[0], self._tuned_gains[-1]
        region = self._region(tuned)
        as_safe = limit_flaws(start.figures) <= limit_flaws(tuned.figures)
        if tuned is not start and as_safe and settles_as_often(start.figures, tuned.figures):
            saving = start.figures["total_cost"] - tuned.figures["total_cost"]
            worth = min(1 + _REGION_PER_SAVING * saving / start.tuned.cost_scale, _MOST_SHRINKING)
            if (first := self._region(start)).reach > worth * region.reach:
                return start, first
        return tuned, region

    def _region(self, linear: _Linear) -> FittedRegion:
        point, loop, offsets = self.point, self._loop(linear), linear.tuned.offsets
        states, n = self.plant.sizes[0], len(point.x)
        A = self.plant.A * states[:, None] / states
        A[:n] -= point.B @ self._gain(linear)
        if linear.scorer.law.form.servo:  # its memory is a momentum
            A[n:], states = (
                slopes_at_target(loop, "integrand"),
                np.r_[states[:n], states[n // 2 : n]],
            )
        return fit_region(point, loop, A, offsets, self.request.seed, states)

    def _train_network(
        self, classic: _Linear, regulator: Regulator, named: dict[str, np.ndarray]
    ) -> tuple[RegionalScorer, Descent, Candidate]:
        point, settings, tuned = self.point, self.settings, classic.tuned
        scorer = self._start(Form(damping=settings.neural_form(point.B.shape[1], 0).damping))

        # At its ceiling, K adds about as much damping as the gain gives.
        mobility = (regulator.root @ point.B).T @ (regulator.root @ point.B)
        added = max(np.abs(np.linalg.eigvals(regulator.gain @ point.B)).max(), 4 / point.horizon)
        ceiling = 1 / np.where(np.diag(mobility) > 0, np.diag(mobility), 1)
        ceiling *= added / max(np.abs(np.linalg.eigvals(ceiling[:, None] * mobility)).max(), 1)
        scales = {"damping.ceiling": ceiling, "damping.input_scale": 1 / tuned.sizes[:-1]}
        weights = _within_margins(scorer, scorer.law.initial | named | scales)

        fastest = fastest_rate(scorer, self.scorer.poles(tuned.descent.weights))
        fastest += 0 if scorer.backend.implicit else added
        needed = max(tuned.descent.steps * 2 // 3, stable_steps(scorer, 1.2 * fastest))
        steps = settings.steps or min(needed, MOST_STEPS)
        batch_size = settings.batch_size or BATCH_SIZE[scorer.backend.name]
        count = settings.iterations
        if count is None:
            wanted = _ITERATIONS_PER_STATE * (len(point.x) + len(point.ranged))
            count = iterations(scorer, wanted, batch_size, steps, _NETWORK_SHARE)
        limit_weight = FIRST_WEIGHT if scorer.objective.limits else 0.0
        plan = Plan(
            "damping",
            count,
            batch_size,
            settings.learning_rate,
            LossSettings(scorer.running_weight, tuned.cost_scale, limit_weight=limit_weight),
            tuned.sizes,
            fixed_steps=bool(settings.steps),
            hard=tuned.emphasis.hard,
        )

        def judge(weights: np.ndarray) -> Candidate:
            controller = controller_of(scorer, weights, settings, True)
            return Candidate(self._assess(scorer, weights, tuned), self._certifier(controller))

        if settings.iterations is None:  # a constant gain is often as good as any K, so try briefly
            trial = replace(plan, name="trial", iterations=count // _TRIALS, reviews=2)
            tried = descend(self.session, scorer, trial, weights, steps)
            found = judge(tried.weights)
            saving = classic.figures["total_cost"] - found.figures["total_cost"]
            if saving < _WORTHWHILE * tuned.cost_scale and keeps_limits(classic.figures):
                return scorer, tried, found
            weights, steps = tried.weights, tried.steps
        trained, plan = descend_within_limits(self.session, scorer, plan, weights, steps)
        return scorer, *smoothed(self.session, scorer, plan, trained, judge(trained.weights), judge)

    def _certifier(self, controller: Controller) -> Callable[[], Certificate]:
        """Return a function that certifies a controller on its first call."""
        seconds = self.settings.certify_seconds
        return cache(lambda: certify_briefly(controller._closed_loop(), seconds))

    def _start(
        self, form: Form, baseline: bool = False, brief: BriefModes | None = None
    ) -> RegionalScorer:
        brief = self.scorer.brief if brief is None else brief
        law = build_regional_law(self.point, form, self.request.seed, self.plant.conserved)
        # Double precision spares any thought about the units, and these programs are short.
        return start_scorers(self.request, self.point, [law], torch.float64, brief, baseline)[0]

    def _loop(self, linear: _Linear) -> ClosedLoop:
        weights = linear.tuned.descent.weights
        return controller_of(linear.scorer, weights, self.settings, True)._closed_loop()

    def _gain(self, linear: _Linear) -> np.ndarray:
        """Return L, with which u_0 = u* − L e near the target."""
        if linear.scorer.law.form.servo:
            return -slopes_at_target(self._loop(linear), "u_0")
        named = linear.scorer.layout.split(linear.tuned.descent.weights)
        return named[GAIN].reshape(self.plant.B.T.shape)

    def _assess(self, scorer: RegionalScorer, weights: np.ndarray, tuned: Tuned) -> dict[str, Any]:
        return assess(scorer, self.session.sampler, weights, tuned.sizes, self.settings.test_starts)

    def _assessed(self, tuned: Tuned, scorer: RegionalScorer | None = None) -> _Linear:
        scorer = scorer or self.scorer
        return _Linear(tuned, self._assess(scorer, tuned.descent.weights, tuned), scorer)


def _within_margins(scorer: RegionalScorer, named: dict[str, np.ndarray]) -> np.ndarray:
    """Return the flat weights, with K's ceiling halved until the real loop would bear it."""
    for _ in range(_HALVINGS):
        weights = scorer.layout.join(named)
        highest = scorer.layout.join(named | {"damping.offset": named["damping.offset"] + _OPEN})
        margins = scorer.margins(weights)
        if margins is None or margins.penalty(highest) <= margins.penalty(weights) + _BORNE:
            break
        named = named | {"damping.ceiling": named["damping.ceiling"] / 2}
    return weights


def _improves(new: _Linear, old: _Linear) -> bool:
    """Compare by the starts that diverge, then those that settle, the limits, and the cost."""
    first, second = (
        (instability(f), -f["settled"], limit_flaws(f), f["total_cost"])
        for f in (new.figures, old.figures)
    )
    return first < second
